"""Find the rows that lack a value, which a fit with a formula leaves out."""

from collections.abc import Callable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skboot._data import containers
from skboot._typing import Array


def _is_missing(X: Any, columns: list[str]) -> list[Any]:
    """narwhals' expressions for the columns' gaps. Outside pandas, NaN and null are two things."""
    schema = nw.from_native(X).collect_schema()
    return [
        nw.col(name).is_null() | nw.col(name).is_nan()
        if schema[name].is_float()
        else nw.col(name).is_null()
        for name in columns
    ]


def count_gaps_on_disk(X: Any, columns: list[str]) -> list[int]:
    """In one pass, count all rows, those that lack any of these columns, and each column's gaps."""
    if not containers.is_lazy_frame(X):
        return [int(count) for count in X[columns].map_partitions(_counts).sum().compute()]
    missing = _is_missing(X, columns)
    masks = [nw.any_horizontal(*missing, ignore_nulls=False), *missing]
    sums = [mask.sum().alias(str(number)) for number, mask in enumerate(masks)]
    return list(nw.from_native(X).select(nw.len(), *sums).collect(engine="streaming").row(0))


def _counts(rows: Any) -> Any:
    gaps = rows.isna()
    return type(rows)([[len(rows), gaps.any(axis=1).sum(), *gaps.sum()]], dtype=np.int64)


def without_gaps_on_disk(X: Any, columns: list[str]) -> Any:
    """Add a filter to the query of a LazyFrame or a Dask frame."""
    if not containers.is_lazy_frame(X):
        return X.dropna(subset=columns)
    return nw.from_native(X).filter(*(~mask for mask in _is_missing(X, columns))).to_native()


def has_gap(values: Any) -> Array:
    """(rows,): whether a row of a column, a frame or an array lacks any value."""
    import pandas as pd

    if containers.is_frame(values) and not containers.is_pandas(values):
        table = nw.from_native(values, eager_only=True)
        gaps = table.select(_is_missing(values, table.columns)).to_numpy()
    elif getattr(values, "nlevels", 1) > 1:
        gaps = pd.isna(values.to_frame(allow_duplicates=True))
    else:
        is_listed = isinstance(values, list | tuple)  # NumPy would turn NaN beside text into "nan"
        values = np.asarray(values, dtype=object) if is_listed else values
        gaps = pd.isna(values if containers.is_pandas(values) else np.asarray(values))
    gaps = np.reshape(np.asarray(gaps), (len(gaps), -1 if len(gaps) else 1))
    return np.asarray(gaps[:, 0] if gaps.shape[1] == 1 else gaps.any(axis=1))


def complete_rows(X: Any, columns: list[str]) -> Array:
    """The positions of the rows that have a value in each of these columns."""
    if not (kept := np.flatnonzero(~has_gap(containers.columns_at(X, columns)))).size:
        raise no_complete_row(columns)
    return kept


def no_complete_row(columns: list[str]) -> ValueError:
    return ValueError(f"No row of X has a value in each of the columns {columns}.")


def gaps_like(results: Array, n_rows: int) -> Array:
    """Results for rows that lack a value: NaN for numbers, and None for labels."""
    return np.full((n_rows, *results.shape[1:]), np.nan if results.dtype.kind in "fiu" else None)


def on_complete_rows(
    function: Callable[..., Any], columns: list[str], X: Any, **by_row: Any
) -> Any:
    """Apply a function that gives a result for each row. A row with a gap gets NaN, or None."""
    kept, n_rows = complete_rows(X, columns), containers.count_rows(X) or 0
    if kept.size == n_rows:
        return function(X, **by_row)
    by_row = {name: containers.take_by_row(v, kept, n_rows) for name, v in by_row.items()}
    found = np.asarray(function(containers.take_rows(X, kept), **by_row))
    whole = gaps_like(found, n_rows)
    whole[kept] = found
    return whole
