"""The first pass over the rows: each column's levels and range, and a few rows to experiment on."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skboot._data.sources import Raw
from skboot._inference.effects.table import Table, in_days
from skboot._inference.prediction import evenly_spaced

# Each level of a column costs a prediction for all rows, and a row of the table. The limit is a
# judgement: it admits columns such as states, and refuses ids and finely binned numbers.
MOST_LEVELS_CONTRASTED = 100
_ROWS_SHOWING_MANY_LEVELS = 1000  # a judgement: most numeric columns pass that limit within these


@dataclass(frozen=True)
class Extent:
    """The range and the spread of a column of numbers, or of dates in days."""

    count: int
    low: float
    high: float
    mean: float
    squares: float  # about the mean

    @classmethod
    def of(cls, values: Any) -> "Extent":
        values = np.ascontiguousarray(in_days(values))
        if not np.isfinite(values.sum()):
            values = values[np.isfinite(values)]
        if not values.size:
            return cls(0, np.inf, -np.inf, 0.0, 0.0)
        deviations = values - (mean := values.mean())
        return cls(values.size, values.min(), values.max(), mean, deviations @ deviations)

    def merged(self, other: "Extent") -> "Extent":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        squares = self.squares + other.squares + gap**2 * share * self.count
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Extent(count, low, high, self.mean + share * gap, squares)

    def reaching(self, low: float, high: float) -> "Extent":
        """Widen the range. The spread stays, unless the values are all equal."""
        low, high = min(self.low, low), max(self.high, high)
        squares = self.squares if self.high > self.low else self.count * ((high - low) / 4) ** 2
        return Extent(self.count, low, high, self.mean, squares)

    @property
    def spread(self) -> float:
        return float(np.sqrt(self.squares / self.count)) if self.high > self.low else 0.0


@dataclass(frozen=True)
class Profile:
    """What is known of one column."""

    values: list[Any]  # the distinct ones; unless `is_complete`, just over the most contrasted
    is_complete: bool
    has_gaps: bool  # known only if `is_complete`
    is_numeric: bool  # numbers or dates
    declared: list[Any]  # the categories of a pandas Categorical, in their order
    extent: Extent | None

    @classmethod
    def of(cls, table: Table, key: Any, is_complete: bool, has_extent: bool) -> "Profile":
        labels = table.labels(key)
        first = labels.iloc[:_ROWS_SHOWING_MANY_LEVELS].dropna().iloc[:1].tolist()
        if first and not isinstance(first[0], Hashable):  # lists are no levels
            return cls([], is_complete, False, False, [], None)
        found = labels.iloc[:_ROWS_SHOWING_MANY_LEVELS].drop_duplicates()
        if is_complete or len(found) <= MOST_LEVELS_CONTRASTED + 1:
            found = labels.drop_duplicates()
        values = found.dropna().iloc[: None if is_complete else MOST_LEVELS_CONTRASTED + 1]
        is_numeric = (labels.dtype.kind in "fiu" and len(values) > 0) or table.numbers(
            key
        ) is not None
        is_categorical = isinstance(labels.dtype, pd.CategoricalDtype)
        return cls(
            values.tolist(),
            is_complete,
            bool(found.isna().any()),
            is_numeric,
            labels.cat.categories.tolist() if is_categorical else [],
            Extent.of(table.numbers(key)) if is_numeric and has_extent else None,
        )

    def merged(self, other: "Profile") -> "Profile":
        values = self.values + other.values
        if {*map(type, values)} == {int, float}:  # a gap makes floats of a partition's integers
            values = [float(value) for value in values]
        values = list(dict.fromkeys(values))
        # A partition in which the column is all gaps says nothing about its type.
        typed = self if self.values else other
        return Profile(
            values if self.is_complete else values[: MOST_LEVELS_CONTRASTED + 1],
            self.is_complete,
            self.has_gaps or other.has_gaps,
            typed.is_numeric,
            list(dict.fromkeys(self.declared + other.declared)),
            self.extent.merged(other.extent) if self.extent and other.extent else typed.extent,
        )

    @property
    def is_dummy(self) -> bool:
        return len(self.values) == 2 and set(self.values) == {0, 1}

    def levels(self, declared: list[Any] | None = None) -> list[Any]:
        """The values in their declared order, and otherwise in sorted order."""
        return in_order(self.values, self.declared if declared is None else declared)


def in_order(values: list[Any], declared: list[Any]) -> list[Any]:
    places = {level: place for place, level in enumerate(declared)}
    # Text sorts after numbers, as a column may hold both.
    return sorted(values, key=lambda v: (places.get(v, len(places)), isinstance(v, str), v))


@dataclass(frozen=True)
class Preview:
    few: Raw
    profiles: dict[Any, Profile]

    @classmethod
    def of(cls, complete: Collection[Any], measured: Collection[Any], raw: Raw) -> "Preview":
        """Keep all values of the columns in `complete`, and the extents of those in `measured`."""
        table = Table.of(raw.X)
        profiles = {k: Profile.of(table, k, k in complete, k in measured) for k in table.keys}
        return cls(Raw(raw.number, table.take(evenly_spaced(len(table))).X), profiles)

    def merged(self, other: "Preview") -> "Preview":
        few = self.few.merged(other.few)
        profiles = {key: own.merged(other.profiles[key]) for key, own in self.profiles.items()}
        return Preview(few.take(evenly_spaced(len(few.X))), profiles)
