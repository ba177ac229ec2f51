"""The finite-population correction: a stratum's noise is multiplied by sqrt(1 - n / N).

The factor that all strata share is applied to the replicates' deviations. Only what differs between
the strata has to be applied to their counts.
"""

from dataclasses import dataclass, replace

import numpy as np

from skboot._data.noise import Noise, SharedNoise
from skboot._sampling.samplers import Draw, Sampler
from skboot._sampling.units import Units


@dataclass(frozen=True)
class FiniteSampler:
    """Shrinks the noise of another sampler, in each stratum by its own factor."""

    inner: Sampler
    units: Units
    whole_counts: bool

    @property
    def noise_rows(self) -> int:
        return self.inner.noise_rows

    def draw(self, rng: np.random.Generator) -> Draw:
        return self.inner.draw(rng)

    def noise(self, rng: np.random.Generator, draw: Draw, size: int) -> Noise:
        assert self.units.strata is not None
        noise, strata = self.inner.noise(rng, draw, size), self.units.strata[draw.ids]
        factors = self.units.relative_factors
        if self.whole_counts:  # then a stratum is resampled only with the chance factor^2
            return Noise(
                noise.of() * (rng.random((factors.size, size)) < factors[:, None] ** 2)[strata]
            )
        if isinstance(noise, SharedNoise):
            return replace(noise, loading=noise.loading * factors[strata].astype(np.float32))
        return Noise(noise.values * factors[strata, None].astype(noise.values.dtype))


class FiniteSubsampler:
    """SB's subsamples, in which a stratum with the factor c has 1 / c^2 times its share of units.

    The weights make up for that. A stratum that was sampled whole enters whole, without noise.
    """

    def __init__(self, units: Units, size: int) -> None:
        assert units.strata is not None
        self._units, self.noise_rows, factors = units, size, units.relative_factors
        self._members = np.split(
            np.argsort(units.strata, kind="stable"), np.cumsum(np.bincount(units.strata))[:-1]
        )
        self._rates = np.divide(size / units.total, factors**2, where=factors > 0, out=0 * factors)

    def draw(self, rng: np.random.Generator) -> Draw:
        ids, bases = [], []
        for members, rate in zip(self._members, self._rates, strict=True):
            copies = self._units.multiplicity_of(members)
            if rate and members.size:
                count = max(round(rate * copies.sum()), 2)
                members = rng.choice(members, count, p=copies / copies.sum())
                copies = np.full(count, copies.sum() / count)
            ids.append(members)
            bases.append(copies)
        return Draw(np.concatenate(ids), np.concatenate(bases))

    def noise(self, rng: np.random.Generator, draw: Draw, size: int) -> Noise:
        raise AssertionError("SB doesn't resample its subsamples.")
