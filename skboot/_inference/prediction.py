"""The SE of a linear model's or GLM's predicted mean."""

import copy
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from skboot._data.containers import as_matrix
from skboot._data.matrices import as_float, chunks, dense
from skboot._engines.base import by_position, coefficient_index
from skboot._engines.black_box import has_intercept
from skboot._engines.unwrap import unwrap
from skboot._estimators.statsmodels_model import StatsmodelsEstimator
from skboot._estimators.two_stage import TwoStageLeastSquares, regressor_columns
from skboot._inference.estimates import Estimates, warn_of_unknown
from skboot._typing import Array

_REFUSAL = "predict_se serves linear models and GLMs, and {} doesn't predict a mean as they do."


def prediction_errors(estimates: Estimates, fitted: Any, X: Any) -> Array:
    parts = unwrap(fitted)
    model, features = parts.model, parts.transform(X)
    method = "predict_proba" if hasattr(model, "classes_") else "predict"
    matrix = as_matrix(features)
    if not hasattr(fitted, method) or matrix is None:
        raise ValueError(_REFUSAL.format(type(model).__name__))
    output = np.asarray(getattr(fitted, method)(X), dtype=np.float64)
    if isinstance(model, TwoStageLeastSquares):
        matrix = matrix[:, regressor_columns(model)]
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
    slopes = _slopes(model, features, predictor, output.reshape(len(output), -1))

    variances = np.empty(slopes.shape[:2])
    for chunk in chunks(len(output), index.size):
        design = dense(as_float(matrix[chunk]))
        design = np.column_stack([np.ones(len(design)), design]) if intercept else design
        for k in range(slopes.shape[1]):
            gradients = by_position(slopes[chunk, k, :, None] * design[:, None], index)
            is_fixed = ~gradients.any(axis=1)  # such as x = 0 without an intercept
            variances[chunk, k] = np.where(is_fixed, 0, estimates.variances_of(gradients))
    warn_of_unknown("predictions", variances)
    return np.sqrt(variances).reshape(output.shape)


def _slopes(model: Any, features: Any, predictor: Array, output: Array) -> Array:
    """(rows, outputs, predictors): the derivatives of the means, for the link that fits them."""
    if isinstance(model, StatsmodelsEstimator) and output.shape[1] == 1:
        return _numerical_slopes(model, features)[:, None, None]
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


def _numerical_slopes(model: StatsmodelsEstimator, features: Any) -> Array:
    """Any link: nudge the first coefficient, and divide by the column that it multiplies."""
    if model.params_.size > model.coef_.size + model.fit_intercept + 1:
        raise ValueError(_REFUSAL.format(model.model.__name__))
    design = as_float(as_matrix(features))
    if model.fit_intercept:
        design = np.ones((len(design), 1))
    slopes = np.zeros(len(design))
    largest = np.abs(design).argmax(axis=1)
    for column in np.unique(largest):
        step = 1e-6 / (np.abs(design[:, column]).max() or 1)
        up, down = copy.copy(model), copy.copy(model)
        nudge = step * (np.arange(model.params_.size) == column)
        up.params_, down.params_ = model.params_ + nudge, model.params_ - nudge
        change = (up.predict(features) - down.predict(features)) / (2 * step)
        np.divide(
            change,
            design[:, column],
            out=slopes,
            where=(largest == column) & (design[:, column] != 0),
        )
    return slopes
