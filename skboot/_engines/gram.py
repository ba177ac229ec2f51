"""The batched engine for lassos and elastic nets, and for linear models after a refitted scaler.

Both are functions of the second moments of [1, X, y]. A subsample's noise is added to the full
data's moments, so a replicate selects columns as a resample of all rows would.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.preprocessing import StandardScaler

from skboot._data.geometry import ROWS_GIVING_THE_CENTRE, Geometry, augment
from skboot._data.matrices import (
    as_float,
    chunks,
    dense,
    pair_products,
    unpack_pairs,
    weighted_gram,
)
from skboot._data.rows import Rows
from skboot._engines.base import Behaviour, FitLog, coefficient_index
from skboot._engines.linearisation import (
    Fitted,
    Optimum,
    Passes,
    PilotSample,
    columns_and_target,
)
from skboot._engines.moments import MomentModel
from skboot._recording import recorded_warnings
from skboot._typing import Array, Matrix
from skboot._wrapped.target import Target, set_coefficients

# A row of p columns has (p + 2)(p + 3) / 2 moments, or 1,953 at this limit. A judgement: wider
# models are left to the refit engine, whose cost for a row grows more slowly with p.
_MOST_COLUMNS_FOR_GRAM_ENGINE = 60
# After so many changes of its nonzero columns, a replicate goes to coordinate descent. A judgement,
# which affects only speed: that solver is slower, but the changes can cycle.
_MOST_ACTIVE_SET_ROUNDS = 12
# This share of the diagonal is added to it, so that a replicate that lacks a level leaves that
# direction at zero. A judgement: well above rounding error, and far too small to change an SE.
_RELATIVE_GRAM_RIDGE = 1e-11
# The full data's scaled columns have variance 1. A replicate's column with less than this is
# constant but for rounding, and isn't scaled. The value is a judgement, like the ridge's.
_VARIANCE_OF_A_CONSTANT_COLUMN = 1e-11


class GramModel(MomentModel):
    """A fit that minimises mean((y - a - Xb)^2) / 2 + l1 |b|_1 + l2 |b|^2 / 2."""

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
        """Return the parameters (resamples, params) for the moments (resamples, moments)."""
        moments = unpack_pairs(means, self._centre.size + 1)
        shift = moments[:, 0, 1:]
        levels, products = (
            self._centre + shift,
            moments[:, 1:, 1:] - shift[:, :, None] * shift[:, None],
        )
        if isinstance(self, StandardisedGramModel):
            self.refit_steps(levels, products)
        if not self.intercept:
            products += levels[:, :, None] * levels[:, None]
        coef = self._minimise(products[:, :-1, :-1], products[:, :-1, -1], products[:, -1, -1])
        if not self.intercept:
            return coef
        return np.column_stack([levels[:, -1] - (levels[:, :-1] * coef).sum(axis=1), coef])

    def _minimise(self, gram: Array, cross: Array, squares: Array) -> Array:
        """Return each replicate's b, from its X'X, X'y and y'y divided by the total weight.

        Given the signs s of b, the nonzero coefficients solve (X'X + l2 I) b = X'y - l1 s. Each
        replicate starts from the full fit's signs. A column leaves if its sign comes out wrong, and
        enters if the size of its gradient exceeds l1, until neither happens.
        """
        identity, l1 = np.eye(cross.shape[1]), self._l1
        gram = gram + identity * (
            self._l2 + _RELATIVE_GRAM_RIDGE * np.abs(np.einsum("bii->i", gram)) / len(gram)
        )
        coef, open_ = np.zeros_like(cross), np.arange(len(cross))
        if not l1:
            return np.linalg.solve(gram, cross[:, :, None])[:, :, 0]
        signs = np.tile(np.sign(self._coef), (len(cross), 1))
        for _ in range(_MOST_ACTIVE_SET_ROUNDS):
            active = signs != 0
            system = np.where(active[:, :, None] & active[:, None], gram[open_], identity)
            found = np.linalg.solve(system, ((cross[open_] - l1 * signs) * active)[:, :, None])
            descent = cross[open_] - (gram[open_] @ found)[:, :, 0]
            coef[open_] = found[:, :, 0]
            wanted = np.where(
                active, signs * (coef[open_] * signs > 0), np.sign(descent) * (np.abs(descent) > l1)
            )
            is_wrong = (wanted != signs).any(axis=1)
            open_, signs = open_[is_wrong], wanted[is_wrong]
            if not open_.size:
                break
        for replicate in open_:
            coef[replicate] = _coordinate_descent(
                gram[replicate], cross[replicate], squares[replicate], l1
            )
        return coef

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        assert rows.y is not None
        residual = rows.y.ravel() - X @ self._coef - self._params[0] * self.intercept
        return residual[:, None], np.ones(len(rows))

    def examine(self, pilot: PilotSample) -> Optimum:
        return replace(super().examine(pilot), gap=self._fits(self.means[None])[0] - self._params)

    def behaviour_of_refits(self, probed: Behaviour) -> None:
        """Keep what the probe found, since only it can tell if refits select other columns."""

    def fit_in_passes(self, estimator: Any, passes: Passes) -> "GramModel":
        joint = passes.reduce(_joint_geometry, Geometry.merged)
        model = GramModel(estimator, joint, passes.total_weight)
        set_coefficients(estimator, model._fits(model.means[None])[0])
        return GramModel(estimator, joint, passes.total_weight)


class StandardisedGramModel(GramModel):
    """A `GramModel` after a `StandardScaler`, which each replicate fits again."""

    def refit_steps(self, means: Array, covariances: Array) -> None:
        variances = np.einsum("bii->bi", covariances)
        scale = np.sqrt(np.where(variances > _VARIANCE_OF_A_CONSTANT_COLUMN, variances, 1))
        scale[:, -1], means[:, :-1] = 1, 0
        covariances /= scale[:, :, None] * scale[:, None]


def _coordinate_descent(gram: Array, cross: Array, squares: float, l1: float) -> Array:
    """Solve one replicate by scikit-learn's lasso, on p + 1 made-up rows with its moments."""
    values, vectors = np.linalg.eigh(np.block([[gram, cross[:, None]], [cross, squares]]))
    rows = (vectors * np.sqrt(np.maximum(values, 0) * len(values))).T
    with recorded_warnings():
        path = linear_model.lasso_path(
            rows[:, :-1], rows[:, -1], alphas=[l1], tol=1e-12, max_iter=100_000
        )
    return path[1][:, 0]


def _joint_geometry(rows: Rows, weights: Array | None = None) -> Geometry:
    """Return the geometry of [X, y] with a constant, summed over chunks of the rows."""
    assert rows.y is not None
    weights, y = rows.weight_or_ones if weights is None else weights, rows.y.ravel()
    head = slice(ROWS_GIVING_THE_CENTRE)
    centre = Geometry.of(columns_and_target(rows[head]), weights[head], True).centre
    gram = np.zeros((centre.size + 1, centre.size + 1))
    for chunk in chunks(len(rows), 2 * centre.size):
        design = np.ones((len(gram), chunk.stop - chunk.start)).T
        np.subtract(dense(as_float(rows.X[chunk])), centre[:-1], out=design[:, 1:-1])
        np.subtract(y[chunk], centre[-1], out=design[:, -1])
        gram += weighted_gram(design, weights[chunk])
    return Geometry(centre, True, gram)


def read_gram(fitted: Fitted) -> GramModel | None:
    """Return the estimator as a `GramModel`, or None if this engine can't reproduce its fit."""
    estimator, rows, steps = fitted.estimator, fitted.rows, fitted.steps
    kinds = [linear_model.Lasso, linear_model.ElasticNet]
    # With weights, the scaler isn't modelled: the pipeline may or may not pass them to it.
    scales = len(steps) == 1 and _is_plain_scaler(steps[0]) and not fitted.is_weighted
    if scales:
        kinds += [linear_model.LinearRegression, linear_model.Ridge]
    if type(estimator) not in kinds or (steps and not scales) or estimator.positive:
        return None
    is_single = rows.y is not None and rows.y.size == len(rows) and rows.y.dtype.kind in "fiub"
    if not 0 < rows.X.shape[1] <= _MOST_COLUMNS_FOR_GRAM_ENGINE or not is_single:
        return None
    if np.ndim(getattr(estimator, "alpha", 0)):
        return None
    joint = _joint_geometry(rows, fitted.weights)
    if Geometry(joint.centre[:-1], True, joint.gram[:-1, :-1]).null.size:
        return None  # the solver's own path would choose among collinear columns
    return (StandardisedGramModel if scales else GramModel)(estimator, joint, fitted.weights.sum())


def _is_plain_scaler(step: Any) -> bool:
    return type(step) is StandardScaler and step.with_mean and step.with_std
