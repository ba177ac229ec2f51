"""Trials of a black box's subsamples: whether they stand for the data, and at SB's rate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skboot._budget import Stage
from skboot._pilot.pilot import Pilot
from skboot._plan.assembly import make_engine, make_job, make_sampler
from skboot._plan.error_model import column_bias, has_large_units
from skboot._plan.route import Route
from skboot._plan.stability import (
    FEWEST_TRIAL_FITS,
    Allowance,
    Stability,
    Trials,
    measure_stability,
)
from skboot._sampling.randomness import Stream
from skboot._sampling.samplers import LeverageSampler, Sampler
from skboot._sampling.units import Units
from skboot._typing import Array
from skboot.tuning._costs import Costs
from skboot.tuning._planner import FEWEST_IN_A_HURRY, Sizes

# The first size that is tried. There a quantile's instability, 3 / sqrt(n), is just below 0.1, the
# least that a tree shows, so the two can be told apart.
_FIRST_TRIAL_ROWS = 1000
_FIRST_TRIAL_CLUSTERS = 100  # the smallest subsample of large clusters that is ever planned
# Trials start where the design alone predicts no more instability than this. A judgement: a
# larger allowance would hide the excess of 0.017 that makes an SE 5% too large.
_LARGEST_FIRST_ALLOWANCE = 0.04
_QUANTILE_INSTABILITY = 3.0  # times sqrt(n), as simulated for a median
_QUANTILE_REGRESSION_INSTABILITY = 9.0  # likewise, for quantile regression at 0.9
# Between the two sizes whose spreads reveal the rate. A cube-root rate then shows as 8^(1/6) = 1.4.
_RATE_SIZE_RATIO = 8
_FEWEST_RATE_REPLICATES = 20  # the log of their spread has an error of sqrt(0.6 / 20) = 17%
_MOST_RATE_REPLICATES = 400  # and of so many, 4%


@dataclass(frozen=True)
class SecondSize:
    """SB replicates at another size, which only decide a warning."""

    size: int
    deviations: Array  # (replicates, params)


@dataclass(frozen=True)
class _TrialUnits:
    units: Units
    make_sampler: Callable[[int], Sampler]
    first_size: int
    per_unit: float = 1.0  # how many of these make up one of the run's units


def needs_trials(pilot: Pilot, route: Route) -> bool:
    """Not if the design predicts the bias of subsamples, or recentring removes it."""
    if route.scheme == "tb" or route.solved_about == "full fit":
        return False
    problem = pilot.problem
    if route.engine == "batched" and not problem.has_known_scores:  # a statistic of such a model
        return False
    if problem.has_known_loss:
        return False
    return not make_engine(pilot, route).behaviour.is_untested


def try_subsamples(pilot: Pilot, route: Route, sizes: Sizes, costs: Costs) -> Stability:
    problem, identification, engine = pilot.problem, pilot.identification, make_engine(pilot, route)
    sound = ~identification.unknown & ~identification.doubted
    if not sound.any():
        return Stability(np.zeros(sound.size), is_settled=True)
    rough, is_linear = 0.0, problem.linearisation.is_linear
    if not engine.behaviour.is_smooth and hasattr(problem.parts.model, "coef_"):
        rough = _QUANTILE_REGRESSION_INSTABILITY if is_linear else _QUANTILE_INSTABILITY
    allowance = Allowance(column_bias(pilot, route).max(), rough)
    tried = _trial_units(pilot, route, costs)

    def fit_seconds(size: int) -> float:
        return costs.resample(size / tried.per_unit)

    last = max(problem.request.subsample_size or 0, tried.units.count // 3)
    first = _first_size(pilot, tried.first_size, last, allowance, fit_seconds)
    trials = Trials(
        engine,
        problem.rows,
        tried.units,
        tried.make_sampler,
        problem.settings.seed,
        sizes.R * sizes.B,
        problem.budget,
        problem.budget.clock(),
        fit_seconds,
    )
    found = measure_stability(trials, allowance, sound, first, last)
    return replace(found, bias_constants=found.bias_constants / tried.per_unit)


def _trial_units(pilot: Pilot, route: Route, costs: Costs) -> _TrialUnits:
    """The run's own units; or rows, in place of large clusters whose trials would be too slow."""
    problem, sampler = pilot.problem, partial(make_sampler, pilot, route)
    if not has_large_units(pilot):
        return _TrialUnits(problem.units, sampler, _FIRST_TRIAL_ROWS)
    price = FEWEST_TRIAL_FITS * costs.resample(_FIRST_TRIAL_CLUSTERS)
    if price <= problem.budget.available(Stage.TRIALS) or route.scheme == "sb":
        return _TrialUnits(problem.units, sampler, _FIRST_TRIAL_CLUSTERS)
    rows = problem.units.ungrouped()
    of_rows = partial(LeverageSampler, rows, pilot.overview.row_importance().importance)
    return _TrialUnits(rows, of_rows, _FIRST_TRIAL_ROWS, rows.count / problem.units.count)


def _first_size(
    pilot: Pilot, usual: int, last: int, allowance: Allowance, fit_seconds: Callable[[int], float]
) -> int:
    """Large enough for the design, and halved while it would take over half of the trials' time."""
    size = max(usual, round(allowance.smooth / _LARGEST_FIRST_ALLOWANCE))
    affordable = pilot.problem.budget.available(Stage.TRIALS) / 2 / FEWEST_TRIAL_FITS
    while fit_seconds(min(size, last)) > affordable and size >= max(usual, 10 * allowance.smooth):
        size //= 2
    return max(min(size, last), 4)


def try_second_size(
    pilot: Pilot, route: Route, sizes: Sizes, costs: Costs, stability: Stability | None
) -> SecondSize | None:
    """None unless SB's rate is in doubt. A smooth and stable estimate has the usual rate."""
    if route.scheme != "sb" or route.engine == "batched" or stability is None:
        return None
    behaviour, budget = pilot.trials.refits.behaviour, pilot.problem.budget
    if behaviour.is_smooth and stability.is_settled and not behaviour.needs_all_rows:
        return None
    size = max(sizes.n // _RATE_SIZE_RATIO, 10 * pilot.influence.kurtosis.size, 30)
    if 2 * size > sizes.n:
        size = 4 * sizes.n
    job = replace(make_job(pilot, route, replace(sizes, n=size)), stream=Stream.PILOT)
    most = int(np.clip(sizes.R, _FEWEST_RATE_REPLICATES, _MOST_RATE_REPLICATES))
    deviations: list[Array] = []
    started, each = budget.clock(), costs.subsample(size)
    while len(deviations) < most:
        stage = Stage.RATE if len(deviations) < _FEWEST_RATE_REPLICATES else Stage.REFINEMENT
        if not budget.would_allow(stage, each, budget.clock() - started):
            break
        deviations.append(job.run(len(deviations)).deviations[0])
        each = (budget.clock() - started) / len(deviations)
    if len(deviations) < FEWEST_IN_A_HURRY:
        budget.skip(Stage.RATE, _FEWEST_RATE_REPLICATES * each)
        return None
    return SecondSize(size, np.array(deviations))
