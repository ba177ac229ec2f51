"""Resample counts. Each function returns noise, count minus base, as (units, resamples)."""

import math
from functools import cache

import numpy as np

from skboot._data.matrices import group_sums
from skboot._sampling.randomness import keyed_bits
from skboot._typing import Array


def multinomial_noise(rng: np.random.Generator, base: Array, size: int) -> Array:
    """The ordinary bootstrap of `base.sum()` units."""
    if (base == 1).all():
        return _count_picks(rng.integers(base.size, size=(base.size, size)), base.size) - 1.0
    total = base.sum()
    return rng.multinomial(round(total), base / total, size=size).T - base[:, None]


def stratified_noise(
    rng: np.random.Generator, base: Array, strata: Array, observed: Array, size: int, whole: bool
) -> Array:
    """A bootstrap within each stratum, whose units stand for `observed` real ones each.

    Drawing k of k units understates the variance by (k - 1) / k, so one fewer is drawn and
    weighted up (Rao and Wu, 1988), unless the counts must be `whole` numbers.
    """
    _, strata, sizes = np.unique(strata, return_inverse=True, return_counts=True)
    order = np.argsort(strata, kind="stable")
    starts = np.cumsum(sizes) - sizes
    totals, real = np.bincount(strata, base), np.bincount(strata, observed)
    draws = np.maximum(np.rint(totals if whole else totals * (real - 1) / real), 1).astype(np.intp)
    if (base == 1).all():
        stratum = np.repeat(np.arange(sizes.size), draws)[:, None]
        picks = starts[stratum] + rng.integers(sizes[stratum], size=(stratum.size, size))
        counts = _count_picks(order[picks], base.size)
    else:
        counts = np.empty((base.size, size), dtype=np.intp)
        for members, n_draws in zip(np.split(order, starts[1:]), draws, strict=True):
            shares = base[members] / base[members].sum()
            counts[members] = rng.multinomial(n_draws, shares, size=size).T
    return counts * (totals / draws)[strata, None] - base[:, None]


def independent_noise(rng: np.random.Generator, ids: Array, base: Array, size: int) -> Array:
    """Independent counts with mean and variance `base`, as Poisson counts have.

    A unit that stands for itself gets a true Poisson count, since its shape can matter. One
    that stands for several gets base +/- sqrt(base), which costs one random bit.
    """
    words = keyed_bits(rng, ids, -(-size // 64))
    signs = np.unpackbits(words.view(np.uint8), axis=1, count=size).view(np.int8)
    signs += signs
    signs -= 1
    noise = signs.astype(np.float32)
    noise *= np.sqrt(base).astype(np.float32)[:, None]
    single = np.flatnonzero(base == 1)
    levels = keyed_bits(rng, ids[single], -(-size // 4)).view(np.uint16)[:, :size]
    noise[single] = _poisson_noise_table().take(levels)
    return noise


def hold_stratum_totals(noise: Array, base: Array, strata: Array) -> Array:
    """Rescale independent counts so that each (large) stratum keeps its size."""
    _, strata = np.unique(strata, return_inverse=True)
    counts = base[:, None] + noise
    totals = np.bincount(strata, base)
    return (
        counts * (totals[:, None] / group_sums(counts, strata, totals.size))[strata] - base[:, None]
    )


def _count_picks(picks: Array, n_units: int) -> Array:
    size = picks.shape[1]
    picks *= size
    picks += np.arange(size)
    return np.bincount(picks.ravel(), minlength=n_units * size).reshape(n_units, size)


@cache
def _poisson_noise_table() -> Array:
    cdf = np.cumsum([math.exp(-1) / math.factorial(count) for count in range(12)])
    return np.searchsorted(cdf, (np.arange(2**16) + 0.5) / 2**16).astype(np.float32) - 1
