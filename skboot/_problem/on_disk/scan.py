"""The first pass over data on disk.

It counts the rows, clusters and strata, sums the design's Gram matrix, and draws the sketch: a
small uniform sample of the rows, or of each class's rows for a classifier.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skboot._data.bad_values import describe_bad_target, describe_bad_values
from skboot._data.coded import Coded
from skboot._data.containers import InputError, check_frequencies, declared_levels
from skboot._data.geometry import Geometry
from skboot._data.labels import LabelSample, merge_samples
from skboot._data.matrices import as_float
from skboot._data.partitions import AsNumbers, Partition, Partitions
from skboot._data.rows import Rows, Sample, concatenate
from skboot._problem.on_disk.cluster_counts import MOST_LABELS_COUNTED, ClusterCount
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array, Matrix

# The size of the sketch, for each class. It is a judgement: a mean over the sketch has an SE of 1%
# of an SD, and the rows take 8 MB for 100 columns.
SKETCH_ROWS = 10_000
# Each class keeps a sketch in memory. The limit is a judgement: a y with more distinct values in
# one partition is probably continuous.
_MOST_CLASSES_ON_DISK = 1000


@dataclass(frozen=True)
class Reservoir:
    """The rows with the lowest random keys: a uniform sample that can be merged."""

    rows: Rows
    keys: Array
    n_rows: int  # of all the rows from which the sample was drawn
    weight: float  # their total weight

    def merged(self, other: "Reservoir") -> "Reservoir":
        keys = np.concatenate([self.keys, other.keys])
        kept = lowest(keys, SKETCH_ROWS)
        rows = concatenate([self.rows, other.rows])[kept]
        return Reservoir(rows, keys[kept], self.n_rows + other.n_rows, self.weight + other.weight)


@dataclass(frozen=True)
class Scan:
    """What the first pass found in some partitions. Two scans merge into that of their union."""

    geometry: Geometry
    reservoirs: dict[object, Reservoir]  # one for each class, so that none is missed
    lowest_y: float
    clusters: tuple[ClusterCount, ...]  # for each variance term, if there are clusters
    stratum_sizes: pd.Series | None  # rows by stratum's hash; only the lowest, if very many
    label_samples: dict[str, LabelSample]  # of the strata, and of each way of the clusters

    @property
    def n_rows(self) -> int:
        return sum(reservoir.n_rows for reservoir in self.reservoirs.values())

    @property
    def total_weight(self) -> float:
        return sum(reservoir.weight for reservoir in self.reservoirs.values())

    def sketch(self) -> Sample:
        """Join the reservoirs. A row's base is its class's rows in the data over those sampled."""
        reservoirs = list(self.reservoirs.values())
        base = [np.full(len(r.rows), r.n_rows / len(r.rows)) for r in reservoirs]
        return Sample(concatenate([r.rows for r in reservoirs]), np.concatenate(base))

    def merged(self, other: "Scan") -> "Scan":
        reservoirs = dict(self.reservoirs)
        for label, reservoir in other.reservoirs.items():
            reservoirs[label] = (
                reservoirs[label].merged(reservoir) if label in reservoirs else reservoir
            )
        clusters = tuple(map(ClusterCount.merged, self.clusters, other.clusters))
        geometry = self.geometry.merged(other.geometry)
        sizes = self.stratum_sizes
        if sizes is not None:
            sizes = (
                sizes.add(other.stratum_sizes, fill_value=0).sort_index().iloc[:MOST_LABELS_COUNTED]
            )
        samples = merge_samples(self.label_samples, other.label_samples)
        lowest_y = min(self.lowest_y, other.lowest_y)
        return Scan(geometry, reservoirs, lowest_y, clusters, sizes, samples)


@dataclass(frozen=True)
class ScanOptions:
    intercept: bool
    by_class: bool
    needs_numeric_y: bool
    allows_nan: bool
    needs_whole_weights: bool
    seed: int
    names: list[str] | None  # of the model's columns
    y_name: Any
    reads_levels_of_y: bool


def scan(partitions: Partitions, options: ScanOptions) -> Scan:
    encode = partitions.encode
    return partitions.reduce(
        partial(_scan_partition, options, encode, partitions.n_cluster_terms), Scan.merged
    )


def _scan_partition(
    options: ScanOptions, encode: AsNumbers, n_cluster_terms: int, partition: Partition
) -> Scan:
    encode.check(partition.raw.columns["X"])
    if options.reads_levels_of_y:
        _check_order_of_levels(partition.raw.y)
    rows, y = partition.rows, partition.rows.y
    weights = rows.weight_or_ones
    if options.needs_whole_weights:
        check_frequencies(weights)
    with np.errstate(invalid="ignore"):
        geometry = Geometry.in_chunks(
            _finite(rows.X) if options.allows_nan else rows.X, weights, options.intercept
        )
    is_numeric = y is not None and y.dtype.kind in "fiub"
    is_suspect = y is not None and options.needs_numeric_y and not is_numeric
    if is_suspect and (text := describe_bad_target(y, options.y_name, ("text", "dates"))):
        raise InputError(text)
    has_bad_y = y is not None and bool((~np.isfinite(y) if is_numeric else pd.isna(y)).any())
    if not np.isfinite(geometry.gram).all() or (has_bad_y and not options.allows_nan):
        kinds = ("gaps", "infinities")
        found = describe_bad_target(y, options.y_name, kinds) if has_bad_y else None
        found = found or describe_bad_values(as_float(rows.X), options.names, kinds)
        found = found or "X holds numbers that are too large to square. Scale its columns."
        raise InputError(f"{found} This describes one partition; others may have more.")
    keys = generator(options.seed, Stream.PARTITION, 0, partition.number).random(len(rows))
    groups: dict[object, Array] = {None: np.arange(len(rows))}
    if options.by_class and y is not None:
        codes, labels = pd.factorize(y.ravel())
        if y.size != len(y) or labels.size > _MOST_CLASSES_ON_DISK:
            raise InputError("For a classifier on disk, y must be one column of class labels.")
        groups = {
            label: np.flatnonzero(codes == code) for code, label in enumerate(labels.tolist())
        }
    reservoirs = {}
    for label, members in groups.items():
        kept = members[lowest(keys[members], SKETCH_ROWS)]
        reservoirs[label] = Reservoir(rows[kept], keys[kept], members.size, weights[members].sum())
    strata, ways = partition.strata, partition.ways
    samples = {f"clusters {i}": LabelSample.of(way.labels) for i, way in enumerate(ways)}
    if strata is not None:
        samples["strata"] = LabelSample.of(strata.labels)
    return Scan(
        geometry,
        reservoirs,
        float(y.min()) if y is not None and is_numeric else np.inf,
        tuple(ClusterCount.of(partition, term) for term in range(n_cluster_terms)),
        None if strata is None else pd.Series(strata.of_rows).value_counts().sort_index(),
        samples,
    )


def _check_order_of_levels(y: Any) -> None:
    """The rows keep only y's values, so the model takes its levels in sorted order."""
    if (levels := declared_levels(y)[0]) is not None and not levels.is_monotonic_increasing:
        raise InputError(
            "Data on disk don't support a categorical y for this model, unless its levels are in "
            "sorted order. Pass its codes, from low to high."
        )


def _finite(X: Matrix) -> Matrix:
    """Replace NaN and infinity in a dense X by numbers, so that its Gram matrix can be summed."""
    X = as_float(X) if isinstance(X, Coded) else X
    return X if sparse.issparse(X) else np.nan_to_num(X)


def lowest(keys: Array, count: int) -> Array:
    """Return the positions of the `count` lowest keys, which are random numbers in [0, 1)."""
    if keys.size <= count:
        return np.arange(keys.size)
    # About 1.2 * count uniform keys lie below this bound, so the search can skip the rest.
    likely = np.flatnonzero(keys < 1.2 * count / keys.size)
    if likely.size <= count:
        likely = np.arange(keys.size)
    return likely[keys[likely] < np.partition(keys[likely], count)[count]]
