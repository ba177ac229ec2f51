"""Sharpen the covariance with a control variate.

Regress the deviations d on the proxy z, as d = M z + e. The covariance of z is known, so only
that of e is left to resampling: M Cov(z) M' + mean(e e'). This is positive semi-definite, and
tends to the plain bootstrap covariance however poor the proxy is.
"""

import numpy as np

from skboot._data.geometry import whiten
from skboot._pilot.proxy import Proxy
from skboot._resampling.tally import Estimate, Tally, design_effect, group_moments
from skboot._typing import Array

_FOLDS = 4
_MOST_FOR_LEARNING = 1500
_LEAST_GAIN = 0.9  # of the plain error


def best_estimate(tally: Tally, proxy: Proxy | None) -> Estimate:
    plain = tally.estimate()
    held_to_rtol = tally.held_to_rtol & np.isfinite(plain.error)
    if proxy is None or not held_to_rtol.any():
        return plain
    sharpened = _with_control(tally, proxy)
    if sharpened is None:
        return plain
    gain = np.sqrt(
        (sharpened.error[held_to_rtol] ** 2).sum() / (plain.error[held_to_rtol] ** 2).sum()
    )
    return sharpened if gain < _LEAST_GAIN else plain


def _with_control(tally: Tally, proxy: Proxy) -> Estimate | None:
    assert proxy.covariance is not None
    deviations, controls = tally.kept(), tally.kept_controls()
    given = tally.counts > 0
    is_complete = np.asarray(np.isfinite(deviations[:, given]).all(axis=1))
    count = int(is_complete.sum())
    width = proxy.mixed_width
    can_learn = count >= 2 * width + 20
    # Failures pick which replicates remain, and the known covariance isn't theirs.
    if (
        count < 0.995 * len(deviations)
        or count < proxy.fewest
        or (not can_learn and proxy.to_params is None)
    ):
        return None
    groups = (np.arange(len(deviations)) // tally.group_size)[is_complete]
    d, z, known = np.nan_to_num(deviations[is_complete]), controls[is_complete], proxy.covariance
    d, z = d - d.mean(axis=0), z - z.mean(axis=0)
    if proxy.first_guess is not None and can_learn and groups[-1] > groups[0]:
        z, known = _cross_fitted(d, z.reshape(count, proxy.n_factors, width), groups, proxy)
    elif proxy.first_guess is not None:
        mix = np.kron(proxy.first_guess[:, None], np.eye(width))
        z, known = z @ mix, mix.T @ known @ mix

    if can_learn:
        basis, _ = whiten(z.T @ z)
        z, known = z @ basis, _positive_part(basis.T @ known @ basis)
        slopes, n_slopes, overfit = z.T @ d, basis.shape[1], np.trace(known)
    else:  # one slope for each parameter
        guess = z @ proxy.to_params
        slopes = proxy.to_params * (
            (guess * d).sum(axis=0) / np.maximum((guess**2).sum(axis=0), 1e-300)
        )
        n_slopes, overfit = 1, 1 / count
    fitted = z @ slopes
    residual = d - fitted
    freedom = count - 1 - n_slopes
    # Noise in the slopes adds `overfit` times the residual covariance to the first term.
    leftover = residual.T @ residual / freedom * max(1 - overfit, 0)
    covariance = slopes.T @ known @ slopes + leftover

    variance = np.diag(covariance)
    contribution = np.zeros(deviations.shape)
    with np.errstate(all="ignore"):
        contribution[is_complete] = (d**2 - fitted**2) / variance
        spread = contribution[is_complete].var(axis=0) * (count / freedom) ** 2
        is_valid = np.broadcast_to(is_complete[:, None], deviations.shape)
        moments = group_moments(contribution, is_valid, tally.group_size)
        effect = design_effect(moments, np.ones_like(spread), spread, tally)
        error = np.sqrt(spread * effect / count + proxy.noise) / 2
    covariance[~given] = covariance[:, ~given] = np.nan
    return Estimate(covariance, error, used_control=True)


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
        normal = candidates @ candidates.T
        shrinkage = 1e-3 * np.trace(normal) / mix.size * np.eye(mix.size)
        if not shrinkage.any():
            break
        mix = np.linalg.solve(normal + shrinkage, candidates @ d.ravel() + shrinkage @ mix)
    return mix


def _positive_part(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T
