"""A GLM's weighted loss on some rows, and its minimum by Newton's method."""

from dataclasses import dataclass

import numpy as np

from skboot._data.matrices import join_columns, scale_rows, weighted_gram
from skboot._engines.glm.families import Curvature, Family, Gaussian
from skboot._typing import Array, Matrix

_MOST_STEPS = 60
# Curvature this far below a typical direction's: the rows are absent or perfectly predicted.
_FLAT = 1e-9


@dataclass(frozen=True)
class Point:
    theta: Array  # (outputs, design columns)
    predictor: Array
    residual: Array
    curvature: Curvature


@dataclass(frozen=True)
class Loss:
    family: Family
    design: Matrix
    response: Array
    weights: Array

    def at(self, theta: Array, predictor: Array | None = None) -> Point:
        if predictor is None:
            predictor = (self.design @ theta.T).T
        return Point(theta, predictor, *self.family.derivatives(self.response, predictor))

    def descent(self, point: Point) -> Array:
        """Minus the gradient, flat."""
        return self.design.T.dot((point.residual * self.weights).T).T.ravel()

    def hessian(self, point: Point, dtype: type = np.float64) -> Array:
        design, (n_outputs, width) = self.design.astype(dtype, copy=False), point.theta.shape
        blocks = np.zeros((n_outputs, width, n_outputs, width))
        shared = None
        for (a, b), curvature in point.curvature.items():
            if shared is None or type(self.family) is not Gaussian:
                shared = weighted_gram(design, (self.weights * curvature).astype(dtype))
            blocks[a, :, b] = blocks[b, :, a] = shared
        return blocks.reshape(n_outputs * width, -1)


def row_gradients(design: Matrix, residual: Array) -> Matrix:
    """(rows, params) from residuals of shape (outputs, rows)."""
    return join_columns([scale_rows(design, output) for output in residual])


@dataclass(frozen=True)
class Minimum:
    point: Point
    basis: Array  # whitens the Hessian, in the directions that have curvature
    flat: Array  # the other directions, as columns
    slope: Array  # what is left of the descent direction, in `basis`

    @property
    def theta(self) -> Array:
        return self.point.theta + (self.basis @ self.slope).reshape(self.point.theta.shape)


def refine_basis(typical: Array, hessian: Array) -> tuple[Array, Array]:
    """Whiten `hessian` within the span of `typical`, which roughly whitens it already."""
    near_identity = typical.T @ hessian @ typical
    try:
        inverse_root = np.linalg.inv(np.linalg.cholesky(near_identity)).T
        if (inverse_root**2).sum() < 1 / _FLAT:
            return typical @ inverse_root, typical[:, :0]
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(near_identity)
    kept = values > _FLAT
    return typical @ (vectors[:, kept] / np.sqrt(values[kept])), typical @ vectors[:, ~kept]


def minimise(loss: Loss, penalty: Array, start: Array, typical: Array, tolerance: float) -> Minimum:
    """Iterate until the predictor moves by less than `tolerance`.

    A Hessian is reused for as long as steps shrink quickly.
    """

    def descent_at(point: Point) -> Array:
        return loss.descent(point) - penalty * point.theta.ravel()

    def basis_at(point: Point) -> tuple[Array, Array]:
        return refine_basis(typical, loss.hessian(point) + np.diag(penalty))

    point = loss.at(start)
    descent = descent_at(point)
    is_quadratic = type(loss.family) is Gaussian
    basis, flat = basis_at(point)
    last_move = np.inf
    for _ in range(_MOST_STEPS):
        step = basis @ (basis.T @ descent)
        change = (loss.design @ step.reshape(start.shape).T).T
        if not is_quadratic:  # where a rare level is nearly flat, Newton's step leaps too far
            shortening = max((np.abs(change) / (2 + np.abs(point.predictor) / 2)).max(initial=0), 1)
            step, change = step / shortening, change / shortening
        progress = descent @ step
        for _ in range(40):
            trial = loss.at(point.theta + step.reshape(start.shape), point.predictor + change)
            trial_descent = descent_at(trial)
            move = np.abs(change).max(initial=0)
            if is_quadratic or move < tolerance or not overshoots(trial_descent @ step, progress):
                break
            step, change, progress = step / 2, change / 2, progress / 2
        point, descent = trial, trial_descent
        if is_quadratic:
            break
        if move < tolerance or not move < last_move / 2:
            basis, flat = basis_at(point)
        if move < tolerance:
            break
        last_move = move
    return Minimum(point, basis, flat, basis.T @ descent)


def tilted_to(theta: Array, loss: Loss, penalty: Array, typical: Array) -> Minimum:
    """The minimum of the loss plus the linear term that puts it at `theta`."""
    point = loss.at(theta)
    basis, flat = refine_basis(typical, loss.hessian(point) + np.diag(penalty))
    return Minimum(point, basis, flat, np.zeros(basis.shape[1]))


def overshoots(slope_after: Array | float, slope_before: Array | float) -> Array:
    """Whether a step went well past the minimum along its line, or out of the loss's domain."""
    return ~np.greater_equal(slope_after, -0.5 * slope_before)
