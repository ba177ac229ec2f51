"""scikit-learn's common metrics, as functions of sums over the rows.

A row adds values to a few of a metric's cells, and `combine` takes sums of shape
(resamples, cells) to one score for each resample.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import xlogy

from skboot._typing import Array

Entries = list[tuple[Array | int, Array | float]]  # each row's cell, and what it adds there


@dataclass(frozen=True)
class Metric:
    method: str  # of the model
    n_cells: int
    entries: Callable[[Array, Array], Entries]  # of y and the model's response
    combine: Callable[[Array], Array]
    tolerance: float = 1e-6  # beside scikit-learn's score, which may be in single precision
    known_sums: Array | None = None  # over all rows

    def sums(self, y: Array, response: Array, weights: Array) -> Array:
        """(2, cells): of what the rows add, and of its size."""
        if self.known_sums is not None:
            return np.array([self.known_sums] * 2)
        sums = np.zeros((2, self.n_cells))
        for cell, value in self.entries(y, response):
            weighted = weights * value
            if np.ndim(cell):  # counts, which are their own size
                sums += np.bincount(cell, weighted, self.n_cells)
            else:
                sums[:, cell] += weighted.sum(), np.abs(weighted).sum()
        return sums


def read_metric(
    name: str, classes: Array | None, y: Array, responses: dict[str, Array]
) -> Metric | None:
    """None for a metric, or a kind of target, that isn't modelled."""
    if classes is None:
        is_numeric = y.dtype.kind in "fiub" and "predict" in responses
        return _regression(name, y) if is_numeric and responses["predict"].size == y.size else None
    if name in ("neg_log_loss", "neg_brier_score"):
        return Metric("predict_proba", 2, partial(_probability_loss, name, classes), _minus_mean)
    kind, _, average = name.partition("_")
    combine: Callable[[Array], Array]
    if kind in _RATIOS:
        combine = partial(_averaged, kind, average, int(classes[-1] == 1))
    elif name in _OF_THE_CONFUSION:
        combine = _OF_THE_CONFUSION[name]
    else:
        return None
    return Metric("predict", 3 * classes.size, partial(_confusion, classes), combine)


def ratio(numerator: Array, denominator: Array) -> Array:
    """Zero where it is undefined, as in scikit-learn."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)


def _codes(classes: Array, labels: Array) -> Array:
    if classes.size == 2:
        return (labels == classes[1]).astype(np.int32)
    return np.minimum(np.searchsorted(classes, labels), classes.size - 1)


def _confusion(classes: Array, y: Array, predicted: Array) -> Entries:
    """Cells for each class's hits, its true rows and its predicted rows."""
    truth, guess = _codes(classes, y), _codes(classes, predicted)
    return [(truth, truth == guess), (truth + classes.size, 1), (guess + 2 * classes.size, 1)]


_RATIOS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "precision": lambda hits, true, predicted: ratio(hits, predicted),
    "recall": lambda hits, true, predicted: ratio(hits, true),
    "f1": lambda hits, true, predicted: ratio(2 * hits, true + predicted),
    "jaccard": lambda hits, true, predicted: ratio(hits, true + predicted - hits),
}


def _averaged(kind: str, average: str, positive: int, sums: Array) -> Array:
    hits, true, predicted = np.hsplit(sums, 3)
    if average == "micro":
        return _RATIOS[kind](*(part.sum(axis=1) for part in (hits, true, predicted)))
    by_class = _RATIOS[kind](hits, true, predicted)
    if not average:
        return by_class[:, positive]
    weights = true if average == "weighted" else _is_present(true + predicted)
    return (by_class * weights).sum(axis=1) / weights.sum(axis=1)


def _is_present(totals: Array) -> Array:
    return totals > 1e-12 * totals.sum(axis=1, keepdims=True)


def _balanced_accuracy(sums: Array) -> Array:
    hits, true, _ = np.hsplit(sums, 3)
    return (ratio(hits, true) * _is_present(true)).sum(axis=1) / _is_present(true).sum(axis=1)


def _matthews(sums: Array) -> Array:
    hits, true, predicted = np.hsplit(sums / np.hsplit(sums, 3)[1].sum(axis=1)[:, None], 3)
    spread = (1 - (true**2).sum(axis=1)) * (1 - (predicted**2).sum(axis=1))
    return ratio(hits.sum(axis=1) - (true * predicted).sum(axis=1), np.sqrt(np.abs(spread)))


_OF_THE_CONFUSION: dict[str, Callable[[Array], Array]] = {
    "accuracy": partial(_averaged, "recall", "micro", 0),
    "balanced_accuracy": _balanced_accuracy,
    "matthews_corrcoef": _matthews,
}


def _minus_mean(sums: Array) -> Array:
    return -sums[:, 1] / sums[:, 0]


def _probability_loss(name: str, classes: Array, y: Array, chances: Array) -> Entries:
    of_truth = np.take_along_axis(chances, _codes(classes, y)[:, None], axis=1)[:, 0]
    if name == "neg_log_loss":
        loss = -np.log(np.maximum(of_truth, np.finfo(chances.dtype).eps))
    else:
        loss = (1 - 2 * of_truth + (chances**2).sum(axis=1)) / (2 if classes.size == 2 else 1)
    return [(0, 1), (1, loss)]


_LOSSES: dict[str, Callable[[Array, Array], Array]] = {
    "mean_squared_error": lambda y, mean: (y - mean) ** 2,
    "mean_squared_log_error": lambda y, mean: (np.log1p(y) - np.log1p(mean)) ** 2,
    "mean_absolute_error": lambda y, mean: np.abs(y - mean),
    "mean_absolute_percentage_error": lambda y, mean: (
        np.abs(y - mean) / np.maximum(np.abs(y), np.finfo(np.float64).eps)
    ),
    "mean_poisson_deviance": lambda y, mean: 2 * (xlogy(y, y / mean) - y + mean),
    "mean_gamma_deviance": lambda y, mean: 2 * (np.log(mean / y) + y / mean - 1),
}


def _regression(name: str, y: Array) -> Metric | None:
    if name in ("r2", "explained_variance"):
        # Sums about a typical y lose no digits.
        return Metric("predict", 5, partial(_squares, y.mean()), partial(_explained, name))
    loss = name.removeprefix("neg_").removeprefix("root_")
    combine = _minus_root_mean if "root_" in name else _minus_mean
    return Metric("predict", 2, partial(_loss, loss), combine) if loss in _LOSSES else None


def _loss(name: str, y: Array, mean: Array) -> Entries:
    return [(0, 1), (1, _LOSSES[name](y.astype(np.float64, copy=False), mean.ravel()))]


def _minus_root_mean(sums: Array) -> Array:
    return -np.sqrt(sums[:, 1] / sums[:, 0])


def _squares(centre: float, y: Array, mean: Array) -> Entries:
    error, y = np.subtract(y, mean.ravel(), dtype=np.float64), y - np.float64(centre)
    return [(0, 1), (1, error), (2, error**2), (3, y), (4, y**2)]


def _explained(name: str, sums: Array) -> Array:
    error, squared_error, y, squared_y = (sums[:, 1:] / sums[:, :1]).T
    return 1 - (squared_error - (name != "r2") * error**2) / (squared_y - y**2)
