"""Add up each cluster's moments over the partitions, and make summary rows from them."""

import operator
from dataclasses import dataclass

import numpy as np

from skboot._data.geometry import augment
from skboot._data.matrices import chunks, group_sums, pair_products
from skboot._data.partitions import Partition, Partitions
from skboot._data.rows import Rows
from skboot._engines.linearisation import HasWorkingRows
from skboot._problem.cluster_summaries import summary_rows
from skboot._problem.on_disk.scan import Scan
from skboot._sampling.randomness import Stream, generator, keyed_uniforms
from skboot._sampling.units import Units, grouped_units
from skboot._typing import Array

# More clusters are merged at random into this many. Estimating a variance from so many unions
# adds 1 / sqrt(2 x 8,192) = 0.8% to an SE's error.
_MOST_CLUSTER_UNIONS = 8192
_MOST_SUMMARY_CELLS = 4_000_000  # 32 MB for each partition in flight
_FEWEST_CLUSTER_UNIONS = 500  # which add 3.2% by the same formula


def most_cluster_summaries(width: int) -> int:
    """Return how many clusters, or unions of them, can be summarised with `width` columns."""
    return min(_MOST_CLUSTER_UNIONS, _MOST_SUMMARY_CELLS // (width + 2) ** 2)


def has_room_for_summaries(scan: Scan) -> bool:
    """Whether there is memory for the moments of all clusters, or of enough unions of them."""
    has_room = most_cluster_summaries(len(scan.geometry.gram)) >= min(
        _FEWEST_CLUSTER_UNIONS, scan.n_clusters
    )
    if scan.stratum_sizes is not None:  # clusters can't be merged across strata
        has_room = most_cluster_summaries(len(scan.geometry.gram)) >= scan.n_clusters
    return has_room


@dataclass(frozen=True)
class _Summariser:
    """Sums one partition's moments by group. A group is a cluster or a random union of them."""

    model: HasWorkingRows
    centre: Array  # of [X, response]
    hashes: Array | None  # of all clusters, if each gets a group of its own
    n_groups: int
    seed: int
    strata: Array | None  # the sorted hashes of all strata

    def __call__(self, partition: Partition) -> Array:
        """Return a row of sums for each group, laid out as `summary_rows` takes them.

        With strata, three more columns hold the sums of 1, s and s^2 over the rows, where s is the
        number of a row's stratum. They show whether the group lies within one stratum.
        """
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
        totalled = [partition.rows.weight_or_ones]
        if self.strata is not None and partition.strata is not None:
            totalled += [
                np.searchsorted(self.strata, partition.strata) ** power for power in range(3)
            ]
        return np.column_stack([sums, *(np.bincount(groups, v, self.n_groups) for v in totalled)])


def summarise_clusters(
    model: HasWorkingRows, partitions: Partitions, scan: Scan, seed: int
) -> tuple[Rows, Units]:
    """Make one pass, and return the summary rows and the units that group them into clusters."""
    width = scan.geometry.centre.size
    columns, weights = model.working_rows(scan.sketch().rows)
    centre = np.average(columns, axis=0, weights=weights)
    n_groups = min(most_cluster_summaries(len(scan.geometry.gram)), scan.n_clusters)
    hashes = scan.cluster_hashes if n_groups == scan.n_clusters else None
    strata = None if scan.stratum_sizes is None else scan.stratum_sizes.index.to_numpy()
    sums = partitions.reduce(
        _Summariser(model, centre, hashes, n_groups, seed, strata), operator.add
    )
    sums = sums[sums[:, 0] > 0]
    if strata is not None:
        sums, (count, total, squares) = sums[:, :-3], sums[:, -3:].T
        strata = np.rint(total / count).astype(np.intp)
        if (total != count * strata).any() or (squares != count * strata**2).any():
            raise ValueError(
                "Some clusters have rows in more than one stratum. Each cluster must lie within "
                "one of the strata; if labels restart in each stratum, make them unique."
            )
    rows, codes = summary_rows(model, sums, centre, width)
    return rows, grouped_units(codes, "cluster", None if strata is None else strata[codes])
