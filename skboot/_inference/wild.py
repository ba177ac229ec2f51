"""The wild cluster bootstrap with the null imposed: WCR-S of MacKinnon, Nielsen and Webb.

Cluster g has the Hessian H_g and, at the fit under the null, the score s_g. That score is
transformed to q_g, which undoes the cluster's own effect on that fit, as the jackknife does. A draw
gives each cluster a random weight v_g. It changes the estimate by d = H^-1 sum v_g q_g, and leaves
the residual scores v_g q_g - H_g d, from which its own SE is computed.
"""

import warnings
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
from skboot._warnings import BootstrapWarning

# The customary number B, for which alpha (B + 1) is whole at the usual levels. A p-value of 0.05
# then has a Monte Carlo error of 0.002.
_WILD_DRAWS = 9999
# G clusters' signs give only 2^(G - 1) distinct statistics, so with 7 the p-values move in steps of
# 1/64. A judgement: from there down that is too coarse, and Webb's weights replace the signs.
_FEWEST_CLUSTERS_FOR_SIGNS = 8
_WEBB_WEIGHTS = np.sqrt([0.5, 1, 1.5])  # with either sign, these are Webb's six-point distribution
# A draw's statistic must exceed the observed one by this share, so that rounding breaks no ties. A
# judgement: far above rounding error, and far below the gap between distinct draws.
_RELATIVE_GAP_OF_TIED_STATISTICS = 1e-9
# The distances from the estimate, in SEs, at which an interval's end is first sought. An end beyond
# the last, 2,465, is infinite. A judgement: wider steps could skip a rejected stretch.
_INTERVAL_END_BRACKETS = np.r_[0, 1.25 ** np.arange(36)]
_INTERVAL_END_BISECTIONS = 22  # they narrow a bracket of one SE to 2^-22 = 2e-7 of it
_WILD_CELLS_AT_ONCE = 2**16  # draws times clusters: 0.5 MB an array, which stays in the cache


@dataclass(frozen=True)
class Wild:
    """Tests and intervals from the clusters' sums, in k coordinates in which H is the identity."""

    hessians: Array  # (clusters, k, k)
    scores: Array  # (clusters, k)
    to_params: Array  # (k, params)
    n_rows: int
    seed: int

    @cached_property
    def _draws(self) -> Array:
        """The weights v, of shape (draws, clusters): all patterns of signs, if those are few."""
        count, rng = len(self.scores), generator(self.seed, Stream.WILD)
        if count < _FEWEST_CLUSTERS_FOR_SIGNS:
            return rng.choice(np.r_[_WEBB_WEIGHTS, -_WEBB_WEIGHTS], (_WILD_DRAWS, count))
        if count < np.log2(_WILD_DRAWS):
            return np.array(list(product((-1.0, 1.0), repeat=count)))
        return rng.choice([-1.0, 1.0], (_WILD_DRAWS, count))

    @property
    def resolution(self) -> float:
        """The smallest p-value that the draws can show.

        Weights that are equal in all G clusters reproduce the data up to scale. Among m values of
        a weight, that has the chance m^(1 - G). B random draws also resolve only 1 / (B + 1).
        """
        count = len(self.scores)
        n_values = 2.0 * (_WEBB_WEIGHTS.size if count < _FEWEST_CLUSTERS_FOR_SIGNS else 1)
        return max(n_values ** (1 - count), 1 / (_WILD_DRAWS + 1))

    def _warn_of_resolution(self, consequence: str) -> None:
        warnings.warn(
            f"With {len(self.scores):,} clusters, the wild bootstrap can't resolve a level below "
            f"1/{1 / self.resolution:,.0f} = {self.resolution:.2g}, so {consequence}.",
            BootstrapWarning,
            stacklevel=4,
        )

    def covariance(self, contrasts: Array) -> Array:
        """Return the contrasts' cluster-robust covariance CV1, which studentises the statistic.

        For G clusters and N rows, it is G (N - 1) / ((G - 1)(N - k)) times the sandwich formula.
        """
        (count, k), contributions = self.scores.shape, self.scores @ self.to_params @ contrasts.T
        factor = count * (self.n_rows - 1) / ((count - 1) * max(self.n_rows - k, 1))
        return factor * contributions.T @ contributions

    def p_value(self, contrasts: Array, gaps: Array) -> float:
        """Return the p-value of the null that the contrasts equal their estimates less `gaps`.

        It is the share of draws whose Wald statistic exceeds the observed one, but no less than
        `resolution`. It warns of that limit if it comes from the small number of clusters.
        """
        axes = contrasts @ self.to_params.T
        basis = whiten(axes @ axes.T)[0]
        axes, gaps = basis.T @ axes, basis.T @ gaps
        if len(axes) >= len(self.scores):
            raise ValueError(
                f"{len(self.scores)} clusters can't test {len(axes)} restrictions at once."
            )
        (transformed,) = self._transformed(axes, [self.scores + self.hessians @ (gaps @ axes)])
        deviations, products = self._resample([(axis, transformed) for axis in axes])
        contributions = self.scores @ axes.T
        observed = gaps @ np.linalg.pinv(contributions.T @ contributions, hermitian=True) @ gaps
        inverses = np.linalg.pinv(products, hermitian=True)
        statistics = np.einsum("bi,bij,bj->b", deviations, inverses, deviations)
        share = float(np.mean(statistics > observed * (1 + _RELATIVE_GAP_OF_TIED_STATISTICS)))
        if share <= self.resolution and self.resolution > 1 / (_WILD_DRAWS + 1):
            self._warn_of_resolution("that is given as the p-value. Read it as an upper bound")
        return max(share, self.resolution)

    def intervals(self, contrasts: Array, effects: Array, alpha: float = 0.05) -> Array:
        """Return the ends (contrasts, 2) of the range of values that the test doesn't reject.

        `effects` holds the contrasts' estimates. Where one is NaN, so are its ends.
        """
        check_alpha(alpha)
        ends = np.full((len(effects), 2), np.nan)
        if alpha < self.resolution:  # then the test rejects no value
            self._warn_of_resolution(
                f"the intervals for alpha={alpha:g} are unbounded. Use a larger alpha, or "
                "method='normal'"
            )
            ends[np.isfinite(effects)] = -np.inf, np.inf
            return ends
        for i in np.flatnonzero(np.isfinite(effects)):
            ends[i] = effects[i] - self._gaps_not_rejected(self.to_params @ contrasts[i], alpha)
        return ends

    def _gaps_not_rejected(self, direction: Array, alpha: float) -> Array:
        """Return the largest and the smallest gap, estimate less null value, that the test keeps.

        For a gap of t SEs, a draw's deviation is linear in t and its variance is quadratic in t. So
        the draws are evaluated once, and the search over t only combines their coefficients.
        """
        length = np.linalg.norm(direction)
        axis = direction / length
        error = np.linalg.norm(self.scores @ axis)
        parts = self._transformed(axis[None], [self.scores, error * self.hessians @ axis])
        deviations, products = self._resample([(axis, part) for part in parts])
        (level, slope), (constant, linear, _, square) = (
            deviations.T.copy(),
            products.reshape(-1, 4).T.copy(),
        )

        def is_kept(t: float) -> bool:
            variances = constant + t * (2 * linear + t * square)
            return bool(
                np.mean(
                    (level + t * slope) ** 2
                    > t**2 * variances * (1 + _RELATIVE_GAP_OF_TIED_STATISTICS)
                )
                > alpha
            )

        ends = []
        for steps in (_INTERVAL_END_BRACKETS, -_INTERVAL_END_BRACKETS):
            first = next((i for i in range(1, steps.size) if not is_kept(steps[i])), None)
            inside, outside = (
                (steps[1] * np.inf,) * 2 if first is None else steps[first - 1 : first + 1]
            )
            for _ in range(_INTERVAL_END_BISECTIONS * (first is not None)):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if is_kept(middle) else (inside, middle)
            ends.append(inside)
        return np.array(ends) * error * length

    def _transformed(self, axes: Array, restricted: list[Array]) -> list[Array]:
        """Return q_g = s_g + H_g F (I - F'H_g F)^+ F's_g for each array of restricted scores s.

        The columns of F span the directions that the null leaves free.
        """
        free = null_space(axes)
        hessians_free = self.hessians @ free
        correction = hessians_free @ inverses_without(free.T @ hessians_free)
        return [s + (correction @ (s @ free)[:, :, None])[:, :, 0] for s in restricted]

    def _resample(self, parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        """Return each draw's deviations c'd, and the sums of products of its residual scores.

        Each part is an axis c (k,) and transformed scores q (clusters, k). Its residual scores are
        c'(v_g q_g - H_g d). The results have shapes (draws, parts) and (draws, parts, parts).
        """
        draws, count = self._draws, len(parts)
        deviations, products = np.empty((len(draws), count)), np.empty((len(draws), count, count))
        maps = [(q @ axis, q, self.hessians @ axis) for axis, q in parts]
        step = max(_WILD_CELLS_AT_ONCE // len(self.scores), 1)
        for start in range(0, len(draws), step):
            v, rows = draws[start : start + step], slice(start, start + step)
            residuals = np.array([v * own - (v @ q) @ h_axis.T for own, q, h_axis in maps])
            deviations[rows] = v @ np.column_stack([own for own, _, _ in maps])
            products[rows] = np.einsum("ibg,jbg->bij", residuals, residuals)
        return deviations, products
