"""State the planning options, and time the pilots that price it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skboot._data.matrices import stored_width
from skboot._engines.base import FitLog
from skboot._pilot.pilot import Equipment
from skboot._plan.job import Job
from skboot._plan.stability import Stability
from skboot._problem.problem import Clock, Problem, Settings
from skboot._sampling.counts import SIGN_SEQUENCES
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array
from skboot.tuning._costs import Costs, fit_power_law, nominal_batched_costs, nominal_refit_costs
from skboot.tuning._planner import Errors, Sizes
from skboot.tuning._planner import Problem as PlanningProblem

PILOT_SHARE = 0.1  # of the budget
_C1 = 2.0  # the variance of a squared standard normal deviation
_CONTROL_GAIN = 0.15  # what a control variate typically leaves of c1
# Under leverage sampling, n times a variance's relative bias for each design column, as
# simulated for least squares and logistic regression with 3 to 31 columns.
_LINEAR_BIAS, _NONLINEAR_BIAS = 1.8, 2.5
# The replicates' excess kurtosis, times the effective number of units that carry a coefficient.
_LINEAR_TAILS, _NONLINEAR_TAILS = 3.0, 14.0
_ROUGH_BIAS = 2.0  # how much more slowly a non-smooth estimator reaches its limit


@dataclass(frozen=True)
class Pilot:
    size: int
    subsample_seconds: float
    resample_seconds: float


def column_bias(equipment: Equipment, method: str) -> Array:
    """For each design column, about n times the relative bias of its variance."""
    problem, influence, behaviour = equipment.problem, equipment.influence, equipment.behaviour
    width = influence.kurtosis.size
    if equipment.sampling_of(method) == "leverage":
        per_column = _LINEAR_BIAS if problem.linearisation.is_least_squares else _NONLINEAR_BIAS
        bias = per_column * width + influence.leverage_noise
        if not equipment.is_recentred:
            bias += equipment.leave_one_out.own_fit_bias
    else:  # rare outcomes bias a nonlinear fit as rare levels bias any fit
        outcomes = (
            1 if problem.linearisation.is_least_squares else np.maximum(influence.kurtosis / 9, 1)
        )
        bias = width * outcomes + problem.units.total / influence.effective_units
    return bias * (1 if behaviour is None or behaviour.is_smooth else _ROUGH_BIAS)


def param_bias(equipment: Equipment, method: str, stability: Stability | None) -> Array:
    """For each parameter: what the design predicts, and what the trials found beyond that."""
    problem, by_column = equipment.problem, column_bias(equipment, method)
    bias = np.full(problem.params.size, by_column.max())
    if problem.tracks_coefficients:
        bias[problem.linearisation.index] = by_column
    return bias if stability is None else bias + stability.bias_constants


def state_problem(equipment: Equipment, stability: Stability | None = None) -> PlanningProblem:
    problem, settings, influence = equipment.problem, equipment.settings, equipment.influence
    methods, is_batched, errors = equipment.methods, equipment.is_batched, {}
    if stability is not None and not stability.is_settled and "tb" in methods:
        methods = ["tb"]
    heavier_tails = 0.0
    if not settings.paper_exact:
        per_carrier = _LINEAR_TAILS if problem.linearisation.is_least_squares else _NONLINEAR_TAILS
        heavier_tails = min(per_carrier * influence.kurtosis.max() / problem.units.total, _C1 * 2)
    for method in methods:
        is_uniform = settings.paper_exact or method == "sb"
        c2 = max(influence.kurtosis.max() - 1, 0.1) if is_uniform else influence.c2_leverage
        c1 = _C1 * _CONTROL_GAIN if equipment.expects_gain(method) else _C1 + heavier_tails
        is_folded = method != "tb" and not is_uniform and problem.units.strata is None
        c3 = 0.0 if method == "tb" else float(param_bias(equipment, method, stability).max() ** 2)
        errors[method] = Errors(c1, float(c2), c3, SIGN_SEQUENCES if is_folded else np.inf)
    smallest = 100 if settings.paper_exact else 1000 if is_batched else 400
    rows_per_unit = len(problem.rows) / problem.units.count
    return PlanningProblem(
        n_units=problem.units.count if "tb" in methods else problem.units.total,
        errors=errors,
        smallest_size=smallest if rows_per_unit < 10 else 100,
        paper_draws=settings.paper_exact,
        subsample_size=settings.subsample_size,
        n_subsamples=settings.n_subsamples,
        n_resamples=settings.n_resamples,
    )


def nominal_costs(problem: Problem, settings: Settings, is_batched: bool) -> Costs:
    count = problem.units.count
    rows_per_unit = len(problem.rows) / count
    width = stored_width(problem.rows.X) + 1
    if not is_batched:
        return nominal_refit_costs(count, rows_per_unit * width)
    return nominal_batched_costs(
        count, rows_per_unit, width, problem.params.size, settings.paper_exact
    )


def time_first_task(job: Job, clock: Clock) -> Pilot:
    """Batched TB's pilot is the start of the run itself, and stays in `job`."""
    rng = generator(job.seed, Stream.PILOT)
    started = clock()
    job.bind(rng, FitLog(rng))
    prepared = clock()
    job.first_batch = job.run(0)
    return Pilot(
        job.units.count, prepared - started, (clock() - prepared) / len(job.first_batch.deviations)
    )


def _time_pilot(job: Job, size: int, clock: Clock) -> Pilot:
    trial = replace(job, stream=Stream.PILOT)
    rng = generator(job.seed, Stream.PILOT, size)
    started = clock()
    if job.method == "sb":
        trial.run(size)
        seconds = clock() - started
        return Pilot(size, seconds, seconds)
    bound = trial.bind(rng, FitLog(rng))
    prepared = clock()
    trial.resample(bound, 0, FitLog(rng))
    return Pilot(size, prepared - started, (clock() - prepared) / job.n_resamples)


def run_pilots(
    make_job: Callable[[Sizes], Job], sizes: list[Sizes], clock: Clock, deadline: float
) -> list[Pilot]:
    """Time the sizes in rising order, for as long as the next looks affordable."""
    pilots: list[Pilot] = []
    for size in sizes:
        if pilots:
            last = pilots[-1]
            guess = (last.subsample_seconds + size.B * last.resample_seconds) * size.n / last.size
            if clock() + guess > deadline:
                break
        pilots.append(_time_pilot(make_job(size), size.n, clock))
    return pilots


def refit_costs(pilots: list[Pilot], n_units: int, full_fit_seconds: float | None) -> Costs:
    """The point fit is one more timing, at the full size, that costs nothing."""
    sizes = [pilot.size for pilot in pilots]
    seconds = [pilot.resample_seconds for pilot in pilots]
    extra = float(
        np.mean([max(p.subsample_seconds - p.resample_seconds, 0) / p.size for p in pilots])
    )
    if full_fit_seconds is not None:
        sizes, seconds = [*sizes, n_units], [*seconds, full_fit_seconds]
    overhead, alpha, gamma = fit_power_law(sizes, seconds)
    drawing = extra * pilots[-1].size ** (1 - gamma)
    full = overhead + alpha * n_units**gamma
    return Costs(
        overhead, alpha, overhead, alpha + drawing, gamma, max(full, full_fit_seconds or 0)
    )


def batched_costs(pilots: list[Pilot], nominal: Costs, is_whole: bool) -> Costs:
    """Timings of subsamples set the constants; one of all units only sets the machine's speed."""
    last = pilots[-1]
    expected = nominal.full_resample if is_whole else nominal.resample(last.size)
    speed = max(last.resample_seconds, 1e-12) / expected
    if is_whole:
        return nominal.scaled(speed)
    sizes = [pilot.size for pilot in pilots]
    fit_overhead, alpha1, _ = fit_power_law(sizes, [p.resample_seconds for p in pilots], 1.0)
    overhead, alpha2, _ = fit_power_law(sizes, [p.subsample_seconds for p in pilots], 1.0)
    return Costs(fit_overhead, alpha1, overhead, alpha2, 1.0, nominal.full_resample * max(speed, 1))
