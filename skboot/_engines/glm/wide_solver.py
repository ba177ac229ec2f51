"""Fit resamples of a wide GLM by preconditioned nonlinear conjugate gradients.

The inverse of the pilot sample's Hessian is the preconditioner, and no other Hessian is formed.
A step costs two products with the design, for many replicates at once.
"""

from typing import TYPE_CHECKING

import numpy as np

from skboot._data.noise import Noise
from skboot._data.rows import Sample
from skboot._engines.base import FitLog
from skboot._engines.glm.engine import loss_of
from skboot._engines.glm.newton import Problems, iterate
from skboot._engines.glm.sample_fit import COUNT_OF_ABSENT_CLASS, rare_class_members
from skboot._typing import Array

if TYPE_CHECKING:
    from skboot._engines.glm.wide import WideEngine

# A coefficient that still moves after this many steps is taken to be separated. A judgement: the
# cost model expects 7 steps, and one separated replicate keeps its whole batch going until then.
_MAX_WIDE_STEPS = 60
# A replicate has converged when a further step would move its coefficients by less than these
# many SEs, in root mean square and at the most. Both are judgements: that step is still taken, so
# the error in an SE is well below the first, and lower values cost steps.
_RMS_WIDE_STEP_IN_SES = 0.02
_MAX_WIDE_STEP_IN_SES = 0.1
# The secant's trial point changes no predictor by more than this, since a full step leaps too far
# where a rare level is nearly flat. A judgement: it is a factor of 55 in the odds or the mean.
_MAX_SECANT_PREDICTOR_CHANGE = 4
_MAX_SECANT_EXTRAPOLATION = 4  # in trial steps; a judgement, for slopes that hardly change


class WideSolver:
    """One sample's loss about the engine's centre, in the precision of the preconditioner."""

    def __init__(self, engine: "WideEngine", sample: Sample, is_tilted: bool) -> None:
        """If `is_tilted`, a linear term in the loss puts the sample's optimum at the centre."""
        self.engine, self.sample, self.dtype = engine, sample, engine.inverse.dtype
        loss, self.weights = loss_of(engine.model, engine.geometry, sample)
        predictor = loss.predictor(engine.centre)
        residual = loss.family.residual(loss.response, predictor)
        self.penalty = engine.model.penalties(loss.weights.sum())[:, None]
        self.centre = engine.centre.reshape(-1, 1)
        descent = (loss.design.T @ (residual * loss.weights).T).T.reshape(-1, 1)
        self.tilt = descent - self.penalty * self.centre if is_tilted else 0 * descent
        response = loss.response
        if engine.model.is_least_squares:  # residuals lose fewer digits in float32 than y does
            response, predictor = residual, 0 * predictor
        self.design = loss.design.astype(self.dtype)
        self.response, self.predictor = (
            v[:, None].astype(self.dtype) for v in (response, predictor)
        )
        self._rare_classes = rare_class_members(engine.model, sample)

    def optimum(self) -> Array:
        """Return the coefficients that minimise the loss at the base weights."""
        weights = self.sample.per_row(self.sample.base) * self.weights
        with np.errstate(all="ignore"):
            return self.engine.centre + self._solve(weights[None])[0][0]

    def deviations(self, noise: Noise, log: FitLog) -> Array:
        sample, engine, parts = self.sample, self.engine, []
        size = engine.block_size(len(sample.rows))
        for start in range(0, noise.n_resamples, size):
            counts = sample.base[:, None] + noise.resamples(slice(start, start + size)).of()
            weights = sample.per_row(sample.with_fixed_total(counts)).T * self.weights
            with np.errstate(all="ignore"):
                moves, is_moving = self._solve(weights)
            deviations = engine.params(moves)
            deviations[engine.params(is_moving * 1.0) != 0] = np.nan
            if is_moving.any():
                log.messages["the fit ran off to infinity (separation)"] += int(
                    is_moving.any(axis=(1, 2)).sum()
                )
            for members in self._rare_classes:
                deviations[counts[members].sum(axis=0) < COUNT_OF_ABSENT_CLASS] = np.nan
            parts.append(deviations)
        return np.where(engine.lost, np.nan, np.concatenate(parts))

    def _solve(self, weights: Array) -> tuple[Array, Array]:
        """Return the moves from the centre, and which of their entries didn't converge.

        `weights` is (replicates, rows). Both results are (replicates, outputs, design columns).
        """
        penalty = self.penalty
        if self.engine.model.penalty_per_weight:
            base_total = self.sample.per_row(self.sample.base) @ self.weights
            penalty = penalty * (weights.sum(axis=1) / base_total)
        batch = _WideBatch(self, np.ascontiguousarray(weights, self.dtype), penalty)
        start = np.zeros((self.centre.size, len(weights)))
        # The products are fastest on a full batch, and the extra steps add precision.
        moves, _ = iterate(batch, start, batch.descent(start), _MAX_WIDE_STEPS, stop_together=True)
        is_moving = ~(batch.step_in_ses <= _MAX_WIDE_STEP_IN_SES)
        shape = (len(weights), *self.engine.centre.shape)
        return moves.T.reshape(shape), is_moving.T.reshape(shape)


class _WideBatch(Problems):
    """Replicates whose step is Newton's within one conjugate direction (Polak and Ribiere's).

    Coefficients are (params, replicates), and predictors (outputs, replicates, rows).
    """

    def __init__(self, solver: WideSolver, weights: Array, penalty: Array) -> None:
        self.solver, self.weights, self.penalty = solver, weights, penalty
        self.model, self.inverse = solver.engine.model, solver.engine.inverse
        self.predictor = np.repeat(solver.predictor, len(weights), axis=1)
        self._ses: Array | None = None
        self._direction = self._last_descent = np.zeros((len(self.inverse), 1))
        self._last_norm = np.full(len(weights), np.inf)  # descent' inverse descent

    def descent(self, moves: Array) -> Array:
        """Return the descent at `moves`, to which the stored predictor must belong."""
        solver = self.solver
        residual = self.model.family.residual(solver.response, self.predictor)
        residual *= self.weights
        self._penalty_descent = -self.penalty * (solver.centre + moves) - solver.tilt
        sums = _times(residual, solver.design).transpose(0, 2, 1).reshape(moves.shape)
        return sums + self._penalty_descent

    def descent_at(self, position: Array, fraction: Array) -> Array:
        self.predictor = self._change * (fraction * self._length)[:, None].astype(self.solver.dtype)
        self.predictor += self._origin
        return self.descent(position)

    def newton_step(self, descent: Array) -> tuple[Array, Array]:
        dtype = self.solver.dtype
        step = (descent.T.astype(dtype, order="C") @ self.inverse).T
        size = self._size(step)
        if (size <= 1).all():  # a last step isn't worth another product with the design
            return step, size
        momentum = np.nan_to_num(_dot(step, descent - self._last_descent) / self._last_norm)
        self._direction = step + np.maximum(momentum, 0) * self._direction
        self._last_descent, self._last_norm = descent, _dot(step, descent)
        blocks = self._direction.reshape(len(self.predictor), -1, size.size).transpose(0, 2, 1)
        self._origin = self.predictor
        self._change = _times(blocks.astype(dtype, order="C"), self.solver.design.T)
        self._length = self._secant_length(descent)
        return self._length * self._direction, size

    def _size(self, step: Array) -> Array:
        if self._ses is None:  # sqrt(diag(H^-1)), scaled to the size of each output's first steps
            n_outputs = len(self.predictor)
            guess = np.sqrt(np.diag(self.inverse)).reshape(n_outputs, -1, 1) + 1e-30
            squares = (step.reshape(n_outputs, -1, step.shape[1]) / guess) ** 2
            scale = np.sqrt(squares.mean(axis=(1, 2), keepdims=True)) + 1e-30
            self._ses = (guess * scale).reshape(-1, 1)
        self.step_in_ses = np.abs(step) / self._ses
        rms, largest = np.sqrt((self.step_in_ses**2).mean(axis=0)), self.step_in_ses.max(axis=0)
        return np.maximum(rms / _RMS_WIDE_STEP_IN_SES, largest / _MAX_WIDE_STEP_IN_SES)

    def _secant_length(self, descent: Array) -> Array:
        """Return slope over curvature along each direction, with the curvature from a secant."""
        change, direction, trial = self._change, self._direction, np.ones(len(self.weights))
        if not self.model.is_least_squares:
            largest = np.maximum(change.max(axis=(0, 2)), -change.min(axis=(0, 2)))
            trial = 1 / np.maximum(largest / _MAX_SECANT_PREDICTOR_CHANGE, 1)
        predictor = self.predictor + trial[:, None].astype(change.dtype) * change
        residual = self.model.family.residual(self.solver.response, predictor)
        residual *= change
        before = _dot(descent, direction)
        after = np.einsum("rn,rn->r", residual.sum(axis=0), self.weights, dtype=np.float64)
        after += _dot(self._penalty_descent - trial * self.penalty * direction, direction)
        ratio = np.nan_to_num(before / (before - after))
        return trial * np.clip(ratio, 0, _MAX_SECANT_EXTRAPOLATION)


def _times(blocks: Array, matrix: Array) -> Array:
    """Multiply (outputs, replicates, m) by an (m, n) matrix in a single product."""
    product = blocks.reshape(-1, blocks.shape[-1]) @ matrix
    return np.ascontiguousarray(product).reshape(*blocks.shape[:2], -1)


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("kr,kr->r", first, second)
