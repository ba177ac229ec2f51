"""Support `statistic=` for data on disk.

The model is fitted on the sketch, and then only some of its attributes, such as `coef_`, are
updated to those of all rows. A statistic must not read any of the others.
"""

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
    """Raise if the statistic depends on any attribute but the `updated` ones.

    The model is fitted again on other rows, and those attributes are copied from that fit into a
    copy of the first. The statistic must then be equal for the two.
    """
    if target.statistic is None:
        return
    count = len(sketch.rows)
    ids = np.r_[0:count, 0:count:2]  # repeating rows changes the fit but loses no class or level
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


def bias_of_statistic(target: Target, bias: Array) -> Array:
    """Convert the bias b of the parameters θ into that of the statistic f: f(θ) - f(θ - b)."""
    if target.statistic is None:
        return bias
    model = copy.copy(target.parts_of(target.wrapped).model)
    params = np.r_[Target(model, None).intercepts(model), np.ravel(model.coef_)]
    estimate = target.read(model)
    set_coefficients(model, params - bias[: params.size])
    return estimate - target.read(model)
