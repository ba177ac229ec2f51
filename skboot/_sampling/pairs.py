"""Subsample data in many small strata, as pairs of units from the same stratum.

A pair's two counts move in opposite directions, so each stratum keeps its total. Half the squared
difference within a random pair is on average the stratum's variance with the divisor k - 1, which
is what Rao and Wu's bootstrap gives for k units.
"""

from dataclasses import dataclass

import numpy as np

from skboot._data.noise import Noise, SharedNoise
from skboot._sampling import counts
from skboot._sampling.samplers import NOISE_ROWS_OF_SIGNS, Draw, LeverageSampler
from skboot._sampling.units import Units
from skboot._typing import Array

# An anchor is in two pairs and each of its partners in one. Weights of 2, 1 and 1 have the
# effective sample size (2 + 1 + 1)^2 / (4 + 1 + 1).
_EFFECTIVE_UNITS_PER_ANCHOR = 8 / 3
# If units are anchors with chance p, a pair's base is 1 / (2 - 2 (1 - p)^2). Its counts,
# base +/- sqrt(base), would be negative from p = 0.29. This leaves room to rescale the bases.
_LARGEST_ANCHOR_CHANCE = 0.2


def in_influential_strata(units: Units, importance: Array, size: int) -> Array:
    """Mark the units, (units,), whose stratum enters every subsample of `size` units whole.

    Those are the strata with a unit so influential that it is too likely to be drawn for a pair.
    """
    assert units.strata is not None
    is_whole = np.zeros(units.strata.max() + 1, dtype=bool)
    limit = _LARGEST_ANCHOR_CHANCE * _EFFECTIVE_UNITS_PER_ANCHOR / size
    is_whole[units.strata[importance > limit]] = True
    return is_whole[units.strata]


@dataclass(frozen=True)
class _PairedDraw(Draw):
    n_pairs: int  # `ids` lists the pairs' first units, their second units, then the whole strata


class PairedSampler:
    """Draws pairs of units within strata, with chances that grow with their importance.

    The units of a stratum are arranged in a circle, and each subsample picks a random step for each
    stratum. Some units, the anchors, are drawn by their importance. Each anchor is paired with the
    unit one step ahead of it, and with the unit one step behind.
    """

    def __init__(self, units: Units, importance: Array, size: int) -> None:
        assert units.strata is not None
        self._strata, self._sizes = units.strata, np.bincount(units.strata)
        self._starts = np.cumsum(self._sizes) - self._sizes
        keys = units.strata.astype(np.uint16) if self._sizes.size <= 2**16 else units.strata
        self._order = np.argsort(keys, kind="stable")
        self._place = np.empty_like(self._order)
        self._place[self._order] = np.arange(units.count)
        self._is_whole = in_influential_strata(units, importance, size)
        self._whole = np.flatnonzero(self._is_whole)
        self._anchors = LeverageSampler(
            Units(units.count), importance, round(size / _EFFECTIVE_UNITS_PER_ANCHOR) + 1
        )
        self.noise_rows = min(size, NOISE_ROWS_OF_SIGNS) + self._whole.size

    def draw(self, rng: np.random.Generator) -> Draw:
        anchors = self._anchors.draw(rng).ids
        anchors = anchors[~self._is_whole[anchors]]
        steps = rng.integers(1, np.maximum(self._sizes, 2))
        firsts = np.unique(np.r_[anchors, self._neighbours(anchors, -steps)])
        seconds = self._neighbours(firsts, steps)
        # A pair is in the subsample unless neither of its units is an anchor.
        missed = (1 - self._anchors.probabilities(firsts)) * (
            1 - self._anchors.probabilities(seconds)
        )
        base = 1 / (1 - missed) / 2  # each unit is in two pairs
        if firsts.size:  # a penalised fit depends on the total weight, so match the full data's
            base *= (self._strata.size - self._whole.size) / (2 * base.sum())
        ids = np.r_[firsts, seconds, self._whole]
        return _PairedDraw(ids, np.r_[base, base, np.ones(self._whole.size)], firsts.size)

    def _neighbours(self, ids: Array, steps: Array) -> Array:
        """Return the unit that lies `steps[stratum]` places further round each unit's circle."""
        strata = self._strata[ids]
        offsets = (self._place[ids] - self._starts[strata] + steps[strata]) % self._sizes[strata]
        return self._order[self._starts[strata] + offsets]

    def noise(self, rng: np.random.Generator, draw: Draw, size: int) -> Noise:
        assert isinstance(draw, _PairedDraw)
        n_pairs, ones = draw.n_pairs, np.ones(self._whole.size)
        is_influential = np.zeros(n_pairs, dtype=bool)
        pairs = counts.signed_noise(
            rng, draw.ids[:n_pairs], draw.base[:n_pairs], size, is_influential
        )
        values = pairs.values
        if ones.size:
            whole = counts.stratified_noise(rng, ones, self._strata[self._whole], ones, size, False)
            values = whole.astype(np.float32)
        source = np.r_[pairs.source, pairs.source, pairs.order + np.arange(ones.size)]
        loading = np.r_[pairs.loading, -pairs.loading, ones].astype(np.float32)
        return SharedNoise(values, source, loading, pairs.order)
