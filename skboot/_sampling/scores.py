"""Sampling scores: an even mix of equal chance, leverage and squared influence."""

import numpy as np

from skboot._sampling.units import Units
from skboot._typing import Array


def mix_scores(leverage: Array, influence: Array, multiplicity: Array | None = None) -> Array:
    """Scores that add up to 1. `leverage` and `influence` are overwritten."""
    scores = np.ones_like(leverage) if multiplicity is None else multiplicity.astype(leverage.dtype)
    scores /= scores.sum(dtype=np.float64)
    for part in (leverage, influence):
        if multiplicity is not None:
            part *= multiplicity
        total = part.sum(dtype=np.float64)
        if 0 < total < np.inf:
            part /= total
            scores += part
    scores /= scores.sum(dtype=np.float64)
    return scores


def unit_scores(units: Units, row_scores: Array) -> Array:
    """Scores of groups. Correlated rows add up before they are squared, hence the square."""
    if units.bounds is None:
        return row_scores
    totals = units.add_up(row_scores).astype(np.float64)
    return mix_scores(totals, totals**2)
