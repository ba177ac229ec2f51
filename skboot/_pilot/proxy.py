"""Cheap sums that follow a replicate's deviation closely and whose covariance is known."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.special import expit

from skboot._budget import SECONDS_PER_FLOP
from skboot._data.geometry import Geometry
from skboot._data.matrices import chunks, group_sums
from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._engines.linearisation import (
    HasKnownScores,
    HasResiduals,
    HasSingleIndex,
    Linearisation,
)
from skboot._pilot.overview import Overview
from skboot._problem.problem import Problem
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array, Matrix

MOST_PARAMS_FOR_PROXY = (
    64  # parameters, for which the covariance of all features is taken in one product
)
_WIDEST_BY_BINS = 300  # for rows with one output, whose features fill only two bumps each
_MOST_CACHED_CELLS = 40_000_000
_COVARIANCE_FLOPS = 2e10
_FLOPS_PER_FEATURE = 300  # forming one feature of one row takes about 6 ns
_LEAST_CURVATURE = 0.02  # of the mean, in every direction
_FEWEST_CELLS = 500  # replicates times parameters, where that is under the usual fewest replicates
MOST_UNITS_FOR_THINNING = 5000  # with more, a subsample of whole clusters is small enough


@dataclass(frozen=True)
class Proxy:
    """A row's features are its whitened design row times each of a few factors.

    With `knots`, the factors are piecewise-linear bumps of the residual, whose mix is learnt.
    Without, they are the residuals themselves.
    """

    linearisation: Linearisation
    geometry: Geometry
    n_factors: int
    residual_scale: Array
    to_params: Array | None = None  # a guess at the map from the proxy to the parameters
    knots: Array | None = None
    first_guess: Array | None = None  # at the mix of the bumps
    n_outputs: int = 1  # each has the bumps of its own residual
    fewest: int = 24  # replicates that it needs
    mean: Array | None = None  # of a unit's features
    covariance: Array | None = None  # of the features' sum over a resample
    noise: float = 0.0  # the squared relative error of that covariance, if it was sampled
    bin_grams: Array | None = None  # (outputs, bins, k, k): of the rows between two knots
    unit_totals: Array | None = None  # each cluster's features, if all clusters were read

    @property
    def width(self) -> int:
        return self.n_factors * self.n_outputs * self.geometry.whitener.shape[1]

    @property
    def mixed_width(self) -> int:
        """The width once the bumps are mixed into one function of the residual."""
        return self.width if self.knots is None else self.width // self.n_factors

    def whitened(self, X: Matrix) -> Array:
        return (self.geometry.augment(X) @ self.geometry.whitener).astype(np.float32)

    def parts(self, rows: Rows) -> tuple[Array, Array]:
        X, weights = self.linearisation.design(rows), rows.weight_or_ones
        whitened = self.whitened(X)
        if self.knots is None:
            residual = self.linearisation.terms(rows, X)[0]
            return (residual * self.residual_scale * weights[:, None]).astype(np.float32), whitened
        left, shares, signed = self.bumps(rows, X)
        factors = np.zeros((len(rows), self.knots.size, self.n_outputs), np.float32)
        for side in (0, 1):
            np.put_along_axis(factors, left[:, None] + side, (shares[side] * signed)[:, None], 1)
        return factors.reshape(len(rows), -1), whitened

    def bumps(self, rows: Rows, X: Matrix) -> tuple[Array, Array, Array]:
        """For each row and output: the knot to its left, two knots' shares, its signed weight."""
        assert self.knots is not None
        assert isinstance(self.linearisation, HasSingleIndex)
        index, sign = self.linearisation.signed_index(rows, X)
        position = np.interp(index, self.knots, np.arange(self.knots.size))
        left = np.minimum(position.astype(np.intp), self.knots.size - 2)
        signed = rows.weight_or_ones[:, None] * sign * self.residual_scale
        return left, np.array([1 + left - position, position - left]), signed

    def to_params_for(self, mix: Array) -> Array:
        """Through the Hessian of the loss whose derivative is this mix of the bumps."""
        assert self.to_params is not None
        if self.bin_grams is None or self.knots is None:
            return self.to_params
        assert isinstance(self.linearisation, HasSingleIndex)
        slopes = (
            np.diff(mix) / np.diff(self.knots) * (1 if self.linearisation.classes is None else -1)
        )
        hessians = np.einsum("b,obij->oij", np.maximum(slopes, 0), self.bin_grams)
        size = np.einsum("oii->o", hessians)[:, None, None] / hessians.shape[1]
        if not size.all():
            return self.to_params
        inverses = np.linalg.inv(hessians + _LEAST_CURVATURE * size * np.eye(hessians.shape[1]))
        return linalg.block_diag(*inverses * size.mean()) @ self.to_params

    def features(self, rows: Rows) -> Array:
        factors, whitened = self.parts(rows)
        return (factors[:, :, None] * whitened[:, None, :]).reshape(len(rows), -1)

    def can_cache(self, n_rows: int) -> bool:
        return (
            n_rows * (self.n_factors * self.n_outputs + self.geometry.whitener.shape[1])
            <= _MOST_CACHED_CELLS
        )


class Controls:
    """The features' sums over each resample of one sample, less their expectation."""

    def __init__(self, proxy: Proxy, sample: Sample) -> None:
        self._proxy, self._sample = proxy, sample
        self._totals = None
        if sample.base.size * proxy.width <= _MOST_CACHED_CELLS / 10:
            self._totals = sample.unit_totals(proxy.features, proxy.width)
        else:
            parts = [
                proxy.parts(sample.rows[chunk])
                for chunk in chunks(len(sample.rows), MOST_PARAMS_FOR_PROXY)
            ]
            self._factors, self._whitened = map(np.concatenate, zip(*parts, strict=True))

    def of(self, noise: Noise) -> Array:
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
    """The form of the proxy, without its moments; None if nothing is known to build on."""
    linearisation, rows = problem.linearisation, overview.sample.rows
    rank = overview.geometry.whitener.shape[1]
    if linearisation.index is None or not rank:
        return None
    X, weight_scale = linearisation.design(rows), np.array([1 / rows.weight_or_ones.mean()])
    n_outputs = len(linearisation.index)
    widest = _WIDEST_BY_BINS if _goes_by_bins(problem, n_outputs) else MOST_PARAMS_FOR_PROXY
    if isinstance(linearisation, HasSingleIndex) and n_outputs * rank <= widest:
        index = linearisation.signed_index(rows, X)[0]
        knots = np.quantile(index, np.linspace(0, 1, 11))
        spread = (knots[8] - knots[2]) / 2
        if linearisation.classes is None:  # quantile losses jump at zero
            knots = np.append(
                np.delete(knots, np.abs(knots).argmin()), [-0.1 * spread, 0.1 * spread]
            )
        knots = np.unique(knots)
        if knots.size < 3 or not spread > 0:
            return None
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
            int(np.clip(_FEWEST_CELLS // (n_outputs * rank), Proxy.fewest // 2, Proxy.fewest)),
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


def _goes_by_bins(problem: Problem, n_outputs: int) -> bool:
    return problem.units.kind == "row" and problem.units.strata is None and n_outputs == 1


def _to_params(problem: Problem, overview: Overview) -> Array | None:
    """Least squares' map, which serves most models up to a factor."""
    index, geometry = problem.linearisation.index, overview.geometry
    if not problem.tracks_coefficients or index is None or problem.params.size != index.size:
        return None
    block = geometry.to_raw(geometry.whitener.T)
    return linalg.block_diag(*[block] * len(index))[:, np.argsort(index.ravel())]


def _size_for_moments(proxy: Proxy, problem: Problem) -> tuple[int, int]:
    """How many units the features' covariance is taken from, and the width of its products."""
    by_bins = proxy.knots is not None and _goes_by_bins(problem, proxy.n_outputs)
    width = 2 * proxy.mixed_width if by_bins else proxy.width
    size = int(np.clip(_COVARIANCE_FLOPS / width**2, 100_000, 200_000))
    return size if problem.units.strata is None else problem.units.count, width


def moments_seconds(proxy: Proxy, problem: Problem) -> float:
    """The price of `with_moments`, from its count of operations."""
    size, width = _size_for_moments(proxy, problem)
    n_units = min(size, problem.units.count)
    n_rows = len(problem.rows) * n_units / problem.units.count
    flops = n_units * width**2 + _FLOPS_PER_FEATURE * n_rows * width
    return problem.budget.price(flops * SECONDS_PER_FLOP)


def with_moments(proxy: Proxy, problem: Problem, overview: Overview, c2: float) -> Proxy:
    """Add the features' mean and covariance, from all units or from a large sample of them."""
    units = problem.units
    by_bins = proxy.knots is not None and _goes_by_bins(problem, proxy.n_outputs)
    size = _size_for_moments(proxy, problem)[0]
    draw = overview.draw_units(size, generator(problem.settings.seed, Stream.PROXY))
    sample = units.sample(problem.rows, draw.ids, draw.base)
    proxy = replace(proxy, noise=c2 / size if draw.ids.size < units.count else 0.0)
    if by_bins:
        return _with_sums_by_bins(proxy, sample)
    if proxy.knots is not None and proxy.to_params is not None and units.kind == "row":
        proxy = replace(proxy, bin_grams=_bin_grams(proxy, sample))
    strata = np.zeros(draw.ids.size, np.intp) if units.strata is None else units.strata[draw.ids]
    sizes = np.bincount(strata, draw.base)
    # Within strata, resampling draws one unit fewer and weights up.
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
    """Some rows at a time, by output and bin: their design, base, weight and two factors."""
    for chunk in chunks(len(sample.rows), 8):
        rows, base = sample.rows[chunk], sample.base[chunk]
        X = proxy.linearisation.design(rows)
        whitened, (left, shares, signed) = proxy.whitened(X), proxy.bumps(rows, X)
        for output, knot in np.ndindex(proxy.n_outputs, proxy.n_factors - 1):
            own = np.flatnonzero(left[:, output] == knot)
            factors = shares[:, own, output] * signed[own, output]
            yield output, knot, whitened[own], base[own], rows.weight_or_ones[own], factors


def _rooted_gram(values: Array, weights: Array) -> Array:
    rooted = values * np.sqrt(weights).astype(values.dtype)[:, None]
    return rooted.T @ rooted


def _bin_grams(proxy: Proxy, sample: Sample) -> Array:
    rank = proxy.geometry.whitener.shape[1]
    grams = np.zeros((proxy.n_outputs, proxy.n_factors - 1, rank, rank))
    for output, knot, whitened, base, weights, _ in _bins(proxy, sample):
        grams[output, knot] += _rooted_gram(whitened, base * weights)
    return grams


def _with_sums_by_bins(proxy: Proxy, sample: Sample) -> Proxy:
    rank, total = proxy.mixed_width, sample.base.sum()
    covariance, sums = np.zeros((proxy.width, proxy.width)), np.zeros(proxy.width)
    grams = np.zeros((1, proxy.n_factors - 1, rank, rank))
    for _, knot, whitened, base, weights, factors in _bins(proxy, sample):
        features = np.hstack([whitened * side[:, None] for side in factors.astype(np.float32)])
        block = slice(knot * rank, (knot + 2) * rank)
        covariance[block, block] += _rooted_gram(features, base)
        sums[block] += base.astype(np.float32) @ features
        grams[0, knot] += _rooted_gram(whitened, base * weights)
    covariance -= np.outer(sums, sums) / total
    return replace(proxy, mean=sums / total, covariance=covariance, bin_grams=grams)
