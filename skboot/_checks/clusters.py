"""Few clusters, and what the jackknife made of them."""

from collections.abc import Iterator

import numpy as np

from skboot._budget import Stage
from skboot._checks import budget
from skboot._checks.evidence import Evidence
from skboot._checks.reference_levels import columns_of, rare_references
from skboot._plan.facts import FEW_CLUSTERS
from skboot._problem.problem import Problem
from skboot._warnings import Finding

# With fewer clusters, even the jackknife's SE has an error above 1 / sqrt(2 x 4) = 35%.
_FEWEST_CLUSTERS_FOR_JACKKNIFE = 5
_DOMINANT_SHARE = 0.5  # of a variance: more than all other clusters together
_MOST_DOMINANT_SHOWN = 3  # a judgement: more notes would bury the table
# If the design rests a coefficient on k clusters, the jackknife's SE exceeds the bootstrap's by
# about 1 / k, which is 5% here.
_CLUSTERS_NEEDING_JACKKNIFE = 20
_MORE_UNITS = {  # the remedy for too few units of each kind
    "cluster": "Use more, smaller clusters if they are independent",
    "block": "Use a longer series if you can, and let block_size='auto' choose the blocks",
}


def count_with_weight(problem: Problem) -> int:
    """The units less those that only hold a place in a stratum or a finite population."""
    weight, units = problem.rows.weight, problem.units
    is_survey = units.strata is not None or units.unsampled is not None
    if weight is None or not is_survey or weight.all():
        return units.total
    return int(np.count_nonzero(units.add_up(weight)))


def design_freedom(problem: Problem) -> int:
    """The units less the strata."""
    strata = problem.units.strata
    return max(count_with_weight(problem) - (1 if strata is None else np.unique(strata).size), 1)


def degrees_of_freedom(problem: Problem) -> int | None:
    """Those of the plain bootstrap: the design's with few clusters, and else the normal's."""
    if problem.replicate_weights:
        return problem.replicate_weights.totals.freedom
    count = design_freedom(problem)
    return count if problem.units.kind != "row" and count < FEW_CLUSTERS - 1 else None


def check_few_clusters(run: Evidence) -> Iterator[Finding]:
    problem, left_out = run.problem, run.replicates.jackknife
    count, kind = count_with_weight(problem), problem.units.kind
    if kind == "row":
        return
    # Fixed effects give every cluster its own directions; any others belong to a treatment.
    n_lone = run.pilot.influence.lone_directions.shape[1]
    is_one_treated = n_lone % count not in (0, count - 1) and problem.tracks_coefficients
    lone = run.pilot.identification.lone & ~columns_of(rare_references(run), is_lone=True)
    # A few rows may be left over after the last whole block, and they add almost nothing.
    n_whole = problem.n_rows // problem.block_size if problem.block_size else count
    if left_out.shifts is not None and n_whole < _FEWEST_CLUSTERS_FOR_JACKKNIFE:
        yield Finding(
            "few_clusters",
            f"There are only {n_whole} {'whole ' * (n_whole < count)}{kind}s, which leaves every "
            f"SE in doubt even after the jackknife. {_MORE_UNITS[kind]}.",
        )
    elif left_out.shifts is not None and is_one_treated and lone.any() and kind == "cluster":
        yield Finding(
            "few_clusters",
            "A single cluster is treated, or is the only one with some level. So no method that "
            f"compares clusters can give an SE for {run.column_names(lone)}. Use "
            "randomisation inference, or collect more treated units.",
            about=problem.params_of(lone),
        )
    elif left_out.shifts is None and (freedom := degrees_of_freedom(problem)) is not None:
        remedy = _MORE_UNITS[kind]
        is_corrected = run.route.correction != "none"
        if Stage.JACKKNIFE in run.replicates.skipped:
            remedy = budget.remedy(run, "the jackknife")
        elif not is_corrected:
            remedy = "Leave correction and sampling at 'auto' to allow the jackknife"
        elif run.behaviour.is_untested:
            remedy = "A larger time_budget may allow the jackknife, whose intervals cover better"
        elif problem.settings.pins_plan or problem.units.strata is not None:
            remedy = "Pass correction='jackknife' for intervals that cover better"
        most = "at most " * is_corrected
        yield Finding(
            "few_clusters",
            f"There are only {count} {kind}s, so every SE is noisy and tends to be too small. "
            f"Tests and intervals use the t distribution with {most}{freedom} degrees of freedom. "
            f"{remedy}.",
        )


def check_jackknife(run: Evidence) -> Iterator[Finding]:
    problem, left_out, behaviour = run.problem, run.replicates.jackknife, run.behaviour
    kind, is_asked_for = problem.units.kind, problem.settings.correction == "jackknife"
    if left_out.has_failed or Stage.JACKKNIFE in run.replicates.skipped:
        cause = f"a fit without one {kind} failed; merge the levels or classes that it alone has"
        if not left_out.has_failed:
            cause = f"there was no time for it. {budget.remedy(run, 'it')}"
        subject = "All SEs are"
        if len(problem.terms) > 1:
            subject = f"The variance over {problem.units.total:,} {kind}s is"
        message = f"{subject} the bootstrap's, not the jackknife's: {cause}."
        found = run.pilot.identification
        effective = run.pilot.influence.effective_units[~(found.lone | found.collinear)]
        if is_asked_for:
            yield Finding("no_jackknife", message)
        elif "few_clusters" not in run.flags and (effective < _CLUSTERS_NEEDING_JACKKNIFE).any():
            message += f" A few {kind}s decide some SEs, which may therefore be too small."
            yield Finding("no_jackknife", message)
        else:
            yield Finding(None, message)
    if left_out.shifts is None:
        return
    has_steps = problem.has_thresholds or (kind == "row" and not behaviour.is_smooth)
    if is_asked_for and (behaviour.needs_all_rows or has_steps):
        yield Finding(
            "invalid_scheme",
            f"{run.estimator_name} moves in steps or at random, so the jackknife is not valid for "
            "it and every SE may be far off. Use correction='auto'.",
        )
    adjustment = ", with Hansen's adjustment" * (left_out.sums is not None)
    subject = (
        "The SEs come"
        if len(problem.terms) == 1
        else f"The variance over {problem.units.total:,} {kind}s comes"
    )
    note = f"{subject} from leaving out each {kind} in turn (the jackknife){adjustment}."
    shown = ~run.unknown & left_out.shifts.any(axis=0)
    shown &= problem.is_slope | ~(shown & problem.is_slope).any()
    shares = left_out.shifts[:, shown] ** 2 / (left_out.shifts[:, shown] ** 2).sum(axis=0)
    if shares.size and problem.units.multiplicity is None:
        effective = 1 / (shares**2).sum(axis=0)
        span = dict.fromkeys(f"{value:.1f}" for value in (effective.min(), effective.max()))
        note += f" The effective number of {kind}s is {' to '.join(span)}."
    yield Finding(None, note)
    leaders, is_led = shares.argmax(axis=0), shares.max(axis=0, initial=0) > _DOMINANT_SHARE
    for unit in np.unique(leaders[is_led & (kind != "row")])[:_MOST_DOMINANT_SHOWN]:
        led, names = np.zeros_like(shown), problem.units.names
        led[shown] = is_led & (leaders == unit)
        label = f"{unit + 1} of {len(shares)}" if names is None else f"'{names[unit]}'"
        share, most = shares[unit, led[shown]].max(), "as much as " * bool(led.sum() > 1)
        supply = f"supplies {most}{share:.0%} of the variance of {run.names(led)}"
        yield Finding(None, f"{kind.capitalize()} {label} {supply}.")
