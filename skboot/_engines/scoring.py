"""Each row's leverage and squared influence, from any linearisation."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from skboot._data.geometry import Geometry
from skboot._data.rows import Rows, Sample
from skboot._engines.linearisation import Linearisation
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array

PROJECTED_WIDTH = 16  # a rough leverage will do: any known sampling probability is unbiased
ROWS_PER_COLUMN = 40  # with which a pilot is all but sure to hold every level
_MOST_PILOT_CELLS = 15_000_000
_RIDGE = 1e-9
_CURVATURE_FLOOR = 0.1  # of the mean, so that perfectly predicted rows are still seen


def pilot_size(n_columns: int) -> int:
    """Down to 10 rows for each column, where the surveys would otherwise take long."""
    return max(
        8000,
        10 * n_columns,
        min(ROWS_PER_COLUMN * n_columns, _MOST_PILOT_CELLS // max(n_columns, 1)),
    )


@dataclass(frozen=True)
class Scorer:
    """Scores rows against a Gram matrix; a direction that it lacks gets the highest leverage."""

    linearisation: Linearisation
    slopes: Array
    offset: Array
    curvature_floor: float
    influence_scale: Array  # for each output
    cap: float

    @classmethod
    def build(
        cls,
        linearisation: Linearisation,
        sample: Sample,
        seed: int,
        is_rough: bool,
        known: Geometry | None = None,
    ) -> "Scorer":
        """The Gram matrix is the sample's, unless that of all rows is `known`.

        `is_rough` says that it may have missed rare levels.
        """
        X, weights = linearisation.design(sample.rows), sample.row_weights
        residual, curvature = linearisation.terms(sample.rows, X)
        typical = float(np.average(curvature, weights=weights)) or 1.0
        floor = _CURVATURE_FLOOR * typical
        geometry = known or Geometry.of(X, weights * (curvature + floor), linearisation.intercept)
        gram = geometry.gram * (typical + floor) if known else geometry.gram
        centre = np.r_[[0] * linearisation.intercept, geometry.centre]
        rounding = (1e-20 * centre**2 + 1e-40) * weights.sum() * typical
        scale = np.sqrt(np.maximum(np.diag(gram), rounding))
        root = np.linalg.cholesky(gram / np.outer(scale, scale) + _RIDGE * np.eye(len(gram)))
        if len(root) > PROJECTED_WIDTH:
            width = PROJECTED_WIDTH // 2 if is_rough else PROJECTED_WIDTH
            signs = generator(seed, Stream.OVERVIEW, 0).choice([-1, 1], (len(root), width))
            axes = signs / np.sqrt(width)
        else:
            axes = np.eye(len(root))
        basis = linalg.solve_triangular(root.T, axes, check_finite=False) / scale[:, None]
        slopes = np.ascontiguousarray(basis[int(linearisation.intercept) :])
        offset = (
            basis[0] - geometry.centre @ slopes
            if linearisation.intercept
            else np.zeros(basis.shape[1])
        )
        spread = np.sqrt(np.average(residual**2, weights=weights, axis=0))
        # At the cap a row is sure to be in the pilot, yet can't crowd out the others.
        cap = 6 * len(gram) / pilot_size(len(gram)) if is_rough else 1.0
        return cls(
            linearisation, slopes, offset, floor, floor / np.where(spread > 0, spread, 1) ** 2, cap
        )

    def __call__(self, rows: Rows, multiplicity: Array | None = None) -> tuple[Array, Array, Array]:
        """Leverage, squared influence, and the rows' sum of residual times [1, x]."""
        X = self.linearisation.design(rows)
        residual, curvature = self.linearisation.terms(rows, X)
        mapped = self.slopes.T @ X.T  # BLAS is a third faster with the long side last
        mapped += self.offset[:, None]
        curvature = curvature + self.curvature_floor
        if rows.weight is not None:
            curvature, residual = curvature * rows.weight, residual * rows.weight[:, None]
        leverage = np.minimum(np.einsum("ij,ij->j", mapped, mapped) * curvature, self.cap)
        influence = np.einsum("ij,ij,j->i", residual, residual, self.influence_scale)
        influence *= leverage
        influence /= curvature if rows.weight is None else np.where(curvature > 0, curvature, 1)
        if multiplicity is not None:
            residual = residual * multiplicity[:, None]
        # `dot` lets other threads run; `@` keeps the GIL when its result is small.
        return leverage, influence, np.column_stack([residual.sum(axis=0), X.T.dot(residual).T])
