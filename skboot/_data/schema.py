"""Make each partition look, to a transformer, like a slice of the whole table in memory.

A column's type can depend on rows in other partitions. pandas reads integers as floats from a file
that has a gap, and scikit-learn converts polars' integers and booleans differently if they have
one. So the types and the gaps of the whole table are found once, and given to every partition.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skboot._data.containers import is_frame, is_pandas, is_polars, join_rows, take_rows


@dataclass(frozen=True)
class Schema:
    dtypes: dict[Any, Any] = field(default_factory=dict)  # of the joined pandas partitions
    with_gaps: tuple[Any, ...] = ()  # those of the `unsettled_columns` that have a gap somewhere
    # One value of each of polars' columns of text. If a step gives pandas output, then pandas turns
    # None into NaN, but only in a column that also holds some text.
    texts: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, X: Any) -> "Schema":
        """The schema of a table in memory."""
        is_table = is_frame(X) and (is_polars(X) or (is_pandas(X) and X.columns.is_unique))
        names = [name for name in X.columns if _converts_by_gaps(X[name])] if is_table else []
        return cls({}, tuple(name for name in names if _has_gap(X[name])))

    def cast(self, X: Any) -> Any:
        """Give a pandas partition the table's types, wherever that loses no value."""
        changes = {
            name: dtype
            for name, dtype in self.dtypes.items()
            if name in X.columns and _should_cast(X[name], dtype)
        }
        if not changes:
            return X
        X = X.copy(deep=False)
        for name, dtype in changes.items():
            is_categorical = isinstance(X[name].dtype, pd.CategoricalDtype)
            if is_categorical and isinstance(dtype, pd.CategoricalDtype):
                X[name] = X[name].cat.set_categories(dtype.categories)
            else:
                X[name] = X[name].astype(dtype)
        return X

    def padded(self, X: Any) -> Any:
        """Return X, with one more row if it lacks gaps or text that decide a column's conversion.

        That row is a copy of the first, with gaps or text in those columns.
        """
        names = [
            name
            for name in self.with_gaps
            if name in X.columns and _converts_by_gaps(X[name]) and not _has_gap(X[name])
        ]
        known = [name for name in self.texts if is_polars(X) and name in X.columns]
        blank = [name for name in known if X[name].null_count() == len(X)]
        if not ((names or blank) and len(X)):
            return X
        row = take_rows(X, np.zeros(1, np.intp))
        if is_polars(X):
            texts = (type(row[n])(n, [self.texts[n]]).cast(row[n].dtype) for n in blank)
            return X.vstack(row.with_columns(*texts, *(row[name].clear(1) for name in names)))
        for name in names:
            row[name] = row[name].mask([True])
        return join_rows([X, row])

    def apply(self, function: Callable[[Any], Any], X: Any) -> Any:
        """Call a function that gives a result for each row, as if X were part of the table."""
        padded = self.padded(X)
        result = function(padded)
        return result if padded is X else first_rows(result, len(X))


def first_rows(result: Any, count: int) -> Any:
    if isinstance(result, list):  # one array for each output
        return [first_rows(each, count) for each in result]
    rows = result.tocsr() if hasattr(result, "tocsr") else result
    return take_rows(rows, slice(count))


@dataclass(frozen=True)
class Witness:
    """One row that has the types of some partitions when joined, and their columns with gaps."""

    row: Any
    with_gaps: tuple[Any, ...]
    texts: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, X: Any) -> "Witness":
        with_gaps = tuple(name for name in X.columns if _has_gap(X[name]))
        firsts = {name: c.iloc[c.notna().argmax()] for name, c in X.items()} if is_pandas(X) else {}
        texts = {name: first for name, first in firsts.items() if isinstance(first, str)}
        return cls(take_rows(X, np.zeros(1, np.intp)), with_gaps, texts)

    def merged(self, other: "Witness") -> "Witness":
        row = take_rows(join_rows([self.row, other.row]), np.zeros(1, np.intp))
        with_gaps = tuple(dict.fromkeys(self.with_gaps + other.with_gaps))
        return Witness(row, with_gaps, other.texts | self.texts)

    def schema(self, template: Any) -> Schema:
        """`template` is an empty frame with the types that the reader declares."""
        if not is_pandas(template):
            return Schema({}, self.with_gaps)
        return Schema(dict(template.dtypes) | dict(self.row.dtypes), self.with_gaps, self.texts)


def unsettled_columns(template: Any) -> list[Any]:
    """List the columns of which the reader's declared type doesn't say how they are converted."""
    if is_polars(template):
        return [name for name in template.columns if _converts_by_gaps(template[name])]
    return [
        name
        for name, dtype in template.dtypes.items()
        if not (isinstance(dtype, pd.StringDtype) or dtype == np.dtype(np.float64))
    ]


def _has_gap(column: Any) -> bool:
    return bool(column.null_count() if is_polars(column) else column.hasnans)


def _converts_by_gaps(column: Any) -> bool:
    """Tell whether NumPy gets another type for this column if it has a gap."""
    dtype = column.dtype
    if is_polars(column):
        return dtype.is_integer() or str(dtype) == "Boolean"
    if isinstance(dtype, pd.CategoricalDtype):
        return dtype.categories.dtype.kind in "iub"
    return dtype.kind in "iub" and not isinstance(dtype, np.dtype)


def _should_cast(column: pd.Series, dtype: Any) -> bool:
    own = column.dtype
    if isinstance(own, pd.CategoricalDtype) and isinstance(dtype, pd.CategoricalDtype):
        return not own.categories.equals(dtype.categories)  # `==` on the types ignores the order
    if own == dtype:
        return False
    # Text and float64 are only declared, so a partition may hold what they can't.
    if isinstance(dtype, pd.StringDtype):
        return isinstance(own, pd.StringDtype) or bool(column.isna().all())
    return dtype != np.dtype(np.float64) or own.kind in "fiub" or bool(column.isna().all())
