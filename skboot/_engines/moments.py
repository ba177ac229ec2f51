"""The batched engine for any function of means: all resamples' means are one matrix product."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skboot._data.matrices import chunks, dense
from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._engines.base import Behaviour, Deleter, Engine, FitLog, Resampler
from skboot._engines.linearisation import Fitted, Linearisation, Optimum, Passes, PilotSample
from skboot._estimators.moment import MomentEstimator, combined, row_moments
from skboot._typing import Array, Matrix

# The step of a central difference, as a share of the moment's mean absolute deviation. Its error
# is of order step^2 from curvature and 1e-16 / step from rounding, so about 1e-10 in all.
_MOMENT_DIFFERENCE_STEP = 1e-6


class MomentModel(Linearisation):
    """An estimate that is `combine` of the weighted means of `moments`."""

    n_moments: int
    means: Array  # over the full data
    total_weight: float

    def moments(self, rows: Rows) -> Matrix:
        """Return the values whose means the estimate needs, of shape (rows, moments)."""
        raise NotImplementedError

    def combine(self, means: Array, log: FitLog) -> Array:
        """Return the parameters (resamples, params) for the means (resamples, moments)."""
        raise NotImplementedError

    def weighted_moments(self, rows: Rows) -> Array:
        """Return w * [1, moments] for each row of weight w, of shape (rows, 1 + moments)."""
        weighted = np.empty((1 + self.n_moments, len(rows))).T  # as `pair_products` stores its own
        weighted[:, 0] = rows.weight_or_ones
        np.multiply(self.moments(rows), weighted[:, :1], out=weighted[:, 1:])
        return weighted

    def unit_sums(self, sample: Sample) -> Matrix:
        """Return each unit's total of `weighted_moments`, of shape (units, 1 + moments)."""
        return sample.unit_totals(self.weighted_moments, self.n_moments + 1)

    def examine(self, pilot: PilotSample) -> Optimum:
        return Optimum(MomentEngine(self))

    def behaviour_of_refits(self, probed: Behaviour) -> Behaviour | None:
        return probed.of_solver_alone(probed.is_smooth)

    def sums_in_passes(self, passes: Passes) -> Array:
        """Return the total of `weighted_moments` over data on disk, from one pass."""
        sums = passes.reduce(self._sums)
        if not np.isfinite(sums).all():
            raise ValueError("moments gave NaN or infinity for some rows.")
        return sums

    def _sums(self, rows: Rows) -> Array:
        parts = (rows[chunk] for chunk in chunks(len(rows), self.n_moments))
        return np.sum([self.weighted_moments(part).sum(axis=0) for part in parts], axis=0)


@dataclass(frozen=True)
class MomentEngine(Engine):
    """The engine that gets a resample's sums as base sums + noise' (each unit's sums).

    The base sums are the subsample's own or, once recentred, the full data's. Recentring matters
    for ratios: a denominator that is far from zero in the data may be near it in a subsample.
    """

    model: MomentModel
    is_recentred: bool = False

    def recentred(self) -> "MomentEngine":
        return replace(self, is_recentred=True)

    @property
    def has_cheap_deletions(self) -> bool:
        return True

    def deleter(self, sample: Sample, log: FitLog) -> Deleter:
        model, totals = self.model, self.model.unit_sums(sample)
        whole = sample.base @ totals

        def fits(sums: Array) -> Array:
            with np.errstate(all="ignore"):
                return model.combine(sums[:, 1:] / sums[:, :1], log)

        full_fit = fits(whole[None])

        def delete(units: slice) -> Array:
            own = totals[units]
            parts = chunks(own.shape[0], model.n_moments)
            return np.concatenate([fits(whole - dense(own[part])) for part in parts]) - full_fit

        return delete

    def fit(self, sample: Sample, log: FitLog) -> Array:
        model = self.model
        sums = sample.base @ model.unit_sums(sample)
        means = sums[1:] / sums[0]
        if not self.is_recentred:
            return model.combine(means[None], log)[0]
        # The error of the subsample's means is multiplied by sqrt(n / N), so that `combine` sees
        # an error of the full data's size. The change that it causes is divided by that again.
        scale = np.sqrt(sample.base.size / sample.base.sum())
        near = model.means + scale * (means - model.means)
        full_fit, moved = model.combine(np.array([model.means, near]), log)
        return full_fit + (moved - full_fit) / scale

    def resampler(
        self, sample: Sample, log: FitLog, exact: bool, own_fit: Array | None = None
    ) -> Resampler:
        model = self.model
        totals = model.unit_sums(sample)
        sums = sample.base @ totals
        if self.is_recentred:
            sums = model.total_weight * np.r_[1, model.means]
        return _MeanResampler(
            model.combine, totals, sums, model.combine(sums[None, 1:] / sums[0], log)
        )


@dataclass(frozen=True)
class _MeanResampler:
    combine: Callable[[Array, FitLog], Array]
    unit_totals: Matrix
    base_sums: Array
    own_fit: Array

    def deviations(self, noise: Noise, log: FitLog) -> Array:
        sums = self.base_sums + noise.sums(self.unit_totals).T
        with np.errstate(all="ignore"):
            return self.combine(sums[:, 1:] / sums[:, :1], log) - self.own_fit


class UserMoments(MomentModel):
    """A `MomentEstimator`, seen as a regression of its influence values on a constant."""

    def __init__(self, estimator: MomentEstimator, head: Rows, total_weight: float) -> None:
        self.estimator, self.means, self.total_weight = estimator, estimator.means_, total_weight
        self.n_moments = estimator.means_.size
        self.index = np.arange(estimator.coef_.size)[:, None]
        self._head, self.n_calls = head, 2 * self.n_moments + 2

    def moments(self, rows: Rows) -> Array:
        X: Any = rows.X if rows.native is None else rows.native
        return row_moments(self.estimator, X, rows.y)

    def combine(self, means: Array, log: FitLog) -> Array:
        if self.estimator.combine is None:
            return means
        params = np.full((len(means), self.estimator.coef_.size), np.nan)
        for row, mean in zip(params, means, strict=True):
            try:
                row[:] = combined(self.estimator, mean)
            except Exception as error:
                log.messages[f"{type(error).__name__}: {error}"] += 1
        return params

    def call(self) -> Array:
        return combined(self.estimator, self.means)

    @cached_property
    def _jacobian(self) -> Array:
        """The derivatives of `combine` by central differences, of shape (moments, params)."""
        means, log = self.estimator.means_, FitLog(np.random.default_rng(0))
        spread = np.abs(self.moments(self._head) - means).mean(axis=0)
        steps = _MOMENT_DIFFERENCE_STEP * np.where(spread > 0, spread, 1)
        with np.errstate(all="ignore"):
            change = self.combine(means + np.diag(steps), log) - self.combine(
                means - np.diag(steps), log
            )
        return np.nan_to_num(change / (2 * steps[:, None]), posinf=0, neginf=0)

    def design(self, rows: Rows) -> Matrix:
        return np.empty((len(rows), 0))

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        """Use each row's influence value, (moments - means) @ Jacobian, as its residual."""
        return (self.moments(rows) - self.estimator.means_) @ self._jacobian, np.ones(len(rows))

    def fit_in_passes(self, estimator: Any, passes: Passes) -> "UserMoments":
        sums = self.sums_in_passes(passes)
        estimator.means_ = sums[1:] / sums[0]
        estimator.coef_ = combined(estimator, estimator.means_)
        return UserMoments(estimator, passes.sketch.rows, sums[0])


def read_moments(fitted: Fitted) -> UserMoments | None:
    if type(fitted.estimator) is not MomentEstimator:
        return None
    return UserMoments(fitted.estimator, fitted.head, fitted.weights.sum())
