"""Sharpen the covariance with a control variate.

Regress the deviations d on the proxy z, as d = M z + e. The covariance of z is known, so only
that of e is left to resampling: M Cov(z) M' + mean(e e'). This is positive semi-definite, and
tends to the plain bootstrap covariance however poor the proxy is.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from skboot._data.geometry import whiten
from skboot._pilot.proxy import Proxy
from skboot._resampling.tally import Estimate, Tally, design_effect, group_moments
from skboot._typing import Array

_FOLDS = 4
_MOST_FOR_LEARNING = 1500
_AMPLE = 20  # replicates for each feature, from which a slope on every one costs nothing
_CELLS_PER_BUMP, _FEWEST_POOLED = 15, 8
_LEAST_GAIN = 0.9  # of the plain error


@dataclass(frozen=True)
class _Regression:
    fitted: Array  # (replicates, params)
    covariance: Array
    n_slopes: int  # for each parameter
    pooled: Array | float = 0.0  # the share of each slope that comes from the other parameters'


def best_estimate(tally: Tally, proxy: Proxy | None) -> Estimate:
    plain = tally.estimate()
    held_to_rtol = tally.held_to_rtol & np.isfinite(plain.error)
    if proxy is None or not held_to_rtol.any():
        return plain

    def size(estimate: Estimate) -> float:
        return float(np.linalg.norm(np.nan_to_num(estimate.error[held_to_rtol], nan=np.inf)))

    sharpened = min(_with_control(tally, proxy), key=size, default=plain)
    return sharpened if size(sharpened) < _LEAST_GAIN * size(plain) else plain


def _with_control(tally: Tally, proxy: Proxy) -> Iterator[Estimate]:
    deviations, controls, given = tally.kept(), tally.kept_controls(), tally.counts > 0
    is_complete = np.asarray(np.isfinite(deviations[:, given]).all(axis=1))
    count, width = int(is_complete.sum()), proxy.mixed_width
    # Failures pick which replicates remain, and the known covariance isn't theirs.
    if count < 0.995 * len(deviations) or count < proxy.fewest:
        return
    groups = (np.arange(len(deviations)) // tally.group_size)[is_complete]
    d, z = np.nan_to_num(deviations[is_complete]), controls[is_complete]
    d, z = d - d.mean(axis=0), z - z.mean(axis=0)

    def noise(contribution: Array) -> Array:
        """The variance of the mean of each column."""
        padded = np.zeros((len(deviations), contribution.shape[1]))
        padded[is_complete], spread = contribution, contribution.var(axis=0)
        is_valid = np.broadcast_to(is_complete[:, None], padded.shape)
        moments = group_moments(padded, is_valid, tally.group_size)
        return spread * design_effect(moments, np.ones_like(spread), spread, tally) / count

    regressions = []
    with np.errstate(all="ignore"):
        if count >= 2 * width + 20:
            regressions.append(_on_all_features(d, z, groups, proxy))
        if proxy.to_params is not None and count < _AMPLE * (width + 10):
            regressions.append(_on_own_feature(d, z, proxy, noise))
    for regression in regressions:
        covariance, pooled = regression.covariance, regression.pooled
        with np.errstate(all="ignore"):
            contribution = (d**2 - regression.fitted**2) / np.diag(covariance)
            common = np.nanmean(contribution, axis=1, keepdims=True) + 0 * contribution
            squared = (1 - pooled) * noise(contribution) + pooled * noise(common)
            error = np.sqrt(
                squared * (count / (count - 1 - regression.n_slopes)) ** 2 + proxy.noise
            )
        covariance[~given] = covariance[:, ~given] = np.nan
        yield Estimate(covariance, error / 2, used_control=True)


def _mixed(z: Array, proxy: Proxy, mix: Array | None) -> tuple[Array, Array]:
    """The proxy with its bumps mixed, and its covariance."""
    assert proxy.covariance is not None
    if mix is None:
        return z, proxy.covariance
    width = proxy.mixed_width
    rows = mix @ proxy.covariance.reshape(mix.size, -1)
    return mix @ z.reshape(len(z), mix.size, width), mix @ rows.reshape(width, mix.size, width)


def _on_all_features(d: Array, z: Array, groups: Array, proxy: Proxy) -> _Regression:
    if proxy.first_guess is not None and groups[-1] > groups[0]:
        z, known = _cross_fitted(d, z.reshape(len(z), proxy.n_factors, -1), groups, proxy)
    else:
        z, known = _mixed(z, proxy, proxy.first_guess)
    basis, _ = whiten(z.T @ z)
    z, known = z @ basis, _positive_part(basis.T @ known @ basis)
    slopes = z.T @ d
    residual = d - z @ slopes
    # Noise in the slopes adds the trace times the residual covariance to the first term.
    leftover = residual.T @ residual / (len(d) - 1 - basis.shape[1]) * max(1 - np.trace(known), 0)
    return _Regression(z @ slopes, slopes.T @ known @ slopes + leftover, basis.shape[1])


def _on_own_feature(
    d: Array, z: Array, proxy: Proxy, noise: Callable[[Array], Array]
) -> _Regression:
    """One slope for each parameter, on its own influence. Slopes that agree are pooled."""
    assert proxy.to_params is not None
    mix, to_params = proxy.first_guess, proxy.to_params
    if mix is not None and d.size >= _CELLS_PER_BUMP * mix.size:
        mix = _learn_through_map(d, z.reshape(len(z), mix.size, -1), mix, proxy)
        to_params = proxy.to_params_for(mix)
    z, known = _mixed(z, proxy, mix)
    guess = z @ to_params
    squares = np.maximum((guess**2).mean(axis=0), 1e-300)
    slopes = (guess * d).mean(axis=0) / squares
    residual, pooled = d - guess * slopes, np.zeros(slopes.size)
    variances, is_used = noise(guess * residual / squares), slopes != 0
    if (n_used := np.count_nonzero(is_used)) >= _FEWEST_POOLED:
        gaps = slopes - np.average(slopes[is_used], weights=1 / variances[is_used])
        # The spread of the true slopes is itself in doubt, so at least that much is allowed for.
        typical = variances[is_used].mean()
        spread = max((gaps[is_used] ** 2).mean() - typical, 0) + typical * np.sqrt(2 / n_used)
        pooled = np.nan_to_num(variances / (variances + spread)) * is_used
        # A slope far from the others moves by no more than two of its own SEs.
        pooled = np.minimum(pooled, np.nan_to_num(2 * np.sqrt(variances) / np.abs(gaps)))
        slopes = slopes - pooled * gaps
    leftover = residual.T @ residual / (len(d) - 2) * (1 - 1 / len(d))
    covariance = (to_params * slopes).T @ known @ (to_params * slopes) + leftover
    return _Regression(guess * slopes, covariance, 1, pooled)


def _learn_through_map(d: Array, bumps: Array, mix: Array, proxy: Proxy) -> Array:
    """All parameters share the mix, so even a few replicates determine it."""
    scale = np.where(d.any(axis=0), d.std(axis=0), np.inf)
    d, bumps = d[:_MOST_FOR_LEARNING] / scale, bumps[:_MOST_FOR_LEARNING].transpose(1, 0, 2)
    for _ in range(3):
        candidates = bumps @ (proxy.to_params_for(mix) / scale)
        guess = np.tensordot(mix, candidates, 1)
        candidates *= (guess * d).sum(axis=0) / np.maximum((guess**2).sum(axis=0), 1e-300)
        mix = _least_squares_near(candidates.reshape(mix.size, -1), d.ravel(), mix)
    return mix


def _least_squares_near(candidates: Array, target: Array, mix: Array) -> Array:
    normal = candidates @ candidates.T
    shrinkage = 1e-3 * np.trace(normal) / mix.size * np.eye(mix.size)
    if not shrinkage.any():
        return mix
    return np.linalg.solve(normal + shrinkage, candidates @ target + shrinkage @ mix)


def _cross_fitted(d: Array, bumps: Array, groups: Array, proxy: Proxy) -> tuple[Array, Array]:
    """Each replicate's proxy uses a mix of bumps that was learnt from other subsamples."""
    assert proxy.covariance is not None
    assert proxy.first_guess is not None
    count, n_bumps, width = bumps.shape
    blocks = proxy.covariance.reshape(n_bumps, width, n_bumps, width)
    inner = np.einsum("aibi->ab", blocks)
    standardised = d @ whiten(d.T @ d)[0]
    z, known = np.empty((count, width)), np.zeros((width, width))
    for fold in np.unique(groups % _FOLDS):
        held = groups % _FOLDS == fold
        others = np.flatnonzero(~held)[:_MOST_FOR_LEARNING]
        mix = learn_mix(standardised[others], bumps[others], proxy.first_guess)
        mix /= np.copysign(np.sqrt(max(mix @ inner @ mix, 1e-300)), mix @ inner @ proxy.first_guess)
        z[held] = mix @ bumps[held]
        known += held.mean() * np.einsum("a,aibj,b->ij", mix, blocks, mix, optimize=True)
    return z, known


def learn_mix(d: Array, bumps: Array, mix: Array) -> Array:
    """Alternate between the matrix that maps the proxy to the parameters, and the mix."""
    for _ in range(2):
        slopes = np.linalg.lstsq(mix @ bumps, d)[0]
        candidates = (bumps.transpose(1, 0, 2) @ slopes).reshape(mix.size, -1)
        mix = _least_squares_near(candidates, d.ravel(), mix)
    return mix


def _positive_part(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T
