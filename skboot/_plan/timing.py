"""Time a few tasks, and fit the cost model to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skboot._engines.base import FitLog
from skboot._plan.job import Job
from skboot._problem.problem import Clock
from skboot._sampling.randomness import Stream, generator
from skboot.tuning._costs import Costs, fit_power_law
from skboot.tuning._planner import Sizes

PILOT_SHARE = 0.1  # of the budget


@dataclass(frozen=True)
class Timing:
    size: int
    subsample_seconds: float
    resample_seconds: float


def time_first_task(job: Job, clock: Clock) -> Timing:
    """Batched TB's pilot is the start of the run itself, and stays in `job`."""
    rng = generator(job.seed, Stream.PILOT)
    started = clock()
    job.bind(rng, FitLog(rng))
    prepared = clock()
    job.first_batch = job.run(0)
    return Timing(
        job.units.count, prepared - started, (clock() - prepared) / len(job.first_batch.deviations)
    )


def _time_pilot(job: Job, size: int, clock: Clock) -> Timing:
    trial = replace(job, stream=Stream.PILOT)
    rng = generator(job.seed, Stream.PILOT, size)
    started = clock()
    if job.method == "sb":
        trial.run(size)
        seconds = clock() - started
        return Timing(size, seconds, seconds)
    subsample = trial.bind(rng, FitLog(rng))
    prepared = clock()
    trial.resample(subsample, 0, FitLog(rng))
    return Timing(size, prepared - started, (clock() - prepared) / job.n_resamples)


def time_sizes(
    make_job: Callable[[Sizes], Job], sizes: list[Sizes], clock: Clock, deadline: float
) -> list[Timing]:
    """Time the sizes in rising order, for as long as the next looks affordable."""
    pilots: list[Timing] = []
    for size in sizes:
        if pilots:
            last = pilots[-1]
            guess = (last.subsample_seconds + size.B * last.resample_seconds) * size.n / last.size
            if clock() + guess > deadline:
                break
        pilots.append(_time_pilot(make_job(size), size.n, clock))
    return pilots


def refit_costs(pilots: list[Timing], n_units: int, full_fit_seconds: float | None) -> Costs:
    """The point fit is one more timing, at the full size, that costs nothing."""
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


def batched_costs(pilots: list[Timing], nominal: Costs, is_whole: bool) -> Costs:
    """Timings of subsamples set the constants; one of all units only sets the machine's speed."""
    last = pilots[-1]
    expected = nominal.full_resample if is_whole else nominal.resample(last.size)
    speed = max(last.resample_seconds, 1e-12) / expected
    if is_whole:
        return nominal.scaled(speed)
    sizes = [pilot.size for pilot in pilots]
    fit_overhead, alpha1, _ = fit_power_law(sizes, [p.resample_seconds for p in pilots], 1.0)
    overhead, alpha2, _ = fit_power_law(sizes, [p.subsample_seconds for p in pilots], 1.0)
    return Costs(fit_overhead, alpha1, overhead, alpha2, 1.0, nominal.full_resample * max(speed, 1))
