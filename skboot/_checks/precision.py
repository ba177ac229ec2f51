"""Whether the run came near `rtol`, and kept to its budget."""

import math
from collections.abc import Iterator

import numpy as np

from skboot._checks.evidence import Evidence
from skboot._engines.refit.pace import FITS_TO_TEST
from skboot._warnings import Finding
from skboot.tuning._planner import FEWEST_REPLICATES

_USABLE_ERROR = 0.05
_FAR, _NEAR = 5, 1.25  # times rtol
_OVERRUN = 1.5  # times the budget


def _tolerable_error(rtol: float | None) -> float:
    return _USABLE_ERROR if rtol is None else max(min(_USABLE_ERROR, _FAR * rtol), _NEAR * rtol)


def _seconds(value: float) -> str:
    """Two digits, and no exponent for large values."""
    return f"{float(f'{value:.2g}'):g}"


def check_reading(run: Evidence) -> Iterator[Finding]:
    on_disk, budget = run.problem.on_disk, run.problem.settings.budget
    if on_disk and on_disk.read_seconds > budget:
        yield Finding(
            "slow_read",
            f"One pass over the data takes {on_disk.read_seconds:.2g} s, more than time_budget="
            f"{budget:g}, and the SEs need one. Raise the budget to "
            f"{2 * on_disk.read_seconds:.2g} s, or add workers.",
        )


def check_budget(run: Evidence) -> Iterator[Finding]:
    replicates, settings = run.replicates, run.problem.settings
    untested = run.pilot.engine.behaviour.untested_fit
    if replicates.stopped_by != "time_budget" and not untested:
        return
    spent, resampling = (
        replicates.ended - run.problem.timeline.started,
        replicates.ended - replicates.began,
    )
    errors, goal = (
        np.nan_to_num(replicates.mc_error * ~run.unknown),
        _tolerable_error(settings.rtol),
    )
    # An SE that a warning has named may never settle, so it counts only if all are such.
    error = errors[~run.doubted].max(initial=0) or errors.max()
    if error <= goal and spent <= _OVERRUN * settings.budget and not untested:
        return
    share = settings.budget_share
    which = f" of {run.names(errors > goal)}" if error > goal else ""
    # The error falls as the root of the time; both factors leave a margin.
    enough = 1.3 * (spent - resampling + resampling * max(error / (0.8 * goal), 1) ** 2)
    remarks = ""
    if settings.is_corrected and replicates.freedom < FEWEST_REPLICATES:
        remarks += f"Intervals allow for its mere {replicates.tally.n_replicates} replicates. "
    if untested:
        enough += settings.budget / settings.seconds_for_tests * 2 * FITS_TO_TEST * untested[1]
        doubt = f"{run.estimator_name}'s solver is precise enough"
        doubt += " and subsamples can stand for the data" * (replicates.plan.sizes.method != "tb")
        remarks += f"There was no time to test that {doubt}. "
    yield Finding(
        "small_budget",
        f"time_budget={settings.time_budget:g} is too small: the run took "
        f"{_seconds(spent / share)} s, and the SEs{which} have a resampling error of up to "
        f"{error:.1%}. {remarks}A time_budget of about {_seconds(enough / share)} s would do for "
        f"an error below {100 * goal:.2g}%.",
        about=errors > goal,
    )


def check_precision(run: Evidence) -> Iterator[Finding]:
    """For a run that something other than the clock ended."""
    replicates, rtol = run.replicates, run.problem.settings.rtol
    count, noise, limit = (
        replicates.tally.n_replicates,
        replicates.estimate.error,
        _tolerable_error(rtol),
    )
    if replicates.stopped_by == "plan":  # the user chose the count, and can expect what it gives
        limit = max(_USABLE_ERROR, 2 / np.sqrt(2 * count))
    is_loose = ~run.unknown & ~run.doubted & (noise > limit)
    if replicates.stopped_by == "time_budget" or not is_loose.any():
        return
    error, goal = noise[is_loose].max(), rtol or _USABLE_ERROR
    cause = "A few replicates decide the spread, so the error fell more slowly than usual"
    if replicates.stopped_by == "callback":
        cause = "A callback stopped the run"
    yield Finding(
        "imprecise",
        f"After {count:,} replicates, the SEs of {run.names(is_loose)} still "
        f"have a resampling error of up to {error:.1%}. {cause}. For {100 * goal:.2g}%, set "
        f"method='tb' and n_resamples={math.ceil(count * (error / goal) ** 2)}, or use "
        "percentile intervals.",
        named=is_loose,
    )
