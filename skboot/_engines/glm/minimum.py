"""The minimum of one penalised GLM loss in memory, and the basis that whitens its Hessian."""

from dataclasses import dataclass

import numpy as np

from skboot._engines.glm.families import Gaussian
from skboot._engines.glm.loss import Loss, Point
from skboot._engines.glm.newton import Problems, iterate
from skboot._typing import Array

# A direction with less than this share of its typical curvature is flat: its rows are absent or
# perfectly predicted. The value is a judgement: far above rounding error, and far below the share
# that one row in a million has.
_MIN_RELATIVE_CURVATURE = 1e-9
# A step raises a separated row's log-odds by about 1, so its direction is flat after about
# -log(1e-9) = 21 steps. This safeguard allows three times as many.
_MAX_STEPS_OF_ONE_FIT = 60


@dataclass(frozen=True)
class Minimum:
    """A point at or near the minimum, with the penalised Hessian H there."""

    point: Point
    basis: Array  # (params, k), with basis' H basis = I; spans the directions that have curvature
    flat: Array  # the other directions, as columns
    remaining_step: Array  # (k,): the Newton step from the point, which is basis' times the descent

    @property
    def theta(self) -> Array:
        """The point's coefficients after the Newton step that is left."""
        return self.point.theta + (self.basis @ self.remaining_step).reshape(self.point.theta.shape)


def refine_basis(typical: Array, hessian: Array) -> tuple[Array, Array]:
    """Whiten `hessian` within the span of `typical`, which roughly whitens it already.

    Return the whitening basis and the flat directions, both as columns.
    """
    near_identity = typical.T @ hessian @ typical
    try:
        inverse_root = np.linalg.inv(np.linalg.cholesky(near_identity)).T
        if (inverse_root**2).sum() < 1 / _MIN_RELATIVE_CURVATURE:
            return typical @ inverse_root, typical[:, :0]
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(near_identity)
    kept = values > _MIN_RELATIVE_CURVATURE
    return typical @ (vectors[:, kept] / np.sqrt(values[kept])), typical @ vectors[:, ~kept]


def minimise(loss: Loss, penalty: Array, start: Array, typical: Array, tolerance: float) -> Minimum:
    """Minimise loss + sum(penalty * theta^2) / 2, until no predictor moves by over `tolerance`."""
    problem = _OneLoss(loss, penalty, start, typical, tolerance)
    theta, remaining = iterate(
        problem, start.reshape(-1, 1), problem.descent(), _MAX_STEPS_OF_ONE_FIT
    )
    if not remaining.any():  # the iteration took the last step without evaluating the loss there
        problem.move_to(theta, 1.0)
        if not problem.is_quadratic:
            problem.refresh_hessian()
    remaining_step = problem.basis.T @ problem.descent()[:, 0]
    return Minimum(problem.point, problem.basis, problem.flat, remaining_step)


def tilted_to(theta: Array, loss: Loss, penalty: Array, typical: Array) -> Minimum:
    """Return the minimum of the loss plus the linear term that makes its gradient 0 at `theta`."""
    point = loss.at(theta)
    basis, flat = refine_basis(typical, loss.hessian(point) + np.diag(penalty))
    return Minimum(point, basis, flat, np.zeros(basis.shape[1]))


class _OneLoss(Problems):
    """A batch of one, which reuses a Hessian for as long as each step is under half the last."""

    def __init__(
        self, loss: Loss, penalty: Array, start: Array, typical: Array, tolerance: float
    ) -> None:
        self.loss, self.penalty, self.typical, self.tolerance = loss, penalty, typical, tolerance
        self.point, self.is_quadratic = loss.at(start), type(loss.family) is Gaussian
        self._move = self._last_move = np.inf  # the largest changes in a predictor
        self.refresh_hessian()

    def refresh_hessian(self) -> None:
        hessian = self.loss.hessian(self.point) + np.diag(self.penalty)
        self.basis, self.flat = refine_basis(self.typical, hessian)

    def descent(self) -> Array:
        return (self.loss.descent(self.point) - self.penalty * self.point.theta.ravel())[:, None]

    def newton_step(self, descent: Array) -> tuple[Array, Array]:
        if self._move > self._last_move / 2:
            self.refresh_hessian()
        self._last_move, self._origin = self._move, self.point.predictor
        step = self.basis @ (self.basis.T @ descent)
        self._change = (self.loss.design @ step.reshape(self.point.theta.shape).T).T
        if self.is_quadratic:
            return step, np.zeros(1)
        # Where a rare level is nearly flat, Newton's step leaps too far. So a predictor may
        # change by at most 2 plus half its own size.
        excess = (np.abs(self._change) / (2 + np.abs(self._origin) / 2)).max(initial=1)
        self._change /= excess
        self._full_move = np.abs(self._change).max(initial=0)
        return step / excess, np.array([self._full_move / self.tolerance])

    def move_to(self, theta: Array, fraction: float) -> None:
        predictor = self._origin + fraction * self._change
        self.point = self.loss.at(theta.reshape(self.point.theta.shape), predictor)

    def descent_at(self, position: Array, fraction: Array) -> Array:
        self.move_to(position, fraction[0])
        self._move = fraction[0] * self._full_move
        return self.descent()
