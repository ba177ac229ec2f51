"""Newton's method for many reweightings of the same rows at once.

Everything is in coordinates that whiten the Hessian at the base weights, with one column for
each replicate. Rows outside `ExactRows` enter through a quadratic model of their loss.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skboot._data.matrices import pair_products, scale_rows, unpack_pairs
from skboot._engines.glm.families import Curvature, Family, Gaussian
from skboot._engines.glm.loss import Point, overshoots, row_gradients
from skboot._typing import Array, Matrix

WIDEST_EXPLICIT = 40  # beyond this many parameters, conjugate gradients beat forming Hessians
MOST_PRODUCT_CELLS = 8_000_000
_MOST_STEPS = 20  # a separated replicate keeps moving for longer than this
_MOST_INNER_STEPS = 200
_FAR, _FINE = 2.5, 1e-6  # a change in a predictor, and the precision that it calls for
_RIDGE = 1e-10  # a replicate that lacks a level leaves that direction where it was


@dataclass(frozen=True)
class ExactRows:
    family: Family
    design: Matrix
    response: Array
    weights: Array
    start: Point
    basis: Array
    is_few: bool  # so few that the Hessians hardly differ, and iterating beats forming them

    @cached_property
    def _start_gradients(self) -> Matrix:
        return row_gradients(self.design, self.start.residual * self.weights)

    @cached_property
    def _products(self) -> Matrix:
        return scale_rows(pair_products(self.design), self.weights)

    @property
    def has_explicit_hessians(self) -> bool:
        n_rows, width = self.design.shape
        is_small = (
            len(self.basis) <= WIDEST_EXPLICIT and n_rows * width**2 <= 2 * MOST_PRODUCT_CELLS
        )
        return is_small and not self.is_few

    def at_start(self, counts: Array) -> tuple[Array, Curvature]:
        curvature = {
            pair: value[:, None] if isinstance(value, np.ndarray) else value
            for pair, value in self.start.curvature.items()
        }
        return self.basis.T @ (self._start_gradients.T @ counts), _times(curvature, counts)

    def at(self, moves: Array, counts: Array) -> tuple[Array, Curvature]:
        """The descent direction, and the rows' curvatures times their counts."""
        residual, curvature = self._derivatives(moves)
        residual *= counts
        return self._pull(residual), _times(curvature, counts)

    def descent(self, moves: Array) -> Array:
        """For counts of one."""
        return self._pull(self._derivatives(moves)[0])

    def _derivatives(self, moves: Array) -> tuple[Array, Curvature]:
        predictor = self.predictor_change(moves)
        predictor += self.start.predictor[:, :, None]
        return self.family.derivatives(self.response[:, :, None], predictor)

    def hessians(self, curvature: Curvature) -> Array:
        packed = {pair: (self._products.T @ value).T for pair, value in curvature.items()}
        return whitened_hessians(packed, self.start.theta.shape, self.basis)

    def hessians_times(self, curvature: Curvature, vectors: Array) -> Array:
        change = self.predictor_change(vectors)
        response = np.zeros_like(change)
        for (a, b), value in curvature.items():
            response[a] += value * change[b]
            if a != b:
                response[b] += value * change[a]
        return self._pull(response)

    def predictor_change(self, moves: Array) -> Array:
        blocks = (self.basis @ moves).reshape(*self.start.theta.shape, -1)
        if len(blocks) == 1:
            return (self.design @ blocks[0])[None]
        return np.stack([self.design @ block for block in blocks])

    @cached_property
    def _weighted_design(self) -> Matrix:
        return scale_rows(self.design, self.weights)

    def _pull(self, residual: Array) -> Array:
        return self.basis.T @ np.concatenate([self._weighted_design.T @ part for part in residual])


def whitened_hessians(
    packed: dict[tuple[int, int], Array], shape: tuple[int, ...], basis: Array
) -> Array:
    """(replicates, k, k) from sums of pair products for each pair of outputs."""
    n_outputs, width = shape
    size = len(packed[0, 0])
    blocks = np.zeros((size, n_outputs, width, n_outputs, width))
    for (a, b), sums in packed.items():
        blocks[:, a, :, b] = blocks[:, b, :, a] = unpack_pairs(sums, width)
    return basis.T @ blocks.reshape(size, len(basis), len(basis)) @ basis


@dataclass(frozen=True)
class Replicates:
    """The equations `pull - stiffness @ move + (descent of the exact rows) = 0`."""

    rows: ExactRows
    counts: Array  # (exact rows, replicates)
    pull: Array  # (k, replicates)
    stiffness: Array  # (k, k), shared
    extra_stiffness: Array | None  # (replicates, k, k)
    penalty_change: tuple[Array, Array] | None  # a factor for each replicate, times (k, k)

    def select(self, columns: Array) -> "Replicates":
        extra, change = self.extra_stiffness, self.penalty_change
        return Replicates(
            self.rows,
            self.counts[:, columns],
            self.pull[:, columns],
            self.stiffness,
            None if extra is None else extra[columns],
            None if change is None else (change[0][columns], change[1]),
        )

    def at(self, moves: Array) -> tuple[Array, Curvature]:
        descent, curvature = self.rows.at(moves, self.counts)
        return descent + self.pull - self._stiffness_times(moves), curvature

    def newton_step(self, descent: Array, curvature: Curvature, precision: float) -> Array:
        if not self.rows.has_explicit_hessians:
            return self._conjugate_gradients(descent, curvature, precision)
        hessians = self.rows.hessians(curvature)
        hessians += self.stiffness + _RIDGE * np.eye(len(descent))
        if self.extra_stiffness is not None:
            hessians += self.extra_stiffness
        if self.penalty_change is not None:
            hessians += np.multiply.outer(*self.penalty_change)
        return np.linalg.solve(hessians, descent.T[:, :, None])[:, :, 0].T

    def solve(self, tolerance: float, flat: float = 0.0) -> tuple[Array, Array]:
        """The moves, and the last steps of replicates that were still moving (else zero).

        A replicate whose step has less curvature than `flat` is taken to move on for ever.
        """
        moves, drift = self._solve(tolerance, tolerance, flat)
        if self.rows.has_explicit_hessians or type(self.rows.family) is Gaussian:
            return moves, drift
        # Loose conjugate gradients overlook a direction that has all but lost its curvature.
        reach = np.abs(self.rows.predictor_change(moves)).max(axis=(0, 1), initial=0)
        if (is_far := reach > _FAR).any():
            again = self.select(is_far)._solve(tolerance, _FINE, flat, moves[:, is_far])
            moves[:, is_far], drift[:, is_far] = again
        return moves, drift

    def _solve(
        self, tolerance: float, precision: float, flat: float, start: Array | None = None
    ) -> tuple[Array, Array]:
        descent, curvature = self.rows.at_start(self.counts)
        descent += self.pull
        if type(self.rows.family) is Gaussian:
            moves = self.newton_step(descent, curvature, tolerance**2)
            return moves, np.zeros_like(moves)
        typical = np.sqrt((descent**2).sum(axis=0).mean()) or 1.0
        moves, drift = np.zeros_like(descent), np.zeros_like(descent)
        if start is not None:
            moves, (descent, curvature) = start.copy(), self.at(start)
        step = _capped(self.newton_step(descent, curvature, precision), 4 * typical)
        active, problem = np.arange(step.shape[1]), self
        for _ in range(_MOST_STEPS):
            progress = (descent * step).sum(axis=0)
            trial = moves[:, active] + step
            trial_descent, curvature = problem.at(trial)
            retreat = overshoots((trial_descent * step).sum(axis=0), progress)
            retreat &= ~(np.linalg.norm(step, axis=0) <= tolerance * typical)
            if retreat.any():  # these may have overflowed
                trial_descent[:, retreat] = 0
                curvature = {
                    pair: np.where(retreat, 0.0, value) for pair, value in curvature.items()
                }
            proposal = _capped(
                problem.newton_step(trial_descent, curvature, precision), 4 * typical
            )
            moves[:, active[~retreat]] = trial[:, ~retreat]
            descent = np.where(retreat, descent, trial_descent)
            step = np.where(retreat, step / 2, proposal)
            done = ~retreat & (np.linalg.norm(step, axis=0) <= tolerance * typical)
            moves[:, active[done]] += step[:, done]
            is_flat = ~done & ((descent * step).sum(axis=0) < flat * (step**2).sum(axis=0))
            drift[:, active[is_flat]] = step[:, is_flat]
            if (done := done | is_flat).any():
                active, descent, step = active[~done], descent[:, ~done], step[:, ~done]
                if not active.size:
                    break
                problem = problem.select(~done)
        drift[:, active] = step
        return moves, drift

    def _stiffness_times(self, vectors: Array) -> Array:
        product = self.stiffness @ vectors
        if self.extra_stiffness is not None:
            product += np.einsum("bij,jb->ib", self.extra_stiffness, vectors)
        if self.penalty_change is not None:
            product += self.penalty_change[0] * (self.penalty_change[1] @ vectors)
        return product

    def _conjugate_gradients(self, descent: Array, curvature: Curvature, precision: float) -> Array:
        step, remainder, direction = np.zeros_like(descent), descent.copy(), descent.copy()
        size = (remainder**2).sum(axis=0)
        goal = precision**2 * size
        for _ in range(_MOST_INNER_STEPS):
            open_ = size > goal
            if not open_.any():
                break
            bent = self.rows.hessians_times(curvature, direction) + self._stiffness_times(direction)
            bent += _RIDGE * direction
            length = np.where(open_, size / (direction * bent).sum(axis=0), 0)
            step += length * direction
            remainder -= length * bent
            previous, size = size, (remainder**2).sum(axis=0)
            direction = remainder + np.where(open_, size / previous, 0) * direction
        return step


def _times(curvature: Curvature, counts: Array) -> Curvature:
    return {
        pair: value * counts if isinstance(value, np.ndarray) else counts
        for pair, value in curvature.items()
    }


def _capped(step: Array, longest: float) -> Array:
    return step / np.maximum(np.linalg.norm(step, axis=0) / longest, 1)
