"""Hold rows in memory, and weighted samples of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skboot._data.containers import join_rows, take_rows
from skboot._data.matrices import (
    chunks,
    dense,
    group_sums,
    pair_products,
    scale_rows,
    weighted_gram,
)
from skboot._typing import Array, Matrix

# Units with more rows than this, on average, each get a matrix product of their own, in place of
# sums of `pair_products`. Only speed depends on it. On 30,000 rows the two took equal time at about
# 1,000 rows a unit with 5 columns, 200 with 10 columns, and 20 with 30.
ROWS_FOR_UNIT_PRODUCTS = 100


@dataclass(frozen=True)
class Rows:
    """Some rows of the data, with their targets, weights and fit parameters, kept aligned."""

    X: Matrix  # numeric; it has no columns if the input isn't numeric
    y: Array | None = None
    weight: Array | None = None
    fit_params: dict[str, Any] = field(default_factory=dict)
    native: Any = None  # the caller's own container, for code that needs names or strings
    # Synthetic rows that summarise a cluster carry its sample weight here, because a penalty on the
    # mean loss grows in proportion to that weight.
    penalty_weight: Array | None = None
    native_y: Any = None  # the caller's own y, if it was a pandas object

    def __len__(self) -> int:
        return self.X.shape[0]

    def __getitem__(self, positions: Array | slice) -> "Rows":
        return Rows(
            take_rows(self.X, positions),
            take_rows(self.y, positions),
            take_rows(self.weight, positions),
            {name: take_rows(value, positions) for name, value in self.fit_params.items()},
            take_rows(self.native, positions),
            take_rows(self.penalty_weight, positions),
            take_rows(self.native_y, positions),
        )

    @property
    def weight_or_ones(self) -> Array:
        return np.ones(len(self)) if self.weight is None else self.weight


def concatenate(parts: list[Rows]) -> Rows:
    """Stack X, y and the weights of several parts, which is all that partitions on disk have."""
    y, weight = (join_rows([getattr(part, name) for part in parts]) for name in ("y", "weight"))
    return Rows(join_rows([part.X for part in parts]), y, weight)


@dataclass(frozen=True)
class Sample:
    """The rows of some sampled units. A resample gives each unit the count `base + noise`."""

    rows: Rows
    base: Array  # how many units of the full data each unit stands for
    unit_of_row: Array | None = None  # ascending; None when each row is a unit

    def per_row(self, unit_values: Array) -> Array:
        """Give each row the value of its unit."""
        return unit_values if self.unit_of_row is None else unit_values[self.unit_of_row]

    def per_unit(self, row_values: Matrix) -> Matrix:
        """Add up the values of each unit's rows."""
        if self.unit_of_row is None:
            return row_values
        return group_sums(row_values, self.unit_of_row, self.base.size)

    @property
    def row_weights(self) -> Array:
        return self.per_row(self.base) * self.rows.weight_or_ones

    def with_fixed_total(self, counts: Array) -> Array:
        """Rescale counts (units, resamples) so that each resample has as many units as the data.

        Independent counts have a random total, while the ordinary bootstrap's total is fixed. That
        matters to a fit that depends on the total, such as one that adds a penalty to the summed
        loss.
        """
        return counts * (self.base.sum() / counts.sum(axis=0))

    def rows_of(self, units: slice) -> slice:
        if self.unit_of_row is None:
            return units
        return slice(*np.searchsorted(self.unit_of_row, [units.start, units.stop]))

    def of_units(self, units: slice) -> "Sample":
        if self.unit_of_row is None:
            return Sample(self.rows[units], self.base[units])
        rows = self.rows_of(units)
        return Sample(self.rows[rows], self.base[units], self.unit_of_row[rows] - units.start)

    def unit_totals(self, row_values: Callable[[Rows], Matrix], width: int) -> Array:
        """Return `per_unit(row_values(rows))`, without holding the values of all rows at once."""
        return self._add_up_chunks(lambda chunk: row_values(self.rows[chunk]), width)

    def unit_grams(self, design: Matrix, weights: Array) -> Array:
        """Return the upper triangle of each unit's X' diag(weights) X, as (units, pairs)."""
        upper = np.triu_indices(design.shape[1])
        if self.unit_of_row is None or weights.size <= ROWS_FOR_UNIT_PRODUCTS * self.base.size:
            return self._add_up_chunks(
                lambda rows: scale_rows(pair_products(design[rows]), weights[rows]), upper[0].size
            )
        bounds = np.searchsorted(self.unit_of_row, np.arange(self.base.size + 1))
        units = map(slice, bounds[:-1], bounds[1:])
        return np.array([weighted_gram(design[rows], weights[rows])[upper] for rows in units])

    def _add_up_chunks(self, chunk_values: Callable[[slice], Matrix], width: int) -> Array:
        """Return each unit's total, (units, width), from one slice of the rows at a time."""
        totals = np.zeros((self.base.size, width))
        for chunk in chunks(len(self.rows), width):
            values = chunk_values(chunk)
            if self.unit_of_row is None:
                totals[chunk] = dense(values)
            else:
                first, last = self.unit_of_row[chunk][[0, -1]]
                local = self.unit_of_row[chunk] - first
                totals[first : last + 1] += dense(group_sums(values, local, last - first + 1))
        return totals
