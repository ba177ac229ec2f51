"""How much of a series' long-run variance the blocks of a given size leave out."""

from dataclasses import dataclass

import numpy as np

from skboot._typing import Array

MOST_MISSED = 1 - 0.85**2  # of a variance, which makes an SE 15% too small
HARMLESS_MISSED = 0.15  # which makes an SE 8% too small
# Cycles much shorter than a block average out within it, so only the slower ones are read.
_MOST_CYCLES_PER_BLOCK = 4
_FEWEST_FREQUENCIES = 64  # a judgement: with fewer, long blocks would pass for lack of evidence
_BANDS = 40  # neighbouring frequencies are averaged, so that the cost doesn't grow with the series
_DECAY_TIMES = 60  # a grid this fine moves the share missed by a few points at most
_NOISE_LEVELS = np.append(0, np.geomspace(1e-3, 30, 20))  # over the signal's long-run variance


@dataclass(frozen=True)
class Shortfall:
    missed: float = 0.0  # the share of the long-run variance that the blocks leave out
    evidence: float = 0.0  # twice the log likelihood ratio against any harmless share


def shortfall(series: Array, size: int) -> Shortfall:
    """Fit an AR(1) signal plus white noise to the series' slow cycles, by Whittle's likelihood.

    Blocks of b rows miss the share 2 r (1 - r^b) / ((1 - r^2) b) of the long-run variance of a
    signal whose correlation is r, and none of the noise's.
    """
    length, squares = series.size, (series - series.mean()) ** 2
    if length < max(2 * size, 8) or not 0 < squares.sum() < np.inf:
        return Shortfall()
    frequencies, power, counts = _slow_spectrum(series / np.sqrt(squares.mean()), size)
    if not power.any():
        return Shortfall()
    r = np.exp(-1 / np.geomspace(0.1, length, _DECAY_TIMES))[:, None, None]
    noise = _NOISE_LEVELS[:, None]
    shape = (1 - r) ** 2 / (1 - 2 * r * np.cos(frequencies) + r**2) + noise
    scale = (power / shape) @ counts / counts.sum()
    deviance = 2 * (np.log(shape) @ counts + counts.sum() * np.log(scale))
    missed = (2 * r * (1 - r**size) / (1 - r**2) / size / (1 + noise))[..., 0]
    gain = deviance[missed <= HARMLESS_MISSED].min() - deviance.min()
    return Shortfall(missed.flat[deviance.argmin()], gain / _bunching(squares, size))


def _slow_spectrum(series: Array, size: int) -> tuple[Array, Array, Array]:
    """The periodogram's lowest frequencies in bands: their centres, mean powers and counts."""
    wanted = max(_MOST_CYCLES_PER_BLOCK * series.size // size, _FEWEST_FREQUENCIES)
    count = min(wanted, (series.size - 1) // 2)
    edges = np.unique(np.geomspace(1, count + 1, _BANDS).round().astype(int))
    power = np.abs(np.fft.rfft(series)[: count + 1]) ** 2
    counts, middles = np.diff(edges), (edges[:-1] + edges[1:] - 1) / 2
    return 2 * np.pi * middles / series.size, np.add.reduceat(power, edges[:-1]) / counts, counts


def _bunching(squares: Array, size: int) -> float:
    """The factor by which evidence is overstated if the large values come in bursts."""
    sums = np.add.reduceat(squares / squares.mean(), np.arange(0, squares.size, size))
    return max(np.mean(sums[1:] * sums[:-1]) / sums.mean() ** 2, 1)
