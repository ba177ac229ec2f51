"""Apply fitted transformers to a partition, encoding each combination of levels only once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.compose import ColumnTransformer

from skboot._data.coded import Coded
from skboot._data.containers import is_pandas, take_rows
from skboot._data.matrices import as_float, dense
from skboot._data.tables import numbers_of
from skboot._typing import Array, Matrix
from skboot._wrapped.fitting import copy_if_overwritten

# The fast encoding is compared with the transformers' own output on this many rows. The number is a
# judgement: a difference nearly always shows in most rows, and the output is made dense.
_ROWS_TO_CHECK_ENCODING = 200


def select(X: Any, key: Any) -> Any:
    """Return the columns of X for any key that a ColumnTransformer accepts, except a callable."""
    if not is_pandas(X):
        return X[:, key]
    entries = [key.start, key.stop] if isinstance(key, slice) else np.ravel(key).tolist()
    return X.loc[:, key] if any(isinstance(entry, str) for entry in entries) else X.iloc[:, key]


@dataclass(frozen=True)
class Encoder:
    """Apply fitted transformers to raw columns, and return a numeric matrix.

    If `is_coded`, the last step transforms only the distinct rows of its categorical columns. The
    result is then a `Coded` matrix, which looks each row up among those.
    """

    steps: list[Any]
    names: list[str] | None  # of the output's columns
    is_coded: bool = False
    is_sparse: bool = False  # whether the steps' own output is sparse

    @classmethod
    def checked(cls, steps: list[Any], names: list[str] | None, sample: Any) -> "Encoder":
        """Return the coded encoder if it matches the steps on some rows, or else the plain one."""
        plain, few = cls(steps, names), take_rows(sample, slice(_ROWS_TO_CHECK_ENCODING))
        expected = plain(few)
        coded = cls(steps, names, True, sparse.issparse(expected))
        try:
            is_same = np.allclose(
                dense(as_float(coded(few))), dense(expected), 1e-12, 0, equal_nan=True
            )
        except Exception:  # as with a transformer that needs all of its input's rows
            is_same = False
        return coded if is_same else plain

    def __call__(self, X: Any) -> Matrix:
        for step in self.steps[: -1 if self.is_coded else None]:
            X = step.transform(copy_if_overwritten(X, step))
        return self._coded(self.steps[-1], X) if self.is_coded else numbers_of(X, self.names)

    def _coded(self, last: Any, X: Any) -> Coded:
        """Apply the last step, or each branch of a ColumnTransformer, to its distinct rows."""
        branches: list[tuple[Any, Any, int]] = [(last, X, 0)]
        if isinstance(last, ColumnTransformer):
            spans = last.output_indices_
            branches = [
                (step, select(X, key), spans[name].start)
                for name, step, key in last.transformers_
                if spans[name].stop > spans[name].start
            ]
        numbers, positions, coded, width = [], [], [], 0
        for step, columns, start in branches:
            codes, distinct = _distinct_rows(columns)
            is_plain = isinstance(step, str)  # "passthrough"
            output = numbers_of(
                distinct if is_plain else step.transform(copy_if_overwritten(distinct, step))
            )
            width = max(width, start + output.shape[1])
            if codes is None and not sparse.issparse(output):
                numbers.append(output.astype(np.float64, copy=False))
                positions.append(start + np.arange(output.shape[1]))
            else:
                codes = np.arange(len(X)) if codes is None else codes
                coded.append((codes, sparse.csr_array(output, dtype=np.float64), start))
        lookups = tuple(
            (codes, sparse.csr_array((t.data, t.indices + start, t.indptr), (t.shape[0], width)))
            for codes, t, start in coded
        )
        joined = numbers[0] if len(numbers) == 1 else np.hstack([np.empty((len(X), 0)), *numbers])
        return Coded(
            joined, np.concatenate([np.empty(0, int), *positions]), lookups, width, self.is_sparse
        )


def _distinct_rows(columns: Any) -> tuple[Array | None, Any]:
    """Return codes (rows,) and the distinct rows, so that row i equals distinct row codes[i].

    Columns that are all numeric, or not in pandas, are returned unchanged, with None for the codes.
    """
    frame = pd.DataFrame(columns) if is_pandas(columns) else None
    if frame is None or all(dtype.kind in "fiu" for dtype in frame.dtypes):
        return None, columns
    codes, n_codes = np.zeros(len(frame), np.intp), 1
    for _, column in frame.items():
        own, levels = pd.factorize(column)
        codes, n_codes = codes * (len(levels) + 1) + own + 1, n_codes * (len(levels) + 1)
        if n_codes > len(frame):
            codes, seen = pd.factorize(codes)
            n_codes = seen.size
    example = np.full(n_codes, -1)
    example[codes] = np.arange(len(frame))
    is_seen = example >= 0
    return (np.cumsum(is_seen) - 1)[codes], columns.iloc[example[is_seen]]
