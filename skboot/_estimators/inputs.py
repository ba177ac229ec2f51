"""Input checks that the estimators share."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from skboot._data.containers import as_weights
from skboot._typing import Array


def row_weights(sample_weight: Any, n_rows: int) -> Array:
    weights = as_weights(sample_weight, n_rows)
    return np.ones(n_rows) if weights is None else weights


def prediction_input(estimator: Any, X: Any) -> Array:
    """Return X as floats, after checking that it has the columns of the estimator's fit."""
    check_is_fitted(estimator)
    return validate_data(estimator, X, reset=False, dtype=np.float64)
