"""The replicates that users get, with the spread of an estimate from the full data."""

import numpy as np
from scipy.special import ndtri

from skboot._data.geometry import whiten
from skboot._resampling.run import Replicates
from skboot._typing import Array

# These give a 2.5% quantile to within 0.06 SEs, and keep a pickle's size independent of N.
_MOST_REPLICATES_PUBLISHED = 2000
_MOST_BYTES_OF_REPLICATES = 8_000_000  # a judgement of what a pickle may hold
# With so many replicates for each parameter, no direction's sample SD is over 50% off.
_REPLICATES_PER_PARAM_FOR_MATCHING = 4


def published_deviations(made: Replicates, covariance: Array) -> Array:
    """Return the first deviations (replicates, params), adjusted to agree with `covariance`.

    Those of the ordinary bootstrap stay as they are if the SEs are simply their SDs. Otherwise the
    SEs are more precise than these few, or come from the jackknife.
    """
    width, route = len(covariance), made.plan.route
    count = min(_MOST_REPLICATES_PUBLISHED, (_MOST_BYTES_OF_REPLICATES - 1) // (8 * width))
    deviations = made.tally.kept()[:count, :width].astype(np.float64)
    has_error = np.isfinite(np.diag(covariance))
    deviations[~np.isfinite(deviations) | ~has_error] = np.nan
    is_plain = route.sampler in ("all", "given") and not (
        made.estimate.used_control or made.is_jackknifed
    )
    usable = np.flatnonzero(np.isfinite(deviations).sum(axis=0) > 1)
    if is_plain or not usable.size:
        return deviations
    own, target = deviations[:, usable], covariance[np.ix_(usable, usable)]
    means = np.nanmean(own, axis=0)
    own -= means
    if len(own) < _REPLICATES_PER_PARAM_FOR_MATCHING * usable.size:
        # One factor for all parameters keeps the right relations among them.
        ratio = np.mean(np.nanvar(own, axis=0, ddof=1) / np.diag(target))
        own /= np.sqrt(ratio) or 1
    else:
        if route.rescales_quantiles:
            own = _less_skewed(own, made.plan.subsample_scale)
        own = _with_covariance(own, target)
    scale = made.plan.subsample_scale if route.rescales_quantiles else 1
    deviations[:, usable] = own + scale * means
    return deviations


def _less_skewed(centred: Array, scale: float) -> Array:
    """Move SB's deviations towards the normal quantiles of their ranks, as in `at_full_size`."""
    counts = np.isfinite(centred).sum(axis=0)
    ranks = np.minimum(centred.argsort(axis=0).argsort(axis=0), counts - 1)
    normal = ndtri((ranks + 0.5) / counts) * np.nanstd(centred, axis=0)
    return normal + scale * (centred - normal)


def _with_covariance(centred: Array, target: Array) -> Array:
    """Apply the linear map nearest to the identity that gives the sample covariance `target`.

    In coordinates in which the target is I, the map is S^(-1/2) for the sample covariance S.
    Scaling each parameter alone would spoil the sums of strongly correlated ones.
    """
    is_known, basis = np.isfinite(centred), whiten(target)[0]
    shares = np.sqrt((is_known.sum(axis=0) - 1) / (len(centred) - 1))
    white = np.where(is_known, centred, 0) / shares @ basis
    values, vectors = np.linalg.eigh(white.T @ white / (len(white) - 1))
    factors = np.where(values > 1e-6, values, 1) ** -0.5
    change = white @ (vectors * (factors - 1)) @ vectors.T @ (basis.T @ target)
    return centred + change * shares
