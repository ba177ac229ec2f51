"""Choose the scheme and its sizes, from the error model, the timings and any trials."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skboot._pilot.pilot import Pilot
from skboot._plan import timing
from skboot._plan.error_model import column_bias, has_large_units, options_of, param_bias
from skboot._plan.job import Job
from skboot._plan.schemes import make_job, make_sampler
from skboot._plan.stability import FEWEST_FITS, Allowance, Stability, Trials, measure_stability
from skboot._plan.timing import PILOT_SHARE, Timing
from skboot._sampling.randomness import Stream
from skboot._sampling.samplers import LeverageSampler, Sampler
from skboot._typing import Array
from skboot.tuning._costs import Costs
from skboot.tuning._planner import (
    FEWEST_IN_A_HURRY,
    Errors,
    Sizes,
    choose,
    for_budget,
    for_precision,
)
from skboot.tuning._planner import Problem as Options

_FIRST_TRIAL_ROWS, _FIRST_TRIAL_CLUSTERS = 1000, 100
_MOST_FOR_TRIALS = 0.25  # of the budget
_MOST_ALLOWED = 0.04  # trials start where the design alone predicts no more instability than this
# sqrt(n) times the instability, as simulated for a median and for quantile regression at 0.9.
_ROUGH_QUANTILE, _ROUGH_REGRESSION = 3.0, 9.0
_RATE_STEP = 8  # between the two sizes whose spreads reveal the rate of convergence
_RATE_REPLICATES = (20, 400)  # the fewest and the most


@dataclass(frozen=True)
class SecondSize:
    """SB replicates at another size, which only decide a warning."""

    size: int
    deviations: Array  # (replicates, params)


@dataclass(frozen=True)
class RunPlan:
    sizes: Sizes  # to start from; the run then shortens or extends them
    job: Job
    options: Options
    costs: Costs
    timings: list[Timing]
    pilot_seconds: float
    deadline: float
    is_short_of_time: bool  # whether the budget, not rtol, set the sizes
    bias: Array  # (params,): each SE's predicted relative bias from the size of the subsamples
    is_settled: bool  # whether subsamples of some size stand for the data
    shared_error: float  # of a sample that all replicates share, as the pool of data on disk
    second_size: SecondSize | None = None

    @property
    def errors(self) -> Errors:
        return self.options.errors[self.sizes.method]


def choose_plan(pilot: Pilot) -> RunPlan:
    problem, engine, options = pilot.problem, pilot.engine, options_of(pilot)
    settings, clock, budget = problem.settings, problem.timeline.clock, problem.settings.budget
    # After a pass that ate the budget, a little more time for resampling costs next to nothing.
    grace = min(budget, problem.on_disk.read_seconds / 4) if problem.on_disk else 0
    deadline = max(problem.timeline.started + budget, clock() + grace)
    nominal = engine.nominal_costs(
        problem.rows, problem.units.count, problem.params.size, settings.paper_exact
    )
    if settings.rtol is None:
        guess = for_budget(options, nominal, min(budget, 1e6))
    else:
        guess = for_precision(options, nominal, settings.rtol)
    job = make_job(pilot, guess, with_control=True)

    started = clock() - pilot.probe_seconds

    def until(share: float) -> float:
        return started + share * PILOT_SHARE * budget

    def seconds_left() -> float:
        # Workers seldom deliver their full number, and unused time goes into more subsamples.
        return min(max(deadline - clock(), 1e-6) * max(pilot.workers.count / 2, 1), 1e12)

    timings, costs = _measure_costs(pilot, options, guess, job, nominal, until(0.5))
    if job.first_batch is not None:  # its timing was the start of the run
        started = clock()
    sizes, stability = choose(options, nominal, costs, settings.rtol, seconds_left()), None
    is_known = problem.is_batchable and problem.linearisation.has_known_bias
    is_known |= problem.may_batch_statistic and engine.is_batched
    if sizes.method != "tb" and not (
        is_known or engine.is_recentred or engine.behaviour.untested_fit
    ):
        stability = _stability(pilot, sizes, costs, until(0.75))
        options = options_of(pilot, stability)
        sizes = choose(options, nominal, costs, settings.rtol, seconds_left())
    is_short = settings.rtol is None or guess.seconds(costs) > seconds_left()
    if (sizes.method, sizes.n) != (guess.method, guess.n):
        job = make_job(pilot, sizes, with_control=True)
    elif sizes.method != "tb":
        job = replace(job, n_resamples=sizes.B)
    second = (
        _second_size(pilot, sizes, until(0.9)) if _doubts_rate(pilot, sizes, stability) else None
    )
    unsampled = max(1 - problem.units.count / problem.on_disk.n_units, 0) if problem.on_disk else 0
    return RunPlan(
        sizes,
        job,
        options,
        costs,
        timings,
        clock() - started,
        deadline,
        is_short,
        bias=param_bias(pilot, sizes.method, stability) / sizes.n / 2,
        is_settled=stability is None or stability.is_settled,
        shared_error=math.sqrt(options.errors[sizes.method].c2 * unsampled / problem.units.count)
        / 2,
        second_size=second,
    )


def _measure_costs(
    pilot: Pilot, options: Options, guess: Sizes, job: Job, nominal: Costs, deadline: float
) -> tuple[list[Timing], Costs]:
    problem, clock = pilot.problem, pilot.problem.timeline.clock
    time_sizes = partial(
        timing.time_sizes, partial(make_job, pilot), clock=clock, deadline=deadline
    )
    if pilot.engine.is_batched and guess.method == "tb":
        timings = [timing.time_first_task(job, clock)]
        return timings, timing.batched_costs(timings, nominal, is_whole=True)
    if pilot.engine.is_batched:
        # Timings are per resample, so the batch must be large enough to hide fixed costs.
        B = min(guess.B, 64 if problem.settings.paper_exact else 256)
        timings = time_sizes(
            [replace(guess, n=max(guess.n // k, min(guess.n, 200)), B=B) for k in (12, 3)]
        )
        return timings, timing.batched_costs(timings, nominal, is_whole=False)
    method, B = ("blb", 2) if guess.method in ("blb", "sdb") else ("sb", 1)
    first = min(max(options.smallest_size, 20 * pilot.influence.kurtosis.size), guess.n)
    if little_fit := pilot.engine.behaviour.untested_fit:
        size = max(little_fit[0] * problem.units.count // len(problem.rows), 1)
        timings = [Timing(size, little_fit[1], little_fit[1])]
    else:
        ladder = sorted({first, min(4 * first, problem.units.count)})
        timings = time_sizes([Sizes(method, n, 1, B) for n in ladder])
    # A search or a pipeline's transformers make the point fit no guide to one refit.
    is_plain = problem.target.wrapped is problem.parts.model and problem.on_disk is None
    full_fit_seconds = problem.timeline.point_fit_seconds if is_plain else None
    return timings, timing.refit_costs(timings, problem.units.count, full_fit_seconds)


def _stability(pilot: Pilot, sizes: Sizes, costs: Costs, deadline: float) -> Stability:
    problem, identification = pilot.problem, pilot.identification
    sound = ~identification.unknown & ~identification.doubted
    if not sound.any():
        return Stability(np.zeros(sound.size), is_settled=True)
    rough = 0.0
    if not pilot.engine.behaviour.is_smooth and hasattr(problem.parts.model, "coef_"):
        rough = _ROUGH_REGRESSION if problem.linearisation.is_linear else _ROUGH_QUANTILE
    allowance = Allowance(column_bias(pilot, sizes.method).max(), rough)
    units, first = (
        problem.units,
        _FIRST_TRIAL_CLUSTERS if has_large_units(pilot) else _FIRST_TRIAL_ROWS,
    )
    sampler: Callable[[int], Sampler] = partial(make_sampler, pilot, sizes.method)
    rows_per_unit = 1.0
    is_dear = FEWEST_FITS * costs.resample(first) > _MOST_FOR_TRIALS * problem.settings.budget
    if has_large_units(pilot) and is_dear and sizes.method != "sb":  # rows are tried in their place
        units, first, rows_per_unit = (
            units.ungrouped(),
            _FIRST_TRIAL_ROWS,
            len(problem.rows) / units.count,
        )
        sampler = partial(LeverageSampler, units, pilot.overview.row_importance().importance)
    last = max(problem.settings.subsample_size or 0, units.count // 3)
    fewest, first = first // 2, max(first, round(allowance.smooth / _MOST_ALLOWED))
    allowed = problem.settings.seconds_for_tests / 2

    def seconds(size: int) -> float:
        return FEWEST_FITS * costs.resample(size / rows_per_unit)

    while seconds(min(first, last)) > allowed / 2 and first >= max(
        2 * fewest, 10 * allowance.smooth
    ):
        first //= 2
    end = problem.timeline.clock() + allowed
    trials = Trials(
        pilot.engine,
        problem.rows,
        units,
        sampler,
        problem.settings.seed,
        sizes.R * sizes.B,
        lambda: problem.timeline.clock() < deadline,
        lambda size: problem.timeline.clock() + seconds(size) / FEWEST_FITS * 4 < end,
    )
    found = measure_stability(trials, allowance, sound, max(min(first, last), 4), last)
    return replace(found, bias_constants=found.bias_constants / rows_per_unit)


def _doubts_rate(pilot: Pilot, sizes: Sizes, stability: Stability | None) -> bool:
    """An estimate that is smooth and stable, whatever the count of its rows, has the usual rate."""
    behaviour = pilot.engine.behaviour
    if sizes.method != "sb" or pilot.engine.is_batched or stability is None:
        return False
    return not (behaviour.is_smooth and stability.is_settled and not behaviour.needs_all_rows)


def _second_size(pilot: Pilot, sizes: Sizes, deadline: float) -> SecondSize:
    size = max(sizes.n // _RATE_STEP, 10 * pilot.influence.kurtosis.size, 30)
    if 2 * size > sizes.n:
        size = 4 * sizes.n
    job = replace(make_job(pilot, replace(sizes, n=size)), stream=Stream.PILOT)
    fewest, most = _RATE_REPLICATES[0], int(np.clip(sizes.R, *_RATE_REPLICATES))
    deviations: list[Array] = []
    clock = pilot.problem.timeline.clock
    end = clock() + pilot.problem.settings.seconds_for_tests / 4
    while len(deviations) < FEWEST_IN_A_HURRY or (
        len(deviations) < most and clock() < (end if len(deviations) < fewest else deadline)
    ):
        deviations.append(job.run(len(deviations)).deviations[0])
    return SecondSize(size, np.array(deviations))
