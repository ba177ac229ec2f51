"""Each row's score and leverage, and the shift of the fit when a row or a unit is left out.

Row i has the design row x_i, the weight w_i, the residual r_i and the curvature c_i. Then

    score       s_i = w_i r_i x_i
    Hessian     H   = sum of w_i c_i x_i x_i'
    leverage    h_i = w_i c_i x_i' H^-1 x_i
    shift       d_i = H^-1 s_i / (1 - h_i), the fit less the fit without the row.

A unit g of several rows has the shift (H - H_g)^+ s_g, from its rows' sums H_g and s_g.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skboot._data.coded import Coded
from skboot._data.geometry import WIDE, Geometry, whiten
from skboot._data.matrices import weighted_gram
from skboot._data.rows import Rows, Sample
from skboot._engines.linearisation import Linearisation
from skboot._typing import Array, Matrix

# A leverage that is this close to 1 counts as 1. The gap is the rounding error times the largest
# accepted condition number: 1e-16 x 1e9 in double precision, and 1e-7 x 1e3 in single.
LEVERAGE_ROUNDING = 1e-7
_LEVERAGE_ROUNDING_IN_FLOAT32 = 1e-4


@dataclass(frozen=True)
class RowInfluence:
    """The quantities of the module's formulas, for some rows."""

    design: Matrix  # (rows, design columns): x, centred
    weights: Array  # (rows,)
    residual: Array  # (rows, outputs)
    curvature: Array  # (rows,)
    sensitivity: Array  # (rows, design columns): H^-1 x, for the coefficients of the raw columns
    norms: Array  # (rows,): x' H^-1 x
    rounding: float  # of a leverage

    @property
    def leverage(self) -> Array:
        return self.norms * self.curvature * self.weights

    @property
    def inflation(self) -> Array:
        """1 / (1 - h). It is 0 for a row that decides a direction alone, and so has no shift."""
        free = 1 - self.leverage
        return np.divide(1, free, out=np.zeros_like(free), where=free > self.rounding)

    def power_sums(self, of_squares: Array, of_fourths: Array) -> tuple[Array, Array]:
        """Sums over the rows of the sensitivity squared, and to the fourth power.

        Each argument holds some sets of weights for the rows, in the shape (sets, rows).
        """
        powers = np.square(self.sensitivity, dtype=np.float64)
        return of_squares @ powers, of_fourths @ np.square(powers, out=powers)

    def shifts(self) -> Array:
        """(rows, outputs, design columns)."""
        factors = self.residual * (self.weights * self.inflation)[:, None]
        return factors[:, :, None] * self.sensitivity[:, None]


@dataclass(frozen=True)
class Influence:
    """Computes `RowInfluence` against one H, whose inverse is `basis @ basis.T`."""

    model: Linearisation
    geometry: Geometry
    basis: Array  # (design columns, k)

    @classmethod
    def of_design(cls, model: Linearisation, geometry: Geometry) -> "Influence":
        """With the design's Gram matrix for H, which stays invertible under separation."""
        return cls(model, geometry, geometry.whitener)

    def of_loss(self, sample: Sample) -> "Influence":
        """Use the loss's Hessian on the sample as H. Under least squares, that changes nothing."""
        X = self.model.design(sample.rows)
        curvature = self.model.terms(sample.rows, X)[1]
        if (curvature == 1).all():
            return self
        hessian = weighted_gram(self.geometry.augment(X), sample.row_weights * curvature)
        return Influence(self.model, self.geometry, whiten(hessian)[0])

    @cached_property
    def inverse(self) -> Array:
        """H^-1. A wide model gets single precision if its design bears that, at half the time."""
        is_single = len(self.basis) > WIDE and self.geometry.is_well_conditioned
        basis = self.basis.astype(np.float32) if is_single else self.basis
        return basis @ basis.T

    def of_rows(self, rows: Rows) -> RowInfluence:
        X, inverse = self.model.design(rows), self.inverse
        design = self.geometry.augment(X).astype(inverse.dtype, copy=False)
        sensitivity = design @ inverse
        if sparse.issparse(design):  # which is never centred
            norms = (design * sensitivity).sum(axis=1)
        else:
            norms = np.einsum("ij,ij->i", sensitivity, design)
            if self.geometry.intercept:
                sensitivity[:, 0] -= sensitivity[:, 1:] @ self.geometry.centre
        is_single = inverse.dtype == np.float32
        rounding = _LEVERAGE_ROUNDING_IN_FLOAT32 if is_single else LEVERAGE_ROUNDING
        residual, curvature = self.model.terms(rows, X)
        return RowInfluence(
            design, rows.weight_or_ones, residual, curvature, sensitivity, norms, rounding
        )

    def norms(self, X: Matrix) -> Array:
        """x' H^-1 x for each row of X, without a copy of X: for a pass over all the data."""
        slopes, offset = self._affine_map
        if isinstance(X, Coded):
            return X.squared_norms(slopes, offset)
        mapped = slopes.T @ X.T  # BLAS is a third faster with the long side last
        mapped += offset[:, None]
        return np.einsum("ij,ij->j", mapped, mapped)

    @cached_property
    def _affine_map(self) -> tuple[Array, Array]:
        """`basis` applied to [1, x - centre], as slopes on x and an offset."""
        if not self.geometry.intercept:
            return np.ascontiguousarray(self.basis), np.zeros(self.basis.shape[1])
        slopes = np.ascontiguousarray(self.basis[1:])
        return slopes, self.basis[0] - self.geometry.centre @ slopes


def inverses_without(hessians: Array) -> Array:
    """(units, k, k): (H - H_g)^+ for each unit's H_g, in coordinates in which H is the identity.

    The pseudo-inverse leaves alone any direction that only the deleted unit spans.
    """
    remaining = np.eye(hessians.shape[1]) - hessians
    # The trace bounds the largest eigenvalue, so these can't come near losing a direction.
    is_regular = np.einsum("gii->g", hessians) < 0.5
    remaining[is_regular] = np.linalg.inv(remaining[is_regular])
    values, vectors = np.linalg.eigh(remaining[~is_regular])
    inverted = np.divide(1, values, out=np.zeros_like(values), where=values > LEVERAGE_ROUNDING)
    remaining[~is_regular] = (vectors * inverted[:, None, :]) @ vectors.transpose(0, 2, 1)
    return remaining


def deletion_steps(inverses: Array, scores: Array) -> Array:
    """(units, k): the step from the full fit to the fit without each unit, -(H - H_g)^+ s_g.

    It is the negative of the shift.
    """
    return -(inverses @ scores[:, :, None])[:, :, 0]
