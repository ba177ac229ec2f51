"""Each model's asymptotic SEs, from formulas that the package doesn't use."""

import numpy as np
from sklearn.base import clone

from examples.benchmarks.cases import gram, sandwich, with_constant

REFITS = 8  # for a factor that all parameters share


def spread(influence):
    return np.linalg.norm(influence - influence.mean(axis=0), axis=0)


def huber(model, X, y):
    """The scale is estimated too, which matters when the errors are skewed."""
    design, size = with_constant(X), (y - model.predict(X)) / model.scale_
    clipped = np.clip(size, -model.epsilon, model.epsilon)
    scores = np.column_stack([design * clipped[:, None], (clipped**2 - 1) / 2])
    hessian = gram(np.column_stack([design, size]), (size == clipped) / model.scale_)
    return spread(scores @ np.linalg.inv(hessian))[:-1]


def squared_hinge(model, X, y):
    slacks = np.maximum(
        1 - (2 * (y[:, None] == model.classes_) - 1) * model.decision_function(X), 0
    )
    errors = np.array([sandwich(with_constant(X), slack, 1.0 * (slack > 0)) for slack in slacks.T])
    return np.r_[errors[:, 0], errors[:, 1:].ravel()]


def least_squares_influence(design, residual):
    return (design * residual[:, None]) @ np.linalg.inv(design.T @ design)


def lasso(model, X, y):
    """Of the coefficients that aren't zero, if they are clear of it."""
    is_active, errors = np.r_[True, model.coef_ != 0], np.full(X.shape[1] + 1, np.nan)
    design = with_constant(X)[:, is_active]
    errors[is_active] = spread(least_squares_influence(design, y - model.predict(X)))
    return errors


def first_five_predictions(model, X, y):
    design = with_constant(X)
    return spread(least_squares_influence(design, y - model.predict(X)) @ design[:5].T)


def standardised(pipeline, X, y):
    """The slopes are those of X times its SDs, and the intercept is the mean of y."""
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    slopes = least_squares_influence(Z, y - pipeline.predict(X))
    slopes += pipeline[-1].coef_ * (Z**2 - 1) / 2 / len(y)
    return spread(np.column_stack([y / len(y), slopes]))


def stratified(labels):
    def errors(model, X, y):
        influence, sizes = (
            least_squares_influence(with_constant(X), y - model.predict(X)),
            np.bincount(labels),
        )
        means = np.array([np.bincount(labels, column) / sizes for column in influence.T]).T
        return spread((influence - means[labels]) * np.sqrt(sizes / (sizes - 1))[labels, None])

    return errors


def refit_moves(model, X, y):
    """The slopes of real refits to ordinary resamples, about their mean and scaled for it."""
    draws = np.random.default_rng(1).integers(len(y), size=(REFITS, len(y)))
    fits = np.array([clone(model).fit(X[rows], y[rows]).coef_.ravel() for rows in draws])
    return (fits - fits.mean(axis=0)) * np.sqrt(REFITS / (REFITS - 1))


def sgd(model, X, y):
    """Its own noise decides, and is about the same for every slope."""
    return np.r_[np.nan, np.full(X.shape[1], np.sqrt(np.mean(refit_moves(model, X, y) ** 2)))]


def wide(model, X, y):
    """The slopes' sandwich, times the factor by which real refits exceed it at this p/N."""
    design = with_constant(X)
    if hasattr(model, "classes_"):
        chances, width = model.predict_proba(X), design.shape[1]
        by_class = (chances[:, :, None] * design[:, None]).reshape(len(y), -1)
        hessian = np.eye(by_class.shape[1]) / model.C - by_class.T @ by_class
        for k, chance in enumerate(chances.T):
            block = slice(k * width, (k + 1) * width)
            hessian[block, block] += gram(design, chance)
        residuals = (y[:, None] == model.classes_) - chances
        scores = (residuals[:, :, None] * design[:, None]).reshape(len(y), -1)
    else:
        hessian, scores = design.T @ design, design * (y - model.predict(X))[:, None]
    inverse = np.linalg.inv(hessian)
    variances = np.einsum("ij,ij->i", inverse @ (scores.T @ scores), inverse)
    slopes = np.sqrt(variances).reshape(-1, design.shape[1])[:, 1:]
    factor = np.sqrt(np.mean((refit_moves(model, X, y) / slopes.ravel()) ** 2))
    return np.r_[np.full(len(slopes), np.nan), factor * slopes.ravel()]
