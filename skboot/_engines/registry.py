"""Which linearisation, and so which batched engine, an estimator gets."""

from typing import Any

import numpy as np

from skboot._data.geometry import Geometry
from skboot._data.matrices import as_float
from skboot._data.rows import Rows
from skboot._engines.base import Linearisation
from skboot._engines.glm.guard import is_reproduced
from skboot._engines.glm.model import read_glm
from skboot._engines.moments import UserMoments
from skboot._engines.refit.black_box import BlackBox
from skboot._engines.two_stage import TwoStageMoments
from skboot._estimators.moment import MomentEstimator
from skboot._estimators.one_step import OneStepLogisticRegression
from skboot._estimators.two_stage import TwoStageLeastSquares
from skboot._typing import Array

_HEAD_ROWS = 200


def linearise(
    model: Any,
    rows: Rows,
    multiplicity: Array | None,
    is_weighted: bool = False,
    changes_rows: bool = False,
) -> Linearisation:
    """A linearisation with `is_exact` set belongs to a model that the batched engine serves.

    `is_weighted` says that the user gave weights, and `changes_rows` that a step before the model
    drops or adds some.
    """
    head = rows[np.arange(0, len(rows), max(len(rows) // _HEAD_ROWS, 1))]
    if type(model) is MomentEstimator:
        return UserMoments(model, head, _weights(rows, multiplicity).sum())
    if not rows.X.shape[1]:  # X isn't numeric, or is too wide to look at
        return BlackBox(model, rows, head)
    if type(model) is TwoStageLeastSquares:
        assert rows.y is not None
        weights, columns = _weights(rows, multiplicity), np.column_stack([rows.X, rows.y])
        joint = Geometry.of(as_float(columns), weights, bool(model.fit_intercept))
        return TwoStageMoments(model, joint, weights.sum())
    glm = None if changes_rows else read_glm(model, rows, multiplicity)
    is_ours = type(model) is OneStepLogisticRegression  # which stops short by design
    if glm is not None and (is_ours or is_reproduced(glm, model, rows, is_weighted)):
        return glm
    return BlackBox(model, rows, head)


def _weights(rows: Rows, multiplicity: Array | None) -> Array:
    return rows.weight_or_ones * (1 if multiplicity is None else multiplicity)
