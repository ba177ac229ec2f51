"""How the estimate leans on single units, measured on a pilot sample."""

from dataclasses import dataclass, replace

import numpy as np

from skboot._data.geometry import Geometry, Pulls
from skboot._data.matrices import chunks, dense, scale_rows
from skboot._data.rows import Rows, Sample
from skboot._engines.scoring import pilot_size
from skboot._pilot.overview import Overview
from skboot._problem.problem import Problem
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array

_WHOLE = 1 - 1e-7  # a unit with this leverage decides some direction on its own
_NEARLY_WHOLE = 0.999  # allows for single precision
_TYPICAL_SIZE = 4000  # units that a subsample of this size is sure to hold add no noise
_FRAGILE = 0.03  # below this, 33 units share a direction and no resample will lose them all


@dataclass(frozen=True)
class Influence:
    """Arrays have an entry for each design column."""

    effective_units: Array  # about k for a dummy that k units have
    kurtosis: Array  # of the influence values
    lone_directions: Array  # centred, as columns: those that a single unit decides
    is_fragile: bool
    c2_leverage: float
    leverage_noise: Array  # n times the relative variance of its weight in a leverage subsample


def measure_influence(problem: Problem, overview: Overview) -> Influence:
    seed = problem.settings.seed
    units, linearisation, geometry = problem.units, problem.linearisation, overview.geometry
    sample, ids = overview.sample, overview.sample_ids
    if units.bounds is not None:
        draw = overview.draw_units(
            pilot_size(len(geometry.gram)), generator(seed, Stream.OVERVIEW, 4)
        )
        sample, ids = units.sample(problem.rows, draw.ids, draw.base), draw.ids
        gram = geometry.gram_of(linearisation.design(sample.rows), sample.row_weights)
        geometry = replace(geometry, gram=gram)
    pulls, width = Pulls.of(geometry, geometry.whitener, sample.rows.X), len(geometry.gram)
    n_outputs = linearisation.terms(sample.rows[:1], linearisation.design(sample.rows[:1]))[
        0
    ].shape[1]

    def row_values(rows: Rows) -> Array:
        X = linearisation.design(rows)
        design, weights = geometry.augment(X), rows.weight_or_ones
        values = np.empty((len(rows), 1 + width * (1 + n_outputs)))
        pull, reach = pulls(design)
        values[:, 0], pull = reach * weights, scale_rows(pull, weights)
        np.square(pull, out=values[:, 1 : 1 + width])
        for k, residual in enumerate(linearisation.terms(rows, X)[0].T, start=1):
            np.multiply(pull, residual[:, None], out=values[:, 1 + k * width : 1 + (k + 1) * width])
        return values

    total_width = 1 + width * (1 + n_outputs)
    sums, leverage = np.zeros((4, total_width - 1)), []
    # A unit is drawn with chance n * score, and then stands for its multiplicity over that.
    weights_at_one = units.multiplicity_of(ids) / overview.importance[ids]
    for chunk in chunks(ids.size, total_width):
        piece = sample.of_units(chunk)
        values = piece.unit_totals(row_values, total_width)
        leverage.append(values[:, 0].copy())
        shares = values[:, 1:]
        shares[:, width:] **= 2
        sums[0] += piece.base @ shares
        shares **= 2
        sums[1] += piece.base @ shares
        sums[2] += (piece.base * weights_at_one[chunk]) @ shares
        sums[3] += (piece.base * np.maximum(weights_at_one[chunk] - _TYPICAL_SIZE, 0)) @ shares
    with np.errstate(all="ignore"):
        concentration = np.nan_to_num(sums[1:] / sums[0] ** 2)
    leverages = np.concatenate(leverage)
    kurtosis = units.total * concentration[0, width:].reshape(n_outputs, width).max(axis=0)
    return Influence(
        effective_units=1 / np.maximum(concentration[0, :width], 1 / units.total),
        kurtosis=kurtosis,
        lone_directions=_lone_directions(problem, sample, geometry, leverages),
        is_fragile=bool(leverages.max() > _FRAGILE),
        c2_leverage=float(np.clip(concentration[2, width:].max(), 2, 50)),
        leverage_noise=concentration[1, :width],
    )


def _lone_directions(
    problem: Problem, sample: Sample, geometry: Geometry, leverage: Array
) -> Array:
    basis = geometry.whitener
    found = [basis[:, :0]]
    for unit in np.flatnonzero((leverage > _NEARLY_WHOLE) & (sample.base == 1)):
        rows = sample.of_units(slice(unit, unit + 1)).rows
        whitened = dense(geometry.augment(problem.linearisation.design(rows)) @ basis)
        _, values, vectors = np.linalg.svd(
            scale_rows(whitened, np.sqrt(rows.weight_or_ones)), full_matrices=False
        )
        found.append(basis @ vectors[values**2 > _WHOLE].T)
    return np.hstack(found)
