"""Turn the partitions of data on disk into numeric rows.

The labels of clusters and strata become hashes, so that a label has the same number in every
partition without a pass to collect them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skboot._data import containers
from skboot._data.containers import InputError
from skboot._data.rows import Rows
from skboot._data.sources import Raw, Result, Source
from skboot._data.tables import numbers_of
from skboot._typing import Array, Matrix

# The labels of clusters are kept, for reports, only up to this many. It matches the 2,000 clusters
# up to which a fit stores each one's Hessian and score; see docs/architecture.md.
MOST_CLUSTER_LABELS_KEPT = 2000
_LABELLED = ("clusters", "strata")


@dataclass(frozen=True)
class Partition:
    number: int
    rows: Rows  # without those of zero weight
    clusters: Array | None  # 64-bit hashes of the labels
    names: dict[int, Any]  # clusters' labels by hash; empty above `MOST_CLUSTER_LABELS_KEPT`
    strata: Array | None  # 64-bit hashes of the labels
    distinct: dict[str, Array]  # the labels of the "clusters" and the "strata", each once


@dataclass(frozen=True)
class Partitions:
    """A source whose raw partitions are turned into numeric rows by `encode` as they are read."""

    source: Source
    has_clusters: bool
    has_strata: bool
    names: list[str] | None  # the column names, if the model is given a data frame
    encode: Callable[[Any], Matrix] = numbers_of

    def on_rows(self, function: Callable[[Partition], Any]) -> Callable[[Raw], Any]:
        """Turn a function of a `Partition` into a function of a `Raw` partition."""
        return _OnRows(function, self.encode)

    def reduce(
        self, function: Callable[[Partition], Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        return self.source.reduce(self.on_rows(function), merge)


@dataclass(frozen=True)
class _OnRows:
    function: Callable[[Partition], Any]
    encode: Callable[[Any], Matrix]

    def __call__(self, raw: Raw) -> Any:
        weights = None
        if raw.sample_weight is not None:
            weights = np.asarray(raw.sample_weight, dtype=np.float64).ravel()
            containers.check_weight_values(weights, raw.sample_weight)
        if weights is not None and not weights.all():
            if raw.strata is not None:
                raise InputError(
                    "On disk, strata can't be combined with weights of zero, which mark a "
                    "subpopulation. Leaving the strata out makes the SEs conservative."
                )
            raw, weights = raw.take(np.flatnonzero(weights)), weights[weights > 0]
        if not raw.X.shape[0]:
            return None
        rows = Rows(self.encode(raw.X), containers.as_target(raw.y), weights)
        clusters, strata = (hash_labels(raw.number, getattr(raw, role), role) for role in _LABELLED)
        distinct = {
            role: found.labels
            for role, found in zip(_LABELLED, (clusters, strata), strict=True)
            if found.labels is not None
        }
        return self.function(
            Partition(raw.number, rows, clusters.of_rows, clusters.names, strata.of_rows, distinct)
        )


@dataclass(frozen=True)
class Hashed:
    """A partition's labels as 64-bit hashes. Pairs of labels have only `of_rows`."""

    of_rows: Array | None = None
    labels: Array | None = None  # the distinct ones
    of_labels: Array | None = None

    @property
    def names(self) -> dict[int, Any]:
        """The labels by their hashes; empty if there are over `MOST_CLUSTER_LABELS_KEPT`."""
        if self.labels is None or self.of_labels is None:
            return {}
        is_few = self.labels.size <= MOST_CLUSTER_LABELS_KEPT
        return dict(zip(self.of_labels.tolist(), self.labels, strict=True)) if is_few else {}


def hash_labels(number: int, labels: Any, role: str) -> Hashed:
    """`number` and `role` name the partition and the argument in an error message."""
    if labels is None:
        return Hashed()
    if np.ndim(labels) == 2 and np.shape(labels)[1] == 2:  # each pair of labels is a cluster
        first, second = (hash_labels(number, v, role) for _, v in pd.DataFrame(labels).items())
        return Hashed(pd.util.hash_array(first.of_rows) ^ second.of_rows)
    codes, values = pd.factorize(labels if isinstance(labels, pd.Series) else np.ravel(labels))
    if (codes < 0).any():
        column = f" (the column {labels.name!r})" if getattr(labels, "name", None) else ""
        raise InputError(
            f"{role}{column} has missing labels in partition {number}. Drop or label them."
        )
    values = np.asarray(values)
    if values.dtype.kind == "M":  # files may differ in their unit of time
        values = values.astype("datetime64[ns]")
    # A reader may type the same label as 7 in one file and 7.0 in the next.
    hashes = pd.util.hash_array(
        values.astype(str).astype(object) if values.dtype.kind in "OU" else values, categorize=False
    )
    if values.dtype.kind in "fiub":
        is_whole = (
            values == np.rint(values.astype(np.float64))
            if values.dtype.kind == "f"
            else slice(None)
        )
        hashes[is_whole] = pd.util.hash_array(values[is_whole].astype(np.int64))
    return Hashed(hashes[codes], values, hashes)
