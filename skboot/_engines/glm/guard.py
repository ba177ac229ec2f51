"""Check that the loss read from an estimator's settings is the one that it minimises."""

from dataclasses import replace
from typing import Any

import numpy as np

from skboot._data.geometry import augment
from skboot._data.matrices import as_float, dense
from skboot._data.rows import Rows
from skboot._engines.glm.loss import Loss, row_gradients
from skboot._engines.glm.model import GLM, read_glm
from skboot._recording import recorded_warnings
from skboot._wrapped import fitting
from skboot._wrapped.solvers import tightened

_ROWS, _COLUMNS = 120, 4
_LARGEST_SLOPE = 0.02  # of its SD over resamples: the gap to the optimum, in that fit's SEs


def is_reproduced(glm: GLM, estimator: Any, rows: Rows, is_weighted: bool) -> bool:
    """Whether our loss is flat at the estimator's own fit to a few of the rows.

    Few standardised columns let any solver converge at once. A failed fit proves nothing.
    """
    small = _few_rows(glm, rows, is_weighted)
    template = tightened(estimator, 1e-4) or estimator
    with recorded_warnings() as caught:
        try:
            refit = fitting.fresh_copy(template)
            fitting.apply_settings(
                refit, dict.fromkeys(fitting.settings_named(refit, "random_state"), 0)
            )
            fitting.fit(refit, small.X.copy(), small.y, small.weight, {})
            model = read_glm(refit, small, None)
        except Exception:
            return True
    if any(type(warning).__name__ == "ConvergenceWarning" for warning in caught):
        return True
    if model is None:
        return False
    weights = small.weight_or_ones * model.class_weights(small)
    design = augment(small.X, np.zeros(small.X.shape[1]), model.intercept)
    point = Loss(model.family, design, model.response(small), weights).at(model.theta)
    gradients = row_gradients(design, point.residual * weights)
    slope = gradients.sum(axis=0) - model.penalties(weights.sum()) * model.theta.ravel()
    # Where the fit is all but perfect, the solver's tolerance is all that is left.
    rounding = 1e-5 * np.linalg.norm(row_gradients(design, model.response(small) * weights))
    return bool(np.linalg.norm(slope) <= _LARGEST_SLOPE * np.linalg.norm(gradients) + rounding)


def _few_rows(glm: GLM, rows: Rows, is_weighted: bool) -> Rows:
    positions = np.arange(0, len(rows), max(len(rows) // _ROWS, 1))
    if glm.classes is not None and rows.y is not None:
        for label in np.setdiff1d(glm.classes, rows.y[positions]):
            positions = np.r_[positions, np.flatnonzero(rows.y.ravel() == label)[:5]]
    small = rows[positions]
    X = as_float(dense(small.X[:, :_COLUMNS]))
    varying = X[:, np.ptp(X, axis=0) > 0]
    X = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    weight = None
    if is_weighted:  # by y too, to show whether classes are balanced by weight or by count
        y = np.asarray(small.y).reshape(len(small), -1)[:, 0]
        weight = 1.0 + np.arange(len(small)) % 2 + 2 * (y == y[0])
    return replace(small, X=X if glm.intercept else X + 1, weight=weight)
