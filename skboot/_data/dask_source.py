"""Read Dask collections and memory maps, one partition in each Dask task."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import Any

import joblib
import numpy as np

from skboot._data import containers
from skboot._data.containers import InputError
from skboot._data.hashing import exact_labels
from skboot._data.sources import (
    ROLES,
    Named,
    Raw,
    Result,
    Source,
    Splitter,
    columns_read,
    failed_read,
    no_rows,
)

try:
    import dask
    from dask.system import CPU_COUNT

    from skboot._data.dask_tasks import as_tasks, shuffles_are_recognised, unordered_steps
except ImportError as error:
    raise ImportError(
        "Memory maps are read in parts through Dask: install skboot with the extra 'dask', or "
        "pass np.asarray(X) to treat the data as being in memory."
    ) from error

# A memory map is cut into partitions of 16 MB of float64. This is a judgement: smaller ones spend
# more time in Dask's scheduler, and larger ones take more memory in every worker.
_MEMMAP_PARTITION_BYTES = 2**24
# Each task merges this many results. This is a judgement: fewer make more tasks, and more keep more
# results in memory at once.
_RESULTS_PER_MERGE = 4


class DaskSource(Source):
    def __init__(self, X: Any, columns: list[Any] | None, given: dict[str, Any]) -> None:
        if X.ndim != 2:
            raise ValueError(f"X must have 2 dimensions, not {X.ndim}.")
        named = {role: value for role, value in given.items() if isinstance(value, Named)}
        self._frame = template = None
        if columns is not None:
            from dask.dataframe.utils import make_meta

            read = columns_read(columns, named)
            self._frame = X = X if read == list(X.columns) else X[read]
            template = make_meta(X)
        self._scheduler = "threads" if isinstance(X, np.memmap) else None
        self._lengths: list[int] | None = None
        if isinstance(X, np.memmap):
            step = max(_MEMMAP_PARTITION_BYTES // (8 * X.shape[1]), 1)
            self._lengths = [min(step, len(X) - start) for start in range(0, len(X), step)]
        given = {"X": X} | {role: None if role in named else v for role, v in given.items()}
        lazy = as_tasks({name: v for name, v in given.items() if dask.is_dask_collection(v)})
        y_columns = containers.table_columns(given["y"]) or None
        self.splitter = Splitter(template, columns, named, y_columns, _is_unordered(given, lazy))
        self._X = lazy["X"] if "X" in lazy else self._split_like_X("X", X)
        pieces = {name: lazy.get(name) or self._split_like_X(name, v) for name, v in given.items()}
        for name, tasks in pieces.items():
            if len(tasks) != len(self._X):
                raise ValueError(
                    f"The partitions of X and {name} don't line up. Rechunk them alike."
                )
        self._pieces = list(zip(*pieces.values(), strict=True))
        client = None if self._scheduler else active_client()
        self.n_workers = dask.config.get("num_workers", None) or CPU_COUNT
        if client is not None:
            self.n_workers = max(sum(client.nthreads().values()), 1)

    def _split_like_X(self, name: str, data: Any) -> list[Any]:
        """Cut an argument that is in memory into pieces as long as the partitions of X."""
        if data is None:
            return [None] * len(self._X)
        if self._lengths is None:
            self._lengths = self.compute([dask.delayed(len)(piece) for piece in self._X])
        if containers.count_rows(data) != sum(self._lengths):
            raise ValueError(
                f"{name} has {containers.count_rows(data)} rows, but X has {sum(self._lengths)}."
            )
        is_sorted = self._frame is not None and self._frame.known_divisions
        if is_sorted and containers.is_pandas(data) and not data.index.is_monotonic_increasing:
            warnings.warn(
                f"X is sorted by its index, as dd.from_pandas sorts it, but {name} is not. Their "
                f"rows are paired by position. Pass {name}.sort_index(), or, if its order is "
                f"already that of X, {name}.to_numpy().",
                stacklevel=2,
            )
        values = exact_labels(data) if name in ("clusters", "strata") else np.asarray(data)
        return np.split(values, np.cumsum(self._lengths)[:-1])

    def delayed(self, function: Callable[[Raw], Any], folder: str = "") -> list[Any]:
        shared = dask.delayed(_Opaque(function, self.splitter), traverse=False)
        apply = dask.delayed(_apply, pure=False)
        return [apply(shared, number, *pieces) for number, pieces in enumerate(self._pieces)]

    def narrowed(self, columns: list[Any]) -> Source:
        return DaskSource(self._frame, columns, dict.fromkeys(ROLES))

    def reduce_once(
        self, function: Callable[[Raw], Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        level, combine = self.delayed(function), dask.delayed(_merge_all, pure=False)
        while len(level) > 1:
            starts = range(0, len(level), _RESULTS_PER_MERGE)
            level = [combine(merge, *level[i : i + _RESULTS_PER_MERGE]) for i in starts]
        (result,) = self.compute(level)
        if result is None:
            raise no_rows()
        return result

    def compute(self, tasks: list[Any]) -> list[Any]:
        try:
            return list(dask.compute(*tasks, scheduler=self._scheduler))
        except InputError as error:
            raise InputError(*error.args) from None
        except _StepError as error:
            raise ValueError(*error.args) from None
        except Exception as error:
            raise failed_read(error, self._locate_failure()) from error

    def _locate_failure(self) -> str:
        """Return words for an error message that say which partition and column can't be read.

        File readers don't always say so themselves. The text is empty if none is found.
        """
        frame = self._frame
        if frame is None or frame.shape[1] < 2:
            return ""
        for number in range(frame.npartitions):
            if not _can_read(part := frame.partitions[number]):
                bad = [name for name in frame.columns if not _can_read(part[[name]])]
                is_telling = 0 < len(bad) < frame.shape[1]
                return (
                    f" in partition {number}" + f", at the column {bad[0]!r}" * is_telling
                    if bad
                    else ""
                )
        return ""


def _can_read(frame: Any) -> bool:
    try:
        frame.compute()
    except Exception:
        return False
    return True


def refits_on_cluster() -> AbstractContextManager[Any]:
    """Return a context in which joblib uses the active Dask cluster, if there is one."""
    return nullcontext() if active_client() is None else joblib.parallel_config(backend="dask")


def active_client() -> Any:
    try:
        from distributed import default_client

        return default_client()
    except (ImportError, ValueError):
        return None


class _StepError(ValueError):
    """An error that came after a partition was read, so that the files aren't at fault."""


class _Opaque:
    """A wrapper that keeps Dask from searching its contents for graph keys and collections."""

    def __init__(self, function: Callable[[Raw], Any], splitter: Splitter) -> None:
        self.function, self.splitter = function, splitter


def _is_unordered(given: dict[str, Any], lazy: dict[str, list[Any]]) -> bool:
    """Tell whether a shuffle gives the rows of X another order each time they are computed.

    An argument that doesn't come from the same shuffles as X can't be paired with it, and raises an
    error.
    """
    if lazy and not shuffles_are_recognised(active_client() is not None):
        if sum(value is not None for value in given.values()) > 1:
            raise RuntimeError(
                f"skboot can't recognise the shuffles of Dask {dask.__version__}, so it can't be "
                "sure that the rows of X and the other arguments stay paired. Pass y, the weights "
                "and any labels as names of columns of X, or upgrade skboot."
            )
        return "X" in lazy
    shuffles = {
        name: unordered_steps(lazy.get(name, [])) for name, v in given.items() if v is not None
    }
    for name, steps in shuffles.items():
        if steps != shuffles["X"]:
            raise ValueError(
                f"The rows of X and {name} can't be paired, because only one of them comes from a "
                "shuffle (as in merge, set_index or sort_values), which gives another order each "
                "time. Pass both as columns of one Dask DataFrame, or call persist() on it first."
            )
    return bool(shuffles["X"])


def _merge_all(merge: Callable[[Any, Any], Any], *results: Any) -> Any:
    present = [result for result in results if result is not None]
    return reduce(merge, present) if present else None


def _apply(shared: _Opaque, number: int, *pieces: Any) -> Any:
    raw = shared.splitter(number, *pieces)
    try:
        return None if raw is None else shared.function(raw)
    except InputError:
        raise
    except Exception as error:
        raise _StepError(f"In partition {number}: {error}") from error
