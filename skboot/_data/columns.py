"""Read a partition column by column, whether it is a pandas frame, a polars frame or an array."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from skboot._data.containers import is_pandas, is_polars
from skboot._typing import Array

# pandas would otherwise make room for a level in each row, which takes as long as the search. Only
# speed depends on this: the table grows as needed.
_LEVELS_EXPECTED = 1024
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, as in Knuth's hashing


@dataclass(frozen=True)
class Codes:
    """Rows with equal values share a code, which counts from 0. A gap is a value like any other."""

    of_rows: Array
    count: int

    @classmethod
    def of(cls, column: Any) -> "Codes":
        codes, levels = pd.factorize(column, size_hint=_LEVELS_EXPECTED)
        count = len(levels)
        if column.dtype != np.uint64 and codes.min(initial=0) < 0:
            is_gap = codes < 0
            kinds = np.zeros(1, np.intp)
            if column.dtype == object:  # encoders tell None from NaN
                kinds = pd.factorize(np.array([type(v) for v in column[is_gap]], dtype=object))[0]
            codes[is_gap] = count + kinds
            count += kinds.max() + 1
        return cls(codes, count)

    @cached_property
    def examples(self) -> Array:
        """(count,): the position of one row with each code."""
        positions, start = np.full(self.count, -1), 0
        # Each block is eight times as long as the last, since most levels appear early.
        while positions.min(initial=0) < 0:
            block = self.of_rows[start : 8 * (start + self.count)]
            positions[block] = np.arange(start, start + block.size)
            start += block.size
        return positions

    def crossed(self, other: "Codes") -> "Codes":
        """Return the codes of the pairs of values that occur."""
        pairs, count = self.of_rows * other.count, self.count * other.count
        pairs += other.of_rows
        if count > pairs.size:
            return Codes.of(pairs)
        occurs = np.bincount(pairs, minlength=count) > 0
        codes = pairs if occurs.all() else (occurs.cumsum() - 1).take(pairs)
        return Codes(codes, int(occurs.sum()))


class Columns:
    """Some columns of a table. What is computed from a column is kept, for all who select it."""

    def __init__(self, table: Any) -> None:
        self._table, self._found = table, dict[tuple[str, int], Any]()
        self._is_vector = len(table.shape) == 1
        self._positions: list[int] = list(range(1 if self._is_vector else table.shape[1]))
        self._key: int | list[int] | None = None

    def select(self, key: int | Sequence[int]) -> "Columns":
        """Select by position. A single position, unlike a list of one, gives a vector as `X`."""
        chosen = Columns(self._table)
        chosen._found, chosen._positions = self._found, [self._positions[i] for i in np.ravel(key)]
        chosen._key = chosen._positions if np.ndim(key) else chosen._positions[0]
        return chosen

    @property
    def n_rows(self) -> int:
        return self._table.shape[0]

    @property
    def width(self) -> int:
        return len(self._positions)

    @cached_property
    def X(self) -> Any:
        """The columns in the table's own container."""
        return self._table if self._key is None else self._at(self._key)

    def _at(self, key: int | list[int]) -> Any:
        if self._is_vector:
            return self._table
        return self._table.iloc[:, key] if is_pandas(self._table) else self._table[:, key]

    def _once(self, what: str, number: int, compute: Callable[[], Any]) -> Any:
        if (key := (what, self._positions[number])) not in self._found:
            self._found[key] = compute()
        return self._found[key]

    def column(self, number: int) -> Any:
        return self._once("column", number, lambda: self._at(self._positions[number]))

    def hashes(self, number: int) -> Array:
        """Only for polars, which hashes text several times faster than it converts it."""
        return self._once("hashes", number, lambda: self.column(number).hash().to_numpy())

    def codes(self, number: int) -> Codes:
        values = self.hashes if is_polars(self._table) else self.column
        return self._once("codes", number, lambda: Codes.of(values(number)))

    def row_codes(self) -> Codes:
        """Rows share a code if they are equal in all these columns."""
        if self.width == 1 or not is_polars(self._table):
            return reduce(Codes.crossed, map(self.codes, range(self.width)))
        mixed = self.hashes(0).copy()
        for number in range(1, self.width):
            mixed *= _ODD_MULTIPLIER
            mixed += self.hashes(number)
        return Codes.of(mixed)

    def numbers(self, number: int) -> Array | None:
        """Return a column of floats, integers or booleans, with NaN for gaps; else None."""
        column = self.column(number)
        if is_polars(column):
            is_plain = column.dtype.is_numeric() and not column.dtype.is_decimal()
            if not (is_plain or str(column.dtype) == "Boolean"):
                return None
            is_widened = column.null_count() or str(column.dtype).endswith("128")
            return (column.cast(float) if is_widened else column).to_numpy()
        if column.dtype.kind not in "fiub":
            return None
        if isinstance(column.dtype, np.dtype):
            return np.asarray(column)
        return column.to_numpy(np.float64, na_value=np.nan)

    def doubles(self) -> list[Array] | None:
        """Return the columns without a copy if all are float64 in a data frame; else None."""
        is_table = not (self._is_vector or isinstance(self._key, int))
        if not (is_table and (is_pandas(self._table) or is_polars(self._table))):
            return None
        columns = [self.column(number) for number in range(self.width)]
        if not all(str(column.dtype).lower() == "float64" for column in columns):
            return None
        return [np.asarray(column, np.float64) for column in columns]


def side_by_side(tables: list[Any]) -> Any:
    """Join tables of equal length and one kind of container, whose rows are in a fresh order."""
    if is_pandas(tables[0]):
        return pd.concat(tables, axis=1)
    if is_polars(tables[0]):
        return type(tables[0])([column for table in tables for column in table])
    return np.hstack(tables)
