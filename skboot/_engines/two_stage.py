"""The batched engine for two-stage least squares, a function of second moments."""

from typing import Any

import numpy as np

from skboot._data.geometry import Geometry, augment, whiten
from skboot._data.matrices import as_float, pair_products, unpack_pairs
from skboot._data.rows import Rows
from skboot._engines.base import FitLog, coefficient_index
from skboot._engines.linearisation import Fitted, Passes, columns_and_target
from skboot._engines.moments import MomentModel
from skboot._estimators.two_stage import TwoStageLeastSquares, fit_from_moments, roles_of
from skboot._typing import Array, Matrix

# This is added to whitened matrices, so that a replicate that lacks a level leaves that direction
# where it was. A judgement: well above rounding error, and far too small to change an SE.
_TWO_STAGE_RIDGE = 1e-11


class TwoStageMoments(MomentModel):
    """2SLS as a function of the second moments of [1, X, e], for the full fit's residual e.

    With e in place of y, a replicate's 2SLS coefficients are its change from the full fit.
    """

    is_linear = is_least_squares = True

    def __init__(
        self, estimator: TwoStageLeastSquares, joint: Geometry, total_weight: float
    ) -> None:
        """`joint` is the geometry of [X, y] over the full data."""
        self.estimator, self.intercept = estimator, bool(estimator.fit_intercept)
        self._roles, self._columns = roles_of(estimator), estimator._coefficient_columns()
        self.index = coefficient_index(1, self._columns.size, self.intercept)
        self._params = np.r_[[estimator.intercept_] * self.intercept, estimator.coef_]
        self._centre, self.total_weight = joint.centre[:-1], total_weight
        self._width = len(joint.gram)
        to_residual = np.eye(self._width)
        to_residual[self._roles.regressors, -1] = -self._params
        if self.intercept:
            to_residual[0, -1] += joint.centre[-1] - self._centre[self._columns] @ estimator.coef_
        gram = to_residual.T @ joint.gram @ to_residual / total_weight
        self.means = gram[np.triu_indices(self._width)]
        self.n_moments = self.means.size
        self._first_stage = self._roles.first_stage(gram)
        exogenous, regressors = self._roles.exogenous, self._roles.regressors
        self._exogenous_basis = whiten(gram[np.ix_(exogenous, exogenous)])[0]
        self._basis = whiten(self._first_stage.T @ gram[np.ix_(exogenous, regressors)])[0]

    def _with_residual(self, rows: Rows) -> Array:
        X = as_float(rows.X)
        return np.column_stack([X, self._residual(rows, X)])

    def _residual(self, rows: Rows, X: Array) -> Array:
        assert rows.y is not None
        return (
            rows.y.ravel() - X[:, self._columns] @ self.estimator.coef_ - self.estimator.intercept_
        )

    def _centred(self, rows: Rows) -> Array:
        centre = np.r_[self._centre, 0]
        return augment(self._with_residual(rows), centre, self.intercept)

    def moments(self, rows: Rows) -> Array:
        return pair_products(self._centred(rows))

    def combine(self, means: Array, log: FitLog) -> Array:
        """Return the full fit plus (R'PR)^-1 R'Pe for each resample.

        R holds the regressors, and P projects on the exogenous columns, instruments included. Both
        stages are solved in bases that whiten the full data's matrices.
        """
        roles, inner, outer = self._roles, self._exogenous_basis, self._basis
        exogenous = inner.T @ unpack_pairs(means, self._width)[:, roles.exogenous]
        cross = exogenous[:, :, roles.regressors] @ outer
        first_stage = _solve(exogenous[:, :, roles.exogenous] @ inner, cross).transpose(0, 2, 1)
        change = _solve(first_stage @ cross, first_stage @ exogenous[:, :, -1:])[:, :, 0] @ outer.T
        if self.intercept:
            change[:, 0] -= change[:, 1:] @ self._centre[self._columns]
        return self._params + change

    def design(self, rows: Rows) -> Matrix:
        """Return the regressors, with the endogenous ones replaced by their first-stage fits."""
        roles, shift = self._roles, int(self.intercept)
        X = as_float(rows.X)
        centred = augment(X, self._centre, self.intercept)
        slots = np.searchsorted(roles.regressors, roles.endogenous)
        fitted = centred[:, roles.exogenous] @ self._first_stage[:, slots]
        design = X[:, self._columns]
        design[:, slots - shift] = fitted + self._centre[roles.endogenous - shift]
        return design

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        return self._residual(rows, as_float(rows.X))[:, None], np.ones(len(rows))

    def working_rows(self, rows: Rows) -> tuple[Array, Array]:
        return columns_and_target(rows), rows.weight_or_ones

    def of_working_rows(self, total_weight: float) -> None:
        """Return None, since the working rows are the estimator's own rows."""

    def with_penalty_weights(self, rows: Rows, sample_weights: Array) -> Rows:
        return rows

    def fit_in_passes(self, estimator: Any, passes: Passes) -> "TwoStageMoments":
        joint = passes.reduce(self._joint_geometry, Geometry.merged)
        fit_from_moments(estimator, joint, max(passes.total_weight, passes.n_rows))
        return TwoStageMoments(estimator, joint, passes.total_weight)

    def _joint_geometry(self, rows: Rows) -> Geometry:
        return Geometry.in_chunks(*self.working_rows(rows), self.intercept)


def read_two_stage(fitted: Fitted) -> TwoStageMoments | None:
    estimator, rows, weights = fitted.estimator, fitted.rows, fitted.weights
    if type(estimator) is not TwoStageLeastSquares or not rows.X.shape[1]:
        return None
    columns = as_float(np.column_stack([rows.X, np.asarray(rows.y)]))
    joint = Geometry.of(columns, weights, bool(estimator.fit_intercept))
    return TwoStageMoments(estimator, joint, weights.sum())


def _solve(matrices: Array, right: Array) -> Array:
    return np.linalg.solve(matrices + _TWO_STAGE_RIDGE * np.eye(matrices.shape[-1]), right)
