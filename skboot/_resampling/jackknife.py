"""Leave out one unit at a time, where the bootstrap's few units would make the SEs too small."""

from dataclasses import dataclass

import numpy as np

from skboot._data.matrices import group_sums
from skboot._data.rows import Sample
from skboot._engines.base import Engine, FitLog
from skboot._engines.cluster_sums import (
    MOST_CLUSTERS,
    ClusterSums,
    can_keep,
    design_sums,
    size_sums,
)
from skboot._pilot.pilot import Pilot
from skboot._plan.choice import RunPlan
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.samplers import FullSampler
from skboot._typing import Array
from skboot._workers import single_threaded_blas

FEW_CLUSTERS = 50
# In simulation, 100 clusters of very unequal sizes need the jackknife and count as 10 to 20.
_FEW_EFFECTIVE = 25
_MOST_OF_BUDGET = 0.6
_ROWS_FOR_CORNERS = 20  # in a cluster; deleting fewer doesn't show a non-smooth fit's variance
_DELETIONS_AT_ONCE = 250  # on a batched engine


@dataclass(frozen=True)
class Jackknife:
    sums: ClusterSums | None = None  # for Hansen's adjustment, and with scores for wild tests
    # (units, params), whose outer products add up to the covariance; None if it didn't run.
    shifts: Array | None = None
    has_design: bool = False  # whether `sums` know which units carry each parameter
    needed_seconds: float | None = None  # if it was wanted, but there wasn't time
    has_failed: bool = False  # whether some deletion gave no fit


def jackknife(pilot: Pilot, plan: RunPlan) -> Jackknife:
    problem, engine, units = pilot.problem, pilot.engine, pilot.problem.units
    is_plain = units.multiplicity is None and units.strata is None
    keeps_sums = is_plain and units.count <= MOST_CLUSTERS
    is_wanted = _is_wanted(pilot, keeps_sums)
    if not (is_wanted or (keeps_sums and units.kind != "row" and problem.is_batchable)):
        return Jackknife()
    draw = FullSampler(units).draw()
    sample = units.sample(problem.rows, draw.ids, draw.base)
    exact = pilot.optimum.engine if problem.is_batchable and keeps_sums else None
    sums = None if exact is None else exact.cluster_sums(sample)
    if not is_wanted:
        return Jackknife(sums)
    seconds = units.count * plan.costs.full_resample / pilot.workers.count
    settings = problem.settings
    is_forced = settings.correction == "jackknife" and settings.has_fixed_count
    allowed = min(_MOST_OF_BUDGET * settings.budget, plan.deadline - problem.timeline.clock())
    if not (engine.has_cheap_deletions or is_forced) and seconds > allowed:
        return Jackknife(sums, needed_seconds=seconds / _MOST_OF_BUDGET / settings.budget_share)

    shifts = (
        sums.deletions()
        if sums is not None and engine.has_cheap_deletions
        else _deletions(pilot, sample)
    )
    if not np.isfinite(shifts[:, ~pilot.identification.unknown]).all():
        return Jackknife(sums, has_failed=True)
    width = len(pilot.overview.geometry.gram)
    has_design = sums is not None or (
        problem.tracks_coefficients and width > 1 and keeps_sums and can_keep(units.count, width)
    )
    if sums is None and has_design:
        sums = design_sums(
            problem.linearisation, pilot.overview.geometry, sample, problem.params.size
        )
    elif sums is None and keeps_sums:
        sums = size_sums(sample, problem.params.size)
    shifts = np.nan_to_num(shifts)
    if sums is None:
        shifts = (
            about_stratum_means(shifts, sample.base, units.strata) * np.sqrt(sample.base)[:, None]
        )
    return Jackknife(sums, shifts, has_design)


def _is_wanted(pilot: Pilot, keeps_sums: bool) -> bool:
    problem, behaviour, units = pilot.problem, pilot.engine.behaviour, pilot.problem.units
    if problem.settings.correction == "jackknife" or not problem.settings.is_corrected:
        return problem.settings.is_corrected
    has_corners = not behaviour.is_smooth and problem.n_rows < _ROWS_FOR_CORNERS * units.count
    # Each deletion would add a fit's own randomness, or a jump of a tree, anew.
    is_erratic = behaviour.needs_all_rows or not (
        behaviour.is_smooth or problem.tracks_coefficients
    )
    is_replay = problem.settings.pins_plan and not pilot.engine.has_cheap_deletions
    if units.kind == "row" or not keeps_sums or has_corners or is_erratic or is_replay:
        return False
    influence, found = pilot.influence, pilot.identification
    effective = np.minimum(
        units.total / np.maximum(influence.kurtosis, 1), influence.effective_units
    )
    is_judged = ~(found.lone | found.collinear)
    return units.count < FEW_CLUSTERS or bool((effective[is_judged] < _FEW_EFFECTIVE).any())


@dataclass(frozen=True)
class _Deleting:
    engine: Engine
    sample: Sample
    own_fit: Array | None
    seed: int


def _delete(work: _Deleting, units: range) -> Array:
    with single_threaded_blas():
        log = FitLog(generator(work.seed, Stream.JACKKNIFE))
        return work.engine.deletions(work.sample, units, work.own_fit, log)


def _deletions(pilot: Pilot, sample: Sample) -> Array:
    engine, count = pilot.engine, sample.base.size
    # About the engine's own fit: any gap to the user's would count once for each unit.
    work = _Deleting(
        engine, sample, None if engine.is_batched else pilot.tight_fit, pilot.problem.settings.seed
    )
    step = count if engine.has_cheap_deletions else _DELETIONS_AT_ONCE if engine.is_batched else 1
    tasks = (range(start, min(start + step, count)) for start in range(0, count, step))
    return np.concatenate(list(pilot.workers.map(_delete, work, tasks, hurry=True)))


def about_stratum_means(shifts: Array, base: Array, strata: Array | None) -> Array:
    """Within strata of k units, scaled by sqrt(k / (k - 1)) for the mean that is taken out."""
    if strata is None:
        return shifts
    sizes = np.bincount(strata, base)
    means = group_sums(shifts * base[:, None], strata, sizes.size) / np.maximum(sizes, 1)[:, None]
    return (shifts - means[strata]) * np.sqrt(sizes / np.maximum(sizes - 1, 1))[strata, None]
