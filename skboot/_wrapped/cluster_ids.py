"""Give each drawn copy of a cluster ids of its own, for estimators that group rows by an id."""

from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skboot._data.containers import is_frame, is_pandas
from skboot._data.rows import Rows
from skboot._typing import Array


@dataclass(frozen=True)
class IdSource:
    """Where an estimator finds its ids: a fit parameter's name, or a column's position in X."""

    key: str | int

    def read(self, rows: Rows) -> Array:
        if isinstance(self.key, str):
            return np.asarray(rows.fit_params[self.key])
        if is_pandas(rows.native):
            return np.asarray(rows.native.iloc[:, self.key])
        if is_frame(rows.native):
            return nw.from_native(rows.native, eager_only=True)[:, self.key].to_numpy()
        return rows.native[:, self.key]

    def relabelled(self, rows: Rows, codes: Array) -> Rows:
        """Return the rows with `codes` in place of their ids, as text if the ids were text."""
        kind = self.read(rows).dtype.kind
        ids: Any = codes.astype(np.float64 if kind == "f" else np.int64 if kind in "iu" else str)
        if isinstance(self.key, str):
            old = rows.fit_params[self.key]
            ids = _like(old, ids) if is_pandas(old) else ids
            return replace(rows, fit_params={**rows.fit_params, self.key: ids})
        if is_pandas(rows.native):
            native = rows.native.copy()
            native.isetitem(self.key, _like(native.iloc[:, self.key], ids))
        elif is_frame(rows.native):
            frame = nw.from_native(rows.native, eager_only=True)
            column = nw.new_series(frame.columns[self.key], ids, backend=frame.implementation)
            native = frame.with_columns(column).to_native()
        else:
            native = rows.native.copy()
            native[:, self.key] = ids
        return replace(rows, native=native)


def _like(series: Any, values: Array) -> Any:
    """Return `values` as a Series with the index and name of `series`, categorical if that is."""
    dtype = "category" if series.dtype == "category" else None
    return type(series)(values, index=series.index, name=series.name, dtype=dtype)


def as_codes(values: Array) -> Array:
    import pandas as pd

    return pd.factorize(values, use_na_sentinel=False)[0]


def repeat_clusters(
    rows: Rows, unit_of_row: Array, counts: Array, sources: tuple[IdSource, ...]
) -> Rows:
    """Repeat each cluster, one whole copy after another, and give each copy ids of its own.

    `counts`, of shape (rows,), is the count of each row's cluster. Rows of one copy share a new id
    if they shared the old one.
    """
    positions = np.repeat(np.arange(len(rows)), counts)
    copy_number = np.arange(positions.size) - np.repeat(np.cumsum(counts) - counts, counts)
    copies = unit_of_row[positions] * counts.max() + copy_number
    order = np.argsort(copies, kind="stable")
    rows, copies = rows[positions[order]], copies[order]
    for source in sources:
        ids = as_codes(source.read(rows))
        rows = source.relabelled(rows, as_codes(copies * (ids.max() + 1) + ids))
    return rows
