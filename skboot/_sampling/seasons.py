"""Find a series' season, and split it into a fixed pattern and what carries over between years."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from skboot._typing import Array

_LONGEST_SEASON = 400  # which allows for a year of days
_FEWEST_CYCLES = 6  # a judgement: with fewer, a pattern can't be told from chance
_ERRORS_BY_CHANCE = 4  # for the largest of some hundred autocorrelations
_LEAST_CORRELATION = 0.1  # below this, even the shortest blocks miss under a tenth of an SE


@dataclass(frozen=True)
class Season:
    length: int = 1  # in rows
    correlation: float = 0.0  # of rows one season apart, once the fixed pattern is removed

    def missed(self, size: int) -> float:
        """The share of the long-run variance that blocks miss, if each month is its own AR(1)."""
        r, lags = self.correlation, np.arange(self.length, size, self.length)
        seen = 1 + 2 * (1 - lags / size) @ r ** (lags // self.length)
        return 1 - seen * (1 - r) / (1 + r)


def split_season(series: Array) -> tuple[Array, Season]:
    """Return the centred series less any fixed seasonal pattern, and its season."""
    series = series - series.mean()
    most = min(series.size // _FEWEST_CYCLES, _LONGEST_SEASON)
    if most < 2:
        return series, Season()
    correlations, limits = _correlations(series, most)
    # A season is a peak, whereas the correlations of a merely persistent series only fall.
    heights = correlations - np.minimum.accumulate(correlations)
    is_peak = (correlations > limits) & (heights > limits)
    if not is_peak.any():
        return series, Season()
    length = int(np.argmax(heights * is_peak))
    months = np.arange(series.size) % length
    rest = series - (np.bincount(months, series) / np.bincount(months))[months]
    if not rest.any():
        return rest, Season(length)
    correlations, limits = _correlations(rest, length)
    # A wave, whose correlation is negative at half its length, cancels out within a block.
    carried = correlations[length] + min(correlations[length // 2], 0)
    # Removing each month's mean lowered the correlation by 1 over the number of years.
    r = min(carried + length / series.size, 1) if carried > limits[length] else 0
    return rest, Season(length, r)


def _correlations(series: Array, most: int) -> tuple[Array, Array]:
    """The autocorrelations from lag 0 to `most`, and how large each could be by chance."""
    series = series / np.sqrt(series @ series)
    padded = fft.next_fast_len(series.size + most, real=True)
    correlations, of_squares = (
        fft.irfft(np.abs(fft.rfft(values, padded)) ** 2, padded)[: most + 1]
        for values in (series, series**2)
    )
    # Bartlett's formula, widened if large values tend to lie that far apart.
    earlier = np.append(0, np.cumsum(correlations[:-1] ** 2))
    variances = np.maximum(of_squares, np.maximum(2 * earlier - 1, 1) / series.size)
    return correlations, np.maximum(_ERRORS_BY_CHANCE * np.sqrt(variances), _LEAST_CORRELATION)
