"""The batched engine for GLMs of hundreds or thousands of parameters.

No Hessian is formed but the pilot sample's. Its inverse preconditions nonlinear conjugate
gradients, which run on many replicates at once, at two matrix products for each step.
"""

from typing import TYPE_CHECKING

import numpy as np

from skboot._data.noise import Noise
from skboot._data.rows import Sample
from skboot._engines.base import FitLog
from skboot._engines.glm.engine import loss_of
from skboot._engines.glm.resampler import rare_class_members
from skboot._typing import Array

if TYPE_CHECKING:
    from skboot._engines.glm.wide import WideEngine

_MOST_STEPS = 60
# What a further step would still move the parameters by, in SEs: typically, and at the most.
_TYPICAL_REST, _LARGEST_REST = 0.02, 0.1


class WideSolver:
    """Arrays have the shape (outputs, replicates, rows or design columns)."""

    def __init__(self, engine: "WideEngine", sample: Sample, is_tilted: bool) -> None:
        """If it `is_tilted`, the sample's own optimum is put at the engine's centre."""
        self.engine, self.sample, self.dtype = engine, sample, engine.inverse.dtype
        loss, self.weights = loss_of(engine.model, engine.geometry, sample)
        predictor = (loss.design @ engine.centre.T).T
        residual = loss.family.residual(loss.response, predictor)
        self.penalty = engine.model.penalties(loss.weights.sum()).reshape(len(predictor), 1, -1)
        own = (loss.design.T @ (residual * loss.weights).T).T[:, None]
        self.tilt = own - self.penalty * engine.centre[:, None] if is_tilted else 0 * own
        response = loss.response
        if engine.model.is_least_squares:  # about the residual, so that single precision will do
            response, predictor = residual, 0 * predictor
        self.design = loss.design.astype(self.dtype)
        self.response, self.predictor = (
            v[:, None].astype(self.dtype) for v in (response, predictor)
        )
        self._rare_classes = rare_class_members(engine.model, sample)

    def optimum(self) -> Array:
        weights = self.sample.per_row(self.sample.base) * self.weights
        with np.errstate(all="ignore"):
            return self.engine.centre + self._solve(weights[None])[0][:, 0]

    def deviations(self, noise: Noise, log: FitLog) -> Array:
        sample, engine, parts = self.sample, self.engine, []
        size = engine.block_size(len(sample.rows))
        for start in range(0, noise.n_resamples, size):
            counts = sample.base[:, None] + noise.resamples(slice(start, start + size)).of()
            weights = sample.per_row(sample.with_fixed_total(counts)).T * self.weights
            with np.errstate(all="ignore"):
                moves, is_open = self._solve(weights)
            deviations = engine.params(moves.transpose(1, 0, 2))
            deviations[engine.params(is_open.transpose(1, 0, 2) * 1.0) != 0] = np.nan
            if is_open.any():
                log.messages["the fit ran off to infinity (separation)"] += int(
                    is_open.any(axis=(0, 2)).sum()
                )
            for members in self._rare_classes:
                deviations[counts[members].sum(axis=0) < 1e-3] = np.nan
            parts.append(deviations)
        return np.where(engine.lost, np.nan, np.concatenate(parts))

    def _solve(self, weights: Array) -> tuple[Array, Array]:
        """The moves from the centre, and which of their entries were still changing at the end."""
        model, centre = self.engine.model, self.engine.centre[:, None]
        penalty = self.penalty
        if model.penalty_per_weight:
            penalty = (
                penalty
                * (weights.sum(axis=1) / (self.sample.per_row(self.sample.base) @ self.weights))[
                    :, None
                ]
            )
        weights = np.ascontiguousarray(weights, self.dtype)
        predictor = np.repeat(self.predictor, len(weights), axis=1)
        moves = np.zeros((len(centre), len(weights), centre.shape[-1]))
        direction, descent, size = 0 * moves, 0 * moves, np.full(len(weights), np.inf)
        for number in range(_MOST_STEPS):
            residual = model.family.residual(self.response, predictor)
            residual *= weights
            pull = -penalty * (centre + moves) - self.tilt
            previous, descent = descent, self._times(residual, self.design) + pull
            step = self._preconditioned(descent)
            if not number:
                scale = self._scale(step)
            rest = np.abs(step) / scale
            is_open = ~(rest <= _LARGEST_REST)
            if not is_open.any() and (rest**2).mean(axis=(0, 2)).max() < _TYPICAL_REST**2:
                break
            momentum = np.maximum(np.nan_to_num(_dot(step, descent - previous) / size), 0)
            direction, size = step + momentum[:, None] * direction, _dot(step, descent)
            change = self._times(direction.astype(self.dtype), self.design.T)
            length = self._length(direction, change, predictor, weights, descent, pull, penalty)
            moves += length[:, None] * direction
            change *= length[:, None].astype(self.dtype)
            predictor += change
        return moves + step, is_open

    def _scale(self, step: Array) -> Array:
        """About each coefficient's SE: the Hessian's guess, times the size of the first steps."""
        guess = np.sqrt(np.diag(self.engine.inverse)).reshape(len(step), 1, -1) + 1e-30
        return guess * (np.sqrt(((step / guess) ** 2).mean(axis=(1, 2), keepdims=True)) + 1e-30)

    def _length(
        self,
        direction: Array,
        change: Array,
        predictor: Array,
        weights: Array,
        descent: Array,
        pull: Array,
        penalty: Array,
    ) -> Array:
        """Where the slope along each direction is zero, by a secant."""
        model, trial = self.engine.model, np.ones(len(weights))
        if (
            not model.is_least_squares
        ):  # where a rare level is nearly flat, a full step leaps too far
            trial = 1 / np.maximum(
                np.maximum(change.max(axis=(0, 2)), -change.min(axis=(0, 2))) / 4, 1
            )
        residual = model.family.residual(
            self.response, predictor + trial[:, None].astype(self.dtype) * change
        )
        residual *= change
        before = _dot(descent, direction)
        after = np.einsum("rn,rn->r", residual.sum(axis=0), weights, dtype=np.float64)
        after += _dot(pull - trial[:, None] * penalty * direction, direction)
        return trial * np.clip(np.nan_to_num(before / (before - after)), 0, 4)

    def _preconditioned(self, descent: Array) -> Array:
        n_outputs, count, _ = descent.shape
        flat = (
            descent.transpose(1, 0, 2).reshape(count, -1).astype(self.dtype) @ self.engine.inverse
        )
        return flat.reshape(count, n_outputs, -1).transpose(1, 0, 2)

    @staticmethod
    def _times(blocks: Array, matrix: Array) -> Array:
        product = blocks.reshape(-1, blocks.shape[-1]) @ matrix
        return np.ascontiguousarray(product).reshape(*blocks.shape[:2], -1)


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("ork,ork->r", first, second)
