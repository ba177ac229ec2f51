"""All resamples of one subsample of a GLM, from matrix products.

A row whose weight barely moves the Hessian, and whose predictor barely moves, enters through
one Newton step. The other rows are iterated on. On small data that is every row.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skboot._data.matrices import row_norms
from skboot._data.noise import Noise
from skboot._data.rows import Sample
from skboot._engines.base import FitLog
from skboot._engines.glm.bend import Bend
from skboot._engines.glm.families import mean_curvature
from skboot._engines.glm.loss import Loss, Minimum, Point, row_gradients
from skboot._engines.glm.model import GLM
from skboot._engines.glm.newton import (
    MOST_PRODUCT_CELLS,
    WIDEST_EXPLICIT,
    ExactRows,
    Replicates,
    whitened_hessians,
)
from skboot._typing import Array, Matrix

# Below these, linearising a row changes an SE by less than about half a percent.
_LIGHT_LEVERAGE = 1e-2
_STRAIGHT_VARIANCE = 3e-2  # of the predictor, given the correction for the bend
_VISIBLE_BEND = 2e-3  # below this variance, the bend moves an interval's end by under 0.07 SEs
# A resample can lose a direction that rests on rows of such leverage. Rounding in the other rows'
# sums would then decide it, so those are taken in double precision.
_FRAGILE = 0.07
_FLAT_IN_SINGLE_PRECISION = 1e-3
_MOST_CLUSTERED_ROWS = 10_000  # iterated on; larger clustered samples use clusters' Hessians
_BATCH_CELLS = 2**17
_RARE_CLASS = 40  # a resample can lose a class only if fewer units hold it


@dataclass(frozen=True)
class SampleFit:
    model: GLM
    sample: Sample
    loss: Loss
    weights: Array  # of each row, for a count of one
    penalty: Array
    minimum: Minimum
    moves: Array  # (k, params): the change in the parameters along each basis vector
    lost: Array  # parameters that this sample can't estimate
    is_well_conditioned: bool

    @cached_property
    def single_design(self) -> Matrix:
        return self.loss.design.astype(np.float32)


def need_for_iteration(fit: SampleFit) -> tuple[Array, Array]:
    """Each row's leverage and its predictor's variance, over the most that may be linearised."""
    point, n_rows = fit.minimum.point, fit.weights.size
    n_outputs, width = point.theta.shape
    curvature, basis = mean_curvature(point.curvature, n_outputs, n_rows), fit.minimum.basis

    design = fit.single_design if fit.is_well_conditioned else fit.loss.design

    def reach_in(basis: Array) -> Array:
        stacked = basis.reshape(n_outputs, width, -1).transpose(1, 0, 2).reshape(width, -1)
        return row_norms(design, stacked.astype(design.dtype))

    reach = reach_in(basis)
    # Where a resample lacks the rows of high leverage, the others have more, and move further.
    if (is_high := fit.weights * curvature * reach > _FRAGILE).any():
        high = replace(fit.loss, weights=fit.loss.weights * is_high).hessian(point)
        shares, directions = np.linalg.eigh(basis.T @ high @ basis)
        reach = reach_in(basis @ directions / np.sqrt(np.maximum(1 - shares, 1e-6)))
    dispersion = 0.0
    if not fit.model.is_least_squares:
        squares = (point.residual**2).mean(axis=0) * fit.weights
        dispersion = fit.loss.weights @ squares / (fit.loss.weights @ curvature)
    return (
        fit.weights * curvature * reach / _LIGHT_LEVERAGE,
        reach * dispersion / _STRAIGHT_VARIANCE,
    )


class GLMResampler:
    def __init__(self, fit: SampleFit, exact: bool, is_total_fixed: bool = False) -> None:
        self.fit, self._tolerance = fit, 3e-3 if exact else 5e-2
        sample, loss, point, basis = fit.sample, fit.loss, fit.minimum.point, fit.minimum.basis
        self._flat = 0.0
        is_exact, by_unit = self._choose_exact_rows(exact)
        self._exact_units = sample.per_row(np.arange(sample.base.size))[is_exact]
        self._all_exact = bool(is_exact.all())
        light_weights = np.where(is_exact, 0, fit.weights)
        self._unit_hessians = {
            pair: sample.unit_grams(loss.design, light_weights * values)
            for pair, values in point.curvature.items()
            if by_unit
        }
        if not self._all_exact:
            is_precise = exact or bool(
                is_exact.any() and self._need[0].max() > _FRAGILE / _LIGHT_LEVERAGE
            )
            self._flat = 0.0 if is_precise else _FLAT_IN_SINGLE_PRECISION
            self._scores, self._score_basis = _unit_scores(
                fit, point.residual * light_weights, is_precise
            )
        self._bend = None if self._all_exact else self._find_bend(is_exact)

        chosen = slice(None) if self._all_exact else np.flatnonzero(is_exact)
        start = Point(
            point.theta,
            point.predictor[:, chosen],
            point.residual[:, chosen],
            {k: v[chosen] if isinstance(v, np.ndarray) else v for k, v in point.curvature.items()},
        )
        part = Loss(
            loss.family, loss.design[chosen], loss.response[:, chosen], loss.weights[chosen]
        )
        is_few = not (exact or by_unit) and self._exact_units.size < 10 * len(basis)
        self.rows = ExactRows(
            part.family, part.design, part.response, fit.weights[chosen], start, basis, is_few
        )
        self._pull = fit.minimum.slope - basis.T @ part.descent(start)
        self._is_linear = not is_exact.any() and not by_unit
        if not self._is_linear:
            self._penalty = (basis.T * fit.penalty) @ basis
            self._stiffness = self._penalty
            if not self._all_exact:
                self._stiffness = np.eye(basis.shape[1]) - basis.T @ part.hessian(start) @ basis
        self._weight_shares = penalty_shares(fit, is_total_fixed)
        if self._weight_shares is not None and not exact:
            # Double precision here would copy the whole matrix of signs for each sum.
            self._weight_shares = self._weight_shares.astype(np.float32)
        self._rare_classes = rare_class_members(fit.model, sample)

    @cached_property
    def _need(self) -> tuple[Array, Array]:
        return need_for_iteration(self.fit)

    def _find_bend(self, is_exact: Array) -> Bend | None:
        if self.fit.model.is_least_squares:
            return None
        heavy, curved = self._need
        is_bent = ~is_exact & (curved > _VISIBLE_BEND / _STRAIGHT_VARIANCE)
        importance = (
            is_bent * heavy * np.sqrt(curved) * self.fit.sample.per_row(self.fit.sample.base)
        )
        return Bend.of(self.fit.loss, self.fit.minimum, importance) if importance.any() else None

    def _published(self, moves: Array) -> Array:
        if self._bend is not None:
            with np.errstate(all="ignore"):
                moves = self._bend.corrected(moves)
        return (moves.T - self.fit.minimum.slope) @ self.fit.moves

    def deviations(self, noise: Noise, log: FitLog) -> Array:
        fit = self.fit
        if not fit.minimum.basis.size:
            return np.full((noise.n_resamples, fit.lost.size), np.nan)
        pull = self._linear_pull(noise)
        if self._is_linear:
            deviations = self._published(pull)
        else:
            size = max(_BATCH_CELLS // max(self._exact_units.size, 1), 32)
            batches = [slice(i, i + size) for i in range(0, noise.n_resamples, size)]
            with np.errstate(all="ignore"):
                parts = [
                    self._iterate(self.equations(noise.resamples(b), pull[:, b]), log)
                    for b in batches
                ]
            deviations = np.concatenate(parts)
        deviations[:, fit.lost] = np.nan
        for members in self._rare_classes:
            lacking = (fit.sample.base[members, None] + noise.of(members)).sum(axis=0) < 1e-3
            deviations[lacking] = np.nan
            if lacking.any():
                log.messages["a class was missing"] += int(lacking.sum())
        return deviations

    def _iterate(self, equations: Replicates, log: FitLog) -> Array:
        to_params = self.fit.moves
        moves, drift = equations.solve(self._tolerance, self._flat)
        deviations = self._published(moves)
        if drift.any():
            scale = np.outer(np.linalg.norm(drift, axis=0), np.linalg.norm(to_params, axis=0))
            deviations[~(np.abs(drift.T @ to_params) <= 1e-2 * scale)] = np.nan
            log.messages["the fit ran off to infinity (separation)"] += int(drift.any(axis=0).sum())
        return deviations

    def equations(self, noise: Noise, pull: Array | None = None) -> Replicates:
        sample, minimum = self.fit.sample, self.fit.minimum
        units = slice(None) if self._all_exact and sample.unit_of_row is None else self._exact_units
        extra = None
        if self._unit_hessians:
            packed = {pair: noise.sums(sums).T for pair, sums in self._unit_hessians.items()}
            extra = whitened_hessians(packed, minimum.point.theta.shape, minimum.basis)
        change = (
            None
            if self._weight_shares is None
            else (noise.sums(self._weight_shares), self._penalty)
        )
        counts = sample.base[units, None] + noise.of(units)
        pull = self._linear_pull(noise) if pull is None else pull
        return Replicates(self.rows, counts, pull, self._stiffness, extra, change)

    def _linear_pull(self, noise: Noise) -> Array:
        minimum = self.fit.minimum
        pull = np.repeat(self._pull[:, None], noise.n_resamples, axis=1)
        if not self._all_exact:
            pull += self._score_basis.T @ noise.sums(self._scores)
        if self._weight_shares is not None:
            shrinkage = minimum.basis.T @ (self.fit.penalty * minimum.point.theta.ravel())
            pull -= np.outer(shrinkage, noise.sums(self._weight_shares))
        return pull

    def _choose_exact_rows(self, exact: bool) -> tuple[Array, bool]:
        """Which rows to iterate on, and whether the others need Hessians by unit."""
        fit = self.fit
        basis, sample = fit.minimum.basis, fit.sample
        n_rows = len(sample.rows)
        is_bulky = sample.unit_of_row is not None and n_rows > _MOST_CLUSTERED_ROWS
        can_add_up = (
            sample.unit_of_row is not None
            and len(basis) <= WIDEST_EXPLICIT
            and sample.base.size * len(basis) ** 2 <= 2 * MOST_PRODUCT_CELLS
        )
        if can_add_up and fit.model.is_least_squares:
            return np.zeros(n_rows, dtype=bool), True
        if (exact and not is_bulky) or not basis.size:
            return np.ones(n_rows, dtype=bool), False
        by_unit = is_bulky and can_add_up
        heavy, curved = self._need
        need = curved if by_unit else np.maximum(sample.per_row(sample.per_unit(heavy)), curved)
        cutoff = np.partition(need, -_MOST_CLUSTERED_ROWS)[-_MOST_CLUSTERED_ROWS] if is_bulky else 1
        return need > max(cutoff, 1), by_unit


def penalty_shares(fit: SampleFit, is_total_fixed: bool) -> Array | None:
    """A resample's penalty grows, in proportion, by its noise summed with these."""
    sample = fit.sample
    if not fit.penalty.any():
        return None
    weights = fit.weights if fit.model.penalty_per_weight else sample.rows.penalty_weight
    if weights is not None:
        totals = sample.per_unit(weights)
        return totals / (sample.base @ totals)
    # Scaling the penalty up has the effect of `Sample.with_fixed_total`, without dense counts.
    return None if is_total_fixed else np.full(sample.base.size, 1 / sample.base.sum())


def _unit_scores(fit: SampleFit, residual: Array, exact: bool) -> tuple[Matrix, Array]:
    """The units' gradients and the basis that whitens them.

    Single precision halves the main product, but only a well-conditioned design bears it.
    """
    design, basis = fit.loss.design, fit.minimum.basis
    if not exact and fit.sample.unit_of_row is None and fit.is_well_conditioned:
        size = np.abs(residual).max() or 1.0
        single = row_gradients(fit.single_design, (residual / size).astype(np.float32))
        return single, size * basis
    return fit.sample.per_unit(row_gradients(design, residual)), basis


def rare_class_members(model: GLM, sample: Sample) -> list[Array]:
    if model.classes is None:
        return []
    codes, units = model.class_codes(sample.rows), sample.per_row(np.arange(sample.base.size))
    holders = [np.bincount(units[codes == code]).nonzero()[0] for code in range(model.classes.size)]
    return [members for members in holders if members.size < _RARE_CLASS]
