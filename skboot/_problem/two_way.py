"""The variance terms of two-way clusters: by A, plus by B, minus by their intersections."""

from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skboot._data.containers import as_codes, count_rows, is_frame, is_on_disk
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


def clusters_of_terms(inputs: FitInputs, settings: Settings) -> list[Any]:
    """The cluster labels of each term; None where its units are rows.

    In memory, the way with the fewest clusters comes first.
    """
    columns = _columns(inputs.clusters)
    if len(columns) < 2:
        return [inputs.clusters]
    if is_on_disk(inputs.X):
        is_named = isinstance(getattr(inputs.clusters, "key", None), list)
        is_lazy = is_named or hasattr(inputs.clusters, "dask")
        return [*columns, inputs.clusters if is_lazy else np.column_stack(columns)]
    n_rows = count_rows(inputs.X) or 0
    first, second = (np.asarray(as_codes(labels, n_rows, "clusters")) for labels in columns)
    cells = np.asarray(as_codes(first * (second.max() + 1) + second, n_rows, "clusters"))
    are_rows = cells.max() + 1 == n_rows and settings.weight_type != "frequency"
    ordered = columns[::-1] if first.max() > second.max() else columns
    return [*ordered, None if are_rows else cells]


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
        clusters = np.asarray(clusters, dtype=object)
    is_matrix = getattr(clusters, "ndim", 0) == 2
    return [clusters[:, i] for i in range(clusters.shape[1])] if is_matrix else []
