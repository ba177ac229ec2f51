"""A quick estimate of every row's leverage and squared influence, which guide the sampling."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from skboot._data.geometry import Geometry
from skboot._data.rows import Rows, Sample
from skboot._engines.influence import Influence
from skboot._engines.linearisation import Linearisation
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array, Matrix

# Wider designs are projected on this many random axes. A leverage then has a relative error of
# sqrt(2 / 16) = 35%, which costs little, since any known sampling probability is unbiased.
PROJECTED_WIDTH = 16
# Leverage gets a third of the draws, so each level expects 13 rows and is missed with chance e^-13.
ROWS_PER_COLUMN = 40
_FEWEST_ROWS_PER_COLUMN = 10  # for wide designs; a level is then missed with chance e^-3.3 = 4%
_FEWEST_PILOT_ROWS = 8000  # a variance of kurtosis 9 then has an error of sqrt(8 / 8000) = 3%
_MOST_PILOT_CELLS = 15_000_000  # 120 MB in double precision
# Drawing the sample takes one or two more Gram matrices, which makes up for so many more rows.
_SAVING_WORTH_A_PILOT_SAMPLE = 1.5
# Added to a Gram matrix with a unit diagonal, far above its rounding of 1e-15. A direction that
# the sample lacks then gives the rows that have it a huge leverage, and not an infinite one.
_IMPORTANCE_RIDGE = 1e-9
_CURVATURE_FLOOR = 0.1  # of the mean; a judgement that keeps perfectly predicted rows in view


def pilot_size(n_columns: int) -> int:
    """The rows of the pilot sample."""
    affordable = _MOST_PILOT_CELLS // max(n_columns, 1)
    return max(
        _FEWEST_PILOT_ROWS,
        _FEWEST_ROWS_PER_COLUMN * n_columns,
        min(ROWS_PER_COLUMN * n_columns, affordable),
    )


def pilot_rows(n_rows: int, size: int) -> int:
    """The rows that the pilot reads: a sample of `size`, or all if they aren't many more."""
    return n_rows if n_rows <= _SAVING_WORTH_A_PILOT_SAMPLE * size else size


@dataclass(frozen=True)
class ImportanceMeter:
    """Measures rows against a sample's Hessian, in which each curvature has a floor added."""

    influence: Influence
    curvature_floor: float
    influence_scale: Array  # (outputs,): makes the outputs' squared residuals comparable
    highest_leverage: float

    @classmethod
    def build(
        cls,
        model: Linearisation,
        sample: Sample,
        seed: int,
        is_rough: bool,
        known: Geometry | None = None,
    ) -> "ImportanceMeter":
        """The Gram matrix is the sample's, unless that of all rows is `known`.

        `is_rough` says that the sample may have missed rare levels.
        """
        X, weights = model.design(sample.rows), sample.row_weights
        residual, curvature = model.terms(sample.rows, X)
        typical = float(np.average(curvature, weights=weights)) or 1.0
        floor = _CURVATURE_FLOOR * typical
        geometry = known or Geometry.of(X, weights * (curvature + floor), model.intercept)
        gram = geometry.gram * (typical + floor) if known else geometry.gram
        centre = np.r_[[0] * model.intercept, geometry.centre]
        rounding = (1e-20 * centre**2 + 1e-40) * weights.sum() * typical
        scale = np.sqrt(np.maximum(np.diag(gram), rounding))
        unit_gram = gram / scale
        unit_gram /= scale[:, None]
        unit_gram[np.diag_indices_from(gram)] += _IMPORTANCE_RIDGE
        root = linalg.cholesky(unit_gram.T, overwrite_a=True, check_finite=False)
        if len(root) > PROJECTED_WIDTH:
            width = PROJECTED_WIDTH // 2 if is_rough else PROJECTED_WIDTH
            signs = generator(seed, Stream.OVERVIEW, 0).choice([-1, 1], (len(root), width))
            axes = signs / np.sqrt(width)
        else:
            axes = np.eye(len(root))
        basis = linalg.solve_triangular(root, axes, check_finite=False) / scale[:, None]
        spread = np.sqrt(np.average(residual**2, weights=weights, axis=0))
        # At the cap a row is sure to be in the pilot, yet can't crowd out the others.
        cap = 6 * len(gram) / pilot_size(len(gram)) if is_rough else 1.0
        frame = Geometry(geometry.centre, model.intercept, gram[:0, :0])  # workers need no more
        scales = floor / np.where(spread > 0, spread, 1) ** 2
        return cls(Influence(model, frame, basis), floor, scales, cap)

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        """Each row's leverage, and its squared influence s' H^-1 s for its score s."""
        return self._measure(rows, self.influence.model.design(rows))[:2]

    def with_score(self, rows: Rows, multiplicity: Array | None) -> tuple[Array, Array, Array]:
        """The same two, and the sum of the scores."""
        X = self.influence.model.design(rows)
        leverage, influence, residual = self._measure(rows, X)
        if multiplicity is not None:
            residual = residual * multiplicity[:, None]
        # `dot` lets other threads run; `@` keeps the GIL when its result is small.
        return leverage, influence, np.column_stack([residual.sum(axis=0), X.T.dot(residual).T])

    def _measure(self, rows: Rows, X: Matrix) -> tuple[Array, Array, Array]:
        residual, curvature = self.influence.model.terms(rows, X)
        curvature = curvature + self.curvature_floor
        if rows.weight is not None:
            curvature, residual = curvature * rows.weight, residual * rows.weight[:, None]
        leverage = np.minimum(self.influence.norms(X) * curvature, self.highest_leverage)
        influence = np.einsum("ij,ij,j->i", residual, residual, self.influence_scale)
        influence *= leverage
        influence /= curvature if rows.weight is None else np.where(curvature > 0, curvature, 1)
        return leverage, influence, residual
