"""Time a few tasks, and fit the cost model to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skboot._budget import Budget, Stage
from skboot._engines.base import FitLog
from skboot._pilot.pilot import Pilot
from skboot._plan.assembly import make_job
from skboot._plan.job import Batch, Job, SubsampleFitJob
from skboot._plan.route import Route
from skboot._sampling.randomness import Stream, generator
from skboot.tuning._costs import Costs, fit_power_law
from skboot.tuning._planner import FEWEST_IN_A_HURRY, Sizes

# Resamples of a timed subsample on the batched engine: enough to hide a batch's fixed costs
# (a judgement). The paper's are solved exactly, so a quarter as many take as long.
_TIMED_RESAMPLES = 256
_SMALLEST_TIMED_BATCH = 200  # units; fewer would show only fixed costs (a judgement)
_TIMED_ROWS_PER_COLUMN = 20  # as in the probe, so that a solver works as it will in the run


@dataclass(frozen=True)
class Timing:
    size: int
    subsample_seconds: float
    resample_seconds: float


def time_first_task(pilot: Pilot, job: Job, sizes: Sizes, nominal: Costs) -> tuple[Timing, Batch]:
    """Time a batched job on its own first task, or on its start if the whole would take long."""
    budget, batches = pilot.problem.budget, []
    started, first = budget.clock(), job.start()
    seconds, count = budget.clock() - started, job.first_size
    # A known loss calls no user's code, so its operations tell whether the whole task will fit.
    price = budget.price(replace(sizes, R=1, B=count).seconds(nominal))
    will_fit = pilot.problem.has_known_loss and price <= budget.left
    each = _time_resamples(pilot, lambda count: batches.append(first(count)), count, will_fit)
    return Timing(sizes.n, seconds, each), batches[-1]


def _time_resamples(
    pilot: Pilot, run: Callable[[int], object], count: int, will_fit: bool = False
) -> float:
    """The seconds for each of `count` resamples, or for each of a few if all would take long.

    A resample seldom costs more than a point fit. If so many of those would not fit, a few
    resamples are timed first, since a user's function of the coefficients or means may be slow.
    """
    budget = pilot.problem.budget
    allowed = budget.available(Stage.TIMINGS) / budget.n_terms

    def time_of(count: int) -> float:
        before = budget.clock()
        run(count)
        return (budget.clock() - before) / count

    if will_fit or count <= FEWEST_IN_A_HURRY or count * pilot.problem.pace.full_fit[1] <= allowed:
        return time_of(count)
    each = time_of(FEWEST_IN_A_HURRY)
    return time_of(count) if count * each <= allowed else each


def time_batches(pilot: Pilot, route: Route, guess: Sizes) -> list[Timing]:
    """Subsamples of a twelfth and a third of the size that the run is expected to use."""
    B = min(guess.B, _TIMED_RESAMPLES // 4 if route.is_paper else _TIMED_RESAMPLES)
    smallest = min(guess.n, _SMALLEST_TIMED_BATCH)
    return _time_sizes(
        pilot, route, [replace(guess, n=max(guess.n // k, smallest), B=B) for k in (12, 3)]
    )


def time_refits(pilot: Pilot, route: Route, smallest: int, largest: int) -> list[Timing]:
    """Subsamples of two sizes; or, without the time for that, what the earlier little fits took."""
    problem, pace, B = pilot.problem, pilot.problem.pace, 1 if route.scheme == "sb" else 2
    first = min(max(smallest, _TIMED_ROWS_PER_COLUMN * pilot.influence.kurtosis.size), largest)
    rows_per_unit = len(problem.rows) / problem.units.count
    price = (2 * B - 1) * pace.seconds_for(first * rows_per_unit)
    is_untested = pilot.trials.refits.behaviour.is_untested
    if is_untested or price > problem.budget.available(Stage.TIMINGS):
        n_rows, seconds = pace.little_fit or pace.full_fit
        return [Timing(max(int(n_rows / rows_per_unit), 1), seconds, seconds)]
    ladder = sorted({first, min(4 * first, problem.units.count)})
    return _time_sizes(pilot, route, [Sizes(route.scheme, n, 1, B) for n in ladder])


def _time_sizes(pilot: Pilot, route: Route, sizes: list[Sizes]) -> list[Timing]:
    """Time the sizes in rising order, for as long as the next looks affordable."""
    budget: Budget = pilot.problem.budget
    timings: list[Timing] = []
    for size in sizes:
        if timings:
            last = timings[-1]
            guess = (last.subsample_seconds + size.B * last.resample_seconds) * size.n / last.size
            if guess > budget.available(Stage.REFINEMENT):
                break
        job = replace(make_job(pilot, route, size), stream=Stream.PILOT)
        timings.append(_time_subsample(pilot, job, size.n))
    return timings


def _time_subsample(pilot: Pilot, job: Job, size: int) -> Timing:
    budget, rng = pilot.problem.budget, generator(job.seed, Stream.PILOT, size)
    started = budget.clock()
    if isinstance(job, SubsampleFitJob):
        job.run(size)
        seconds = budget.clock() - started
        return Timing(size, seconds, seconds)
    subsample = job.prepare(rng, FitLog(rng))
    seconds = budget.clock() - started

    def run(count: int) -> None:
        replace(job, n_resamples=count).resample(subsample, 0, FitLog(rng))

    return Timing(size, seconds, _time_resamples(pilot, run, job.n_resamples))


def refit_costs(pilots: list[Timing], n_units: int, full_fit_seconds: float | None) -> Costs:
    """Fit a power law to the timings. The point fit is one more, at the full size."""
    sizes = [pilot.size for pilot in pilots]
    seconds = [pilot.resample_seconds for pilot in pilots]
    extra = float(
        np.mean([max(p.subsample_seconds - p.resample_seconds, 0) / p.size for p in pilots])
    )
    if full_fit_seconds is not None:
        sizes, seconds = [*sizes, n_units], [*seconds, full_fit_seconds]
    overhead, alpha, gamma = fit_power_law(sizes, seconds)
    drawing = extra * pilots[-1].size ** (1 - gamma)
    full = overhead + alpha * n_units**gamma
    return Costs(
        overhead, alpha, overhead, alpha + drawing, gamma, max(full, full_fit_seconds or 0)
    )


def costs_of_full_batches(timing: Timing, nominal: Costs) -> Costs:
    """A timing of all units only shows how fast this machine is."""
    return nominal.scaled(max(timing.resample_seconds, 1e-12) / nominal.full_resample)


def costs_of_batches(pilots: list[Timing], nominal: Costs) -> Costs:
    """Straight lines through the timings of subsamples."""
    last, sizes = pilots[-1], [pilot.size for pilot in pilots]
    speed = max(last.resample_seconds, 1e-12) / nominal.resample(last.size)
    fit_overhead, alpha1, _ = fit_power_law(sizes, [p.resample_seconds for p in pilots], 1.0)
    overhead, alpha2, _ = fit_power_law(sizes, [p.subsample_seconds for p in pilots], 1.0)
    return Costs(fit_overhead, alpha1, overhead, alpha2, 1.0, nominal.full_resample * max(speed, 1))
