"""Confidence intervals from the stored distribution of the deviations."""

import math
import warnings

import numpy as np
from scipy.special import ndtr, ndtri

from skboot._inference.estimates import Estimates, t_distribution
from skboot._resampling.tally import room_for_replicates
from skboot._typing import Array
from skboot._warnings import BootstrapWarning

METHODS = ("normal", "percentile", "basic", "bca", "hall", "simultaneous")
# With k replicates beyond an interval's end, its tail probability has a relative Monte Carlo error
# of about 1/√k. That is a third at this limit, which is a judgement.
_FEWEST_REPLICATES_IN_TAIL = 10
_FEWEST_REPLICATES_FOR_SKEWNESS = 400  # which leave it an error of up to sqrt(6 / 400) = 0.12


def intervals(
    estimates: Estimates,
    distribution: dict[str, Array],
    alpha: float,
    method: str,
    design_freedom: int | None,
) -> Array:
    """Return the lower and upper ends, with shape (params, 2).

    `distribution` holds the deviations' quantiles at fixed levels, which are interpolated on the
    scale of normal quantiles z. BCa replaces z by b + (b + z) / (1 - a(b + z)), for the bias
    correction b and the acceleration a. The simultaneous method widens the normal intervals by the
    1 - alpha quantile of the largest |t| over all parameters, divided by the normal critical value.
    """
    if "quantiles" not in distribution and method not in ("normal", "simultaneous"):
        raise ValueError(
            f"method={method!r} needs random replicates, and a survey's replicate weights give "
            "only a variance. Use method='normal' or 'simultaneous'."
        )
    critical = estimates.critical(alpha)
    if method not in ("normal", "hall", "simultaneous"):
        # Quantiles of replicates are too narrow with few clusters. So they are read further out, at
        # the level where the normal quantile equals that of t with the design's degrees of freedom.
        critical = t_distribution(design_freedom or np.inf).isf(alpha / 2)
    z = np.outer(np.broadcast_to(critical, estimates.values.shape), [-1, 1])
    grid, errors = ndtri(distribution["levels"]), estimates.errors[:, None]
    if method == "normal":
        return estimates.ends(critical)
    if method == "hall":
        return estimates.values[:, None] - _hall(-z, _skewness(distribution)[:, None]) * errors
    if method == "simultaneous":
        _check_tail(alpha, int(distribution["n_kept"]), len(z))
        largest = np.interp(-ndtri(alpha), grid, distribution["largest_t"])
        widening = max(largest / -ndtri(alpha / 2), 1)
        return estimates.ends(widening * critical)
    if method == "bca":
        bias = ndtri(np.clip(distribution["share_below"], 1e-4, 1 - 1e-4))[:, None]
        stretch = 1 - distribution["acceleration"][:, None] * (bias + z)
        z = bias + (bias + z) / np.maximum(stretch, 1e-9)
    _check_tail(ndtr(-np.nan_to_num(np.abs(z)).max()), int(distribution["n_kept"]), len(z))
    columns = zip(z, distribution["quantiles"].T, strict=True)
    ends = np.array([np.interp(pair, grid, quantiles) for pair, quantiles in columns])
    return estimates.values[:, None] + (-ends[:, ::-1] if method == "basic" else ends)


def _hall(z: Array, skewness: Array) -> Array:
    """Return the quantile of the t statistic that corresponds to z, by Hall (1992).

    For the estimate's skewness g it is (3 / g)(r - 1), where r^3 = 1 + g (z - g / 6). Writing that
    as 3 (z - g / 6) / (r^2 + r + 1) avoids a division by a g of zero.
    """
    shifted = z - skewness / 6
    root = np.cbrt(1 + skewness * shifted)
    return 3 * shifted / (root**2 + root + 1)


def _skewness(distribution: dict[str, Array]) -> Array:
    """From the units' shifts if all are known; otherwise 6 times BCa's acceleration."""
    if "skewness" in distribution:
        return distribution["skewness"]
    if (count := int(distribution["n_kept"])) < _FEWEST_REPLICATES_FOR_SKEWNESS:
        warnings.warn(
            f"Too few replicates: the {count} kept give only a rough skewness, so the ends are "
            f"noisy. Fit with at least {_FEWEST_REPLICATES_FOR_SKEWNESS} replicates (n_resamples).",
            BootstrapWarning,
            stacklevel=4,
        )
    return np.clip(6 * distribution["acceleration"], -1, 1)  # one unit alone gives 1


def _check_tail(tail: float, n_replicates: int, n_params: int) -> None:
    """Warn if too few replicates lie in a tail of this probability to locate its quantile."""
    if tail * n_replicates < _FEWEST_REPLICATES_IN_TAIL * (1 - 1e-9):
        needed, remedy = _FEWEST_REPLICATES_IN_TAIL / max(tail, 1e-300), "Use"
        if needed <= room_for_replicates(n_params):
            remedy = (
                f"Fit with at least {math.ceil(needed - 1e-6):,} replicates (n_resamples), or use"
            )
        warnings.warn(
            f"Too few replicates: of the {n_replicates} kept, about {tail * n_replicates:.1f} lie "
            f"beyond an interval's end, so the ends are noisy. {remedy} a larger alpha or "
            "method='normal'.",
            BootstrapWarning,
            stacklevel=4,
        )
