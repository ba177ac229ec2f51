"""Check what `statistic=` and predictions read from a model that was fitted on disk.

The model is fitted on the sketch, and then only some of its attributes, such as `coef_`, are
updated to those of all rows. A statistic must not read any of the others.
"""

import copy
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from skboot._data.rows import Rows, Sample
from skboot._recording import recorded_warnings
from skboot._typing import Array
from skboot._warnings import Finding
from skboot._wrapped.target import Target, set_coefficients

# Fits the model, given some rows and how many rows of the data each of them stands for.
FitRows = Callable[[Rows, Array | float], Any]


def _reads_only(
    updated: Collection[str],
    read: Callable[[Any], Array],
    model: Any,
    fit_rows: FitRows,
    sketch: Sample,
) -> bool:
    """Tell whether `read(model)` depends on no attribute but the `updated` ones.

    The model is fitted again on other rows, and those attributes are copied from that fit into a
    copy of the first. `read` must then be equal for the two.
    """
    count = len(sketch.rows)
    ids = np.r_[0:count, 0:count:2]  # repeating rows changes the fit but loses no class or level
    with recorded_warnings():
        other = fit_rows(sketch.rows[ids], sketch.base[ids] * count / ids.size)
    mixed = copy.copy(model)
    vars(mixed).update({name: getattr(other, name) for name in updated if hasattr(other, name)})
    return np.allclose(read(mixed), read(other), rtol=1e-9, atol=0, equal_nan=True)


def check_statistic(
    target: Target, updated: Collection[str], fit_rows: FitRows, sketch: Sample
) -> None:
    model = target.parts_of(target.wrapped).model
    if not (target.statistic is None or _reads_only(updated, target.read, model, fit_rows, sketch)):
        names = ", ".join(name for name in updated if hasattr(model, name))
        raise ValueError(
            f"On data on disk, {type(model).__name__} gets only {names} from all the rows, so "
            "statistic= may depend on nothing else."
        )


def check_predictions(
    model: Any, updated: Collection[str], fit_rows: FitRows, sketch: Sample, X: Any
) -> Iterator[Finding]:
    """Warn if predictions for X need more than the `updated` attributes."""

    def read(fitted: Any) -> Array:
        method = "decision_function" if hasattr(fitted, "decision_function") else "predict"
        return np.asarray(getattr(fitted, method)(X), dtype=np.float64)

    with recorded_warnings():
        try:
            if _reads_only(updated, read, model, fit_rows, sketch):
                return
        except Exception:  # the model makes no predictions, or none from X alone
            return
    yield Finding(
        "averaging_bias",
        f"{type(model).__name__} learns more than its coefficients, such as a column's mean or a "
        "spline's knots. On disk, the rest comes from a small sample and doesn't match the "
        "averaged coefficients, so predictions are biased. Do such steps in a pipeline before the "
        "model, or pass the data in memory.",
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
