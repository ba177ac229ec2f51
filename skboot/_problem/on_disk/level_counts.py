"""Fit encoders and imputers of levels to all rows on disk.

The summaries keep real values in their own containers. scikit-learn is then given a small table of
those values, and so converts, sorts and pools them by its own rules.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.utils import check_array

from skboot._data.columns import Columns, side_by_side
from skboot._data.containers import (
    InputError,
    copy_rows,
    is_pandas,
    join_rows,
    table_columns,
    take_rows,
)
from skboot._typing import Array

# A column with more distinct values is probably an id, whose counts would grow with the data. The
# limit is a judgement: it admits columns such as postal codes, at some MB for each summary.
_MOST_LEVELS_COUNTED = 100_000


def _dense_columns(columns: Columns) -> Columns:
    return Columns(columns.X.toarray()) if sparse.issparse(columns.X) else columns


@dataclass(frozen=True)
class Levels:
    """How often each level occurs in each column. A gap counts as a level."""

    levels: list[Any]  # for each column, a table of one column that holds each level once
    counts: list[Array]

    @classmethod
    def of(cls, step: Any, columns: Columns) -> "Levels":
        columns, levels, counts = _dense_columns(columns), [], []
        for number in range(columns.width):
            codes = columns.codes(number)
            levels.append(copy_rows(columns.select([number]).X, codes.examples))
            counts.append(np.bincount(codes.of_rows))
        return cls(levels, counts)

    def merged(self, other: "Levels") -> "Levels":
        levels, counts = [], []
        for number, pair in enumerate(zip(self.levels, other.levels, strict=True)):
            codes = Columns(both := join_rows(list(pair))).codes(0)
            if codes.count > _MOST_LEVELS_COUNTED:
                raise InputError(
                    f"The column {(table_columns(both) or [number])[0]!r} has over "
                    f"{_MOST_LEVELS_COUNTED:,} distinct values to count. If it is an id, leave it "
                    "out."
                )
            levels.append(take_rows(both, codes.examples))
            totals = np.bincount(codes.of_rows, np.r_[self.counts[number], other.counts[number]])
            counts.append(totals.astype(np.int64))
        return Levels(levels, counts)

    def _table(self, repeats: list[Array]) -> Any:
        """Repeat each level so often. A shorter column is filled with its most repeated level."""
        size, columns = max(each.sum() for each in repeats), []
        for levels, each in zip(self.levels, repeats, strict=True):
            rows = np.r_[np.arange(each.size).repeat(each), [each.argmax()] * (size - each.sum())]
            columns.append(take_rows(levels, rows.astype(np.intp)))
        return side_by_side(columns)

    @property
    def _once(self) -> list[Array]:
        return [np.ones(counts.size, np.int64) for counts in self.counts]

    def _in_one_type(self) -> list[Array]:
        """Each column's levels, as they are when scikit-learn converts all columns together."""
        values = check_array(self._table(self._once), dtype=None, ensure_all_finite=False)
        return [own[: counts.size] for own, counts in zip(values.T, self.counts, strict=True)]

    def fit(self, step: Any, sample: Any) -> Any:
        if type(step) is SimpleImputer:
            modes = map(partial(_mode, step), self._in_one_type(), self.counts)
            return clone(step).fit(self._table([1 + is_mode for is_mode in modes]))
        if step.min_frequency is None and step.max_categories is None:
            return clone(step).fit(self._table(self._once))
        return self._fit_pooling(step)

    def _fit_pooling(self, encoder: Any) -> Any:
        """Give the encoder its rare levels once, and the others often enough to be kept."""
        levels = self.levels
        if not is_pandas(levels[0]):  # an encoder converts only pandas' columns one by one
            levels = [own[:, None] for own in self._in_one_type()]
        are_kept = [self._is_kept(encoder, number, own) for number, own in enumerate(levels)]
        # A column whose levels are all rare must fill the table without reaching the threshold.
        fewest = min((kept.size for kept in are_kept if not kept.any()), default=np.inf)
        threshold, n_rows = 2, self.counts[0].sum()
        while True:
            repeats = [np.where(kept, threshold, 1) for kept in are_kept]
            size = max(each.sum() for each in repeats)
            if size <= fewest * (threshold - 1) or size > n_rows:
                break
            threshold *= 2
        if size > n_rows:  # then the real counts make a smaller table
            return clone(encoder).fit(self._table(self.counts))
        for kept, each in zip(are_kept, repeats, strict=True):
            if not kept.any():
                each[:] = np.bincount(np.arange(size) % each.size)
        trial = clone(encoder).set_params(min_frequency=encoder.min_frequency and threshold)
        return trial.fit(self._table(repeats)).set_params(min_frequency=encoder.min_frequency)

    def _is_kept(self, encoder: Any, number: int, levels: Any) -> Array:
        """Ask a copy of the encoder which levels of one column it keeps apart.

        It is given small counts, which have the real counts' order, ties and side of the threshold.
        """
        counts, least = self.counts[number], encoder.min_frequency or 0
        # scikit-learn's rule: a whole number is a count, and any other a share of the rows.
        is_frequent = counts >= (
            least if isinstance(least, int | np.integer) else least * counts.sum()
        )
        ranked, given = np.unique(counts[is_frequent]), encoder.categories
        is_auto = isinstance(given, str)
        if is_auto:  # only the commonest levels, and perhaps a gap, compete for a place
            ranked = ranked[len(ranked) - min(len(ranked), (encoder.max_categories or 0) + 1) :]
        repeats = np.where(is_frequent, 2 + np.searchsorted(ranked, counts, side="right"), 1)
        trial = clone(encoder).set_params(
            categories=given if is_auto else [given[number]],
            min_frequency=encoder.min_frequency and 2,
            **({"drop": None} if hasattr(encoder, "drop") else {}),
        )
        rare = trial.fit(take_rows(levels, np.arange(counts.size).repeat(repeats)))
        return ~_is_among(levels, rare.infrequent_categories_[0])


def _is_among(levels: Any, chosen: Any) -> Array:
    """Tell which rows of a table of one column hold a value of the array `chosen`."""
    values = check_array(
        Columns(levels).column(0), ensure_2d=False, dtype=None, ensure_all_finite=False
    )
    if chosen is None:
        return np.zeros(len(values), dtype=bool)
    codes = Columns(np.concatenate([values, chosen])).codes(0).of_rows
    return np.isin(codes[: len(values)], codes[len(values) :])


def _is_missing(values: Array, imputer: Any) -> Array:
    """With the default marker, NaN, the imputer takes None for a value."""
    marker = imputer.missing_values
    if marker is pd.NA:
        return pd.isna(values)
    return np.asarray(values != values if marker != marker else values == marker)


def _mode(imputer: Any, levels: Array, counts: Array) -> Array:
    """Mark the level that fills a column's gaps. The imputer chooses among those that tie."""
    counts = np.where(_is_missing(levels, imputer), 0, counts)
    is_tied = counts == counts.max()
    if is_tied.sum() == 1 or not counts.any():
        return is_tied
    mode = clone(imputer).fit(levels[is_tied, None]).statistics_[0]
    return is_tied & np.array([level == mode for level in levels])


@dataclass(frozen=True)
class Gaps:
    """For each column of an imputer's input, a row with a gap and a row without, if any."""

    imputer: Any
    rows: Any

    @classmethod
    def of(cls, step: Any, columns: Columns) -> "Gaps":
        X = _dense_columns(columns).X
        is_missing = cls._missing(step, X)
        return cls(step, take_rows(X, np.union1d(is_missing.argmax(0), is_missing.argmin(0))))

    @staticmethod
    def _missing(step: Any, X: Any) -> Array:
        dtype = None if step.strategy == "constant" else (np.float64, np.float32, np.float16)
        return _is_missing(check_array(X, dtype=dtype, ensure_all_finite=False), step)

    def merged(self, other: "Gaps") -> "Gaps":
        return Gaps.of(self.imputer, Columns(join_rows([self.rows, other.rows])))

    def fit(self, step: Any, sample: Any) -> Any:
        """Fit on the sample, with these rows added if it lacks some column's gaps or values."""
        sample = sample.toarray() if sparse.issparse(sample) else sample
        seen, known = (self._missing(step, X) for X in (sample, self.rows))
        is_whole = (seen.any(0) == known.any(0)).all() and (seen.all(0) == known.all(0)).all()
        return clone(step).fit(sample if is_whole else join_rows([sample, self.rows]))
