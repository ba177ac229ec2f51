"""Resample counts, as noise: count minus base, in the shape (units, resamples)."""

import numpy as np

from skboot._data.matrices import group_sums
from skboot._data.noise import Noise
from skboot._sampling.randomness import keyed_bits
from skboot._typing import Array

SIGN_SEQUENCES = 2048  # sharing them adds 2 / this to a subsample's squared relative error
_SIGNS_OF_BYTE = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1) * np.float32(2) - 1
# A Poisson(1) count less 1, for each value of a byte. Its mean and variance are exact.
_POISSON_OF_BYTE = np.repeat(np.arange(-1, 5, dtype=np.float32), [94, 95, 46, 16, 4, 1])
_NEARLY_ONE = 1.5  # a unit with a smaller base is itself in the data, and can be left out


def multinomial_noise(rng: np.random.Generator, base: Array, size: int) -> Array:
    """The ordinary bootstrap of `base.sum()` units."""
    if (base == 1).all():
        narrow = np.uint16 if base.size < 2**16 else np.intp  # half the random bits
        picks = rng.integers(base.size, size=(base.size, size), dtype=narrow).astype(np.intp)
        return _count_picks(picks, base.size) - 1.0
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


def uncorrelated_noise(
    rng: np.random.Generator, ids: Array, base: Array, size: int, fold: bool, is_heavy: Array
) -> Noise:
    """Counts with the mean and variance of a Poisson count, `base`.

    Heavy units get its skewness too. The others get base +/- sqrt(base), for one random bit.
    With `fold`, those share `SIGN_SEQUENCES` sequences of signs. Each unit flips its sequence
    at random, so any two counts are still uncorrelated.
    """
    if is_heavy.all():
        return Noise(_skewed_noise(rng, ids, base, size))
    n_words, heavy = -(-size // 64), np.flatnonzero(is_heavy)
    if not fold:
        values = _signs(keyed_bits(rng, ids, n_words), size)
        values *= np.sqrt(base).astype(np.float32)[:, None]
        values[heavy] = _skewed_noise(rng, ids[heavy], base[heavy], size)
        return Noise(values)
    keys = (keyed_bits(rng, ids)[:, 0] >> np.uint64(32)).astype(np.intp)
    shared = rng.integers(2**64, size=(SIGN_SEQUENCES, n_words), dtype=np.uint64)
    values = _signs(np.pad(shared, ((0, heavy.size), (0, 0))), size)
    values[SIGN_SEQUENCES:] = _skewed_noise(rng, ids[heavy], base[heavy], size)
    source, loading = (keys >> 1) % SIGN_SEQUENCES, (2.0 * (keys & 1) - 1) * np.sqrt(base)
    source[heavy], loading[heavy] = SIGN_SEQUENCES + np.arange(heavy.size), 1
    return Noise(values, source, loading)


def _skewed_noise(rng: np.random.Generator, ids: Array, base: Array, size: int) -> Array:
    """Noise whose second and third moments are `base`, from one random byte for each count.

    A unit that stands for itself gets a Poisson count, as in the ordinary bootstrap. One that
    stands for more gets one of two values, the higher with chance (1 - 1/sqrt(4 base + 1)) / 2.
    """
    octets = keyed_bits(rng, ids, -(-size // 8)).view(np.uint8)[:, :size]
    noise = np.empty(octets.shape, np.float32)
    is_single = base < _NEARLY_ONE
    scale = np.sqrt(base).astype(np.float32)[:, None]
    noise[is_single] = _POISSON_OF_BYTE.take(octets[is_single]) * scale[is_single]
    cutoff = np.rint(128 - 128 / np.sqrt(4 * base[~is_single, None] + 1)).astype(np.uint8)
    chance = cutoff / np.float32(256)
    step = scale[~is_single] / np.sqrt(chance * (1 - chance))
    noise[~is_single] = ((octets[~is_single] < cutoff) - chance) * step
    return noise


def _signs(words: Array, size: int) -> Array:
    """The first `size` bits of each row of words, as -1 and 1."""
    octets = words.view(np.uint8)[:, : -(-size // 8)]
    return _SIGNS_OF_BYTE.take(octets, axis=0).reshape(len(words), -1)[:, :size]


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
