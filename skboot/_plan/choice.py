"""Run the pilots, and turn the planner's answer into a job."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skboot._pilot.pilot import Equipment
from skboot._plan import timing as calibration
from skboot._plan.job import Job
from skboot._plan.stability import Allowance, Stability, Trials, measure_stability
from skboot._plan.timing import PILOT_SHARE, Pilot
from skboot._problem.problem import Clock
from skboot._sampling.randomness import Stream
from skboot._typing import Array
from skboot._workers import Workers
from skboot.tuning._costs import Costs
from skboot.tuning._planner import Problem as PlanningProblem
from skboot.tuning._planner import Sizes, choose, for_budget, for_precision

_FIRST_TRIAL_SIZE = 1000
_MOST_ALLOWED = 0.04  # trials start where the design alone predicts no more instability than this
# sqrt(n) times the instability, as simulated for a median and for quantile regression at 0.9.
_ROUGH_QUANTILE, _ROUGH_REGRESSION = 3.0, 9.0
_RATE_STEP = 8  # between the two sizes whose spreads reveal the rate of convergence


@dataclass(frozen=True)
class Prospect:
    options: PlanningProblem
    sizes: Sizes
    job: Job
    costs: Costs
    pilots: list[Pilot]
    pilot_seconds: float
    is_short_of_time: bool  # whether the budget, not rtol, set the sizes
    stability: Stability | None  # if it was measured
    floor: float = 0.0  # an error that no number of replicates lowers


@dataclass(frozen=True)
class RatePilot:
    size: int
    deviations: Array
    seconds: float


def plan_run(
    equipment: Equipment, workers: Workers, clock: Clock, deadline: float, point_fit_seconds: float
) -> Prospect:
    problem, settings = equipment.problem, equipment.settings
    options = calibration.state_problem(equipment)
    nominal = calibration.nominal_costs(problem, settings, equipment.is_batched)
    budget = settings.time_budget or math.inf
    if settings.rtol is None:
        guess = for_budget(options, nominal, min(budget, 1e6))
    else:
        guess = for_precision(options, nominal, settings.rtol)
    job = equipment.job(guess)

    started = clock()
    pilot_deadline = started + PILOT_SHARE * budget / 2 - equipment.probe_seconds
    is_whole = equipment.is_batched and guess.method == "tb"
    if is_whole:
        pilots = [calibration.time_first_task(job, clock)]
    else:
        ladder = _pilot_sizes(equipment, options, guess)
        pilots = calibration.run_pilots(equipment.pilot_job, ladder, clock, pilot_deadline)
    if equipment.is_batched:
        costs = calibration.batched_costs(pilots, nominal, is_whole)
    else:
        # A search or a pipeline's transformers make the point fit no guide to one refit.
        is_plain = problem.target.wrapped is problem.parts.model and problem.rows_on_disk is None
        costs = calibration.refit_costs(
            pilots, problem.units.count, point_fit_seconds if is_plain else None
        )

    def seconds_left() -> float:
        # Workers seldom deliver their full number, and unused time goes into more subsamples.
        return min(max(deadline - clock(), 1e-6) * max(workers.count / 2, 1), 1e12)

    sizes, stability = choose(options, nominal, costs, settings.rtol, seconds_left()), None
    if sizes.method != "tb" and equipment.needs_evidence:
        stability = _stability(equipment, sizes, clock, pilot_deadline + PILOT_SHARE * budget / 4)
        options = calibration.state_problem(equipment, stability)
        sizes = choose(options, nominal, costs, settings.rtol, seconds_left())
    pilot_seconds = (0 if is_whole else clock() - started) + equipment.probe_seconds
    is_short = settings.rtol is None or guess.seconds(costs) > seconds_left()
    if (sizes.method, sizes.n) != (guess.method, guess.n):
        job = equipment.job(sizes)
    if sizes.method != "tb":
        job.n_resamples = sizes.B
    return Prospect(options, sizes, job, costs, pilots, pilot_seconds, is_short, stability)


def _stability(equipment: Equipment, sizes: Sizes, clock: Clock, deadline: float) -> Stability:
    problem, behaviour, diagnosis = equipment.problem, equipment.behaviour, equipment.diagnosis
    held_to_rtol = ~diagnosis.unknown & ~diagnosis.doubted
    if not held_to_rtol.any():
        return Stability(np.zeros(held_to_rtol.size), is_settled=True)
    rough = 0.0
    if behaviour is not None and not behaviour.is_smooth and hasattr(problem.parts.model, "coef_"):
        rough = _ROUGH_REGRESSION if problem.linearisation.is_linear else _ROUGH_QUANTILE
    allowance = Allowance(calibration.column_bias(equipment, sizes.method).max(), rough)
    is_small_unit = len(problem.rows) < 10 * problem.units.count
    first = max(
        _FIRST_TRIAL_SIZE if is_small_unit else 100, round(allowance.smooth / _MOST_ALLOWED)
    )
    last = max(equipment.settings.subsample_size or 0, problem.units.count // 3)
    trials = Trials(
        equipment.engine,
        problem.rows,
        problem.units,
        lambda size: equipment.sampler(replace(sizes, n=size)),
        equipment.settings.seed,
        sizes.R * sizes.B,
        lambda: clock() < deadline,
    )
    return measure_stability(trials, allowance, held_to_rtol, max(min(first, last), 4), last)


def _pilot_sizes(equipment: Equipment, options: PlanningProblem, guess: Sizes) -> list[Sizes]:
    if equipment.is_batched:
        # Timings are per resample, so the batch must be large enough to hide fixed costs.
        B = min(guess.B, 64 if equipment.settings.paper_exact else 256)
        return [
            replace(guess, n=max(guess.n // share, min(guess.n, 200)), B=B) for share in (12, 3)
        ]
    method = "blb" if guess.method in ("blb", "sdb") else "sb"
    first = min(max(options.smallest_size, 20 * equipment.influence.kurtosis.size), guess.n)
    sizes = sorted({first, min(4 * first, equipment.problem.units.count)})
    return [Sizes(method, size, 1, 2 if method == "blb" else 1) for size in sizes]


def rate_pilot(equipment: Equipment, prospect: Prospect, clock: Clock) -> RatePilot:
    """SB replicates at a second size. They only decide a warning, so the clock may limit them."""
    n, width = prospect.sizes.n, equipment.influence.kurtosis.size
    size = max(n // _RATE_STEP, 10 * width, 30)
    if 2 * size > n:
        size = 4 * n
    job = replace(equipment.pilot_job(replace(prospect.sizes, n=size)), stream=Stream.PILOT)
    budget = equipment.settings.time_budget or math.inf
    started = clock()
    deadline = started + 0.9 * PILOT_SHARE * budget - prospect.pilot_seconds
    most = int(np.clip(prospect.sizes.R, 20, 400))
    deviations: list[Array] = []
    while len(deviations) < 20 or (len(deviations) < most and clock() < deadline):
        deviations.append(job.run(len(deviations)).deviations[0])
    return RatePilot(size, np.array(deviations), clock() - started)
