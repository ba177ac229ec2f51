"""How much the estimate depends on single units, measured once on a pilot sample of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from skboot._data.matrices import chunks, dense, scale_rows
from skboot._data.rows import Rows, Sample
from skboot._engines.base import by_position
from skboot._engines.importance import pilot_size
from skboot._engines.influence import LEVERAGE_ROUNDING, Influence
from skboot._engines.linearisation import Optimum
from skboot._pilot.leave_one_out import TYPICAL_SUBSAMPLE, LeaveOneOut, leave_one_out
from skboot._pilot.overview import Overview
from skboot._problem.problem import Problem
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array

_NEARLY_LONE_LEVERAGE = 0.999  # 1, less ten times the rounding of single precision
# With less, 33 units or more share each direction, and a resample loses all with chance e^-33.
_LEVERAGE_OF_A_LOSABLE_DIRECTION = 0.03
# Limits on the measured c2 of leverage sampling. 2 is a normal score's; the upper is a judgement,
# beyond which the figure comes from a handful of the pilot's units.
_C2_LIMITS = (2, 50)
_MOST_SHIFT_CELLS = 8_000_000  # held at once: 64 MB


@dataclass(frozen=True)
class UnitInfluence:
    """Arrays have an entry for each design column, unless they say otherwise.

    Unit g has the influence value v_g, the sum of w r G^-1 x over its rows, and the design share
    u_g, the sum of (w G^-1 x)^2. G is the design's Gram matrix.
    """

    sample: Sample  # of units
    ids: Array  # (units in the sample,)
    by_loss: Influence  # against the loss's Hessian
    rows: LeaveOneOut
    effective_units: Array  # (sum u)^2 / sum u^2, which is k for a dummy that k units have
    kurtosis: Array  # of v
    lone_directions: Array  # (design columns, directions), centred: those that one unit decides
    is_fragile: bool  # whether a resample can lose a direction
    c2_leverage: float  # the error model's c2 under leverage sampling
    leverage_noise: Array  # n times the relative variance of sum u in a leverage subsample of n

    def shifts(self, n_params: int) -> Iterator[tuple[Array, Array]]:
        """For some units at a time: the sum of their rows' shifts (units, params), and the base."""
        model = self.by_loss.model

        def of_rows(rows: Rows) -> Array:
            assert model.index is not None
            return by_position(model.published(self.by_loss.of_rows(rows).shifts()), model.index)

        step = max(_MOST_SHIFT_CELLS // n_params, 1)
        for start in range(0, self.ids.size, step):
            piece = self.sample.of_units(slice(start, start + step))
            yield piece.unit_totals(of_rows, n_params), piece.base


def measure_influence(
    problem: Problem, overview: Overview, optimum: Optimum, same_rows: UnitInfluence | None
) -> UnitInfluence:
    """`same_rows` was measured for other units on these rows, and lends what they alone decide."""
    units, (sample, ids, influence) = problem.units, _sample_of_units(problem, overview)
    # A unit is drawn with chance n * importance, and then stands for its multiplicity over that.
    stands_for = units.multiplicity_of(ids) / overview.importance[ids]
    leverage, concentration = _concentrations(influence, sample, stands_for)
    known = same_rows.by_loss if same_rows else optimum.influence
    by_loss = known or overview.by_design.of_loss(overview.sample)
    return UnitInfluence(
        sample,
        ids,
        by_loss,
        same_rows.rows if same_rows else leave_one_out(problem, overview, by_loss),
        effective_units=1 / np.maximum(concentration[0, 0], 1 / units.total),
        kurtosis=units.total * concentration[0, 1:].max(axis=0),
        lone_directions=_lone_directions(influence, sample, leverage),
        is_fragile=bool(leverage.max() > _LEVERAGE_OF_A_LOSABLE_DIRECTION),
        c2_leverage=float(np.clip(concentration[2, 1:].max(), *_C2_LIMITS)),
        leverage_noise=concentration[1, 0],
    )


def _sample_of_units(problem: Problem, overview: Overview) -> tuple[Sample, Array, Influence]:
    """The pilot sample of rows, or one of whole clusters with its own Gram matrix."""
    if problem.units.bounds is None:
        return overview.sample, overview.sample_ids, overview.by_design
    geometry, model = overview.geometry, problem.linearisation
    rng = generator(problem.settings.seed, Stream.OVERVIEW, 4)
    draw = overview.draw_units(pilot_size(len(geometry.gram)), rng)
    sample = problem.units.sample(problem.rows, draw.ids, draw.base)
    if len(sample.rows) == len(problem.rows) == len(overview.sample.rows):
        return sample, draw.ids, overview.by_design
    gram = geometry.gram_of(model.design(sample.rows), sample.row_weights)
    return sample, draw.ids, Influence.of_design(model, replace(geometry, gram=gram))


def _concentrations(influence: Influence, sample: Sample, stands_for: Array) -> tuple[Array, Array]:
    """Each unit's leverage, and (3, 1 + outputs, design columns): sum f a^2 / (sum a)^2.

    a is u, and then v^2 for each output. f is 1; `stands_for`; and its excess over the size of a
    typical subsample, since units that every subsample holds add no noise.
    """
    excess = np.maximum(stands_for - TYPICAL_SUBSAMPLE, 0)
    factors = sample.base * np.array([np.ones(excess.size), stands_for, excess])
    n_values = len(influence.basis) * (1 + influence.of_rows(sample.rows[:1]).residual.shape[1])
    add_up = _sums_of_rows if sample.unit_of_row is None else _sums_of_clusters
    totals, squares, leverage = np.zeros(()), np.zeros(()), []
    for chunk in chunks(excess.size, n_values):
        found = add_up(influence, sample.of_units(chunk), factors[:, chunk])
        totals, squares = totals + found[0], squares + found[1]
        leverage.append(found[2])
    with np.errstate(all="ignore"):
        return np.concatenate(leverage), np.nan_to_num(squares / np.square(totals))


def _sums_of_rows(
    influence: Influence, piece: Sample, factors: Array
) -> tuple[Array, Array, Array]:
    """sum a, sum f a^2 and the leverages. For a row, a is a multiple of its squared sensitivity."""
    rows = influence.of_rows(piece.rows)
    multiples = np.vstack([np.ones(piece.base.size), rows.residual.T**2]) * rows.weights**2
    of_fourths = (factors[:, None] * multiples**2).reshape(-1, piece.base.size)
    totals, squares = rows.power_sums(piece.base * multiples, of_fourths)
    return totals, squares.reshape(len(factors), *totals.shape), rows.norms * rows.weights


def _sums_of_clusters(
    influence: Influence, piece: Sample, factors: Array
) -> tuple[Array, Array, Array]:
    """The same for clusters, whose rows are added up before v is squared."""

    def row_values(rows: Rows) -> Array:
        found = influence.of_rows(rows)
        weighted = scale_rows(found.sensitivity, found.weights)
        scores = (scale_rows(weighted, residual) for residual in found.residual.T)
        return np.column_stack([found.norms * found.weights, weighted**2, *scores])

    values = piece.unit_totals(row_values, row_values(piece.rows[:1]).shape[1])
    shares = values[:, 1:].reshape(len(values), -1, len(influence.basis))
    shares[:, 1:] **= 2
    return np.tensordot(piece.base, shares, 1), np.tensordot(factors, shares**2, 1), values[:, 0]


def _lone_directions(influence: Influence, sample: Sample, leverage: Array) -> Array:
    """(design columns, directions): those in which one unit has all of the Gram matrix."""
    basis, units = influence.basis, sample.per_row(np.arange(sample.base.size))
    suspects = np.flatnonzero((leverage > _NEARLY_LONE_LEVERAGE) & (sample.base == 1))
    found = [np.empty((0, basis.shape[1]))]
    for part in chunks(suspects.size, len(basis) * len(units) // sample.base.size):
        positions = np.flatnonzero(np.isin(units, suspects[part]))
        rows = sample.rows[positions]
        whitened = dense(influence.geometry.augment(influence.model.design(rows)) @ basis)
        whitened = scale_rows(whitened, np.sqrt(rows.weight_or_ones))
        for own in np.split(whitened, np.flatnonzero(np.diff(units[positions])) + 1):
            # The leverages of a large cluster may add up to 1 although it decides nothing alone.
            # The smaller Gram matrix shows that at a tenth of the cost of the SVD.
            gram = own @ own.T if len(own) < own.shape[1] else own.T @ own
            if np.linalg.eigvalsh(gram)[-1] > _NEARLY_LONE_LEVERAGE:
                _, values, vectors = np.linalg.svd(own, full_matrices=False)
                found.append(vectors[values**2 > 1 - LEVERAGE_ROUNDING])
    return basis @ np.vstack(found).T
