"""Tell replicates that switch between two solutions from those that spread about one."""

import numpy as np

from skboot._typing import Array

_FEWEST_REPLICATES_FOR_MODES = 20  # a judgement: fewer often fall into two groups by chance
_MOST_REPLICATES_FOR_MODES = 2000  # a judgement: this many quantiles show the shape well enough
# The share of the variance that lies between the two sides of the best cut is 2 / pi = 0.64 for a
# normal distribution, and 0.75 for a uniform one. Both limits are judgements above those.
_BETWEEN_SHARE_OF_CLEAR_MODES = 0.97  # two equal groups whose means are 11 of their SDs apart
_BETWEEN_SHARE_OF_LIKELY_MODES = 0.8  # the same, about 4 SDs apart
_WIDTH_OF_ONE_VALUE = 1e-4  # of the replicates' range; a judgement, far below a group's own spread


def has_two_modes(ordered: Array, params: Array, column: int) -> bool:
    """Whether `ordered`, the sorted replicates of `params[column]`, fall into two groups.

    They are cut where the share of the variance between the two sides is largest. A very high share
    decides. A fairly high one counts only if it looks like a flipped sign or a swapped label.
    """
    ordered = ordered[:: ordered.size // _MOST_REPLICATES_FOR_MODES + 1]
    count = ordered.size
    if count < _FEWEST_REPLICATES_FOR_MODES or not ordered[-1] > ordered[0]:
        return False
    centred = (ordered - ordered.mean()) / (ordered[-1] - ordered[0])
    sizes = np.arange(1, count)
    between = np.cumsum(centred)[:-1] ** 2 * count / (sizes * (count - sizes))
    cut = int(between.argmax()) + 1
    share = between[cut - 1] / (centred @ centred)
    is_lone_outlier = min(cut, count - cut) < 2
    # With few replicates the share is higher by chance, so the limit is raised.
    if share < _BETWEEN_SHARE_OF_LIKELY_MODES + 0.5 / np.sqrt(count) or is_lone_outlier:
        return False
    if share > _BETWEEN_SHARE_OF_CLEAR_MODES:
        return True
    far = max(ordered[:cut], ordered[cut:], key=lambda side: abs(side.mean() - params[column]))
    # A flipped sign or a swapped label puts the far group at minus the estimate, or at another.
    mirrors = np.r_[-params, np.delete(params, column)]
    return bool(np.abs(mirrors - far.mean()).min() < 2 * far.std())


def has_two_values(ordered: Array) -> bool:
    """Whether over half of the sorted replicates take one of two values, up to a solver's error."""
    cells = np.rint((ordered - ordered[0]) / (ordered[-1] - ordered[0]) / _WIDTH_OF_ONE_VALUE)
    return bool(2 * np.sort(np.bincount(cells.astype(np.intp)))[-2:].sum() > ordered.size)
