"""Compute each unit's importance, to which its chance of entering a subsample is proportional."""

import numpy as np

from skboot._sampling.units import Units
from skboot._typing import Array


def mix_importance(leverage: Array, influence: Array, multiplicity: Array | None = None) -> Array:
    """Return the importance (1/N + leverage / sum(leverage) + influence / sum(influence)) / 3.

    `influence` holds squared influence values. The result adds up to 1: a term whose sum is zero or
    not finite is left out of the average. A unit counts `multiplicity` times in each term.
    `leverage` and `influence` are overwritten.
    """
    if multiplicity is not None:
        leverage *= multiplicity
        influence *= multiplicity
    parts = [(part, float(part.sum())) for part in (leverage, influence)]
    parts = [(part, total) for part, total in parts if 0 < total < np.inf]
    share = 1 / (1 + len(parts))
    if multiplicity is None:
        importance = np.full_like(leverage, share / leverage.size)
    else:
        importance = (multiplicity * (share / multiplicity.sum())).astype(leverage.dtype)
    for part, total in parts:
        part *= share / total
        importance += part
    return importance


def unit_importance(units: Units, row_importance: Array) -> Array:
    """Return the importance of clusters or blocks, from the total importance of their rows.

    The total takes the place of leverage, and its square that of squared influence, because the
    influence values of correlated rows add up before they are squared.
    """
    if units.bounds is None:
        return row_importance
    totals = units.add_up(row_importance).astype(np.float64)
    return mix_importance(totals, totals**2)
