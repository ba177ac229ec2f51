"""The SE of a linear model's or GLM's predicted mean."""

import copy
from collections.abc import Callable
from operator import methodcaller
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from skboot._data.containers import as_matrix, indexable, take_rows
from skboot._data.matrices import as_float, chunks, dense
from skboot._engines.base import by_position, coefficient_index
from skboot._inference.estimates import Estimates, warn_of_unknown
from skboot._typing import Array, Matrix
from skboot._wrapped.fitting import spare
from skboot._wrapped.target import has_intercept
from skboot._wrapped.unwrap import unwrap

_REFUSAL = "This serves linear models and GLMs, and {} doesn't predict a mean as they do."


def prediction_errors(estimates: Estimates, fitted: Any, X: Any) -> Array:
    parts = unwrap(fitted)
    model, features = parts.model, parts.transform(X)
    if hasattr(model, "_tracked_positions") and not parts.y_transformers:
        return _by_differences(estimates, model, features)
    output, slopes, matrix, index = _linearised(estimates, fitted, X, features)
    variances = np.empty(slopes.shape[:2])
    for chunk in chunks(len(output), index.size):
        design = dense(as_float(matrix[chunk]))
        design = np.column_stack([np.ones(len(design)), design]) if has_intercept(model) else design
        for k in range(slopes.shape[1]):
            gradients = by_position(slopes[chunk, k, :, None] * design[:, None], index)
            is_fixed = ~gradients.any(axis=1)  # such as x = 0 without an intercept
            variances[chunk, k] = np.where(is_fixed, 0, estimates.variances_of(gradients))
    warn_of_unknown("predictions", variances)
    return np.sqrt(variances).reshape(output.shape)


def mean_prediction(estimates: Estimates, fitted: Any, X: Any, shares: Array) -> Array:
    """(outputs, 1 + params): the rows' mean prediction, and then its gradient."""
    parts = unwrap(fitted)
    model, features = parts.model, parts.transform(X)
    if hasattr(model, "_tracked_positions") and not parts.y_transformers:

        def mean(model: Any) -> Array:
            return np.atleast_1d(shares @ np.asarray(model.predict(features)))

        return np.column_stack([mean(model), _gradients(estimates, model, mean)])
    output, slopes, matrix, index = _linearised(estimates, fitted, X, features)
    pulls = slopes.reshape(len(shares), -1) * shares[:, None]
    sums = (as_float(matrix).T @ pulls).T
    sums = np.column_stack([pulls.sum(axis=0), sums]) if has_intercept(model) else sums
    gradients = by_position(sums.reshape(*slopes.shape[1:], -1), index)
    return np.column_stack([shares @ output.reshape(len(shares), -1), gradients])


def _linearised(
    estimates: Estimates, fitted: Any, X: Any, features: Any
) -> tuple[Array, Array, Matrix, Array]:
    """The predictions, their `_slopes`, the design, and the positions of its coefficients."""
    parts = unwrap(fitted)
    model = parts.model
    method = "predict_proba" if hasattr(model, "classes_") else "predict"
    matrix = as_matrix(features)
    if not hasattr(fitted, method) or matrix is None:
        raise ValueError(_REFUSAL.format(type(model).__name__))
    output = np.asarray(getattr(fitted, method)(spare(X, fitted)), dtype=np.float64)
    if hasattr(model, "_coefficient_columns"):
        matrix = matrix[:, model._coefficient_columns()]
    intercept = has_intercept(model)
    index = coefficient_index(len(np.atleast_2d(dense(model.coef_))), matrix.shape[1], intercept)
    if index.size != estimates.values.size:
        raise ValueError(_REFUSAL.format(type(model).__name__))
    blocks = estimates.values[index]
    predictor = as_float(matrix) @ blocks[:, int(intercept) :].T + (
        blocks[:, 0] if intercept else 0
    )
    if method == "predict_proba" and len(blocks) == 1:
        output = output[:, 1]
    inner = (
        np.asarray(model.predict(features), dtype=np.float64) if parts.y_transformers else output
    )
    slopes = _slopes(model, predictor, inner.reshape(len(output), -1))
    for step in reversed(parts.y_transformers):
        inner, jacobian = _through_inverse(step, inner.reshape(len(output), -1))
        slopes = jacobian @ slopes
    return output, slopes, matrix, index


def _slopes(model: Any, predictor: Array, output: Array) -> Array:
    """(rows, outputs, predictors): the derivatives of the means, for the link that fits them."""
    if output.shape == predictor.shape:
        identity = np.eye(output.shape[1])

        def matches(means: Array) -> bool:
            return np.allclose(means, output, rtol=1e-4, atol=1e-5 * np.abs(output).max())

        with np.errstate(over="ignore"):
            if matches(predictor):
                return np.broadcast_to(identity, (len(output), *identity.shape))
            if matches(np.exp(predictor)):
                return output[:, :, None] * identity
        if len(identity) == 1 and matches(expit(predictor)):
            return (expit(predictor) * expit(-predictor))[:, :, None]
        if len(identity) > 1 and matches(softmax(predictor, axis=1)):
            return output[:, :, None] * (identity - output[:, None, :])
    raise ValueError(_REFUSAL.format(type(model).__name__))


def _through_inverse(transformer: Any, values: Array) -> tuple[Array, Array]:
    """The inverse transform of predictions, and its Jacobian of shape (rows, out, in)."""

    def inverse(values: Array) -> Array:
        return np.asarray(transformer.inverse_transform(values.copy())).reshape(len(values), -1)

    steps = np.diag(1e-6 * np.where(values.any(axis=0), np.abs(values).max(axis=0), 1))
    slopes = [
        (inverse(values + step) - inverse(values - step)) / (2 * step.sum()) for step in steps
    ]
    return inverse(values), np.stack(slopes, axis=-1)


def _gradients(estimates: Estimates, model: Any, read: Callable[[Any], Array]) -> Array:
    """Any link, and any further parameters: nudge each parameter by a small part of its SE."""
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
    shape, features, variances = np.shape(model.predict(features)), indexable(features), []
    for chunk in chunks(shape[0], estimates.values.size // 16):
        predict = methodcaller("predict", take_rows(features, chunk))
        gradients = _gradients(estimates, model, predict)
        variances.append(
            np.where(gradients.any(axis=1), estimates.variances_of(gradients, 1e-4), 0)
        )
    warn_of_unknown("predictions", np.concatenate(variances))
    return np.sqrt(np.concatenate(variances)).reshape(shape)
