"""Any function of the data, as an estimator."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_consistent_length

from skboot._data.containers import as_weights, count_rows, indexable
from skboot._data.named_values import as_numbers, keys_of
from skboot._own_estimator import OwnEstimator


class StatisticEstimator(OwnEstimator, BaseEstimator):
    """Parameters that any function computes from the rows.

    Parameters
    ----------
    func : callable
        `func(X, y)` or `func(X, y, sample_weight)` returns a number, an array, a dict, a Series
        or a data frame. Values with labels are matched by label in each replicate. Values without
        must always come in the same number and order.
        It gets copies of X and y, in the containers that `fit` was given; y may be None.
        If it has a parameter `sample_weight`, it always gets an array of weights, and should treat
        a weight of 2 as two rows. Taking weights makes large data much cheaper to bootstrap.

    Attributes
    ----------
    coef_ : ndarray of shape (n_params,)
        The values. Their labels, if any, name them in `BootstrapSE`'s tables.

    Examples
    --------
    >>> import numpy as np
    >>> StatisticEstimator(lambda X, y: np.median(X)).fit([[1.0], [2.0], [9.0]]).coef_
    array([2.])
    >>> from skboot import BootstrapSE
    >>> X = np.random.default_rng(0).normal(size=(500, 1))
    >>> sd = BootstrapSE(StatisticEstimator(lambda X, y: X.std()), rtol=0.05, random_state=0)
    >>> sd.fit(X).coef_se_.round(2)
    array([0.03])
    """

    _has_free_coefficients = True  # the entries of `coef_` belong to no column of X

    def __init__(self, func: Callable[..., Any]) -> None:
        self.func = func

    @property
    def _why_no_weights(self) -> str:
        return "Give its function a third parameter, sample_weight."

    @property
    def _takes_weights(self) -> bool:
        return callable(self.func) and "sample_weight" in inspect.signature(self.func).parameters

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Call the function."""
        if not callable(self.func):
            raise ValueError(f"func must be a function of X and y, not {self.func!r:.80}.")
        check_consistent_length(X, y)
        arguments = {}
        if self._takes_weights:
            weights = 1.0 if sample_weight is None else copy.copy(sample_weight)
            arguments["sample_weight"] = as_weights(weights, count_rows(X) or 0)
        elif sample_weight is not None:
            raise ValueError("sample_weight was given, but func has no parameter of that name.")
        X, y = (None if data is None else copy.deepcopy(indexable(data)) for data in (X, y))
        result = self.func(X, y, **arguments)
        self.coef_, self._keys = as_numbers(result).ravel(), keys_of(result)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags
