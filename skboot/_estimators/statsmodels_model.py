"""A statsmodels model class behind scikit-learn's interface."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import column_or_1d, validate_data

from skboot._data.containers import as_weights, count_rows, declared_levels
from skboot._estimators import statsmodels_classes as classes
from skboot._estimators.inputs import prediction_input
from skboot._estimators.statsmodels_scores import (
    dispersion_positions,
    has_row_scores,
    score_function,
)
from skboot._own_estimator import HasRowScores
from skboot._recording import recorded_warnings
from skboot._typing import Array

# Where these arguments of statsmodels belong, for error messages. Others go to `fit` as they are.
_ADVICE_ON_ARGUMENTS = {
    "weights": "Pass it to fit, as sample_weight=",
    "var_weights": "Pass it to fit, as sample_weight=",
    "freq_weights": "Pass it to fit, as sample_weight=, and set weight_type='frequency'",
    "strata": "Make the strata a column of X, and fit the model inside a StatisticEstimator",
}


class _FitBySignature:
    """Show `sample_weight` in the signature of `fit` only if the model honours it.

    scikit-learn reads that signature to learn whether an estimator takes weights.
    """

    def __get__(self, instance: Any, owner: Any) -> Any:
        if instance is None:
            return owner._fit_weighted
        return (
            instance._fit_weighted
            if classes.weight_argument(instance.model)
            else instance._fit_plain
        )


class StatsmodelsEstimator(HasRowScores, RegressorMixin, BaseEstimator):
    """A statsmodels model with one coefficient for each column, as an estimator.

    `fit(X, y, sample_weight=None, offset=None, exposure=None, **by_row)` takes weights for `OLS`,
    `WLS` and `GLM`. The other classes ignore weights, so for them `fit` has no such argument.
    `by_row` are further arguments of the class with a value for each row, such as `groups`,
    `status` or `exog_infl`.

    For a binary, ordered or multinomial model, y may hold labels. A categorical y keeps its
    declared order, and the first label is the base outcome.

    Classes that read the order of the rows, such as those for time series, are refused.

    Parameters
    ----------
    model : type
        The model class, such as `statsmodels.api.Probit`.
    model_kwargs : dict, optional
        Further arguments of the class, such as `family`. An argument with a value for each row
        must go to `fit` instead.
    fit_kwargs : dict, optional
        Arguments of its `fit` method, such as `q` for `QuantReg`.
    fit_intercept : bool, default=True
        Whether to add a constant. Ordered, Cox and conditional models never get one.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_equations, n_features)
        The coefficients. In a zero-inflated or hurdle model they are those of the count equation.
        Further parameters, such as a dispersion, are left out.
    intercept_ : float or ndarray of shape (n_equations,)
        The constant, or 0; None in a model that can't have one.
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
        **by_row: ArrayLike,
    ) -> Self:
        """Fit the model."""
        return self._fit_weighted(X, y, None, offset, exposure, **by_row)

    def _fit_weighted(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        **by_row: ArrayLike,
    ) -> Self:
        """Fit the model, with weights that count as repeated rows."""
        import statsmodels.api as sm

        classes.check_class(self.model)
        if y is not None and np.asarray(y).shape[1:] == (2,):
            raise ValueError(
                "y must be one column. For counts of successes and failures, pass the share of "
                "successes as y, and the number of trials as sample_weight."
            )
        has_levels = self._reads_levels_of_y
        if classes.is_a(self.model, *classes.BINARY):
            has_levels = y is not None and isinstance(np.asarray(y).flat[0], str)
        y = self._as_codes(y) if has_levels and y is not None else y
        features, target = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        settings = copy.deepcopy(self.model_kwargs or {})  # GEE's fit modifies `cov_struct`
        for name, value in settings.items():
            if count_rows(value) == len(target):
                raise ValueError(
                    f"model_kwargs[{name!r}] has a value for each row, which would not follow its "
                    "row when rows are resampled. "
                    f"{_ADVICE_ON_ARGUMENTS.get(name, f'Pass it to fit, as {name}=')}."
                )
        arguments = self._row_arguments({"offset": offset, "exposure": exposure, **by_row})
        if "groups" in arguments:  # codes let the labels be of any type
            arguments["groups"] = np.unique(arguments["groups"], return_inverse=True)[1]
        elif classes.needs_groups(self.model):
            raise ValueError(
                f"{self.model.__name__} needs groups: call fit(X, y, groups=labels), and give "
                "BootstrapSE the same labels as clusters."
            )
        self._shapes = {name: value.shape[1:] for name, value in arguments.items()}
        model_class: Any = self.model
        if (weights := as_weights(sample_weight, len(target))) is not None:
            name = str(classes.weight_argument(model_class))
            arguments[name] = arguments.get(name, 1) * weights
            model_class = sm.WLS if model_class is sm.OLS else model_class
        endog, exog = target.astype(np.float64), self._design(features)
        model = model_class(endog, exog, **settings, **arguments)
        classes.check_model(model)
        results = model.fit(**classes.fit_defaults(model) | (self.fit_kwargs or {}))

        self.params_ = np.asarray(results.params)
        self._start = classes.start_of_coefficients(model, endog, exog)
        self._set_all_params(self.params_)
        self._fault = classes.silent_fault(model, results)
        self._dispersions = dispersion_positions(model)
        self._scale = float(results.scale) if classes.is_a(self.model, "GLM") else 1.0
        self._has_nuisance = classes.is_a(self.model, *classes.WITH_NUISANCE)
        # Valid values of y, from which `_without_data` makes up its rows.
        self._levels = (
            np.unique(endog)
            if has_levels
            else np.quantile(endog, np.linspace(0, 1, 9), method="nearest")
        )
        return self

    def _set_all_params(self, params: Array) -> None:
        self.params_, shift = params.reshape(self.params_.shape), int(self._has_constant)
        linear = self.params_[self._start : self._start + shift + self.n_features_in_].T
        self.coef_ = linear[..., shift:]
        self.intercept_: Any = linear[..., 0][()] if shift else 0.0
        if classes.is_a(self.model, *classes.WITHOUT_CONSTANT):
            self.intercept_ = None

    def _as_codes(self, y: Any) -> Array:
        """Number y's levels in their declared order, or else in sorted order."""
        import pandas as pd

        values = column_or_1d(y)
        levels, is_ordered = declared_levels(y)
        if pd.isna(values).any():
            raise ValueError("Input y contains NaN.")
        needs_order = classes.is_a(self.model, *classes.ORDERED)
        if needs_order and not is_ordered and isinstance(values[0], str):
            raise ValueError(
                f"{self.model.__name__} needs the order of y's labels, which text doesn't give. "
                "List them from low to high: pd.Categorical(y, ['low', 'high'], ordered=True)."
            )
        present = pd.Index(pd.unique(values))
        levels = present.sort_values() if levels is None else levels[levels.isin(present)]
        if len(levels) > 2 and classes.is_a(self.model, *classes.BINARY):
            raise ValueError(
                f"{self.model.__name__} takes two labels in y, not {list(levels)[:9]}."
            )
        self._labels = [
            f"{level:g}" if isinstance(level, float) else str(level) for level in levels
        ]
        self._coded_levels = np.asarray(levels)
        return levels.get_indexer(values)

    @property
    def _reads_levels_of_y(self) -> bool:
        return isinstance(self.model, type) and classes.is_a(
            self.model, *classes.WITH_LEVELS, *classes.BINARY
        )

    def predict(
        self,
        X: ArrayLike,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        **by_row: ArrayLike,
    ) -> Array:
        """The model's own prediction: the mean of y, for most classes."""
        exog = self._design(prediction_input(self, X))
        arguments = self._row_arguments({"offset": offset, "exposure": exposure, **by_row})
        if "exog_infl" in getattr(self, "_shapes", {}) and "exog_infl" not in arguments:
            raise ValueError(
                "The model was fitted with exog_infl, so predict needs it too. For the SEs of "
                "predictions, use statistic=lambda model: model.predict(X, exog_infl=...)."
            )
        model = self._without_data()
        if classes.is_a(
            self.model, "OrdinalGEE"
        ):  # which models the chance of exceeding each level
            thresholds = (np.tile(row, (len(exog), 1)) for row in np.eye(self._start))
            above = [model.predict(self.params_, np.c_[t, exog], **arguments) for t in thresholds]
            return -np.diff(above, axis=0, prepend=1, append=0).T
        try:
            prediction = model.predict(self.params_, exog, **arguments)
        except NotImplementedError as error:
            raise NotImplementedError(f"{self.model.__name__} makes no predictions.") from error
        return getattr(prediction, "predicted_values", prediction)

    def _without_data(self) -> Any:
        """Build the statsmodels model on a few made-up rows, in order to call its `predict`.

        That method gets the parameters and X as arguments, so the training data needn't be stored.
        """
        if hasattr(self, "_emptied_model"):  # pickles of version 0.1 hold the model
            return self._emptied_model
        rng, width = np.random.default_rng(0), self.n_features_in_
        endog = np.tile(self._levels, width + 2)
        arguments = {
            name: rng.random((endog.size, *shape)) for name, shape in self._shapes.items() if shape
        }
        if "groups" in self._shapes:
            arguments["groups"] = np.arange(endog.size) // self._levels.size
        exog = self._design(rng.random((endog.size, width)))
        with recorded_warnings():
            return self.model(endog, exog, **copy.deepcopy(self.model_kwargs or {}), **arguments)

    def _row_arguments(self, given: dict[str, Any]) -> dict[str, Array]:
        """Convert the arguments with a value for each row; refuse any that the class lacks."""
        for name, value in given.items():
            if isinstance(value, str):
                raise ValueError(f"{name}={value!r} can't name a column. Pass the column itself.")
            if name == "sigma" and np.ndim(value) == 2:
                raise ValueError(
                    "A covariance matrix of the rows can't follow them into a resample. Use OLS, "
                    "with clusters or block_size for the dependence."
                )
        arguments = {
            name: np.asarray(value, dtype=None if name in ("groups", "strata") else np.float64)
            for name, value in given.items()
            if value is not None
        }
        for name in arguments.keys() - classes.arguments_of(self.model):
            hint = " Pass them as sample_weight." * name.endswith("weights")
            raise ValueError(f"{self.model.__name__} takes no {name}.{hint}")
        return arguments

    def _has_row_scores(self) -> bool:
        return type(self) is StatsmodelsEstimator and has_row_scores(self.model)

    def _row_scores(self, X: Array, y: Any, by_row: dict[str, Any]) -> Callable[[Array], Array]:
        import pandas as pd

        y = np.ravel(y)
        if self._has_labels_in_y():
            y = pd.Index(self._coded_levels).get_indexer(y)
        # Some classes count the levels of y, so made-up rows at the end supply them all.
        rows = np.r_[: y.size, np.zeros(self._levels.size, np.intp)]
        arguments = {name: value[rows] for name, value in self._row_arguments(by_row).items()}
        endog, exog = np.r_[y.astype(np.float64), self._levels], self._design(X[rows])
        arguments |= copy.deepcopy(self.model_kwargs or {})
        of_all = score_function(self.model, endog, exog, arguments, self._scale)
        order = np.arange(self.params_.size).reshape(self.params_.shape).ravel("F")
        back = np.argsort(order)  # statsmodels lists a multinomial's parameters by equation

        def scores(params: Array) -> Array:
            if (params[self._dispersions] * self.params_.flat[self._dispersions] <= 0).any():
                return np.full((y.size, params.size), np.nan)
            found = of_all(params[order])
            if len(found) != rows.size:
                raise ValueError("The model left out some rows.")
            return found[: y.size] if self.params_.ndim == 1 else found[: y.size, back]

        return scores

    def _all_params(self) -> Array:
        return self.params_.ravel()

    def _bounded_positions(self) -> Array:
        n_linear = self.coef_.size + self._has_constant * np.size(self.intercept_)
        return np.setdiff1d(np.arange(self.params_.size), self._tracked_positions()[:n_linear])

    def _weight_arguments(self) -> tuple[str, ...]:
        return ("weights", "var_weights") if classes.weight_argument(self.model) else ()

    @property
    def _why_no_weights(self) -> str:
        return (
            f"statsmodels' {getattr(self.model, '__name__', 'model')} takes no weights. Only its "
            "OLS, WLS and GLM do, and GLM has the logit, probit and Poisson models too. For other "
            "models, repeat each row as often as it occurs."
        )

    def _has_labels_in_y(self) -> bool:
        return hasattr(self, "_labels")

    def _tracked_positions(self) -> Array:
        """Return the positions in `params_.ravel()` of the parameters that predictions use.

        The intercepts come first, then the coefficients, and then any nuisance parameters.
        """
        positions = np.arange(self.params_.size).reshape(self.params_.shape)
        start, shift = getattr(self, "_start", 0), int(self._has_constant)
        linear = positions[start : start + shift + self.coef_.shape[-1]]
        rest = (
            np.setdiff1d(positions, linear)
            if getattr(self, "_has_nuisance", False)
            else linear.ravel()[:0]
        )
        return np.r_[linear[:shift].ravel(), linear[shift:].T.ravel(), rest]

    def _adopt_coefficients(self) -> None:
        linear = np.r_[np.ravel(self.intercept_) if self._has_constant else [], self.coef_.ravel()]
        self.params_ = self.params_.copy()  # a shallow copy of the estimator shares the old array
        self.params_.flat[self._tracked_positions()[: linear.size]] = linear

    def _nuisance(self) -> dict[str, float]:
        """The parameters besides `intercept_` and `coef_` on which predictions depend."""
        if not self._has_nuisance:
            return {}
        rest = self._tracked_positions()[self.coef_.size + self._has_constant :]
        return {f"nuisance {number}": self.params_[i] for number, i in enumerate(rest)}

    def _dependent_covariance(self) -> str | None:
        kind = str((self.fit_kwargs or {}).get("cov_type"))
        return kind if kind.lower().startswith(("cluster", "hac", "nw")) else None

    def _takes_strata(self) -> bool:
        return "strata" in classes.arguments_of(self.model)

    def _equation_names(self) -> list[str]:
        """A multinomial model has an equation for each outcome but the first."""
        labels = getattr(self, "_labels", None) or [f"{level:g}" for level in self._levels]
        return [f"y={label}" for label in labels[1:]]

    @property
    def _has_constant(self) -> bool:
        return self.fit_intercept and not classes.is_a(self.model, *classes.WITHOUT_CONSTANT)

    def _design(self, X: Array) -> Array:
        return np.column_stack([np.ones(len(X)), X]) if self._has_constant else X
