"""From a fitted problem to a covariance: calibrate, plan, run, check."""

import math
from dataclasses import astuple, dataclass, replace

import numpy as np

from skboot._checks import replicates as checks
from skboot._checks.data import Diagnosis, degrees_of_freedom
from skboot._pilot.pilot import Equipment
from skboot._plan.choice import Prospect, plan_run, rate_pilot
from skboot._plan.timing import param_bias
from skboot._problem.problem import Clock, Problem, Settings, Timeline
from skboot._recording import warning_hook
from skboot._records import Calibration, Diagnostics, Plan
from skboot._resampling.loop import Loop, Observer, StopRule
from skboot._resampling.quantiles import at_full_size, distribution_of
from skboot._resampling.tally import Estimate, Tally
from skboot._resampling.thinning import thin_if_useful
from skboot._typing import Array
from skboot._workers import Workers, single_threaded_blas
from skboot.tuning._planner import FEWEST_REPLICATES, SUBSAMPLES_FOR_ERROR, fewest_subsamples

_MOST_TRACED = 20
_PATIENCE = 4  # times the replicates that normal deviations need to reach rtol


@dataclass(frozen=True)
class Outcome:
    covariance: Array  # finite in every direction that is not unidentified
    unidentified: Array
    mc_error: Array
    distribution: dict[str, Array]
    trace: dict[str, Array]
    plan: Plan
    calibration: Calibration
    diagnostics: Diagnostics


def bootstrap(
    problem: Problem, settings: Settings, timeline: Timeline, observer: Observer
) -> Outcome:
    with single_threaded_blas() as blas_threads, warning_hook():
        threads = Workers.for_arrays(settings.n_jobs, blas_threads)
        equipment = Equipment(problem, settings, threads.count, timeline.clock)
        workers = threads if equipment.is_batched else Workers.for_refits(settings.n_jobs)
        return _run(equipment, workers, timeline, observer)


def _run(equipment: Equipment, workers: Workers, timeline: Timeline, observer: Observer) -> Outcome:
    problem, settings, diagnosis = equipment.problem, equipment.settings, equipment.diagnosis
    clock, budget = timeline.clock, settings.time_budget or math.inf
    # After a pass that ate the budget, a little more time for resampling costs next to nothing.
    deadline = max(timeline.started + budget, clock() + min(budget, problem.read_time / 4))
    prospect = plan_run(equipment, workers, clock, deadline, timeline.point_fit_seconds)
    rate = rate_pilot(equipment, prospect, clock) if _doubts_rate(equipment, prospect) else None

    began = clock()
    prospect, head = thin_if_useful(equipment, prospect, workers, _tally(equipment, prospect, 1))
    loop = _loop(equipment, prospect, workers, deadline, clock, observer)
    estimate = loop.run(head)
    tally, excess = loop.settled()
    if prospect.sizes.method == "tb":
        sizes = replace(prospect.sizes, B=loop.tally.n_replicates)
    else:
        sizes = replace(prospect.sizes, R=loop.n_done)

    checks.check_scheme(equipment, sizes)
    checks.check_replicates(diagnosis, tally, estimate, sizes.method)
    checks.check_point_fit(equipment, estimate.standard_errors)
    checks.check_averaging(diagnosis, estimate.standard_errors)
    bias = _subsample_bias(equipment, prospect)
    if sizes.method != "tb":
        is_settled = prospect.stability is None or prospect.stability.is_settled
        checks.check_subsample(equipment, sizes, bias, is_settled)
    if rate is not None:
        checks.check_rate(equipment, tally.kept(), sizes.n, rate.deviations, rate.size)
    if sizes.method == "sb":
        checks.check_selection(diagnosis, estimate.standard_errors, sizes.n)
    if prospect.job.is_thinned:
        checks.check_thinning(diagnosis, excess, len(prospect.job.rows))
    noise = np.hypot(estimate.error, _sample_error(equipment, prospect))
    mc_error = np.where(diagnosis.unknown, np.nan, np.hypot(np.hypot(noise, bias), excess))
    if loop.stopped_by == "time_budget":
        checks.check_budget(
            diagnosis, mc_error, settings, clock() - timeline.started, clock() - began
        )
    else:
        stopped_by = str(loop.stopped_by)
        checks.check_precision(
            diagnosis, estimate.error, settings.rtol, stopped_by, tally.n_replicates
        )

    standard_errors = np.where(diagnosis.unknown, np.nan, estimate.standard_errors)
    skew_scale = math.sqrt(sizes.n / problem.units.total) if sizes.method == "sb" else 1.0
    shown = standard_errors[
        : problem.params.size - len(problem.target.nuisance(problem.parts.model))
    ]
    distribution = distribution_of(tally, shown, skew_scale)
    if sizes.method == "sb" and not settings.paper_exact:
        distribution = at_full_size(distribution, shown, skew_scale)
    costs, errors = prospect.costs, prospect.options.errors[sizes.method]
    calibration = Calibration(
        pilots=tuple(astuple(pilot) for pilot in prospect.pilots),
        fit_overhead=costs.fit_overhead,
        alpha1=costs.alpha1,
        gamma=costs.gamma,
        subsample_overhead=costs.subsample_overhead,
        alpha2=costs.alpha2,
        c1=errors.c1,
        c2=errors.c2_at(sizes.n),
        c3=errors.c3,
        predicted_error=sizes.error(errors),
        predicted_time=began - timeline.started + sizes.seconds(costs) / workers.count,
        spent_time=clock() - timeline.started,
        pilot_time=prospect.pilot_seconds + (rate.seconds if rate else 0),
        point_fit_time=timeline.point_fit_seconds,
        read_time=problem.read_time,
        n_workers=problem.n_readers if problem.rows_on_disk else workers.count,
    )
    engine = "batched" if equipment.is_batched else "refit"
    return Outcome(
        estimate.covariance,
        diagnosis.unidentified,
        mc_error,
        distribution,
        _trace(loop, timeline.started, standard_errors),
        Plan(
            sizes.method,
            sizes.n,
            sizes.R,
            sizes.B,
            "leverage" if prospect.job.is_thinned else equipment.sampling_of(sizes.method),
            engine,
            settings.paper_exact,
        ),
        calibration,
        _diagnostics(diagnosis, loop, estimate),
    )


def _doubts_rate(equipment: Equipment, prospect: Prospect) -> bool:
    """An estimate that is smooth and stable, whatever the count of its rows, has the usual rate."""
    behaviour, stability = equipment.behaviour, prospect.stability
    if prospect.sizes.method != "sb" or behaviour is None or stability is None:
        return False
    return not (behaviour.is_smooth and stability.is_settled and not behaviour.needs_all_rows)


def _subsample_bias(equipment: Equipment, prospect: Prospect) -> Array:
    """Each SE's predicted relative bias, from the size of the subsamples."""
    sizes = prospect.sizes
    if sizes.method == "tb":
        return np.zeros(equipment.problem.params.size)
    return param_bias(equipment, sizes.method, prospect.stability) / sizes.n / 2


def _sample_error(equipment: Equipment, prospect: Prospect) -> float:
    """The error of a sample that all replicates share, as the one that stands for data on disk."""
    units, on_disk = equipment.problem.units, equipment.problem.units_on_disk
    if not on_disk:
        return prospect.floor
    c2 = prospect.options.errors[prospect.sizes.method].c2
    return math.sqrt(c2 * max(1 - units.count / on_disk, 0) / units.count) / 2


def _loop(
    equipment: Equipment,
    prospect: Prospect,
    workers: Workers,
    deadline: float,
    clock: Clock,
    observer: Observer,
) -> Loop:
    sizes, job = prospect.sizes, prospect.job
    tally = _tally(equipment, prospect, sizes.B if sizes.method == "blb" else 1)
    rule = _stop_rule(equipment, prospect, deadline)
    task_seconds = replace(sizes, R=1, B=job.n_resamples).seconds(prospect.costs)
    return Loop(job, tally, rule, workers, task_seconds, clock, observer)


def _tally(equipment: Equipment, prospect: Prospect, group_size: int) -> Tally:
    sizes, diagnosis = prospect.sizes, equipment.diagnosis
    return Tally(
        expected=~diagnosis.unknown,
        held_to_rtol=_watched(diagnosis),
        group_size=group_size,
        centred=not equipment.settings.paper_exact,
        between_prior=prospect.options.errors[sizes.method].c2_at(sizes.n) / sizes.n,
    )


def _diagnostics(diagnosis: Diagnosis, loop: Loop, estimate: Estimate) -> Diagnostics:
    problem, tally = diagnosis.problem, loop.tally
    return Diagnostics(
        n_replicates=tally.n_replicates,
        n_failed=tally.n_failed,
        n_unconverged=tally.n_unconverged,
        flags=tuple(finding.flag for finding in diagnosis.findings),
        warnings=tuple(finding.message for finding in diagnosis.findings),
        notes=tuple(diagnosis.notes),
        stopped_by=str(loop.stopped_by),
        control_variate=estimate.used_control,
        n_rows=problem.rows_on_disk or len(problem.rows),
        n_units=problem.units_on_disk or problem.units.total,
        unit=problem.units.kind,
        block_size=problem.block_size,
        degrees_of_freedom=degrees_of_freedom(problem),
    )


def _watched(diagnosis: Diagnosis) -> Array:
    """The SEs that must reach rtol: not those already in doubt, which may never settle, nor the
    intercepts, so that shifting a column changes no other digit."""
    problem, known = diagnosis.problem, ~diagnosis.unknown
    is_slope = np.arange(known.size) >= problem.target.intercepts(problem.parts.model).size
    sound = known & ~diagnosis.doubted
    return next((choice for choice in (sound & is_slope, sound) if choice.any()), known)


def _stop_rule(equipment: Equipment, prospect: Prospect, deadline: float) -> StopRule:
    settings = equipment.settings
    sizes, per_task = prospect.sizes, prospect.job.n_resamples
    floor = np.full(equipment.problem.params.size, _sample_error(equipment, prospect))
    if settings.rtol is not None and not settings.paper_exact:
        bias = _subsample_bias(equipment, prospect)
        floor = np.hypot(floor, np.where(bias < settings.rtol, bias, 0))  # if it can be made up for
    is_whole = sizes.method == "tb"
    if given := settings.n_resamples if is_whole else settings.n_subsamples:
        count = math.ceil(given / per_task) if is_whole else given
        return StopRule(count, count, count, None, math.inf, True, floor)
    fewest = math.ceil(FEWEST_REPLICATES / per_task) if is_whole else fewest_subsamples(per_task)
    if prospect.job.is_thinned:
        fewest = sizes.B
    if settings.rtol is None:
        most = math.inf if not equipment.diagnosis.unknown.all() else fewest
        return StopRule(fewest, fewest, most, None, deadline, False, floor)
    plain = 0.5 / settings.rtol**2
    # A control variate can reach rtol early, but interval ends need replicates of their own.
    for_intervals = math.ceil(min(plain, 750 if equipment.problem.is_batchable else 400) / per_task)
    for_rtol = max(fewest, for_intervals, 0 if is_whole else SUBSAMPLES_FOR_ERROR // 2)
    patience = math.ceil(_PATIENCE * max(plain / per_task, 0 if is_whole else sizes.R))
    most = fewest if equipment.diagnosis.unknown.all() else max(patience, for_rtol)
    return StopRule(fewest, for_rtol, most, settings.rtol, deadline, False, floor)


def _trace(loop: Loop, started: float, final: Array) -> dict[str, Array]:
    """Some SEs, over their final values, at a fixed number of checkpoints."""
    shown = np.flatnonzero(np.isfinite(final))[:_MOST_TRACED]
    picks = np.linspace(0, len(loop.trace) - 1, 16).round().astype(int)
    return {
        "seconds": np.array([loop.trace[i][0] - started for i in picks]),
        "ratios": np.array([loop.trace[i][1][shown] for i in picks]) / final[shown],
        "shown": shown,
    }
