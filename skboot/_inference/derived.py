"""The delta method: a function with gradient g has variance g'Vg, for the covariance V."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skboot._data.named_values import as_numbers, keys_of
from skboot._inference.estimates import Estimates, Separate, warn_of_unknown
from skboot._typing import Array
from skboot._warnings import BootstrapWarning, list_names

# The step of central differences, as a share of the parameter's SE. Even for a function that curves
# within one SE, the gradient's relative error is only about the square of this.
_DELTA_METHOD_STEP = 1e-3
# A warning is given if, two SEs away, the function's change differs from its tangent's by more than
# this share. The value is a judgement. For 1/b it warns when b is within 6 SEs of zero.
_LARGEST_TANGENT_ERROR = 0.5


def derive(estimates: Estimates, func: Callable[[Any], Any], null: Any) -> Separate:
    """Return `func` of the parameters, with SEs by the delta method.

    It warns if `func` is far from linear within two SEs, and if a value is tested against a `null`
    of zero that it can't take.
    """
    import pandas as pd

    def call(values: Array) -> Any:
        return func(pd.Series(values, index=estimates.names, copy=True))

    def numbers(values: Array) -> Array:
        return as_numbers(call(values)).ravel()

    point, values = estimates.values, numbers(estimates.values)
    names = keys_of(call(point)) or (
        ["derived"] if values.size == 1 else [f"derived{i}" for i in range(values.size)]
    )
    null = np.asarray(null)
    if null.dtype.kind not in "fiu" or null.shape not in ((), values.shape):
        raise ValueError(f"null must be a number, or one for each of the {values.size} values.")

    covariance = np.nan_to_num(estimates.covariance)
    spread = np.sqrt(np.diag(covariance))
    steps = np.maximum(_DELTA_METHOD_STEP * spread, 1e-9 * np.abs(point))
    steps[steps == 0] = 1e-9
    gradients = np.column_stack(
        [
            (numbers(point + move) - numbers(point - move)) / (2 * move.sum())
            for move in np.diag(steps)
        ]
    )
    derived = from_gradients(estimates, values, gradients, "derived values")
    derived, variances = replace(derived, names=names), derived.errors**2

    is_nonlinear = np.zeros(values.size, dtype=bool)
    with np.errstate(all="ignore"):
        for i in np.flatnonzero(np.isfinite(variances)):
            error = np.sqrt(variances[i])
            # This is the likeliest move of the parameters that raises the tangent by two SEs.
            along = covariance @ gradients[i]
            move = 2 * along * error / (along @ gradients[i])
            changes = np.array(
                [numbers(point + move)[i] - values[i], values[i] - numbers(point - move)[i]]
            )
            is_nonlinear[i] = not (
                np.abs(changes / (2 * error) - 1) <= _LARGEST_TANGENT_ERROR
            ).all()
    if is_nonlinear.any():
        warnings.warn(
            f"The function is far from linear within two SEs for {list_names(names, is_nonlinear)} "
            "(as a ratio is when its denominator is near zero), so the SE and interval mislead. "
            "Transform the ends of conf_int, or track it with statistic= and use percentiles.",
            BootstrapWarning,
            stacklevel=3,
        )
    is_tested = (null == 0) & np.isfinite(variances)
    is_signed = _keeps_its_sign(numbers, point, gradients, covariance, is_tested)
    if is_signed.any():
        warnings.warn(
            f"z and p_value test {list_names(names, is_signed)} against zero, which the function "
            "can't reach. For a ratio pass null=1, and for odds or rate ratios use "
            "summary_frame(exponentiate=True).",
            BootstrapWarning,
            stacklevel=3,
        )
    return derived


def _keeps_its_sign(
    numbers: Callable[[Array], Array],
    point: Array,
    gradients: Array,
    covariance: Array,
    asked: Array,
) -> Array:
    """Tell which of the `asked` values seem unable to cross zero, as exp(b) is.

    Such a value keeps its sign when the parameters move four times as far as its tangent needs to
    get to zero, and also when any one parameter is negated.
    """
    values, keeps = numbers(point), asked.copy()

    def has_crossed(moved: Array) -> Array:
        try:
            return numbers(moved) * values < 0
        except (ArithmeticError, ValueError):  # outside the function's domain
            return np.zeros_like(asked)

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for i in np.flatnonzero(asked):
            along = covariance @ gradients[i]
            keeps[i] = not has_crossed(point - 4 * values[i] * along / (along @ gradients[i]))[i]
        for flip in np.diag(2 * point)[gradients[keeps].any(axis=0)]:
            keeps &= ~has_crossed(point - flip)
    return keeps & (values != 0)


def from_gradients(estimates: Estimates, values: Array, gradients: Array, what: str) -> Separate:
    """Attach SEs to `values`, without names, given their `gradients` of shape (values, params).

    Only variances are computed, not covariances. A value's Monte Carlo error is the mean of the
    parameters', weighted by g_j² V_jj. `what` names the values in a warning.
    """
    variances = estimates.variances_of(gradients, precision=1e-4)
    warn_of_unknown(what, variances)
    shares = gradients**2 * np.nan_to_num(np.diag(estimates.covariance))
    with np.errstate(all="ignore"):
        known = np.where(
            np.isfinite(estimates.mc_error), estimates.mc_error, _largest(estimates.mc_error)
        )
        n_nuisance = gradients.shape[1] - known.size  # whose own errors aren't kept
        known = np.append(known, np.full(n_nuisance, _largest(known)))
        mc_error = np.where(np.isnan(variances), np.nan, shares @ known / shares.sum(axis=1))
    freedom = estimates.spread.freedom(np.nan_to_num(gradients))
    return Separate(values, [], np.sqrt(variances), mc_error, freedom)


def _largest(errors: Array) -> float:
    """Return the maximum, ignoring NaN, without NumPy's warning if all are NaN."""
    return float(np.fmax.reduce(errors))
