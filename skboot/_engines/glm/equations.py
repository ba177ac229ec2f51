"""The estimating equations of many resamples of the same rows, and their solution.

A move is a replicate's change in the coefficients. Moves and descents are (k, replicates), in
coordinates that whiten the Hessian at the base weights.
"""

from dataclasses import dataclass

import numpy as np

from skboot._engines.glm.families import Curvature, Gaussian
from skboot._engines.glm.iterated_rows import IteratedRows
from skboot._engines.glm.newton import Problems, iterate
from skboot._typing import Array

# A replicate that still moves after this many steps is taken to be separated. A judgement: fewer
# would reject slow replicates, and more would cost time. From about 23 steps, the ridge below would
# also exceed a separated direction's curvature, e^-steps, and hide that it still moves.
_MAX_STEPS_OF_A_REPLICATE = 20
# Added to each Hessian, whose typical eigenvalue is 1, so that a replicate that lacks a level
# leaves that direction where it was. A judgement: well above rounding, and far below any tolerance.
_REPLICATE_HESSIAN_RIDGE = 1e-10
# Steps are cut to this many times a typical move. A judgement: few replicates move so far, and
# a step along a nearly flat direction would go much further.
_MAX_STEP_IN_TYPICAL_MOVES = 4
_MAX_CONJUGATE_GRADIENT_STEPS = 200  # a safeguard; without rounding, k steps always suffice
# A replicate that changes some predictor by more than this is solved again, precisely. A judgement:
# that row's curvature may have fallen by a factor of e^2.5 = 12. Lower values cost time.
_PREDICTOR_CHANGE_NEEDING_PRECISION = 2.5
_PRECISE_RELATIVE_RESIDUAL = 1e-6  # of conjugate gradients in that second solution; a judgement


@dataclass(frozen=True)
class ResampleEquations:
    """For each replicate, (descent of `rows` at the move) + offset - H move = 0.

    The last two terms are a quadratic model of the penalty and of the linearised rows. Its H is
    `shared_hessian`, plus the replicate's own `hessian_change` and `penalty_change`.
    """

    rows: IteratedRows
    counts: Array  # (iterated rows, replicates)
    offset: Array  # (k, replicates)
    shared_hessian: Array  # (k, k)
    hessian_change: Array | None  # (replicates, k, k)
    penalty_change: tuple[Array, Array] | None  # a factor for each replicate, times (k, k)

    def select(self, columns: Array) -> "ResampleEquations":
        hessian, penalty = self.hessian_change, self.penalty_change
        return ResampleEquations(
            self.rows,
            self.counts[:, columns],
            self.offset[:, columns],
            self.shared_hessian,
            None if hessian is None else hessian[columns],
            None if penalty is None else (penalty[0][columns], penalty[1]),
        )

    def at(self, moves: Array) -> tuple[Array, Curvature]:
        """Return the equations' left side, and the iterated rows' curvatures times their counts."""
        descent, curvature = self.rows.at(moves, self.counts)
        return descent + self.offset - self._model_hessians_times(moves), curvature

    def newton_step(self, descent: Array, curvature: Curvature, precision: float) -> Array:
        """Solve with each replicate's whole Hessian, to a relative residual of `precision`."""
        if not self.rows.has_explicit_hessians:
            return self._conjugate_gradients(descent, curvature, precision)
        hessians = self.rows.hessians(curvature)
        hessians += self.shared_hessian + _REPLICATE_HESSIAN_RIDGE * np.eye(len(descent))
        if self.hessian_change is not None:
            hessians += self.hessian_change
        if self.penalty_change is not None:
            hessians += np.multiply.outer(*self.penalty_change)
        return np.linalg.solve(hessians, descent.T[:, :, None])[:, :, 0].T

    def solve(self, tolerance: float, min_curvature: float = 0.0) -> tuple[Array, Array]:
        """Return the moves, and the next steps of replicates that didn't converge (else zero).

        `tolerance` is relative to a typical move. A replicate is taken to have no finite solution
        if the curvature along its step falls below `min_curvature`.
        """
        descent, curvature = self.rows.at_start(self.counts)
        descent += self.offset
        if type(self.rows.family) is Gaussian:
            moves = self.newton_step(descent, curvature, tolerance**2)
            return moves, np.zeros_like(moves)
        batch = _Batch(self, curvature, _typical_move(descent), tolerance, tolerance, min_curvature)
        moves, drift = iterate(batch, np.zeros_like(descent), descent, _MAX_STEPS_OF_A_REPLICATE)
        if self.rows.has_explicit_hessians:
            return moves, drift
        # Loose conjugate gradients overlook a direction that has all but lost its curvature.
        change = np.abs(self.rows.predictor_change(moves)).max(axis=(0, 1), initial=0)
        change *= self.rows.family.steepness
        if (is_far := change > _PREDICTOR_CHANGE_NEEDING_PRECISION).any():
            far, start = self.select(is_far), moves[:, is_far]
            typical, (descent, curvature) = _typical_move(descent[:, is_far]), far.at(start)
            batch = _Batch(
                far, curvature, typical, tolerance, _PRECISE_RELATIVE_RESIDUAL, min_curvature
            )
            again = iterate(batch, start, descent, _MAX_STEPS_OF_A_REPLICATE)
            moves[:, is_far], drift[:, is_far] = again
        return moves, drift

    def _model_hessians_times(self, vectors: Array) -> Array:
        product = self.shared_hessian @ vectors
        if self.hessian_change is not None:
            product += np.einsum("bij,jb->ib", self.hessian_change, vectors)
        if self.penalty_change is not None:
            product += self.penalty_change[0] * (self.penalty_change[1] @ vectors)
        return product

    def _conjugate_gradients(self, descent: Array, curvature: Curvature, precision: float) -> Array:
        step, remainder, direction = np.zeros_like(descent), descent.copy(), descent.copy()
        size = (remainder**2).sum(axis=0)
        goal = precision**2 * size
        for _ in range(_MAX_CONJUGATE_GRADIENT_STEPS):
            is_open = size > goal
            if not is_open.any():
                break
            product = self.rows.hessians_times(curvature, direction)
            product += self._model_hessians_times(direction)
            product += _REPLICATE_HESSIAN_RIDGE * direction
            length = np.where(is_open, size / (direction * product).sum(axis=0), 0)
            step += length * direction
            remainder -= length * product
            previous, size = size, (remainder**2).sum(axis=0)
            direction = remainder + np.where(is_open, size / previous, 0) * direction
        return step


@dataclass
class _Batch(Problems):
    """The equations as `iterate` sees them, with a fresh Hessian for each replicate and step."""

    equations: ResampleEquations
    curvature: Curvature  # at the last evaluation
    typical_move: float
    tolerance: float
    precision: float
    min_curvature: float
    has_moved: bool = False

    def newton_step(self, descent: Array) -> tuple[Array, Array]:
        step = self.equations.newton_step(descent, self.curvature, self.precision)
        longest = _MAX_STEP_IN_TYPICAL_MOVES * self.typical_move
        excess = np.linalg.norm(step, axis=0) / longest
        step /= np.maximum(excess, 1)
        squares = (step**2).sum(axis=0)
        size = np.sqrt(squares) / (self.tolerance * self.typical_move)
        if self.equations.rows.has_explicit_hessians:
            # If a step changes the curvatures by a share c, the next is c / 2 of it at the most.
            # So a whole step may be the last if the next is under a quarter of the tolerance.
            change = self.equations.rows.curvature_change * np.sqrt(squares)
            size *= np.where(excess > 1, 1, np.fmin(2 * change, 1))
        if self.has_moved:  # one step is always taken, for the sake of the other directions
            is_flat = (descent * step).sum(axis=0) < self.min_curvature * squares
            size[is_flat & (size > 1)] = np.inf
        return step, size

    def descent_at(self, position: Array, fraction: Array) -> Array:
        self.has_moved = True
        if fraction.min() == 1:
            self._descent, self.curvature = self.equations.at(position)
            return self._descent
        halved = fraction == fraction.min()  # the others are where they were last evaluated
        self._descent[:, halved], curvature = self.equations.select(halved).at(position[:, halved])
        for pair, values in curvature.items():
            np.asarray(self.curvature[pair])[:, halved] = values
        return self._descent

    def keep(self, is_kept: Array) -> None:
        self.equations = self.equations.select(is_kept)


def _typical_move(descent: Array) -> float:
    """Return the root mean square length of the descents at the start, which are about moves."""
    return np.sqrt((descent**2).sum(axis=0).mean()) or 1.0
