"""One pass draws a weighted pool of rows, from which all subsamples then come."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skboot._data.containers import as_codes, join_rows, take_rows
from skboot._data.matrices import chunks_of, stored_width
from skboot._data.partitions import Partition
from skboot._data.rows import Rows, concatenate
from skboot._engines.importance import PROJECTED_WIDTH, ImportanceMeter
from skboot._sampling.randomness import Stream, generator, keyed_uniforms
from skboot._typing import Array, Matrix

# All subsamples share the pool's own error, sqrt(c2 / rows) / 2, which is 0.16% for c2 = 3.
_POOL_ROWS = 300_000
_POOL_ROWS_PER_COLUMN = 1000  # a bias of order columns / rows is then about 0.1%
_MOST_POOL_CELLS = 20_000_000  # 160 MB in double precision
# Resampling about the mean of a stratum's pooled rows then loses only 1/500 of its variance.
_POOLED_ROWS_PER_STRATUM = 500
MOST_STRATA = 500  # with 500 rows each, this many still fit in a pool of the usual size


def pool_size(n_rows: int, X: Matrix) -> int:
    """Return how many of the `n_rows` rows to pool. `X` holds a few, which show their width."""
    wanted = max(_POOL_ROWS, _POOL_ROWS_PER_COLUMN * X.shape[1])
    return min(wanted, _MOST_POOL_CELLS // stored_width(X), n_rows // 2)


@dataclass(frozen=True)
class Pool:
    rows: Rows
    chance: Array  # with which each row was drawn
    clusters: Array | None = None
    strata: Array | None = None

    def merged(self, other: "Pool") -> "Pool":
        labels = (
            join_rows([getattr(self, name), getattr(other, name)])
            for name in ("clusters", "strata")
        )
        return Pool(concatenate([self.rows, other.rows]), np.r_[self.chance, other.chance], *labels)

    def codes(self, role: str) -> Array | None:
        """Return the rows' "clusters" or "strata" as codes from 0."""
        return as_codes(getattr(self, role), len(self.rows), role)


@dataclass(frozen=True)
class RowPicker:
    """Draws one partition's rows for the pool, by leverage sampling.

    A row's chance is (share + rate x leverage + influence) / 3, at most 1, where the squared
    influence is scaled to have the mean `share`. It is raised in small strata. Each row is drawn
    independently, so any order of the rows on disk gives a valid sample.
    """

    meter: ImportanceMeter
    share: float  # the pool's expected share of all rows
    rate: float  # the pool's size over the total leverage
    seed: int
    stratum_sizes: Any = None  # a Series of the strata's row counts, indexed by their hashes

    def __call__(self, partition: Partition) -> Pool:
        rows = partition.rows
        leverage, influence = np.empty((2, len(rows)))
        for chunk in chunks_of(rows.X, PROJECTED_WIDTH):
            leverage[chunk], influence[chunk] = self.meter(rows[chunk])
        # The mean influence of all rows isn't known in advance, so each partition uses its own.
        influence *= self.share / (influence.mean() or 1)
        chance = np.minimum((self.share + self.rate * leverage + influence) / 3, 1)
        strata = None if partition.strata is None else partition.strata.of_rows
        if self.stratum_sizes is not None and strata is not None:
            sizes = self.stratum_sizes.to_numpy()[np.searchsorted(self.stratum_sizes.index, strata)]
            chance = np.clip(_POOLED_ROWS_PER_STRATUM / sizes, chance, 1)
        rng = generator(self.seed, Stream.PARTITION, 1, partition.number)
        kept = np.flatnonzero(rng.random(len(rows)) < chance)
        return Pool(replace(rows, native=None)[kept], chance[kept], None, take_rows(strata, kept))


@dataclass(frozen=True)
class ClusterPicker:
    """Draws whole clusters with chance `share`, by their hashes so that all partitions agree."""

    share: float
    seed: int
    term: int

    def __call__(self, partition: Partition) -> Pool:
        clusters = partition.clusters(self.term)
        draws = keyed_uniforms(generator(self.seed, Stream.PARTITION, 2), clusters)
        kept = np.flatnonzero(draws < self.share)
        return Pool(partition.rows[kept], np.full(kept.size, self.share), clusters[kept])
