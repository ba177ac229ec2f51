"""Turn labels into 64-bit hashes, which agree between partitions without a pass to collect them."""

import datetime
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from skboot._data.columns import Columns
from skboot._data.containers import InputError, is_frame, is_polars, take_rows
from skboot._typing import Array


@dataclass(frozen=True)
class Hashed:
    of_rows: Array
    labels: Array  # the distinct ones
    of_labels: Array


def hash_labels(columns: Columns | None, role: str) -> list[Hashed]:
    """Hash each column. `role` names the argument in an error."""
    found = []
    for position in range(0 if columns is None else columns.width):
        assert columns is not None
        column = columns.column(position)
        name = f" (the column {column.name!r})" if getattr(column, "name", None) else ""
        try:
            codes = columns.codes(position)
            labels = _exact_values(take_rows(column, codes.examples))
            hashes = hash_values(labels)
        except (TypeError, NotImplementedError) as error:
            raise InputError(
                f"{role}{name} must hold one number, text or date for each row, not lists or "
                "records. Join their parts into one label."
            ) from error
        if pd.isna(labels).any():
            raise InputError(f"{role}{name} has missing labels. Drop or label those rows.")
        found.append(Hashed(hashes.take(codes.of_rows), labels, hashes))
    return found


def exact_labels(data: Any) -> Array:
    """Return labels as one array, without giving them a common type, which could round them."""
    if not is_frame(data):
        return np.asarray(data, object) if isinstance(data, list | tuple) else _exact_values(data)
    columns = Columns(data)
    ways = [_exact_values(columns.column(number)) for number in range(columns.width)]
    is_mixed = len({way.dtype for way in ways}) > 1
    return np.column_stack([way.astype(object) if is_mixed else way for way in ways])


def _exact_values(column: Any) -> Array:
    if is_polars(column) and (column.dtype.is_nested() or str(column.dtype).endswith("128")):
        return np.fromiter(column, object, len(column))
    if is_polars(column) and column.dtype.is_temporal() and not column.null_count():
        is_time = str(column.dtype) == "Time"  # Python's times have no nanoseconds
        return (column.cast(int) if is_time else column).to_numpy()
    return column.to_numpy() if is_polars(column) else np.asarray(column)


def hash_values(values: Array) -> Array:
    """Hash values so that equal ones agree, such as 7 and 7.0 from two files, and no others."""
    kind = values.dtype.kind
    if kind in "iub":
        return pd.util.hash_array(values.astype(np.int64))
    if kind in "Mm":  # files may differ in their unit of time
        seconds = values.astype(f"{kind}8[s]")
        rest = (values - seconds).astype("m8[ns]")
        return pd.util.hash_array(pd.util.hash_array(seconds.view(np.int64)) ^ rest.view(np.uint64))
    if kind == "f":
        values = values.astype(np.float64)
        is_whole = (values == np.rint(values)) & (np.abs(values) < 2.0**63)
        hashes = ~pd.util.hash_array(values)
        hashes[is_whole] = hash_values(values[is_whole].astype(np.int64))
        return hashes
    values = values.astype(object)
    if pd.api.types.infer_dtype(values, skipna=False) == "string":
        return pd.util.hash_array(values, categorize=False)
    exact = [_exact(value) for value in values]
    is_whole = np.array([isinstance(value, int) for value in exact], dtype=bool)
    hashes = pd.util.hash_array(np.array([str(value) for value in exact], object), categorize=False)
    hashes[is_whole] = hash_values(np.array([v for v in exact if isinstance(v, int)], np.int64))
    return hashes


def _exact(value: Any) -> int | str:
    """Return a whole number that fits in 64 bits as such, and any other value as unique text."""
    hash(value)  # which refuses lists and records
    if isinstance(value, str):
        return value
    if isinstance(value, np.generic) and value.dtype.kind in "fiub":
        value = value.item()
    if isinstance(value, int | float | Decimal) and Decimal(value).is_finite():
        top, bottom = value.as_integer_ratio()
        return top if bottom == 1 and abs(top) < 2**63 else f"\1number {top}/{bottom}"
    if isinstance(value, datetime.date | datetime.time):
        return f"\1time {value.isoformat()}"
    return f"\1other {value!r}"
