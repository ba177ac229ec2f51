"""How a fit runs, and why. `choose_route` makes every such decision; later stages only read them.

Each decision is a list of rules, of which the first that holds wins. The table of routes in
docs/architecture.md lists the same rules, and a test holds the two together.
"""

import math
from dataclasses import dataclass
from typing import TypeVar

from skboot._plan.facts import Facts
from skboot.tuning._planner import FEWEST_REPLICATES

Choice = TypeVar("Choice")
Decision = tuple[Choice, str]  # the choice, and its reason as a clause that can follow "because"

NEVER = math.inf  # as a number of replicates from which something is done
# With fewer resamples of a subsample than this, solving them exactly takes less time than drawing
# the subsample, so an approximation would gain little. The number is a judgement.
_FEWEST_LINEARISED = 100
# A judgement: where replicates are cheap, the SE must rest on this many of them (an error of 3%
# on their own), so that it is a bootstrap's and not the sandwich formula's.
_FEWEST_CHEAP_FOR_CONTROL = 500
NO_TIME_FOR_CONTROL = "there was no time to set up a control variate"
_PAPER = "sampling='uniform' asks for the paper's estimators"


@dataclass(frozen=True)
class Route:
    engine: str  # "batched" or "refit"
    schemes: tuple[str, ...]  # those that the planner may choose from
    scheme: str  # the one that the fields below describe
    valid_scheme: str  # `scheme`, unless the estimator's behaviour calls for another
    thinning: str  # of the rows within clusters: "asked", "if short of time" or "never"
    sampler: str  # "all", "thinned", "uniform", "pairs", "leverage" or "given"
    counts: str  # how they reach the estimator: as "weights" or as "repeated rows"
    solved_about: str  # the fit from which a subsample's resamples start: "full fit" or "own fit"
    linearised_from: float  # resamples in a task, from which rows of low leverage are linearised
    centred_from: float  # replicates, from which deviations are taken about their mean
    control_from: float  # replicates, from which the control variate may be used
    correction: str  # "none", "degrees of freedom" or "jackknife"
    freedom: str  # the source of those: "none", "pilot", "scores", "deletions" or "design"
    is_paper: bool  # whether these are the paper's estimators, without any refinement
    reasons: dict[str, str]  # by the name of the field

    @property
    def has_control(self) -> bool:
        return self.control_from < NEVER

    @property
    def resamples_about_own_fit(self) -> bool:
        """Whether a deviation is taken from a subsample's fit, and not from the full data's."""
        return self.scheme in ("blb", "sdb") and self.solved_about == "own fit"

    @property
    def rescales_quantiles(self) -> bool:
        """Whether the replicates' skewness, which is a subsample's, is shrunk to the data's."""
        return self.scheme == "sb" and not self.is_paper

    @property
    def sampling(self) -> str:
        """The sampler, as `Plan.sampling` names it."""
        return "uniform" if self.sampler in ("all", "uniform", "given") else "leverage"

    @property
    def note(self) -> str | None:
        """For the summary: why this scheme ran, if neither the user nor its cost chose it."""
        reason = self.reasons["schemes"]
        is_plain = reason in (_USERS_CHOICE, _ANY_SCHEME) or self.valid_scheme != self.scheme
        return None if is_plain else f"{self.scheme.upper()} was used because {reason}."


def choose_route(facts: Facts, scheme: str | None = None, thinned: bool = False) -> Route:
    """The route under one scheme; by default, under the first that the planner may choose."""
    engine = _engine(facts)
    refit = engine[0] == "refit"
    schemes = _schemes(facts, refit)
    scheme = scheme or schemes[0][0]
    counts = _counts(facts, refit, scheme)
    repeats, correction = counts[0] == "repeated rows", _correction(facts, refit)
    decisions: dict[str, Decision] = {  # type: ignore[type-arg]
        "engine": engine,
        "schemes": schemes,
        "valid_scheme": _valid_scheme(facts, refit, scheme),
        "thinning": _thinning(facts, refit, "tb" in schemes[0]),
        "sampler": _sampler(facts, scheme, thinned),
        "counts": counts,
        "solved_about": _solved_about(facts, refit),
        "linearised_from": _linearised_from(facts, scheme),
        "centred_from": _centred_from(facts, refit, scheme),
        "control_from": _control_from(facts, refit, scheme, repeats, thinned),
        "correction": correction,
        "freedom": _freedom(facts, refit, repeats),
    }
    return Route(
        scheme=scheme,
        is_paper=facts.paper,
        reasons={name: reason for name, (_, reason) in decisions.items()},
        **{name: choice for name, (choice, _) in decisions.items()},
    )


def route_of_replicate_weights(engine: str) -> Route:
    """A survey's replicate weights decide all but the engine. They weight all rows, as TB does."""
    return Route(
        *(engine, ("tb",), "tb", "tb", "never", "given", "weights", "own fit"),
        *(NEVER, NEVER, NEVER, "none", "none"),
        is_paper=False,
        reasons={"schemes": _USERS_CHOICE},
    )


def _engine(facts: Facts) -> Decision[str]:
    if facts.asks_refit:
        return "refit", "engine='refit' asks for it"
    if facts.known_scores:
        return "batched", "the model's scores are known"
    if not facts.paper and facts.statistic_of_coefficients:
        return "batched", "the statistic depends only on the coefficients of a known model"
    if not facts.paper and facts.row_scores:
        return "batched", "the model gives its rows' scores"
    return "refit", "the model's scores are not known"


_USERS_CHOICE, _ANY_SCHEME = "the settings ask for it", "any scheme is valid"


def _schemes(facts: Facts, refit: bool) -> Decision[tuple[str, ...]]:
    """Those that the planner may choose from.

    SDB is never listed, since it is BLB with B = 1. SB is listed only where BLB isn't valid, since
    it is never more precise for its cost.
    """
    if facts.method is not None:
        return (facts.method,), _USERS_CHOICE
    rules_out_blb = refit and (facts.faulty or facts.untested)
    if facts.needs_subsamples:
        return (("sb",), facts.fault) if rules_out_blb else (("blb",), _USERS_CHOICE)
    if facts.small_for_model:
        return ("tb",), "on so few rows, subsamples would miss some of this estimator's noise"
    if refit and facts.needs_all_rows:
        return ("tb",), facts.fault
    if refit and (facts.untested or facts.heaped or facts.coarse_steps) and facts.affords_tb:
        return ("tb",), facts.fault
    if facts.failed_trials and facts.affords_tb:
        return ("tb",), facts.trials_verdict
    if rules_out_blb:
        return ("tb",) if facts.strata or facts.resamples_given else ("sb", "tb"), facts.fault
    if facts.strata and (facts.paper or (facts.many_strata and not facts.can_pair)):
        return ("tb",), "a subsample can't hold every stratum in proportion"
    return ("blb", "tb"), _ANY_SCHEME


def _valid_scheme(facts: Facts, refit: bool, scheme: str) -> Decision[str]:
    if refit and (facts.needs_all_rows or facts.heaped):
        return "tb", facts.fault
    if refit and facts.faulty and scheme in ("blb", "sdb"):
        return "sb", facts.fault
    return scheme, "nothing speaks against it"


def _thinning(facts: Facts, refit: bool, allows_tb: bool) -> Decision[str]:
    if not refit or facts.faulty or facts.untested or not facts.large_clusters:
        return "never", "it needs refits of a smooth linear model on large clusters"
    if facts.asks_thinning:
        return "asked", _USERS_CHOICE
    if facts.plan_open and allows_tb:
        return "if short of time", "fits on few rows of every cluster may be the cheapest"
    return "never", "the settings fix the plan"


def _sampler(facts: Facts, scheme: str, thinned: bool) -> Decision[str]:
    if thinned:
        return "thinned", "all clusters are resampled, on a sample of their rows"
    if scheme == "tb":
        return "all", "TB resamples all units"
    if facts.paper or scheme == "sb":
        return "uniform", _PAPER if facts.paper else "SB has no weights to undo unequal chances"
    if facts.many_strata and facts.can_pair:
        return "pairs", "the strata are too many for a subsample to hold a good number of each"
    return "leverage", "a uniform subsample would miss rare levels"


def _counts(facts: Facts, refit: bool, scheme: str) -> Decision[str]:
    if not refit or scheme in ("blb", "sdb"):
        return "weights", "the engine takes weights, or the counts are too large to repeat"
    if facts.repeats_rows:
        return "repeated rows", "the estimator's weights can't stand for repeated rows"
    if facts.untested and scheme == "tb" and not facts.frequencies:
        return "repeated rows", "that assumes nothing of an untested estimator"
    return "weights", "they act as repeated rows"


def _solved_about(facts: Facts, refit: bool) -> Decision[str]:
    if refit or facts.paper or not facts.optimum_known:
        return "own fit", "only a refined, batched model with a known optimum can be recentred"
    return "full fit", "a subsample's own fit takes time, and its error can bias the SEs"


def _linearised_from(facts: Facts, scheme: str) -> Decision[float]:
    if facts.paper or (scheme == "tb" and facts.few_params):
        return NEVER, _PAPER if facts.paper else "a control variate needs exact replicates"
    if scheme == "tb":
        return 0, "exact solves of many parameters are slow"
    return _FEWEST_LINEARISED, "rows of low leverage change an SE by under half a percent"


def _centred_from(facts: Facts, refit: bool, scheme: str) -> Decision[float]:
    if facts.paper:
        return NEVER, _PAPER
    if refit and (facts.erratic or facts.tightened or (facts.untested and scheme == "tb")):
        return 0, "the replicates may not centre on the point fit"
    return FEWEST_REPLICATES, "centring costs a degree of freedom, which few replicates can't spare"


def _control_from(
    facts: Facts, refit: bool, scheme: str, repeats: bool, thinned: bool
) -> Decision[float]:
    if thinned:
        return 0, "it takes out the noise of thinning"
    if facts.paper:
        return NEVER, _PAPER
    is_cheap = facts.known_scores or not (refit or facts.row_scores)
    if scheme != "tb" and (is_cheap or facts.strata):
        return NEVER, "on these subsamples it would only reproduce the sandwich formula"
    if not facts.has_proxy or (
        scheme == "tb" and (facts.proxy_too_large or (facts.strata and repeats))
    ):
        return NEVER, "no proxy with a known covariance follows these replicates"
    if not facts.affords_control:
        return NEVER, NO_TIME_FOR_CONTROL
    if is_cheap and not facts.clusters:
        return _FEWEST_CHEAP_FOR_CONTROL, "replicates are cheap"
    return 0, "replicates are costly"


def _correction(facts: Facts, refit: bool) -> Decision[str]:
    if facts.paper or facts.uncorrected:
        return "none", _USERS_CHOICE
    if facts.asks_jackknife:
        return "jackknife", _USERS_CHOICE
    if not (facts.clusters and facts.keeps_sums):
        return "degrees of freedom", "the units are rows, many, stratified or sampled"
    if refit and (facts.jumps or facts.untested):
        return "degrees of freedom", "a deletion may add noise of the estimator's own"
    if not refit and facts.rough_statistic:
        return "degrees of freedom", "the small steps of deletions would miss a jump or a kink"
    if facts.pins_plan and (refit or not facts.cheap_deletions):
        return "degrees of freedom", "this is a saved plan, whose run had no jackknife"
    if facts.few_clusters:
        return "jackknife", "few clusters decide some coefficient"
    return "degrees of freedom", "many clusters share every coefficient"


def _freedom(facts: Facts, refit: bool, repeats: bool) -> Decision[str]:
    if facts.many_influential:
        return "none", "t is as good as the normal"
    if facts.known_scores:
        return (
            ("pilot", "a second pass would be slow") if facts.wide else ("scores", "they are known")
        )
    is_unsafe = refit and (facts.erratic or facts.untested or (repeats and facts.pilot_is_sample))
    if facts.few_influential and not is_unsafe:
        return "deletions", "a few units may decide an SE"
    return "design", "deletions would show little, or only noise"
