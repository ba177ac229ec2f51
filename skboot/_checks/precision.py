"""Whether the run came near `rtol`."""

import math
from collections.abc import Iterator

import numpy as np

from skboot._checks.evidence import Evidence
from skboot._warnings import Finding

_USABLE_ERROR = 0.05
_FAR, _NEAR = 5, 1.25  # times rtol


def tolerable_error(rtol: float | None) -> float:
    return _USABLE_ERROR if rtol is None else max(min(_USABLE_ERROR, _FAR * rtol), _NEAR * rtol)


def check_reading(run: Evidence) -> Iterator[Finding]:
    on_disk, budget = run.problem.on_disk, run.problem.budget.seconds
    if on_disk and on_disk.read_seconds > budget:
        yield Finding(
            "slow_read",
            f"One pass over the data takes {on_disk.read_seconds:.2g} s, more than time_budget="
            f"{budget:g}, and the SEs need one. Raise the budget to "
            f"{run.problem.budget.enough():.12g} s, or add workers.",
        )


def check_precision(run: Evidence) -> Iterator[Finding]:
    """For a run that something other than the clock ended."""
    replicates, rtol = run.replicates, run.problem.request.rtol
    count, noise, limit = (
        replicates.tally.n_replicates,
        replicates.estimate.error,
        tolerable_error(rtol),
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
