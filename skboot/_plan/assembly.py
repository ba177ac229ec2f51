"""Build what a route names: its engine, workers, sampler and job."""

from dataclasses import replace

from skboot._engines.base import Engine
from skboot._pilot.pilot import Pilot
from skboot._plan.facts import Facts
from skboot._plan.job import FullJob, Job, SubsampleFitJob
from skboot._plan.route import Route
from skboot._sampling.finite import FiniteSampler, FiniteSubsampler
from skboot._sampling.pairs import PairedSampler
from skboot._sampling.samplers import FullSampler, LeverageSampler, Sampler, UniformSampler
from skboot._typing import Array
from skboot._workers import Workers
from skboot.tuning._planner import Sizes


def make_engine(pilot: Pilot, route: Route) -> Engine:
    if route.engine == "refit":
        return replace(pilot.trials.refits, repeats_rows=route.counts == "repeated rows")
    engine = Facts(pilot).batched_engine
    return (route.solved_about == "full fit" and engine.recentred()) or engine


def make_workers(pilot: Pilot, route: Route) -> Workers:
    is_refit = route.engine == "refit"
    return Workers.for_refits(pilot.problem.settings.n_jobs) if is_refit else pilot.threads


def make_sampler(pilot: Pilot, route: Route, size: int) -> Sampler:
    units, whole_counts = pilot.problem.units, route.counts == "repeated rows"
    if not units.has_unequal_factors:
        return _sampler_of(pilot, route, size)
    if route.scheme != "sb":
        return FiniteSampler(_sampler_of(pilot, route, size), units, whole_counts)
    if not whole_counts:
        return FiniteSubsampler(units, size)
    if pilot.problem.request.method == "sb":
        raise ValueError(
            "With population_size and strata, method='sb' needs an estimator whose sample_weight "
            "acts as repeated rows. Use method='auto'."
        )
    return _sampler_of(pilot, route, size)  # which only times the refits of another scheme


def _sampler_of(pilot: Pilot, route: Route, size: int) -> Sampler:
    units, overview = pilot.problem.units, pilot.overview
    match route.sampler:
        case "uniform":
            return UniformSampler(units, size)
        case "pairs":
            return PairedSampler(units, overview.importance, size)
        case "leverage":
            return LeverageSampler(units, overview.importance, size, overview.influential_above)
    return FullSampler(units, whole_counts=route.counts == "repeated rows")


def make_job(pilot: Pilot, route: Route, sizes: Sizes, with_control: bool = False) -> Job:
    """Timings and trials do without the control variate, whose moments are costly."""
    problem, engine, proxy = pilot.problem, make_engine(pilot, route), None
    if with_control and route.has_control:
        proxy = replace(pilot.proxy, fewest=max(pilot.proxy.fewest, int(route.control_from)))
    deviates_from_own_fit = route.scheme in ("blb", "sdb")
    shared = (
        problem.rows,
        problem.units,
        make_sampler(pilot, route, sizes.n),
        engine,
        problem.params if deviates_from_own_fit else _full_fit(pilot, route, engine),
        problem.settings.seed,
        route.linearised_from,
        proxy,
    )
    if route.scheme != "tb":
        return (Job if deviates_from_own_fit else SubsampleFitJob)(sizes.B, *shared)
    per_task = 1 if engine.solves_singly else engine.block_size(problem.units.count)
    return FullJob(per_task, *shared, n_replicates=problem.request.n_resamples)


def _full_fit(pilot: Pilot, route: Route, engine: Engine) -> Array:
    """What SB and TB deviate from: the optimum, if replicates are fitted to theirs."""
    problem, is_tightened = pilot.problem, engine.behaviour.is_tightened
    if pilot.gap is not None and (route.engine == "batched" or is_tightened):
        return problem.params + pilot.gap
    if not (is_tightened and route.is_paper):  # any other route centres such deviations anyway
        return problem.params
    return pilot.tight_fit
