"""Draw the counts of resamples. They are returned as noise, which is count less base.

The shape is (units, resamples), and `size` is always the number of resamples.
"""

import numpy as np

from skboot._data.matrices import group_sums
from skboot._data.noise import SharedNoise
from skboot._sampling.randomness import keyed_bits
from skboot._typing import Array

# This maps a random byte to a Poisson(1) count less 1. The frequencies are 256 times the Poisson
# probabilities, adjusted so that the mean is 0 and the variance is 1.
_POISSON_OF_BYTE = np.repeat(np.arange(-1, 5, dtype=np.float32), [94, 95, 46, 16, 4, 1])
# A unit with a smaller base stands only for itself, so a resample must be able to leave it out. The
# value lies midway between the base of a unit taken for certain, 1, and that of a unit taken by
# chance, about 2 or more.
_LARGEST_BASE_FOR_POISSON = 1.5


def multinomial_noise(rng: np.random.Generator, base: Array, size: int) -> Array:
    """Draw `base.sum()` units with replacement, with probabilities in proportion to `base`.

    If every base is 1, this is the ordinary bootstrap.
    """
    if (base == 1).all():
        narrow = np.uint16 if base.size < 2**16 else np.intp  # half the random bits
        picks = rng.integers(base.size, size=(base.size, size), dtype=narrow).astype(np.intp)
        return _count_picks(picks, base.size) - 1.0
    total = base.sum()
    return rng.multinomial(round(total), base / total, size=size).T - base[:, None]


def stratified_noise(
    rng: np.random.Generator, base: Array, strata: Array, observed: Array, size: int, whole: bool
) -> Array:
    """Draw with replacement within each stratum, and keep each stratum's total count.

    Drawing k of k units understates the variance by (k - 1) / k, so one fewer is drawn and weighted
    up (Rao and Wu, 1988), unless the counts must be `whole` numbers. A stratum's k is the sum of
    `observed`, which says how many observed units each unit represents.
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


def signed_noise(
    rng: np.random.Generator, ids: Array, base: Array, size: int, is_influential: Array
) -> SharedNoise:
    """Draw independent counts whose mean and variance are both `base`, like a Poisson count's.

    Influential units get the Poisson's skewness too. The others get base +/- sqrt(base). Each takes
    its signs from a random row of a Hadamard matrix, and flips that row at random. In any three
    resamples the signs are then independent, so a variance is as precise as from fresh signs.
    """
    order, influential = 1 << (size - 1).bit_length(), np.flatnonzero(is_influential)
    keys = (keyed_bits(rng, ids)[:, 0] >> np.uint64(32)).astype(np.intp)
    source, loading = (keys >> 1) & (order - 1), (2 * (keys & 1) - 1) * np.sqrt(base)
    source[influential], loading[influential] = order + np.arange(influential.size), 1
    own = skewed_noise(rng, ids[influential], base[influential], size)
    return SharedNoise(own, source, loading.astype(np.float32), order)


def skewed_noise(rng: np.random.Generator, ids: Array, base: Array, size: int) -> Array:
    """Draw noise with mean 0, variance `base` and a third moment near `base`, as a Poisson has.

    A unit that stands for itself gets a Poisson count, as in the ordinary bootstrap. One that
    stands for more gets one of two values, the higher with chance (1 - 1/sqrt(4 base + 1)) / 2.
    Each count takes one random byte, so chances are rounded to multiples of 1/256.
    """
    octets = keyed_bits(rng, ids, -(-size // 8)).view(np.uint8)[:, :size]
    noise = np.empty(octets.shape, np.float32)
    is_single = base < _LARGEST_BASE_FOR_POISSON
    scale = np.sqrt(base).astype(np.float32)[:, None]
    noise[is_single] = _POISSON_OF_BYTE.take(octets[is_single]) * scale[is_single]
    cutoff = np.rint(128 - 128 / np.sqrt(4 * base[~is_single, None] + 1)).astype(np.uint8)
    chance = cutoff / np.float32(256)
    step = scale[~is_single] / np.sqrt(chance * (1 - chance))
    noise[~is_single] = ((octets[~is_single] < cutoff) - chance) * step
    return noise


def hold_stratum_totals(noise: Array, base: Array, strata: Array) -> Array:
    """Rescale independent counts so that each stratum's total is the sum of its bases.

    This takes about 1/k of the variance from a stratum of k sampled units, so k must be large.
    """
    _, strata = np.unique(strata, return_inverse=True)
    counts = base[:, None] + noise
    totals = np.bincount(strata, base)
    return (
        counts * (totals[:, None] / group_sums(counts, strata, totals.size))[strata] - base[:, None]
    )


def _count_picks(picks: Array, n_units: int) -> Array:
    """Count how often each unit occurs in each column of `picks`, which is overwritten."""
    size = picks.shape[1]
    picks *= size
    picks += np.arange(size)
    return np.bincount(picks.ravel(), minlength=n_units * size).reshape(n_units, size)
