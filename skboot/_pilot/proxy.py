"""Build the control variate: a cheap sum that follows a deviation and has a known covariance.

To first order, a replicate's deviation is H^-1 sum_i noise_i x_i psi(r_i), where noise_i is a
unit's count less its base and psi is the derivative of the loss. The proxy is that sum without
H^-1. If psi is unknown, it is written as a linear combination of hat functions, each of which is 1
at one knot and falls linearly to 0 at the next knots. `_resampling/control.py` learns the
combination's coefficients, called the mix, from the replicates.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import linalg
from scipy.special import expit

from skboot._budget import SECONDS_PER_FLOP
from skboot._data.geometry import Geometry
from skboot._data.matrices import chunks, group_sums
from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._engines.likelihood import LikelihoodEngine, RowScores
from skboot._engines.linearisation import (
    HasKnownScores,
    HasResiduals,
    HasSingleIndex,
    Linearisation,
)
from skboot._engines.statistic import StatisticEngine
from skboot._pilot.overview import Overview
from skboot._problem.problem import Problem
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array, Matrix

# With 12 knots, this many parameters give 768 features, whose covariance over 100,000 units takes
# 6e10 operations, or about a second. That time grows with the square of the number.
MOST_PARAMS_FOR_PROXY = 64
# The limit where the covariance is summed bin by bin. A row then has two nonzero hat functions, so
# 600 nonzero features, which cost no more than those above.
_MOST_COLUMNS_FOR_BINNED_PROXY = 300
_MOST_PROXY_CELLS_CACHED = 40_000_000  # 160 MB of float32
_PROXY_COVARIANCE_FLOPS = 2e10  # for the features' covariance: 0.4 s at `SECONDS_PER_FLOP`
# A covariance from n units adds sqrt(c2 / n) / 2 to an SE's relative error. For c2 = 3 that is
# 0.27% at the first of these sizes and 0.19% at the second.
_FEWEST_UNITS_FOR_PROXY_COVARIANCE = 100_000
_MOST_UNITS_FOR_PROXY_COVARIANCE = 200_000
_FLOPS_PER_PROXY_FEATURE = 300  # forming one feature of one row takes about 6 ns
# This share of its mean eigenvalue is added to the diagonal of the learnt Hessian. It is a
# judgement: with less the inverse magnifies errors in the mix, and with more it tends to that of
# least squares.
_PROXY_HESSIAN_RIDGE = 0.02
# All parameters share the mix, so a wide model can use the proxy from fewer replicates: once
# replicates times parameters come to this. It is a judgement: with less the mix is poorly
# determined, and with more a slow model goes without the control variate.
_DEVIATIONS_TO_LEARN_PROXY = 500
# Thinning serves up to this many clusters. With more, a subsample of 100 whole clusters is under 2%
# of the data, which is small enough.
MOST_UNITS_FOR_THINNING = 5000


@dataclass(frozen=True)
class Proxy:
    """The features of a row, whose sums over a resample make the control variate.

    The features are the row's whitened design, of length k, times each of a few factors. With
    `knots`, the factors are the hat functions at the row's residual, or at its margin for a
    classifier. Without knots, they are the residuals themselves. `with_moments` fills in the fields
    from `mean` on.
    """

    linearisation: Linearisation
    geometry: Geometry
    n_factors: int
    residual_scale: Array  # multiplies the factors, to bring them near 1
    to_params: Array | None = None  # (mixed_width, params): maps the proxy to a guessed deviation
    knots: Array | None = None
    first_guess: Array | None = None  # (knots,): the mix from which learning starts
    n_outputs: int = 1  # each output has the hat functions of its own residual
    fewest: int = 24  # the control variate isn't used with fewer replicates
    mean: Array | None = None  # (width,): the mean of a unit's features
    covariance: Array | None = None  # (width, width): of the features' sum over a resample
    sampling_variance: float = 0.0  # the squared relative error of that covariance, if sampled
    bin_grams: Array | None = None  # (outputs, bins, k, k): X'WX of the rows between two knots
    unit_totals: Array | None = None  # (clusters, width): their features, if all were read

    @property
    def width(self) -> int:
        """The number of features."""
        return self.n_factors * self.n_outputs * self.geometry.whitener.shape[1]

    @property
    def mixed_width(self) -> int:
        """The number of features once the hat functions are combined into one function."""
        return self.width if self.knots is None else self.width // self.n_factors

    def whitened(self, X: Matrix) -> Array:
        return (self.geometry.augment(X) @ self.geometry.whitener).astype(np.float32)

    def parts(self, rows: Rows) -> tuple[Array, Array]:
        """Return the factors (rows, factors x outputs) and the whitened design (rows, k)."""
        X, weights = self.linearisation.design(rows), rows.weight_or_ones
        whitened = self.whitened(X)
        if self.knots is None:
            residual = self.linearisation.terms(rows, X)[0]
            return (residual * self.residual_scale * weights[:, None]).astype(np.float32), whitened
        left, shares, signed = self.hat_functions(rows, X)
        factors = np.zeros((len(rows), self.knots.size, self.n_outputs), np.float32)
        for side in (0, 1):
            np.put_along_axis(factors, left[:, None] + side, (shares[side] * signed)[:, None], 1)
        return factors.reshape(len(rows), -1), whitened

    def hat_functions(self, rows: Rows, X: Matrix) -> tuple[Array, Array, Array]:
        """Evaluate the two hat functions that are nonzero at each row's residual or margin.

        Return the number of the knot to the left (rows, outputs), the values of the hat functions
        of that knot and the next (2, rows, outputs), and the rows' scaled weights with the signs of
        their scores.
        """
        assert self.knots is not None
        index, sign = cast(HasSingleIndex, self.linearisation).signed_index(rows, X)
        position = np.interp(index, self.knots, np.arange(self.knots.size))
        left = np.minimum(position.astype(np.intp), self.knots.size - 2)
        signed = rows.weight_or_ones[:, None] * sign * self.residual_scale
        return left, np.array([1 + left - position, position - left]), signed

    def to_params_for(self, mix: Array) -> Array:
        """Return `to_params` for the loss whose derivative psi has the values `mix` at the knots.

        That loss has the Hessian sum_b max(psi'_b, 0) G_b, where psi'_b is the slope in bin b and
        G_b is the Gram matrix of the bin's rows. The result is right only up to a factor.
        """
        assert self.to_params is not None
        if self.bin_grams is None or self.knots is None:
            return self.to_params
        assert isinstance(self.linearisation, HasSingleIndex)
        # A classifier's score falls as its margin grows, so its slopes change sign.
        slopes = (
            np.diff(mix) / np.diff(self.knots) * (1 if self.linearisation.classes is None else -1)
        )
        hessians = np.einsum("b,obij->oij", np.maximum(slopes, 0), self.bin_grams)
        size = np.einsum("oii->o", hessians)[:, None, None] / hessians.shape[1]
        if not size.all():
            return self.to_params
        inverses = np.linalg.inv(hessians + _PROXY_HESSIAN_RIDGE * size * np.eye(hessians.shape[1]))
        return linalg.block_diag(*inverses * size.mean()) @ self.to_params

    def features(self, rows: Rows) -> Array:
        """Return each factor times each whitened column, in the shape (rows, width)."""
        factors, whitened = self.parts(rows)
        return (factors[:, :, None] * whitened[:, None, :]).reshape(len(rows), -1)

    def can_cache(self, n_rows: int) -> bool:
        return (
            n_rows * (self.n_factors * self.n_outputs + self.geometry.whitener.shape[1])
            <= _MOST_PROXY_CELLS_CACHED
        )


class Controls:
    """Computes the proxy for the resamples of one sample.

    It keeps each unit's features if these are few, and otherwise only their two smaller `parts`.
    """

    def __init__(self, proxy: Proxy, sample: Sample) -> None:
        self._proxy, self._sample = proxy, sample
        self._totals = None
        if sample.base.size * proxy.width <= _MOST_PROXY_CELLS_CACHED / 10:
            self._totals = sample.unit_totals(proxy.features, proxy.width)
        else:
            parts = [
                proxy.parts(sample.rows[chunk])
                for chunk in chunks(len(sample.rows), MOST_PARAMS_FOR_PROXY)
            ]
            self._factors, self._whitened = map(np.concatenate, zip(*parts, strict=True))

    def of(self, noise: Noise) -> Array:
        """Return sum_i noise_i (features_i - mean) for each resample, as (resamples, width)."""
        if self._totals is not None:
            sums = noise.sums(self._totals).T
        else:
            by_row = self._sample.per_row(noise.of()).astype(np.float32)
            sums = np.array(
                [((self._factors.T * row) @ self._whitened).ravel() for row in by_row.T]
            )
        assert self._proxy.mean is not None
        return sums - np.outer(noise.sums(np.ones(self._sample.base.size)), self._proxy.mean)


def choose_proxy(problem: Problem, overview: Overview) -> Proxy | None:
    """Choose the proxy's factors, or return None if the model is too wide or offers none.

    A black box with an unknown loss gets hat functions with knots at the deciles of its residual or
    margin. Other models get their residuals. The result lacks the moments, which take a pass.
    """
    linearisation, rows = problem.linearisation, overview.sample.rows
    rank = overview.geometry.whitener.shape[1]
    if linearisation.index is None or not rank:
        return None
    X, weight_scale = linearisation.design(rows), np.array([1 / rows.weight_or_ones.mean()])
    n_outputs = len(linearisation.index)
    widest = (
        _MOST_COLUMNS_FOR_BINNED_PROXY
        if _can_sum_by_bins(problem, n_outputs)
        else MOST_PARAMS_FOR_PROXY
    )
    if isinstance(linearisation, HasSingleIndex) and n_outputs * rank <= widest:
        index = linearisation.signed_index(rows, X)[0]
        knots = np.quantile(index, np.linspace(0, 1, 11))
        spread = (knots[8] - knots[2]) / 2
        if linearisation.classes is None:
            # A quantile loss's derivative jumps at zero, so a close knot goes on each side of it.
            knots = np.append(
                np.delete(knots, np.abs(knots).argmin()), [-0.1 * spread, 0.1 * spread]
            )
        knots = np.unique(knots)
        if knots.size < 3 or not spread > 0:
            return None
        # Learning starts from the derivative of Huber's loss, or of the logistic loss.
        guess = (
            np.clip(knots / spread, -2, 2)
            if linearisation.classes is None
            else expit(-knots / spread)
        )
        return Proxy(
            linearisation,
            overview.geometry,
            knots.size,
            weight_scale,
            _to_params(problem, overview),
            knots,
            guess,
            n_outputs,
            int(
                np.clip(
                    _DEVIATIONS_TO_LEARN_PROXY // (n_outputs * rank),
                    Proxy.fewest // 2,
                    Proxy.fewest,
                )
            ),
        )
    if not isinstance(linearisation, HasKnownScores | HasResiduals):
        return None
    spread = np.abs(linearisation.terms(rows, X)[0]).mean(axis=0)
    if spread.size * rank > MOST_PARAMS_FOR_PROXY or not spread.all():
        return None
    return Proxy(
        linearisation,
        overview.geometry,
        spread.size,
        weight_scale / spread,
        _to_params(problem, overview) if spread.size == n_outputs == 1 else None,
    )


def proxy_of_row_scores(engine: StatisticEngine, overview: Overview) -> Proxy:
    """The proxy whose features are a likelihood model's own scores."""
    inner, surrogate = engine.inner, engine.evaluator.surrogate
    assert isinstance(inner, LikelihoodEngine)
    scores, sample = RowScores(inner.estimator, inner.basis), overview.sample
    return Proxy(
        scores,
        Geometry.of(scores.design(sample.rows), sample.row_weights, True),
        len(inner.basis),
        sample.base.sum() / np.array([sample.rows.weight_or_ones.mean()]),
        None if surrogate is None else inner.basis.T @ surrogate.slopes,
    )


def _can_sum_by_bins(problem: Problem, n_outputs: int) -> bool:
    """Whether each unit lies in just one bin between knots, and there are no strata."""
    return problem.units.kind == "row" and problem.units.strata is None and n_outputs == 1


def _to_params(problem: Problem, overview: Overview) -> Array | None:
    """Return the matrix (mixed_width, params) that maps the proxy to (X'WX)^-1 X'r.

    That is the deviation of least squares, and serves most models up to a factor. The result is
    None unless the parameters are just the coefficients.
    """
    index, geometry = problem.linearisation.index, overview.geometry
    if not problem.tracks_coefficients or index is None or problem.params.size != index.size:
        return None
    block = geometry.to_raw(geometry.whitener.T)
    return linalg.block_diag(*[block] * len(index))[:, np.argsort(index.ravel())]


def _size_for_moments(proxy: Proxy, problem: Problem) -> tuple[int, int]:
    """Return how many units the covariance is taken from, and each unit's nonzero features."""
    by_bins = proxy.knots is not None and _can_sum_by_bins(problem, proxy.n_outputs)
    width = 2 * proxy.mixed_width if by_bins else proxy.width
    affordable = _PROXY_COVARIANCE_FLOPS / width**2
    size = int(
        np.clip(affordable, _FEWEST_UNITS_FOR_PROXY_COVARIANCE, _MOST_UNITS_FOR_PROXY_COVARIANCE)
    )
    return size if problem.units.strata is None else problem.units.count, width


def moments_seconds(proxy: Proxy, problem: Problem) -> float:
    """Predict the time that `with_moments` takes, from its count of operations."""
    size, width = _size_for_moments(proxy, problem)
    n_units = min(size, problem.units.count)
    n_rows = len(problem.rows) * n_units / problem.units.count
    flops = n_units * width**2 + _FLOPS_PER_PROXY_FEATURE * n_rows * width
    return problem.budget.price(flops * SECONDS_PER_FLOP)


def with_moments(proxy: Proxy, problem: Problem, overview: Overview, c2: float) -> Proxy:
    """Add the features' mean and covariance, from all units or from a large sample of them.

    The covariance is sum_i base_i (f_i - m)(f_i - m)', where f_i holds a unit's features and m is
    their mean in its stratum. `c2` is the error model's constant: a sample of n units gives the
    covariance a squared relative error of c2 / n.
    """
    units = problem.units
    by_bins = proxy.knots is not None and _can_sum_by_bins(problem, proxy.n_outputs)
    size = _size_for_moments(proxy, problem)[0]
    draw = overview.draw_units(size, generator(problem.settings.seed, Stream.PROXY))
    sample = units.sample(problem.rows, draw.ids, draw.base)
    proxy = replace(proxy, sampling_variance=c2 / size if draw.ids.size < units.count else 0.0)
    if by_bins:
        return _with_sums_by_bins(proxy, sample)
    if proxy.knots is not None and proxy.to_params is not None and units.kind == "row":
        proxy = replace(proxy, bin_grams=_bin_grams(proxy, sample))
    strata = np.zeros(draw.ids.size, np.intp) if units.strata is None else units.strata[draw.ids]
    sizes = np.bincount(strata, draw.base)
    # A stratum of k units draws k - 1 and weights them up, which scales its term by k / (k - 1).
    factors = (
        np.ones(1)
        if units.strata is None
        else np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1), 0)
    )
    covariance, totals = np.zeros((proxy.width, proxy.width)), np.zeros((sizes.size, proxy.width))
    keeps_totals = units.kind != "row" and draw.ids.size == units.count <= MOST_UNITS_FOR_THINNING
    unit_totals = []
    for chunk in chunks(draw.ids.size, proxy.width // 2):
        piece = sample.of_units(chunk)
        is_rows = piece.unit_of_row is None
        values = (
            proxy.features(piece.rows)
            if is_rows
            else piece.unit_totals(proxy.features, proxy.width)
        )
        if keeps_totals:
            unit_totals.append(values)
        if units.strata is None:
            totals[0] += piece.base.astype(values.dtype) @ values
        else:
            totals += group_sums(values * piece.base[:, None], strata[chunk], sizes.size)
        values = values * np.sqrt(piece.base * factors[strata[chunk]]).astype(values.dtype)[:, None]
        if proxy.knots is None:
            values = values.astype(np.float64)
        covariance += values.T @ values
    covariance -= totals.T @ (totals * (factors / np.maximum(sizes, 1))[:, None])
    return replace(
        proxy,
        mean=totals.sum(axis=0) / sizes.sum(),
        covariance=covariance,
        unit_totals=np.concatenate(unit_totals) if keeps_totals else None,
    )


def _bins(proxy: Proxy, sample: Sample) -> Iterator[tuple[int, int, Array, Array, Array, Array]]:
    """Yield the rows between each two knots, for one chunk and one output at a time.

    Each item holds the output's number, the left knot's number, and the rows' whitened design,
    bases, sample weights and two nonzero factors (2, rows).
    """
    for chunk in chunks(len(sample.rows), 8):
        rows, base = sample.rows[chunk], sample.base[chunk]
        X = proxy.linearisation.design(rows)
        whitened, (left, shares, signed) = proxy.whitened(X), proxy.hat_functions(rows, X)
        for output, knot in np.ndindex(proxy.n_outputs, proxy.n_factors - 1):
            own = np.flatnonzero(left[:, output] == knot)
            factors = shares[:, own, output] * signed[own, output]
            yield output, knot, whitened[own], base[own], rows.weight_or_ones[own], factors


def _weighted_gram(values: Array, weights: Array) -> Array:
    rooted = values * np.sqrt(weights).astype(values.dtype)[:, None]
    return rooted.T @ rooted


def _bin_grams(proxy: Proxy, sample: Sample) -> Array:
    """Return the whitened design's Gram matrix in each bin, as (outputs, bins, k, k)."""
    rank = proxy.geometry.whitener.shape[1]
    grams = np.zeros((proxy.n_outputs, proxy.n_factors - 1, rank, rank))
    for output, knot, whitened, base, weights, _ in _bins(proxy, sample):
        grams[output, knot] += _weighted_gram(whitened, base * weights)
    return grams


def _with_sums_by_bins(proxy: Proxy, sample: Sample) -> Proxy:
    """Add the features' mean and covariance, and the bins' Gram matrices, one bin at a time.

    A bin's rows have only two nonzero hat functions, so they add to one 2k x 2k diagonal block.
    """
    rank, total = proxy.mixed_width, sample.base.sum()
    covariance, sums = np.zeros((proxy.width, proxy.width)), np.zeros(proxy.width)
    grams = np.zeros((1, proxy.n_factors - 1, rank, rank))
    for _, knot, whitened, base, weights, factors in _bins(proxy, sample):
        features = np.hstack([whitened * side[:, None] for side in factors.astype(np.float32)])
        block = slice(knot * rank, (knot + 2) * rank)
        covariance[block, block] += _weighted_gram(features, base)
        sums[block] += base.astype(np.float32) @ features
        grams[0, knot] += _weighted_gram(whitened, base * weights)
    covariance -= np.outer(sums, sums) / total
    return replace(proxy, mean=sums / total, covariance=covariance, bin_grams=grams)
