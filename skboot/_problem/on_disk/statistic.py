"""A user's statistic of a sketch's fit, in which only some attributes are those of all rows."""

import copy
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from skboot._data.rows import Rows, Sample
from skboot._recording import recorded_warnings
from skboot._typing import Array
from skboot._wrapped.target import Target, set_coefficients


def check_statistic(
    target: Target, updated: Collection[str], fit_rows: Callable[[Rows, Array], Any], sketch: Sample
) -> None:
    """Refuse a statistic that reads any attribute but the `updated` ones."""
    if target.statistic is None:
        return
    count = len(sketch.rows)
    ids = np.r_[0:count, 0:count:2]  # other data, with every class and level
    with recorded_warnings():
        other = fit_rows(sketch.rows[ids], sketch.base[ids] * count / ids.size)
    mixed = copy.copy(target.parts_of(target.wrapped).model)
    names = [name for name in updated if hasattr(other, name)]
    vars(mixed).update({name: getattr(other, name) for name in names})
    if not np.allclose(target.read(mixed), target.read(other), rtol=1e-9, atol=0, equal_nan=True):
        raise ValueError(
            f"On data on disk, {type(other).__name__} gets only {', '.join(names)} from all the "
            "rows, so statistic= may depend on nothing else."
        )


def carry_bias(target: Target, bias: Array) -> Array:
    """The bias of what is tracked, from that of the intercepts and coefficients."""
    if target.statistic is None:
        return bias
    model = copy.copy(target.parts_of(target.wrapped).model)
    params = np.r_[Target(model, None).intercepts(model), np.ravel(model.coef_)]
    estimate = target.read(model)
    set_coefficients(model, params - bias[: params.size])
    return estimate - target.read(model)
