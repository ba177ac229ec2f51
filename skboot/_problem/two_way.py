"""The variance terms of two-way clusters: by A, plus by B, minus by their intersections."""

from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skboot._data.containers import is_frame
from skboot._problem.dependence import Labels, read_labels
from skboot._problem.problem import FitInputs
from skboot._problem.settings import Settings


def count_terms(inputs: FitInputs) -> int:
    """3 for two-way clusters, and otherwise 1."""
    n_ways = len(_columns(inputs.clusters))
    if n_ways > 2:
        raise ValueError(
            f"clusters has {n_ways} columns or index levels, but clustering is one-way or "
            "two-way. Choose two; of nested ones, the coarser is enough."
        )
    if n_ways == 2 and inputs.strata is not None:
        raise ValueError(
            "Two-way clusters can't be combined with strata. Leaving those out is conservative."
        )
    return 3 if n_ways == 2 else 1


def labels_of_terms(inputs: FitInputs, n_rows: int, settings: Settings) -> tuple[Any, list[Labels]]:
    """For data in memory: the first term's clusters as they were given, and each term's codes.

    The way with the fewest clusters comes first.
    """
    columns = _columns(inputs.clusters)
    if len(columns) < 2:
        return inputs.clusters, [read_labels(inputs.clusters, inputs.strata, n_rows, settings)]
    ways = [read_labels(column, None, n_rows, settings) for column in columns]
    first, second = (np.asarray(way.clusters) for way in ways)
    cells = read_labels(first * (second.max() + 1) + second, None, n_rows, settings)
    if np.asarray(cells.clusters).max() + 1 == n_rows and settings.weight_type != "frequency":
        cells = Labels(None, None)  # each intersection is one row
    if first.max() > second.max():
        return columns[1], [*ways[::-1], cells]
    return columns[0], [*ways, cells]


def clusters_on_disk(inputs: FitInputs) -> Any:
    """For data on disk: the clusters, as something with a column for each way."""
    if not hasattr(inputs.clusters, "get_level_values"):
        return inputs.clusters
    return inputs.clusters.to_frame(index=False, allow_duplicates=True)


def _columns(clusters: Any) -> list[Any]:
    if isinstance(getattr(clusters, "key", None), list):  # names of columns on disk
        return [replace(clusters, key=name) for name in clusters.key]
    if hasattr(clusters, "get_level_values"):
        return [clusters.get_level_values(i) for i in range(clusters.nlevels)]
    if hasattr(clusters, "iloc") and clusters.ndim == 2:  # pandas or Dask
        return [clusters.iloc[:, i] for i in range(clusters.shape[1])]
    if is_frame(clusters):
        return [
            column.to_numpy() for column in nw.from_native(clusters, eager_only=True).iter_columns()
        ]
    if isinstance(clusters, list | tuple):
        if clusters and hasattr(clusters[0], "dask"):
            raise ValueError("For two-way clusters, pass two columns of one frame, or their names.")
        clusters = np.asarray(clusters, dtype=object)
    is_matrix = getattr(clusters, "ndim", 0) == 2
    return [clusters[:, i] for i in range(clusters.shape[1])] if is_matrix else []
