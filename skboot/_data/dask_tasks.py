"""Turn Dask collections into tasks, so that all arguments share one computation of a partition.

Dask optimises each collection for the columns that it needs. After a shuffle, X and y of one
frame would then be shuffled apart, and a shuffle keeps no order among a partition's rows.
"""

from functools import cache
from typing import Any

import dask
import pandas as pd

# Dask puts these words in the names of tasks whose order of rows depends on timing.
_SHUFFLE_TASK_WORDS = ("diskshuffle", "shuffle-partition", "p2p", "shuffle-barrier", "hash-join")


def as_tasks(collections: dict[str, Any]) -> dict[str, list[Any]]:
    """Return, for each named collection, a list with a delayed object for each partition."""
    for name, data in collections.items():
        if not hasattr(data, "to_delayed"):
            raise ValueError(
                f"{name} must be a Dask array or DataFrame, not {type(data).__name__}."
            )
    frames = {name: data for name, data in collections.items() if hasattr(data, "map_partitions")}
    tasks = _frame_tasks(frames) if frames else {}
    for name in collections.keys() - frames.keys():
        array = collections[name]
        array = array.rechunk({1: -1}) if array.ndim > 1 else array
        tasks[name] = list(array.to_delayed(optimize_graph=False).ravel())
    _check_counts({name: len(tasks[name]) for name in collections})
    return tasks


def _check_counts(counts: dict[str, int]) -> None:
    first = next(iter(counts), "")
    for name, count in counts.items():
        if count != counts[first]:
            raise ValueError(
                f"The partitions of {first} and {name} don't line up: there are {counts[first]} "
                f"and {count}. Pass both as columns of one Dask DataFrame, without .values, or "
                "rechunk them alike."
            )


def _frame_tasks(frames: dict[str, Any]) -> dict[str, list[Any]]:
    """Do the work of `as_tasks` for data frames, so that they share their reads and shuffles."""
    import dask.dataframe as dd

    _check_counts({name: frame.npartitions for name, frame in frames.items()})
    joint = dd.map_partitions(
        _together,
        *frames.values(),
        align_dataframes=False,
        enforce_metadata=False,
        meta=(None, object),
    )
    # Dask's "tune" step merges files into partitions according to the columns that are read, so it
    # could partition two frames differently.
    with dask.config.set({"optimization.tune.active": False}):
        is_shared = _count_sources(joint.optimize(fuse=False)) <= _count_sources(joint, lower=True)
        bundles = joint.to_delayed(optimize_graph=is_shared)
    return {name: [bundle[i] for bundle in bundles] for i, name in enumerate(frames)}


def _together(*partitions: Any) -> tuple[Any, ...]:
    return partitions


def _count_sources(frame: Any, lower: bool = False) -> int:
    """Count the steps of a Dask expression that decide an order of rows: reads and shuffles."""
    steps = (frame.expr.lower_completely() if lower else frame.expr).walk()
    return sum(not step.dependencies() or "Shuffle" in type(step).__name__ for step in steps)


def unordered_steps(tasks: list[Any]) -> set[str]:
    """Return the names of the shuffles on which these partitions depend."""
    names = {key[0] if isinstance(key, tuple) else key for key in tasks[0].dask} if tasks else set()
    return {name for name in names if any(word in str(name) for word in _SHUFFLE_TASK_WORDS)}


@cache
def shuffles_are_recognised(on_cluster: bool) -> bool:
    """Try the names that this module relies on, which are Dask's internals, on known shuffles."""
    import dask.dataframe as dd

    frame = dd.from_pandas(pd.DataFrame({"key": range(4)}), npartitions=2)
    with dask.config.set({"dataframe.shuffle.method": "p2p" if on_cluster else "disk"}):
        shuffled, merged = frame.shuffle("key"), frame.merge(frame, on="key", broadcast=False)
        is_counted = _count_sources(shuffled, lower=True) > _count_sources(frame, lower=True)
        return is_counted and all(
            unordered_steps(as_tasks({"X": known})["X"]) for known in (shuffled, merged)
        )
