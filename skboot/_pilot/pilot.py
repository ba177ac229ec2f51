"""All that is measured of the data and the estimator before a plan is chosen."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from skboot._data.geometry import WIDE
from skboot._data.rows import Sample
from skboot._engines.base import Engine, FitLog
from skboot._engines.linearisation import Optimum, PilotSample
from skboot._engines.refit.engine import Directions, RefitEngine
from skboot._engines.refit.grouping import find_cluster_ids
from skboot._engines.refit.pace import Pace, TooSlow
from skboot._engines.refit.probe import probe, trusting
from skboot._engines.refit.whitening import Whitening
from skboot._engines.statistic import statistic_engine
from skboot._pilot.identification import Identification, identify
from skboot._pilot.influence import Influence, measure_influence
from skboot._pilot.leave_one_out import LeaveOneOut, leave_one_out
from skboot._pilot.overview import Overview, take_overview
from skboot._pilot.proxy import Proxy, choose_proxy, with_moments
from skboot._problem.problem import Problem
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.samplers import FullSampler
from skboot._typing import Array
from skboot._workers import Workers, threaded_blas
from skboot.tuning._planner import FEWEST_IN_A_HURRY

_WIDEST_CHECKED = 300  # checking each little fit's rank costs more than the fit beyond this
_PROBE_ROWS, _PROBE_ROWS_PER_COLUMN = 400, 20


@dataclass(frozen=True)
class Pilot:
    problem: Problem
    overview: Overview
    influence: Influence
    leave_one_out: LeaveOneOut
    optimum: Optimum
    identification: Identification
    engine: Engine
    workers: Workers
    probe_seconds: float
    proxy_form: Proxy | None  # of the control variate, without its moments

    @cached_property
    def proxy(self) -> Proxy:
        """Its moments cost a pass, which only some plans need."""
        assert self.proxy_form is not None
        return with_moments(
            self.proxy_form, self.problem, self.overview, self.influence.c2_leverage
        )

    @cached_property
    def tight_fit(self) -> Array:
        """The engine's own fit of all rows."""
        problem, draw = self.problem, FullSampler(self.problem.units).draw()
        log = FitLog(generator(problem.settings.seed, Stream.PROBE, 3))
        return self.engine.own_fit(problem.units.sample(problem.rows, draw.ids, draw.base), log)

    @property
    def gap(self) -> Array | None:
        """The optimum minus the point fit, if it is known for what is tracked."""
        return self.optimum.gap if self.problem.is_batchable else None


def run_pilot(problem: Problem, blas_threads: int) -> Pilot:
    settings, clock = problem.settings, problem.timeline.clock
    workers = Workers.for_arrays(settings.n_jobs, blas_threads)
    is_wide = max(problem.params.size, problem.rows.X.shape[1]) > WIDE
    with threaded_blas(blas_threads) if is_wide else nullcontext():
        overview = take_overview(problem, 1 if is_wide else workers.count)
        influence = measure_influence(problem, overview)
        shifts = leave_one_out(problem, overview)
        optimum = problem.linearisation.examine(_pilot_sample(problem, overview, shifts))
    identification = identify(problem, overview, influence, shifts, optimum)
    is_sound = not (overview.geometry.null.size or np.any(optimum.separated))
    started, engine = clock(), optimum.engine if problem.is_batched else None
    if problem.may_batch_statistic and optimum.engine and is_sound:
        engine = _statistic_engine(problem, overview, optimum.engine)
    if engine is None and settings.engine == "batched":
        raise ValueError(
            "engine='batched' serves a statistic only if it depends on nothing but identified "
            "coefficients. Use engine='auto' or 'refit'."
        )
    if engine is None:
        engine = _probed_refits(problem, overview, identification, influence.is_fragile)
        workers = Workers.for_refits(settings.n_jobs)
    seconds = clock() - started
    form = None if settings.paper_exact else choose_proxy(problem, overview)
    return Pilot(
        problem,
        overview,
        influence,
        shifts,
        optimum,
        identification,
        engine,
        workers,
        seconds,
        form,
    )


def _pilot_sample(problem: Problem, overview: Overview, shifts: LeaveOneOut) -> PilotSample:
    units, weight, bias = problem.units, problem.rows.weight, shifts.own_fit_bias
    multiplicity = None if units.multiplicity is None else units.ungrouped().multiplicity
    factors = [values for values in (weight, multiplicity) if values is not None]
    return PilotSample(
        overview.sample,
        overview.geometry,
        overview.descent,
        total_weight=np.prod(factors, axis=0).sum() if factors else len(problem.rows),
        is_at_optimum=problem.on_disk is not None,
        # The other noise of a subsample gives a bias of about the number of columns, over n.
        is_own_fit_biased=units.kind != "row" or bias.max(initial=0) > bias.size,
        paper_exact=problem.settings.paper_exact,
        n_clusters=None if units.kind == "row" else units.count,
    )


def _probed_refits(
    problem: Problem, overview: Overview, identification: Identification, is_fragile: bool
) -> Engine:
    model, seed, geometry = problem.linearisation, problem.settings.seed, overview.geometry
    engine = problem.refit_engine()
    if identification.drops_directions and len(geometry.gram) <= _WIDEST_CHECKED:
        assert model.index is not None
        engine = replace(engine, directions=Directions(model, geometry, model.index, is_fragile))
    if ids := find_cluster_ids(engine, problem.rows, problem.units, seed):
        engine = engine.behaving(weights_fault="groups rows by an id within the clusters")
        engine = replace(engine, repeats_rows=True, cluster_ids=ids)
    else:
        try:
            engine = _probed(problem, overview, engine, ~identification.unknown)
        except TooSlow as slow:
            engine = _untested(problem, engine, slow.args)
    if problem.settings.method in ("blb", "sdb"):  # their counts are too large to repeat
        return replace(engine, repeats_rows=False)
    return engine


def _little_sample(problem: Problem, overview: Overview, number: int) -> Sample:
    size = max(_PROBE_ROWS, _PROBE_ROWS_PER_COLUMN * len(overview.geometry.gram))
    draw = overview.draw_rows(size, generator(problem.settings.seed, Stream.PROBE, number))
    has_weight = problem.rows.weight_or_ones[draw.ids] > 0
    return problem.units.ungrouped().sample(
        problem.rows, draw.ids[has_weight], draw.base[has_weight]
    )


def _probed(
    problem: Problem, overview: Overview, engine: RefitEngine, identified: Array
) -> RefitEngine:
    model, settings, timeline, rows = (
        problem.linearisation,
        problem.settings,
        problem.timeline,
        problem.rows,
    )
    if timeline.slow_little_fit:
        raise TooSlow(*timeline.slow_little_fit)
    whitening = None
    is_plain = rows.native is None and not sparse.issparse(rows.X) and not model.is_exact
    if is_plain and problem.tracks_coefficients and model.is_linear and model.index is not None:
        whitening = Whitening.for_model(problem.parts.model, overview.geometry, model.index)
    pace = Pace(timeline.clock, settings.seconds_for_tests)
    sample, total = _little_sample(problem, overview, 0), problem.units.ungrouped().total
    engine = probe(
        engine, sample, problem.params, identified, settings.seed, total, pace, whitening
    )
    is_honoured = model.weights_are_rows or not engine.behaviour.weights_fault
    if problem.is_batchable and model.refits_smoothly and is_honoured:
        return trusting(engine, model.is_always_smooth)
    return engine


def _untested(problem: Problem, engine: RefitEngine, little_fit: tuple[int, float]) -> RefitEngine:
    """TB on repeated rows assumes nothing. Where not even that fits, SB assumes the least."""
    units, timeline = problem.units, problem.timeline
    left = timeline.started + problem.settings.budget - timeline.clock()
    is_affordable = timeline.point_fit_seconds <= max(left / FEWEST_IN_A_HURRY, 2 * little_fit[1])
    reason = "is too slow to be tested within the budget"
    if is_affordable or units.strata is not None or problem.settings.method == "tb":
        engine = replace(engine, repeats_rows=engine.repeats_rows or units.multiplicity is None)
        return engine.behaving(needs_all_rows=reason, untested_fit=little_fit)
    return engine.behaving(weights_fault=reason, untested_fit=little_fit)


def _statistic_engine(problem: Problem, overview: Overview, inner: Engine) -> Engine | None:
    samples = [_little_sample(problem, overview, number) for number in (0, 6)]
    rng = generator(problem.settings.seed, Stream.PROBE, 7)
    # Clusters can move the coefficients much further than the rows that test for straightness.
    pilot = overview.sample if problem.units.kind == "row" else None
    return statistic_engine(inner, problem.refit_engine(), samples, pilot, rng)
