"""Tell whether two passes over data on disk saw the same rows, in whatever order.

Each column becomes numbers x, by hashing if it holds anything else. The checksum holds the count
of rows, and for each column the sums of x^2 and of x t, where t is y or the first column. The
second sum changes if the same values are paired anew. The sums are compared up to rounding,
because a query that averages in parallel gives other last digits each time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skboot._data.columns import Columns
from skboot._data.containers import InputError, is_frame, is_polars, take_rows
from skboot._data.hashing import hash_values
from skboot._typing import Array

# Two sums may differ by this share of their scale. Adding in another order changes about 1e-13 of
# it, and the rest allows for values that are themselves sums.
_CHECKSUM_TOLERANCE = 1e-9
_CHECKSUM_TOLERANCE_IN_FLOAT32 = 1e-5  # about 100 roundings, if a query computes in that type
_NUMBER_FOR_A_GAP = 0.618  # any value will do that data seldom hold


@dataclass(frozen=True)
class Checksum:
    n_rows: int
    sums: Array  # (columns, 2); the first column is t itself
    names: list[str]
    is_single: Array  # (columns,): whether each has less than double precision

    @classmethod
    def of(cls, parts: dict[str, Columns]) -> "Checksum":
        """`parts` has X and the other arguments, by name."""
        sums, names, is_single, anchor = [], [], [], None
        for role in sorted(parts, key=lambda role: role != "y"):
            for name, block in _blocks(role, parts[role]):
                if anchor is None:
                    first = block if block.ndim == 1 else block[:, [0]]
                    anchor = _finite(np.ravel(first.toarray() if sparse.issparse(first) else first))
                sums.append(_sums(block, anchor))
                names += [name] * len(sums[-1])
                is_single += [block.dtype.kind == "f" and block.dtype.itemsize < 8] * len(sums[-1])
        return cls(parts["X"].n_rows, np.vstack(sums), names, np.array(is_single))

    def merged(self, other: "Checksum") -> "Checksum":
        is_single = self.is_single | other.is_single
        return Checksum(self.n_rows + other.n_rows, self.sums + other.sums, self.names, is_single)

    def confirm(self, later: "Checksum") -> None:
        """Raise an error unless the later pass saw the same rows."""
        roots = np.sqrt(self.sums[:, 0])
        is_single = np.column_stack([self.is_single, self.is_single | self.is_single[0]])
        share = np.where(is_single, _CHECKSUM_TOLERANCE_IN_FLOAT32, _CHECKSUM_TOLERANCE)
        with np.errstate(all="ignore"):
            scales = np.column_stack([roots * roots, roots * roots[0]])
            differs = np.abs(later.sums - self.sums) > share * scales
        if later.n_rows != self.n_rows:
            change = f"one pass read {self.n_rows:,} rows, and a later one {later.n_rows:,}"
        elif differs[:, 0].any():
            change = f"a later pass read other values in {self.names[differs[:, 0].argmax()]}"
        elif differs.any():
            name = self.names[differs[:, 1].argmax()]
            change = f"{name} and {self.names[0]} were not paired in the same way each time"
        else:
            return
        raise InputError(
            f"The data changed between passes: {change}. Either a file is being written, or the "
            "query gives other rows each time, as a random sample without a seed does. Write the "
            "table to files that don't change, or give the query a seed."
        )


def _blocks(role: str, columns: Columns) -> list[tuple[str, Any]]:
    """Return the columns as numbers, each with its name for a message. A matrix stays whole."""
    X = columns.X
    if sparse.issparse(X) or (isinstance(X, np.ndarray) and X.dtype.kind in "fiub"):
        return [(role, sparse.csr_array(X) if sparse.issparse(X) else X)]
    names = [f"the column {name!r}" for name in X.columns] if is_frame(X) else None
    name = f"the column {X.name!r}" if not names and getattr(X, "name", None) else role
    return [(names[i] if names else name, _numbers(columns, i)) for i in range(columns.width)]


def _numbers(columns: Columns, position: int) -> Array:
    if (numbers := columns.numbers(position)) is not None:
        return numbers
    column = columns.column(position)
    if is_polars(column):
        if column.dtype.is_nested() or column.dtype.is_object():
            return np.zeros(len(column))
        is_coded = str(column.dtype).startswith("Categorical")  # its codes may change
        return _as_numbers(
            column.cast(str).hash().to_numpy() if is_coded else columns.hashes(position)
        )
    try:
        codes = columns.codes(position)
        values = np.asarray(take_rows(column, codes.examples))
        is_gap = pd.isna(values)
        numbers = np.full(codes.count, _NUMBER_FOR_A_GAP)
        numbers[~is_gap] = _as_numbers(hash_values(values[~is_gap]))
    except (TypeError, NotImplementedError):  # lists and records, which no step of ours reads
        return np.zeros(len(column))
    return numbers.take(codes.of_rows)


def _as_numbers(hashes: Array) -> Array:
    return hashes.view(np.int64).astype(np.float64)


def _finite(values: Array) -> Array:
    values = values.astype(np.float64, copy=False)
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return values
    return np.where(np.isfinite(values), values, _NUMBER_FOR_A_GAP)


def _sums(block: Any, anchor: Array) -> Array:
    """Return the sums of x^2 and x t for a vector or for each column of a matrix, as (k, 2)."""
    block = block.astype(np.float64, copy=False)
    with np.errstate(all="ignore"):
        if sparse.issparse(block):
            return np.column_stack([(block * block).sum(axis=0), block.T @ anchor])

        def squares_of(values: Array) -> Array:
            return values.dot(values) if values.ndim == 1 else np.einsum("ij,ij->j", values, values)

        if not np.isfinite(squares := squares_of(block)).all():
            squares = squares_of(block := _finite(block))
        return np.column_stack([squares, anchor.dot(block)])
