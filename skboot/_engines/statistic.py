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

# The tangent is tested on this many replicates, stretched by this factor. 99.7% of normal
# deviations lie within 3 SDs, and all 24 stretched ones stay within them with chance 1e-4.
_TANGENT_REPLICATES = 24
_TANGENT_STRETCH = 3
# Of their spread. A quadratic term that stays below this at a stretch of 3 is under 1% unstretched.
_LARGEST_TANGENT_GAP = 0.03
_MOST_PARAMS_FOR_TANGENT = 500  # it takes two calls for each, a fifth of a run's 5,000
_NOMINAL_CALL_SECONDS = 1e-4  # about one `predict` of scikit-learn's on a few rows


@dataclass(frozen=True)
class _Reading:
    target: Target
    centre: Array  # the full fit's intercepts and coefficients
    value: Array  # its statistic
    slopes: Array | None = None  # (coefficients, values), if it is linear over the replicates

    def at(self, params: Array) -> Array:
        model = copy.copy(self.target.parts_of(self.target.wrapped).model)
        set_coefficients(model, params)
        values = self.target.read(model)
        if values.size != self.value.size:
            raise ValueError(f"it gave {values.size} parameters, not {self.value.size}")
        return np.where(np.isfinite(values), values, np.nan)

    def changes(self, moves: Array, log: FitLog) -> Array:
        if self.slopes is not None:
            is_lost = np.isnan(moves) @ (self.slopes != 0) if np.isnan(moves).any() else False
            return np.where(is_lost, np.nan, np.nan_to_num(moves) @ self.slopes)
        changes = np.full((len(moves), self.value.size), np.nan)
        with recorded_warnings() as caught:
            for change, move in zip(changes, moves, strict=True):
                try:
                    change[:] = self.at(self.centre + move) - self.value
                except Exception as error:
                    log.messages[f"{type(error).__name__}: {error}"] += 1
        log.messages.update(f"{type(warning).__name__}: {warning}" for warning in caught)
        return changes


@dataclass(frozen=True)
class StatisticEngine(Engine):
    inner: Engine
    reading: _Reading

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
        costs = self.inner.nominal_costs(rows, n_units, self.reading.centre.size, paper_draws)
        call = _NOMINAL_CALL_SECONDS * (self.reading.slopes is None)
        return replace(
            costs, fit_overhead=costs.fit_overhead + call, full_resample=costs.full_resample + call
        )

    def fit(self, sample: Sample, log: FitLog) -> Array:
        """The subsample's error is shrunk to the full data's size, and its effect grown back."""
        scale, reading = np.sqrt(sample.base.size / sample.base.sum()), self.reading
        move = scale * (self.inner.fit(sample, log) - reading.centre)
        return reading.value + reading.changes(move[None], log)[0] / scale

    def resampler(
        self, sample: Sample, log: FitLog, exact: bool, own_fit: Array | None = None
    ) -> Resampler:
        centre = None if own_fit is None else self.reading.centre
        return _StatisticResampler(self.inner.resampler(sample, log, exact, centre), self.reading)

    def deleter(self, sample: Sample, log: FitLog) -> Deleter:
        delete = self.inner.deleter(sample, log)
        return lambda units: self.reading.changes(delete(units), log)

    def deletions_at_once(self, n_units: int) -> int:
        return self.inner.deletions_at_once(n_units)


@dataclass(frozen=True)
class _StatisticResampler:
    inner: Resampler
    reading: _Reading

    def deviations(self, noise: Noise, log: FitLog) -> Array:
        return self.reading.changes(self.inner.deviations(noise, log), log)


def statistic_engine(
    inner: Engine,
    refit: RefitEngine,
    samples: list[Sample],
    pilot: Sample | None,
    rng: np.random.Generator,
    pace: Pace,
) -> StatisticEngine | None:
    """None unless real refits of `samples` show that it depends on the coefficients alone.

    With a `pilot` sample, the statistic's tangent replaces it if the two agree there.
    """
    target, clock = refit.target, pace.budget.clock
    model = target.parts_of(target.wrapped).model
    reading = _Reading(target, Target(model, None).read(model), target.read(target.wrapped))
    with recorded_warnings():
        try:
            for sample in samples:
                counts = sample.base * rng.integers(1, 3, sample.base.size)
                rows = sample.rows[np.arange(counts.size)]
                with pace.timing(Stage.TESTS, len(rows), len(samples)):
                    real = refit.fitted(rows, counts * rows.weight_or_ones, FitLog(rng))
                    expected, before = target.read(real), clock()
                    copied = reading.at(Target(real, None).read(real))
                    call_seconds = clock() - before
                if not np.allclose(copied, expected, rtol=1e-9, atol=0):
                    return None
        except OutOfTime:
            raise
        except Exception:  # real replicates will show what is wrong
            return None
    n_calls = 2 * reading.centre.size + _TANGENT_REPLICATES
    if (
        pilot is not None
        and reading.centre.size <= _MOST_PARAMS_FOR_TANGENT
        and pace.budget.allows(Stage.TANGENT, n_calls * call_seconds)
    ):
        reading = _with_tangent(reading, inner, pilot, rng)
    return StatisticEngine(inner, reading)


def _with_tangent(
    reading: _Reading, inner: Engine, pilot: Sample, rng: np.random.Generator
) -> _Reading:
    """Add the slopes, by central differences, if they reproduce the statistic on replicates."""
    log, ids = FitLog(rng), np.arange(pilot.base.size)
    every_unit = np.ones(ids.size, dtype=bool)
    noise = uncorrelated_noise(rng, ids, pilot.base, _TANGENT_REPLICATES, False, every_unit)
    moves = inner.resampler(pilot, log, exact=False).deviations(noise, log)
    steps = moves.std(axis=0)
    if not (steps > 0).all():
        return reading
    slopes = (reading.changes(np.diag(steps), log) - reading.changes(-np.diag(steps), log)) / 2
    slopes /= steps[:, None]
    on_tangent = _TANGENT_STRETCH * moves @ slopes
    gaps = np.abs(reading.changes(_TANGENT_STRETCH * moves, log) - on_tangent)
    is_linear = (gaps <= _LARGEST_TANGENT_GAP * on_tangent.std(axis=0)).all()
    return replace(reading, slopes=slopes) if is_linear else reading
