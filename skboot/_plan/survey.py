"""The plan of a survey's replicate weights, which leaves nothing to tune: every replicate runs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from skboot._data.containers import InputError
from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._engines.base import Engine, FitLog, Resampler
from skboot._engines.refit.engine import RefitEngine
from skboot._engines.statistic import StatisticEngine
from skboot._pilot.pilot import Pilot
from skboot._plan.assembly import make_workers
from skboot._plan.error_model import options_of
from skboot._plan.job import Batch, Job
from skboot._plan.route import route_of_replicate_weights
from skboot._plan.run_plan import RunPlan
from skboot._plan.timing import Timing
from skboot._problem.replicate_sums import fits_from_sums
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.replicate_weights import ReplicateWeights
from skboot._sampling.samplers import FullSampler
from skboot._typing import Array
from skboot.tuning._planner import Sizes

Solver = Callable[[slice, FitLog], Array]  # from some replicates to their deviations


@dataclass(eq=False)
class GivenWeightsJob(Job):
    """A task fits the next `n_resamples` replicates.

    Their deviations are multiplied by sqrt(R scale), so that their mean square is the variance.
    """

    solve: Solver = field(kw_only=True)
    scales: Array = field(kw_only=True)

    @property
    def group_size(self) -> int:
        return 1

    def sizes_after(self, sizes: Sizes, n_tasks: int, n_replicates: int) -> Sizes:
        return sizes

    def run(self, index: int) -> Batch:
        own, log = (
            slice(index * self.n_resamples, (index + 1) * self.n_resamples),
            _shared_log(self.seed),
        )
        factors = np.sqrt(self.scales.size * self.scales[own, None])
        deviations = np.where(factors > 0, factors * self.solve(own, log), 0)
        return Batch(deviations, None, None, log.n_unconverged, log.messages)


def _shared_log(seed: int) -> FitLog:
    """All fits get the same seeds, so that an estimator's own randomness cancels where it can."""
    return FitLog(generator(seed, Stream.RUN, 0, 1))


def plan_of_replicate_weights(pilot: Pilot) -> RunPlan:
    problem, clock, given = (
        pilot.problem,
        pilot.problem.budget.clock,
        pilot.problem.replicate_weights,
    )
    assert given is not None
    started, engine = clock(), _engine(pilot, given)
    is_refit = isinstance(engine, RefitEngine)
    route, units = route_of_replicate_weights("refit" if is_refit else "batched"), problem.units
    per_task = 1 if is_refit or given.sums is not None else engine.block_size(units.count)
    shared = (
        problem.rows,
        units,
        FullSampler(units),
        engine,
        problem.params,
        problem.settings.seed,
        0,
    )
    solve = _solver(pilot, engine, given, partial(_shared_log, problem.settings.seed))
    job, prepared = GivenWeightsJob(per_task, *shared, solve=solve, scales=given.scales), clock()
    head = job.run(0)
    timing = Timing(units.count, prepared - started, (clock() - prepared) / len(head.deviations))
    costs = engine.nominal_costs(problem.rows, units.count, problem.params.size, False)
    return RunPlan(
        route,
        Sizes("tb", units.total, 1, given.scales.size),
        job,
        make_workers(pilot, route),
        options_of(pilot, {"tb": route}, None),
        replace(costs, full_resample=timing.resample_seconds),
        [timing],
        prepared - started,
        bias=np.zeros(problem.params.size),
        is_settled=True,
        shared_error=0.0,
        head=(head,),
    )


def _engine(pilot: Pilot, given: ReplicateWeights) -> Engine:
    problem, engine = pilot.problem, None
    if problem.settings.engine != "refit":
        engine = pilot.optimum.engine if problem.has_known_scores else pilot.trials.statistic
    if engine is not None:
        return engine.precise()
    name = type(problem.parts.model).__name__
    if problem.settings.engine == "batched" or problem.on_disk:
        raise InputError(
            f"With replicate_weights, the batched engine doesn't serve this {name} or its "
            "statistic. Use engine='auto', on data in memory."
        )
    if given.totals.has_negatives:
        is_asked = problem.settings.engine == "refit"
        remedy = (
            "Leave out engine='refit'" if is_asked else "Use a linear model, GLM or MomentEstimator"
        )
        raise InputError(
            f"Some replicate weights are negative. Only the batched engine takes those, and {name} "
            f"has to be refitted here. {remedy}. Or set the negative weights to 0, which changes "
            "the SEs a little."
        )
    return replace(pilot.trials.refits, repeats_rows=False)


def _solver(
    pilot: Pilot, engine: Engine, given: ReplicateWeights, log: Callable[[], FitLog]
) -> Solver:
    problem = pilot.problem
    sample = Sample(problem.rows, np.ones(len(problem.rows)))
    if isinstance(engine, RefitEngine):
        return partial(_refitted, engine, problem.rows, given, engine.own_fit(sample, log()))
    if given.sums is None:
        return partial(_resampled, engine.resampler(sample, log(), True, problem.params), given)
    sums, inner = given.sums, engine.inner if isinstance(engine, StatisticEngine) else engine
    fit = partial(
        fits_from_sums,
        problem.linearisation,
        inner,
        centre=given.centre,
        width=problem.rows.X.shape[1],
    )
    full_fit = fit(sums[:1], log=log())

    def solve(replicates: slice, log: FitLog) -> Array:
        changes = fit(sums[1:][replicates], log=log) - full_fit
        return (
            engine.evaluator.changes(changes, log)
            if isinstance(engine, StatisticEngine)
            else changes
        )

    return solve


def _resampled(
    resampler: Resampler, given: ReplicateWeights, replicates: slice, log: FitLog
) -> Array:
    return resampler.deviations(Noise(given.counts(replicates) - 1), log)


def _refitted(
    engine: RefitEngine,
    rows: Rows,
    given: ReplicateWeights,
    full_fit: Array,
    replicates: slice,
    log: FitLog,
) -> Array:
    (counts,) = given.counts(replicates).T
    deviation = engine.fit_counts(rows, counts, log) - full_fit
    if (directions := engine.directions) is not None:
        directions.mask(deviation, rows, counts * rows.weight_or_ones)
    return deviation[None]
