"""Add up each cluster's moments over the partitions, and make summary rows from them."""

from dataclasses import dataclass

import numpy as np

from skboot._data.geometry import augment
from skboot._data.matrices import chunks, group_sums, pair_products
from skboot._data.partitions import Partition
from skboot._data.rows import Rows
from skboot._engines.linearisation import HasWorkingRows
from skboot._problem.cluster_summaries import summary_rows
from skboot._problem.on_disk.cluster_counts import ClusterCount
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


def has_room_for_summaries(scan: Scan, clusters: ClusterCount) -> bool:
    """Whether there is memory for the moments of all clusters, or of enough unions of them."""
    n_clusters, room = clusters.n_clusters, most_cluster_summaries(len(scan.geometry.gram))
    can_merge = scan.stratum_sizes is None  # clusters can't be merged across strata
    return room >= (min(_FEWEST_CLUSTER_UNIONS, n_clusters) if can_merge else n_clusters)


@dataclass(frozen=True)
class _Groups:
    """The groups of one variance term. A group is a cluster, or a random union of clusters."""

    term: int
    count: int
    hashes: Array | None  # of all clusters, if each gets a group of its own

    def of_rows(self, partition: Partition, seed: int) -> Array:
        clusters = partition.clusters(self.term)
        if self.hashes is not None:  # a cluster can be unknown only if the data have changed
            return np.minimum(np.searchsorted(self.hashes, clusters), self.count - 1)
        draws = keyed_uniforms(generator(seed, Stream.PARTITION, 4), clusters)
        return np.minimum((draws * self.count).astype(np.intp), self.count - 1)


@dataclass(frozen=True)
class Summariser:
    """Sums one partition's moments by group, for several variance terms at once."""

    model: HasWorkingRows
    centre: Array  # of [X, response]
    width: int  # of X
    groups: list[_Groups]
    seed: int
    strata: Array | None  # the sorted hashes of all strata

    @classmethod
    def of(
        cls, model: HasWorkingRows, scan: Scan, terms: list[ClusterCount], seed: int
    ) -> "Summariser":
        columns, weights = model.working_rows(scan.sketch().rows)
        centre, room = (
            np.average(columns, axis=0, weights=weights),
            most_cluster_summaries(len(scan.geometry.gram)),
        )
        groups = [
            _Groups(
                each.term,
                min(room, each.n_clusters),
                each.hashes if each.n_clusters <= room else None,
            )
            for each in terms
        ]
        strata = None if scan.stratum_sizes is None else scan.stratum_sizes.index.to_numpy()
        return cls(model, centre, scan.geometry.centre.size, groups, seed, strata)

    def __call__(self, partition: Partition) -> Array:
        """Return a row of sums for each group of each term, laid out as `summary_rows` takes them.

        With strata, three more columns hold the sums of 1, s and s^2 over the rows, where s is the
        number of a row's stratum. They show whether the group lies within one stratum.
        """
        starts, side = self._starts(), self.centre.size + 1
        groups = [
            start + own.of_rows(partition, self.seed)
            for start, own in zip(starts, self.groups, strict=False)
        ]
        sums = np.zeros((starts[-1], side * (side + 1) // 2))
        for chunk in chunks(len(partition.rows), side**2 // 16):
            columns, weights = self.model.working_rows(partition.rows[chunk])
            rooted = augment(columns, self.centre, True) * np.sqrt(weights)[:, None]
            products = np.ascontiguousarray(pair_products(rooted))
            for each in groups:
                present, codes = np.unique(each[chunk], return_inverse=True)
                sums[present] += group_sums(products, codes, present.size)
        totalled = [partition.rows.weight_or_ones]
        if self.strata is not None and partition.strata is not None:
            numbers = np.searchsorted(self.strata, partition.strata.of_rows)
            totalled += [numbers**power for power in range(3)]
        totals = [sum(np.bincount(each, v, starts[-1]) for each in groups) for v in totalled]
        return np.column_stack([sums, *totals])

    def _starts(self) -> Array:
        return np.cumsum([0, *(own.count for own in self.groups)])

    def rows_by_term(self, sums: Array) -> dict[int, tuple[Rows, Units]]:
        """From all partitions' sums: the summary rows, and the units that group them."""
        parts = zip(self.groups, np.split(sums, self._starts()[1:-1]), strict=True)
        return {own.term: self._rows(part[part[:, 0] > 0]) for own, part in parts}

    def _rows(self, sums: Array) -> tuple[Rows, Units]:
        strata = None
        if self.strata is not None:
            sums, (count, total, squares) = sums[:, :-3], sums[:, -3:].T
            strata = np.rint(total / count).astype(np.intp)
            if (total != count * strata).any() or (squares != count * strata**2).any():
                raise ValueError(
                    "Some clusters have rows in more than one stratum. Each cluster must lie "
                    "within one of the strata; if labels restart in each stratum, make them unique."
                )
        rows, codes = summary_rows(self.model, sums, self.centre, self.width)
        return rows, grouped_units(codes, "cluster", None if strata is None else strata[codes])
