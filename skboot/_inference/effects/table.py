"""Rows in the caller's kind of container, in which one column at a time can be replaced."""

from collections.abc import Collection
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skboot._data.containers import is_frame, is_pandas, without_columns
from skboot._typing import Array

# What pandas' `infer_dtype` calls a column of Python objects that are numbers.
_OBJECTS_THAT_ARE_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal")


class Table:
    """A pandas frame, another library's frame, or a 2-D array. No method changes it."""

    def __init__(self, X: Any) -> None:
        self.X = X

    @classmethod
    def of(cls, X: Any) -> "Table":
        """Widen narrow floats, in which a transformer would round a small step away."""
        if is_pandas(X):
            narrow = [key for key, t in X.dtypes.items() if t.kind == "f" and t.itemsize < 8]
            return cls(X.astype(dict.fromkeys(narrow, np.float64)) if narrow else X)
        if is_frame(X):
            frame = nw.from_native(X, eager_only=True)
            narrow = [key for key, dtype in frame.schema.items() if dtype == nw.Float32]
            widened = (nw.col(key).cast(nw.Float64) for key in narrow)
            return cls(frame.with_columns(*widened).to_native() if narrow else X)
        return cls(X if isinstance(X, np.ndarray) else pd.DataFrame(X).to_numpy())

    def __len__(self) -> int:
        return len(self.X)

    @property
    def keys(self) -> list[Any]:
        """The columns' names, or their positions in an array."""
        if is_pandas(self.X):
            return list(self.X.columns)
        return nw.from_native(self.X).columns if is_frame(self.X) else [*range(self.X.shape[1])]

    def take(self, rows: Array | slice) -> "Table":
        if is_pandas(self.X):
            return Table(self.X.iloc[rows])
        if is_frame(self.X):
            return Table(nw.from_native(self.X, eager_only=True)[rows].to_native())
        X = self.X[rows]
        return Table(X.astype(np.float64, copy=False) if X.dtype.kind in "fiu" else X)

    def by_columns(self) -> "Table":
        """Store an array column by column, in which order it is far quicker to vary."""
        return Table(np.asfortranarray(self.X)) if isinstance(self.X, np.ndarray) else self

    def without(self, keys: Collection[Any]) -> "Table":
        return Table(without_columns(self.X, list(keys)))

    def labels(self, key: Any) -> pd.Series:
        """Return the column as a pandas Series."""
        if is_pandas(self.X):
            return self.X[key]
        if not is_frame(self.X):
            return pd.Series(self.X[:, key], copy=False).infer_objects()
        column = nw.from_native(self.X, eager_only=True)[key]
        labels = pd.Series(column.to_list() if column.dtype.is_nested() else column.to_numpy())
        zone = getattr(column.dtype, "time_zone", None)
        return labels.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else labels

    def numbers(self, key: Any) -> Array | None:
        """Return the column as float64, datetime64 or timedelta64; None if it holds levels."""
        if is_frame(self.X) and not is_pandas(self.X):
            column = nw.from_native(self.X, eager_only=True)[key]
            if column.dtype.is_numeric():
                return column.cast(nw.Float64).to_numpy()
            return (
                column.to_numpy() if column.dtype in (nw.Date, nw.Datetime, nw.Duration) else None
            )
        if isinstance(self.X, np.ndarray) and self.X.dtype.kind in "fiu":
            return np.ascontiguousarray(self.X[:, key], np.float64)
        labels = self.labels(key)
        dtype, kind = labels.dtype, None
        if dtype == object:  # noqa: E721
            is_text = len(labels) and isinstance(labels.iloc[0], str)
            kind = None if is_text else pd.api.types.infer_dtype(labels.dropna())
        if kind == "date" or str(dtype).startswith("date32"):
            return pd.to_datetime(labels).to_numpy("datetime64[D]")
        if dtype.kind in "Mm":
            return labels.to_numpy(f"{dtype.kind}8[{labels.dt.unit}]")
        if dtype.kind in "fiu" or kind in _OBJECTS_THAT_ARE_NUMBERS or "decimal" in str(dtype):
            return labels.to_numpy(np.float64, na_value=np.nan)
        return None

    def with_numbers(self, key: Any, values: Array) -> "Table":
        """`values` is like the result of `numbers`. Dates go back into the column's own type."""
        if is_frame(self.X) and not is_pandas(self.X):
            frame = nw.from_native(self.X, eager_only=True)
            new = nw.new_series(key, values, backend=frame.implementation)
            if values.dtype.kind in "Mm":
                new = new.cast(frame.schema[key])
            elif frame[key].null_count():
                new = new.fill_nan(None)
            return Table(frame.with_columns(new).to_native())
        if values.dtype.kind == "f":
            return self._with(key, values)
        dtype = self.labels(key).dtype
        times = pd.Series(values.astype(object) if values.dtype == "datetime64[D]" else values)
        if isinstance(dtype, pd.DatetimeTZDtype) or "tz=" in str(dtype):
            times = times.dt.tz_localize("UTC")
        return self._with(key, times.astype(dtype).array)

    def with_level(self, key: Any, level: Any) -> "Table":
        """Set the column to one value in every row."""
        if (
            isinstance(level, pd.Timestamp | pd.Timedelta)
            and (own := self.numbers(key)) is not None
        ):
            return self.with_numbers(key, np.full(len(self), level.to_numpy(), own.dtype))
        if isinstance(level, float) and self.numbers(key) is not None:
            return self.with_numbers(key, np.full(len(self), level))
        if is_pandas(self.X):
            dtype = self.X[key].dtype
            if isinstance(dtype, pd.CategoricalDtype) and level not in dtype.categories:
                # A partition on disk may lack it.
                dtype = self.X[key].cat.add_categories([level]).dtype
            one = pd.Series([level], dtype=dtype).array
            return self._with(key, one.take(np.zeros(len(self), np.intp)))
        if is_frame(self.X):
            frame = nw.from_native(self.X, eager_only=True)
            new = nw.lit(level).cast(frame.schema[key]).alias(key)
            return Table(frame.with_columns(new).to_native())
        return self._with(key, level)

    def _with(self, key: Any, values: Any) -> "Table":
        if is_pandas(self.X):
            X = self.X.copy(deep=False)
            X.isetitem(X.columns.get_loc(key), pd.Series(values, X.index, values.dtype, copy=False))
        else:
            X = self.X.astype(object if self.X.dtype.kind == "U" else self.X.dtype)
            X[:, key] = values
        return Table(X)


def in_days(values: Array) -> Array:
    """Convert dates and durations to days, with NaN for gaps. Numbers stay as they are."""
    if values.dtype.kind == "f":
        return values
    return (values - np.zeros((), values.dtype)) / np.timedelta64(1, "D")


def tick_of(values: Array) -> float:
    """The smallest difference that a column of dates can hold, in days; 0 for numbers."""
    return 0.0 if values.dtype.kind == "f" else float(in_days(np.ones(1, values.dtype))[0])


def shifted(values: Array, offsets: Array) -> tuple[Array, Array]:
    """Add the offsets, in days for dates. Return the sums, and the offsets after rounding."""
    if not (tick := tick_of(values)):
        moved = values + offsets
        return moved, moved - values
    ticks = np.rint(np.nan_to_num(offsets) / tick)
    return values + ticks.astype(np.int64), ticks * tick
