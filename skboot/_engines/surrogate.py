"""A polynomial in the coefficients' deviations that stands in for a user's smooth statistic.

Calling the statistic for each of 10,000 replicates would cost far more than fitting them. With the
slopes g and the Hessian Q of one of its values, a deviation d changes that value by about

    t + d'Qd / 2 + a t^2 + b t^3 + c t^4,   where t = g'd.

The powers of t suffice for a function of one linear combination, such as a predicted probability
or an odds ratio. Q takes many more calls, so it is added only where those powers fail the test.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skboot._data.geometry import whiten
from skboot._data.matrices import unpack_pairs
from skboot._typing import Array

# From deviations (replicates, coefficients) to changes (replicates, values); NaN where it fails.
Changes = Callable[[Array], Array]

# The polynomial is tested on replicates whose deviations are multiplied by these factors. The first
# 16 cover the bulk. The other 32 look for jumps in the tails: they all miss one that lies 3 SDs to
# one side with the chance 0.84^32 = 0.4%.
_SURROGATE_STRETCHES = np.repeat([1.5, 3.0], [16, 32])
# The largest error in each, in SDs of the statistic. An omitted quadratic term that stays below the
# first moves the end of a 95% interval by under 0.02 SDs. The second allows a cubic term to grow.
_LARGEST_SURROGATE_ERRORS = np.repeat([0.03, 0.24], [16, 32])
# A replicate that is further out than this many SDs gets a real call. The test mostly reaches
# further, and only 7 in a million normal deviations go beyond it.
_SURROGATE_RANGE_IN_SDS = 4.5
# In SEs. Its square, times the third derivative, is the slopes' error. A much shorter step would
# leave too few digits of a statistic that computes in single precision.
_SURROGATE_STEP = 0.02
_POWERS_OF_TANGENT = np.array([2, 3, 4])
_MOST_CALLS_FOR_HESSIAN = 1000  # a fifth of the 5,000 replicates that rtol=0.01 needs
_MOST_HESSIAN_CELLS = 200_000  # of all values; each costs a replicate two operations


@dataclass(frozen=True)
class Surrogate:
    slopes: Array  # (coefficients, values)
    spread: Array | None = None  # (coefficients,): their SDs; None if the statistic is linear
    tangent_spread: Array | None = None  # (values,): the SD of t, in whose units the powers are
    factors: Array | None = None  # (powers, values): a, b and c
    axes: Array | None = None  # (coefficients, k): whiten the deviations of those with a slope
    hessians: Array | None = None  # (values, k, k), along those axes

    def __call__(self, deviations: Array) -> tuple[Array, Array]:
        """Return the changes (replicates, values), and which replicates are beyond its range."""
        is_lost = np.isnan(deviations)
        if has_gaps := is_lost.any():
            deviations = np.where(is_lost, 0, deviations)
        changes, is_far = deviations @ self.slopes, np.zeros(len(deviations), dtype=bool)
        if self.spread is not None and self.factors is not None:
            t = changes / self.tangent_spread
            for scaled in (t, deviations / self.spread):
                is_far |= np.abs(scaled).max(axis=1) > _SURROGATE_RANGE_IN_SDS
            a, b, c = self.factors
            changes += self.quadratic_term(deviations) + t * t * (a + t * (b + t * c))
        if has_gaps:
            changes[is_lost @ (self.slopes != 0)] = np.nan
        return changes, is_far

    def quadratic_term(self, deviations: Array) -> Array | float:
        if self.hessians is None:
            return 0.0
        z = deviations @ self.axes
        return np.column_stack([((z @ each) * z).sum(axis=1) / 2 for each in self.hessians])


def replicates_for_surrogate(n_coefficients: int) -> int:
    """How many replicates `fit_surrogate` needs, to estimate their covariance and for its test."""
    return max(3 * _SURROGATE_STRETCHES.size, 2 * n_coefficients)


def fit_surrogate(
    changes: Changes, deviations: Array, allows_calls: Callable[[int, int], bool]
) -> Surrogate | None:
    """Return a polynomial that reproduces `changes` on stretched `deviations`, if there is one.

    `allows_calls(n, most)` says whether there is time for n calls of the statistic in all. If there
    isn't, the user is told which budget allows `most` calls, since the Hessian may be needed too.
    """
    deviations = deviations[np.isfinite(deviations).all(axis=1)]
    width = deviations.shape[1]
    n_calls = 2 * width + _SURROGATE_STRETCHES.size
    if len(deviations) < _SURROGATE_STRETCHES.size or not deviations.any(axis=0).all():
        return None
    if not allows_calls(n_calls, n_calls + min(width * (width + 1), _MOST_CALLS_FOR_HESSIAN)):
        return None
    covariance = deviations.T @ deviations / len(deviations)
    # Each coefficient's SD given the others. Its own SD would be far too long a step for the
    # coefficient of a year, say, whose moves the intercept offsets.
    steps = _SURROGATE_STEP / np.linalg.norm(whiten(covariance)[0], axis=1)
    slopes = (changes(np.diag(steps)) - changes(-np.diag(steps))) / 2 / steps[:, None]
    stretched = _SURROGATE_STRETCHES[:, None] * deviations[: _SURROGATE_STRETCHES.size]
    actual, tangent = changes(stretched), Surrogate(slopes, np.sqrt(np.diag(covariance)))
    if not (np.isfinite(actual).all() and np.isfinite(slopes).all()):
        return None
    if found := _with_powers(tangent, stretched, actual):
        return found
    is_used = slopes.any(axis=1)
    n_used = np.count_nonzero(is_used)
    more_calls = n_used * (n_used + 1)
    is_small = more_calls * actual.shape[1] <= _MOST_HESSIAN_CELLS
    if not (0 < more_calls <= _MOST_CALLS_FOR_HESSIAN and is_small):
        return None
    if not allows_calls(n_calls + more_calls, n_calls + more_calls):
        return None
    axes = whiten(covariance * np.outer(is_used, is_used))[0]
    hessians = _hessians(changes, (covariance @ axes).T * is_used)
    return _with_powers(replace(tangent, axes=axes, hessians=hessians), stretched, actual)


def _hessians(changes: Changes, directions: Array) -> Array:
    """(values, k, k): the second derivatives along k directions (rows), each one SD long.

    For a short move u, the changes at u and -u add up to q(u) = u'Qu. Then
    u'Qv = 2 q((u + v) / 2) - (q(u) + q(v)) / 2.
    """
    first, second = np.triu_indices(len(directions))
    moves = _SURROGATE_STEP * (directions[first] + directions[second]) / 2
    forms = unpack_pairs((changes(moves) + changes(-moves)).T, len(directions))
    own = np.einsum("vii->vi", forms)
    return (2 * forms - (own[:, :, None] + own[:, None, :]) / 2) / _SURROGATE_STEP**2


def _with_powers(surrogate: Surrogate, deviations: Array, actual: Array) -> Surrogate | None:
    """Fit the powers of t by least squares, and judge each replicate by a fit to the others."""
    tangent = deviations @ surrogate.slopes
    spread = np.sqrt(((tangent.T / _SURROGATE_STRETCHES) ** 2).mean(axis=1))
    unit, limits = np.where(spread > 0, spread, 1), _LARGEST_SURROGATE_ERRORS[:, None]
    # Each replicate is divided by its limit. The powers are (values, replicates, powers).
    powers = (tangent / unit).T[:, :, None] ** _POWERS_OF_TANGENT / limits
    remainder = (actual - tangent - surrogate.quadratic_term(deviations)) / limits
    if not np.isfinite(remainder).all():
        return None
    inverse = np.linalg.pinv(powers)
    factors = np.einsum("vpr,rv->pv", inverse, remainder)
    residual = remainder - np.einsum("vrp,pv->rv", powers, factors)
    leverage = np.einsum("vrp,vpr->rv", powers, inverse)
    is_close = np.abs(residual) <= spread * (1 - leverage)
    return replace(surrogate, tangent_spread=unit, factors=factors) if is_close.all() else None
