"""A GLM's Hessian and score for each unit, and the Newton step that leaves the unit out."""

from collections.abc import Iterator

import numpy as np

from skboot._data.matrices import chunks, dense
from skboot._engines.glm.iterated_rows import whitened_hessians
from skboot._engines.glm.loss import row_gradients
from skboot._engines.glm.sample_fit import SampleFit, penalty_shares
from skboot._typing import Array

_RIDGE = 1e-10  # a direction that only the deleted unit spans stays where it was


def unit_sums(fit: SampleFit) -> Iterator[tuple[Array, Array]]:
    """(units, k, k) and (units, k) for some units at a time, about the optimum and whitened.

    Each unit bears its share of the penalty, as in a resample whose total is fixed.
    """
    sample, basis, point = fit.sample, fit.minimum.basis, fit.minimum.point
    shares = penalty_shares(fit, is_total_fixed=False)
    for units in chunks(sample.base.size, len(basis) ** 2 // 8):
        rows, piece = sample.rows_of(units), sample.of_units(units)
        design, weights = fit.loss.design[rows], fit.weights[rows]
        packed = {
            pair: piece.unit_grams(
                design, weights * np.broadcast_to(values, fit.weights.shape)[rows]
            )
            for pair, values in point.curvature.items()
        }
        hessians = whitened_hessians(packed, point.theta.shape, basis)
        scores = (
            dense(piece.per_unit(row_gradients(design, point.residual[:, rows] * weights))) @ basis
        )
        if shares is not None:
            hessians += np.multiply.outer(shares[units], (basis.T * fit.penalty) @ basis)
            scores -= np.outer(shares[units], (fit.penalty * point.theta.ravel()) @ basis)
        yield hessians, scores - hessians @ fit.minimum.slope


def deletions(fit: SampleFit) -> Array:
    """(units, params): -(H - H_g)^+ s_g."""
    identity = (1 + _RIDGE) * np.eye(fit.minimum.basis.shape[1])
    steps = (np.linalg.solve(identity - h, -s[:, :, None])[:, :, 0] for h, s in unit_sums(fit))
    return np.concatenate([step @ fit.moves for step in steps])
