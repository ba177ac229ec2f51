"""The batched engine for lassos and elastic nets, and for linear models after a refitted scaler.

Both are functions of the second moments of [1, X, y]. About the full data's moments, a
subsample's noise selects columns as a resample of all rows would.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.preprocessing import StandardScaler

from skboot._data.geometry import Geometry, augment
from skboot._data.matrices import as_float, chunks, dense, pair_products, unpack_pairs
from skboot._data.rows import Rows
from skboot._engines.base import Behaviour, FitLog, coefficient_index
from skboot._engines.linearisation import (
    Fitted,
    Optimum,
    Passes,
    PilotSample,
    RefitsSteps,
    columns_and_target,
)
from skboot._engines.moments import MomentModel
from skboot._recording import recorded_warnings
from skboot._typing import Array, Matrix
from skboot._wrapped.target import Target, set_coefficients

_WIDEST = 60  # a row has half its square in moments
_MOST_SWAPS = 12  # of the active columns, before coordinate descent takes over
_RIDGE = 1e-11  # a replicate that lacks a level leaves that direction at zero


class GramModel(MomentModel):
    """Minimises half the mean squared error, plus l1 |b|_1 + l2 |b|^2 / 2."""

    is_linear = is_least_squares = True

    def __init__(self, estimator: Any, joint: Geometry, total_weight: float) -> None:
        """`joint` is the geometry of [X, y], with a constant."""
        self.estimator, self.intercept = estimator, bool(estimator.fit_intercept)
        self.total_weight, self._centre = total_weight, joint.centre
        self.index = coefficient_index(1, joint.centre.size - 1, self.intercept)
        self.means = joint.gram[np.triu_indices(len(joint.gram))] / total_weight
        self.n_moments, self._params = self.means.size, Target(estimator, None).read(estimator)
        self._coef = np.ravel(estimator.coef_).astype(np.float64)
        alpha, ratio = float(getattr(estimator, "alpha", 0)), getattr(estimator, "l1_ratio", None)
        self._l1: float
        self._l2: float
        self._l1, self._l2 = (
            (0, alpha / total_weight) if ratio is None else (alpha * ratio, alpha * (1 - ratio))
        )

    def moments(self, rows: Rows) -> Array:
        return pair_products(augment(columns_and_target(rows), self._centre, True))

    def combine(self, means: Array, log: FitLog) -> Array:
        width = self._centre.size + 1
        return np.concatenate([self._fits(means[part]) for part in chunks(len(means), width**2)])

    def _fits(self, means: Array) -> Array:
        moments = unpack_pairs(means, self._centre.size + 1)
        shift = moments[:, 0, 1:]
        levels, products = (
            self._centre + shift,
            moments[:, 1:, 1:] - shift[:, :, None] * shift[:, None],
        )
        if isinstance(self, RefitsSteps):
            self.refit_steps(levels, products)
        if not self.intercept:
            products += levels[:, :, None] * levels[:, None]
        coef = self._minimise(products[:, :-1, :-1], products[:, :-1, -1], products[:, -1, -1])
        if not self.intercept:
            return coef
        return np.column_stack([levels[:, -1] - (levels[:, :-1] * coef).sum(axis=1), coef])

    def _minimise(self, gram: Array, cross: Array, squares: Array) -> Array:
        """Solve on the full fit's columns and signs, and swap those that break the conditions."""
        identity, l1 = np.eye(cross.shape[1]), self._l1
        gram = gram + identity * (self._l2 + _RIDGE * np.abs(np.einsum("bii->i", gram)) / len(gram))
        coef, open_ = np.zeros_like(cross), np.arange(len(cross))
        if not l1:
            return np.linalg.solve(gram, cross[:, :, None])[:, :, 0]
        signs = np.tile(np.sign(self._coef), (len(cross), 1))
        for _ in range(_MOST_SWAPS):
            active = signs != 0
            system = np.where(active[:, :, None] & active[:, None], gram[open_], identity)
            found = np.linalg.solve(system, ((cross[open_] - l1 * signs) * active)[:, :, None])
            pull = cross[open_] - (gram[open_] @ found)[:, :, 0]
            coef[open_] = found[:, :, 0]
            wanted = np.where(
                active, signs * (coef[open_] * signs > 0), np.sign(pull) * (np.abs(pull) > l1)
            )
            is_wrong = (wanted != signs).any(axis=1)
            open_, signs = open_[is_wrong], wanted[is_wrong]
            if not open_.size:
                break
        for replicate in open_:
            coef[replicate] = _descend(gram[replicate], cross[replicate], squares[replicate], l1)
        return coef

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        assert rows.y is not None
        residual = rows.y.ravel() - X @ self._coef - self._params[0] * self.intercept
        return residual[:, None], np.ones(len(rows))

    def examine(self, pilot: PilotSample) -> Optimum:
        return replace(super().examine(pilot), gap=self._fits(self.means[None])[0] - self._params)

    def behaviour_of_refits(self, probed: Behaviour) -> None:
        """A refit may select other columns, which only the probe can tell."""

    def fit_in_passes(self, estimator: Any, passes: Passes) -> "GramModel":
        joint = passes.reduce(_joint_geometry, Geometry.merged)
        model = GramModel(estimator, joint, passes.total_weight)
        set_coefficients(estimator, model._fits(model.means[None])[0])
        return GramModel(estimator, joint, passes.total_weight)


class StandardisedGramModel(GramModel):
    """The same after a `StandardScaler` that each replicate refits."""

    def refit_steps(self, means: Array, covariances: Array) -> None:
        variances = np.einsum("bii->bi", covariances)
        scale = np.sqrt(np.where(variances > _RIDGE, variances, 1))
        scale[:, -1], means[:, :-1] = 1, 0
        covariances /= scale[:, :, None] * scale[:, None]


def _descend(gram: Array, cross: Array, squares: float, l1: float) -> Array:
    """scikit-learn's solver, on one row for each column that has these moments."""
    values, vectors = np.linalg.eigh(np.block([[gram, cross[:, None]], [cross, squares]]))
    rows = (vectors * np.sqrt(np.maximum(values, 0) * len(values))).T
    with recorded_warnings():
        path = linear_model.lasso_path(
            rows[:, :-1], rows[:, -1], alphas=[l1], tol=1e-12, max_iter=100_000
        )
    return path[1][:, 0]


def _joint_geometry(rows: Rows, weights: Array | None = None) -> Geometry:
    assert rows.y is not None
    weights, total = rows.weight_or_ones if weights is None else weights, None
    for chunk in chunks(*rows.X.shape):
        columns = np.column_stack([dense(as_float(rows.X[chunk])), rows.y[chunk]])
        part = Geometry.of(columns, weights[chunk], True)
        total = part if total is None else total.merged(part)
    assert total is not None
    return total


def read_gram(fitted: Fitted) -> GramModel | None:
    estimator, rows, steps = fitted.estimator, fitted.rows, fitted.steps
    kinds = [linear_model.Lasso, linear_model.ElasticNet]
    # A pipeline's weights needn't reach its scaler.
    scales = len(steps) == 1 and _is_plain_scaler(steps[0]) and not fitted.is_weighted
    if scales:
        kinds += [linear_model.LinearRegression, linear_model.Ridge]
    if type(estimator) not in kinds or (steps and not scales) or estimator.positive:
        return None
    is_single = rows.y is not None and rows.y.size == len(rows) and rows.y.dtype.kind in "fiub"
    if not 0 < rows.X.shape[1] <= _WIDEST or not is_single:
        return None
    if np.ndim(getattr(estimator, "alpha", 0)):
        return None
    joint = _joint_geometry(rows, fitted.weights)
    if Geometry(joint.centre[:-1], True, joint.gram[:-1, :-1]).null.size:
        return None  # the solver's own path would choose among collinear columns
    return (StandardisedGramModel if scales else GramModel)(estimator, joint, fitted.weights.sum())


def _is_plain_scaler(step: Any) -> bool:
    return type(step) is StandardScaler and step.with_mean and step.with_std
