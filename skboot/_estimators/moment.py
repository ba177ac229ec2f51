"""Any smooth function of means, as an estimator."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_consistent_length
from sklearn.utils.validation import validate_data

from skboot._data.containers import as_target, is_frame, take_rows
from skboot._data.named_values import as_numbers, keys_of, matched
from skboot._estimators.inputs import row_weights
from skboot._own_estimator import OwnEstimator
from skboot._typing import Array

# `moments` is called again on this many rows, to see whether a row's values depend on the other
# rows. The number is a judgement: any centring shows in a few rows, and more only cost time.
_ROWS_RECOMPUTED = 100


class MomentEstimator(OwnEstimator, BaseEstimator):
    """Parameters that are a function of means over the rows.

    Parameters
    ----------
    moments : callable
        `moments(X, y)` returns an array of shape (n_rows, n_moments). Each of its rows must be
        computed from that row of the data alone. X is a data frame if `fit` was given one, and
        otherwise an array; it may hold NaN. y is an array or None.
    combine : callable, optional
        `combine(means)` returns the parameters from a vector of shape (n_moments,). If it returns
        a dict or Series, the keys name the parameters. By default the parameters are the means.

    Attributes
    ----------
    coef_ : ndarray of shape (n_params,)
        The parameters.
    means_ : ndarray of shape (n_moments,)
        The weighted means of the moments.

    Examples
    --------
    >>> ratio = MomentEstimator(lambda X, y: X, lambda mean: mean[0] / mean[1])
    >>> ratio.fit([[1.0, 4.0], [2.0, 8.0]]).coef_
    array([0.25])
    >>> import numpy as np
    >>> from skboot import BootstrapSE
    >>> X = np.random.default_rng(0).normal([1, 4], size=(10_000, 2))
    >>> BootstrapSE(ratio, random_state=0).fit(X).coef_se_.round(3)
    array([0.003])
    """

    _has_free_coefficients = True  # the entries of `coef_` belong to no column of X

    def __init__(
        self,
        moments: Callable[[Any, Any], ArrayLike],
        combine: Callable[[Array], Any] | None = None,
    ) -> None:
        self.moments = moments
        self.combine = combine

    def fit(self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Average the moments and combine the means."""
        if not callable(self.moments) or not (self.combine is None or callable(self.combine)):
            raise ValueError("moments must be a function, and combine a function or None.")
        X = validate_data(self, X, skip_check_array=is_frame(X), ensure_all_finite="allow-nan")
        y = as_target(y)
        check_consistent_length(X, y)
        values = row_moments(self, X, y)
        weights = row_weights(sample_weight, len(values))
        used = slice(None) if weights.all() else weights > 0
        means = weights[used] @ values[used] / weights.sum()
        if not np.isfinite(means).all():
            raise ValueError(
                f"moments gave NaN or infinity in column {np.argmin(np.isfinite(means))}. "
                "Replace missing values there, for example by 0 beside a 0/1 indicator."
            )
        self._check_row_by_row(X, y, values)
        self.means_ = means
        params = _call_combine(self, means)
        self.coef_, self._keys = as_numbers(params).flatten(), keys_of(params)
        return self

    def _check_row_by_row(self, X: Any, y: Array | None, values: Array) -> None:
        """Raise if the first rows' moments change when they are computed without the others.

        That happens if `moments` centres a column, which would hide the sampling error of the
        centre from the bootstrap.
        """
        head = np.arange(min(len(values) // 2, _ROWS_RECOMPUTED))
        if head.size < 2:
            return
        again = row_moments(self, take_rows(X, head), take_rows(y, head))
        rounding = 1e-6 * np.abs(np.nan_to_num(again)).max(axis=0)
        if again.shape != values[head].shape or (np.abs(again - values[head]) > rounding).any():
            raise ValueError(
                "moments must compute each row from that row alone, but its values depend on the "
                "other rows. Return raw powers and products, and centre them in combine."
            )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def row_moments(model: MomentEstimator, X: Any, y: Array | None) -> Array:
    """Call the user's `moments`, and return its values with shape (rows, moments)."""
    values = np.asarray(model.moments(X, y), dtype=np.float64)
    if values.ndim not in (1, 2) or len(values) != X.shape[0]:
        raise ValueError(
            f"moments must return one row for each of the {X.shape[0]} rows of X, "
            f"but returned shape {values.shape}."
        )
    return values if values.ndim == 2 else values[:, None]


def _call_combine(model: MomentEstimator, means: Array) -> Any:
    return means if model.combine is None else model.combine(means.copy())


def combined(model: MomentEstimator, means: Array) -> Array:
    """Return the parameters (params,) for these means, in the order of the fitted `coef_`."""
    params = _call_combine(model, means)
    return matched(as_numbers(params), keys_of(params), model._keys, model.coef_).copy()
