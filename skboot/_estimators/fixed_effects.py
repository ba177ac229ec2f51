"""A linear or Poisson model with an effect for each level of some factors."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import linear_model as lm
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from skboot._data import containers
from skboot._data.geometry import Geometry, least_squares, whiten
from skboot._estimators.absorbed_poisson import Separation, fit_poisson
from skboot._estimators.absorbing import Factors, are_explained, check_same_kind, read_factors
from skboot._estimators.statsmodels_model import StatsmodelsEstimator
from skboot._estimators.two_stage import TwoStageLeastSquares, fit_from_moments
from skboot._own_estimator import KEEPS_WITHIN_ROWS, AbsorbsFactors, WithinRows, described
from skboot._recording import recorded_warnings
from skboot._typing import Array

_SHARE_LEFT_OF_A_LOST_DIRECTION = 1e-10  # of its sum of squares; demeaning errs by far less
_LEAST_SQUARES = (
    *(lm.LinearRegression, lm.Ridge, lm.Lasso, lm.ElasticNet, TwoStageLeastSquares),
    *(lm.RidgeCV, lm.LassoCV, lm.ElasticNetCV),
)


class FixedEffects(AbsorbsFactors, MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """A linear or Poisson model with an effect for each level of some factors, without dummies.

    The effects are removed from y and from the other columns, and `estimator` is fitted to what is
    left. That gives the slopes of the model with a dummy for every level. A penalty doesn't apply
    to the effects. It needs the extra `panel`.

    A row that is alone in a level says nothing about the slopes, and is left out. A Poisson model
    also leaves out rows whose fitted mean would be exactly zero, as in a level with only zeros.
    In `predict`, a new level is given the average of its factor's effects.

    Parameters
    ----------
    estimator : estimator, default=None
        `LinearRegression` (the default), `Ridge`, `Lasso`, `ElasticNet`, a tuner of those such as
        `RidgeCV` or `GridSearchCV`, `TwoStageLeastSquares` or `PoissonRegressor`. Its
        `fit_intercept` is ignored. It gets X without the absorbed columns, so any positions in
        `TwoStageLeastSquares` refer to the columns that are left.
    absorb : list, default=()
        The factors: columns of X, by name or position. A tuple within the list is the interaction
        of its columns, as in `["firm", ("state", "year")]`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_slopes,)
        The slopes of the other columns. It is NaN for a column that the effects explain.
    effects_ : dict
        For each entry of `absorb`, a Series of its levels' effects. There is no separate intercept:
        the first factor's effects include it, and those of any other factor have a mean of zero.

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"hours": [1, 2, 4, 6], "worker": ["a", "a", "b", "b"]})
    >>> model = FixedEffects(absorb=["worker"]).fit(X, [3, 5, 18, 22])
    >>> model.coef_.round(6), model.effects_["worker"].round(6).to_dict()
    (array([2.]), {'a': 1.0, 'b': 10.0})
    """

    def __init__(self, estimator: Any = None, absorb: Sequence[Any] = ()) -> None:
        self.estimator = estimator
        self.absorb = absorb

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the slopes and the effects."""
        import pandas as pd

        model, alpha = _least_squares_form(self.estimator)
        if y is None:
            raise ValueError("FixedEffects requires y to be passed, but the target y is None.")
        if np.asarray(y).shape[1:] > (1,):
            raise ValueError("FixedEffects takes one outcome. Fit each of them separately.")
        features, labels = self._split(X, reset=True)
        features, target = check_X_y(features, y, dtype=np.float64, y_numeric=True, estimator=self)
        weights = containers.as_weights(sample_weight, len(target))
        everywhere = read_factors(labels, self._factor_names)
        self._is_poisson = alpha is not None
        is_used = np.ones(len(target), dtype=bool) if weights is None else weights > 0
        weighted = everywhere[is_used]
        demean = _demean_counts if self._is_poisson else _demean
        is_used, factors, columns, means, mu, separations = demean(
            everywhere, features, target, weights, is_used, alpha
        )
        self._separations = [vars(found) for found in separations]  # so no class is pickled
        is_kept = ~factors.singletons()
        if not is_kept.any():
            raise ValueError(
                "Every row is alone in a level of an absorbed factor (1 sample each), so the "
                "effects leave nothing to fit the slopes on."
            )
        rows = np.flatnonzero(is_used)[is_kept]
        own = None if weights is None else weights[rows]
        columns = columns if is_kept.all() else columns[is_kept]
        if mu is not None:
            columns *= np.sqrt(mu[is_kept])[:, None]
        if alpha:  # Ridge penalises the summed loss, and PoissonRegressor the mean loss
            model.set_params(alpha=alpha * np.sum(is_used if weights is None else weights[is_used]))
        design = columns[:, :-1]
        if self._slope_names:
            design = pd.DataFrame(design, columns=self._slope_names, copy=False)
        kept = factors[is_kept]
        fitted = _fitted(model, design, columns[:, -1], own, kept)
        inner = getattr(fitted, "best_estimator_", fitted)
        is_free = np.asarray(columns[:, :-1].any(axis=0))
        self._set_effects(inner, is_free, weighted, factors, means)
        if KEEPS_WITHIN_ROWS.get():
            n_separated = len(weighted.codes[0]) - int(is_used.sum())
            self._within = WithinRows(
                *(fitted, design, columns[:, -1], own, rows, len(target)),
                *(kept.codes, int((~is_kept).sum()), n_separated),
                None if mu is None else mu[is_kept],
            )
        return self

    def _set_effects(
        self, inner: Any, is_free: Array, weighted: Factors, factors: Factors, means: list[Array]
    ) -> None:
        import pandas as pd

        used = described(inner)._coefficient_columns()
        self._used = np.arange(is_free.size) if used is None else used
        self.coef_ = np.where(is_free[self._used], inner.coef_, np.nan)
        # Each factor's part of the columns that have a slope, and then its effects. The last row
        # is the average over the fitted rows, which stands for a level that the fit didn't see.
        self._tables: list[Array] = []
        self._levels = weighted.levels
        for own, codes, present, labels in zip(
            means, factors.codes, factors.levels, weighted.levels, strict=True
        ):
            parts = own[:, self._used]
            found = np.column_stack([parts, own[:, -1] - parts @ np.nan_to_num(self.coef_)])
            average = np.average(found, axis=0, weights=np.bincount(codes))
            if self._tables:
                self._tables[0] += average
                found, average = found - average, 0 * average
            table = np.tile(average, (len(labels) + 1, 1))
            table[:-1, -1] = -np.inf  # which stays for the levels whose counts are all zero
            table[slice(-1) if present is labels else labels.get_indexer(present)] = found
            self._tables.append(table)
        self.effects_ = {
            key: pd.Series(table[:-1, -1], labels)
            for key, table, labels in zip(self.absorb, self._tables, self._levels, strict=False)
        }

    def predict(self, X: ArrayLike) -> Array:
        """The predicted mean. A level that the fit didn't see gets its factor's average effect."""
        features, parts = self._features_and_effects(X, slice(-1, None))
        predictor = features @ np.nan_to_num(self.coef_) + parts[:, 0]
        return np.exp(predictor) if self._is_poisson else predictor

    def _lost_without(self, within: WithinRows, is_left: Array) -> Array:
        X = np.asarray(within.X)[is_left]
        X = X if within.mu is None else X / np.sqrt(within.mu[is_left])[:, None]
        factors = Factors(within.codes, [np.arange(own.max() + 1) for own in within.codes])
        left = factors[is_left].demeaned(X, None)[0]
        basis = whiten(np.asarray(within.X).T @ np.asarray(within.X))[0]
        shares, directions = np.linalg.eigh(basis.T @ (left.T @ left) @ basis)
        lost = basis @ directions[:, shares < _SHARE_LEFT_OF_A_LOST_DIRECTION]
        loadings = np.abs(lost) / np.maximum(np.linalg.norm(basis, axis=1), 1e-300)[:, None]
        return np.asarray((loadings > _SHARE_LEFT_OF_A_LOST_DIRECTION**0.5).any(axis=1))[self._used]

    def _features_and_effects(self, X: Any, columns: slice = slice(None)) -> tuple[Array, Array]:
        check_is_fitted(self)
        features, labels = self._split(X, reset=False)
        features = check_array(features, dtype=np.float64, estimator=self)[:, self._used]
        new, parts = read_factors(labels, self._factor_names), np.zeros(())
        for name, table, known, codes, own in zip(
            self._factor_names, self._tables, self._levels, new.codes, new.levels, strict=True
        ):
            check_same_kind(name, known, own)
            parts = parts + table[known.get_indexer(own), columns][codes]
        for found in self._separations:
            parts[Separation(**found).holds(new, features), -1] = -np.inf
        return features, parts

    @property
    def _factor_names(self) -> list[str]:
        keys = [key if isinstance(key, tuple) else (key,) for key in self.absorb]
        return [":".join(map(str, key)) for key in keys] or ["the constant"]

    def _split(self, X: Any, reset: bool) -> tuple[Any, list[list[Any]]]:
        """The columns that aren't absorbed, and each factor's columns."""
        if not containers.is_frame(X):
            X = check_array(X, dtype=None, ensure_all_finite=False, estimator=self)
        validate_data(self, X, skip_check_array=True, reset=reset)
        if isinstance(self.absorb, str):
            raise ValueError(f"absorb must be a list of columns, such as [{self.absorb!r}].")
        names, width = containers.table_columns(X), X.shape[1]
        keys = [key if isinstance(key, tuple) else (key,) for key in self.absorb]
        positions = [[_position(one, names, width) for one in key] for key in keys]
        others = [i for i in range(width) if not any(i in own for own in positions)]
        if positions and not others:
            raise ValueError(
                f"All {width} feature(s) of X are absorbed, so it has no slope to fit."
            )
        columns = names or list(range(width))
        if reset:
            self._slope_columns = [columns[i] for i in others]
            self._slope_names = containers.names_of(self._slope_columns)
            self._absorbed_columns = [columns[i] for own in positions for i in own]
        labels = [[_labels(X, columns[i]) for i in own] for own in positions]
        features = containers.columns_at(X, [names[i] for i in others]) if names else X[:, others]
        return features, labels or [[np.zeros(X.shape[0], np.intp)]]


def _labels(X: Any, name: Any) -> Any:
    column = X[:, name] if isinstance(X, np.ndarray) else containers.columns_at(X, name)
    return column if containers.is_pandas(column) else np.asarray(column)


def _position(key: Any, names: list[Any], width: int) -> int:
    if key in names:
        return names.index(key)
    if isinstance(key, Integral) and -width <= int(key) < width:
        return int(key) % width
    hint = containers.close_names(key, names) if names else f"It has {width} unnamed columns."
    raise ValueError(f"absorb lists {key!r}, which is not a column of X. {hint}")


def _least_squares_form(estimator: Any) -> tuple[Any, float | None]:
    """The unfitted model for the demeaned columns, and a Poisson model's alpha or else None."""
    estimator = lm.LinearRegression() if estimator is None else estimator
    name = type(estimator).__name__
    if type(estimator) is StatsmodelsEstimator:
        name = getattr(estimator.model, "__name__", name)
        twins = {"OLS": None, "WLS": None, "Poisson": lm.PoissonRegressor(alpha=0)}
        if name in twins:
            return _least_squares_form(twins[name])
    if type(estimator) is lm.PoissonRegressor:
        model = lm.Ridge() if estimator.alpha else lm.LinearRegression()
        return model.set_params(fit_intercept=False), float(estimator.alpha)
    if type(estimator) in _LEAST_SQUARES:
        return clone(estimator).set_params(fit_intercept=False), None
    if hasattr(estimator, "cv") and type(getattr(estimator, "estimator", None)) in _LEAST_SQUARES:
        return clone(estimator).set_params(estimator__fit_intercept=False), None
    if hasattr(estimator, "steps") or hasattr(estimator, "estimator"):
        raise ValueError(
            f"Fixed effects can't be absorbed for this {name}. Leave out the formula, and make "
            "FixedEffects the model within it. To scale a column in a formula, write scale(x)."
        )
    raise ValueError(
        f"FixedEffects can't absorb effects for {name}. Only least squares (with or without a "
        "penalty), 2SLS and Poisson regression can be fitted on demeaned columns. Other losses "
        "need a dummy for each level, and a logit with many such dummies is biased in short "
        "panels."
    )


Demeaned = tuple[Array, Factors, Array, list[Array], Array | None, list[Separation]]


def _demean(factors: Factors, X: Array, y: Array, weights: Any, is_used: Array, _: Any) -> Demeaned:
    """The mask of the rows used, their factors, their demeaned [X, y], and the factors' parts."""
    columns = np.empty((X.shape[1] + 1, len(y))).T
    columns[:, :-1], columns[:, -1] = X, y
    if not is_used.all():
        factors, columns, weights = factors[is_used], columns[is_used], weights[is_used]
    demeaned, means = factors.demeaned(columns, weights)
    demeaned[:, :-1][:, are_explained(columns[:, :-1], demeaned[:, :-1], weights)] = 0
    return is_used, factors, demeaned, means, None, []


def _demean_counts(
    factors: Factors, X: Array, y: Array, weights: Any, is_used: Array, alpha: Any
) -> Demeaned:
    """The same for Poisson's working response, without the separated rows, and with the means."""
    if y.min() < 0 or not y[is_used].any():
        raise ValueError("A Poisson model needs a y that is never negative, and not always zero.")
    weights, is_used = np.ones(len(y)) if weights is None else weights, is_used.copy()
    is_used[is_used] = ~factors[is_used].in_levels_without(y[is_used] > 0)
    separations: list[Separation] = []
    while True:
        own = factors[is_used]
        fit = fit_poisson(own, X[is_used], y[is_used], weights[is_used], alpha)
        if not fit.is_separated.any():
            return is_used, own, fit.demeaned, fit.means, fit.mu, separations
        separations.append(Separation.of(own, X[is_used], fit.step))
        is_used[is_used] = ~fit.is_separated


def _fitted(model: Any, X: Any, y: Array, weights: Array | None, factors: Factors) -> Any:
    if type(model) is lm.LinearRegression and not model.positive:
        # Its own solver is slower, and drops a column whose scale is far below another's.
        model.fit(X[:2], y[:2])
        model.coef_ = least_squares(np.asarray(X), y, weights)
        del model.rank_, model.singular_
        return model
    if type(model) is not TwoStageLeastSquares:
        return model.fit(X, y, **{} if weights is None else {"sample_weight": weights})
    with recorded_warnings():  # its F statistic doesn't know of the effects' degrees of freedom
        model.fit(X, y, weights)
    weights = np.ones(len(y)) if weights is None else weights
    n_effects = sum(len(labels) - 1 for labels in factors.levels) + 1
    geometry = Geometry.of(np.column_stack([X, y]), weights, False)
    fit_from_moments(model, geometry, max(weights.sum(), len(y)) - n_effects)
    return model
