"""Measure how strongly a cross-validated model, or a gap between two, depends on single rows.

Resampling the out-of-fold predictions treats the folds as independent. But each fold's rows trained
the other folds' models, which matters if the errors change much with the training rows.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from skboot._data.containers import take_by_row
from skboot._typing import Array

_ROWS_TO_MEASURE_STABILITY = 1000  # which give the self-influence to about a tenth of itself
# With a self-influence h, least squares' intervals are too short by a share of about h.
_MOST_SELF_INFLUENCE = 0.1
# The SE of a difference is too small by a factor of about sqrt(1 + share). This is a tenth.
_MOST_SHARE_FROM_TRAINING = 0.2


class Stability:
    """Compares some rows' errors under a model that saw them, and under one that didn't."""

    def __init__(self, X: Any, y: Array | None, folds: Array) -> None:
        self._X, self._y, self._folds = X, y, folds
        self._rows = np.unique(
            np.linspace(0, len(folds) - 1, _ROWS_TO_MEASURE_STABILITY).astype(np.intp)
        )
        self._seen: dict[int, Array] = {}
        self._unseen: dict[int, Array] = {}

    def add(self, fitted: Any, fold: int, train: Array) -> None:
        """A fold's model predicts its own test rows, and those of the fold before, which it saw."""
        folds = self._folds[self._rows]
        is_seen = (folds == (fold - 1) % (self._folds.max() + 1)) & np.isin(self._rows, train)
        if self._y is None or not (rows := self._rows[is_seen | (folds == fold)]).size:
            return
        found = _residuals(fitted, take_by_row(self._X, rows, len(self._folds)), self._y[rows])
        for row, residual in zip(rows.tolist(), found, strict=False):
            (self._unseen if self._folds[row] == fold else self._seen)[row] = residual

    @cached_property
    def errors(self) -> Array:
        """(2, rows, outputs): the residuals of a model that didn't see a row, and one that did."""
        rows = sorted(self._seen.keys() & self._unseen.keys())
        return np.array([[side[row] for row in rows] for side in (self._unseen, self._seen)])

    @property
    def self_influence(self) -> float:
        """The share of a row's error that goes when a model is fitted to it. For OLS, its leverage.

        Rows that move their own predictions move their neighbours' too, which correlates the folds.
        """
        unseen, seen = self.errors
        return float(np.sum(unseen * (unseen - seen)) / (np.sum(unseen**2) or 1))

    def share_from_training(self, other: "Stability") -> float:
        """How much of the variance of two models' gap in squared error comes from their training.

        Two of K folds' models differ in 2 / (K - 1) of their training rows, and so show that much
        of it. With many folds, what they show is mostly a row's influence on its own error.
        """
        if not self.errors.size or self.errors.shape[:2] != other.errors.shape[:2]:
            return 0.0
        unseen, seen = (self.errors**2).sum(axis=2) - (other.errors**2).sum(axis=2)
        n_others, influence = self._folds.max(), max(self.self_influence, other.self_influence, 0)
        shown = np.var(unseen - seen) / (np.var(unseen) or 1)
        return float(shown * n_others / 2 / (1 + n_others * influence))


def check_stability(models: dict[str, Stability], compares: bool) -> Iterator[tuple[str, str]]:
    """Yield a flag and a message for unstable models and, if `compares`, for unstable pairs."""
    stable = []
    for name, own in models.items():
        if own.self_influence > _MOST_SELF_INFLUENCE:
            yield "invalid_scheme", _too_short(name, own.self_influence)
        elif compares:
            stable.append(name)
    if pairs := [
        f"{first!r} and {second!r}"
        for first, second in combinations(stable, 2)
        if models[first].share_from_training(models[second]) > _MOST_SHARE_FROM_TRAINING
    ]:
        yield (
            "invalid_scheme",
            f"The models {'; '.join(pairs)} predict so much alike that their difference depends "
            "strongly on the rows that they were trained on. The SE of that difference may be up "
            "to 30% too small, though each model's own SE is right. Multiply the difference's SE "
            "by 1.4, or compare the fitted models on separate test rows.",
        )


def _residuals(fitted: Any, X: Any, y: Array) -> Array:
    """(rows, outputs): y less its prediction, with an output for each class; or else no rows."""
    classes = np.ravel(getattr(fitted, "classes_", []))
    if classes.size and y.size == len(y):
        if hasattr(fitted, "predict_proba"):
            return np.asarray((y.reshape(-1, 1) == classes) - fitted.predict_proba(X))
        return np.asarray(
            1.0 * (y.reshape(-1, 1) == classes) - (fitted.predict(X)[:, None] == classes)
        )
    if y.dtype.kind not in "fiub" or not hasattr(fitted, "predict"):
        return np.empty((0, 1))
    return np.asarray(y.reshape(len(y), -1) - np.reshape(fitted.predict(X), (len(y), -1)) * 1.0)


def _too_short(name: str, influence: float) -> str:
    return (
        f"The intervals that involve {name!r} may be up to a fifth too short, so that 95% "
        "intervals cover only 90% of the time. That is because this model follows single rows "
        f"closely: a row's error shrinks by {min(influence, 1):.0%} once the model is fitted to "
        "it. For the full coverage, use alpha=0.02, or score the fitted model on separate test "
        "rows."
    )
