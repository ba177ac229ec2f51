"""A statsmodels model class behind scikit-learn's interface."""

import inspect
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import validate_data

from skboot._data.containers import as_weights, count_rows
from skboot._estimators.inputs import prediction_input
from skboot._typing import Array


class _FitBySignature:
    """Show `sample_weight` in the signature of `fit` only if the model honours it.

    scikit-learn reads that signature to learn whether an estimator takes weights.
    """

    def __get__(self, instance: Any, owner: Any) -> Any:
        if instance is None:
            return owner._fit_weighted
        return instance._fit_weighted if _weight_argument(instance.model) else instance._fit_plain


class StatsmodelsEstimator(RegressorMixin, BaseEstimator):
    """A statsmodels model with one coefficient for each column, as an estimator.

    `fit(X, y, sample_weight=None, offset=None, exposure=None)` takes weights for `OLS`, `WLS`
    and `GLM`. The other classes ignore weights, so for them `fit` has no such argument.

    Parameters
    ----------
    model : type
        The model class, such as `statsmodels.api.Probit`.
    model_kwargs : dict, optional
        Further arguments of the class, such as `family`. None may hold a value for each row.
    fit_kwargs : dict, optional
        Arguments of its `fit` method, such as `q` for `QuantReg`.
    fit_intercept : bool, default=True
        Whether to add a constant.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_equations, n_features)
        The coefficients. Further parameters, such as a dispersion, are left out.
    intercept_ : float or ndarray of shape (n_equations,)
        The constant, or 0.
    params_ : ndarray
        All parameters, as statsmodels orders them.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> line = StatsmodelsEstimator(sm.OLS).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
    >>> line.predict([[3.0]]).round(6)
    array([7.])
    """

    def __init__(
        self,
        model: type,
        model_kwargs: dict[str, Any] | None = None,
        fit_kwargs: dict[str, Any] | None = None,
        fit_intercept: bool = True,
    ) -> None:
        self.model = model
        self.model_kwargs = model_kwargs
        self.fit_kwargs = fit_kwargs
        self.fit_intercept = fit_intercept

    fit = _FitBySignature()

    def _fit_plain(
        self,
        X: ArrayLike,
        y: ArrayLike,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Fit the model."""
        return self._fit_weighted(X, y, None, offset, exposure)

    def _fit_weighted(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Fit the model, with weights that count as repeated rows."""
        import statsmodels.api as sm

        if not inspect.isclass(self.model):
            raise ValueError(f"model must be a statsmodels model class, not {self.model!r}.")
        features, target = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        settings = dict(self.model_kwargs or {})
        for name, value in settings.items():
            if count_rows(value) == len(target):
                raise ValueError(
                    f"model_kwargs[{name!r}] has a value for each row, which would not follow its "
                    "row when rows are resampled. Pass it to fit, as sample_weight, offset or "
                    "exposure."
                )
        by_row = self._row_arguments(offset, exposure)
        model_class: Any = self.model
        if (weights := as_weights(sample_weight, len(target))) is not None:
            by_row[str(_weight_argument(model_class))] = weights
            model_class = sm.WLS if model_class is sm.OLS else model_class
        endog, exog = target.astype(np.float64), self._design(features)
        model = model_class(endog, exog, **settings, **by_row)
        quiet = {"disp": False} if "disp" in inspect.signature(model.fit).parameters else {}
        results = model.fit(**{**quiet, **(self.fit_kwargs or {})})

        self.params_ = np.asarray(results.params)
        linear = self.params_[_linear_part(model, exog.shape[1])].T
        self.coef_ = linear[..., int(self.fit_intercept) :]
        self.intercept_ = linear[..., 0][()] if self.fit_intercept else 0.0
        # Only the model's `predict` is needed from here on, and pickles should hold no data.
        if hasattr(results, "remove_data"):
            results.remove_data()
        self._emptied_model = model
        return self

    def predict(
        self, X: ArrayLike, offset: ArrayLike | None = None, exposure: ArrayLike | None = None
    ) -> Array:
        """The model's own prediction: the mean of y, for most classes."""
        exog = self._design(prediction_input(self, X))
        return self._emptied_model.predict(
            self.params_, exog, **self._row_arguments(offset, exposure)
        )

    def _row_arguments(self, offset: Any, exposure: Any) -> dict[str, Array]:
        given = {"offset": offset, "exposure": exposure}
        arguments = {
            name: np.asarray(v, dtype=np.float64) for name, v in given.items() if v is not None
        }
        for name in arguments.keys() - inspect.signature(self.model).parameters.keys():
            raise ValueError(f"{self.model.__name__} takes no {name}.")
        return arguments

    def _design(self, X: Array) -> Array:
        return np.column_stack([np.ones(len(X)), X]) if self.fit_intercept else X


def _linear_part(model: Any, width: int) -> slice:
    """Where the columns' coefficients lie; zero-inflated models put their own first."""
    start = getattr(model, "k_inflate", 0)
    return slice(start, start + width)


def _weight_argument(model_class: Any) -> str | None:
    import statsmodels.api as sm

    if model_class is sm.GLM:
        return "freq_weights"
    return "weights" if model_class is sm.OLS or model_class is sm.WLS else None
