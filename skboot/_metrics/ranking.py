"""AUC and average precision, as functions of each class's weight in bins of the response.

The response is the model's decision function or probability, and the bins run from its highest
values to its lowest. The cells are the negative class's bins, the positive class's bins, and one
more, which sums each row's true influence less its influence on the binned metric. That correction
is small beside the SE of one score, but not beside the SE of the difference between two similar
models.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from skboot._metrics.sums import Entries, Metric, ratio
from skboot._typing import Array

RANKINGS = ("roc_auc", "average_precision")
# The bins are cut at this many quantiles of each class. Their levels are evenly spaced in log-odds,
# so the bins are narrowest at the ends. The number is a judgement: fewer raise the binning error
# below, and more make every resample slower.
_BIN_CUTS_PER_CLASS = 50
# A binned metric further than this from scikit-learn's score is not used. For normal responses
# (1,000 to 100,000 rows, 1% to 50% positive, classes 0 to 3 SDs apart) the largest error measured
# was 0.001 for AUC and 0.004 for average precision.
_LARGEST_BINNING_ERROR = 1e-2


def ranking_metric(
    name: str, classes: Array, y: Array, weights: Array, responses: dict[str, Array]
) -> Metric:
    """Choose the bins from all rows of a binary problem, and return the binned metric."""
    method = _ranked_method(responses)
    values, _, fine = by_value(y == classes[1], responses[method], weights)
    fine = fine / fine.sum()
    cumulative = fine.cumsum(axis=1)
    levels = expit(np.linspace(-1, 1, _BIN_CUTS_PER_CLASS) * np.log(2 * y.size))
    cuts = np.concatenate([np.searchsorted(row, levels * row[-1]) for row in cumulative])
    # The value at a cut gets a bin to itself, so a rare class or a heavily tied value isn't merged
    # with its neighbours.
    starts = np.unique(np.r_[0, cuts, cuts + 1].clip(max=values.size - 1))
    if values.size <= 4 * _BIN_CUTS_PER_CLASS:  # no more bins than that, so none need be merged
        starts = np.arange(values.size)
    sizes = np.diff(starts, append=values.size)
    coarse, bins = np.add.reduceat(fine, starts, axis=1), np.arange(starts.size).repeat(sizes)
    # A threshold at a row's response includes all its ties, but about half of a wider bin.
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
    return Metric(
        method, 2 * starts.size + 1, lookup.entries, combine, _LARGEST_BINNING_ERROR, sums
    )


def ranking_influence(
    name: str, is_positive: Array, weights: Array, responses: dict[str, Array]
) -> tuple[float, Array]:
    """The metric without any bins, and its derivative by each row's weight."""
    _, rank, fine = by_value(is_positive, responses[_ranked_method(responses)], weights)
    total = fine.sum()
    fine = fine / total
    with np.errstate(all="ignore"):
        influence = _auc_influence(*fine) if name == "roc_auc" else _precision_influence(fine, 1)
        score = _combine(name, 1, np.append(fine, 0)[None])[0]
    return score, influence[is_positive.astype(np.intp), rank] / total


def by_value(
    is_positive: Array, response: Array, weights: Array | None
) -> tuple[Array, Array, Array]:
    """The distinct responses, negated and sorted; each row's position among them; and the weight
    of each class at each of them, as (2, values)."""
    values, rank = np.unique(_descending(response), return_inverse=True)
    totals = np.bincount(rank + values.size * is_positive, weights, 2 * values.size)
    return values, rank, totals.reshape(2, -1)


def _ranked_method(responses: dict[str, Array]) -> str:
    return "decision_function" if "decision_function" in responses else "predict_proba"


def _descending(response: Array) -> Array:
    """Negate the positive class's response, so that sorting puts the highest first."""
    return np.negative(response if response.ndim == 1 else response[:, -1], dtype=np.float64)


@dataclass(frozen=True)
class _Lookup:
    """A table from a row's class and response to its bin and its correction."""

    positive: object
    values: Array  # the distinct responses, negated and sorted
    bins: Array  # (values,): the bin of each
    missed: Array  # (classes, values): the true influence less the binned one

    def entries(self, y: Array, response: Array) -> Entries:
        negated, n_bins = _descending(response), self.bins[-1] + 1
        # Searching in sorted order is faster, because it stays in the cache.
        order, rank = np.argsort(negated), np.empty(len(y), np.intp)
        rank[order] = np.searchsorted(self.values, negated[order])
        side = (y == self.positive).astype(np.intp)
        return [(self.bins[rank] + n_bins * side, 1), (2 * n_bins, self.missed[side, rank])]


def _combine(name: str, own_share: Array | float, sums: Array) -> Array:
    """Return the binned metric plus the mean correction.

    As in scikit-learn, a resample of one class has no AUC, and an average precision of 0 or 1.
    """
    negatives, positives = np.hsplit(sums[:, :-1], 2)
    n_negative, n_positive = negatives.sum(axis=1), positives.sum(axis=1)
    if name == "roc_auc":
        scores = (negatives * _down_to(positives, 0.5)).sum(axis=1) / n_negative
    else:
        hits, misses = _down_to(positives, own_share), _down_to(negatives, own_share)
        # Resampling noise can make the top bins' small weights negative, hence the clip.
        scores = (positives * np.clip(ratio(hits, hits + misses), 0, 1)).sum(axis=1)
    scores = scores / n_positive + sums[:, -1] / (n_negative + n_positive)
    is_defined = np.minimum(n_negative, n_positive) > 1e-12 * (n_negative + n_positive)
    return np.where(is_defined, scores, np.nan if name == "roc_auc" else n_positive > n_negative)


def _down_to(weights: Array, own_share: Array | float) -> Array:
    """For each bin, sum the weights of all higher bins and `own_share` of its own."""
    return np.cumsum(weights, axis=-1) - (1 - own_share) * weights


def _up_to(weights: Array, own_share: Array | float) -> Array:
    """For each bin, sum the weights of all lower bins and `own_share` of its own."""
    return weights.sum() - _down_to(weights, 1 - own_share)


def _auc_influence(negatives: Array, positives: Array) -> Array:
    """Return a row's influence on the AUC, as (classes, bins). All weights must sum to 1.

    It is (a - AUC) / p, where p is the weight of the row's class, and a is the share of the other
    class against which the row is ranked correctly. Ties count half.
    """
    wins = np.array([_down_to(positives, 0.5), _up_to(negatives, 0.5)])
    totals = np.array([[negatives.sum()], [positives.sum()]])
    return (wins - negatives @ wins[0] / totals) / totals.prod()


def _precision_influence(weights: Array, own_share: Array | float) -> Array:
    """Return a row's influence on average precision, as (classes, bins), like `weights`.

    Average precision is Σ p_b precision_b / Σ p_b, where p_b is the positive weight in bin b. This
    is its derivative by each weight: any row changes the precision at its own bin and at all lower
    ones, and a positive row also adds a term of its own.
    """
    negatives, positives = weights
    hits = _down_to(positives, own_share)
    seen = hits + _down_to(negatives, own_share)
    precision, slope = ratio(hits, seen), ratio(positives, seen)
    own = precision - positives @ precision / positives.sum()
    of_negative = -_up_to(slope * precision, own_share)
    return np.array([of_negative, own + of_negative + _up_to(slope, own_share)]) / positives.sum()
