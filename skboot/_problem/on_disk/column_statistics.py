"""Fit scalers, imputers and encoders to all rows on disk, from summaries of the partitions.

The summaries are merged, and the step is fitted on a few made-up rows that have the same statistics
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

from skboot._data.bad_values import describe_bad_values
from skboot._data.containers import InputError, is_pandas
from skboot._data.matrices import as_float, chunks, dense
from skboot._data.tables import numbers_of
from skboot._typing import Array

# A column with more distinct values is probably an id, whose counts would grow with the data. The
# limit is a judgement: it admits columns such as postal codes, at some MB for each summary.
_MOST_LEVELS_COUNTED = 100_000


class Summary(Protocol):
    def merged(self, other: Any) -> Self: ...

    def fit(self, step: Any, like: Any) -> Any:
        """Return a fitted copy of the step. `like` is a sample of its input, for column names."""


def needs_all_rows(step: Any) -> bool:
    """Tell whether the step is fitted from a summary of all rows, and not from a sample."""
    if type(step) is SimpleImputer:
        return step.strategy in ("mean", "constant", "most_frequent")
    return type(step) in (StandardScaler, MinMaxScaler, MaxAbsScaler, OneHotEncoder, OrdinalEncoder)


def summarise(step: Any, X: Any) -> Summary:
    """Summarise one partition's input to the step, as counts of levels or as moments."""
    if np.ndim(X) != 2:
        raise InputError(f"{type(step).__name__} needs a table: give its column's name in a list.")
    strategy = getattr(step, "strategy", None)
    if hasattr(step, "categories") or strategy in ("constant", "most_frequent"):
        return Levels.of(X, step, only_any=strategy == "constant")
    matrix, marker = numbers_of(X), getattr(step, "missing_values", np.nan)
    pieces = chunks(*matrix.shape) if sparse.issparse(matrix) else [slice(None)]
    with np.errstate(invalid="ignore"):
        each = (Moments.of(dense(matrix[rows]), marker, step) for rows in pieces)
        moments = reduce(Moments.merged, each)
    if not np.isfinite(moments.squares).all() and (
        found := describe_bad_values(X, None, ["infinities"], type(step).__name__)
    ):
        raise InputError(found)
    return moments


def _shaped_like(like: Any, columns: list[Any]) -> Any:
    """Join the columns into a frame with the names of `like`, or an array if it isn't pandas."""
    if is_pandas(like):
        return pd.DataFrame(dict(enumerate(columns))).set_axis(like.columns, axis=1)
    return pd.DataFrame(dict(enumerate(columns))).to_numpy()


@dataclass(frozen=True)
class Moments:
    """Each column's count, mean, sum of squares and range, over the values that aren't missing."""

    n_rows: int
    counts: Array
    means: Array
    squares: Array  # about the means
    ends: Array  # (2, columns): the lowest and the highest, if the step needs them

    @classmethod
    def of(cls, values: Array, marker: Any, step: Any) -> "Moments":
        found = np.zeros((5, values.shape[1]))
        needs_ends = type(step) in (MinMaxScaler, MaxAbsScaler)
        for entry, column in zip(found.T, values.T, strict=True):
            column = as_float(column if pd.isna(marker) else column[column != marker])
            total = column.sum()
            if np.isnan(total):
                column = column[~np.isnan(column)]
                total = column.sum()
            mean = total / max(column.size, 1)
            centred = column - mean
            entry[:3] = column.size, mean, centred.dot(centred)
            entry[3:] = (
                (column.min(), column.max()) if needs_ends and column.size else (np.nan,) * 2
            )
        return cls(len(values), found[0], found[1], found[2], found[3:])

    def merged(self, other: "Moments") -> "Moments":
        counts, gap = self.counts + other.counts, other.means - self.means
        share = other.counts / np.maximum(counts, 1)
        squares = self.squares + other.squares + gap**2 * share * self.counts
        ends = np.array(
            [np.fmin(self.ends[0], other.ends[0]), np.fmax(self.ends[1], other.ends[1])]
        )
        return Moments(self.n_rows + other.n_rows, counts, self.means + share * gap, squares, ends)

    def fit(self, step: Any, like: Any) -> Any:
        """Fit a copy of the step on two rows that have the statistics that it learns."""
        means, rows = np.where(self.counts > 0, self.means, np.nan), self.ends
        if type(step) is StandardScaler:
            rows = means + np.outer([-1, 1], np.sqrt(self.squares / np.maximum(self.counts, 1)))
        elif type(step) is SimpleImputer:
            gap = np.nan if pd.isna(step.missing_values) else step.missing_values
            means = np.where(self.counts > 0, means, gap)
            rows = np.array([means, np.where(self.counts < self.n_rows, gap, means)])
        fitted = clone(step).fit(_shaped_like(like, list(rows.T)))
        if hasattr(fitted, "n_samples_seen_"):
            is_even = type(step) is not StandardScaler or (self.counts == self.n_rows).all()
            fitted.n_samples_seen_ = (
                np.int64(self.n_rows) if is_even else self.counts.astype(np.int64)
            )
        return fitted


@dataclass(frozen=True)
class Levels:
    """How often each level occurs in each column."""

    counts: list[pd.Series]  # for each column, indexed by level; NaN counts as a level

    @classmethod
    def of(cls, X: Any, step: Any, only_any: bool) -> "Levels":
        """Count the levels in X.

        With `only_any`, just one observed and one missing value of each column are counted, which
        is all that imputing a constant needs.
        """
        counts = []
        for name, column in (X if is_pandas(X) else pd.DataFrame(dense(X))).items():
            if only_any:
                is_missing = _is_missing(column, step)
                column = pd.concat([column[~is_missing].iloc[:1], column[is_missing].iloc[:1]])
            found = column.value_counts(dropna=False, sort=False)
            found = found[found > 0].rename(name)  # a file may list categories that it lacks
            counts.append(found.set_axis(pd.Index(found.index.tolist(), dtype=object)))
        return cls(counts)

    def merged(self, other: "Levels") -> "Levels":
        counts = []
        for pair in zip(self.counts, other.counts, strict=True):
            both = pd.concat(pair)
            codes, levels = pd.factorize(both.index, use_na_sentinel=False)
            if len(levels) > _MOST_LEVELS_COUNTED:
                raise InputError(
                    f"The column {both.name!r} has over {_MOST_LEVELS_COUNTED:,} distinct values "
                    "to count. If it is an id, leave it out."
                )
            counts.append(pd.Series(np.bincount(codes, both), levels, name=both.name))
        return Levels(counts)

    def fit(self, step: Any, like: Any) -> Any:
        """Fit a copy of the step on a few rows from which it learns what all rows would teach.

        An encoder sees each level. If it pools rare levels, it sees the frequent ones twice and is
        fitted with `min_frequency=2`, after which its own settings are restored.
        """
        trial, repeated = clone(step), []
        has_rare = bool(
            getattr(step, "min_frequency", None) or getattr(step, "max_categories", None)
        )
        for counts in self.counts:
            counts = counts.iloc[np.argsort(-counts.to_numpy(), kind="stable")]
            if type(step) is SimpleImputer:
                repeated.append(_mode_and_missing(counts, step))
            else:
                is_kept = _is_frequent(counts, step) if has_rare else np.zeros(len(counts), bool)
                repeated.append(counts.index.repeat(1 + is_kept).tolist())
        # Each column is padded with its commonest level.
        size = max(map(len, repeated))
        rows = _shaped_like(like, [pd.Series(v + v[:1] * (size - len(v))) for v in repeated])
        if not has_rare:
            return trial.fit(rows)
        limits = {name: getattr(step, name) for name in ("min_frequency", "max_categories")}
        return trial.set_params(min_frequency=2, max_categories=None).fit(rows).set_params(**limits)


def _is_missing(values: Any, imputer: Any) -> Array:
    marker = imputer.missing_values
    return np.asarray(pd.isna(values) if pd.isna(marker) else values == marker)


def _mode_and_missing(counts: pd.Series, imputer: Any) -> list[Any]:
    """List the commonest observed level and the missing marker, each if the column has one.

    Of levels that tie, the smallest is taken, as in scikit-learn.
    """
    is_missing = _is_missing(counts.index, imputer)
    known = counts[~is_missing]
    mode = [min(known.index[known == known.max()])] if len(known) else []
    return mode + counts.index[is_missing][:1].tolist()


def _is_frequent(counts: pd.Series, encoder: Any) -> Array:
    """Tell which levels the encoder keeps apart, given `min_frequency` and `max_categories`.

    Of levels that tie, those that sort later are kept, as in scikit-learn.
    """
    least = encoder.min_frequency or 0
    is_frequent = counts.to_numpy() >= (least if isinstance(least, int) else least * counts.sum())
    if encoder.max_categories and encoder.max_categories <= is_frequent.sum():
        rank = pd.Series(counts.index).rank(na_option="bottom").to_numpy()
        order = np.lexsort((-rank, -counts.to_numpy()))
        is_frequent[order[encoder.max_categories - 1 :]] = False
    return is_frequent
