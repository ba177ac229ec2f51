"""The SE of a linear model's or GLM's predicted mean."""

import copy
from collections.abc import Callable
from operator import methodcaller
from typing import Any

import numpy as np
from scipy.special import softmax

from skboot._data.containers import as_matrix, indexable, take_rows
from skboot._data.matrices import as_float, chunks, dense
from skboot._engines.base import by_position, coefficient_index, linear_predictor
from skboot._inference.estimates import Estimates, warn_of_unknown
from skboot._own_estimator import described
from skboot._typing import Array, Matrix
from skboot._wrapped.fitting import copy_if_overwritten
from skboot._wrapped.target import has_intercept
from skboot._wrapped.unwrap import Unwrapped, unwrap

# The model is tried on this many rows to find its link, and to see how each column enters. The
# number is a judgement: fewer may miss a column that is seldom non-zero, and more cost time.
_ROWS_TO_PROBE_PREDICTIONS = 500
_REFUSAL = "This method needs a linear model or a GLM, and {} doesn't predict as those do."


class LinearMean:
    """The predicted mean of a linear model or a GLM, as a function of its parameters."""

    def __init__(self, estimates: Estimates, fitted: Any, X: Any) -> None:
        """Find the link that reproduces the model's predictions for some rows of X, or raise."""
        self.parts = parts = unwrap(fitted)
        model, refusal = parts.model, ValueError(_REFUSAL.format(type(parts.model).__name__))
        method = "predict_proba" if hasattr(model, "classes_") else "predict"
        X = indexable(X)
        features = parts.transform(take_rows(X, evenly_spaced(X.shape[0])))
        if not hasattr(fitted, method) or as_matrix(features) is None:
            raise refusal
        if np.shape(features)[1:] < (getattr(model, "n_features_in_", 0),):
            getattr(model, method)(features)  # which says what columns are missing
        design, self.intercept = self.design(features), has_intercept(model)
        n_outputs = len(np.atleast_2d(dense(model.coef_)))
        self.index = coefficient_index(n_outputs, design.shape[1], self.intercept)
        if self.index.size != estimates.values.size:
            raise refusal
        self.blocks = estimates.values[self.index]
        predictor = self.predictor(design)
        output = np.asarray(
            getattr(model, method)(copy_if_overwritten(features, model)), dtype=np.float64
        )
        output = output[:, 1] if method == "predict_proba" and n_outputs == 1 else output
        self.shape = np.shape(
            fitted.predict(take_rows(X, slice(1))) if parts.y_transformers else output
        )[1:]
        output = output.reshape(len(output), -1)
        with np.errstate(over="ignore"):
            links = [
                link
                for link in (_identity, _exponential, _logistic if n_outputs == 1 else _softmax)
                if output.shape == predictor.shape
                and np.allclose(link(predictor)[0], output, 1e-4, 1e-5 * np.abs(output).max())
            ]
        if not links:
            raise refusal
        self._link = links[0]

    def design(self, features: Any) -> Matrix:
        """Return the columns of the transformed X that have a coefficient."""
        matrix, model = as_matrix(features), self.parts.model
        assert matrix is not None
        used = described(model)._coefficient_columns()
        return matrix if used is None else matrix[:, used]

    def predictor(self, design: Matrix) -> Array:
        predictor = linear_predictor(design, self.blocks, self.intercept).T
        if not np.isfinite(predictor.sum()):
            raise ValueError("X contains NaN or infinity, which the model can't predict from.")
        return predictor

    @property
    def is_identity(self) -> bool:
        """Whether the mean is the linear predictor itself."""
        return self._link is _identity and not self.parts.y_transformers

    def of_predictor(self, predictor: Array) -> tuple[Array, Array]:
        """Return the means (rows, outputs) and their derivatives by the linear predictors.

        The derivatives have shape (rows, outputs, predictors). Both are on the original scale of y.
        """
        means, slopes = self._link(predictor)
        for step in reversed(self.parts.y_transformers):
            means, jacobian = _through_inverse(step, means)
            slopes = jacobian @ slopes
        return means, slopes


def evenly_spaced(n_rows: int) -> Array:
    """Return the positions of the rows on which the model is tried."""
    return np.unique(np.linspace(0, n_rows - 1, _ROWS_TO_PROBE_PREDICTIONS).astype(int))


# Each inverse link returns the means and their derivatives, shaped as in `LinearMean.of_predictor`.
def _identity(predictor: Array) -> tuple[Array, Array]:
    identity = np.eye(predictor.shape[1])
    return predictor, np.broadcast_to(identity, (len(predictor), *identity.shape))


def _exponential(predictor: Array) -> tuple[Array, Array]:
    means = np.exp(predictor)
    return means, means[:, :, None] * np.eye(means.shape[1])


def _logistic(predictor: Array) -> tuple[Array, Array]:
    smaller = np.exp(-np.abs(predictor))
    smaller /= 1 + smaller
    return 0.5 + np.copysign(0.5 - smaller, predictor), (smaller * (1 - smaller))[:, :, None]


def _softmax(predictor: Array) -> tuple[Array, Array]:
    means = softmax(predictor, axis=1)
    return means, means[:, :, None] * (np.eye(means.shape[1]) - means[:, None, :])


def has_own_link(parts: Unwrapped) -> bool:
    """Tell whether this is a statsmodels model whose `predict` is differentiated numerically."""
    return hasattr(described(parts.model), "_tracked_positions") and not parts.y_transformers


def prediction_errors(estimates: Estimates, fitted: Any, X: Any) -> Array:
    """Return the SE √(g'Vg) of each row's predicted mean, whose gradient by the parameters is g."""
    parts = unwrap(fitted)
    if has_own_link(parts):
        return _by_differences(estimates, parts.model, parts.transform(X))
    mean, variances = LinearMean(estimates, fitted, X), []
    matrix = mean.design(parts.transform(X))
    for chunk in chunks(matrix.shape[0], mean.index.size):
        design = dense(as_float(matrix[chunk]))
        slopes = mean.of_predictor(mean.predictor(design))[1]
        design = np.column_stack([np.ones(len(design)), design]) if mean.intercept else design
        variances.append(np.empty(slopes.shape[:2]))
        for k in range(slopes.shape[1]):
            gradients = by_position(slopes[:, k, :, None] * design[:, None], mean.index)
            is_fixed = ~gradients.any(axis=1)  # such as x = 0 without an intercept
            variances[-1][:, k] = np.where(is_fixed, 0, estimates.variances_of(gradients))
    warn_of_unknown("predictions", np.concatenate(variances))
    return np.sqrt(np.concatenate(variances)).reshape(-1, *mean.shape)


def _through_inverse(transformer: Any, values: Array) -> tuple[Array, Array]:
    """The inverse transform of predictions, and its Jacobian of shape (rows, out, in)."""

    def inverse(values: Array) -> Array:
        return np.asarray(transformer.inverse_transform(values.copy())).reshape(len(values), -1)

    steps = np.diag(1e-6 * np.where(values.any(axis=0), np.abs(values).max(axis=0), 1))
    slopes = [
        (inverse(values + step) - inverse(values - step)) / (2 * step.sum()) for step in steps
    ]
    return inverse(values), np.stack(slopes, axis=-1)


def numerical_gradients(estimates: Estimates, model: Any, read: Callable[[Any], Array]) -> Array:
    """Differentiate `read(model)` by each parameter, and return (values, params).

    Central differences over a thousandth of an SE serve any link and any nuisance parameters.
    """
    spread = np.sqrt(np.nan_to_num(np.diag(estimates.covariance)))
    steps = np.where(spread > 0, 1e-3 * spread, 1e-6)

    def at(position: int, step: float) -> Array:
        nudged = copy.copy(model)
        nudged.params_ = model.params_.copy()
        nudged.params_.flat[position] += step
        return np.ravel(read(nudged))

    pairs = zip(model._tracked_positions(), steps, strict=True)
    return np.column_stack([(at(i, step) - at(i, -step)) / (2 * step) for i, step in pairs])


def _by_differences(estimates: Estimates, model: Any, features: Any) -> Array:
    """Compute `prediction_errors` for a statsmodels model, from numerical gradients."""
    shape, features, variances = np.shape(model.predict(features)), indexable(features), []
    # A chunk costs two calls of `predict` for each parameter, so these are 16 times the usual size.
    for chunk in chunks(shape[0], estimates.values.size // 16):
        predict = methodcaller("predict", take_rows(features, chunk))
        gradients = numerical_gradients(estimates, model, predict)
        variances.append(
            np.where(gradients.any(axis=1), estimates.variances_of(gradients, 1e-4), 0)
        )
    warn_of_unknown("predictions", np.concatenate(variances))
    return np.sqrt(np.concatenate(variances)).reshape(shape)
