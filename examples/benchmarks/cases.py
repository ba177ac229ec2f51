"""The benchmarks' data, and the closed-form SEs that errors are measured against."""

import numpy as np
from scipy import sparse
from scipy.special import expit
from sklearn.base import BaseEstimator
from sklearn.preprocessing import OneHotEncoder


def gaussian(n_rows, width, logistic=False):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, width))
    signal = X.sum(axis=1) / np.sqrt(width)
    if logistic:
        return X, (rng.random(n_rows) < expit(signal)).astype(int)
    return X, signal + (0.5 + np.abs(X[:, 0])) * rng.normal(size=n_rows)


def clustered(n_rows, n_clusters):
    """Five columns; they and the error each have a part that is shared within a cluster."""
    rng = np.random.default_rng(0)
    clusters = rng.integers(n_clusters, size=n_rows)
    values = rng.normal(size=(n_rows, 6)) + 0.3 * rng.normal(size=(n_clusters, 6))[clusters]
    return values[:, :5].copy(), values.sum(axis=1), clusters


def one_hot(n_rows, n_levels, logistic=False):
    """Five factors whose levels' frequencies fall as 1 / rank."""
    rng = np.random.default_rng(0)
    shares = 1 / np.arange(1, n_levels + 2)
    X = OneHotEncoder(drop="first").fit_transform(
        rng.choice(n_levels + 1, (n_rows, 5), p=shares / shares.sum())
    )
    signal = X @ rng.normal(0, 0.3, X.shape[1])
    if logistic:
        return X, (rng.random(n_rows) < expit(signal)).astype(int)
    return X, signal + (1 + np.abs(signal)) * rng.normal(size=n_rows)


def with_constant(X):
    ones = np.ones((X.shape[0], 1))
    return sparse.hstack([ones, X], format="csr") if sparse.issparse(X) else np.hstack([ones, X])


def gram(design, weights):
    if sparse.issparse(design):
        return (design.T @ sparse.diags_array(weights) @ design).toarray()
    return (design.T * weights) @ design


def sandwich(design, scores, curvatures, penalty=0.0, clusters=None):
    inverse = np.linalg.inv(
        gram(design, curvatures) + np.diag([0] + [penalty] * (design.shape[1] - 1))
    )
    if clusters is None:
        return np.sqrt(np.diag(inverse @ gram(design, scores**2) @ inverse))
    totals = np.array([np.bincount(clusters, column * scores) for column in design.T])
    return np.linalg.norm(inverse @ totals, axis=1)


def newton(design, y, weights, logistic, start=None):
    """The weighted fit, by the normal equations; with the last scores and curvatures."""
    theta = np.zeros(design.shape[1]) if start is None else start
    while True:
        mean = expit(design @ theta) if logistic else design @ theta
        curvatures = mean * (1 - mean) if logistic else np.ones(len(y))
        step = np.linalg.solve(
            gram(design, weights * curvatures), design.T @ (weights * (y - mean))
        )
        theta = theta + step
        if not logistic or np.abs(step).max() < 1e-4:
            return theta, y - (mean if logistic else design @ theta), curvatures


def numpy_hc0(X, y, logistic):
    design = with_constant(X)
    return sandwich(design, *newton(design, y, np.ones(len(y)), logistic)[1:])


def ridge_errors(model, X, y):
    if hasattr(model, "classes_"):
        chance = model.predict_proba(X)[:, 1]
        return sandwich(with_constant(X), y - chance, chance * (1 - chance), 1 / model.C)
    return sandwich(with_constant(X), y - model.predict(X), np.ones(len(y)), model.alpha)


def svc_errors(model, X, y):
    slack = np.maximum(1 - (2 * y - 1) * model.decision_function(X), 0)
    return sandwich(with_constant(X), slack, 1.0 * (slack > 0))


def huber_errors(model, X, y, clusters=None):
    """The scale is estimated too, but the errors are symmetric, so its noise drops out."""
    residual, bound = y - model.predict(X), model.epsilon * model.scale_
    scores, curvatures = np.clip(residual, -bound, bound), 1.0 * (np.abs(residual) < bound)
    return sandwich(with_constant(X), scores, curvatures, clusters=clusters)


class LogCosh(BaseEstimator):
    """A user's own M-estimator, fitted by reweighted least squares."""

    def fit(self, X, y, sample_weight=None):
        design, theta = with_constant(X), np.zeros(X.shape[1] + 1)
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        for _ in range(200):
            size = np.maximum(np.abs(y - design @ theta), 1e-9)
            previous, theta = theta, newton(design, y, weights * np.tanh(size) / size, False)[0]
            if np.abs(theta - previous).max() < 1e-7:
                break
        self.intercept_, self.coef_ = theta[0], theta[1:]
        return self


def log_cosh_errors(model, X, y):
    scores = np.tanh(y - X @ model.coef_ - model.intercept_)
    return sandwich(with_constant(X), scores, 1 - scores**2)
