"""Remove the error of thinning from deviations that were fitted on some of each cluster's rows.

Each replicate has two proxies: z from all rows, and t from the rows kept. In the regression
d = M z + K (t - z) + e, the middle term is due to thinning, and is subtracted. The residual e stays
in, though thinning causes part of it too, so its share bounds how much an SE is overstated.
"""

import numpy as np

from skboot._data.geometry import whiten
from skboot._pilot.proxy import Proxy
from skboot._plan.job import Batch
from skboot._plan.thinning import fewest_thinned_replicates
from skboot._resampling.control import learn_mix
from skboot._resampling.tally import Tally
from skboot._typing import Array

# The share by which thinning may overstate an SE. Beyond it, a run goes back to whole clusters or
# warns. It is a judgement, equal to the bias that subsamples may have without a warning.
LARGEST_THINNING_EXCESS = 0.05
# This share of the planned replicates must succeed, so that a few failures don't void a short run.
# It is a judgement, which still leaves 1.5 replicates for each regressor.
_LEAST_SHARE_OF_THINNED_REPLICATES = 0.75


def remove_thinning_error(thinned: Tally, proxy: Proxy) -> tuple[Tally, Array]:
    """Return a tally of d - K (t - z), and a bound (params,) on each SE's relative excess.

    The bound is sqrt(1 + var(e) / var(M z)) - 1. If too few replicates succeeded, the deviations
    stay as they are and the bound is infinite.
    """
    deviations = thinned.kept().copy()
    kept, full = np.hsplit(thinned.kept_controls(), 2)
    excess = np.full(deviations.shape[1], np.inf)
    given = thinned.counts > 0
    is_complete = np.isfinite(deviations[:, given]).all(axis=1)
    fewest = _LEAST_SHARE_OF_THINNED_REPLICATES * fewest_thinned_replicates(proxy)
    if given.any() and is_complete.sum() >= fewest:
        d, z, t = np.nan_to_num(deviations[is_complete]), full, kept
        d -= d.mean(axis=0)
        if proxy.first_guess is not None:
            z, t = (sums.reshape(len(sums), proxy.n_factors, -1) for sums in (z, t))
            centred = t[is_complete] - t[is_complete].mean(axis=0)
            mix = learn_mix(d @ whiten(d.T @ d)[0], centred, proxy.first_guess)
            z, t = mix @ z, mix @ t
        regressors = np.hstack([z, t - z])[is_complete]
        regressors -= regressors.mean(axis=0)
        basis = whiten(regressors.T @ regressors)[0]
        slopes = basis @ (regressors @ basis).T @ d
        residual = ((d - regressors @ slopes) ** 2).sum(axis=0) / (len(d) - 1 - basis.shape[1])
        of_all_rows, of_thinning = np.vsplit(slopes, 2)
        deviations -= (t - z) @ of_thinning
        with np.errstate(all="ignore"):
            share = residual / (z[is_complete] @ of_all_rows).var(axis=0)
        excess = np.where(given & np.isfinite(share), np.sqrt(1 + share) - 1, np.inf)
    restored = Tally(thinned.expected, thinned.held_to_rtol, 1, between_prior=0)
    restored.add(Batch(deviations, full, None, thinned.n_unconverged, thinned.messages))
    return restored, excess
