"""Derive random numbers from the seed and their purpose, never from the order of the work."""

from enum import IntEnum

import numpy as np

from skboot._typing import Array


class Stream(IntEnum):
    """The independent uses of one seed. Changing a value changes the results of saved plans."""

    RUN = 0
    OVERVIEW = 1
    PROBE = 2
    PILOT = 3
    PROXY = 4
    PARTITION = 5
    POINT_FIT = 6
    THINNING = 7
    STABILITY = 8
    FIDELITY = 9
    JACKKNIFE = 10
    WILD = 11


def generator(seed: int, stream: Stream, *address: int) -> np.random.Generator:
    """Return an independent generator for each stream and address, such as a task's number."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, *address)))


def keyed_bits(rng: np.random.Generator, ids: Array, words: int = 1) -> Array:
    """Return random 64-bit words, (ids, words), that don't depend on which other ids are present.

    Each word is the SplitMix64 hash of the id and a random offset. Rounding can move a borderline
    row in or out of a subsample. The other rows then keep their counts, so the SEs barely change.
    """
    offsets = rng.integers(2**64, size=words, dtype=np.uint64)
    state = ids.astype(np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15) + offsets
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(multiplier)
    state ^= state >> np.uint64(31)
    return state


def keyed_uniforms(rng: np.random.Generator, ids: Array) -> Array:
    """Return a uniform number between 0 and 1 for each id, from `keyed_bits`."""
    return keyed_bits(rng, ids)[:, 0] * 2.0**-64
