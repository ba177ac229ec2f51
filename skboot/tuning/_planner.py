"""Choose the scheme and its sizes from the error model and the cost model.

A plan has R subsamples of n units, and B resamples of each. Under TB, R is 1 and n is all units.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from skboot.tuning._closed_forms import blb_subsample_size, resamples_per_subsample
from skboot.tuning._costs import Costs

# Meeting rtol never ends a run with fewer. An SE then has an error of 1 / sqrt(2 x 32) = 12%.
FEWEST_REPLICATES = 32
# The clock may end a run after this many replicates, whose degrees of freedom keep the intervals
# valid. It is a judgement: the 97.5% quantile of t is 3.2 with 3 degrees, and 12.7 with 1.
FEWEST_IN_A_HURRY = 3
# A plan aims at this many subsamples or more, so that the variance between them can be measured. It
# is a judgement: that variance then has a relative error of sqrt(2 / 9) = 47%.
SUBSAMPLES_FOR_ERROR = 10
_MOST_BIAS_OVER_RTOL = 0.7  # the bias then takes at most half of the squared error: 0.7^2 = 0.49
# A plan this quick is taken in place of a cheaper one with more bias. It is a judgement of the
# delay that nobody notices.
_SECONDS_WORTH_LESS_BIAS = 0.08
# One subsample then gives an SE with an error of 1 / sqrt(2 x 5,000) = 1% from its resamples. It is
# a judgement that further time is better spent on a new subsample.
_MOST_RESAMPLES_PER_SUBSAMPLE = 5000
# An SE's predicted relative bias may be this large, which is where the fit starts to warn.
_BIAS_ACCEPTED_IN_PLAN = 0.05
# It may be this large if no better plan fits the budget. It is a judgement: with less the budget is
# overrun more often, and with more the SEs are of little use.
_BIAS_ACCEPTED_TO_KEEP_BUDGET = 0.3
# Data of up to this many units get TB if the budget allows it. It is a judgement: the smallest
# subsamples, of 400 or 1,000 units, would save little time.
_MOST_UNITS_PREFERRING_TB = 5000
# TB assumes nothing about subsamples, so it is chosen even with this many times the predicted error
# of another scheme. Both factors are judgements.
_ERROR_RATIO_FOR_TB_ON_SMALL_DATA = 1.5
_ERROR_RATIO_FOR_TB_ON_LARGE_DATA = 1.1
# The sizes that don't depend on the clock are kept unless they have this many times the error of
# the best plan. It is a judgement: with less, the sizes change from run to run more often.
_ERROR_RATIO_FOR_REPEATABLE_PLAN = 1.3


@dataclass(frozen=True)
class Errors:
    """Constants of a variance's squared relative error, c1/(RB) + c2/(nR) + c3/n^2."""

    c1: float
    c2: float
    c3: float
    fewest_for_c1: int = 0  # with fewer replicates there is no control variate, and c1 is 2


@dataclass(frozen=True)
class Options:
    """What the planner may choose from. A size that isn't None was fixed by the user."""

    n_units: int
    errors: dict[str, Errors]  # by method; only these methods may be chosen
    smallest_size: int
    paper_draws: bool = False
    subsample_size: int | None = None
    n_subsamples: int | None = None
    n_resamples: int | None = None
    are_resamples_cheap: bool = False  # whether a subsample's take hardly longer than drawing it


@dataclass(frozen=True)
class Sizes:
    method: str
    n: int
    R: int
    B: int

    def seconds(self, costs: Costs) -> float:
        if self.method == "tb":
            return self.B * costs.full_resample
        resamples = 0 if self.method == "sb" else self.B
        return self.R * (costs.subsample(self.n) + resamples * costs.resample(self.n))

    def mc_variance(self, errors: Errors) -> float:
        """Return c1/(RB) + c2/(nR), a variance's squared relative error without the bias."""
        between = 0 if self.method == "tb" else errors.c2 / (self.n * self.R)
        c1 = errors.c1 if errors.fewest_for_c1 <= self.R * self.B else max(errors.c1, 2)
        return c1 / (self.R * self.B) + between

    def error(self, errors: Errors) -> float:
        """Return the predicted relative error of an SE, which is half that of a variance."""
        bias = 0 if self.method == "tb" else errors.c3 / self.n**2
        return math.sqrt(self.mc_variance(errors) + bias) / 2


def choose(
    options: Options, nominal: Costs, measured: Costs, rtol: float | None, seconds: float
) -> Sizes:
    """Return the plan to start from. The run then shortens or extends it.

    `nominal` costs come from operation counts, so the plan that they give for `rtol` doesn't depend
    on the clock. It is kept if it fits into `seconds` at the `measured` costs, or loses little by
    being cut short. Otherwise the plan is the most precise one within the time.
    """
    if rtol is None:
        return for_budget(options, measured, seconds)
    ideal = for_precision(options, nominal, rtol)
    if ideal.seconds(measured) <= seconds:
        return ideal
    best = for_budget(options, measured, seconds)
    shortened = _spend(options, ideal, measured, seconds)
    is_close = _error(options, shortened) <= _ERROR_RATIO_FOR_REPEATABLE_PLAN * max(
        _error(options, best), rtol
    )
    has_spread = shortened.method == "tb" or shortened.R >= SUBSAMPLES_FOR_ERROR
    if is_close and has_spread and shortened.seconds(measured) <= seconds:
        return shortened
    return best


def for_precision(options: Options, costs: Costs, rtol: float) -> Sizes:
    """Return the cheapest plan whose error is `rtol`, and whose bias is well below that."""
    plans = []
    for method in options.errors:
        ladder = [_to_precision(options, method, n, costs, rtol) for n in _sizes(options, method)]
        most_bias = _MOST_BIAS_OVER_RTOL * rtol
        enough = [plan for plan in ladder if _bias(options, plan) <= most_bias] or ladder[-1:]
        plan = min(enough, key=lambda plan: plan.seconds(costs))
        if method != "tb" and "tb" in options.errors and _is_tb_better(options, enough[0], rtol):
            continue
        for larger in enough[enough.index(plan) + 1 :]:  # less bias is worth a moment more
            is_cheap = larger.seconds(costs) <= _SECONDS_WORTH_LESS_BIAS
            if is_cheap and _bias(options, plan) > most_bias / 2:
                plan = larger
        plans.append(plan)
    return min(plans, key=lambda plan: plan.seconds(costs))


def _is_tb_better(options: Options, smallest: Sizes, rtol: float) -> bool:
    """Whether the data are too small for subsamples, of which `smallest` is the first that will do.

    Costly replicates are few, so a subsample must be a small part of the data to save any time.
    """
    if options.n_units <= _MOST_UNITS_PREFERRING_TB:
        return True
    if options.are_resamples_cheap:
        return _bias(options, smallest) > _MOST_BIAS_OVER_RTOL * rtol
    return options.n_units <= 4 * smallest.n


def _to_precision(options: Options, method: str, n: int, costs: Costs, rtol: float) -> Sizes:
    """Return the plan with subsamples of n units whose predicted error is `rtol`."""
    errors, goal = options.errors[method], (2 * rtol) ** 2
    bias = 0 if method == "tb" or options.paper_draws else errors.c3 / n**2
    if bias < goal:  # more replicates make up for the bias, but at most 4 times as many
        goal = max(goal - bias, goal / 4)
    # Solve c1/(RB) + c2/(nR) = goal for B, at the smallest R that is wanted. Aiming 8% lower leaves
    # room for rounding B down, and the first term always gets a third of the goal.
    most_resamples = errors.c1 / goal / (options.n_subsamples or SUBSAMPLES_FOR_ERROR)
    between = errors.c2 / n / (options.n_subsamples or SUBSAMPLES_FOR_ERROR)
    most_resamples *= goal / max(0.92 * goal - between, goal / 3)
    plan = _shape(options, method, n, costs, most_resamples)
    if options.n_subsamples and not options.n_resamples and method == "blb":
        plan = replace(plan, B=math.ceil(1.2 * most_resamples))
    mc_variance = plan.mc_variance(replace(errors, fewest_for_c1=0))
    return _repeat(options, plan, math.ceil(mc_variance / goal), FEWEST_REPLICATES)


def for_budget(options: Options, costs: Costs, seconds: float) -> Sizes:
    """Return the plan of least predicted error within the time, or else the quickest usable one."""
    plans = []
    for method in options.errors:
        for n in _sizes(options, method):
            each = seconds / (options.n_subsamples or SUBSAMPLES_FOR_ERROR)
            most_resamples = max((each - costs.subsample(n)) / costs.resample(n), 1)
            plan = _shape(options, method, n, costs, most_resamples)
            if options.n_subsamples and not options.n_resamples and method == "blb":
                fewest = math.ceil(FEWEST_IN_A_HURRY / plan.R)
                plan = replace(plan, B=max(int(most_resamples), fewest))
            plans.append(_spend(options, plan, costs, seconds))
    unbiased, usable = (
        [plan for plan in plans if _bias(options, plan) <= most]
        or [min(plans, key=lambda plan: _bias(options, plan))]
        for most in (_BIAS_ACCEPTED_IN_PLAN, _BIAS_ACCEPTED_TO_KEEP_BUDGET)
    )
    affordable = [plan for plan in unbiased if plan.seconds(costs) <= seconds] or [
        plan for plan in usable if plan.seconds(costs) <= seconds
    ]
    if affordable:
        is_small = options.n_units <= _MOST_UNITS_PREFERRING_TB
        ratio = _ERROR_RATIO_FOR_TB_ON_SMALL_DATA if is_small else _ERROR_RATIO_FOR_TB_ON_LARGE_DATA
        favour = {"tb": ratio}
        return min(affordable, key=lambda plan: _error(options, plan) / favour.get(plan.method, 1))
    return min(unbiased, key=lambda plan: plan.seconds(costs))


def _error(options: Options, plan: Sizes) -> float:
    return plan.error(options.errors[plan.method])


def _bias(options: Options, plan: Sizes) -> float:
    """Return an SE's predicted relative bias, sqrt(c3) / (2n)."""
    return 0 if plan.method == "tb" else math.sqrt(options.errors[plan.method].c3) / plan.n / 2


def _sizes(options: Options, method: str) -> Iterator[int]:
    """Yield the sizes n to consider. The grid is coarse, so rounding can't change the choice."""
    if method == "tb":
        yield options.n_units
    elif options.subsample_size:
        yield options.subsample_size
    elif method == "blb" and options.paper_draws:
        yield blb_subsample_size(options.n_units)
    else:
        largest = max(options.n_units // 2, 2)
        step = 0
        while (n := round(options.smallest_size * 2 ** (step / 3))) < largest:
            yield n
            step += 1
        yield largest


def _shape(options: Options, method: str, n: int, costs: Costs, most_resamples: float) -> Sizes:
    """Return a plan with BLB's best B. The count that `_repeat` sets is 1, unless it is fixed."""
    if method == "tb":
        return Sizes(method, n, 1, options.n_resamples or 1)
    B = 1
    if method == "blb":
        errors = options.errors[method]
        best = resamples_per_subsample(
            errors.c1, errors.c2, n, costs.resample(n), costs.subsample(n)
        )
        B = options.n_resamples or _two_digits(
            max(min(best, most_resamples, _MOST_RESAMPLES_PER_SUBSAMPLE), 3)
        )
    return Sizes(method, n, options.n_subsamples or 1, B)


def _two_digits(value: float) -> int:
    """Round down to two significant digits."""
    step = 10 ** max(int(math.log10(value)) - 1, 0)
    return int(value // step * step)


def _spend(options: Options, plan: Sizes, costs: Costs, seconds: float) -> Sizes:
    """Return the plan with as many repetitions as fit into `seconds`."""
    one = replace(plan, B=1) if plan.method == "tb" else replace(plan, R=1)
    return _repeat(options, plan, int(seconds / one.seconds(costs)), FEWEST_IN_A_HURRY)


def _repeat(options: Options, plan: Sizes, times: int, fewest: int) -> Sizes:
    """Set the number of repetitions to `times`, unless the user fixed it.

    That number is B under TB, and otherwise R. It is raised to give at least `fewest` replicates.
    """
    if plan.method == "tb":
        return replace(plan, B=options.n_resamples or max(times, fewest))
    return replace(plan, R=options.n_subsamples or max(times, math.ceil(fewest / plan.B)))
