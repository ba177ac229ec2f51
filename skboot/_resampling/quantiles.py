"""What intervals need from the replicates, in a size that doesn't grow with the run."""

import numpy as np
from scipy.special import ndtr, ndtri

from skboot._resampling.tally import Tally
from skboot._typing import Array

LEVELS = ndtr(np.linspace(-4, 4, 161))


def distribution_of(tally: Tally, errors: Array, skew_scale: float) -> dict[str, Array]:
    """Quantiles of the deviations and of their largest t, and BCa's two constants."""
    deviations = tally.kept()[:, : errors.size]
    quantiles = np.full((LEVELS.size, errors.size), np.nan)
    below, acceleration, means, spreads = np.full((4, errors.size), np.nan)
    for column in np.flatnonzero(np.isfinite(errors)).tolist():
        values = tally.ordered(column)
        mean, spread = (values.mean(), values.std()) if values.size else (0, 0)
        if not spread > 0:
            continue
        # The SE may rest on more than these replicates; the quantiles take its scale.
        stretch = errors[column] / (spread if tally.centred else np.hypot(mean, spread))
        quantiles[:, column] = mean + (_quantiles(values) - mean) * stretch
        below[column] = (values.searchsorted(0) + values.searchsorted(0, "right")) / (
            2 * values.size
        )
        means[column], spreads[column] = mean, spread
        if tally.influence is None:
            standardised = (values - mean) / spread
            acceleration[column] = skew_scale * (standardised**2 @ standardised) / values.size / 6
        else:  # a unit's covariance of count and deviation is its influence value
            influence = tally.influence[:, column] / tally.counts[column] / errors[column]
            acceleration[column] = (influence**2 @ influence) / 6
    largest = np.fmax.reduce(np.abs(deviations - means) / spreads, axis=1, initial=0)
    return {
        "levels": LEVELS,
        "quantiles": quantiles,
        "share_below": below,
        "acceleration": acceleration,
        "largest_t": _quantiles(np.sort(largest[largest > 0] if largest.any() else largest)),
        "n_kept": np.array(len(deviations)),
    }


def _quantiles(ordered: Array) -> Array:
    below, share = np.divmod(LEVELS * (ordered.size - 1), 1)
    low, high = (ordered.take(below.astype(np.intp) + step, mode="clip") for step in (0, 1))
    return low + share * (high - low)


def at_full_size(distribution: dict[str, Array], errors: Array, scale: float) -> dict[str, Array]:
    """SB's replicates have the shape of a subsample's estimate, and `scale` is sqrt(n / N).

    Bias and skewness move a quantile from the normal one by a multiple of 1 / sqrt(size), so the
    full data's quantiles lie that much nearer to it.
    """
    normal = np.outer(ndtri(LEVELS), errors)
    share = np.clip(distribution["share_below"], 1e-4, 1 - 1e-4)
    return distribution | {
        "quantiles": normal + scale * (distribution["quantiles"] - normal),
        "share_below": ndtr(scale * ndtri(share)),
    }
