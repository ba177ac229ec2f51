"""Hand new rows to a fitted model in the form that `fit` gave it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from skboot._data import containers


def as_fitted(X: Any, stored: dict[str, Any]) -> Any:
    """Drop the columns that `fit` withheld, such as y or the clusters.

    If the model was fitted on pandas partitions from disk, a data frame is converted to match.
    """
    X = containers.without_columns(X, stored.get("withheld", ()))
    if not (stored.get("reads_pandas") and containers.is_frame(X)):
        return X
    from skboot._data.tables import plain

    return plain(X if containers.is_pandas(X) else X.to_pandas())


def is_table_on_disk(X: Any) -> bool:
    return containers.is_on_disk(X) and bool(containers.table_columns(X))


def needed_columns(X: Any, fitted: Any) -> list[Any] | None:
    """Return the columns that the model was fitted on, or None unless the table has them all."""
    own, columns = list(getattr(fitted, "feature_names_in_", ())), containers.table_columns(X)
    return own if own and set(own) <= set(columns) else None


def for_each_row(
    function: Callable[[Any], Any], X: Any, stored: dict[str, Any], fitted: Any
) -> Any:
    """Apply a function that returns a result for each row, such as `predict`, to X.

    A table on disk is read in partitions, and the results are joined in memory.
    """
    X = as_fitted(X, stored)
    if not is_table_on_disk(X):
        return function(X)
    from skboot._data.sources import open_source

    return containers.join_rows(open_source(X, needed_columns(X, fitted)).gather(_OfX(function)))


@dataclass(frozen=True)
class _OfX:
    """Apply `function` to a partition's X. Unlike a lambda, this can be pickled for workers."""

    function: Callable[[Any], Any]

    def __call__(self, raw: Any) -> Any:
        return self.function(raw.X)
