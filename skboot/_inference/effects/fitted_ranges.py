"""The ranges of the rows that were fitted, which show when an average extrapolates."""

from contextlib import suppress
from typing import Any

import numpy as np

from skboot._data.containers import is_frame
from skboot._data.matrices import as_float, dense
from skboot._typing import Array, Matrix

# A value is far from the fitted rows if it is outside their range by this share of its width. A
# judgement: it lets a trend run on for a while, and shows columns that lack their scaling.
_FAR_BEYOND_THE_RANGE = 0.25
_ROWS_READ_FOR_LEVELS = 2000  # which miss a level of 0.25% of the rows with the chance e^-5


def ranges_of_features(X: Matrix) -> Array | None:
    """Return each column's lowest and highest value, as (2, columns)."""
    if not (X := as_float(X)).shape[1]:
        return None
    return np.array([np.ravel(dense(X.min(axis=0))), np.ravel(dense(X.max(axis=0)))])


def ranges_of_raw_columns(X: Any) -> dict[Any, tuple[float, float]]:
    """Return the range of each column of numbers, or of dates in days, of a table in memory."""
    if not (is_frame(X) or (isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "fiu")):
        return {}
    if isinstance(X, np.ndarray):
        ends = np.fmin.reduce(X, axis=0).tolist(), np.fmax.reduce(X, axis=0).tolist()
        return {
            key: pair for key, pair in enumerate(zip(*ends, strict=True)) if np.isfinite(pair).all()
        }
    from skboot._inference.effects.table import Table, in_days  # which imports pandas

    table, found = Table(X), {}
    for key in table.keys if len(set(table.keys)) == len(table.keys) else ():
        with suppress(TypeError, ValueError):  # a pipeline may take, or drop, any kind of column
            if (numbers := table.numbers(key)) is not None:
                days = in_days(numbers)
                found[key] = float(np.fmin.reduce(days)), float(np.fmax.reduce(days))
    return {key: pair for key, pair in found.items() if np.isfinite(pair).all()}


def is_far(values: Array, low: Any, high: Any) -> Array:
    margin = _FAR_BEYOND_THE_RANGE * (high - low)
    return (margin > 0) & ((values < low - margin) | (values > high + margin))


def levels_of_raw_columns(X: Any) -> dict[Any, list[Any]]:
    """Return the values of each column that has few, as far as some evenly spaced rows show."""
    if not (is_frame(X) or (isinstance(X, np.ndarray) and X.ndim == 2)):
        return {}
    from skboot._inference.effects.profile import MOST_LEVELS_CONTRASTED
    from skboot._inference.effects.table import Table

    table, found = Table(X), {}
    some = table.take(slice(None, None, len(table) // _ROWS_READ_FOR_LEVELS | 1))
    for key in table.keys if len(set(table.keys)) == len(table.keys) else ():
        with suppress(TypeError, ValueError):  # values such as lists can't be compared
            values = some.labels(key).dropna().unique().tolist()
            is_plain = all(type(value) in (bool, int, float, str) for value in values)
            # The values of a column that are seldom repeated might identify its rows.
            if is_plain and len(values) <= min(MOST_LEVELS_CONTRASTED, len(some) // 2):
                found[key] = values
    return found
