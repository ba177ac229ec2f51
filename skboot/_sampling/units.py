"""Define the units that are resampled: rows, or groups of rows that are drawn together."""

from dataclasses import dataclass, replace

import numpy as np

from skboot._data.rows import Rows, Sample
from skboot._typing import Array


@dataclass(frozen=True)
class Units:
    count: int
    kind: str = "row"  # or "cluster", "block"
    multiplicity: Array | None = None  # how many identical units each stands for
    strata: Array | None = None  # a code for each unit
    row_order: Array | None = None  # rows sorted by unit
    bounds: Array | None = None  # unit u holds row_order[bounds[u]:bounds[u + 1]]
    names: Array | None = None  # the user's labels, where they are known
    unsampled: Array | None = None  # 1 - n / N of each stratum, or of all, in a finite population

    @property
    def shared_factor(self) -> float:
        """The largest finite-population correction of an SE, which all deviations get."""
        return 1.0 if self.unsampled is None else float(np.sqrt(self.unsampled.max()))

    @property
    def relative_factors(self) -> Array:
        """(strata,): what is left of each stratum's correction."""
        return (
            np.sqrt(np.ones(1) if self.unsampled is None else self.unsampled) / self.shared_factor
        )

    @property
    def has_unequal_factors(self) -> bool:
        return self.unsampled is not None and bool(np.ptp(self.unsampled))

    def factors_of(self, ids: Array) -> Array:
        """(ids, 1): each unit's whole correction."""
        if self.unsampled is None or self.strata is None:
            return np.full((ids.size, 1), self.shared_factor)
        return np.sqrt(self.unsampled)[self.strata[ids], None]

    @property
    def total(self) -> int:
        """The number of units in the data that these stand for."""
        return self.count if self.multiplicity is None else round(self.multiplicity.sum())

    def multiplicity_of(self, ids: Array) -> Array:
        return np.ones(ids.size) if self.multiplicity is None else self.multiplicity[ids]

    def ungrouped(self) -> "Units":
        """Return the units of the same data if each row is a unit and there are no strata."""
        if self.bounds is None or self.row_order is None:
            return Units(self.count, multiplicity=self.multiplicity)
        multiplicity = None
        if self.multiplicity is not None:
            multiplicity = np.empty(self.row_order.size)
            multiplicity[self.row_order] = np.repeat(self.multiplicity, np.diff(self.bounds))
        return Units(self.row_order.size, multiplicity=multiplicity)

    def with_rows(self, kept: Array) -> "Units":
        """Return the same groups as units of `rows[kept]`. Some of them may have no rows left."""
        assert self.bounds is not None
        assert self.row_order is not None
        codes = np.empty_like(self.row_order)
        codes[self.row_order] = np.repeat(np.arange(self.count), np.diff(self.bounds))
        order = np.argsort(codes[kept], kind="stable")
        bounds = np.searchsorted(codes[kept[order]], np.arange(self.count + 1))
        return replace(self, row_order=order, bounds=bounds)

    def add_up(self, row_values: Array) -> Array:
        """Add up the values of each unit's rows."""
        if self.bounds is None:
            return row_values
        return np.add.reduceat(row_values[self.row_order], self.bounds[:-1])

    def sample(self, rows: Rows, ids: Array, base: Array) -> Sample:
        """Gather the rows of the units `ids`, one unit after another."""
        if self.bounds is None or self.row_order is None:
            is_everything = ids.size == self.count and np.array_equal(ids, np.arange(ids.size))
            return Sample(rows if is_everything else rows[ids], base)
        sizes = self.bounds[ids + 1] - self.bounds[ids]
        unit_of_row = np.repeat(np.arange(ids.size), sizes)
        shift = self.bounds[ids] - (np.cumsum(sizes) - sizes)
        positions = self.row_order[np.arange(unit_of_row.size) + shift[unit_of_row]]
        return Sample(rows[positions], base, unit_of_row)


def check_several(count: int, kind: str) -> None:
    if count < 2:
        raise ValueError(
            f"All rows are in one {kind}, so there is nothing to resample. "
            f"Standard errors need at least 2 {kind}s, and dozens to be reliable."
        )


def grouped_units(codes: Array, kind: str, strata: Array | None = None) -> Units:
    """Make a unit of the rows that share a code. The codes must run from 0, with none skipped."""
    sizes = np.bincount(codes)
    check_several(sizes.size, kind)
    # NumPy sorts 16-bit keys by radix, in linear time.
    order = np.argsort(codes.astype(np.uint16) if sizes.size <= 2**16 else codes, kind="stable")
    bounds = np.concatenate([[0], np.cumsum(sizes)])
    unit_strata = None
    if strata is not None:
        unit_strata = strata[order[bounds[:-1]]]
        if (unit_strata[codes] != strata).any():
            raise ValueError(
                f"Some {kind}s have rows in more than one stratum. Each {kind} must lie within "
                "one of the strata; if labels restart in each stratum, make them unique."
            )
    return Units(sizes.size, kind, None, unit_strata, order, bounds)
