"""A GLM's weighted loss on some rows, with its gradient and Hessian."""

from dataclasses import dataclass

import numpy as np

from skboot._data.matrices import join_columns, scale_rows, weighted_gram
from skboot._engines.glm.families import Curvature, Family, Gaussian
from skboot._typing import Array, Matrix


@dataclass(frozen=True)
class Point:
    """Coefficients, and the derivatives of each row's loss there (see `families`)."""

    theta: Array  # (outputs, design columns)
    predictor: Array  # (outputs, rows)
    residual: Array  # (outputs, rows)
    curvature: Curvature


@dataclass(frozen=True)
class Loss:
    """The sum over rows of weight_i * loss(response_i, theta x_i + offset_i), unpenalised."""

    family: Family
    design: Matrix
    response: Array
    weights: Array
    offset: Array | None = None

    def __getitem__(self, rows: Array | slice) -> "Loss":
        offset = None if self.offset is None else self.offset[rows]
        return Loss(
            self.family, self.design[rows], self.response[:, rows], self.weights[rows], offset
        )

    def predictor(self, theta: Array) -> Array:
        product = (self.design @ theta.T).T
        return product if self.offset is None else product + self.offset

    def at(self, theta: Array, predictor: Array | None = None) -> Point:
        if predictor is None:
            predictor = self.predictor(theta)
        return Point(theta, predictor, *self.family.derivatives(self.response, predictor))

    def descent(self, point: Point) -> Array:
        """Return minus the gradient, X'(weights * residual), in the order of `theta.ravel()`."""
        return self.design.T.dot((point.residual * self.weights).T).T.ravel()

    def hessian(self, point: Point, dtype: type = np.float64) -> Array:
        """Return X' diag(weights * curvature) X, with one block for each pair of outputs."""
        design, (n_outputs, width) = self.design.astype(dtype, copy=False), point.theta.shape
        blocks = np.zeros((n_outputs, width, n_outputs, width))
        shared = None
        for (a, b), curvature in point.curvature.items():
            if shared is None or type(self.family) is not Gaussian:
                shared = weighted_gram(design, (self.weights * curvature).astype(dtype))
            blocks[a, :, b] = blocks[b, :, a] = shared
        return blocks.reshape(n_outputs * width, -1)


def row_gradients(design: Matrix, residual: Array) -> Matrix:
    """Return the scores, residual_i * x_i, as (rows, params) from residuals (outputs, rows)."""
    return join_columns([scale_rows(design, output) for output in residual])
