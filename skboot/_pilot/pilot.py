"""All that is measured of the data and the estimator before a plan is chosen."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skboot._data.geometry import WIDE
from skboot._engines.base import FitLog
from skboot._engines.linearisation import HasKnownScores, Optimum, PilotSample
from skboot._pilot.engine_trials import EngineTrials
from skboot._pilot.identification import Identification, identify
from skboot._pilot.influence import UnitInfluence, measure_influence
from skboot._pilot.overview import Overview, take_overview
from skboot._pilot.proxy import Proxy, choose_proxy, proxy_of_row_scores, with_moments
from skboot._problem.problem import Problem
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.samplers import FullSampler
from skboot._typing import Array
from skboot._workers import Workers, threaded_blas


@dataclass(frozen=True)
class Pilot:
    problem: Problem
    overview: Overview
    influence: UnitInfluence
    optimum: Optimum
    identification: Identification
    trials: EngineTrials
    threads: Workers  # for work on arrays

    @cached_property
    def proxy_form(self) -> Proxy | None:
        """The control variate without its moments; None if nothing is known to build it on."""
        if engine := self.trials.likelihood:
            return proxy_of_row_scores(engine, self.overview)
        return choose_proxy(self.problem, self.overview)

    @cached_property
    def proxy(self) -> Proxy:
        """Computed on first use: the control variate's covariance takes a pass over many rows."""
        assert self.proxy_form is not None
        return with_moments(
            self.proxy_form, self.problem, self.overview, self.influence.c2_leverage
        )

    @cached_property
    def tight_fit(self) -> Array:
        """The refit engine's own fit of all rows, with its tightened solver."""
        problem, draw = self.problem, FullSampler(self.problem.units).draw()
        sample = problem.units.sample(problem.rows, draw.ids, draw.base)
        log = FitLog(generator(problem.settings.seed, Stream.PROBE, 3))
        return self.trials.refits.own_fit(sample, log)

    @property
    def gap(self) -> Array | None:
        """The optimum minus the point fit, if it is known for what is tracked."""
        return self.optimum.gap if self.problem.has_known_scores else None


def run_pilot(problem: Problem, blas_threads: int, first: Pilot | None = None) -> Pilot:
    """`first` is the pilot of the first variance term, which has measured what all terms share."""
    threads, model = (
        Workers.for_arrays(problem.settings.n_jobs, blas_threads),
        problem.linearisation,
    )
    same_rows = first if first is not None and first.problem.rows is problem.rows else None
    is_wide = max(problem.params.size, problem.rows.X.shape[1]) > WIDE
    with threaded_blas(blas_threads) if is_wide else nullcontext():
        if same_rows is None:
            overview = take_overview(problem, 1 if is_wide else threads.count)
        else:
            overview = replace(same_rows.overview, units=problem.units)
        optimum = Optimum()
        if isinstance(model, HasKnownScores):
            optimum = model.examine(_pilot_sample(problem, overview))
        influence = measure_influence(
            problem, overview, optimum, same_rows.influence if same_rows else None
        )
        identification = identify(problem, overview, influence, optimum)
    earlier = first.trials if first else None
    trials = EngineTrials(problem, overview, optimum, identification, influence, earlier)
    return Pilot(problem, overview, influence, optimum, identification, trials, threads)


def _pilot_sample(problem: Problem, overview: Overview) -> PilotSample:
    units, weight = problem.units, problem.rows.weight
    multiplicity = None if units.multiplicity is None else units.ungrouped().multiplicity
    factors = [values for values in (weight, multiplicity) if values is not None]
    return PilotSample(
        overview.sample,
        overview.geometry,
        overview.descent,
        total_weight=np.prod(factors, axis=0).sum() if factors else len(problem.rows),
        is_at_optimum=problem.on_disk is not None,
        n_clusters=None if units.kind == "row" else units.count,
    )
