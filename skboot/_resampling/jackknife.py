"""Leave out one unit at a time, where the bootstrap's few units would make the SEs too small."""

from dataclasses import dataclass

import numpy as np

from skboot._budget import SECONDS_PER_FLOP, Stage
from skboot._data.matrices import group_sums, stored_width
from skboot._data.rows import ROWS_FOR_UNIT_PRODUCTS, Sample
from skboot._engines.base import Deleter, FitLog
from skboot._engines.cluster_sums import ClusterSums, can_store_sums, design_sums, size_sums
from skboot._pilot.pilot import Pilot
from skboot._plan.facts import can_keep_sums
from skboot._plan.run_plan import RunPlan
from skboot._resampling.bounded import run_within
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.samplers import FullSampler
from skboot._typing import Array
from skboot._workers import single_threaded_blas

# Times in flops for k parameters, fitted to timings of designs with k from 20 to 500.
_SUMS_FLOPS_PER_ROW = 15  # times k and the row's stored values
_SUMS_FLOPS_PER_ROW_OF_SMALL_CLUSTERS = 170  # the same, where rows are added up without BLAS
_SUMS_FLOPS_PER_CLUSTER = 8  # times k^3
_INVERSE_FLOPS_PER_CLUSTER = 22  # times k^3; once for the shifts, and once for Hansen's adjustment


@dataclass(frozen=True)
class Jackknife:
    sums: ClusterSums | None = None  # for Hansen's adjustment, and with scores for wild tests
    # (units, params), whose outer products add up to the covariance; None if it didn't run.
    shifts: Array | None = None
    has_design: bool = False  # whether `sums` know which units decide each parameter
    has_failed: bool = False  # whether some deletion gave no fit


def jackknife(pilot: Pilot, plan: RunPlan) -> Jackknife:
    problem, budget, units = pilot.problem, pilot.problem.budget, pilot.problem.units
    is_wanted, known = plan.route.correction == "jackknife", pilot.optimum.engine
    has_scores = known is not None and problem.has_known_scores and can_keep_sums(units)
    if not (is_wanted or (has_scores and units.kind != "row")):
        return Jackknife()
    (sums_seconds, adjustment_seconds), engine = _prices(pilot), plan.job.engine
    seconds = sums_seconds + 2 * adjustment_seconds
    if not engine.has_cheap_deletions:
        seconds += (units.count + 1) * plan.full_fit_seconds / plan.workers.count
    is_wanted = is_wanted and budget.allows(Stage.JACKKNIFE, seconds)
    if not (is_wanted or (has_scores and budget.allows(Stage.SUMS, sums_seconds))):
        return Jackknife()
    draw = FullSampler(units).draw()
    sample, sums = units.sample(problem.rows, draw.ids, draw.base), None
    if known is not None and has_scores:
        sums = (known.recentred() or known).cluster_sums(sample)
    if not is_wanted:
        return Jackknife(sums)

    has_all_shifts = sums is not None and engine.has_cheap_deletions
    shifts = sums.deletions() if sums and has_all_shifts else _deletions(pilot, plan, sample)
    if shifts is None:
        return Jackknife(sums)
    if not np.isfinite(shifts[:, ~pilot.identification.unknown]).all():
        return Jackknife(sums, has_failed=True)
    budget.reserve(adjustment_seconds)
    return _adjusted(pilot, sample, np.nan_to_num(shifts) * units.factors_of(draw.ids), sums)


def _prices(pilot: Pilot) -> tuple[float, float]:
    """Of the units' Hessians, and of Hansen's adjustment from them; 0 if they aren't kept."""
    problem, width = pilot.problem, len(pilot.overview.geometry.gram)
    count, k = problem.units.count, problem.params.size if problem.has_known_scores else width
    if width == 1 or not (can_keep_sums(problem.units) and can_store_sums(count, k)):
        return 0.0, 0.0
    n_rows, per_row = len(problem.rows), _SUMS_FLOPS_PER_ROW_OF_SMALL_CLUSTERS
    if n_rows > ROWS_FOR_UNIT_PRODUCTS * count:
        per_row = _SUMS_FLOPS_PER_ROW
    sums = (
        per_row * n_rows * k * stored_width(problem.rows.X) + _SUMS_FLOPS_PER_CLUSTER * count * k**3
    )
    adjustment = _INVERSE_FLOPS_PER_CLUSTER * count * k**3
    price = problem.budget.price
    return price(sums * SECONDS_PER_FLOP), price(adjustment * SECONDS_PER_FLOP)


def _adjusted(pilot: Pilot, sample: Sample, shifts: Array, sums: ClusterSums | None) -> Jackknife:
    """Add the best sums that can be had for Hansen's adjustment: the loss's, the design's or the
    clusters' sizes. Without any, the shifts are those of the plain jackknife."""
    problem, units, geometry = pilot.problem, pilot.problem.units, pilot.overview.geometry
    if sums is not None:
        return Jackknife(sums, shifts, has_design=True)
    if not can_keep_sums(units):
        centred = about_stratum_means(shifts, sample.base, units.strata)
        return Jackknife(None, centred * np.sqrt(sample.base)[:, None])
    width, n_params = len(geometry.gram), problem.params.size
    if problem.tracks_coefficients and width > 1 and can_store_sums(units.count, width):
        sums = design_sums(problem.linearisation, geometry, sample, n_params)
        return Jackknife(sums, shifts, has_design=True)
    return Jackknife(size_sums(sample, n_params), shifts)


def _delete(delete: Deleter, units: slice) -> Array:
    with single_threaded_blas():
        return delete(units)


def _deletions(pilot: Pilot, plan: RunPlan, sample: Sample) -> Array | None:
    """(units, params); None if the first deletions show that the rest would take too long."""
    problem, engine, count = pilot.problem, plan.job.engine, sample.base.size
    delete = engine.deleter(sample, FitLog(generator(problem.settings.seed, Stream.JACKKNIFE)))
    step = engine.deletions_at_once(count)
    tasks = [slice(start, start + step) for start in range(0, count, step)]
    shifts = run_within(problem.budget, Stage.JACKKNIFE, plan.workers, _delete, delete, tasks)
    return None if shifts is None else np.concatenate(shifts)


def about_stratum_means(shifts: Array, base: Array, strata: Array | None) -> Array:
    """Centre within each stratum, and scale by sqrt(k / (k - 1)) for the mean of its k units."""
    if strata is None:
        return shifts
    sizes = np.bincount(strata, base)
    means = group_sums(shifts * base[:, None], strata, sizes.size) / np.maximum(sizes, 1)[:, None]
    return (shifts - means[strata]) * np.sqrt(sizes / np.maximum(sizes - 1, 1))[strata, None]
