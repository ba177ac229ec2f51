"""Count the clusters of data on disk by their hashes, in bounded memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skboot._data.partitions import Partition
from skboot._typing import Array

# Only the k lowest hashes are kept, in 0.5 MB. Beyond k clusters their number is estimated, with a
# relative SE of 1/√k = 0.4%.
MOST_LABELS_COUNTED = 2**16
# The labels of clusters are kept, for reports, only up to this many. It matches the 2,000 clusters
# up to which a fit stores each one's Hessian and score; see docs/architecture.md.
_MOST_CLUSTER_LABELS_KEPT = 2000


@dataclass(frozen=True)
class ClusterCount:
    """The clusters of one variance term, in some partitions."""

    term: int
    hashes: Array  # sorted; only the lowest, if there are very many
    names: dict[int, Any]  # labels by hash; incomplete if there are many clusters

    @classmethod
    def of(cls, partition: Partition, term: int) -> "ClusterCount":
        if term >= len(partition.ways):
            return cls(term, np.sort(pd.unique(partition.clusters(term)))[:MOST_LABELS_COUNTED], {})
        way, names = partition.ways[term], {}
        if way.labels.size <= _MOST_CLUSTER_LABELS_KEPT:
            names = dict(zip(way.of_labels.tolist(), way.labels, strict=True))
        return cls(term, np.unique(way.of_labels)[:MOST_LABELS_COUNTED], names)

    def merged(self, other: "ClusterCount") -> "ClusterCount":
        names = self.names | (other.names if len(self.names) < _MOST_CLUSTER_LABELS_KEPT else {})
        hashes = np.union1d(self.hashes, other.hashes)[:MOST_LABELS_COUNTED]
        return ClusterCount(self.term, hashes, names)

    @property
    def is_complete(self) -> bool:
        return self.hashes.size < MOST_LABELS_COUNTED

    @property
    def n_clusters(self) -> int:
        # Hashes are uniform below 2^64, so the k-th lowest of n is about 2^64 k / n.
        count = self.hashes.size
        return count if self.is_complete else round(count * 2.0**64 / self.hashes[-1])

    def labels(self) -> Array | None:
        """Return the clusters' labels in the order of `hashes`, or None unless all were kept."""
        if not self.names.keys() >= set(self.hashes.tolist()):
            return None
        return np.array([self.names[key] for key in self.hashes.tolist()], dtype=object)
