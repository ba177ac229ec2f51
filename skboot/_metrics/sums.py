"""scikit-learn's common metrics, as functions of sums over the rows.

Each of a metric's sums is called a cell, and a row adds to only a few cells. The mean squared
error, for example, has two: a row adds 1 to the first and its squared error to the second.
`combine` turns sums of shape (resamples, cells) into one score for each resample.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import xlogy

from skboot._typing import Array

# Pairs of a cell and the value added to it. Each is one number for all rows, or an array (rows,).
Entries = list[tuple[Array | int, Array | float]]
# A resample's sums are the data's plus a change. Where that leaves less than this share of the
# data's, the rest is rounding: the resample has no such row.
_ROUNDING_OF_A_CELL = 1e-12
# The step of forward differences, as a share of a cell's absolute sum. A derivative's relative
# error is about the step itself, plus 1e-16 / step from rounding.
_CELL_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class Metric:
    method: str  # the model's method whose output is scored, such as "predict"
    n_cells: int
    entries: Callable[[Array, Array], Entries]  # takes y and that output
    combine: Callable[[Array], Array]
    # How far `combine` may be from scikit-learn's score, as a share of 1 + |score|. The default is
    # about 8 times the rounding error of single precision, in which that score may be computed.
    tolerance: float = 1e-6
    known_sums: Array | None = None  # (cells,): the sums over all rows, if already computed

    def sums(self, y: Array, response: Array, weights: Array) -> Array:
        """Return each cell's weighted sum of values and of absolute values, as (2, cells)."""
        if self.known_sums is not None:
            return np.array([self.known_sums] * 2)
        sums = np.zeros((2, self.n_cells))
        for cell, value in self.entries(y, response):
            weighted = weights * value
            if np.ndim(cell):  # these values are counts, so both sums are equal
                sums += np.bincount(cell, weighted, self.n_cells)
            else:
                sums[:, cell] += weighted.sum(), np.abs(weighted).sum()
        return sums

    def scores(self, sums: Array, sizes: Array) -> Array:
        """`combine`, with NaN for a resample that has no rows. `sizes` are the absolute sums."""
        sums = without_rounding(sums, sizes)
        with np.errstate(all="ignore"):
            return np.where(sums.any(axis=1), self.combine(sums), np.nan)

    def gradient(self, sums: Array, sizes: Array) -> Array:
        """(cells,). A cell to which no row adds gets any step, since its slope is never used."""
        steps = _CELL_DIFFERENCE_STEP * np.where(sizes, sizes, sizes.max())
        changes = self.scores(sums + np.diag(steps), sizes) - self.scores(sums[None], sizes)
        return np.nan_to_num(changes / steps)

    def influence(self, y: Array, response: Array, weights: Array) -> tuple[float, Array]:
        """The score, and its derivative by each row's weight."""
        sums, sizes = self.sums(y, response, weights)
        gradient = self.gradient(sums, sizes)
        slopes = sum(gradient[cell] * value for cell, value in self.entries(y, response))
        return self.scores(sums[None], sizes)[0], slopes - gradient @ sums / weights.sum()


def without_rounding(sums: Array, sizes: Array) -> Array:
    return np.where(np.abs(sums) <= _ROUNDING_OF_A_CELL * sizes, 0, sums)


def read_metric(
    name: str, classes: Array | None, y: Array, responses: dict[str, Array]
) -> Metric | None:
    """Return the scorer `name` as a `Metric`, or None if it has no formula here for this y.

    `classes` is None for a regressor. `responses` holds the model's output by method name.
    """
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
    """Divide, and return 0 where the denominator isn't positive, as scikit-learn does for 0/0."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)


def _codes(classes: Array, labels: Array) -> Array:
    """Return each label's position in the sorted `classes`."""
    if classes.size == 2:
        return (labels == classes[1]).astype(np.int32)
    return np.minimum(np.searchsorted(classes, labels), classes.size - 1)


def _confusion(classes: Array, y: Array, predicted: Array) -> Entries:
    """Count the rows that are correctly predicted as, truly in, and predicted as each class.

    With K classes these are three runs of K cells, called `hits`, `true` and `predicted` below.
    """
    truth, guess = _codes(classes, y), _codes(classes, predicted)
    return [(truth, truth == guess), (truth + classes.size, 1), (guess + 2 * classes.size, 1)]


_RATIOS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "precision": lambda hits, true, predicted: ratio(hits, predicted),
    "recall": lambda hits, true, predicted: ratio(hits, true),
    "f1": lambda hits, true, predicted: ratio(2 * hits, true + predicted),
    "jaccard": lambda hits, true, predicted: ratio(hits, true + predicted - hits),
}


def _averaged(kind: str, average: str, positive: int, sums: Array) -> Array:
    """Compute the ratio `kind` for each class, and average it as scikit-learn's `average` does.

    An empty `average` means the binary metric, of the class at position `positive`.
    """
    hits, true, predicted = np.hsplit(sums, 3)
    if average == "micro":
        return _RATIOS[kind](*(part.sum(axis=1) for part in (hits, true, predicted)))
    by_class = _RATIOS[kind](hits, true, predicted)
    if not average:
        return by_class[:, positive]
    weights = true if average == "weighted" else true + predicted > 0
    return (by_class * weights).sum(axis=1) / weights.sum(axis=1)


def _balanced_accuracy(sums: Array) -> Array:
    hits, true, _ = np.hsplit(sums, 3)
    return ratio(hits, true).sum(axis=1) / (true > 0).sum(axis=1)


def _matthews(sums: Array) -> Array:
    hits, true, predicted = np.hsplit(sums / np.hsplit(sums, 3)[1].sum(axis=1)[:, None], 3)
    spread = (1 - (true**2).sum(axis=1)) * (1 - (predicted**2).sum(axis=1))
    spread *= ((true > 0).sum(axis=1) > 1) & ((predicted > 0).sum(axis=1) > 1)  # else rounding
    return ratio(hits.sum(axis=1) - (true * predicted).sum(axis=1), np.sqrt(np.abs(spread)))


_OF_THE_CONFUSION: dict[str, Callable[[Array], Array]] = {
    "accuracy": partial(_averaged, "recall", "micro", 0),
    "balanced_accuracy": _balanced_accuracy,
    "matthews_corrcoef": _matthews,
}


def _minus_mean(sums: Array) -> Array:
    return -sums[:, 1] / sums[:, 0]


def _probability_loss(name: str, classes: Array, y: Array, chances: Array) -> Entries:
    """Add 1 to cell 0, and each row's log loss or Brier loss to cell 1."""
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
        # y is centred first, or its variance would be a difference of two large sums.
        combine = partial(_explained, name, y.var(dtype=np.float64))
        return Metric("predict", 5, partial(_squares, y.mean(dtype=np.float64)), combine)
    loss = name.removeprefix("neg_").removeprefix("root_")
    of_mean = _minus_root_mean if "root_" in name else _minus_mean
    return Metric("predict", 2, partial(_loss, loss), of_mean) if loss in _LOSSES else None


def _loss(name: str, y: Array, mean: Array) -> Entries:
    return [(0, 1), (1, _LOSSES[name](y.astype(np.float64, copy=False), mean.ravel()))]


def _minus_root_mean(sums: Array) -> Array:
    return -np.sqrt(sums[:, 1] / sums[:, 0])


def _squares(centre: float, y: Array, mean: Array) -> Entries:
    """Fill five cells with 1, e, e², y - centre and (y - centre)², where e is the row's error."""
    error, y = np.subtract(y, mean.ravel(), dtype=np.float64), y - np.float64(centre)
    return [(0, 1), (1, error), (2, error**2), (3, y), (4, y**2)]


def _explained(name: str, full_variance: float, sums: Array) -> Array:
    """Return R² = 1 - mean(e²) / var(y), or the explained variance 1 - var(e) / var(y).

    If y is constant, that is 0, or 1 for a perfect prediction, as in scikit-learn.
    """
    error, squared_error, y, squared_y = (sums[:, 1:] / sums[:, :1]).T
    unexplained = squared_error - (name != "r2") * error**2
    variance = without_rounding(squared_y - y**2, full_variance + squared_y)
    is_perfect = without_rounding(unexplained, squared_error) == 0
    return np.where(variance == 0, is_perfect, 1 - unexplained / variance)
