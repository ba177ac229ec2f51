"""Correct the moves of replicates for the bend in the loss of rows that entered linearly.

A logistic coefficient that rests on 50 events is nearly linear in the counts, yet the bend skews
it enough to move an interval's end by a fifth of an SE. The correction doesn't depend on the
counts, so a few of those rows can stand for all.
"""

from dataclasses import dataclass

import numpy as np

from skboot._engines.glm.loss import Loss, Minimum
from skboot._engines.glm.newton import ExactRows
from skboot._typing import Array

_ROWS_PER_PARAMETER = 8  # leaves an error of about a third of the correction
_ITERATIONS = 2  # the first gives the skewness, and the second the change in the variance


@dataclass(frozen=True)
class Bend:
    rows: ExactRows
    descent: Array  # (k, 1), at no move
    hessian: Array  # (k, k)

    @classmethod
    def of(cls, loss: Loss, minimum: Minimum, importance: Array) -> "Bend":
        """Rows are taken at even steps of their cumulative `importance`."""
        basis, reach = minimum.basis, np.cumsum(importance)
        size = _ROWS_PER_PARAMETER * len(basis)
        points = (np.arange(size) + 0.5) * reach[-1] / size
        chosen, hits = np.unique(np.searchsorted(reach, points), return_counts=True)
        weights = loss.weights[chosen] * hits * reach[-1] / size / importance[chosen]
        part = Loss(loss.family, loss.design[chosen], loss.response[:, chosen], weights)
        start = part.at(minimum.point.theta)
        rows = ExactRows(part.family, part.design, part.response, weights, start, basis, True)
        descent = basis.T @ part.descent(start)
        return cls(rows, descent[:, None], basis.T @ part.hessian(start) @ basis)

    def corrected(self, moves: Array) -> Array:
        """(k, replicates): solves move = moves + what the quadratic model omits of the descent."""
        corrected = moves
        for _ in range(_ITERATIONS):
            omitted = self.rows.descent(corrected) - self.descent + self.hessian @ corrected
            corrected = moves + omitted
        # The rare replicate that moves too far for this stays as it is.
        is_small = (omitted**2).sum(axis=0) <= (moves**2).sum(axis=0)
        return np.where(is_small, corrected, moves)
