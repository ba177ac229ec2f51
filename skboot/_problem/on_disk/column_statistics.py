"""Fit scalers and imputers to all rows on disk, from summaries of the partitions.

The summaries are merged, and scikit-learn fits the step on a few rows that have the same statistics
as the data. For a `StandardScaler`, these are the two rows mean - SD and mean + SD.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import (
    MaxAbsScaler,
    MinMaxScaler,
    OneHotEncoder,
    OrdinalEncoder,
    StandardScaler,
)
from sklearn.utils import check_array

from skboot._data.bad_values import describe_bad_values
from skboot._data.columns import Columns
from skboot._data.containers import InputError, is_frame
from skboot._data.frames import has_dates
from skboot._data.matrices import as_float, chunks, dense
from skboot._formula.encoder import _FormulaEncoder
from skboot._problem.on_disk.formula import FormulaExamples
from skboot._problem.on_disk.level_counts import Gaps, Levels
from skboot._typing import Array


class Summary(Protocol):
    def merged(self, other: Any) -> Self: ...

    def fit(self, step: Any, sample: Any) -> Any:
        """Return a fitted copy of the step. `sample` holds some rows of its input."""


def summary_for(step: Any) -> Any:
    """Return the class of the step's summary, or None if the step is fitted on a sample.

    Subclasses get None, since they may learn something else.
    """
    if type(step) is _FormulaEncoder:
        return FormulaExamples
    if type(step) is SimpleImputer:
        kinds = {"mean": Moments, "most_frequent": Levels}
        return kinds.get(step.strategy, Gaps)
    if type(step) in (StandardScaler, MinMaxScaler, MaxAbsScaler):
        return Moments
    return Levels if type(step) in (OneHotEncoder, OrdinalEncoder) else None


def learns_from_all_rows(step: Any) -> bool:
    """A median, or a user's own strategy, comes from the sample. So do a formula's knots."""
    if type(step) is _FormulaEncoder:
        return not getattr(step, "states_", None)
    kind = summary_for(step)
    return kind is not None and (kind is not Gaps or step.strategy == "constant")


def _as_floats(X: Any, step: Any) -> Any:
    """Convert X as the scalers do, but refuse dates, whose unit depends on the reader."""
    if has_dates(X):
        raise InputError(describe_bad_values(X, None, ["dates"], type(step).__name__))
    floats = (np.float64, np.float32, np.float16)
    return check_array(X, accept_sparse="csr", dtype=floats, ensure_all_finite=False)


@dataclass(frozen=True)
class Moments:
    """Each column's count, mean, sum of squares and range, over the values that aren't missing."""

    n_rows: int
    counts: Array
    means: Array
    squares: Array  # about the means
    ends: Array  # (2, columns): the lowest and the highest, if the step needs them

    @classmethod
    def of(cls, step: Any, columns: Columns) -> "Moments":
        pieces = [columns.doubles()]
        if pieces[0] is None:
            matrix: Any = _as_floats(columns.X, step)
            parts = chunks(*matrix.shape) if sparse.issparse(matrix) else [slice(None)]
            pieces = (list(dense(matrix[rows]).T) for rows in parts)  # type: ignore[assignment]
        with np.errstate(invalid="ignore"):
            moments = reduce(cls.merged, (cls._of_values(step, values) for values in pieces))
        if not np.isfinite(moments.squares).all() and (
            found := describe_bad_values(columns.X, None, ["infinities"], type(step).__name__)
        ):
            raise InputError(found)
        return moments

    @classmethod
    def _of_values(cls, step: Any, values: Any) -> "Moments":
        found, marker = np.zeros((5, len(values))), getattr(step, "missing_values", np.nan)
        needs_ends, room = type(step) in (MinMaxScaler, MaxAbsScaler), np.empty(len(values[0]))
        for entry, column in zip(found.T, values, strict=True):
            column = as_float(column if pd.isna(marker) else column[column != marker])
            total = column.sum()
            if np.isnan(total):
                column = column[~np.isnan(column)]
                total = column.sum()
            mean = total / max(column.size, 1)
            centred = np.subtract(column, mean, out=room[: column.size])
            entry[:3] = column.size, mean, centred.dot(centred)
            entry[3:] = (
                (column.min(), column.max()) if needs_ends and column.size else (np.nan,) * 2
            )
        return cls(len(values[0]), found[0], found[1], found[2], found[3:])

    def merged(self, other: "Moments") -> "Moments":
        counts, gap = self.counts + other.counts, other.means - self.means
        share = other.counts / np.maximum(counts, 1)
        squares = self.squares + other.squares + gap**2 * share * self.counts
        ends = np.array(
            [np.fmin(self.ends[0], other.ends[0]), np.fmax(self.ends[1], other.ends[1])]
        )
        return Moments(self.n_rows + other.n_rows, counts, self.means + share * gap, squares, ends)

    def fit(self, step: Any, sample: Any) -> Any:
        """Fit a copy of the step on two rows that have the statistics that it learns."""
        means, rows = np.where(self.counts > 0, self.means, np.nan), self.ends
        dtype, weights = _as_floats(sample, step).dtype, {}
        if type(step) is StandardScaler:
            rows = means + np.outer([-1, 1], np.sqrt(self.squares / np.maximum(self.counts, 1)))
            # It always sums in float64, and its test for a constant column reads the count.
            dtype, weights = np.float64, {"sample_weight": np.full(2, self.n_rows / 2)}
        elif type(step) is SimpleImputer:
            gap = np.nan if pd.isna(step.missing_values) else step.missing_values
            means = np.where(self.counts > 0, means, gap)
            rows = np.array([means, np.where(self.counts < self.n_rows, gap, means)])
        rows = rows.astype(dtype)
        named = pd.DataFrame(rows, columns=sample.columns) if is_frame(sample) else rows
        fitted = clone(step).fit(named, **weights)
        if hasattr(fitted, "n_samples_seen_"):
            is_even = type(step) is not StandardScaler or np.ptp(self.counts) == 0
            seen = self.counts if type(step) is StandardScaler else np.array([self.n_rows])
            fitted.n_samples_seen_ = seen.astype(np.int64)[0 if is_even else slice(None)]
        return fitted
