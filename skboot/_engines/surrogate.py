"""A polynomial in the coefficients' deviations that stands in for a user's smooth statistic.

Calling the statistic for each of 10,000 replicates would cost far more than fitting them. With the
slopes g and the Hessian Q of one of its values, a deviation d changes that value by about

    t + d'Qd / 2 + a t^2 + b t^3 + c t^4,   where t = g'd.

The powers of t suffice for a function of one linear combination, such as a predicted probability
or an odds ratio. Q takes many more calls, so it is added only if they don't.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skboot._data.geometry import whiten
from skboot._data.matrices import unpack_pairs
from skboot._typing import Array

# From deviations (replicates, coefficients) to changes (replicates, values); NaN where it fails.
Changes = Callable[[Array], Array]

# The polynomial is tested on so many replicates, whose deviations are multiplied by the stretch.
# The test goes beyond 3 SDs unless all 32 lie within 1.5, which has the chance 0.87^32 = 1%.
_SURROGATE_TEST_REPLICATES = 32
_SURROGATE_STRETCH = 2
# The largest error in the test, as a share of the stretched replicates' SD. An omitted quadratic
# term that stays below this moves the end of a 95% interval by under 0.03 SEs.
_LARGEST_SURROGATE_ERROR = 0.03
# A replicate that is further out than this many SDs gets a real call. The test reaches about as
# far, and only 7 in a million normal deviations go beyond it.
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
    """Enough to test the polynomial on, and to show the coefficients' correlations roughly."""
    return max(4 * _SURROGATE_TEST_REPLICATES, 2 * n_coefficients)


def fit_surrogate(
    changes: Changes, deviations: Array, allows_calls: Callable[[int], bool]
) -> Surrogate | None:
    """Return a polynomial that reproduces `changes` on stretched `deviations`, if there is one.

    `allows_calls` is asked before each step, with the calls that it will have made by then.
    """
    deviations = deviations[np.isfinite(deviations).all(axis=1)]
    n_calls = 2 * deviations.shape[1] + _SURROGATE_TEST_REPLICATES
    if len(deviations) < _SURROGATE_TEST_REPLICATES or not deviations.any(axis=0).all():
        return None
    if not allows_calls(n_calls):
        return None
    covariance = deviations.T @ deviations / len(deviations)
    # Each coefficient's SD given the others. Its own SD would be far too long a step for the
    # coefficient of a year, say, whose moves the intercept offsets.
    steps = _SURROGATE_STEP / np.linalg.norm(whiten(covariance)[0], axis=1)
    slopes = (changes(np.diag(steps)) - changes(-np.diag(steps))) / 2 / steps[:, None]
    stretched = _SURROGATE_STRETCH * deviations[:_SURROGATE_TEST_REPLICATES]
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
    if not allows_calls(n_calls + more_calls):
        return None
    axes = whiten(covariance * np.outer(is_used, is_used))[0]
    hessians = _hessians(changes, (covariance @ axes).T * is_used)
    return _with_powers(replace(tangent, axes=axes, hessians=hessians), stretched, actual)


def _hessians(changes: Changes, directions: Array) -> Array:
    """(values, k, k): the second derivatives along k directions (rows), each one SD long.

    For a short move u, the changes at u and -u add up to u'Qu. With that for u, v and u + v,
    u'Qv follows.
    """
    first, second = np.triu_indices(len(directions))
    moves = _SURROGATE_STEP * (directions[first] + directions[second]) / 2
    forms = unpack_pairs((changes(moves) + changes(-moves)).T, len(directions))
    own = np.einsum("vii->vi", forms)
    return (2 * forms - (own[:, :, None] + own[:, None, :]) / 2) / _SURROGATE_STEP**2


def _with_powers(surrogate: Surrogate, deviations: Array, actual: Array) -> Surrogate | None:
    """Fit the powers of t by least squares, and judge each replicate by a fit to the others."""
    tangent = deviations @ surrogate.slopes
    spread = np.sqrt((tangent**2).mean(axis=0))
    unit = np.where(spread > 0, spread, 1) / _SURROGATE_STRETCH
    powers = (tangent / unit).T[:, :, None] ** _POWERS_OF_TANGENT  # (values, replicates, powers)
    remainder = actual - tangent - surrogate.quadratic_term(deviations)
    if not np.isfinite(remainder).all():
        return None
    inverse = np.linalg.pinv(powers)
    factors = np.einsum("vpr,rv->pv", inverse, remainder)
    residual = remainder - np.einsum("vrp,pv->rv", powers, factors)
    leverage = np.einsum("vrp,vpr->rv", powers, inverse)
    is_close = np.abs(residual) <= _LARGEST_SURROGATE_ERROR * spread * (1 - leverage)
    return replace(surrogate, tangent_spread=unit, factors=factors) if is_close.all() else None
