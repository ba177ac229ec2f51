"""A statistic of a batched model, read from a copy that has a replicate's coefficients."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._engines.base import Engine, FitLog, Resampler
from skboot._engines.refit.engine import RefitEngine
from skboot._recording import recorded_warnings
from skboot._sampling.counts import uncorrelated_noise
from skboot._typing import Array
from skboot._wrapped.target import Target, set_coefficients
from skboot.tuning._costs import Costs

_TRIED, _STRETCH = (
    24,
    3,
)  # replicates that test for straightness, and by how much they are stretched
_STRAIGHT = 0.03  # the most that those may miss the line by, as a share of their spread
_WIDEST_STRAIGHT = 500
_SECONDS_A_CALL = 1e-4


@dataclass(frozen=True)
class _Reading:
    target: Target
    centre: Array  # the full fit's intercepts and coefficients
    value: Array  # its statistic
    slopes: Array | None = None  # (coefficients, values), if it is straight over the replicates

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
    def is_recentred(self) -> bool:
        return self.inner.is_recentred

    @property
    def has_cheap_deletions(self) -> bool:
        return self.inner.has_cheap_deletions

    def block_size(self, n_units: int) -> int:
        return self.inner.block_size(n_units)

    def nominal_costs(self, rows: Rows, n_units: int, n_params: int, paper_draws: bool) -> Costs:
        costs = self.inner.nominal_costs(rows, n_units, self.reading.centre.size, paper_draws)
        call = _SECONDS_A_CALL * (self.reading.slopes is None)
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

    def deletions(self, sample: Sample, units: range, own_fit: Array | None, log: FitLog) -> Array:
        return self.reading.changes(self.inner.deletions(sample, units, None, log), log)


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
) -> StatisticEngine | None:
    """None unless real refits of `samples` show that it depends on the coefficients alone."""
    target = refit.target
    model = target.parts_of(target.wrapped).model
    reading = _Reading(target, Target(model, None).read(model), target.read(target.wrapped))
    with recorded_warnings():
        try:
            for sample in samples:
                counts = sample.base * rng.integers(1, 3, sample.base.size)
                real = refit.fitted(
                    sample.rows[np.arange(counts.size)],
                    counts * sample.rows.weight_or_ones,
                    FitLog(rng),
                )
                copied = reading.at(Target(real, None).read(real))
                if not np.allclose(copied, target.read(real), rtol=1e-9, atol=0):
                    return None
        except Exception:  # real replicates will show what is wrong
            return None
    return StatisticEngine(
        inner, reading if pilot is None else _straightened(reading, inner, pilot, rng)
    )


def _straightened(
    reading: _Reading, inner: Engine, pilot: Sample, rng: np.random.Generator
) -> _Reading:
    """With its slopes, if these give what the statistic itself does for stretched replicates."""
    if reading.centre.size > _WIDEST_STRAIGHT:
        return reading
    log, ids = FitLog(rng), np.arange(pilot.base.size)
    noise = uncorrelated_noise(rng, ids, pilot.base, _TRIED, False, np.ones(ids.size, dtype=bool))
    moves = inner.resampler(pilot, log, exact=False).deviations(noise, log)
    steps = moves.std(axis=0)
    if not (steps > 0).all():
        return reading
    slopes = (reading.changes(np.diag(steps), log) - reading.changes(-np.diag(steps), log)) / 2
    slopes /= steps[:, None]
    straight = _STRETCH * moves @ slopes
    missed = np.abs(reading.changes(_STRETCH * moves, log) - straight)
    is_straight = (missed <= _STRAIGHT * straight.std(axis=0)).all()
    return replace(reading, slopes=slopes) if is_straight else reading
