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

# The size of the trial fit. Both are judgements: it must be quick, but have enough rows for each
# column that its classes are seldom separated.
_GUARD_FIT_ROWS = 120
_GUARD_FIT_COLUMNS = 4
# The largest gradient that passes, over its SD across resamples; this is about the distance to our
# optimum in the trial fit's SEs. A judgement: a lower limit would reject solvers that stop a little
# early, and a higher one would overlook a slightly different penalty.
_MAX_GUARD_GRADIENT_IN_SDS = 0.02


def is_reproduced(glm: GLM, estimator: Any, rows: Rows, is_weighted: bool) -> bool:
    """Whether our loss has a gradient near zero at the estimator's own fit to a few of the rows.

    The fit uses a few standardised columns, on which any solver converges quickly. If it fails or
    doesn't converge, it is no evidence against our loss, and the answer is True.
    """
    small = _few_rows(glm, rows, is_weighted)
    template = tightened(estimator, 1e-4) or estimator
    with recorded_warnings() as caught:
        try:
            refit = fitting.fresh_copy(template)
            fitting.apply_settings(
                refit, dict.fromkeys(fitting.settings_named(refit, "random_state"), 0)
            )
            fitting.fit(refit, small.X.copy(), small.y, small.weight, small.fit_params)
            model = read_glm(refit, small, None)
        except Exception:
            return True
    if any(type(warning).__name__ == "ConvergenceWarning" for warning in caught):
        return True
    if model is None:
        return False
    weights = small.weight_or_ones * model.class_weights(small)
    design = augment(small.X, np.zeros(small.X.shape[1]), model.intercept)
    loss = Loss(model.family, design, model.response(small), weights, model.offset(small))
    point = loss.at(model.theta)
    scores = row_gradients(design, point.residual * weights)
    descent = scores.sum(axis=0) - model.penalties(weights.sum()) * model.theta.ravel()
    # A nearly perfect fit has scores near zero, so the solver's own tolerance is allowed for.
    rounding = 1e-5 * np.linalg.norm(row_gradients(design, loss.response * weights))
    limit = _MAX_GUARD_GRADIENT_IN_SDS * np.linalg.norm(scores) + rounding
    return bool(np.linalg.norm(descent) <= limit)


def _few_rows(glm: GLM, rows: Rows, is_weighted: bool) -> Rows:
    """Return evenly spaced rows and some of any class they miss, on a few standardised columns."""
    positions = np.arange(0, len(rows), max(len(rows) // _GUARD_FIT_ROWS, 1))
    if glm.classes is not None and rows.y is not None:
        for label in np.setdiff1d(glm.classes, rows.y[positions]):
            positions = np.r_[positions, np.flatnonzero(rows.y.ravel() == label)[:5]]
    small = rows[positions]
    X = as_float(dense(small.X[:, :_GUARD_FIT_COLUMNS]))
    varying = X[:, np.ptp(X, axis=0) > 0]
    X = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    weight = None
    if is_weighted:  # weights depend on y, to show whether classes are balanced by weight or count
        y = np.asarray(small.y).reshape(len(small), -1)[:, 0]
        weight = 1.0 + np.arange(len(small)) % 2 + 2 * (y == y[0])
    return replace(small, X=X if glm.intercept else X + 1, weight=weight, native=None)
