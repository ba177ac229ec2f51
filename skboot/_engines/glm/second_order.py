"""The second-order correction of replicates, for the rows that were linearised.

A logistic coefficient that rests on 50 events is nearly linear in the counts, yet the loss's third
derivative skews it enough to move an interval's end by a fifth of an SE. The correction depends on
a replicate's move but not on its counts, so a small weighted sample of the rows can estimate it.
"""

from dataclasses import dataclass, replace

import numpy as np

from skboot._engines.glm.iterated_rows import IteratedRows
from skboot._engines.glm.loss import Loss
from skboot._engines.glm.minimum import Minimum
from skboot._typing import Array

# Sampling leaves an error of about 1/sqrt(8), or a third, of the correction.
_CORRECTION_ROWS_PER_PARAM = 8
# The first round gives the skewness, and the second the change in the variance.
_CORRECTION_ROUNDS = 2


@dataclass(frozen=True)
class SecondOrderCorrection:
    rows: IteratedRows
    descent: Array  # (k, 1): of these rows, at a move of zero
    hessian: Array  # (k, k): likewise

    @classmethod
    def of(cls, loss: Loss, minimum: Minimum, importance: Array) -> "SecondOrderCorrection":
        """Sample rows systematically, in proportion to `importance`, and weight them up."""
        basis, cumulative = minimum.basis, np.cumsum(importance)
        size = _CORRECTION_ROWS_PER_PARAM * len(basis)
        points = (np.arange(size) + 0.5) * cumulative[-1] / size
        chosen, hits = np.unique(np.searchsorted(cumulative, points), return_counts=True)
        weights = loss.weights[chosen] * hits * cumulative[-1] / size / importance[chosen]
        part = replace(loss[chosen], weights=weights)
        start = part.at(minimum.point.theta)
        rows = IteratedRows(part.family, part.design, part.response, weights, start, basis, True)
        descent = basis.T @ part.descent(start)
        return cls(rows, descent[:, None], basis.T @ part.hessian(start) @ basis)

    def corrected(self, moves: Array) -> Array:
        """Solve m = moves + d(m) - (d(0) - H m) for m by substitution; both are (k, replicates).

        Here d is the rows' descent and H their Hessian, so d(0) - H m is d's linear approximation.
        """
        corrected = moves
        for _ in range(_CORRECTION_ROUNDS):
            omitted = self.rows.descent(corrected) - self.descent + self.hessian @ corrected
            corrected = moves + omitted
        # A correction that exceeds the move shows that the expansion fails, so it is dropped.
        is_small = (omitted**2).sum(axis=0) <= (moves**2).sum(axis=0)
        return np.where(is_small, corrected, moves)
