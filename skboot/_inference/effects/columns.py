"""Decide how each raw column is varied: by a small step, through its levels, or not at all."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skboot._data.matrices import dense
from skboot._inference.effects.profile import Profile, in_order
from skboot._inference.effects.responses import Model
from skboot._inference.effects.scenarios import name_of
from skboot._inference.effects.slopes import Stepper
from skboot._inference.effects.table import Table, tick_of
from skboot._wrapped.factors import find_factors


@dataclass(frozen=True)
class Column:
    key: Any
    levels: list[Any]  # with the base level first; incomplete if there are too many
    has_few_levels: bool
    is_numeric: bool  # whether it gets a slope
    stepper: Stepper | None = None  # None if the model takes the column as it is
    has_slope: bool = False  # whether it is known to move the features smoothly
    is_encoded: bool = False  # whether the model knows only its levels

    @property
    def name(self) -> str:
        return name_of(self.key)

    @property
    def names(self) -> list[str]:
        """Those of its effects."""
        if self.is_numeric or not self.has_few_levels:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]

    @property
    def by_levels(self) -> "Column":
        return replace(self, is_numeric=False)


def read_columns(
    model: Model, few: Table, profiles: dict[Any, Profile], declared: dict[Any, list[Any]]
) -> dict[Any, Column]:
    """Try each column of `profiles` on a few rows. `declared` has the order of some's levels."""
    fitted, columns = fitted_levels(model, few), {}
    for key, profile in profiles.items():
        levels = profile.levels(declared.get(key))
        known = [False, True] if levels and isinstance(levels[0], bool) else fitted.get(key, [])
        if len(levels) == 1 and levels[0] in known:  # as when X is a single row
            levels = in_order(known, declared.get(key, profile.declared))
        has_few = replace(profile, values=levels).has_few_levels
        column = Column(key, levels, has_few, profile.is_numeric, is_encoded=not profile.is_numeric)
        if not profile.is_numeric or not model.parts.transformers:
            columns[key] = replace(column, has_slope=profile.is_numeric)
        elif levels:
            assert profile.extent is not None
            columns[key] = _tried(column, Stepper(model.design, key, profile.extent), model, few)
    return columns


def fitted_levels(model: Model, few: Table) -> dict[Any, list[Any]]:
    """The levels that an encoder of the pipeline knows, for the columns that have one."""
    keys = {name_of(key): key for key in few.keys}
    return {
        keys[factor.name]: [level for level in factor.levels if not pd.isna(level)]
        for factor in find_factors(model.parts, list(keys))
        if factor.name in keys
    }


def _tried(column: Column, stepper: Stepper, model: Model, few: Table) -> Column:
    numbers = few.numbers(column.key)
    tick = 0.0 if numbers is None else tick_of(numbers)
    if column.has_few_levels and not tick and _is_encoded(column, stepper, few):
        return replace(column.by_levels, is_encoded=True)
    base = model.design(few)
    stepper = replace(stepper, is_daily=tick >= 1)
    has_slope = stepper.derivatives(few, base).values.any()
    if tick and not has_slope:  # as when the pipeline counts whole days
        stepper = replace(stepper, is_daily=True)
        has_slope = stepper.derivatives(few, base).values.any()
    return replace(column, stepper=stepper, has_slope=bool(has_slope))


def _is_encoded(column: Column, stepper: Stepper, few: Table) -> bool:
    """Tell whether the features jump at half or more of the column's values.

    Not all need to: an encoder that ignores unknown levels makes no jump at the level it drops.
    """
    count = len(column.levels)
    rows = np.arange(max(len(few), count))
    levels = np.array(column.levels, dtype=np.float64)[rows % count]
    is_isolated = stepper.is_isolated(few.take(rows % len(few)).with_numbers(column.key, levels))
    return 2 * np.unique(levels[is_isolated]).size >= count


def check_rows_are_separate(model: Model, few: Table) -> None:
    """Refuse a pipeline whose features for a row depend on the other rows, or on chance."""
    if not model.parts.transformers or len(few) < 2:
        return
    whole = model.design(few)
    for rows in (slice(len(few) // 2), slice(len(few) // 2, None)):
        part, expected = model.design(few.take(rows)), dense(whole[rows])
        if part.shape != expected.shape or not np.allclose(
            dense(part), expected, 1e-6, 1e-9 * np.abs(expected).max(), equal_nan=True
        ):
            raise ValueError(
                "A step of the pipeline gives a row other features when the other rows change, as "
                "lambda x: x - x.min() does. So one row's effect can't be found. Use a constant "
                "there, or a transformer that learns it in fit."
            )
