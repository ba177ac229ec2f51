"""One pass draws a weighted pool of rows, from which all subsamples then come."""

from dataclasses import dataclass, replace

import numpy as np

from skboot._data.containers import as_codes
from skboot._data.matrices import chunks
from skboot._data.partitions import Partition
from skboot._data.rows import Rows, concatenate
from skboot._engines.scoring import Scorer
from skboot._sampling.randomness import Stream, generator, keyed_uniforms
from skboot._typing import Array

_POOL_ROWS = 300_000
_POOL_CELLS = 20_000_000


def pool_size(n_rows: int, width: int) -> int:
    return min(max(_POOL_ROWS, 1000 * width), _POOL_CELLS // width, n_rows // 2)


@dataclass(frozen=True)
class Pool:
    rows: Rows
    chance: Array  # with which each row was drawn
    clusters: Array | None = None

    def merged(self, other: "Pool") -> "Pool":
        clusters = None
        if self.clusters is not None and other.clusters is not None:
            clusters = np.concatenate([self.clusters, other.clusters])
        chance = np.concatenate([self.chance, other.chance])
        return Pool(concatenate([self.rows, other.rows]), chance, clusters)

    def cluster_codes(self) -> Array | None:
        return as_codes(self.clusters, len(self.rows), "clusters")


def whole(partition: Partition) -> Pool:
    return Pool(partition.rows, np.ones(len(partition.rows)), partition.clusters)


@dataclass(frozen=True)
class RowPicker:
    """Leverage sampling by independent draws, so the order of the rows on disk is irrelevant."""

    scorer: Scorer
    share: float  # of the rows, on average
    rate: float  # a row's chance for each unit of leverage
    seed: int

    def __call__(self, partition: Partition) -> Pool:
        rows = partition.rows
        leverage, influence = np.empty((2, len(rows)))
        for chunk in chunks(len(rows), 16):
            leverage[chunk], influence[chunk], _ = self.scorer(rows[chunk])
        # The influence of all rows isn't known in advance, so each partition shares out its own.
        influence *= self.share / (influence.mean() or 1)
        chance = np.minimum((self.share + self.rate * leverage + influence) / 3, 1)
        rng = generator(self.seed, Stream.PARTITION, 1, partition.number)
        kept = np.flatnonzero(rng.random(len(rows)) < chance)
        return Pool(replace(rows, native=None)[kept], chance[kept])


@dataclass(frozen=True)
class ClusterPicker:
    """Whole clusters, chosen by their labels' hashes so that all partitions agree."""

    share: float
    seed: int

    def __call__(self, partition: Partition) -> Pool:
        assert partition.clusters is not None
        draws = keyed_uniforms(generator(self.seed, Stream.PARTITION, 2), partition.clusters)
        kept = np.flatnonzero(draws < self.share)
        return Pool(partition.rows[kept], np.full(kept.size, self.share), partition.clusters[kept])
