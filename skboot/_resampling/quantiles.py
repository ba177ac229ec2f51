"""Summarise the replicates for confidence intervals, in a size that doesn't grow with the run."""

import numpy as np
from scipy.special import ndtr, ndtri

from skboot._resampling.tally import Tally, room_for_replicates
from skboot._typing import Array

# Quantiles are stored at normal z-values from -4 to 4, in steps of 0.05. The outermost level, 3e-5,
# is already beyond what the 20,000 replicates that a tally keeps can estimate.
_STORED_QUANTILE_LEVELS = ndtr(np.linspace(-4, 4, 161))


def distribution_of(tally: Tally, errors: Array, skew_scale: float) -> dict[str, Array]:
    """Return what percentile, BCa and simultaneous intervals need from the replicates.

    "quantiles", of shape (levels, params), are those of the deviations, rescaled to agree with the
    SEs in `errors`. "largest_t" holds the quantiles of a replicate's largest absolute standardised
    deviation. BCa takes its bias correction from "share_below", the share of deviations below zero.

    BCa's "acceleration" is sum(u^3) / 6, where u is a unit's influence on the estimate in SEs. If
    the tally has no influence values, it is `skew_scale` times the deviations' skewness over 6.
    """
    deviations = tally.kept()[:, : errors.size]
    quantiles = np.full((_STORED_QUANTILE_LEVELS.size, errors.size), np.nan)
    below, acceleration, means, spreads = np.full((4, errors.size), np.nan)
    for column in np.flatnonzero(np.isfinite(errors)).tolist():
        values = tally.ordered(column)
        mean, spread = (values.mean(), values.std()) if values.size else (0, 0)
        if not spread > 0:
            continue
        # The SE may use more replicates than were kept, or a control variate, so it sets the scale.
        stretch = errors[column] / (spread if tally.centred else np.hypot(mean, spread))
        found = _quantiles(values)  # replicates that equal the estimate must keep doing so
        quantiles[:, column] = np.where(found == 0, 0, mean + (found - mean) * stretch)
        below[column] = (values.searchsorted(0) + values.searchsorted(0, "right")) / (
            2 * values.size
        )
        means[column], spreads[column] = mean, spread
        if tally.influence is None:
            standardised = (values - mean) / spread
            acceleration[column] = skew_scale * (standardised**2 @ standardised) / values.size / 6
        else:  # the covariance of a unit's count with the deviation estimates its influence
            influence = tally.influence[:, column] / tally.counts[column] / errors[column]
            acceleration[column] = (influence**2 @ influence) / 6
    largest = np.fmax.reduce(np.abs(deviations - means) / spreads, axis=1, initial=0)
    return {
        "levels": _STORED_QUANTILE_LEVELS,
        "quantiles": quantiles,
        "share_below": below,
        "acceleration": acceleration,
        "largest_t": _quantiles(np.sort(largest[largest > 0] if largest.any() else largest)),
        "n_kept": np.array(len(deviations)),
    }


def normal_distribution(standardised: Array, rng: np.random.Generator) -> dict[str, Array]:
    """For replicates that aren't random: only what simultaneous intervals need.

    `standardised` holds the deviations over their SEs. Normal draws get their correlations.
    """
    count, width = standardised.shape
    draws = rng.normal(size=(room_for_replicates(max(count, width)), count))
    largest = np.abs(draws @ np.nan_to_num(standardised)).max(axis=1) / np.sqrt(count)
    quantiles, n_kept = _quantiles(np.sort(largest)), np.array(largest.size)
    return {"levels": _STORED_QUANTILE_LEVELS, "largest_t": quantiles, "n_kept": n_kept}


def _quantiles(ordered: Array) -> Array:
    """Return the quantiles of sorted values at the stored levels, by linear interpolation."""
    below, share = np.divmod(_STORED_QUANTILE_LEVELS * (ordered.size - 1), 1)
    low, high = (ordered.take(below.astype(np.intp) + step, mode="clip") for step in (0, 1))
    return low + share * (high - low)


def at_full_size(distribution: dict[str, Array], errors: Array, scale: float) -> dict[str, Array]:
    """Convert the distribution of SB's replicates to that of an estimate from all N units.

    Those replicates have the bias and skewness of an estimate from n units. Both move a quantile
    away from the normal one by a multiple of 1 / sqrt(n), so that distance is multiplied by
    `scale`, which is sqrt(n / N).
    """
    normal = np.outer(ndtri(_STORED_QUANTILE_LEVELS), errors)
    share = np.clip(distribution["share_below"], 1e-4, 1 - 1e-4)
    return distribution | {
        "quantiles": normal + scale * (distribution["quantiles"] - normal),
        "share_below": ndtr(scale * ndtri(share)),
    }
