"""A statistic of a batched model, read from a copy that has a replicate's coefficients."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from skboot._budget import Budget, OutOfTime, Stage
from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._engines.base import Deleter, Engine, FitLog, Resampler
from skboot._engines.likelihood import LikelihoodEngine
from skboot._engines.refit.engine import RefitEngine
from skboot._engines.refit.pace import Pace
from skboot._engines.surrogate import Surrogate, fit_surrogate, replicates_for_surrogate
from skboot._recording import recorded_warnings
from skboot._sampling.counts import skewed_noise
from skboot._typing import Array
from skboot._wrapped.target import Target, set_coefficients
from skboot.tuning._costs import Costs

# The slopes take two calls a parameter: here 1,000, a fifth of the 5,000 that rtol=0.01 needs.
_MOST_PARAMS_FOR_SURROGATE = 500
_NOMINAL_CALL_SECONDS = 1e-4  # about one `predict` of scikit-learn's on a few rows


@dataclass(frozen=True)
class _Evaluator:
    """What is tracked, as a function of the parameters that an engine solves for."""

    target: Target
    centre: Array  # those parameters at the full fit
    value: Array  # the full fit's statistic
    assign: Callable[[Any, Array], None] = set_coefficients  # gives a model such parameters
    surrogate: Surrogate | None = None

    def at(self, params: Array) -> Array:
        """Return the statistic of a copy of the model that is given these parameters."""
        model = copy.copy(self._model)
        self.assign(model, params)
        values = self.target.read(model)
        if values.size != self.value.size:
            raise ValueError(f"it gave {values.size} parameters, not {self.value.size}")
        return np.where(np.isfinite(values), values, np.nan)

    @cached_property
    def _model(self) -> Any:
        return self.target.parts_of(self.target.wrapped).model

    def changes(self, deviations: Array, log: FitLog) -> Array:
        """Return at(centre + d) - value for each row d of `deviations`, or NaN where that fails.

        The statistic itself is called only where there is no surrogate, or beyond its range.
        """
        if self.surrogate is None:
            return self._real_changes(deviations, log)
        changes, is_far = self.surrogate(deviations)
        if is_far.any():
            changes[is_far] = self._real_changes(deviations[is_far], log)
        return changes

    def _real_changes(self, deviations: Array, log: FitLog) -> Array:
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
    def solves_singly(self) -> bool:  # type: ignore[override]
        return self.inner.solves_singly

    def recentred(self) -> "StatisticEngine | None":
        inner = self.inner.recentred()
        return None if inner is None else replace(self, inner=inner)

    def precise(self) -> "StatisticEngine":
        return StatisticEngine(self.inner.precise(), replace(self.evaluator, surrogate=None))

    @property
    def has_cheap_deletions(self) -> bool:
        return self.inner.has_cheap_deletions

    def block_size(self, n_units: int) -> int:
        return self.inner.block_size(n_units)

    def nominal_costs(self, rows: Rows, n_units: int, n_params: int, paper_draws: bool) -> Costs:
        costs = self.inner.nominal_costs(rows, n_units, self.evaluator.centre.size, paper_draws)
        call = _NOMINAL_CALL_SECONDS * (self.evaluator.surrogate is None)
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
    pilot: Sample,
    rng: np.random.Generator,
    pace: Pace,
) -> StatisticEngine | None:
    """Return the engine, or None if the statistic depends on more than the coefficients.

    Each of `samples` is refitted, and must give the same statistic as a copy of the full fit with
    the refit's coefficients.
    """
    target, clock = refit.target, pace.budget.clock
    model = target.parts_of(target.wrapped).model
    evaluator = _Evaluator(target, Target(model, None).read(model), target.read(target.wrapped))
    with recorded_warnings():
        try:
            for sample in samples:
                rows = sample.rows[np.arange(sample.base.size)]
                weights: Array | None = sample.row_weights * rng.integers(1, 3, len(rows))
                if refit.repeats_rows:  # it takes no weights, so rows are added to change the fit
                    rows, weights = rows[np.r_[: len(rows), rng.integers(len(rows), size=20)]], None
                with pace.timing(Stage.TESTS, len(rows), len(samples)):
                    real = refit.fitted(rows, weights, FitLog(rng))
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
    log = FitLog(rng)

    def deviations(noise: Noise) -> Array:
        return inner.resampler(pilot, log, exact=False).deviations(noise, log)

    evaluator = _with_surrogate(evaluator, deviations, pilot, rng, pace.budget, call_seconds)
    return StatisticEngine(inner, evaluator)


def tracked_by(
    inner: LikelihoodEngine, target: Target, pilot: Sample, rng: np.random.Generator, budget: Budget
) -> StatisticEngine:
    """Return the engine that turns all parameters of a likelihood model into the tracked values."""
    model, before = inner.estimator, budget.clock()
    centre, value = model._all_params(), target.read(model)
    evaluator = _Evaluator(target, centre, value, type(model)._set_all_params)
    if target.statistic is None:
        selection = Surrogate(np.eye(centre.size)[:, model._tracked_positions()])
        return StatisticEngine(inner, replace(evaluator, surrogate=selection))
    deviations, call_seconds = partial(inner.first_steps, pilot), budget.clock() - before
    return StatisticEngine(
        inner, _with_surrogate(evaluator, deviations, pilot, rng, budget, call_seconds)
    )


def _with_surrogate(
    evaluator: _Evaluator,
    deviations: Callable[[Noise], Array],
    pilot: Sample,
    rng: np.random.Generator,
    budget: Budget,
    call_seconds: float,
) -> _Evaluator:
    """Add a polynomial, if one agrees with the statistic on some resamples of the pilot's units."""
    if evaluator.centre.size > _MOST_PARAMS_FOR_SURROGATE:
        return evaluator

    def allows_calls(n_calls: int, most: int) -> bool:
        if budget.would_allow(Stage.TANGENT, n_calls * call_seconds):
            return True
        budget.skip(Stage.TANGENT, most * call_seconds)
        return False

    count = replicates_for_surrogate(evaluator.centre.size)
    surrogate = fit_surrogate(
        partial(evaluator.changes, log=FitLog(rng)),
        deviations(Noise(skewed_noise(rng, np.arange(pilot.base.size), pilot.base, count))),
        allows_calls,
    )
    return replace(evaluator, surrogate=surrogate)
