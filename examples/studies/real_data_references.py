"""The models of the real-data study, and their ordinary bootstrap and jackknife by real refits."""

import tempfile
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Memory
from sklearn.base import clone
from sklearn.linear_model import (
    HuberRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
)
from sklearn.tree import DecisionTreeRegressor
from statsmodels.regression.quantile_regression import QuantReg

from examples.studies.real_data_sets import HEAPED
from skboot import MomentEstimator, StatisticEstimator, StatsmodelsEstimator, TwoStageLeastSquares

MODELS = ("OLS", "logistic", "Poisson", "Huber", "2SLS", "ratio", "tree")
QUANTILE_MODELS = ("quantile", "quantile regression")
CACHE = Memory(Path(tempfile.gettempdir()) / "skboot-references", verbose=0)
NEWTON = {"solver": "newton-cholesky", "tol": 1e-8}


@dataclass(frozen=True)
class Case:
    estimator: object
    X: np.ndarray
    y: np.ndarray
    point: np.ndarray | None = None  # where a prediction is tracked, in place of coefficients

    def predict_at_point(self, fitted):
        return fitted.predict(self.point)

    def refit(self, rows):
        try:
            fitted = clone(self.estimator).fit(self.X[rows], self.y[rows])
        except ValueError:
            return self.refit(slice(None)) * np.nan
        if self.point is not None:
            return self.predict_at_point(fitted)
        return np.append(getattr(fitted, "intercept_", []), fitted.coef_)


def outcome_and_first_column(X, y):
    return np.column_stack([y, X[:, 0]])


def quotient(means):
    return means[0] / means[1]


def quantile_of_y(level, X, y):
    return np.quantile(y, level)


def make_case(data_set, model):
    X, y, instrument = data_set.load()
    standardised = (X - X.mean(axis=0)) / X.std(axis=0)
    match model:
        case "OLS":
            return Case(LinearRegression(), standardised, y)
        case "logistic":
            return Case(LogisticRegression(C=np.inf, **NEWTON), standardised, y > np.median(y))
        case "Poisson":
            return Case(PoissonRegressor(alpha=0, **NEWTON), standardised, y / y.mean())
        case "Huber":
            return Case(HuberRegressor(max_iter=500), standardised, y / y.std())
        case "2SLS":
            estimator = TwoStageLeastSquares([0], [X.shape[1]])
            return Case(estimator, np.column_stack([X, instrument]), y)
        case "ratio":
            return Case(MomentEstimator(outcome_and_first_column, quotient), X, y)
        case "quantile":
            return Case(StatisticEstimator(partial(quantile_of_y, HEAPED[data_set])), X, y)
        case "quantile regression":
            return Case(StatsmodelsEstimator(QuantReg, fit_kwargs={"q": HEAPED[data_set]}), X, y)
    return Case(DecisionTreeRegressor(max_depth=4), X, y, X[[len(X) // 2]])


@CACHE.cache
def references(data_set, model, n_refits):
    """The estimate, the bootstrap's replicates, and the jackknife's shifts.

    The jackknife makes `n_refits // 2` refits, or one for each row if that is fewer. A quarter
    of them leave out one of the most extreme rows, and the others a random group of the rest.
    """
    case, rng = make_case(data_set, model), np.random.default_rng(1)
    n_rows, n_groups = len(case.y), min(n_refits // 2, len(case.y))
    basis = np.linalg.qr(np.column_stack([np.ones(n_rows), case.X, case.y]))[0]
    extreme, rest = np.split(np.argsort(-(basis**2).sum(axis=1)), [n_groups // 4])
    groups = [*extreme, *np.array_split(rng.permutation(rest), n_groups - extreme.size)]
    with warnings.catch_warnings(action="ignore"):
        estimate = case.refit(slice(None))
        replicates = [case.refit(rng.integers(n_rows, size=n_rows)) for _ in range(n_refits)]
        deletions = [case.refit(np.delete(np.arange(n_rows), group)) for group in groups]
    return estimate, np.array(replicates), np.array(deletions) - estimate
