"""Random numbers addressed by name, so that no result depends on the order of the work."""

from enum import IntEnum

import numpy as np

from skboot._typing import Array


class Stream(IntEnum):
    """Independent uses of one seed. The values fix the digits of saved plans."""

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
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, *address)))


def keyed_bits(rng: np.random.Generator, ids: Array, words: int = 1) -> Array:
    """64-bit words for each id, whichever other ids are present (SplitMix64).

    Rounding can move a borderline row in or out of a subsample. Keyed draws leave the other
    rows' weights as they were, so the SEs move by next to nothing.
    """
    offsets = rng.integers(2**64, size=words, dtype=np.uint64)
    state = ids.astype(np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15) + offsets
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(multiplier)
    state ^= state >> np.uint64(31)
    return state


def keyed_uniforms(rng: np.random.Generator, ids: Array) -> Array:
    return keyed_bits(rng, ids)[:, 0] * 2.0**-64
