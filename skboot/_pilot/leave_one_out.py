"""What the rows of high leverage do to the coefficients, and to a subsample's SEs."""

from dataclasses import dataclass

import numpy as np

from skboot._data.geometry import WIDE, Pulls, whiten
from skboot._data.matrices import chunks, dense, row_norms, weighted_gram
from skboot._pilot.overview import Overview
from skboot._problem.problem import Problem
from skboot._typing import Array

_HIGH_LEVERAGE = 5  # times the mean; the planner's usual constants cover the rows below
_ALWAYS_HIGH = 0.1
_NEGLIGIBLE = 0.5  # N times the highest leverage squared; below, both effects are under a percent
_TYPICAL_SIZE = 4000  # rows that a subsample of this size is sure to hold add no noise


@dataclass(frozen=True)
class LeaveOneOut:
    """Arrays have an entry for each design column.

    Leaving out row i shifts the coefficients by d_i = H^-1 x_i r_i / (1 - h_i), for a Hessian H,
    a residual r_i and a leverage h_i.
    """

    carriers: Array  # (sum d^2)^2 / sum d^4: the effective number of rows
    inflation: Array  # the jackknife's SE over the SE without the factor 1 / (1 - h)
    # A subsample's own fit errs by e, which adds x_i'e to the residual of a row that it holds
    # for sure. This is n times the relative bias that the rows of high leverage so give a variance.
    own_fit_bias: Array


def leave_one_out(problem: Problem, overview: Overview) -> LeaveOneOut:
    pilot, geometry, width = overview.sample, overview.geometry, len(overview.geometry.gram)
    X, weights = problem.linearisation.design(pilot.rows), pilot.rows.weight_or_ones
    design = geometry.augment(X)
    residual, curvature = problem.linearisation.terms(pilot.rows, X)
    stiffness = weights * curvature
    basis = geometry.whitener
    if not (curvature == 1).all():
        basis = whiten(weighted_gram(design, pilot.base * stiffness))[0]
    is_wide, total = width > WIDE, pilot.base.sum()
    if not is_wide and (row_norms(design, basis) * stiffness).max() ** 2 * total < _NEGLIGIBLE:
        return LeaveOneOut(np.full(width, np.inf), np.ones(width), np.zeros(width))

    pulls = Pulls.of(geometry, basis, X)
    stands_for = 1 / overview.row_importance().importance[overview.sample_ids]
    stands_for *= problem.units.ungrouped().multiplicity_of(overview.sample_ids)
    noise_weights = pilot.base * stiffness * weights * np.maximum(stands_for - _TYPICAL_SIZE, 0)
    own_error = None  # in a wide model, taken for a multiple of the inverse
    if not is_wide:
        own_error = pulls.inverse @ weighted_gram(design, noise_weights) @ pulls.inverse

    size = (residual**2).sum(axis=1) * weights**2
    plain, shifts, squares, shares, excess = np.zeros((5, width))
    for chunk in chunks(len(weights), width):
        (pull, reach), base = pulls(design[chunk]), pilot.base[chunk]
        pull, leverage = np.square(pull, dtype=np.float64), reach * stiffness[chunk]
        is_high = leverage > min(_HIGH_LEVERAGE * width / total, _ALWAYS_HIGH)
        added = is_high * reach * noise_weights.sum() / (pilot.base @ stiffness)
        if own_error is not None:
            high = dense(design[chunk][np.flatnonzero(is_high)])
            added[is_high] = np.einsum("ij,ij->i", high @ own_error, high)
        # A row of leverage 1 decides a direction alone, and has no finite shift.
        with np.errstate(all="ignore"):
            grown = size[chunk] * np.where(leverage < 1 - pulls.rounding, (1 - leverage) ** -2, 0)
        share = base * stiffness[chunk] * weights[chunk]
        sums = (
            np.array([base * size[chunk], base * grown, share, share * added * curvature[chunk]])
            @ pull
        )
        plain, shifts, shares, excess = np.array([plain, shifts, shares, excess]) + sums
        squares += (base * grown**2) @ pull**2
    with np.errstate(all="ignore"):
        return LeaveOneOut(
            carriers=np.nan_to_num(shifts**2 / squares, nan=np.inf),
            inflation=np.nan_to_num(np.sqrt(shifts / plain), nan=1),
            own_fit_bias=np.nan_to_num(excess / shares),
        )
