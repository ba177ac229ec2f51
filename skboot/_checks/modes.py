"""Tell replicates that switch between two solutions from those that spread about one."""

import numpy as np

from skboot._typing import Array

_FEWEST, _ENOUGH = 20, 2000  # replicates
# The share of the variance that lies between the two sides of the best cut is 0.64 for a normal
# distribution and 0.75 for a uniform one.
_CLEAR_SPLIT, _LIKELY_SPLIT = 0.97, 0.8


def has_two_modes(ordered: Array, params: Array, column: int) -> bool:
    """`ordered` holds the sorted replicates of `params[column]`."""
    ordered = ordered[:: ordered.size // _ENOUGH + 1]
    count = ordered.size
    if count < _FEWEST or not ordered[-1] > ordered[0]:
        return False
    centred = (ordered - ordered.mean()) / (ordered[-1] - ordered[0])
    sizes = np.arange(1, count)
    between = np.cumsum(centred)[:-1] ** 2 * count / (sizes * (count - sizes))
    cut = int(between.argmax()) + 1
    share = between[cut - 1] / (centred @ centred)
    is_lone_outlier = min(cut, count - cut) < 2
    if share < _LIKELY_SPLIT + 0.5 / np.sqrt(count) or is_lone_outlier:
        return False
    if share > _CLEAR_SPLIT:
        return True
    far = max(ordered[:cut], ordered[cut:], key=lambda side: abs(side.mean() - params[column]))
    # A flipped sign or a swapped label puts the far group at minus the estimate, or at another.
    mirrors = np.r_[-params, np.delete(params, column)]
    return bool(np.abs(mirrors - far.mean()).min() < 2 * far.std())
