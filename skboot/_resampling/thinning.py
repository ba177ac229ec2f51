"""Take the noise of thinning out of deviations that were fitted on some of each cluster's rows.

Each replicate has two proxies: z from all rows, and t from the rows kept. In the regression
d = M z + K (t - z) + e, the middle term is the thinning's doing, and is subtracted. The residual e
stays in, though it is partly thinning noise too, so its share bounds how much an SE is overstated.
"""

import numpy as np

from skboot._data.geometry import whiten
from skboot._pilot.proxy import Proxy
from skboot._plan.job import Batch
from skboot._plan.thinning import fewest_thinned_replicates
from skboot._resampling.control import learn_mix
from skboot._resampling.tally import Tally
from skboot._typing import Array

LARGEST_THINNING_EXCESS = 0.05


def remove_thinning_noise(thinned: Tally, proxy: Proxy) -> tuple[Tally, Array]:
    """The deviations as of all rows, and the most by which each SE is relatively too large."""
    deviations = thinned.kept().copy()
    kept, full = np.hsplit(thinned.kept_controls(), 2)
    excess = np.full(deviations.shape[1], np.inf)
    given = thinned.counts > 0
    is_complete = np.isfinite(deviations[:, given]).all(axis=1)
    # A few failures mustn't void a run of just the fewest replicates.
    if given.any() and is_complete.sum() >= 0.75 * fewest_thinned_replicates(proxy):
        d, z, t = np.nan_to_num(deviations[is_complete]), full, kept
        d -= d.mean(axis=0)
        if proxy.first_guess is not None:
            z, t = (bumps.reshape(len(bumps), proxy.n_factors, -1) for bumps in (z, t))
            centred = t[is_complete] - t[is_complete].mean(axis=0)
            mix = learn_mix(d @ whiten(d.T @ d)[0], centred, proxy.first_guess)
            z, t = mix @ z, mix @ t
        regressors = np.hstack([z, t - z])[is_complete]
        regressors -= regressors.mean(axis=0)
        basis = whiten(regressors.T @ regressors)[0]
        slopes = basis @ (regressors @ basis).T @ d
        residual = ((d - regressors @ slopes) ** 2).sum(axis=0) / (len(d) - 1 - basis.shape[1])
        signal, noise = np.vsplit(slopes, 2)
        deviations -= (t - z) @ noise
        with np.errstate(all="ignore"):
            share = residual / (z[is_complete] @ signal).var(axis=0)
        excess = np.where(given & np.isfinite(share), np.sqrt(1 + share) - 1, np.inf)
    restored = Tally(thinned.expected, thinned.held_to_rtol, 1, between_prior=0)
    restored.add(Batch(deviations, full, None, thinned.n_unconverged, thinned.messages))
    return restored, excess
