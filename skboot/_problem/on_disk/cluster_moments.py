"""Replace each cluster by a few rows with the same weight, means and covariances.

Least squares and 2SLS see a cluster only through those, and so does a GLM's Newton step, which
is least squares on a working response. Clusters of any size, in any partitions, then fit in memory.
"""

import operator
from dataclasses import dataclass, replace

import numpy as np

from skboot._data.geometry import augment, column_scales
from skboot._data.matrices import chunks, group_sums, pair_products, unpack_pairs
from skboot._data.partitions import Partition, Partitions
from skboot._data.rows import Rows
from skboot._engines.linearisation import Linearisation
from skboot._problem.on_disk.scan import Scan
from skboot._sampling.randomness import Stream, generator, keyed_uniforms
from skboot._typing import Array

_MOST_GROUPS = 8192
_MOST_CELLS = 4_000_000
_FEWEST_GROUPS = 500


def most_groups(width: int) -> int:
    return min(_MOST_GROUPS, _MOST_CELLS // (width + 2) ** 2)


def can_summarise(model: Linearisation, scan: Scan) -> bool:
    has_room = most_groups(len(scan.geometry.gram)) >= min(_FEWEST_GROUPS, scan.n_clusters)
    return model.can_summarise and has_room


@dataclass(frozen=True)
class _Summariser:
    model: Linearisation
    centre: Array  # of [X, response]
    hashes: Array | None  # of all clusters, if each gets a group of its own
    n_groups: int
    seed: int

    def __call__(self, partition: Partition) -> Array:
        """For each group its sums of pair products, and then its total sample weight."""
        assert partition.clusters is not None
        if self.hashes is not None:
            groups = np.searchsorted(self.hashes, partition.clusters)
        else:  # a union of independent clusters is a cluster too
            draws = keyed_uniforms(generator(self.seed, Stream.PARTITION, 4), partition.clusters)
            groups = np.minimum((draws * self.n_groups).astype(np.intp), self.n_groups - 1)
        side = self.centre.size + 1
        sums = np.zeros((self.n_groups, side * (side + 1) // 2))
        for chunk in chunks(len(groups), side**2 // 16):
            columns, weights = self.model.working_rows(partition.rows[chunk])
            rooted = augment(columns, self.centre, True) * np.sqrt(weights)[:, None]
            sums += group_sums(pair_products(rooted), groups[chunk], self.n_groups)
        return np.column_stack(
            [sums, np.bincount(groups, partition.rows.weight_or_ones, self.n_groups)]
        )


def summarise_clusters(
    model: Linearisation, partitions: Partitions, scan: Scan, seed: int
) -> tuple[Rows, Array]:
    """The stand-in rows, and their clusters' codes."""
    width = scan.geometry.centre.size
    columns, weights = model.working_rows(scan.sketch().rows)
    centre = np.average(columns, axis=0, weights=weights)
    n_groups = min(most_groups(len(scan.geometry.gram)), scan.n_clusters)
    hashes = scan.cluster_hashes if n_groups == scan.n_clusters else None
    sums = partitions.reduce(_Summariser(model, centre, hashes, n_groups, seed), operator.add)

    sums = sums[sums[:, 0] > 0]
    moments = unpack_pairs(sums[:, :-1], centre.size + 1)
    totals = moments[:, 0, 0]
    scale = column_scales(moments.sum(axis=0) / totals.sum())[1:]
    means = moments[:, 0, 1:] / totals[:, None] / scale
    squares = moments[:, 1:, 1:] / totals[:, None, None] / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(squares - means[:, :, None] * means[:, None, :])
    values[values < 1e-13 * np.trace(squares, axis1=1, axis2=2)[:, None]] = 0
    arms = (vectors * np.sqrt(centre.size * values)[:, None, :]).transpose(0, 2, 1)
    points = centre + scale * (means[:, None, :] + np.concatenate([arms, -arms], axis=1))
    per_cluster = points.shape[1]
    points = points.reshape(-1, centre.size)
    rows = Rows(points[:, :width], points[:, width:], np.repeat(totals / per_cluster, per_cluster))
    if model.penalty_per_weight:
        rows = replace(rows, penalty_weight=np.repeat(sums[:, -1] / per_cluster, per_cluster))
    return rows, np.repeat(np.arange(totals.size), per_cluster)
