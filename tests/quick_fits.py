"""scikit-learn's linear fits in NumPy, for tests that repeat them thousands of times."""

import numpy as np
import sklearn
from scipy.special import expit
from sklearn.linear_model import LinearRegression

_CHECKED_FIT = LinearRegression.fit


def least_squares(X, y, alpha=0.0):
    """The intercept and slopes of `Ridge(alpha)`."""
    centre = np.ones(len(y)) @ X / len(y)
    centred = X - centre
    slopes = np.linalg.solve(centred.T @ centred + alpha * np.eye(X.shape[1]), centred.T @ y)
    return np.r_[y.mean() - centre @ slopes, slopes]


def _newton(X, y, moments, start, weights=1.0, penalty=0.0):
    """`moments` gives y's mean and variance from the linear predictor. The intercept is free."""
    design = np.array([np.ones(len(y)), *X.T])
    ridge = np.diag([0.0] + [penalty] * X.shape[1])
    params = np.zeros(len(design)) if start is None else start
    for _ in range(50):
        mean, variance = moments(params @ design)
        gradient = design @ (weights * (mean - y)) + ridge @ params
        step = np.linalg.solve((design * (weights * variance)) @ design.T + ridge, gradient)
        params = params - step
        if np.abs(step).max() < 1e-6:  # so the next would be about 1e-12
            return params
    raise AssertionError("Newton's method did not converge")


def logistic(X, y, C, balanced=False):
    """The intercept and slopes of `LogisticRegression`, for two classes."""

    def moments(predictor):
        chance = expit(predictor)
        return chance, chance * (1 - chance)

    weights = 0.5 / np.where(y, y.mean(), 1 - y.mean()) if balanced else 1.0
    return _newton(X, y, moments, None, weights, 1 / C)


def poisson(X, y, start):
    """The intercept and slopes of `PoissonRegressor(alpha=0)`, from a `start` near them."""
    return _newton(X, y, lambda predictor: 2 * [np.exp(predictor)], start)


def quick_fit(self, X, y, sample_weight=None):
    """`LinearRegression.fit`, which on small data spends most of its time checking the input.

    Only refits, which skip the validation of parameters, take the normal equations. The point fit,
    and any input that is unusual, invalid or close to collinear, still go to scikit-learn.
    """
    weights = np.ones(np.shape(y)[:1]) if sample_weight is None else sample_weight
    if (
        sklearn.get_config()["skip_parameter_validation"]
        and self.fit_intercept
        and not self.positive
        and all(type(part) is np.ndarray and part.dtype == float for part in (X, y, weights))
        and X.shape[:-1] == y.shape == weights.shape == X.shape[:1]
        and len(X) > X.shape[1]
        and weights.min() > 0
    ):
        shares = weights / weights.sum()
        table = np.array([*X.T, y])
        centre = table @ shares
        table -= centre[:, None]
        moments = (table * shares) @ table.T
        if np.isfinite(moments).all():
            values, vectors = np.linalg.eigh(moments[:-1, :-1])
            if values[0] > 1e-6 * (values[-1] + centre[:-1] @ centre[:-1]):
                self.coef_ = vectors @ (moments[-1, :-1] @ vectors / values)
                self.intercept_ = centre[-1] - centre[:-1] @ self.coef_
                self.rank_ = self.n_features_in_ = X.shape[1]
                return self
    return _CHECKED_FIT(self, X, y, sample_weight)
