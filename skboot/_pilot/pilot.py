"""All that is measured of the data and the estimator before a plan is chosen."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skboot._data.geometry import WIDE
from skboot._engines.base import Engine, FitLog
from skboot._engines.linearisation import Optimum, PilotSample
from skboot._pilot.engine_trials import batched_statistic, probed_refits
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
        engine = batched_statistic(problem, overview, optimum.engine)
    if engine is None and settings.engine == "batched":
        raise ValueError(
            "engine='batched' serves a statistic only if it depends on nothing but identified "
            "coefficients. Use engine='auto' or 'refit'."
        )
    if engine is None:
        engine = probed_refits(problem, overview, identification, influence.is_fragile)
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
