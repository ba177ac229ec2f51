"""What the rows of high leverage do to the coefficients, and to a subsample's SEs."""

from dataclasses import dataclass

import numpy as np

from skboot._data.geometry import WIDE
from skboot._data.matrices import chunks, dense, weighted_gram
from skboot._engines.influence import Influence
from skboot._pilot.overview import Overview
from skboot._problem.problem import Problem
from skboot._typing import Array

# A row's leverage is high beyond this multiple of the mean, or beyond the fixed value. Both are
# judgements: the usual rule of thumb is 2 or 3, and the error model's constants cover such rows.
_HIGH_LEVERAGE_FACTOR = 5
_ALWAYS_HIGH_LEVERAGE = 0.1
# Of N times the highest leverage squared. Below it, no leverage exceeds 0.7 / sqrt(N), and both
# effects are under a percent from N = 5,000 up.
_NEGLIGIBLE_LEVERAGE_EFFECT = 0.5
TYPICAL_SUBSAMPLE = 4000  # units, amid the 1,000 to 16,000 that the planner mostly chooses


@dataclass(frozen=True)
class LeaveOneOut:
    """Arrays have an entry for each design column.

    Leaving out row i shifts the coefficients by d_i = H^-1 x_i r_i / (1 - h_i), for a Hessian H,
    a residual r_i and a leverage h_i.
    """

    effective_rows: Array  # (sum d^2)^2 / sum d^4
    inflation: Array  # the jackknife's SE over the SE without the factor 1 / (1 - h)
    # A subsample's own fit errs by e, which adds x_i'e to the residual of a row that it holds
    # for sure. This is n times the relative bias that the rows of high leverage so give a variance.
    own_fit_bias: Array


def leave_one_out(problem: Problem, overview: Overview, influence: Influence) -> LeaveOneOut:
    pilot, width = overview.sample, len(overview.geometry.gram)
    X, weights = problem.linearisation.design(pilot.rows), pilot.rows.weight_or_ones
    hessian_weights = weights * problem.linearisation.terms(pilot.rows, X)[1]
    is_wide, total = width > WIDE, pilot.base.sum()
    if not is_wide:
        highest = (influence.norms(X) * hessian_weights).max()
        if highest**2 * total < _NEGLIGIBLE_LEVERAGE_EFFECT:
            return LeaveOneOut(np.full(width, np.inf), np.ones(width), np.zeros(width))

    stands_for = 1 / overview.row_importance().importance[overview.sample_ids]
    stands_for *= problem.units.ungrouped().multiplicity_of(overview.sample_ids)
    shares = pilot.base * hessian_weights * weights
    noise_weights = shares * np.maximum(stands_for - TYPICAL_SUBSAMPLE, 0)
    own_error = None  # n times the covariance of e; in a wide model, taken for a multiple of H^-1
    if not is_wide:
        noise = weighted_gram(overview.geometry.augment(X), noise_weights)
        own_error = influence.inverse @ noise @ influence.inverse
    multiple = noise_weights.sum() / (pilot.base @ hessian_weights)

    sums, fourths = np.zeros((4, width)), np.zeros(width)
    high_leverage = min(_HIGH_LEVERAGE_FACTOR * width / total, _ALWAYS_HIGH_LEVERAGE)
    for chunk in chunks(len(weights), width):
        rows, base = influence.of_rows(pilot.rows[chunk]), pilot.base[chunk]
        is_high = rows.leverage > high_leverage
        added = is_high * rows.norms * multiple  # n times the variance of x'e
        if own_error is not None:
            high = dense(rows.design[np.flatnonzero(is_high)])
            added[is_high] = np.einsum("ij,ij->i", high @ own_error, high)
        plain = (rows.residual**2).sum(axis=1) * rows.weights**2
        inflated, share = plain * rows.inflation**2, shares[chunk]
        factors = np.array([base * plain, base * inflated, share, share * added * rows.curvature])
        of_squares, of_fourths = rows.power_sums(factors, base * inflated**2)
        sums, fourths = sums + of_squares, fourths + of_fourths
    plain, inflated, share, excess = sums
    with np.errstate(all="ignore"):
        return LeaveOneOut(
            effective_rows=np.nan_to_num(inflated**2 / fourths, nan=np.inf),
            inflation=np.nan_to_num(np.sqrt(inflated / plain), nan=1),
            own_fit_bias=np.nan_to_num(excess / share),
        )
