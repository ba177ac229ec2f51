"""Run the pilots, and turn the planner's answer into a job."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skboot._run import calibration
from skboot._run.calibration import PILOT_SHARE, Pilot
from skboot._run.equipment import Equipment
from skboot._run.job import Job
from skboot._run.study import Clock
from skboot._run.workers import Workers
from skboot._sampling.randomness import Stream
from skboot._typing import Array
from skboot.tuning._costs import Costs
from skboot.tuning._planner import Problem, Sizes, choose, for_budget, for_precision

_RATE_STEP = 8  # between the two sizes whose spreads reveal the rate of convergence


@dataclass(frozen=True)
class Prospect:
    problem: Problem
    sizes: Sizes
    job: Job
    costs: Costs
    pilots: list[Pilot]
    pilot_seconds: float
    is_short_of_time: bool  # whether the budget, not rtol, set the sizes
    floor: float = 0.0  # an error that no number of replicates lowers


@dataclass(frozen=True)
class RatePilot:
    size: int
    deviations: Array
    seconds: float


def plan_run(
    equipment: Equipment, workers: Workers, clock: Clock, deadline: float, point_fit_seconds: float
) -> Prospect:
    study, settings, behaviour = equipment.study, equipment.settings, equipment.behaviour
    problem = calibration.state_problem(
        study,
        settings,
        equipment.influence,
        equipment.methods,
        [method for method in equipment.methods if equipment.expects_gain(method)],
        equipment.is_batched,
        is_smooth=behaviour is None or behaviour.is_smooth,
    )
    nominal = calibration.nominal_costs(study, settings, equipment.is_batched)
    budget = settings.time_budget or math.inf
    if settings.rtol is None:
        guess = for_budget(problem, nominal, min(budget, 1e6))
    else:
        guess = for_precision(problem, nominal, settings.rtol)
    job = equipment.job(guess)

    started = clock()
    pilot_deadline = started + PILOT_SHARE * budget / 2 - equipment.probe_seconds
    is_whole = equipment.is_batched and guess.method == "tb"
    if is_whole:
        pilots = [calibration.time_first_task(job, clock)]
    else:
        ladder = _pilot_sizes(equipment, problem, guess)
        pilots = calibration.run_pilots(equipment.pilot_job, ladder, clock, pilot_deadline)
    if equipment.is_batched:
        costs = calibration.batched_costs(pilots, nominal, is_whole)
    else:
        # A search or a pipeline's transformers make the point fit no guide to one refit.
        is_plain = study.target.wrapped is study.parts.model and study.rows_on_disk is None
        costs = calibration.refit_costs(
            pilots, study.units.count, point_fit_seconds if is_plain else None
        )
    pilot_seconds = (0 if is_whole else clock() - started) + equipment.probe_seconds

    # Workers seldom deliver their full number, and unused time goes into more subsamples anyway.
    seconds = min(max(deadline - clock(), 1e-6) * max(workers.count / 2, 1), 1e12)
    sizes = choose(problem, nominal, costs, settings.rtol, seconds)
    if (sizes.method, sizes.n) != (guess.method, guess.n):
        job = equipment.job(sizes)
    if sizes.method != "tb":
        job.n_resamples = sizes.B
    is_short = settings.rtol is None or guess.seconds(costs) > seconds
    return Prospect(problem, sizes, job, costs, pilots, pilot_seconds, is_short)


def _pilot_sizes(equipment: Equipment, problem: Problem, guess: Sizes) -> list[Sizes]:
    if equipment.is_batched:
        # Timings are per resample, so the batch must be large enough to hide fixed costs.
        B = min(guess.B, 64 if equipment.settings.paper_exact else 256)
        return [
            replace(guess, n=max(guess.n // share, min(guess.n, 200)), B=B) for share in (12, 3)
        ]
    method = "blb" if guess.method in ("blb", "sdb") else "sb"
    first = min(max(problem.smallest_size, 20 * equipment.influence.kurtosis.size), guess.n)
    sizes = sorted({first, min(4 * first, equipment.study.units.count)})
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
