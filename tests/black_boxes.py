"""Estimators as users might write them."""

import numpy as np
from sklearn.linear_model import LinearRegression


class Plain:
    """A user's class that knows nothing of scikit-learn."""

    def fit(self, X, y, sample_weight=None):
        weighted = X.T if sample_weight is None else X.T * sample_weight
        self.coef_ = np.linalg.solve(weighted @ X, weighted @ y)
        return self


class Unweighted(Plain):
    def fit(self, X, y):
        return super().fit(X, y)


class Deaf(Plain):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y)


class Squaring(Plain):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y, None if sample_weight is None else sample_weight**2)


class Median:
    def fit(self, X, y=None, sample_weight=None):
        self.coef_ = np.quantile(X, 0.5, axis=0, weights=sample_weight, method="inverted_cdf")
        return self


class Total:
    def fit(self, X, y=None, sample_weight=None):
        self.coef_ = X.sum(axis=0) if sample_weight is None else sample_weight @ X
        return self


class Maximum:
    def fit(self, X, y=None):
        self.coef_ = X.max(axis=0)
        return self


class Curved:
    """The mean of sin(90 y) x, which hat functions of the residual can't follow."""

    def fit(self, X, y, sample_weight=None):
        self.coef_ = np.average(np.sin(90 * y)[:, None] * X, axis=0, weights=sample_weight)
        return self


class Meter:
    """A clock that only fits advance."""

    now, overhead, per_row = 0.0, 2e-3, 1e-6

    def fit(self, X, y, sample_weight=None):
        Meter.now += Meter.overhead + Meter.per_row * len(y)
        return super().fit(X, y, sample_weight)


class Metered(Meter, LinearRegression):
    pass
