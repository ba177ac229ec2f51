"""Read what a user's function returns: a number, an array, or a dict or Series with names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skboot._data.containers import is_pandas
from skboot._data.matrices import dense
from skboot._typing import Array


def as_numbers(value: Any) -> Array:
    try:
        if isinstance(value, Mapping):
            return np.array([np.asarray(entry).item() for entry in value.values()], np.float64)
        if value is None:  # which NumPy would read as NaN
            raise TypeError
        return np.asarray(dense(value), dtype=np.float64)
    except (TypeError, ValueError) as error:
        wanted = "hold one number for each key" if isinstance(value, Mapping) else "be numeric"
        raise ValueError(f"The tracked statistic must {wanted}, but is {value!r:.80}.") from error


def keys_of(value: Any) -> list[str] | None:
    if isinstance(value, Mapping) or (is_pandas(value) and value.ndim == 1):
        return [str(key) for key in value.keys()]  # noqa: SIM118 (a Series iterates values)
    return None


def by_name(values: Array, names: list[str] | None, wanted: list[str] | None) -> Array:
    """Reorder the last axis of `values` from `names` to `wanted`, with NaN for a missing name."""
    if not names or not wanted or names == wanted or values.shape[-1:] != (len(names),):
        return values
    position = {name: i for i, name in enumerate(names)}
    padded = np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)
    return padded[..., [position.get(name, -1) for name in wanted]]
