"""Move one raw column by small amounts, and see what the model's features do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skboot._data.matrices import dense
from skboot._inference.effects.profile import Extent
from skboot._inference.effects.table import Table, in_days, shifted, tick_of
from skboot._recording import recorded_warnings
from skboot._typing import Array, Matrix

# A row's step is this share of its own value. For a column far from zero, such as a year, the SD or
# the distance from the mean takes the value's place. Points lie 3 or 5 steps away, which is about
# the cube root of float64's precision, as is best for central differences.
FINE_STEP = 2e-6
_SMALLEST_VALUE_FOR_STEPS = 1e-3  # of the SD; a scaler then rounds away under 1e-7 of a step
_SMALLEST_STEP_OF_A_VALUE = 1e-13  # relative; 500 times the gap between two floats
_SPREAD_OF_ONE_DATE = 100  # days; a judgement, which gives steps of about a minute


@dataclass(frozen=True)
class Mover:
    """The column `key`, whose steps stay within `extent` wherever they can."""

    design: Callable[[Table], Matrix]
    key: Any
    extent: Extent
    gap_code: float = np.nan  # a value, such as -1, that an imputer takes for a gap

    def values(self, table: Table) -> Array:
        values = table.numbers(self.key)
        return np.full(len(table), np.nan) if values is None else values  # a partition of gaps

    def is_known(self, values: Array) -> Array:
        numbers = in_days(values)
        return ~np.isnan(numbers) & (numbers != self.gap_code)

    def scale(self, values: Array) -> float:
        of_constant = _SPREAD_OF_ONE_DATE if tick_of(values) else abs(self.extent.mean) or 1.0
        return self.extent.spread or of_constant

    def steps(self, values: Array, share: float) -> Array:
        """Return each row's step, which is 0 where the value is missing."""
        numbers, scale = in_days(values), self.scale(values)
        largest = np.maximum(scale, np.abs(numbers - self.extent.mean))
        steps = share * np.clip(np.abs(numbers), _SMALLEST_VALUE_FOR_STEPS * scale, largest)
        return np.where(self.is_known(values), representable(steps, values), 0)

    def room(self, values: Array, distances: Array) -> tuple[Array, Array]:
        """Tell whether each value can fall and rise so far. With no room either way, both do."""
        values = in_days(values)
        can_fall = values - distances >= self.extent.low
        can_rise = values + distances <= self.extent.high
        return can_fall | ~can_rise, can_rise | ~can_fall

    def moved(self, table: Table, values: Array, offsets: Array) -> tuple[Matrix | None, Array]:
        """Return the design at the moved values, and the offsets after rounding.

        The design is None if the pipeline refuses those values.
        """
        moved, offsets = shifted(values, offsets)
        try:
            with recorded_warnings(), np.errstate(all="ignore"):
                return self.design(table.with_numbers(self.key, moved)), offsets
        except (ValueError, TypeError, LookupError):
            return None, offsets


def representable(steps: Array, values: Array) -> Array:
    """Raise the steps to what the column's type can hold."""
    if tick := tick_of(values):
        return np.ceil(steps / tick) * tick
    return np.maximum(steps, _SMALLEST_STEP_OF_A_VALUE * np.abs(values))


def differing(moved: Matrix | None, base: Matrix) -> Array:
    """Tell for each feature whether it differs in any row."""
    differs = np.zeros(base.shape[1], dtype=bool)
    if moved is None:
        return differs
    if sparse.issparse(moved) or sparse.issparse(base):
        differs[(sparse.csr_array(moved) != sparse.csr_array(base)).indices] = True
        return differs
    return (moved != base).any(axis=0)


def features_of(design: Matrix | None, features: Array, n_rows: int) -> Array:
    """Return some features as a dense array, which is NaN if there is no design."""
    if design is None:
        return np.full((n_rows, features.size), np.nan)
    return np.asarray(dense(design[:, features]), dtype=np.float64)
