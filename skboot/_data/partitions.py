"""Rows that stay on disk, as Dask partitions that are read only inside tasks."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar

import joblib
import numpy as np
import pandas as pd

from skboot._data import containers
from skboot._data.containers import InputError
from skboot._data.rows import Rows
from skboot._typing import Array

try:
    import dask
    from dask.system import CPU_COUNT

    from skboot._data.lazy import as_tasks, unordered_steps
except ImportError as error:
    raise ImportError(
        "Memory maps are read in parts through Dask: install skboot with the extra 'dask', or "
        "pass np.asarray(X) to treat the data as being in memory."
    ) from error

Result = TypeVar("Result")
_MEMMAP_PARTITION_BYTES = 2**24
MOST_NAMES = 2000
_FAN_IN = 4
_ARGUMENTS = ("X", "y", "sample_weight", "clusters")


@dataclass(frozen=True)
class Partition:
    number: int
    rows: Rows  # without those of zero weight
    clusters: Array | None  # 64-bit hashes of the labels
    names: dict[int, Any]  # the labels by their hashes, unless they are many


class Partitions:
    def __init__(self, X: Any, y: Any, sample_weight: Any, clusters: Any) -> None:
        if X.ndim != 2:
            raise ValueError(f"X must have 2 dimensions, not {X.ndim}.")
        self.names = containers.names_of(getattr(X, "columns", ()))
        self.has_y, self.has_clusters = y is not None, clusters is not None
        self._scheduler = "threads" if isinstance(X, np.memmap) else None
        self._lengths: list[int] | None = None
        if isinstance(X, np.memmap):
            step = max(_MEMMAP_PARTITION_BYTES // (8 * X.shape[1]), 1)
            self._lengths = [min(step, len(X) - start) for start in range(0, len(X), step)]
        given = dict(zip(_ARGUMENTS, (X, y, sample_weight, clusters), strict=True))
        lazy = as_tasks({name: v for name, v in given.items() if dask.is_dask_collection(v)})
        is_unordered = _is_unordered(given, lazy)
        self._X = lazy["X"] if "X" in lazy else self._split_like_X("X", X)
        pieces = {name: lazy.get(name) or self._split_like_X(name, v) for name, v in given.items()}
        self._reader = _Reader(_columns_of(X), _columns_of(y), is_unordered)
        for name, tasks in pieces.items():
            if len(tasks) != len(self._X):
                raise ValueError(
                    f"The partitions of X and {name} don't line up. Rechunk them alike."
                )
        self._pieces = list(zip(*pieces.values(), strict=True))

    def _split_like_X(self, name: str, data: Any) -> list[Any]:
        if data is None:
            return [None] * len(self._X)
        if self._lengths is None:
            self._lengths = self.compute([dask.delayed(len)(piece) for piece in self._X])
        if containers.count_rows(data) != sum(self._lengths):
            raise ValueError(
                f"{name} has {containers.count_rows(data)} rows, but X has {sum(self._lengths)}."
            )
        values = np.asarray(
            data, dtype=object if name == "clusters" and isinstance(data, list) else None
        )
        return np.split(values, np.cumsum(self._lengths)[:-1])

    @property
    def n_workers(self) -> int:
        client = None if self._scheduler else active_client()
        if client is None:
            return dask.config.get("num_workers", None) or CPU_COUNT
        return max(sum(client.nthreads().values()), 1)

    def map(self, function: Callable[[Partition], Any]) -> list[Any]:
        """A delayed result for each partition; None for an empty one."""
        shared = dask.delayed(_Opaque(function, self._reader), traverse=False)
        apply = dask.delayed(_apply, pure=False)
        return [apply(shared, number, *pieces) for number, pieces in enumerate(self._pieces)]

    def reduce(
        self, function: Callable[[Partition], Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        """One pass. The tree of merges is fixed, so every scheduler gives the same digits."""
        level = self.map(function)
        combine = dask.delayed(_merge_all, pure=False)
        while len(level) > 1:
            level = [combine(merge, *level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
        (result,) = self.compute(level)
        if result is None:
            raise ValueError("X has no rows, or none with a weight above zero.")
        return result

    def compute(self, tasks: list[Any]) -> list[Any]:
        try:
            return list(dask.compute(*tasks, scheduler=self._scheduler))
        except InputError as error:
            raise ValueError(*error.args) from None
        except Exception as error:
            kind = (
                type(error) if type(error) in (FileNotFoundError, PermissionError) else ValueError
            )
            raise kind(
                f"A pass over the data failed; is a file missing or corrupt? "
                f"{type(error).__name__}: {error}"
            ) from error


def refits_on_cluster() -> AbstractContextManager[Any]:
    return nullcontext() if active_client() is None else joblib.parallel_config(backend="dask")


def active_client() -> Any:
    try:
        from distributed import default_client

        return default_client()
    except (ImportError, ValueError):
        return None


class _Opaque:
    """Keeps Dask from looking inside a function's arguments for graph keys and collections."""

    def __init__(self, function: Callable[[Partition], Any], reader: "_Reader") -> None:
        self.function, self.reader = function, reader


@dataclass(frozen=True)
class _Reader:
    columns: list[Any] | None
    y_columns: list[Any] | None
    is_unordered: bool  # whether a partition's rows come in another order each time


def _columns_of(data: Any) -> list[Any] | None:
    return list(data.columns) if hasattr(data, "columns") and data.ndim == 2 else None


def _is_unordered(given: dict[str, Any], lazy: dict[str, list[Any]]) -> bool:
    shuffles = {
        name: unordered_steps(lazy.get(name, [])) for name, v in given.items() if v is not None
    }
    for name, steps in shuffles.items():
        if steps != shuffles["X"]:
            raise ValueError(
                f"The rows of X and {name} can't be paired: a shuffle (as in merge, set_index or "
                "sort_values) orders them anew each time, and the two don't share it. Pass both as "
                "columns of one Dask DataFrame, or persist() the frame before you convert them."
            )
    return bool(shuffles["X"])


def _by_name(number: int, frame: Any, columns: list[Any] | None) -> Any:
    if columns is None or not containers.is_pandas(frame) or list(frame.columns) == columns:
        return frame
    if missing := [name for name in columns if name not in frame.columns]:
        raise InputError(f"Partition {number} lacks the column {missing[0]!r}.")
    return frame[columns]


def _content_order(rows: Rows, hashes: Array | None) -> Array:
    """An order that depends only on what the rows hold, so that a seed gives the same draws."""
    parts = [part for part in (rows.X, rows.y, rows.weight, hashes) if part is not None]
    frame = pd.concat([pd.DataFrame(part) for part in parts], axis=1, ignore_index=True)
    return np.argsort(pd.util.hash_pandas_object(frame, index=False).to_numpy(), kind="stable")


def _merge_all(merge: Callable[[Any, Any], Any], *results: Any) -> Any:
    present = [result for result in results if result is not None]
    return reduce(merge, present) if present else None


def _apply(shared: _Opaque, number: int, X: Any, y: Any, weights: Any, clusters: Any) -> Any:
    for name, other in zip(_ARGUMENTS[1:], (y, weights, clusters), strict=True):
        if other is not None:
            _check_lined_up(number, X, name, other)
    if not X.shape[0]:
        return None
    reader = shared.reader
    matrix, y = (
        containers.as_matrix(_by_name(number, X, reader.columns)),
        _by_name(number, y, reader.y_columns),
    )
    if not isinstance(matrix, np.ndarray):
        raise InputError(
            "Data on disk must be dense and numeric. Encode strings first, for example with "
            "dask.dataframe.get_dummies(frame.categorize(), drop_first=True)."
        )
    if weights is not None:
        weights = np.asarray(weights, dtype=np.float64).ravel()
        containers.check_weight_values(weights)
    rows = Rows(matrix, containers.as_target(y), weights)
    hashes, names = (None, {}) if clusters is None else _hash_labels(number, clusters)
    if weights is not None and not weights.all():
        kept = np.flatnonzero(weights)
        rows, hashes = rows[kept], containers.take_rows(hashes, kept)
    if reader.is_unordered:
        order = _content_order(rows, hashes)
        rows, hashes = rows[order], containers.take_rows(hashes, order)
    return shared.function(Partition(number, rows, hashes, names)) if len(rows) else None


def _check_lined_up(number: int, X: Any, name: str, other: Any) -> None:
    if len(other) != X.shape[0]:
        fault = f"has {X.shape[0]} rows in X and {len(other)} in {name}"
    elif (
        containers.is_pandas(X) and containers.is_pandas(other) and not X.index.equals(other.index)
    ):
        fault = "has different indexes in the two"
    else:
        return
    raise InputError(
        f"The partitions of X and {name} don't line up: partition {number} {fault}. "
        "Take both from one Dask DataFrame, or rechunk them alike."
    )


def _hash_labels(number: int, labels: Any) -> tuple[Array, dict[int, Any]]:
    if np.ndim(labels) == 2 and np.shape(labels)[1] == 2:  # each pair of labels is a cluster
        first, second = (_hash_labels(number, v)[0] for _, v in pd.DataFrame(labels).items())
        return pd.util.hash_array(first) ^ second, {}
    codes, values = pd.factorize(labels if isinstance(labels, pd.Series) else np.ravel(labels))
    if (codes < 0).any():
        raise InputError(f"clusters has missing labels in partition {number}. Drop or label them.")
    values = np.asarray(values)
    # A reader may type the same label as 7 in one file and 7.0 in the next.
    hashes = pd.util.hash_array(values, categorize=False)
    if values.dtype.kind in "fiub":
        is_whole = (
            values == np.rint(values.astype(np.float64))
            if values.dtype.kind == "f"
            else slice(None)
        )
        hashes[is_whole] = pd.util.hash_array(values[is_whole].astype(np.int64))
    is_few = values.size <= MOST_NAMES
    return hashes[codes], dict(zip(hashes.tolist(), values, strict=True)) if is_few else {}
