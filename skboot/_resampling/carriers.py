"""How many units really carry each parameter: K = (sum d^2)^2 / sum d^4, over their shifts d.

An SE that rests on K units is about as noisy as one with 2K degrees of freedom.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from skboot._data.geometry import WIDE, whiten
from skboot._data.matrices import dense, row_norms, weighted_gram
from skboot._data.rows import Rows, Sample
from skboot._engines.base import FitLog, by_position
from skboot._engines.scoring import pilot_size
from skboot._pilot.pilot import Pilot
from skboot._plan.choice import RunPlan
from skboot._resampling.jackknife import Jackknife, about_stratum_means
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array

_AMPLE = 500  # carriers by the pilot's rougher count, with which t is as good as the normal
_LARGEST_KEPT, _WIDEST_KEPT = 32, 300  # shifts, and parameters
_MOST_SHIFT_CELLS = 8_000_000
_MEASURED, _WORTH_MEASURING = 12, 100  # refits of a black box, and carriers by the pilot's count
_MOST_OF_TIME_LEFT = 0.15
_NORMAL_KURTOSIS = 3


@dataclass(frozen=True)
class Carriers:
    """For a contrast c, 1 / K is sum (c'd)^4 / (c'Gc)^2 over the largest shifts, plus the rest."""

    largest: Array  # (units, params)
    gram: Array | None  # G, the sum of all dd'; None where the covariance serves
    rest: Array  # (params,): the other units' part of 1 / K


def find_carriers(pilot: Pilot, plan: RunPlan, left_out: Jackknife) -> Carriers | None:
    problem, units = pilot.problem, pilot.problem.units
    if left_out.has_design:  # Hansen's degrees of freedom need no count then
        return None
    if left_out.shifts is not None:
        return _of_shifts([(left_out.shifts, np.ones(units.count))])
    rough = units.total / max(pilot.influence.kurtosis.max(), 1)
    if not problem.settings.is_corrected or rough > _AMPLE:
        return None
    if problem.is_batchable and problem.params.size > WIDE:
        return _of_pilot(pilot)
    if problem.is_batchable:
        return _of_shifts(_linear_shifts(pilot, *_sample_of_units(pilot)))
    return (_measured(pilot, plan) if rough < _WORTH_MEASURING else None) or _of_design(pilot)


def _sample_of_units(pilot: Pilot) -> tuple[Sample, Array]:
    problem, overview = pilot.problem, pilot.overview
    if problem.units.kind == "row":
        return overview.sample, overview.sample_ids
    rng = generator(problem.settings.seed, Stream.OVERVIEW, 4)
    draw = overview.draw_units(pilot_size(len(overview.geometry.gram)), rng)
    return problem.units.sample(problem.rows, draw.ids, draw.base), draw.ids


def _of_shifts(parts: Iterable[tuple[Array, Array]]) -> Carriers:
    """Each part is some units' shifts, and how many units each stands for."""
    squares, fourths, n_parts = 0.0, 0.0, 0
    for shifts, base in parts:
        squares, fourths, n_parts = (
            squares + base @ shifts**2,
            fourths + base @ np.square(shifts**2),
            n_parts + 1,
        )
    scale = np.where(np.asarray(squares) > 0, squares, np.inf)
    if n_parts > 1 or shifts.shape[1] > _WIDEST_KEPT:
        return Carriers(shifts[:0], None, fourths / scale**2)
    weighted = shifts * base[:, None] ** 0.25
    largest = weighted[np.argsort(-(weighted**2 / scale).max(axis=1))[:_LARGEST_KEPT]]
    rest = np.maximum(fourths - (largest**4).sum(axis=0), 0) / scale**2
    return Carriers(largest, (shifts.T * base) @ shifts, rest)


def _linear_shifts(pilot: Pilot, sample: Sample, ids: Array) -> Iterator[tuple[Array, Array]]:
    """H^-1 x r / (1 - h) for each row, added up by unit."""
    problem, geometry, seen = pilot.problem, pilot.overview.geometry, pilot.overview.sample
    model, n_params = problem.linearisation, problem.params.size
    X = model.design(seen.rows)
    basis = whiten(
        weighted_gram(geometry.augment(X), seen.row_weights * model.terms(seen.rows, X)[1])
    )[0]
    inverse = geometry.to_raw(basis @ basis.T)

    def row_shifts(rows: Rows) -> Array:
        assert model.index is not None
        X, weights = model.design(rows), rows.weight_or_ones
        design, (residual, curvature) = geometry.augment(X), model.terms(rows, X)
        free = 1 - row_norms(design, basis) * curvature * weights
        factors = residual * np.divide(weights, free, out=0 * weights, where=free > 1e-7)[:, None]
        return by_position(
            model.published(factors[:, :, None] * dense(design @ inverse)[:, None]), model.index
        )

    strata, step = problem.units.strata, max(_MOST_SHIFT_CELLS // n_params, 1)
    for start in range(0, ids.size, step):
        units = slice(start, start + step)
        piece = sample.of_units(units)
        shifts = piece.unit_totals(row_shifts, n_params)
        # Means of strata are known only from all of their units.
        is_whole = strata is not None and piece.base.size == strata.size
        yield about_stratum_means(shifts, piece.base, strata if is_whole else None), piece.base


def _measured(pilot: Pilot, plan: RunPlan) -> Carriers | None:
    """A black box is refitted without each of the units that are likeliest to move it."""
    problem, engine = pilot.problem, pilot.engine
    sample, ids = _sample_of_units(pilot)
    seconds = _MEASURED * plan.costs.resample(ids.size)
    left = plan.deadline - problem.timeline.clock()
    is_dear = seconds > _MOST_OF_TIME_LEFT * left and not problem.settings.has_fixed_count
    is_erratic = engine.behaviour.needs_all_rows or not engine.behaviour.is_smooth
    if is_dear or is_erratic or (engine.repeats_rows and ids.size < problem.units.count):
        return None
    log = FitLog(generator(problem.settings.seed, Stream.JACKKNIFE))
    own_fit = engine.own_fit(sample, log)
    importance = pilot.overview.importance[ids] / problem.units.multiplicity_of(ids)
    chosen = np.argsort(-importance)[:_MEASURED]
    shifts = np.concatenate(
        [engine.deletions(sample, range(u, u + 1), own_fit, log) for u in chosen]
    )
    largest = np.nan_to_num(shifts) * sample.base[chosen, None] ** 0.25
    return Carriers(
        largest, None, np.full(problem.params.size, _NORMAL_KURTOSIS / problem.units.total)
    )


def _of_pilot(pilot: Pilot) -> Carriers:
    """A wide model can't spare another survey, so each column's outputs share its count."""
    problem, rest = pilot.problem, np.empty(pilot.problem.params.size)
    by_column = pilot.influence.kurtosis / problem.units.total
    if problem.units.kind == "row":
        by_column = np.maximum(by_column, 1 / pilot.leave_one_out.carriers)
    rest[problem.linearisation.index] = by_column
    return Carriers(np.empty((0, rest.size)), None, rest)


def _of_design(pilot: Pilot) -> Carriers:
    """As if the errors were normal, so that only the design makes some units count for more."""
    problem = pilot.problem
    effective = np.full(problem.params.size, float(problem.units.total))
    if problem.tracks_coefficients:
        effective[problem.linearisation.index] = pilot.influence.effective_units
    return Carriers(np.empty((0, effective.size)), None, _NORMAL_KURTOSIS / effective)
