"""Decide how each raw column is varied: by a small step, through its levels, or not at all."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import filterfalse
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skboot._inference.effects.moving import Mover
from skboot._inference.effects.profile import MOST_LEVELS_CONTRASTED, Extent, Profile, in_order
from skboot._inference.effects.responses import Model
from skboot._inference.effects.rounding import choose_stepper, is_isolated
from skboot._inference.effects.scenarios import name_of
from skboot._inference.effects.slopes import Stepper
from skboot._inference.effects.table import Table, in_days, shifted, tick_of
from skboot._wrapped.factors import Factor, find_factors, inner_steps

_ROWS_SPREAD_OVER_A_RANGE = 211  # a judgement; a prime, so as to share no period with dates
# A judgement: a user may single out a few values, but so many jumps make up much of the effect.
_JUMPS_THAT_RULE_OUT_A_SLOPE = 5


@dataclass(frozen=True)
class Column:
    key: Any
    levels: list[Any]  # with the base level first; incomplete if there are too many
    has_few_levels: bool
    is_numeric: bool  # whether it gets a slope
    stepper: Stepper | None = None  # None if the model takes the column as it is
    has_slope: bool = False  # whether it is known to move the features smoothly
    is_encoded: bool = False  # whether the model knows only its levels
    unseen: list[Any] = field(default_factory=list)  # levels of X that the encoder doesn't know
    fault: str | None = None  # why it has no slope, if that is known beforehand

    @property
    def name(self) -> str:
        return name_of(self.key)

    @property
    def names(self) -> list[str]:
        """Those of its effects."""
        if self.is_numeric or not self.has_few_levels or len(self.levels) < 2:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]

    @property
    def by_levels(self) -> "Column":
        return replace(self, is_numeric=False, fault=None)


@dataclass(frozen=True)
class Reader:
    """Tries columns on a few rows."""

    model: Model
    few: Table
    declared: dict[Any, list[Any]]  # the order of some columns' levels
    raw_ranges: dict[Any, tuple[float, float]]  # of the rows that were fitted, where known
    raw_levels: dict[Any, list[Any]]  # likewise

    @cached_property
    def _factors(self) -> dict[str, Factor]:
        return {factor.name: factor for factor in find_factors(self.model.parts, self._names)}

    @cached_property
    def _gap_codes(self) -> dict[str, float]:
        return {
            name: float(step.missing_values)
            for step, names in inner_steps(self.model.parts, self._names)
            if isinstance(getattr(step, "missing_values", None), Real) and names is not None
            for name in names
        }

    @property
    def _names(self) -> list[str]:
        return [name_of(key) for key in self.few.keys]

    def fitted_levels(self, key: Any) -> list[Any]:
        """The levels that the pipeline's encoder knows, or else those seen in the fit."""
        factor = self._factors.get(name_of(key))
        levels = factor.levels if factor else self.raw_levels.get(key, [])
        return [level for level in levels if not pd.isna(level)]

    def read(self, key: Any, profile: Profile) -> Column:
        levels = profile.levels(self.declared.get(key))
        known = [False, True] if levels and isinstance(levels[0], bool) else self.fitted_levels(key)
        if len(levels) == 1 and levels[0] not in known:
            known = self.raw_levels.get(key, known)
        if len(levels) == 1 and levels[0] in known:  # as when X is a single row
            levels = in_order(known, self.declared.get(key, profile.declared))
        has_few = len(levels) <= MOST_LEVELS_CONTRASTED
        column = Column(key, levels, has_few, profile.is_numeric, is_encoded=not profile.is_numeric)
        if profile.is_numeric and not self.model.parts.transformers:
            return replace(
                column, has_slope=self.model.feature_at(self.few.keys.index(key)).size > 0
            )
        if profile.is_numeric and levels:
            assert profile.extent is not None
            column = self._tried(column, profile.extent)
        factor, is_known = self._factors.get(column.name), set(known).__contains__
        if (
            column.is_encoded
            and has_few
            and factor
            and factor.ignores_unknown
            and any(map(is_known, levels))
        ):
            unseen = list(filterfalse(is_known, levels))
            return replace(column, levels=list(filter(is_known, levels)), unseen=unseen)
        return column

    def _tried(self, column: Column, extent: Extent) -> Column:
        key, gap_code = column.key, self._gap_codes.get(column.name, np.nan)
        fitted = self.raw_ranges.get(key, (extent.low, extent.high))
        mover = Mover(self.model.design, key, extent.reaching(*fitted), gap_code)
        values = mover.values(self.few)
        if column.has_few_levels and not tick_of(values):
            # Not all values need a jump: an encoder may treat unknown ones as the level it drops.
            n_jumps, n_levels = self._count_jumps(column, mover)
            if n_jumps and 2 * n_jumps >= min(n_levels, 2 * _JUMPS_THAT_RULE_OUT_A_SLOPE):
                return replace(column.by_levels, is_encoded=2 * n_jumps >= n_levels)
        table = self._spread_out(mover, extent)
        stepper = choose_stepper(mover, table)
        has_slope = (
            stepper is not None
            and stepper.derivatives(table, self.model.design(table)).values.any()
        )
        if stepper is None or (stepper.by_units and not tick_of(values)):
            # A column that enters only after rounding is one of bins, and has contrasts if it can.
            smooth = Stepper(mover).derivatives(table, self.model.design(table))
            if column.has_few_levels and not (smooth.values.any() or smooth.failed.any()):
                return column.by_levels
        if stepper is None:
            return replace(column, fault="the pipeline rounds it, which leaves it no exact slope")
        return replace(column, stepper=stepper, has_slope=bool(has_slope))

    def _spread_out(self, mover: Mover, extent: Extent) -> Table:
        """Return the few rows. If they cover little of the fitted range, spread them over it."""
        low, high = mover.extent.low, mover.extent.high
        if 2 * (extent.high - extent.low) >= high - low:
            return self.few
        table = self.few.take(np.arange(_ROWS_SPREAD_OVER_A_RANGE) % len(self.few))
        values = mover.values(table)
        offsets = np.linspace(low, high, len(table)) - in_days(values)
        whole = np.trunc(offsets) if high - low > 2 else offsets  # which keeps whole numbers whole
        moved = table.with_numbers(mover.key, shifted(values, whole * mover.is_known(values))[0])
        return self.few if mover.moved(moved, mover.values(moved), 0 * whole)[0] is None else moved

    def _count_jumps(self, column: Column, mover: Mover) -> tuple[int, int]:
        """Count the column's values at which the features jump on both sides, and all of them."""
        levels = np.unique(np.array(column.levels + self.raw_levels.get(column.key, []), float))
        if not (levels := levels[mover.is_known(levels)]).size:
            return 0, 0
        rows = np.arange(max(len(self.few), levels.size))
        values = levels[rows % levels.size]
        table = self.few.take(rows % len(self.few)).with_numbers(column.key, values)
        return np.unique(values[is_isolated(mover, table)]).size, levels.size
