"""SEs of functions of the parameters: the bootstrap covariance through their gradient."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from skboot._inference.estimates import Estimates, warn_of_unknown
from skboot._inference.spread import Spread, Way
from skboot._typing import Array
from skboot._warnings import BootstrapWarning, list_names

_STEP = 1e-3  # of an SE
_MOST_BEND = 0.5  # of the linear change, two SEs away


def derive(estimates: Estimates, func: Callable[[Any], Any]) -> Estimates:
    import pandas as pd

    def call(values: Array) -> Any:
        return func(pd.Series(values, index=estimates.names, copy=True))

    def numbers(values: Array) -> Array:
        result = call(values)
        result = list(result.values()) if isinstance(result, Mapping) else result
        return np.asarray(result, dtype=np.float64).ravel()

    point, result = estimates.values, call(estimates.values)
    values = numbers(point)
    if isinstance(result, Mapping | pd.Series):
        names = [str(name) for name in result.keys()]  # noqa: SIM118 (a Series iterates values)
    else:
        names = ["derived"] if values.size == 1 else [f"derived{i}" for i in range(values.size)]

    covariance = np.nan_to_num(estimates.covariance)
    spread = np.sqrt(np.diag(covariance))
    steps = np.maximum(_STEP * spread, 1e-9 * np.abs(point))
    steps[steps == 0] = 1e-9
    gradients = np.column_stack(
        [
            (numbers(point + move) - numbers(point - move)) / (2 * move.sum())
            for move in np.diag(steps)
        ]
    )
    variances = estimates.variances_of(gradients, precision=1e-4)
    warn_of_unknown("derived values", variances)

    is_bent = np.zeros(values.size, dtype=bool)
    with np.errstate(all="ignore"):
        for i in np.flatnonzero(np.isfinite(variances)):
            error = np.sqrt(variances[i])
            along = covariance @ gradients[i]
            move = 2 * along * error / (along @ gradients[i])
            changes = np.array(
                [numbers(point + move)[i] - values[i], values[i] - numbers(point - move)[i]]
            )
            is_bent[i] = not (np.abs(changes / (2 * error) - 1) <= _MOST_BEND).all()
    if is_bent.any():
        warnings.warn(
            f"The function is far from linear within two SEs for {list_names(names, is_bent)} (as "
            "a ratio is when its denominator is near zero), so the SE and interval mislead. "
            "Transform the ends of conf_int, or track it with statistic= and use percentiles.",
            BootstrapWarning,
            stacklevel=3,
        )
    shares = (gradients * spread) ** 2
    with np.errstate(all="ignore"):
        known = np.where(
            np.isfinite(estimates.mc_error), estimates.mc_error, _largest(estimates.mc_error)
        )
        mc_error = np.where(np.isnan(variances), np.nan, shares @ known / shares.sum(axis=1))
    no_directions = np.empty((0, values.size))
    covariance, freedom = np.diag(variances), estimates.spread.freedom(np.nan_to_num(gradients))
    return Estimates(
        values, names, covariance, no_directions, mc_error, freedom, Spread((Way(covariance),))
    )


def _largest(errors: Array) -> float:
    return float(np.fmax.reduce(errors))
