"""Read what a user's function returns: a number, an array, or values with labels."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skboot._data.containers import is_frame, is_pandas
from skboot._data.matrices import dense
from skboot._typing import Array

_NAME_OF_A_COUNT = re.compile(r"(?<![a-z])(n|nobs|count|size|len|total|sum|freq)(?![a-z])")


class ChangingStatistic(ValueError):
    """A replicate's values can't be matched with those of the full data."""


def as_numbers(value: Any) -> Array:
    try:
        if isinstance(value, Mapping):
            return np.array([np.asarray(entry).item() for entry in value.values()], np.float64)
        if value is None:  # which NumPy would read as NaN
            raise TypeError
        if _holds_labelled(value):
            parts = [as_numbers(part) for part in value]
            is_even = len({part.shape for part in parts}) == 1
            return np.array(parts) if is_even else np.concatenate([p.ravel() for p in parts])
        if is_frame(value):
            return _indexed(value).to_numpy(dtype=np.float64, na_value=np.nan)
        return np.asarray(dense(value), dtype=np.float64)
    except (TypeError, ValueError) as error:
        wanted = "hold one number for each key" if isinstance(value, Mapping) else "be numeric"
        raise ValueError(f"The tracked statistic must {wanted}, but is {value!r:.80}.") from error


def keys_of(value: Any) -> list[str] | None:
    """Return a name for each entry of `as_numbers(value).ravel()`, or None without labels.

    A table's entries are named "row:column". With only one column, or only one row that has no
    label, that part is left out.
    """
    if _holds_labelled(value):
        parts = (keys_of(part) or range(as_numbers(part).size) for part in value)
        return [f"{number}:{key}" for number, keys in enumerate(parts) for key in keys]
    if is_frame(value):
        table = _indexed(value)
        if table.index.tolist() == [0]:
            return [str(column) for column in table.columns]
        ends = [f":{column}" for column in table.columns] if table.shape[1] > 1 else [""]
        return [f"{row}{end}" for row in table.index for end in ends]
    if _is_xarray(value):
        value = value.to_series()
    if isinstance(value, Mapping) or is_pandas(value):
        return [str(key) for key in value.keys()]  # noqa: SIM118 (a Series iterates values)
    return None


def _is_xarray(value: Any) -> bool:
    return hasattr(value, "coords") and hasattr(value, "to_series") and value.ndim > 0


def _holds_labelled(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(
        isinstance(part, Mapping) or is_pandas(part) or is_frame(part) or _is_xarray(part)
        for part in value
    )


def _indexed(frame: Any) -> Any:
    """Return a table as a pandas frame whose index holds the rows' labels.

    A table without an index of its own is labelled by its columns that aren't numeric. If those
    don't tell the rows apart, its leading columns of integers are added, as `group_by` leaves them.
    """
    import pandas as pd

    if not is_pandas(frame):
        frame = pd.DataFrame(nw.from_native(frame, eager_only=True).to_dict(as_series=False))
    frame = frame.infer_objects()
    labels = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "fiu"]
    is_unnamed = frame.index.name is None and frame.index.dtype.kind == "i"
    if not is_unnamed or not (labels or isinstance(frame.index, pd.RangeIndex)):
        return frame
    keys = list(labels)
    for name, dtype in list(frame.dtypes.items())[:-1]:
        is_value = dtype.kind == "f" or _NAME_OF_A_COUNT.search(str(name).lower())
        if len(frame) < 2 or (is_value and name not in labels) or _are_keys(frame, keys):
            break
        keys = [other for other in frame.columns if other in keys or other == name]
    labels = keys if _are_keys(frame, keys) else labels
    return frame.set_index(labels) if 0 < len(labels) < frame.shape[1] else frame


def _are_keys(frame: Any, columns: list[Any]) -> bool:
    return bool(columns) and not frame.duplicated(columns).any()


def by_name(values: Array, names: list[str] | None, wanted: list[str] | None) -> Array:
    """Reorder the last axis of `values` from `names` to `wanted`, with NaN for a missing name.

    Names that are repeated are matched in their order.
    """
    if not names or not wanted or names == wanted or values.shape[-1:] != (len(names),):
        return values
    position = {key: i for i, key in enumerate(_with_occurrence(names))}
    padded = np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)
    return padded[..., [position.get(key, -1) for key in _with_occurrence(wanted)]]


def _with_occurrence(names: list[str]) -> list[tuple[str, int]]:
    seen: Counter[str] = Counter()
    return [(name, seen.update([name]) or seen[name]) for name in names]


def matched(values: Array, names: list[str] | None, wanted: list[str] | None, full: Array) -> Array:
    """Return a replicate's statistic as a vector, in the order of `full`, the full data's.

    Labels that only count 0, 1, 2, ... are positions, so their number mustn't change either.
    """
    size = full.size
    if names and names == wanted and names[0].startswith("0:") and _are_positions(names):
        # A table's first column may hold keys that weren't taken as such.
        width = sum(name.startswith("0:") for name in names)
        own, expected = values.ravel()[::width], full.ravel()[::width]
        if (own != expected).any() and (np.sort(own) == np.sort(expected)).all():
            if np.unique(own).size < own.size:
                raise ChangingStatistic("its rows changed their order")
            return values.reshape(-1, width)[own.argsort()[expected.argsort().argsort()]].ravel()
    if names and wanted and names != wanted:
        if set(names).isdisjoint(wanted):
            raise ChangingStatistic("its labels changed")
        if len(names) == size or not (_are_positions(names) and _are_positions(wanted)):
            return by_name(values.ravel(), names, wanted)
    if values.size != size:
        raise ChangingStatistic("its length changed")
    return values.ravel()


def _are_positions(names: list[str]) -> bool:
    rows = list(dict.fromkeys(name.partition(":")[0] for name in names))
    return rows == [str(number) for number in range(len(rows))]


def count_changes(messages: Counter[str]) -> int:
    """Count the replicates among these failures whose statistic changed its length or labels."""
    return sum(n for text, n in messages.items() if text.startswith(ChangingStatistic.__name__))


REMEDY_FOR_CHANGES = (
    "Return the same entries for any rows: evaluate a curve on a fixed grid (np.interp), fix the "
    "edges of bins, and return values by group as a Series, or as a data frame whose index holds "
    "the groups. A frame's leading columns of integers are taken for labels, so make them floats "
    "if they are values"
)
