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

from skboot._typing import Array

# From deviations (replicates, coefficients) to changes (replicates, values); NaN where it fails.
Changes = Callable[[Array], Array]

# The polynomial is tested on so many replicates, whose deviations are multiplied by the stretch.
# The test goes beyond 3 SDs unless all 32 lie within 1.5, which has the chance 0.87^32 = 1%.
SURROGATE_TEST_REPLICATES = 32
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
    hessians: Array | None = None  # (values, used, used), for the coefficients that have a slope

    @property
    def is_used(self) -> Array:
        return np.asarray(self.slopes.any(axis=1))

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
            changes += self._quadratic_term(deviations) + t * t * (a + t * (b + t * c))
        if has_gaps:
            changes[is_lost @ (self.slopes != 0)] = np.nan
        return changes, is_far

    def _quadratic_term(self, deviations: Array) -> Array | float:
        if self.hessians is None:
            return 0.0
        used = deviations[:, self.is_used]
        return np.column_stack([((used @ each) * used).sum(axis=1) / 2 for each in self.hessians])


def fit_surrogate(
    changes: Changes, deviations: Array, allows_calls: Callable[[int], bool]
) -> Surrogate | None:
    """Return a polynomial that reproduces `changes` on stretched `deviations`, if there is one.

    `allows_calls` is asked before each step, with the calls that it will have made by then.
    """
    spread = np.sqrt((deviations**2).mean(axis=0))
    n_calls = 2 * spread.size + len(deviations)
    if not ((spread > 0).all() and allows_calls(n_calls)):
        return None
    steps = _SURROGATE_STEP * spread
    up, down = changes(np.diag(steps)), changes(-np.diag(steps))
    tangent = Surrogate((up - down) / 2 / steps[:, None], spread)
    stretched = _SURROGATE_STRETCH * deviations
    actual = changes(stretched)
    if not (np.isfinite(actual).all() and np.isfinite(tangent.slopes).all()):
        return None
    if found := _with_powers(tangent, stretched, actual):
        return found
    used = np.flatnonzero(tangent.is_used)
    first, second = np.triu_indices(used.size, 1)
    is_small = 2 * first.size <= _MOST_CALLS_FOR_HESSIAN
    if not (is_small and used.size**2 * actual.shape[1] <= _MOST_HESSIAN_CELLS):
        return None
    if not allows_calls(n_calls + 2 * first.size):
        return None
    # f(u + v) + f(-u - v) = u'Qu + v'Qv + 2 u'Qv, but for terms of the fourth order.
    moves, diagonal = np.diag(steps)[used], (up + down)[used]
    both = moves[first] + moves[second]
    hessians = np.zeros((used.size, used.size, actual.shape[1]))
    mixed = (changes(both) + changes(-both) - diagonal[first] - diagonal[second]) / 2
    hessians[first, second] = hessians[second, first] = mixed
    hessians[np.diag_indices(used.size)] = diagonal
    hessians = hessians.T / np.outer(steps[used], steps[used])
    return _with_powers(replace(tangent, hessians=hessians), stretched, actual)


def _with_powers(surrogate: Surrogate, deviations: Array, actual: Array) -> Surrogate | None:
    """Fit the powers of t by least squares, and judge each replicate by a fit to the others."""
    tangent = deviations @ surrogate.slopes
    spread = np.sqrt((tangent**2).mean(axis=0))
    unit = np.where(spread > 0, spread, 1) / _SURROGATE_STRETCH
    powers = (tangent / unit).T[:, :, None] ** _POWERS_OF_TANGENT  # (values, replicates, powers)
    remainder, inverse = (
        actual - tangent - surrogate._quadratic_term(deviations),
        np.linalg.pinv(powers),
    )
    factors = np.einsum("vpr,rv->pv", inverse, remainder)
    residual = remainder - np.einsum("vrp,pv->rv", powers, factors)
    leverage = np.einsum("vrp,vpr->rv", powers, inverse)
    is_close = np.abs(residual) <= _LARGEST_SURROGATE_ERROR * spread * (1 - leverage)
    return replace(surrogate, tangent_spread=unit, factors=factors) if is_close.all() else None
