"""Fit all resamples of one sample of a GLM together, by matrix products.

A row is linearised if its count barely changes the Hessian and its predictor barely moves: it then
enters only through its score and its Hessian at the start. The other rows are iterated on. On
small data that is every row.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from skboot._data.noise import Noise
from skboot._engines.base import FitLog, lost_along
from skboot._engines.glm.equations import ResampleEquations
from skboot._engines.glm.families import mean_curvature
from skboot._engines.glm.iterated_rows import (
    IteratedRows,
    can_form_hessians,
    predictor_norms,
    whitened_hessians,
)
from skboot._engines.glm.loss import Point, row_gradients
from skboot._engines.glm.sample_fit import (
    COUNT_OF_ABSENT_CLASS,
    SampleFit,
    penalty_shares,
    rare_class_members,
)
from skboot._engines.glm.second_order import SecondOrderCorrection
from skboot._typing import Array, Matrix

# Below these two, linearising a row changes an SE by less than about half a percent, which
# `test_one_newton_step_is_accurate_where_it_is_taken` checks. The second limit relies on the
# second-order correction.
_MAX_LINEARISED_LEVERAGE = 1e-2
_MAX_LINEARISED_PREDICTOR_VARIANCE = 3e-2
# Below this variance of a predictor, the correction moves an interval's end by under 0.07 SEs.
_MIN_CORRECTED_PREDICTOR_VARIANCE = 2e-3
# A direction that rests on m rows gives each a leverage of about 1/m, and a resample lacks them all
# with probability e^-m. This is m = 14, where that probability is about 1e-6.
_LEVERAGE_OF_LOSABLE_ROWS = 0.07
# With scores in float32, a step along less curvature than this is taken for separation. A
# judgement: their rounding error, divided by a much smaller curvature, would decide the step.
_MIN_CURVATURE_IN_FLOAT32 = 1e-3
# Larger clustered samples iterate on only so many rows, and use their clusters' Hessians for the
# rest. A judgement, which trades time against the error of linearising.
_MAX_ITERATED_CLUSTERED_ROWS = 10_000
_CELLS_OF_A_NEWTON_BATCH = 2**17  # iterated rows times replicates: 1 MB an array, to stay in cache
_MIN_REPLICATES_OF_A_NEWTON_BATCH = 32  # a judgement: matrix products are slow on fewer columns
# Newton's method stops at steps of these sizes, relative to a typical move. Both are judgements:
# the last step is still taken, and leaves an error of the order of its square.
_EXACT_REPLICATE_TOLERANCE = 3e-3
_LINEARISED_REPLICATE_TOLERANCE = 5e-2
# With fewer iterated rows for each parameter, conjugate gradients replace explicit Hessians. A
# judgement, which matters only to speed.
_MIN_ROWS_PER_PARAM_FOR_HESSIANS = 10


def _need_for_iteration(fit: SampleFit) -> tuple[Array, Array]:
    """Return each row's leverage and predictor variance, as multiples of the linearisable limits.

    With q = x' H^-1 x, the leverage is weight * curvature * q and the variance is dispersion * q.
    """
    point, n_rows = fit.minimum.point, fit.weights.size
    curvature, basis = mean_curvature(point.curvature, len(point.theta), n_rows), fit.minimum.basis

    design = fit.float32_design if fit.is_well_conditioned else fit.loss.design
    norms = predictor_norms(design, basis)
    # Where a resample lacks the rows of high leverage, the others have more, and move further.
    if (is_high := fit.weights * curvature * norms > _LEVERAGE_OF_LOSABLE_ROWS).any():
        high = replace(fit.loss, weights=fit.loss.weights * is_high).hessian(point)
        shares, directions = np.linalg.eigh(basis.T @ high @ basis)
        # The floor keeps the norms finite in a direction that only those rows span.
        norms = predictor_norms(design, basis @ directions / np.sqrt(np.maximum(1 - shares, 1e-6)))
    dispersion = 0.0
    if not fit.model.is_least_squares:
        squares = (point.residual**2).mean(axis=0) * fit.weights
        dispersion = fit.loss.weights @ squares / (fit.loss.weights @ curvature)
    return (
        fit.weights * curvature * norms / _MAX_LINEARISED_LEVERAGE,
        norms * (dispersion * fit.loss.family.steepness**2) / _MAX_LINEARISED_PREDICTOR_VARIANCE,
    )


class GLMResampler:
    """Turns the noise of a sample's counts into deviations of the parameters.

    With `exact`, replicates are solved to convergence on all rows, unless the sample has too many
    clustered rows. With `is_total_fixed`, the counts already add up to the data's number of units.
    """

    def __init__(
        self,
        fit: SampleFit,
        exact: bool,
        is_total_fixed: bool = False,
        tolerance: float | None = None,
    ) -> None:
        self.fit = fit
        usual = _EXACT_REPLICATE_TOLERANCE if exact else _LINEARISED_REPLICATE_TOLERANCE
        self._tolerance = tolerance or usual
        sample, loss, point, basis = fit.sample, fit.loss, fit.minimum.point, fit.minimum.basis
        self._min_curvature = 0.0
        is_iterated, by_unit = self._choose_iterated_rows(exact)
        self._iterated_units = sample.per_row(np.arange(sample.base.size))[is_iterated]
        self._iterates_all = bool(is_iterated.all())
        linear_weights = np.where(is_iterated, 0, fit.weights)
        self._unit_hessians = {
            pair: sample.unit_grams(loss.design, linear_weights * values)
            for pair, values in point.curvature.items()
            if by_unit
        }
        if not self._iterates_all:
            # If a resample loses a direction, float32 rounding in the other rows would decide it.
            limit = _LEVERAGE_OF_LOSABLE_ROWS / _MAX_LINEARISED_LEVERAGE
            is_precise = exact or bool(is_iterated.any() and self._need[0].max() > limit)
            self._min_curvature = 0.0 if is_precise else _MIN_CURVATURE_IN_FLOAT32
            self._scores, self._score_basis = _unit_scores(
                fit, point.residual * linear_weights, is_precise
            )
        self._correction = None if self._iterates_all else self._second_order(is_iterated)

        chosen = slice(None) if self._iterates_all else np.flatnonzero(is_iterated)
        start = Point(
            point.theta,
            point.predictor[:, chosen],
            point.residual[:, chosen],
            {k: v[chosen] if isinstance(v, np.ndarray) else v for k, v in point.curvature.items()},
        )
        part = loss[chosen]
        enough = _MIN_ROWS_PER_PARAM_FOR_HESSIANS * len(basis)
        is_few = not (exact or by_unit) and self._iterated_units.size < enough
        self.rows = IteratedRows(
            part.family, part.design, part.response, fit.weights[chosen], start, basis, is_few
        )
        self._base_offset = fit.minimum.remaining_step - basis.T @ part.descent(start)
        self._is_linear = not is_iterated.any() and not by_unit
        if not self._is_linear:
            self._penalty = (basis.T * fit.penalty) @ basis
            self._shared_hessian = self._penalty
            if not self._iterates_all:
                iterated = basis.T @ part.hessian(start) @ basis
                self._shared_hessian = np.eye(basis.shape[1]) - iterated
        self._weight_shares = penalty_shares(fit, is_total_fixed)
        if self._weight_shares is not None and not exact:
            # Float64 here would copy the whole matrix of signs for each sum.
            self._weight_shares = self._weight_shares.astype(np.float32)
        self._rare_classes = rare_class_members(fit.model, sample)

    @cached_property
    def _need(self) -> tuple[Array, Array]:
        return _need_for_iteration(self.fit)

    def _second_order(self, is_iterated: Array) -> SecondOrderCorrection | None:
        if self.fit.model.is_least_squares:
            return None
        fit, (leverage, variance) = self.fit, self._need
        least = _MIN_CORRECTED_PREDICTOR_VARIANCE / _MAX_LINEARISED_PREDICTOR_VARIANCE
        is_corrected = ~is_iterated & (variance > least)
        base = fit.sample.per_row(fit.sample.base)
        importance = is_corrected * leverage * np.sqrt(variance) * base
        if not importance.any():
            return None
        return SecondOrderCorrection.of(fit.loss, fit.minimum, importance)

    def _as_deviations(self, moves: Array) -> Array:
        """Turn moves (k, replicates) into deviations from the optimum, (replicates, params)."""
        if self._correction is not None:
            with np.errstate(all="ignore"):
                moves = self._correction.corrected(moves)
        return (moves.T - self.fit.minimum.remaining_step) @ self.fit.basis_in_params

    def deviations(self, noise: Noise, log: FitLog) -> Array:
        fit = self.fit
        if not fit.minimum.basis.size:
            return np.full((noise.n_resamples, fit.lost.size), np.nan)
        offset = self._offsets(noise)
        if self._is_linear:
            deviations = self._as_deviations(offset)
        else:
            size = _CELLS_OF_A_NEWTON_BATCH // max(self._iterated_units.size, 1)
            size = max(size, _MIN_REPLICATES_OF_A_NEWTON_BATCH)
            batches = [slice(i, i + size) for i in range(0, noise.n_resamples, size)]
            with np.errstate(all="ignore"):
                parts = [
                    self._iterate(self.equations(noise.resamples(b), offset[:, b]), log)
                    for b in batches
                ]
            deviations = np.concatenate(parts)
        deviations[:, fit.lost] = np.nan
        for members in self._rare_classes:
            counts = fit.sample.base[members, None] + noise.of(members)
            lacking = counts.sum(axis=0) < COUNT_OF_ABSENT_CLASS
            deviations[lacking] = np.nan
            if lacking.any():
                log.messages["a class was missing"] += int(lacking.sum())
        return deviations

    def _iterate(self, equations: ResampleEquations, log: FitLog) -> Array:
        moves, drift = equations.solve(self._tolerance, self._min_curvature)
        deviations = self._as_deviations(moves)
        if drift.any():
            deviations[lost_along(drift, self.fit.basis_in_params)] = np.nan
            log.messages["the fit ran off to infinity (separation)"] += int(drift.any(axis=0).sum())
        return deviations

    def equations(self, noise: Noise, offset: Array | None = None) -> ResampleEquations:
        sample, minimum = self.fit.sample, self.fit.minimum
        is_every_unit = self._iterates_all and sample.unit_of_row is None
        units = slice(None) if is_every_unit else self._iterated_units
        hessian_change = penalty_change = None
        if self._unit_hessians:
            packed = {pair: noise.sums(sums).T for pair, sums in self._unit_hessians.items()}
            hessian_change = whitened_hessians(packed, minimum.point.theta.shape, minimum.basis)
        if self._weight_shares is not None:
            penalty_change = noise.sums(self._weight_shares), self._penalty
        counts = sample.base[units, None] + noise.of(units)
        offset = self._offsets(noise) if offset is None else offset
        return ResampleEquations(
            self.rows, counts, offset, self._shared_hessian, hessian_change, penalty_change
        )

    def _offsets(self, noise: Noise) -> Array:
        """Return the linearised rows' and the penalty's descent at no move, (k, replicates)."""
        minimum = self.fit.minimum
        offset = np.repeat(self._base_offset[:, None], noise.n_resamples, axis=1)
        if not self._iterates_all:
            offset += self._score_basis.T @ noise.sums(self._scores)
        if self._weight_shares is not None:
            shrinkage = minimum.basis.T @ (self.fit.penalty * minimum.point.theta.ravel())
            offset -= np.outer(shrinkage, noise.sums(self._weight_shares))
        return offset

    def _choose_iterated_rows(self, exact: bool) -> tuple[Array, bool]:
        """Return which rows to iterate on, and whether the others keep a Hessian for each unit."""
        fit = self.fit
        basis, sample = fit.minimum.basis, fit.sample
        n_rows = len(sample.rows)
        is_bulky = sample.unit_of_row is not None and n_rows > _MAX_ITERATED_CLUSTERED_ROWS
        can_add_up = sample.unit_of_row is not None and can_form_hessians(
            len(basis), sample.base.size, len(basis)
        )
        if can_add_up and fit.model.is_least_squares:
            return np.zeros(n_rows, dtype=bool), True
        if (exact and not is_bulky) or not basis.size:
            return np.ones(n_rows, dtype=bool), False
        by_unit = is_bulky and can_add_up
        leverage, variance = self._need
        unit_leverage = 0 if by_unit else sample.per_row(sample.per_unit(leverage))
        need = np.maximum(unit_leverage, variance)
        last = -_MAX_ITERATED_CLUSTERED_ROWS
        cutoff = np.partition(need, last)[last] if is_bulky else 1
        return need > max(cutoff, 1), by_unit


def _unit_scores(fit: SampleFit, residual: Array, is_precise: bool) -> tuple[Matrix, Array]:
    """Return the units' scores, (units, params), and the matrix that whitens them.

    Float32 halves the cost of summing them, but is accurate only for a well-conditioned design.
    """
    design, basis = fit.loss.design, fit.minimum.basis
    if not is_precise and fit.sample.unit_of_row is None and fit.is_well_conditioned:
        size = np.abs(residual).max() or 1.0
        single = row_gradients(fit.float32_design, (residual / size).astype(np.float32))
        return single, size * basis
    return fit.sample.per_unit(row_gradients(design, residual)), basis
