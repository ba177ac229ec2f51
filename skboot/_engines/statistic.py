"""A statistic of a batched model, read from a copy that has a replicate's coefficients."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from skboot._budget import OutOfTime, Stage
from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._engines.base import Deleter, Engine, FitLog, Resampler
from skboot._engines.refit.engine import RefitEngine
from skboot._engines.refit.pace import Pace
from skboot._recording import recorded_warnings
from skboot._sampling.counts import uncorrelated_noise
from skboot._typing import Array
from skboot._wrapped.target import Target, set_coefficients
from skboot.tuning._costs import Costs

# The statistic's tangent is tested on so many replicates, whose deviations are multiplied by the
# stretch. 99.7% of normal deviations lie within 3 SDs, and the test goes beyond that range unless
# all 24 lie within 1 SD, which has chance 0.68^24 = 1e-4.
_TANGENT_REPLICATES = 24
_TANGENT_STRETCH = 3
# The gap between the statistic and its tangent, as a share of the stretched replicates' SD. A
# quadratic term that stays below this at a stretch of 3 is under 1% without the stretch.
_LARGEST_TANGENT_GAP = 0.03
# The tangent takes two calls a parameter: here 1,000, a fifth of the 5,000 that rtol=0.01 needs.
_MOST_PARAMS_FOR_TANGENT = 500
_NOMINAL_CALL_SECONDS = 1e-4  # about one `predict` of scikit-learn's on a few rows


@dataclass(frozen=True)
class _Evaluator:
    """The user's statistic as a function of the model's intercepts and coefficients."""

    target: Target
    centre: Array  # the full fit's intercepts and coefficients
    value: Array  # the full fit's statistic
    slopes: Array | None = None  # (coefficients, values): the tangent, if that is close enough

    def at(self, params: Array) -> Array:
        """Return the statistic of a copy of the model that is given these coefficients."""
        model = copy.copy(self.target.parts_of(self.target.wrapped).model)
        set_coefficients(model, params)
        values = self.target.read(model)
        if values.size != self.value.size:
            raise ValueError(f"it gave {values.size} parameters, not {self.value.size}")
        return np.where(np.isfinite(values), values, np.nan)

    def changes(self, deviations: Array, log: FitLog) -> Array:
        """Return at(centre + d) - value for each row d of `deviations`, or NaN where that fails.

        If there are `slopes`, d @ slopes is used instead, and the statistic isn't called.
        """
        if self.slopes is not None:
            is_lost = (
                np.isnan(deviations) @ (self.slopes != 0) if np.isnan(deviations).any() else False
            )
            return np.where(is_lost, np.nan, np.nan_to_num(deviations) @ self.slopes)
        changes = np.full((len(deviations), self.value.size), np.nan)
        with recorded_warnings() as caught:
            for change, deviation in zip(changes, deviations, strict=True):
                try:
                    change[:] = self.at(self.centre + deviation) - self.value
                except Exception as error:
                    log.messages[f"{type(error).__name__}: {error}"] += 1
        log.messages.update(f"{type(warning).__name__}: {warning}" for warning in caught)
        return changes


@dataclass(frozen=True)
class StatisticEngine(Engine):
    """A batched engine whose deviations of the coefficients become those of the statistic."""

    inner: Engine
    evaluator: _Evaluator

    @property
    def needs_recentring(self) -> bool:  # type: ignore[override]
        return self.inner.needs_recentring

    def recentred(self) -> "StatisticEngine | None":
        inner = self.inner.recentred()
        return None if inner is None else replace(self, inner=inner)

    @property
    def has_cheap_deletions(self) -> bool:
        return self.inner.has_cheap_deletions

    def block_size(self, n_units: int) -> int:
        return self.inner.block_size(n_units)

    def nominal_costs(self, rows: Rows, n_units: int, n_params: int, paper_draws: bool) -> Costs:
        costs = self.inner.nominal_costs(rows, n_units, self.evaluator.centre.size, paper_draws)
        call = _NOMINAL_CALL_SECONDS * (self.evaluator.slopes is None)
        return replace(
            costs, fit_overhead=costs.fit_overhead + call, full_resample=costs.full_resample + call
        )

    def fit(self, sample: Sample, log: FitLog) -> Array:
        """Return the statistic for a subsample of n of the N units.

        The coefficients' error is multiplied by sqrt(n / N), so that the statistic sees an error of
        the full data's size. The change that it causes is divided by that factor again.
        """
        scale, evaluator = np.sqrt(sample.base.size / sample.base.sum()), self.evaluator
        deviation = scale * (self.inner.fit(sample, log) - evaluator.centre)
        return evaluator.value + evaluator.changes(deviation[None], log)[0] / scale

    def resampler(
        self, sample: Sample, log: FitLog, exact: bool, own_fit: Array | None = None
    ) -> Resampler:
        centre = None if own_fit is None else self.evaluator.centre
        return _StatisticResampler(self.inner.resampler(sample, log, exact, centre), self.evaluator)

    def deleter(self, sample: Sample, log: FitLog) -> Deleter:
        delete = self.inner.deleter(sample, log)
        return lambda units: self.evaluator.changes(delete(units), log)

    def deletions_at_once(self, n_units: int) -> int:
        return self.inner.deletions_at_once(n_units)


@dataclass(frozen=True)
class _StatisticResampler:
    inner: Resampler
    evaluator: _Evaluator

    def deviations(self, noise: Noise, log: FitLog) -> Array:
        return self.evaluator.changes(self.inner.deviations(noise, log), log)


def statistic_engine(
    inner: Engine,
    refit: RefitEngine,
    samples: list[Sample],
    pilot: Sample | None,
    rng: np.random.Generator,
    pace: Pace,
) -> StatisticEngine | None:
    """Return the engine, or None if the statistic depends on more than the coefficients.

    Each of `samples` is refitted, and must give the same statistic as a copy of the full fit with
    the refit's coefficients. With a `pilot` sample, the statistic's tangent replaces it if the two
    agree on that sample's replicates.
    """
    target, clock = refit.target, pace.budget.clock
    model = target.parts_of(target.wrapped).model
    evaluator = _Evaluator(target, Target(model, None).read(model), target.read(target.wrapped))
    with recorded_warnings():
        try:
            for sample in samples:
                counts = sample.base * rng.integers(1, 3, sample.base.size)
                rows = sample.rows[np.arange(counts.size)]
                with pace.timing(Stage.TESTS, len(rows), len(samples)):
                    real = refit.fitted(rows, counts * rows.weight_or_ones, FitLog(rng))
                    before, expected = clock(), target.read(real)
                    call_seconds = clock() - before
                if not pace.budget.allows(Stage.TESTS, call_seconds):
                    raise OutOfTime
                copied = evaluator.at(Target(real, None).read(real))
                if not np.allclose(copied, expected, rtol=1e-9, atol=0):
                    return None
        except OutOfTime:
            raise
        except Exception:  # real replicates will show what is wrong
            return None
    n_calls = 2 * evaluator.centre.size + _TANGENT_REPLICATES
    if (
        pilot is not None
        and evaluator.centre.size <= _MOST_PARAMS_FOR_TANGENT
        and pace.budget.allows(Stage.TANGENT, n_calls * call_seconds)
    ):
        evaluator = _with_tangent(evaluator, inner, pilot, rng)
    return StatisticEngine(inner, evaluator)


def _with_tangent(
    evaluator: _Evaluator, inner: Engine, pilot: Sample, rng: np.random.Generator
) -> _Evaluator:
    """Add slopes from central differences of one SE, if they reproduce stretched replicates."""
    log, ids = FitLog(rng), np.arange(pilot.base.size)
    every_unit = np.ones(ids.size, dtype=bool)
    noise = uncorrelated_noise(rng, ids, pilot.base, _TANGENT_REPLICATES, False, every_unit)
    deviations = inner.resampler(pilot, log, exact=False).deviations(noise, log)
    steps = deviations.std(axis=0)
    if not (steps > 0).all():
        return evaluator
    slopes = (evaluator.changes(np.diag(steps), log) - evaluator.changes(-np.diag(steps), log)) / 2
    slopes /= steps[:, None]
    on_tangent = _TANGENT_STRETCH * deviations @ slopes
    gaps = np.abs(evaluator.changes(_TANGENT_STRETCH * deviations, log) - on_tangent)
    is_linear = (gaps <= _LARGEST_TANGENT_GAP * on_tangent.std(axis=0)).all()
    return replace(evaluator, slopes=slopes) if is_linear else evaluator
