"""The rows of a sample whose loss is evaluated anew at each Newton step of each replicate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skboot._data.matrices import pair_products, row_norms, scale_rows, unpack_pairs
from skboot._engines.glm.families import Curvature, Family
from skboot._engines.glm.loss import Point, row_gradients
from skboot._typing import Array, Matrix

# For k parameters, a Hessian costs k^2 / 2 multiplications a row and a step of conjugate gradients
# 2k. At this k, the Hessian costs as much as 10 such steps.
_MAX_PARAMS_OF_EXPLICIT_HESSIANS = 40
_MAX_PAIR_PRODUCT_CELLS = 8_000_000  # 64 MB of stored products x_j x_k


def can_form_hessians(n_params: int, n_terms: int, width: int) -> bool:
    """Whether Hessians are cheap to form from `n_terms` stored matrices of side `width`."""
    return (
        n_params <= _MAX_PARAMS_OF_EXPLICIT_HESSIANS
        and n_terms * width**2 <= 2 * _MAX_PAIR_PRODUCT_CELLS
    )


@dataclass(frozen=True)
class IteratedRows:
    """The rows' loss under many resamples' counts, as a function of the moves from `start`.

    Moves and descents are (k, replicates), in the coordinates of `basis`. Counts are
    (rows, replicates).
    """

    family: Family
    design: Matrix
    response: Array
    weights: Array  # of each row, for a count of one
    start: Point
    basis: Array  # (params, k): whitens the whole sample's Hessian at the base weights
    is_few: bool  # so few that replicates' Hessians hardly differ, and aren't worth forming

    @cached_property
    def _start_scores(self) -> Matrix:
        return row_gradients(self.design, self.start.residual * self.weights)

    @cached_property
    def _products(self) -> Matrix:
        return scale_rows(pair_products(self.design), self.weights)

    @property
    def has_explicit_hessians(self) -> bool:
        return can_form_hessians(len(self.basis), *self.design.shape) and not self.is_few

    @cached_property
    def curvature_change(self) -> float:
        """A bound on the relative change in any row's curvature, for each unit of a short move."""
        if not self.family.is_convex:
            return np.inf
        norms = predictor_norms(self.design, self.basis)
        return self.family.steepness * float(np.sqrt(norms.max(initial=0)))

    def at_start(self, counts: Array) -> tuple[Array, Curvature]:
        """Return what `at` would for moves of zero, without evaluating the family again."""
        curvature = {
            pair: value[:, None] if isinstance(value, np.ndarray) else value
            for pair, value in self.start.curvature.items()
        }
        return self.basis.T @ (self._start_scores.T @ counts), _times(curvature, counts)

    def at(self, moves: Array, counts: Array) -> tuple[Array, Curvature]:
        """Return the descent, and the rows' curvatures times their counts."""
        residual, curvature = self._derivatives(moves)
        residual *= counts
        for pair in curvature:
            curvature[pair] *= counts  # in place, since a fresh array costs page faults
        return self._sum_of_scores(residual), curvature

    def descent(self, moves: Array) -> Array:
        """Return the descent when every count is one."""
        return self._sum_of_scores(self._derivatives(moves)[0])

    def _derivatives(self, moves: Array) -> tuple[Array, Curvature]:
        predictor = self.predictor_change(moves)
        predictor += self.start.predictor[:, :, None]
        return self.family.derivatives(self.response[:, :, None], predictor)

    def hessians(self, curvature: Curvature) -> Array:
        """Return each replicate's Hessian of these rows, as (replicates, k, k)."""
        packed = {pair: (self._products.T @ value).T for pair, value in curvature.items()}
        return whitened_hessians(packed, self.start.theta.shape, self.basis)

    def hessians_times(self, curvature: Curvature, vectors: Array) -> Array:
        """Multiply each column by its own replicate's Hessian, without forming that."""
        change = self.predictor_change(vectors)
        product = np.zeros_like(change)
        for (a, b), value in curvature.items():
            product[a] += value * change[b]
            if a != b:
                product[b] += value * change[a]
        return self._sum_of_scores(product)

    def predictor_change(self, moves: Array) -> Array:
        """Return X basis moves, as (outputs, rows, replicates)."""
        blocks = (self.basis @ moves).reshape(*self.start.theta.shape, -1)
        if len(blocks) == 1:
            return (self.design @ blocks[0])[None]
        return np.stack([self.design @ block for block in blocks])

    @cached_property
    def _weighted_design(self) -> Matrix:
        return scale_rows(self.design, self.weights)

    def _sum_of_scores(self, residual: Array) -> Array:
        return self.basis.T @ np.concatenate([self._weighted_design.T @ part for part in residual])


def predictor_norms(design: Matrix, basis: Array) -> Array:
    """Return x' basis basis' x for each row x, summed over the outputs."""
    width = design.shape[1]
    stacked = basis.reshape(len(basis) // width, width, -1).transpose(1, 0, 2).reshape(width, -1)
    return row_norms(design, stacked.astype(design.dtype))


def whitened_hessians(
    packed: dict[tuple[int, int], Array], shape: tuple[int, ...], basis: Array
) -> Array:
    """Return basis' H basis for each replicate's Hessian H, as (replicates, k, k).

    `packed` maps each pair of outputs to weighted sums of `pair_products`, with one row for each
    replicate. `shape` is (outputs, design columns).
    """
    n_outputs, width = shape
    size = len(packed[0, 0])
    blocks = np.zeros((size, n_outputs, width, n_outputs, width))
    for (a, b), sums in packed.items():
        blocks[:, a, :, b] = blocks[:, b, :, a] = unpack_pairs(sums, width)
    return basis.T @ blocks.reshape(size, len(basis), len(basis)) @ basis


def _times(curvature: Curvature, counts: Array) -> Curvature:
    return {
        pair: value * counts if isinstance(value, np.ndarray) else counts
        for pair, value in curvature.items()
    }
