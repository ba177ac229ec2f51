"""Sampling importance: an even mix of equal chance, leverage and squared influence."""

import numpy as np

from skboot._sampling.units import Units
from skboot._typing import Array


def mix_importance(leverage: Array, influence: Array, multiplicity: Array | None = None) -> Array:
    """Scores that add up to 1. `leverage` and `influence` are overwritten."""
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
    """Scores of groups. Correlated rows add up before they are squared, hence the square."""
    if units.bounds is None:
        return row_importance
    totals = units.add_up(row_importance).astype(np.float64)
    return mix_importance(totals, totals**2)
