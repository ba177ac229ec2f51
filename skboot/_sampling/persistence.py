"""How much of a series' long-run variance the blocks of a given size leave out."""

from dataclasses import dataclass

import numpy as np

from skboot._sampling.seasons import split_season
from skboot._typing import Array

MOST_MISSED = 1 - 0.85**2  # of a variance, which makes an SE 15% too small
HARMLESS_MISSED = 0.15  # which makes an SE 8% too small
# Cycles much shorter than a block average out within it, so only the slower ones are read.
_MOST_CYCLES_PER_BLOCK = 4
# So many of the slowest are also read alone, since quicker ones can hide a faint drift.
_SLOWEST_FREQUENCIES = 64
_PRICE_OF_A_SECOND_LOOK = 6  # in evidence, which chance gives in under 1% of series
_BANDS = 40  # neighbouring frequencies are averaged, so that the cost doesn't grow with the series
_DECAY_TIMES = 60  # a grid this fine moves the share missed by a few points at most
_NOISE_LEVELS = np.append(0, np.geomspace(1e-3, 30, 20))  # over the signal's long-run variance


@dataclass(frozen=True)
class Shortfall:
    missed: float = 0.0  # the share of the long-run variance that the blocks leave out
    evidence: float = 0.0  # twice the log likelihood ratio against any harmless share


class Series:
    """Values in time order. A fixed seasonal pattern is removed, since it makes no SE too small."""

    def __init__(self, values: Array) -> None:
        self.values, self.season = split_season(values / np.abs(values).max())
        self._power = np.abs(np.fft.rfft(self.values)) ** 2

    def shortfall(self, size: int) -> Shortfall:
        length = self.values.size
        if length < max(2 * size, 8) or not self._power[1:_SLOWEST_FREQUENCIES].any():
            return Shortfall()
        most = (length - 1) // 2
        wide = max(_MOST_CYCLES_PER_BLOCK * length // size, _SLOWEST_FREQUENCIES)
        slow = self.fit(min(wide, most), size)
        slowest = self.fit(min(_SLOWEST_FREQUENCIES, most), size)
        if slowest.evidence > slow.evidence + _PRICE_OF_A_SECOND_LOOK:
            slow = slowest
        seasonal = self.season.missed(size)  # whose correlation has passed a test of its own
        evidence = np.inf if seasonal > MOST_MISSED else slow.evidence / self._bunching(size)
        return Shortfall(max(slow.missed, seasonal), evidence)

    def fit(self, count: int, size: int) -> Shortfall:
        """Fit an AR(1) signal plus noise to the `count` lowest frequencies, by Whittle's method.

        Blocks of b rows miss the share 2 r (1 - r^b) / ((1 - r^2) b) of the long-run variance of a
        signal whose correlation is r, and none of the noise's.
        """
        length = self.values.size
        edges = np.unique(np.geomspace(1, count + 1, _BANDS).round().astype(int))
        power, widths = np.add.reduceat(self._power[: count + 1], edges[:-1]), np.diff(edges)
        frequencies = np.pi * (edges[:-1] + edges[1:] - 1) / length
        r = np.exp(-1 / np.geomspace(0.1, length, _DECAY_TIMES))[:, None, None]
        noise = _NOISE_LEVELS[:, None]
        shape = (1 - r) ** 2 / (1 - 2 * r * np.cos(frequencies) + r**2) + noise
        deviance = 2 * (np.log(shape) @ widths + count * np.log((power / shape).sum(axis=-1)))
        missed = (2 * r * (1 - r**size) / (1 - r**2) / size / (1 + noise))[..., 0]
        gain = deviance[missed <= HARMLESS_MISSED].min() - deviance.min()
        return Shortfall(missed.flat[deviance.argmin()], gain)

    def _bunching(self, size: int) -> float:
        """The factor by which evidence is overstated if the large values come in bursts."""
        sums = np.add.reduceat(self.values**2, np.arange(0, self.values.size, size))
        return max(np.mean(sums[1:] * sums[:-1]) / sums.mean() ** 2, 1)
