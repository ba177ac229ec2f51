"""Logistic regression by a pilot fit and a single Newton step."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit, logit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import validate_data

from skboot._data.geometry import Geometry, whiten
from skboot._data.matrices import weighted_gram
from skboot._estimators.inputs import prediction_input, row_weights
from skboot._typing import Array
from skboot._warnings import BootstrapWarning

# A pilot fit that needs more Newton steps than this is taken to have separated classes, whose
# coefficients diverge. The number is a judgement: fewer would fail slow but finite fits, and more
# would only spend time on diverging ones.
_MOST_PILOT_STEPS = 12


class OneStepLogisticRegression(ClassifierMixin, BaseEstimator):
    """Unpenalised binary logistic regression: a pilot fit, then one Newton step on all rows.

    The pilot fit uses `floor(N**0.7)` of the N rows, evenly spaced in the sorted data. The fit
    is therefore deterministic, and a row of weight 2 counts as two rows.

    Parameters
    ----------
    fit_intercept : bool, default=True
        Whether to add a constant.

    Attributes
    ----------
    coef_ : ndarray of shape (1, n_features)
        The coefficients.
    intercept_ : ndarray of shape (1,)
        The constant, or 0.
    classes_ : ndarray of shape (2,)
        The labels; the model is for the probability of the second.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100_000, 2))
    >>> y = X @ [1.0, -0.5] > rng.logistic(size=100_000)
    >>> OneStepLogisticRegression().fit(X, y).coef_.round(1)
    array([[ 1. , -0.5]])
    """

    def __init__(self, fit_intercept: bool = True) -> None:
        self.fit_intercept = fit_intercept

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the pilot and take the step; warn if one step is not enough."""
        features, labels = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(labels)
        if type_of_target(labels) != "binary":
            raise ValueError("Only binary classification is supported.")
        weights = row_weights(sample_weight, len(labels))
        classes = np.unique(labels[weights > 0])
        if classes.size < 2:
            raise ValueError("The data hold only one class; two are needed.")
        events = (labels == classes[1]).astype(np.float64)

        geometry = Geometry.of(features, weights, self.fit_intercept)
        design = geometry.augment(features)
        order = pilot_order(features, events)
        counts = pilot_counts(weights[order, None])[:, 0]
        pilot = order[counts > 0]
        start, rank, converged = self._fit_pilot(design[pilot], events[pilot], counts[counts > 0])
        step, basis = _newton_step(design, events, weights, start)
        theta = start + step

        self.classes_ = classes
        raw = geometry.to_raw(theta)
        self.coef_ = raw[None, int(self.fit_intercept) :]
        self.intercept_ = raw[:1] if self.fit_intercept else np.zeros(1)

        next_step = basis @ (basis.T @ (design.T @ (weights * (events - expit(design @ theta)))))
        variances = (basis**2).sum(axis=1) * min(weights[weights > 0].mean(), 1)
        if rank < geometry.whitener.shape[1]:
            _warn_of_pilot("missed a rare level, or its classes are separated")
        elif not converged:
            _warn_of_pilot("has separated classes")
        elif (next_step**2 > variances).any():
            _warn_of_pilot("is so far off that a second step would add over a standard error")
        return self

    def _fit_pilot(self, design: Array, events: Array, counts: Array) -> tuple[Array, int, bool]:
        """Maximise the pilot's likelihood by Newton's method with step halving.

        Returns the coefficients, the rank of the Hessian, and whether the steps converged. If they
        didn't, the coefficients are the starting values.
        """
        start = np.zeros(design.shape[1])
        if self.fit_intercept:
            start[0] = logit((counts @ events + 0.5) / (counts.sum() + 1))
        theta = start
        for _ in range(_MOST_PILOT_STEPS):
            step, basis = _newton_step(design, events, counts, theta)
            loss = _loss(design, events, counts, theta)
            while _loss(design, events, counts, theta + step) > loss * (1 + 1e-9):
                step /= 2
            theta = theta + step
            if np.abs(design @ step).max() < 1e-6:
                return theta, basis.shape[1], True
        # At diverging coefficients the Hessian is nearly zero, so a step from there would be huge.
        return start, basis.shape[1], False

    def decision_function(self, X: ArrayLike) -> Array:
        """The log-odds of the second class."""
        return prediction_input(self, X) @ self.coef_[0] + self.intercept_[0]

    def predict_proba(self, X: ArrayLike) -> Array:
        """The probabilities of the two classes."""
        log_odds = self.decision_function(X)
        return np.column_stack([expit(-log_odds), expit(log_odds)])

    def predict(self, X: ArrayLike) -> Any:
        """The likelier class."""
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def pilot_order(X: Array, events: Array) -> Array:
    """Return an order of the rows that depends only on their values, not on their positions.

    Rows are sorted by outcome, and then by a fixed linear combination of the columns.
    """
    return np.lexsort((X @ np.cos(np.arange(1, X.shape[1] + 1)), events))


def pilot_counts(weights: Array) -> Array:
    """Count how often a systematic sample of floor(N^0.7) points draws each row.

    The points are evenly spaced along the cumulative weight. `weights` and the result have shape
    (rows, resamples), with the rows in `pilot_order`. N is the total weight, or the number of rows
    with any weight if that is larger.
    """
    cumulative = np.cumsum(weights, axis=0)
    n_rows = np.maximum(np.rint(cumulative[-1]), np.count_nonzero(weights, axis=0))
    size = np.floor(n_rows**0.7 * (1 + 1e-12))  # or 1024**0.7 would round down to 127
    return np.diff(np.floor(cumulative * size / cumulative[-1] + 0.5), axis=0, prepend=0)


def _newton_step(design: Array, events: Array, weights: Array, theta: Array) -> tuple[Array, Array]:
    """Return the step H⁻¹X'W(y - p) from `theta`, and a matrix T with TT' = H⁻¹.

    H = X'W diag(p(1 - p)) X is the Hessian. T has as many columns as H has rank.
    """
    chance = expit(design @ theta)
    basis, _ = whiten(weighted_gram(design, weights * chance * (1 - chance)))
    return basis @ (basis.T @ (design.T @ (weights * (events - chance)))), basis


def _loss(design: Array, events: Array, weights: Array, theta: Array) -> float:
    """Return the weighted negative log-likelihood."""
    return -weights @ log_expit((2 * events - 1) * (design @ theta))


def _warn_of_pilot(fault: str) -> None:
    warnings.warn(
        f"The pilot sample {fault}, so one Newton step leaves the coefficients short of the "
        "optimum. Use LogisticRegression instead, or merge rare levels.",
        BootstrapWarning,
        stacklevel=3,
    )
