"""Choose the scheme and its sizes from the error model and the cost model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from skboot.tuning._closed_forms import blb_subsample_size, resamples_per_subsample
from skboot.tuning._costs import Costs

FEWEST_REPLICATES = 32  # a 12% error: rtol never ends a run with fewer
FEWEST_IN_A_HURRY = 3  # the clock may; their degrees of freedom keep the intervals valid
SUBSAMPLES_FOR_ERROR = 10  # enough to estimate the spread between subsamples
_MOST_BIAS = 0.7  # of rtol
_NEGLIGIBLE_SECONDS = 0.08
_MOST_RESAMPLES = 5000
_BIAS_ACCEPTED = (0.05, 0.3)  # of an SE; the second only to keep to the budget
SMALL_DATA = 5000
_CLOCK_FREE_MARGIN = 1.3  # keep the reproducible plan unless its error is this much worse


@dataclass(frozen=True)
class Errors:
    """Constants of a variance's squared relative error, c1/(RB) + c2/(nR) + c3/n^2."""

    c1: float
    c2: float
    c3: float
    sign_sequences: float = math.inf  # in larger subsamples, units share their signs
    fewest_for_c1: int = 0  # replicates, for a control variate to lower c1 from 2

    def c2_at(self, n: int) -> float:
        return self.c2 + (2 * n / self.sign_sequences if n > self.sign_sequences else 0)


@dataclass(frozen=True)
class Options:
    n_units: int
    errors: dict[str, Errors]  # by method; only these methods may be chosen
    smallest_size: int
    paper_draws: bool = False
    subsample_size: int | None = None
    n_subsamples: int | None = None
    n_resamples: int | None = None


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

    def noise(self, errors: Errors) -> float:
        between = 0 if self.method == "tb" else errors.c2_at(self.n) / (self.n * self.R)
        c1 = errors.c1 if errors.fewest_for_c1 <= self.R * self.B else max(errors.c1, 2)
        return c1 / (self.R * self.B) + between

    def error(self, errors: Errors) -> float:
        """The predicted relative error of an SE, which is half that of its square."""
        bias = 0 if self.method == "tb" else errors.c3 / self.n**2
        return math.sqrt(self.noise(errors) + bias) / 2


def choose(
    options: Options, nominal: Costs, measured: Costs, rtol: float | None, seconds: float
) -> Sizes:
    """The plan to start from; the run then shortens or extends it."""
    if rtol is None:
        return for_budget(options, measured, seconds)
    ideal = for_precision(options, nominal, rtol)
    if ideal.seconds(measured) <= seconds:
        return ideal
    best = for_budget(options, measured, seconds)
    shortened = _spend(options, ideal, measured, seconds)
    is_close = _error(options, shortened) <= _CLOCK_FREE_MARGIN * max(_error(options, best), rtol)
    has_spread = shortened.method == "tb" or shortened.R >= SUBSAMPLES_FOR_ERROR
    if is_close and has_spread and shortened.seconds(measured) <= seconds:
        return shortened
    return best


def for_precision(options: Options, costs: Costs, rtol: float) -> Sizes:
    """The cheapest plan whose error is `rtol`, and whose bias is well below it."""
    plans = []
    for method in options.errors:
        ladder = [_to_precision(options, method, n, costs, rtol) for n in _sizes(options, method)]
        enough = [plan for plan in ladder if _bias(options, plan) <= _MOST_BIAS * rtol] or ladder[
            -1:
        ]
        plan = min(enough, key=lambda plan: plan.seconds(costs))
        if (
            method != "tb"
            and "tb" in options.errors
            and options.n_units <= max(SMALL_DATA, 4 * enough[0].n)
        ):
            continue
        for larger in enough[enough.index(plan) + 1 :]:  # less bias is worth a moment more
            is_cheap = larger.seconds(costs) <= _NEGLIGIBLE_SECONDS
            if is_cheap and _bias(options, plan) > _MOST_BIAS * rtol / 2:
                plan = larger
        plans.append(plan)
    return min(plans, key=lambda plan: plan.seconds(costs))


def _to_precision(options: Options, method: str, n: int, costs: Costs, rtol: float) -> Sizes:
    errors, goal = options.errors[method], (2 * rtol) ** 2
    bias = 0 if method == "tb" or options.paper_draws else errors.c3 / n**2
    if bias < goal:  # less noise makes up for it, as far as is worthwhile
        goal = max(goal - bias, goal / 4)
    most_resamples = errors.c1 / goal / (options.n_subsamples or SUBSAMPLES_FOR_ERROR)
    between = errors.c2_at(n) / n / (options.n_subsamples or SUBSAMPLES_FOR_ERROR)
    most_resamples *= goal / max(0.92 * goal - between, goal / 3)
    plan = _shape(options, method, n, costs, most_resamples)
    if options.n_subsamples and not options.n_resamples and method == "blb":
        plan = replace(plan, B=math.ceil(1.2 * most_resamples))
    noise = plan.noise(replace(errors, fewest_for_c1=0))
    return _repeat(options, plan, math.ceil(noise / goal), FEWEST_REPLICATES)


def for_budget(options: Options, costs: Costs, seconds: float) -> Sizes:
    """The plan of least predicted error within the time, or the quickest usable one."""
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
        for most in _BIAS_ACCEPTED
    )
    affordable = [plan for plan in unbiased if plan.seconds(costs) <= seconds] or [
        plan for plan in usable if plan.seconds(costs) <= seconds
    ]
    if affordable:
        # TB assumes nothing about subsamples, which is worth some error, most of all on small data.
        favour = {"tb": 1.5 if options.n_units <= SMALL_DATA else 1.1}
        return min(affordable, key=lambda plan: _error(options, plan) / favour.get(plan.method, 1))
    return min(unbiased, key=lambda plan: plan.seconds(costs))


def _error(options: Options, plan: Sizes) -> float:
    return plan.error(options.errors[plan.method])


def _bias(options: Options, plan: Sizes) -> float:
    return 0 if plan.method == "tb" else math.sqrt(options.errors[plan.method].c3) / plan.n / 2


def _sizes(options: Options, method: str) -> Iterator[int]:
    """Candidate subsample sizes, on a coarse grid so that rounding can't change the choice."""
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
    """A plan with its free count of repetitions still at 1."""
    if method == "tb":
        return Sizes(method, n, 1, options.n_resamples or 1)
    B = 1
    if method == "blb":
        errors = options.errors[method]
        best = resamples_per_subsample(
            errors.c1, errors.c2_at(n), n, costs.resample(n), costs.subsample(n)
        )
        B = options.n_resamples or _two_digits(max(min(best, most_resamples, _MOST_RESAMPLES), 3))
    return Sizes(method, n, options.n_subsamples or 1, B)


def _two_digits(value: float) -> int:
    step = 10 ** max(int(math.log10(value)) - 1, 0)
    return int(value // step * step)


def _spend(options: Options, plan: Sizes, costs: Costs, seconds: float) -> Sizes:
    one = replace(plan, B=1) if plan.method == "tb" else replace(plan, R=1)
    return _repeat(options, plan, int(seconds / one.seconds(costs)), FEWEST_IN_A_HURRY)


def _repeat(options: Options, plan: Sizes, times: int, fewest: int) -> Sizes:
    if plan.method == "tb":
        return replace(plan, B=options.n_resamples or max(times, fewest))
    return replace(plan, R=options.n_subsamples or max(times, math.ceil(fewest / plan.B)))
