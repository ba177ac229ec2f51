"""Rows held in memory, and a weighted selection of them."""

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

_ROWS_FOR_BLAS = 100  # in a unit; with more, a product for each unit beats the pairs of each row


@dataclass(frozen=True)
class Rows:
    """Everything that follows a row when it is drawn."""

    X: Matrix  # numeric; has no columns when the input isn't
    y: Array | None = None
    weight: Array | None = None
    fit_params: dict[str, Any] = field(default_factory=dict)
    native: Any = None  # the caller's own container, for code that needs names or strings
    # For rows that summarise others: the weight that a penalty on the mean loss grows with.
    penalty_weight: Array | None = None
    native_y: Any = None  # beside `native`, if y was a pandas object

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
    """Rows without fit parameters, as partitions on disk have."""
    y, weight = (join_rows([getattr(part, name) for part in parts]) for name in ("y", "weight"))
    return Rows(join_rows([part.X for part in parts]), y, weight)


@dataclass(frozen=True)
class Sample:
    """Some units' rows. A replicate gives each unit the count `base + noise`."""

    rows: Rows
    base: Array  # how many units of the full data each unit stands for
    unit_of_row: Array | None = None  # ascending; None when each row is a unit

    def per_row(self, unit_values: Array) -> Array:
        return unit_values if self.unit_of_row is None else unit_values[self.unit_of_row]

    def per_unit(self, row_values: Matrix) -> Matrix:
        if self.unit_of_row is None:
            return row_values
        return group_sums(row_values, self.unit_of_row, self.base.size)

    @property
    def row_weights(self) -> Array:
        return self.per_row(self.base) * self.rows.weight_or_ones

    def with_fixed_total(self, counts: Array) -> Array:
        """Rescale the counts of each resample (a column) to as many units as the data have.

        Independent counts have a random total. The bootstrap's doesn't, which matters to any
        fit that depends on it, as one with a penalty against the summed loss does.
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
        """`per_unit(row_values(rows))`, without holding the values of all rows at once."""
        return self._add_up_chunks(lambda chunk: row_values(self.rows[chunk]), width)

    def unit_grams(self, design: Matrix, weights: Array) -> Array:
        """(units, pairs): the upper triangle of each unit's weighted Gram matrix."""
        upper = np.triu_indices(design.shape[1])
        if self.unit_of_row is None or weights.size <= _ROWS_FOR_BLAS * self.base.size:
            return self._add_up_chunks(
                lambda rows: scale_rows(pair_products(design[rows]), weights[rows]), upper[0].size
            )
        bounds = np.searchsorted(self.unit_of_row, np.arange(self.base.size + 1))
        units = map(slice, bounds[:-1], bounds[1:])
        return np.array([weighted_gram(design[rows], weights[rows])[upper] for rows in units])

    def _add_up_chunks(self, chunk_values: Callable[[slice], Matrix], width: int) -> Array:
        """Each unit's total, from the values of one slice of the rows at a time."""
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
