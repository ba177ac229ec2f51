"""The wild cluster bootstrap with the null imposed, in the form WCR-S.

It is due to MacKinnon, Nielsen and Webb. The restricted scores s_g are transformed, as the
jackknife would, to q_g. A draw v moves the estimate by d = H^-1 sum v_g q_g, and leaves the scores
v_g q_g - H_g d.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import null_space

from skboot._data.geometry import whiten
from skboot._engines.influence import inverses_without
from skboot._inference.estimates import check_alpha
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array

_DRAWS = 9999
_FEWEST_FOR_SIGNS = 8  # clusters; fewer have too few patterns of signs, and get Webb's six weights
_WEBB = np.sqrt([0.5, 1, 1.5])
_TIE = 1e-9
_BISECTIONS = 22
_STEPS_OUT = np.r_[0, 1.25 ** np.arange(36)]  # in SEs; an end beyond the last is infinite


@dataclass(frozen=True)
class Wild:
    """In coordinates in which H is the identity."""

    hessians: Array  # (clusters, k, k)
    scores: Array  # (clusters, k)
    to_params: Array  # (k, params)
    n_rows: int
    seed: int

    @cached_property
    def _draws(self) -> Array:
        count, rng = len(self.scores), generator(self.seed, Stream.WILD)
        if count < _FEWEST_FOR_SIGNS:
            return rng.choice(np.r_[_WEBB, -_WEBB], (_DRAWS, count))
        if count < np.log2(_DRAWS):
            return np.array(list(product((-1.0, 1.0), repeat=count)))
        return rng.choice([-1.0, 1.0], (_DRAWS, count))

    def covariance(self, contrasts: Array) -> Array:
        """CV1, by which the statistic is studentised."""
        (count, k), pulls = self.scores.shape, self.scores @ self.to_params @ contrasts.T
        factor = count * (self.n_rows - 1) / ((count - 1) * max(self.n_rows - k, 1))
        return factor * pulls.T @ pulls

    def p_value(self, contrasts: Array, gaps: Array) -> float:
        """Of the hypothesis that the contrasts are `gaps` below their estimates."""
        axes = contrasts @ self.to_params.T
        basis = whiten(axes @ axes.T)[0]
        axes, gaps = basis.T @ axes, basis.T @ gaps
        if len(axes) >= len(self.scores):
            raise ValueError(
                f"{len(self.scores)} clusters can't test {len(axes)} restrictions at once."
            )
        (transformed,) = self._transformed(axes, [self.scores + self.hessians @ (gaps @ axes)])
        moves, products = self._resample([(axis, transformed) for axis in axes])
        pulls = self.scores @ axes.T
        observed = gaps @ np.linalg.pinv(pulls.T @ pulls, hermitian=True) @ gaps
        inverses = np.linalg.pinv(products, hermitian=True)
        return float(
            np.mean(np.einsum("bi,bij,bj->b", moves, inverses, moves) > observed * (1 + _TIE))
        )

    def intervals(self, contrasts: Array, effects: Array, alpha: float = 0.05) -> Array:
        """(contrasts, 2): the values that the test doesn't reject. NaN where `effects` is."""
        check_alpha(alpha)
        ends = np.full((len(effects), 2), np.nan)
        for i in np.flatnonzero(np.isfinite(effects)):
            ends[i] = effects[i] - self._gaps_not_rejected(self.to_params @ contrasts[i], alpha)
        return ends

    def _gaps_not_rejected(self, direction: Array, alpha: float) -> Array:
        """With the draws fixed, a move is linear in the gap and its variance quadratic."""
        length = np.linalg.norm(direction)
        axis = direction / length
        error = np.linalg.norm(self.scores @ axis)
        parts = self._transformed(axis[None], [self.scores, error * self.hessians @ axis])
        moves, products = self._resample([(axis, part) for part in parts])
        (level, slope), (constant, linear, _, square) = (
            moves.T.copy(),
            products.reshape(-1, 4).T.copy(),
        )

        def is_kept(t: float) -> bool:
            variances = constant + t * (2 * linear + t * square)
            return bool(np.mean((level + t * slope) ** 2 > t**2 * variances * (1 + _TIE)) > alpha)

        ends = []
        for steps in (_STEPS_OUT, -_STEPS_OUT):
            first = next((i for i in range(1, steps.size) if not is_kept(steps[i])), None)
            inside, outside = (
                (steps[1] * np.inf,) * 2 if first is None else steps[first - 1 : first + 1]
            )
            for _ in range(_BISECTIONS * (first is not None)):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if is_kept(middle) else (inside, middle)
            ends.append(inside)
        return np.array(ends) * error * length

    def _transformed(self, axes: Array, restricted: list[Array]) -> list[Array]:
        """q_g = s_g + H_g F (I - F'H_g F)^+ F's_g, where F spans what the null leaves free."""
        free = null_space(axes)
        reach = self.hessians @ free
        lift = reach @ inverses_without(free.T @ reach)
        return [s + (lift @ (s @ free)[:, :, None])[:, :, 0] for s in restricted]

    def _resample(self, parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        """For pairs of an axis c and scores q: each draw's c'd, of shape (draws, parts), and the
        products of its residual scores c'(v_g q_g - H_g d), of shape (draws, parts, parts)."""
        draws, count = self._draws, len(parts)
        moves, products = np.empty((len(draws), count)), np.empty((len(draws), count, count))
        maps = [(q @ axis, q, self.hessians @ axis) for axis, q in parts]
        step = max(2**16 // len(self.scores), 1)
        for start in range(0, len(draws), step):
            v, rows = draws[start : start + step], slice(start, start + step)
            residuals = np.array([v * own - (v @ q) @ reach.T for own, q, reach in maps])
            moves[rows] = v @ np.column_stack([own for own, _, _ in maps])
            products[rows] = np.einsum("ibg,jbg->bij", residuals, residuals)
        return moves, products
