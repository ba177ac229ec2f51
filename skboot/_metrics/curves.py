"""ROC, precision-recall and calibration curves, from each class's weight in bins of the response.

The weights have the shape (resamples, 2, bins): the negative class and then the positive one, in
bins from the highest responses to the lowest.
"""

import numpy as np

from skboot._typing import Array

# Bins are cut at this many evenly spaced quantiles of each class, and at the curve's points. Within
# a bin the curve is taken to be straight, which moves an SE by about 1% (a judgement).
_CURVE_CUTS_PER_CLASS = 150
_ROUNDING_OF_A_RATE = 1e-9  # a point this close to a step of the curve lies on it


def curve_of(kind: str, weights: Array, points: Array) -> Array:
    """(resamples, points). For calibration, each bin is a point, from the lowest to the highest."""
    totals = weights.sum(axis=2, keepdims=True)
    with np.errstate(all="ignore"):
        if kind == "calibration":
            return np.asarray(weights[:, 1] / weights.sum(axis=1))[:, ::-1]
        rates = np.pad(weights / totals, ((0, 0), (0, 0), (1, 0))).cumsum(axis=2)
        # The noise of subsamples can make a small bin's weight negative.
        rates = np.maximum.accumulate(np.nan_to_num(rates), axis=2).clip(max=1)
        if kind == "roc":
            values = _read_off(rates[:, 0], rates[:, 1], points, _ROUNDING_OF_A_RATE)
        else:
            misses = (
                _read_off(rates[:, 1], rates[:, 0], points, -_ROUNDING_OF_A_RATE) * totals[:, 0]
            )
            values = points * totals[:, 1] / (points * totals[:, 1] + misses)
    return np.where((totals > 0).all(axis=1), values, np.nan)


def _read_off(across: Array, up: Array, points: Array, nudge: float) -> Array:
    """Interpolate each resample's rising curve. On a step, take its top if `nudge` is positive."""
    n_resamples, width = across.shape
    rows = np.arange(n_resamples)[:, None]
    # With 2 added for each row, one search serves all of them.
    after = np.searchsorted((across + 2 * rows).ravel(), points + nudge + 2 * rows) - width * rows
    after = after.clip(1, width - 1)
    low, high = across[rows, after - 1], across[rows, after]
    share = np.where(high > low, ((points - low) / (high - low)).clip(0, 1), nudge > 0)
    return np.asarray(up[rows, after - 1] + share * (up[rows, after] - up[rows, after - 1]))


def bin_starts(kind: str, weights: Array, points: Array) -> Array:
    """Merge the distinct responses, whose `weights` are (2, values), into a few hundred bins.

    Return each bin's first position. A run of one class is a straight piece of the curve, so it is
    merged without loss.
    """
    mixture = (weights[0] > 0) + 2 * (weights[1] > 0)
    ends = np.flatnonzero(np.r_[(mixture[:-1] != mixture[1:]) | (mixture[:-1] == 3), True])
    if ends.size > 2 * _CURVE_CUTS_PER_CLASS + points.size:
        rates, chosen = weights.cumsum(axis=1)[:, ends] / weights.sum(axis=1)[:, None], []
        for side, own in enumerate(rates):
            levels = np.linspace(0, 1, _CURVE_CUTS_PER_CLASS)
            levels = np.r_[levels, points] if side == (kind != "roc") else levels
            after = np.searchsorted(own, levels).clip(1, own.size - 1)
            # The nearer end of a run, so that a large heap of ties keeps both of its ends.
            chosen.append(after - (levels - own[after - 1] < own[after] - levels))
        ends = ends[np.concatenate(chosen)]
    return np.unique(np.r_[0, ends[ends < mixture.size - 1] + 1])
