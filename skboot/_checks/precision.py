"""Warn if the Monte Carlo error is far above `rtol`, or if reading the data takes too long."""

import math
from collections.abc import Iterator

import numpy as np

from skboot._checks.evidence import Evidence
from skboot._warnings import Finding

_USABLE_MC_ERROR = 0.05  # with an SE that is 5% too small, a 95% interval still covers 93.7%
# Both are judgements. Even a usable error gets a warning if the user asked for far less, and even a
# large one gets none if it is close to what the user asked for.
_RTOL_MULTIPLE_ALWAYS_WARNED = 5
_RTOL_MULTIPLE_NEVER_WARNED = 1.25
LONGEST_ADVISED_SECONDS = 8 * 3600  # a judgement: a run that takes over a night is no remedy


def tolerable_error(rtol: float | None) -> float:
    """Return the largest relative Monte Carlo error of an SE that gets no warning."""
    if rtol is None:
        return _USABLE_MC_ERROR
    limit = min(_USABLE_MC_ERROR, _RTOL_MULTIPLE_ALWAYS_WARNED * rtol)
    return max(limit, _RTOL_MULTIPLE_NEVER_WARNED * rtol)


def check_reading(run: Evidence) -> Iterator[Finding]:
    """Warn if one pass over the data on disk takes longer than the whole budget."""
    on_disk, budget = run.problem.on_disk, run.problem.budget.seconds
    if on_disk and on_disk.read_seconds > budget:
        yield Finding(
            "slow_read",
            f"One pass over the data takes {on_disk.read_seconds:.2g} s, more than time_budget="
            f"{budget:g}, and the SEs need one. Raise the budget to at least "
            f"{run.problem.budget.enough():.12g} s, or add workers.",
        )


def check_precision(run: Evidence) -> Iterator[Finding]:
    """Warn of a large Monte Carlo error. If the clock ended the run, `budget.py` does that."""
    replicates, rtol = run.replicates, run.problem.request.rtol
    count, mc_error, limit = (
        replicates.tally.n_replicates,
        replicates.estimate.error,
        tolerable_error(rtol),
    )
    if replicates.stopped_by == "plan":
        # The user chose the count, so allow twice the error that normal replicates would give.
        limit = max(_USABLE_MC_ERROR, 2 / np.sqrt(2 * count))
    is_loose = ~run.unknown & ~run.doubted & (mc_error > limit)
    if replicates.stopped_by == "time_budget" or not is_loose.any():
        return
    error, goal = mc_error[is_loose].max(), rtol or _USABLE_MC_ERROR
    cause = "A few replicates decide the spread, so the error fell more slowly than usual"
    if replicates.stopped_by == "callback":
        cause = "A callback stopped the run"
    yield Finding(
        "imprecise",
        f"After {count:,} replicates, the SEs of {run.names(is_loose)} still "
        f"have a Monte Carlo error of up to {error:.1%}. {cause}. {_remedy(run, error, goal)}.",
        named=is_loose,
    )


def _remedy(run: Evidence, error: float, goal: float) -> str:
    """Advise more replicates of the same scheme and sizes, if they could be run."""
    made, otherwise = run.replicates, "percentile intervals, which need fewer"
    sizes, factor = made.plan.sizes, (error / goal) ** 2
    if factor * (made.ended - made.began) > LONGEST_ADVISED_SECONDS:
        return f"No practical number of replicates would give {100 * goal:.2g}%. Use {otherwise}"
    name, count = ("n_subsamples", sizes.R)
    if run.route.sampler in ("all", "thinned"):
        name, count = "n_resamples", sizes.B
    return (
        f"For {100 * goal:.2g}%, fit again with plan_.params and "
        f"{name}={math.ceil(count * factor)}. Or use {otherwise}"
    )
