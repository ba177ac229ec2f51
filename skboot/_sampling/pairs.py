"""Subsamples of data in many small strata, as pairs of units from the same stratum.

A pair's two counts move in opposite directions, so each stratum keeps its total. Half the squared
difference within a random pair is on average the stratum's variance, with Rao and Wu's factor.
"""

from dataclasses import dataclass

import numpy as np

from skboot._data.noise import Noise
from skboot._sampling import counts
from skboot._sampling.samplers import Draw, LeverageSampler
from skboot._sampling.units import Units
from skboot._typing import Array

_UNITS_PER_SEED = 8 / 3  # a seed and its two neighbours are worth so many units of equal weight
_MOST_CHANCE = 0.2  # of a seed; with more, a pair's counts could fall below zero


def in_heavy_strata(units: Units, importance: Array, size: int) -> Array:
    """(units,): whether its stratum is so likely to be drawn that it is taken whole."""
    assert units.strata is not None
    is_heavy = np.zeros(units.strata.max() + 1, dtype=bool)
    is_heavy[units.strata[importance > _MOST_CHANCE * _UNITS_PER_SEED / size]] = True
    return is_heavy[units.strata]


@dataclass(frozen=True)
class _PairedDraw(Draw):
    n_pairs: int  # `ids` has their first units, their second units, and then the whole strata


class PairedSampler:
    """Each stratum is a ring, which a draw turns by a random step. A seed, drawn by its score, is
    paired with the unit one step ahead and with that one step behind."""

    def __init__(self, units: Units, importance: Array, size: int) -> None:
        assert units.strata is not None
        self._strata, self._sizes = units.strata, np.bincount(units.strata)
        self._starts = np.cumsum(self._sizes) - self._sizes
        keys = units.strata.astype(np.uint16) if self._sizes.size <= 2**16 else units.strata
        self._order = np.argsort(keys, kind="stable")
        self._place = np.empty_like(self._order)
        self._place[self._order] = np.arange(units.count)
        self._is_whole = in_heavy_strata(units, importance, size)
        self._whole = np.flatnonzero(self._is_whole)
        self._seeds = LeverageSampler(
            Units(units.count), importance, round(size / _UNITS_PER_SEED) + 1
        )
        self.noise_rows = min(size, counts.SIGN_SEQUENCES) + self._whole.size

    def draw(self, rng: np.random.Generator) -> Draw:
        seeds = self._seeds.draw(rng).ids
        seeds = seeds[~self._is_whole[seeds]]
        steps = rng.integers(1, np.maximum(self._sizes, 2))
        firsts = np.unique(np.r_[seeds, self._turned(seeds, -steps)])
        seconds = self._turned(firsts, steps)
        missed = (1 - self._seeds.probabilities(firsts)) * (1 - self._seeds.probabilities(seconds))
        base = 1 / (1 - missed) / 2  # each unit is in two pairs
        if firsts.size:  # penalties are set against the total weight
            base *= (self._strata.size - self._whole.size) / (2 * base.sum())
        ids = np.r_[firsts, seconds, self._whole]
        return _PairedDraw(ids, np.r_[base, base, np.ones(self._whole.size)], firsts.size)

    def _turned(self, ids: Array, steps: Array) -> Array:
        strata = self._strata[ids]
        offsets = (self._place[ids] - self._starts[strata] + steps[strata]) % self._sizes[strata]
        return self._order[self._starts[strata] + offsets]

    def noise(self, rng: np.random.Generator, draw: Draw, size: int) -> Noise:
        assert isinstance(draw, _PairedDraw)
        n_pairs, ones = draw.n_pairs, np.ones(self._whole.size)
        folds = n_pairs > counts.SIGN_SEQUENCES
        pairs = counts.uncorrelated_noise(
            rng, draw.ids[:n_pairs], draw.base[:n_pairs], size, folds, np.zeros(n_pairs, dtype=bool)
        )
        source = np.arange(n_pairs) if pairs.source is None else pairs.source
        loading = np.ones(n_pairs) if pairs.loading is None else pairs.loading
        values = pairs.values
        if ones.size:
            whole = counts.stratified_noise(rng, ones, self._strata[self._whole], ones, size, False)
            values = np.vstack([values, whole], dtype=np.float32)
        source = np.r_[source, source, len(pairs.values) + np.arange(ones.size)]
        return Noise(values, source, np.r_[loading, -loading, ones])
