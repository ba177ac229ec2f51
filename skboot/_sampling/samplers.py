"""Choose a subsample of units and resample it: all units, a uniform or a leverage sample."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from skboot._data.noise import Noise
from skboot._sampling import counts
from skboot._sampling.randomness import keyed_uniforms
from skboot._sampling.units import Units
from skboot._typing import Array

# A leverage subsample expects at least this many units from each stratum. Holding a stratum's total
# fixed then loses about 1/200 of its variance, or 0.25% of an SE.
FEWEST_SAMPLED_PER_STRATUM = 200
# A draw considers this many random candidates for each unit that it wants, and also every unit
# whose chance is over this many times the average. This is a judgement about speed: a higher value
# makes the first set larger, and a lower one the second.
_CANDIDATES_PER_SAMPLED_UNIT = 3
# With up to this many resamples, every unit gets skewed counts. They cost about twice as much as
# signs, which at 64 resamples of 2,000 units measured as only 0.2 ms more.
_MOST_RESAMPLES_ALL_SKEWED = 64
# Signs take no room, unless an engine spells them out. Counting them as this many rows keeps that
# within bounds, and still lets 2,048 resamples be drawn at once.
NOISE_ROWS_OF_SIGNS = 2048
# A unit with this chance or more is taken for certain, so that any other has a base above 2.
_CHANCE_ROUNDED_TO_CERTAIN = 0.5
# The bases of a subsample are rescaled by a factor within these limits. The lower one keeps them
# above 2 * 0.6 > 1, so that base - sqrt(base) stays positive. The upper one is about its inverse.
_BASE_RESCALING_LIMITS = (0.6, 1.6)


@dataclass(frozen=True)
class Draw:
    """A subsample: the ids of its units, and how many units of the data each stands for."""

    ids: Array
    base: Array


class Sampler(Protocol):
    """`draw` chooses a subsample, and `noise` draws `size` resamples of it."""

    @property
    def noise_rows(self) -> int:
        """The rough number of values that are stored for the noise of one resample."""

    def draw(self, rng: np.random.Generator) -> Draw: ...

    def noise(self, rng: np.random.Generator, draw: Draw, size: int) -> Noise: ...


@dataclass(frozen=True)
class FullSampler:
    """Takes every unit, and resamples them as the ordinary bootstrap does."""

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
    """Draws n units with replacement and gives them multinomial counts, as the paper does.

    Strata get shares of n in proportion to their sizes, but at least 2 units each.
    """

    def __init__(self, units: Units, size: int) -> None:
        self.units, self.size, self.noise_rows = units, size, size
        if units.strata is None and units.multiplicity is None:
            return
        strata = np.zeros(units.count, np.intp) if units.strata is None else units.strata
        self._order = np.argsort(strata, kind="stable")
        multiplicity = units.multiplicity_of(self._order)
        self._cumulative = np.cumsum(multiplicity)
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
        found = np.searchsorted(self._cumulative, points, side="right")
        return Draw(self._order.take(found, mode="clip"), self._base)

    def noise(self, rng: np.random.Generator, draw: Draw, size: int) -> Noise:
        if self.units.strata is None:
            return Noise(counts.multinomial_noise(rng, draw.base, size))
        strata = self.units.strata[draw.ids]
        return Noise(
            counts.stratified_noise(rng, draw.base, strata, np.ones(strata.size), size, False)
        )


class LeverageSampler:
    """Takes each unit independently, with a chance in proportion to its importance.

    `importance` adds up to 1, and the chances add up to about `size`. A unit's base is its
    multiplicity over its chance. Units with an importance over `influential_above` can skew an
    estimate, so their counts are skewed too.

    A draw looks only at the likely units and at a uniform sample of candidates among the rest, so
    its cost grows with `size`, not with the size of the data.
    """

    def __init__(
        self, units: Units, importance: Array, size: int, influential_above: float = 1.0
    ) -> None:
        self.units, self._importance, self._total = units, importance, units.total
        self._influential_above = influential_above
        self._rate = _rate_for_size(importance, size)
        n_influential = int(np.count_nonzero(importance > influential_above))
        self.noise_rows = min(NOISE_ROWS_OF_SIGNS + n_influential, size)
        if units.strata is not None:  # the minimum for each stratum adds units to the subsample
            self.noise_rows = min(
                size + 2 * FEWEST_SAMPLED_PER_STRATUM * int(units.strata.max() + 1), units.count
            )
        self._floors = None  # (strata,): the least chance that a unit of each stratum has
        if units.strata is not None:
            self._floors = FEWEST_SAMPLED_PER_STRATUM / np.bincount(units.strata)
        self._candidate_rate = _CANDIDATES_PER_SAMPLED_UNIT * size / units.count
        likely = importance > self._candidate_rate / self._rate
        if self._floors is not None:
            likely |= (self._floors > self._candidate_rate)[units.strata]
        if self._candidate_rate >= _CHANCE_ROUNDED_TO_CERTAIN:
            likely[:] = True
        self._is_likely, self._likely = likely, np.flatnonzero(likely)
        self._likely_chances = self.probabilities(self._likely)

    def probabilities(self, ids: Array) -> Array:
        """Return the chance that each of these units enters a subsample."""
        return _round_up(self._unrounded(ids))

    def _unrounded(self, ids: Array) -> Array:
        chance = np.multiply(self._importance.take(ids), self._rate, dtype=np.float64)
        if self._floors is not None and self.units.strata is not None:
            chance = np.maximum(chance, self._floors[self.units.strata[ids]])
        return chance

    def draw(self, rng: np.random.Generator) -> Draw:
        ids = self._likely[keyed_uniforms(rng, self._likely) < self._likely_chances]
        if self._likely.size < self.units.count:
            ids = np.concatenate([ids, self._draw_unlikely(rng)])
        if not ids.size:
            return self.draw(rng)
        chance = self.probabilities(ids)
        base = self.units.multiplicity_of(ids) / chance
        # A penalised fit depends on the total weight, so that should equal the full data's.
        sampled = chance < 1
        if sampled.any():
            wanted = self._total - base[~sampled].sum()
            base[sampled] *= np.clip(wanted / base[sampled].sum(), *_BASE_RESCALING_LIMITS)
        return Draw(ids, base)

    def _draw_unlikely(self, rng: np.random.Generator) -> Array:
        """Draw among the units whose chance is below the candidate rate, without visiting them all.

        Geometric gaps between ids make each unit a candidate at that rate. A candidate is then kept
        with the probability chance / rate.
        """
        expected = self._candidate_rate * self.units.count
        # Drawing 8 standard deviations more gaps than expected all but ensures that they cover
        # every id.
        gaps = rng.standard_exponential(int(expected + 8 * np.sqrt(expected) + 20))
        steps = (gaps / -np.log1p(-self._candidate_rate)).astype(np.intp) + 1
        ids = np.cumsum(steps) - 1
        ids = ids[: np.searchsorted(ids, self.units.count)]
        ids = ids[rng.random(ids.size) * self._candidate_rate < self._unrounded(ids)]
        return ids[~self._is_likely[ids]]

    def noise(self, rng: np.random.Generator, draw: Draw, size: int) -> Noise:
        importance = self._importance[draw.ids] / self.units.multiplicity_of(draw.ids)
        is_influential = (importance > self._influential_above) | (
            size <= _MOST_RESAMPLES_ALL_SKEWED
        )
        if is_influential.all():
            shared = Noise(counts.skewed_noise(rng, draw.ids, draw.base, size))
        else:
            shared = counts.signed_noise(rng, draw.ids, draw.base, size, is_influential)
        if self.units.strata is None or self._floors is None:
            return shared
        noise = shared.of()
        strata, base = self.units.strata[draw.ids], draw.base
        entire = self._floors[strata] >= _CHANCE_ROUNDED_TO_CERTAIN
        if entire.any():
            noise[entire] = counts.stratified_noise(
                rng, base[entire], strata[entire], base[entire], size, False
            )
        if not entire.all():
            noise[~entire] = counts.hold_stratum_totals(
                noise[~entire], base[~entire], strata[~entire]
            )
        return Noise(noise)


def _round_up(chance: Array) -> Array:
    return np.where(chance >= _CHANCE_ROUNDED_TO_CERTAIN, 1.0, chance)


def _rate_for_size(importance: Array, size: int) -> float:
    """Return the k for which the chances `_round_up(k * importance)` add up to `size`."""
    if size >= importance.size:
        return 1 / float(importance.min())
    # Rounding up at most doubles a chance, so k is at least size / 2. Ten halvings of this range,
    # on the log scale, find k to within 0.3%.
    low, high = size / 2, 8.0 * size
    top = importance[importance > _CHANCE_ROUNDED_TO_CERTAIN / high].astype(np.float64)
    rest = max(1 - top.sum(), 0)
    for _ in range(10):
        rate = np.sqrt(low * high)
        if rate * rest + _round_up(rate * top).sum() > size:
            high = rate
        else:
            low = rate
    return float(low)
