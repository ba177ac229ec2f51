"""AUC and average precision, from each class's weight in bins of the score.

A last cell adds up what the bins miss of each row's influence. It is small beside a score's SE,
but not beside that of the difference between two close models.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from skboot._engines.scores.metrics import Entries, Metric, ratio
from skboot._typing import Array

RANKINGS = ("roc_auc", "average_precision")
_CUTS = 50  # ranks of each class, evenly spaced in their log-odds so that the ends are fine
_BINNING_ERROR = 1e-2


def ranking_metric(
    name: str, classes: Array, y: Array, weights: Array, responses: dict[str, Array]
) -> Metric:
    method = "decision_function" if "decision_function" in responses else "predict_proba"
    values, rank = np.unique(_descending(responses[method]), return_inverse=True)
    fine = np.bincount(rank + values.size * (y == classes[1]), weights, 2 * values.size)
    fine = fine.reshape(2, -1) / fine.sum()
    reach, levels = fine.cumsum(axis=1), expit(np.linspace(-1, 1, _CUTS) * np.log(2 * y.size))
    cuts = np.concatenate([np.searchsorted(row, levels * row[-1]) for row in reach])
    # Each cut has a bin of its own, so a rare class or a common score loses nothing.
    starts = np.unique(np.r_[0, cuts, cuts + 1].clip(max=values.size - 1))
    sizes = np.diff(starts, append=values.size)
    coarse, bins = np.add.reduceat(fine, starts, axis=1), np.arange(starts.size).repeat(sizes)
    own_share = np.where(sizes == 1, 1, 0.5)
    with np.errstate(all="ignore"):
        if name == "roc_auc":
            missed = _auc_influence(*fine) - _auc_influence(*coarse)[:, bins]
        else:
            missed = (
                _precision_influence(fine, 1) - _precision_influence(coarse, own_share)[:, bins]
            )
    lookup = _Lookup(classes[1], values, bins, np.nan_to_num(missed))
    combine, sums = partial(_combine, name, own_share), np.append(coarse, 0) * weights.sum()
    return Metric(method, 2 * starts.size + 1, lookup.entries, combine, _BINNING_ERROR, sums)


def _descending(response: Array) -> Array:
    return np.negative(response if response.ndim == 1 else response[:, -1], dtype=np.float64)


@dataclass(frozen=True)
class _Lookup:
    positive: object
    values: Array  # the distinct scores, negated and sorted
    bins: Array  # of each
    missed: Array  # (classes, values)

    def entries(self, y: Array, response: Array) -> Entries:
        scores, n_bins = _descending(response), self.bins[-1] + 1
        order, rank = np.argsort(scores), np.empty(len(y), np.intp)  # sorted keys hit the cache
        rank[order] = np.searchsorted(self.values, scores[order])
        side = (y == self.positive).astype(np.intp)
        return [(self.bins[rank] + n_bins * side, 1), (2 * n_bins, self.missed[side, rank])]


def _combine(name: str, own_share: Array, sums: Array) -> Array:
    negatives, positives = np.hsplit(sums[:, :-1], 2)
    n_negative, n_positive = negatives.sum(axis=1), positives.sum(axis=1)
    if name == "roc_auc":
        scores = (negatives * _down_to(positives, 0.5)).sum(axis=1) / n_negative
    else:
        hits, misses = _down_to(positives, own_share), _down_to(negatives, own_share)
        # A subsample's noise can outweigh the few rows at the very top.
        scores = (positives * np.clip(ratio(hits, hits + misses), 0, 1)).sum(axis=1)
    scores = scores / n_positive + sums[:, -1] / (n_negative + n_positive)
    is_defined = np.minimum(n_negative, n_positive) > 1e-12 * (n_negative + n_positive)
    return np.where(is_defined, scores, np.nan)


def _down_to(weights: Array, own_share: Array | float) -> Array:
    """The weight of the bins above each, and a share of its own."""
    return np.cumsum(weights, axis=-1) - (1 - own_share) * weights


def _up_to(weights: Array, own_share: Array | float) -> Array:
    return weights.sum() - _down_to(weights, 1 - own_share)


def _auc_influence(negatives: Array, positives: Array) -> Array:
    """(classes, bins), for weights that add up to 1."""
    wins = np.array([_down_to(positives, 0.5), _up_to(negatives, 0.5)])
    totals = np.array([[negatives.sum()], [positives.sum()]])
    return (wins - negatives @ wins[0] / totals) / totals.prod()


def _precision_influence(weights: Array, own_share: Array | float) -> Array:
    negatives, positives = weights
    hits = _down_to(positives, own_share)
    seen = hits + _down_to(negatives, own_share)
    precision, leverage = ratio(hits, seen), ratio(positives, seen)
    own = precision - positives @ precision / positives.sum()
    of_negative = -_up_to(leverage * precision, own_share)
    return (
        np.array([of_negative, own + of_negative + _up_to(leverage, own_share)]) / positives.sum()
    )
