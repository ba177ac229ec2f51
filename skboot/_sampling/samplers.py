"""Three ways to choose a subsample, each with its way to resample it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from skboot._data.noise import Noise
from skboot._sampling import counts
from skboot._sampling.randomness import keyed_uniforms
from skboot._sampling.units import Units
from skboot._typing import Array

UNITS_PER_STRATUM = 200  # holding a stratum's total costs 1 / this of the variance
_CANDIDATES_PER_DRAW = 3
_FEW_RESAMPLES = 64  # up to this many, skewed counts for every unit cost no more than signs


@dataclass(frozen=True)
class Draw:
    ids: Array
    base: Array


class Sampler(Protocol):
    @property
    def noise_rows(self) -> int:
        """About how many values one resample's noise stores."""

    def draw(self, rng: np.random.Generator) -> Draw: ...

    def noise(self, rng: np.random.Generator, draw: Draw, size: int) -> Noise: ...


@dataclass(frozen=True)
class FullSampler:
    """Every unit, resampled as in the ordinary bootstrap."""

    units: Units
    whole_counts: bool = False

    @property
    def noise_rows(self) -> int:
        return self.units.count

    def draw(self, rng: np.random.Generator | None = None) -> Draw:
        ids = np.arange(self.units.count)
        return Draw(ids, self.units.multiplicity_of(ids))

    def noise(self, rng: np.random.Generator, draw: Draw, size: int) -> Noise:
        if self.units.strata is None:
            return Noise(counts.multinomial_noise(rng, draw.base, size))
        return Noise(
            counts.stratified_noise(
                rng, draw.base, self.units.strata, draw.base, size, self.whole_counts
            )
        )


class UniformSampler:
    """The paper's draws: n units with replacement, then multinomial counts."""

    def __init__(self, units: Units, size: int) -> None:
        self.units, self.size, self.noise_rows = units, size, size
        if units.strata is None and units.multiplicity is None:
            return
        strata = np.zeros(units.count, np.intp) if units.strata is None else units.strata
        self._order = np.argsort(strata, kind="stable")
        multiplicity = units.multiplicity_of(self._order)
        self._reach = np.cumsum(multiplicity)
        totals = np.bincount(strata[self._order], multiplicity)
        shares = np.maximum(np.rint(size * totals / totals.sum()), 2).astype(np.intp)
        self._starts = np.repeat(np.cumsum(totals) - totals, shares)
        self._spans = np.repeat(totals, shares)
        self._base = np.repeat(totals / shares, shares)

    def draw(self, rng: np.random.Generator) -> Draw:
        units = self.units
        if units.strata is None and units.multiplicity is None:
            ids = rng.integers(units.count, size=self.size)
            return Draw(ids, np.full(self.size, units.count / self.size))
        points = self._starts + self._spans * rng.random(self._spans.size)
        found = np.searchsorted(self._reach, points, side="right")
        return Draw(self._order.take(found, mode="clip"), self._base)

    def noise(self, rng: np.random.Generator, draw: Draw, size: int) -> Noise:
        if self.units.strata is None:
            return Noise(counts.multinomial_noise(rng, draw.base, size))
        strata = self.units.strata[draw.ids]
        return Noise(
            counts.stratified_noise(rng, draw.base, strata, np.ones(strata.size), size, False)
        )


class LeverageSampler:
    """Each unit enters with a probability that grows with its score, and is weighted back.

    `importance` add up to 1. A draw looks only at the few high-scoring units and at a thin uniform
    set of candidates among the rest, so its cost follows `size`, not the data.
    Units that score above `heavy_importance` can skew an estimate, so their counts are skewed too.
    """

    def __init__(
        self, units: Units, importance: Array, size: int, heavy_importance: float = 1.0
    ) -> None:
        self.units, self._importance, self._total = units, importance, units.total
        self._heavy_importance = heavy_importance
        self._rate = _rate_for_size(importance, size)
        self.folds = folds(units, size)
        self.noise_rows = size
        if self.folds:
            n_heavy = int(np.count_nonzero(importance > heavy_importance))
            self.noise_rows = min(counts.SIGN_SEQUENCES + n_heavy, size)
        if units.strata is not None:  # each stratum adds rows of its own
            self.noise_rows = min(
                size + 2 * UNITS_PER_STRATUM * int(units.strata.max() + 1), units.count
            )
        self._floors = None
        if units.strata is not None:
            self._floors = UNITS_PER_STRATUM / np.bincount(units.strata)
        self._candidate_rate = _CANDIDATES_PER_DRAW * size / units.count
        likely = importance > self._candidate_rate / self._rate
        if self._floors is not None:
            likely |= (self._floors > self._candidate_rate)[units.strata]
        if self._candidate_rate >= 0.5:
            likely[:] = True
        self._is_likely, self._likely = likely, np.flatnonzero(likely)

    def probabilities(self, ids: Array) -> Array:
        chance = self._rate * self._importance[ids].astype(np.float64)
        if self._floors is not None and self.units.strata is not None:
            chance = np.maximum(chance, self._floors[self.units.strata[ids]])
        return _round_up(chance)

    def draw(self, rng: np.random.Generator) -> Draw:
        ids = self._likely[keyed_uniforms(rng, self._likely) < self.probabilities(self._likely)]
        if self._likely.size < self.units.count:
            ids = np.concatenate([ids, self._draw_unlikely(rng)])
        if not ids.size:
            return self.draw(rng)
        chance = self.probabilities(ids)
        base = self.units.multiplicity_of(ids) / chance
        # Penalties are set against the total weight, so it should equal the full data's.
        sampled = chance < 1
        if sampled.any():
            wanted = self._total - base[~sampled].sum()
            base[sampled] *= np.clip(wanted / base[sampled].sum(), 0.6, 1.6)
        return Draw(ids, base)

    def _draw_unlikely(self, rng: np.random.Generator) -> Array:
        expected = self._candidate_rate * self.units.count
        gaps = rng.standard_exponential(int(expected + 8 * np.sqrt(expected) + 20))
        steps = (gaps / -np.log1p(-self._candidate_rate)).astype(np.intp) + 1
        ids = np.cumsum(steps) - 1
        ids = ids[: np.searchsorted(ids, self.units.count)]
        ids = ids[rng.random(ids.size) * self._candidate_rate < self.probabilities(ids)]
        return ids[~self._is_likely[ids]]

    def noise(self, rng: np.random.Generator, draw: Draw, size: int) -> Noise:
        importance = self._importance[draw.ids] / self.units.multiplicity_of(draw.ids)
        is_heavy = (importance > self._heavy_importance) | (size <= _FEW_RESAMPLES)
        shared = counts.uncorrelated_noise(rng, draw.ids, draw.base, size, self.folds, is_heavy)
        if self.units.strata is None or self._floors is None:
            return shared
        noise = shared.of()
        strata, base = self.units.strata[draw.ids], draw.base
        entire = self._floors[strata] >= 0.5
        if entire.any():
            noise[entire] = counts.stratified_noise(
                rng, base[entire], strata[entire], base[entire], size, False
            )
        if not entire.all():
            noise[~entire] = counts.hold_stratum_totals(
                noise[~entire], base[~entire], strata[~entire]
            )
        return Noise(noise)


def folds(units: Units, size: int) -> bool:
    """Whether leverage subsamples of this size share their sequences of signs."""
    return units.strata is None and size > counts.SIGN_SEQUENCES


def _round_up(chance: Array) -> Array:
    return np.where(chance >= 0.5, 1.0, chance)


def _rate_for_size(importance: Array, size: int) -> float:
    """The k for which probabilities k * score, capped at 1, add up to `size`."""
    if size >= importance.size:
        return 1 / float(importance.min())
    low, high = size / 2, 8.0 * size
    top = importance[importance > 0.5 / high].astype(np.float64)
    rest = max(1 - top.sum(), 0)
    for _ in range(10):
        rate = np.sqrt(low * high)
        if rate * rest + _round_up(rate * top).sum() > size:
            high = rate
        else:
            low = rate
    return float(low)
