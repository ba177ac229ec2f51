"""A GLM's Hessian and score for each unit, and the Newton step that leaves the unit out."""

from collections.abc import Iterator

import numpy as np

from skboot._data.matrices import chunks, dense
from skboot._engines.base import Deleter
from skboot._engines.glm.iterated_rows import whitened_hessians
from skboot._engines.glm.loss import row_gradients
from skboot._engines.glm.sample_fit import SampleFit, penalty_shares
from skboot._engines.influence import deletion_steps, inverses_without
from skboot._typing import Array


class UnitSums:
    """Each unit's Hessian and score at the optimum, in coordinates that whiten the Hessian.

    A unit bears its share of the penalty, as in a resample whose total is fixed.
    """

    def __init__(self, fit: SampleFit) -> None:
        self._fit, self._shares = fit, penalty_shares(fit, is_total_fixed=False)

    def of(self, units: slice) -> Iterator[tuple[Array, Array]]:
        """Hessians (units, k, k) and scores (units, k), for a few of the `units` at a time."""
        fit, (first, stop, _) = self._fit, units.indices(self._fit.sample.base.size)
        for chunk in chunks(stop - first, len(fit.minimum.basis) ** 2 // 8):
            yield self._of_few(slice(first + chunk.start, first + chunk.stop))

    def _of_few(self, units: slice) -> tuple[Array, Array]:
        fit = self._fit
        basis, point = fit.minimum.basis, fit.minimum.point
        rows, piece = fit.sample.rows_of(units), fit.sample.of_units(units)
        design, weights = fit.loss.design[rows], fit.weights[rows]
        packed = {
            pair: piece.unit_grams(
                design, weights * np.broadcast_to(values, fit.weights.shape)[rows]
            )
            for pair, values in point.curvature.items()
        }
        hessians = whitened_hessians(packed, point.theta.shape, basis)
        row_scores = row_gradients(design, point.residual[:, rows] * weights)
        scores = dense(piece.per_unit(row_scores)) @ basis
        if self._shares is not None:
            hessians += np.multiply.outer(self._shares[units], (basis.T * fit.penalty) @ basis)
            scores -= np.outer(self._shares[units], (fit.penalty * point.theta.ravel()) @ basis)
        return hessians, scores - hessians @ fit.minimum.remaining_step


def newton_deleter(fit: SampleFit) -> Deleter:
    """Leaves a unit out by one Newton step, which is all that least squares needs."""
    sums = UnitSums(fit)

    def delete(units: slice) -> Array:
        steps = (deletion_steps(inverses_without(h), s) for h, s in sums.of(units))
        return np.concatenate([step @ fit.basis_in_params for step in steps])

    return delete
