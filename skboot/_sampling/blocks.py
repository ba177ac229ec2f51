"""Resample data in time order by blocks of consecutive rows."""

import numpy as np

from skboot._sampling.units import Units, grouped_units
from skboot._typing import Array


def block_units(n_rows: int, block_size: int) -> Units:
    if 2 * block_size > n_rows:
        raise ValueError(
            f"block_size={block_size} leaves fewer than 2 whole blocks in {n_rows} rows."
        )
    return grouped_units(np.arange(n_rows) // block_size, "block")


def optimal_block_size(series: Array, n_rows: int) -> float:
    """Return the block size that minimises the mean squared error of the variance of a mean.

    The rule is that of Politis and White (2004), corrected by Patton, Politis and White (2009).
    With autocovariances R(k) under a flat-top taper, the size is (N G^2 / g^2)^(1/3), where
    G = sum |k| R(k) and g = sum R(k). Blocks that don't overlap have the bias and variance of the
    stationary bootstrap, so its constant applies.

    `series` may be only the first part of the N = `n_rows` rows.
    """
    length = series.size
    run_length = max(5, int(np.log10(length)))
    most_lags = min(int(np.ceil(np.sqrt(length))) + run_length, length - 1)
    spectrum = np.fft.rfft(series - series.mean(), 2 * length)
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2)[: most_lags + 1]
    if autocovariance[0] <= 0 or most_lags <= run_length:
        return 1.0
    # The bandwidth is twice the first lag that begins a run of insignificant autocorrelations.
    is_insignificant = np.abs(autocovariance / autocovariance[0]) < 2 * np.sqrt(
        np.log10(length) / length
    )
    runs = np.lib.stride_tricks.sliding_window_view(is_insignificant, run_length).all(axis=1)
    bandwidth = min(2 * int(np.argmax(runs)), most_lags) if runs.any() else most_lags
    lags = np.arange(1, bandwidth + 1)
    tapered = np.minimum(1, 2 * (1 - lags / bandwidth)) * autocovariance[lags]
    bias_term = 2 * lags @ tapered
    long_run_variance = autocovariance[0] + 2 * tapered.sum()
    size = ((bias_term / long_run_variance) ** 2 * n_rows) ** (1 / 3)
    return float(np.clip(size, 1, max(1, min(3 * np.sqrt(n_rows), n_rows / 3))))
