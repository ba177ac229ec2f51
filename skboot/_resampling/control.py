"""Lower the covariance's Monte Carlo error with a control variate.

Regress the deviations d on the proxy z, as d = M z + e. The covariance of z is known, so only that
of e is left to resampling: M Cov(z) M' + mean(e e'). This is positive semi-definite, and tends to
the plain bootstrap covariance however poor the proxy is.

Where the proxy is made of hat functions, `hat_sums` (replicates, knots, mixed_width) holds the sums
for each of them. `mix` (knots,) holds the coefficients that combine them: z = mix @ hat_sums.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from skboot._data.geometry import whiten
from skboot._pilot.proxy import Proxy
from skboot._resampling.tally import Estimate, Tally, design_effect, group_moments
from skboot._typing import Array

# The mix for each fold is learnt from the other three quarters of the replicates. This is a
# judgement: fewer folds leave less to learn from, and more repeat the learning more often.
_CROSS_FITTING_FOLDS = 4
# This is over 100 replicates for each of the 12 knots. It is a judgement that more would only cost
# time.
_MOST_REPLICATES_TO_LEARN_MIX = 1500
# With this many replicates for each feature, estimating a slope on every feature adds only about
# 1 / 20 to the error, so the regression with a single slope isn't tried.
_AMPLE_REPLICATES_PER_FEATURE = 20
# The mix is learnt only if replicates times parameters come to this many for each knot. It is a
# judgement: with fewer the learnt mix may be worse than the first guess.
_FEWEST_DEVIATIONS_PER_KNOT = 15
# Pooling needs the variance between the slopes, whose relative error is sqrt(2 / 8) = 50% here.
_FEWEST_SLOPES_TO_POOL = 8
# The control variate is used if it leaves less than this share of the plain Monte Carlo error. It
# is a judgement: nearer to 1 it would win by chance, and lower down real gains would be lost.
_MOST_ERROR_LEFT_BY_CONTROL = 0.9
# This share of the replicates must have succeeded. Failures select the replicates that remain,
# whose proxy then lacks the known covariance. It is a judgement that 1 in 200 does no harm.
_LEAST_COMPLETE_SHARE_FOR_CONTROL = 0.995
# The penalty on a change of the mix, relative to the mean diagonal of the normal equations. It is a
# judgement: enough to hold a knot that has hardly any rows, and too little to hold the others.
_MIX_RIDGE = 1e-3


@dataclass(frozen=True)
class _Regression:
    fitted: Array  # (replicates, params): M z
    covariance: Array  # (params, params): the estimate of the deviations' covariance
    n_slopes: int  # how many were fitted for each parameter
    pooled: Array | float = 0.0  # the share of each slope that comes from the pooled slope


def best_estimate(tally: Tally, proxy: Proxy | None) -> Estimate:
    """Return the best estimate with the control variate, or the plain one if that is as good."""
    plain = tally.estimate()
    held_to_rtol = tally.held_to_rtol & np.isfinite(plain.error)
    if proxy is None or not held_to_rtol.any():
        return plain

    def size(estimate: Estimate) -> float:
        return float(np.linalg.norm(np.nan_to_num(estimate.error[held_to_rtol], nan=np.inf)))

    controlled = min(_with_control(tally, proxy), key=size, default=plain)
    return controlled if size(controlled) < _MOST_ERROR_LEFT_BY_CONTROL * size(plain) else plain


def _with_control(tally: Tally, proxy: Proxy) -> Iterator[Estimate]:
    """Yield an estimate from each regression that there are enough replicates for.

    The Monte Carlo error of a variance is that of the mean of d^2 - (M z)^2, inflated for the
    slopes that were fitted, together with the sampling error of Cov(z). An SE has half of that
    relative error.
    """
    deviations, controls, given = tally.kept(), tally.kept_controls(), tally.counts > 0
    is_complete = np.asarray(np.isfinite(deviations[:, given]).all(axis=1))
    count, width = int(is_complete.sum()), proxy.mixed_width
    if count < _LEAST_COMPLETE_SHARE_FOR_CONTROL * len(deviations) or count < proxy.fewest:
        return
    groups = (np.arange(len(deviations)) // tally.group_size)[is_complete]
    d, z = np.nan_to_num(deviations[is_complete]), controls[is_complete]
    d, z = d - d.mean(axis=0), z - z.mean(axis=0)

    def mc_variance(contribution: Array) -> Array:
        """Return the variance of each column's mean, allowing for shared subsamples."""
        padded = np.zeros((len(deviations), contribution.shape[1]))
        padded[is_complete], spread = contribution, contribution.var(axis=0)
        is_valid = np.broadcast_to(is_complete[:, None], padded.shape)
        moments = group_moments(padded, is_valid, tally.group_size)
        return spread * design_effect(moments, np.ones_like(spread), spread, tally) / count

    regressions = []
    with np.errstate(all="ignore"):
        # At least half of the degrees of freedom must be left for the residuals.
        if count >= 2 * width + 20:
            regressions.append(_on_all_features(d, z, groups, proxy))
        if proxy.to_params is not None and count < _AMPLE_REPLICATES_PER_FEATURE * (width + 10):
            regressions.append(_on_own_feature(d, z, proxy, mc_variance))
    for regression in regressions:
        covariance, pooled = regression.covariance, regression.pooled
        with np.errstate(all="ignore"):
            contribution = (d**2 - regression.fitted**2) / np.diag(covariance)
            # A pooled slope has the error of the mean over the parameters.
            common = np.nanmean(contribution, axis=1, keepdims=True) + 0 * contribution
            squared = (1 - pooled) * mc_variance(contribution) + pooled * mc_variance(common)
            error = np.sqrt(
                squared * (count / (count - 1 - regression.n_slopes)) ** 2 + proxy.sampling_variance
            )
        covariance[~given] = covariance[:, ~given] = np.nan
        yield Estimate(covariance, error / 2, used_control=True)


def _mixed(z: Array, proxy: Proxy, mix: Array | None) -> tuple[Array, Array]:
    """Combine the hat functions by `mix`, and return the proxy and its known covariance."""
    assert proxy.covariance is not None
    if mix is None:
        return z, proxy.covariance
    width = proxy.mixed_width
    rows = mix @ proxy.covariance.reshape(mix.size, -1)
    return mix @ z.reshape(len(z), mix.size, width), mix @ rows.reshape(width, mix.size, width)


def _on_all_features(d: Array, z: Array, groups: Array, proxy: Proxy) -> _Regression:
    """Regress each parameter's deviations on all columns of the proxy, by least squares.

    `groups` numbers each replicate's subsample. With several, the mix is learnt by cross-fitting.
    """
    if proxy.first_guess is not None and groups[-1] > groups[0]:
        z, known = _cross_fitted(d, z.reshape(len(z), proxy.n_factors, -1), groups, proxy)
    else:
        z, known = _mixed(z, proxy, proxy.first_guess)
    basis, _ = whiten(z.T @ z)
    z, known = z @ basis, _positive_part(basis.T @ known @ basis)
    slopes = z.T @ d
    residual = d - z @ slopes
    # The slopes' own error adds trace(known) Cov(e) to M Cov(z) M', so that much is taken off.
    leftover = residual.T @ residual / (len(d) - 1 - basis.shape[1]) * max(1 - np.trace(known), 0)
    return _Regression(z @ slopes, slopes.T @ known @ slopes + leftover, basis.shape[1])


def _on_own_feature(
    d: Array, z: Array, proxy: Proxy, mc_variance: Callable[[Array], Array]
) -> _Regression:
    """Regress each parameter's deviations on one column: its guessed deviation, z @ to_params.

    This needs far fewer replicates than a slope on every feature. Each slope is then shrunk towards
    the slopes' weighted mean by v / (v + s), where v is its Monte Carlo variance and s is the
    variance between the true slopes (empirical Bayes).
    """
    assert proxy.to_params is not None
    mix, to_params = proxy.first_guess, proxy.to_params
    if mix is not None and d.size >= _FEWEST_DEVIATIONS_PER_KNOT * mix.size:
        mix = _learn_through_map(d, z.reshape(len(z), mix.size, -1), mix, proxy)
        to_params = proxy.to_params_for(mix)
    z, known = _mixed(z, proxy, mix)
    guess = z @ to_params
    squares = np.maximum((guess**2).mean(axis=0), 1e-300)
    slopes = (guess * d).mean(axis=0) / squares
    residual, pooled = d - guess * slopes, np.zeros(slopes.size)
    variances, is_used = mc_variance(guess * residual / squares), slopes != 0
    if (n_used := np.count_nonzero(is_used)) >= _FEWEST_SLOPES_TO_POOL:
        gaps = slopes - np.average(slopes[is_used], weights=1 / variances[is_used])
        # The estimate of s has an SE of about typical x sqrt(2 / n), which is added for safety.
        typical = variances[is_used].mean()
        spread = max((gaps[is_used] ** 2).mean() - typical, 0) + typical * np.sqrt(2 / n_used)
        pooled = np.nan_to_num(variances / (variances + spread)) * is_used
        # A slope far from the others moves by no more than two of its own SEs.
        pooled = np.minimum(pooled, np.nan_to_num(2 * np.sqrt(variances) / np.abs(gaps)))
        slopes = slopes - pooled * gaps
    leftover = residual.T @ residual / (len(d) - 2) * (1 - 1 / len(d))
    covariance = (to_params * slopes).T @ known @ (to_params * slopes) + leftover
    return _Regression(guess * slopes, covariance, 1, pooled)


def _learn_through_map(d: Array, hat_sums: Array, mix: Array, proxy: Proxy) -> Array:
    """Learn the mix when M is `proxy.to_params_for(mix)` times one slope for each parameter.

    The slopes and the mix are fitted in turn, by least squares on the standardised deviations. All
    parameters share the mix, so even a few replicates determine it.
    """
    scale = np.where(d.any(axis=0), d.std(axis=0), np.inf)
    d, hat_sums = (
        d[:_MOST_REPLICATES_TO_LEARN_MIX] / scale,
        hat_sums[:_MOST_REPLICATES_TO_LEARN_MIX].transpose(1, 0, 2),
    )
    for _ in range(3):
        candidates = hat_sums @ (proxy.to_params_for(mix) / scale)
        guess = np.tensordot(mix, candidates, 1)
        candidates *= (guess * d).sum(axis=0) / np.maximum((guess**2).sum(axis=0), 1e-300)
        mix = _least_squares_near(candidates.reshape(mix.size, -1), d.ravel(), mix)
    return mix


def _least_squares_near(candidates: Array, target: Array, mix: Array) -> Array:
    """Return the m that minimises |target - m @ candidates|^2 plus a small ridge on m - mix."""
    normal = candidates @ candidates.T
    shrinkage = _MIX_RIDGE * np.trace(normal) / mix.size * np.eye(mix.size)
    if not shrinkage.any():
        return mix
    return np.linalg.solve(normal + shrinkage, candidates @ target + shrinkage @ mix)


def _cross_fitted(d: Array, hat_sums: Array, groups: Array, proxy: Proxy) -> tuple[Array, Array]:
    """Return the proxy (replicates, mixed_width) and its known covariance, by cross-fitting.

    Each replicate's mix is learnt from other subsamples, so that it can't fit that replicate's own
    residual. The covariance is the mean over the folds.
    """
    assert proxy.covariance is not None
    assert proxy.first_guess is not None
    count, n_knots, width = hat_sums.shape
    blocks = proxy.covariance.reshape(n_knots, width, n_knots, width)
    inner = np.einsum("aibi->ab", blocks)
    standardised = d @ whiten(d.T @ d)[0]
    z, known = np.empty((count, width)), np.zeros((width, width))
    for fold in np.unique(groups % _CROSS_FITTING_FOLDS):
        held = groups % _CROSS_FITTING_FOLDS == fold
        others = np.flatnonzero(~held)[:_MOST_REPLICATES_TO_LEARN_MIX]
        mix = learn_mix(standardised[others], hat_sums[others], proxy.first_guess)
        # A mix has no scale or sign of its own. One regression serves all folds, so they must
        # agree.
        mix /= np.copysign(np.sqrt(max(mix @ inner @ mix, 1e-300)), mix @ inner @ proxy.first_guess)
        z[held] = mix @ hat_sums[held]
        known += held.mean() * np.einsum("a,aibj,b->ij", mix, blocks, mix, optimize=True)
    return z, known


def learn_mix(d: Array, hat_sums: Array, mix: Array) -> Array:
    """Fit d = (mix @ hat_sums) M by alternating least squares from `mix`, and return the mix."""
    for _ in range(2):
        slopes = np.linalg.lstsq(mix @ hat_sums, d)[0]
        candidates = (hat_sums.transpose(1, 0, 2) @ slopes).reshape(mix.size, -1)
        mix = _least_squares_near(candidates, d.ravel(), mix)
    return mix


def _positive_part(matrix: Array) -> Array:
    """Return the symmetric matrix with its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T
