"""Cheap sums that follow a replicate's deviation closely and whose covariance is known."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from skboot._data.geometry import Geometry
from skboot._data.matrices import chunks, group_sums
from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._engines.linearisation import Linearisation
from skboot._pilot.overview import Overview
from skboot._problem.problem import Problem
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array

WIDEST = 64  # regressors of the final adjustment, which needs several replicates for each
_MOST_CACHED_CELLS = 40_000_000
_COVARIANCE_FLOPS = 2e10
_MOST_UNITS_KEPT = 5000  # with more, a subsample of whole clusters is small enough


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
    fewest: int = 24  # replicates that it needs
    mean: Array | None = None  # of a unit's features
    covariance: Array | None = None  # of the features' sum over a resample
    noise: float = 0.0  # the squared relative error of that covariance, if it was sampled
    unit_totals: Array | None = None  # each cluster's features, if all clusters were read

    @property
    def width(self) -> int:
        return self.n_factors * self.geometry.whitener.shape[1]

    @property
    def mixed_width(self) -> int:
        """The width once the bumps are mixed into one function of the residual."""
        return self.width if self.knots is None else self.width // self.n_factors

    def parts(self, rows: Rows) -> tuple[Array, Array]:
        X = self.linearisation.design(rows)
        whitened = (self.geometry.augment(X) @ self.geometry.whitener).astype(np.float32)
        weights = rows.weight_or_ones
        if self.knots is None:
            residual = self.linearisation.terms(rows, X)[0]
            return (residual * self.residual_scale * weights[:, None]).astype(np.float32), whitened
        index, sign = self.linearisation.signed_index(rows, X)
        position = np.interp(index, self.knots, np.arange(self.knots.size))
        left = np.minimum(position.astype(np.intp), self.knots.size - 2)
        factors, every = np.zeros((len(rows), self.knots.size), np.float32), np.arange(len(rows))
        weights = weights * sign * self.residual_scale
        factors[every, left] = (1 + left - position) * weights
        factors[every, left + 1] = (position - left) * weights
        return factors, whitened

    def features(self, rows: Rows) -> Array:
        factors, whitened = self.parts(rows)
        return (factors[:, :, None] * whitened[:, None, :]).reshape(len(rows), -1)

    def can_cache(self, n_rows: int) -> bool:
        return n_rows * (self.n_factors + self.geometry.whitener.shape[1]) <= _MOST_CACHED_CELLS


class Controls:
    """The features' sums over each resample of one sample, less their expectation."""

    def __init__(self, proxy: Proxy, sample: Sample) -> None:
        self._proxy, self._sample = proxy, sample
        self._totals = None
        if sample.base.size * proxy.width <= _MOST_CACHED_CELLS / 10:
            self._totals = sample.unit_totals(proxy.features, proxy.width)
        else:
            parts = [proxy.parts(sample.rows[chunk]) for chunk in chunks(len(sample.rows), WIDEST)]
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
    if linearisation.has_single_index and rank <= WIDEST:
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
        )
    if not linearisation.has_residual:
        return None
    spread = np.abs(linearisation.terms(rows, X)[0]).mean(axis=0)
    if spread.size * rank > WIDEST or not spread.all():
        return None
    return Proxy(
        linearisation,
        overview.geometry,
        spread.size,
        weight_scale / spread,
        _to_params(problem, overview),
    )


def _to_params(problem: Problem, overview: Overview) -> Array | None:
    """Least squares' map, which serves most models with one output up to a factor."""
    if not problem.tracks_coefficients or problem.params.size != len(overview.geometry.gram):
        return None
    return overview.geometry.to_raw(overview.geometry.whitener.T)


def with_moments(proxy: Proxy, problem: Problem, overview: Overview, c2: float) -> Proxy:
    """Add the features' mean and covariance, from all units or from a large sample of them."""
    units = problem.units
    size = int(np.clip(_COVARIANCE_FLOPS / proxy.width**2, 40_000, 150_000))
    if units.strata is not None:
        size = units.count
    draw = overview.draw_units(size, generator(problem.settings.seed, Stream.PROXY))
    sample = units.sample(problem.rows, draw.ids, draw.base)
    strata = np.zeros(draw.ids.size, np.intp) if units.strata is None else units.strata[draw.ids]
    sizes = np.bincount(strata, draw.base)
    # Within strata, resampling draws one unit fewer and weights up.
    factors = (
        np.ones(1)
        if units.strata is None
        else np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1), 0)
    )
    covariance, totals = np.zeros((proxy.width, proxy.width)), np.zeros((sizes.size, proxy.width))
    keeps_totals = units.kind != "row" and draw.ids.size == units.count <= _MOST_UNITS_KEPT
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
    noise = c2 / size if draw.ids.size < units.count else 0.0
    return replace(
        proxy,
        mean=totals.sum(axis=0) / sizes.sum(),
        covariance=covariance,
        noise=noise,
        unit_totals=np.concatenate(unit_totals) if keeps_totals else None,
    )
