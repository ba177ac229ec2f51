"""Everything a job is built from: the engine, the valid schemes and the control variate."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from skboot._checks.data import diagnose, is_ridge_penalised
from skboot._engines.base import Engine, FitLog
from skboot._engines.glm.engine import GLMEngine
from skboot._engines.glm.model import GLM
from skboot._engines.glm.one_step import MOST_ROWS_WITH_PILOTS, OneStepEngine
from skboot._engines.glm.optimum import examine_optimum
from skboot._engines.moments import MomentEngine, MomentModel
from skboot._engines.refit.engine import Directions, RefitEngine
from skboot._engines.refit.grouping import find_cluster_ids
from skboot._engines.refit.probe import Behaviour, probe
from skboot._estimators.one_step import OneStepLogisticRegression
from skboot._pilot.influence import measure_influence
from skboot._pilot.leave_one_out import leave_one_out
from skboot._pilot.overview import Overview
from skboot._pilot.proxy import WIDEST, Proxy, choose_proxy, with_moments
from skboot._plan.job import Job, block_size
from skboot._problem.problem import Clock, Problem, Settings
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.samplers import (
    UNITS_PER_STRATUM,
    FullSampler,
    LeverageSampler,
    Sampler,
    UniformSampler,
)
from skboot._typing import Array
from skboot.tuning._planner import Sizes

_WIDEST_CHECKED = 300  # checking each little fit's rank costs more than the fit beyond this


class Equipment:
    def __init__(self, problem: Problem, settings: Settings, n_threads: int, clock: Clock) -> None:
        self.problem, self.settings = problem, settings
        self.is_batched = problem.is_batchable and settings.engine != "refit"
        self.overview = Overview(
            problem.rows, problem.units, problem.linearisation, settings.seed, n_threads
        )
        self.influence = measure_influence(problem, self.overview, settings.seed)
        self.leave_one_out = leave_one_out(problem, self.overview)
        self._glm = None
        if isinstance(problem.linearisation, GLM):
            self._glm = GLMEngine.build(
                problem.linearisation, self.overview.geometry, self.overview.sample
            )
        self.diagnosis = diagnose(
            problem, self.overview, self.influence, self.leave_one_out, self._glm
        )
        self._is_one_step = type(problem.parts.model) is OneStepLogisticRegression
        self.gap: Array | None = None  # the optimum minus the point fit
        if self._glm is not None:
            self._glm, gap = examine_optimum(self.diagnosis, self.overview, self._glm)
            if not self._needs_recentring:
                self._glm = replace(self._glm, centre=None)
            if problem.is_batchable and not self._is_one_step:
                self.gap = gap
        started = clock()
        self.behaviour = None if self.is_batched else self._probe()
        self.probe_seconds = clock() - started
        self.engine = self._engine()
        self._proxy_form = None if settings.paper_exact else choose_proxy(problem, self.overview)

    @property
    def _needs_recentring(self) -> bool:
        """Whether a subsample's own fit would add more bias than its other noise does."""
        bias = self.leave_one_out.own_fit_bias
        is_biased = self.problem.units.kind != "row" or bias.max(initial=0) > bias.size
        return is_biased and not self.settings.paper_exact

    @property
    def is_recentred(self) -> bool:
        """Whether resamples are solved about the full data's fit, not the subsample's."""
        if not self.is_batched or self.settings.paper_exact:
            return False
        return self._glm is None or self._glm.centre is not None

    @property
    def needs_evidence(self) -> bool:
        """Whether only trials can tell how large a subsample must be."""
        is_known_glm = self._glm is not None and self.problem.is_batchable
        return not (is_known_glm or self.is_recentred)

    def _probe(self) -> Behaviour:
        problem, seed = self.problem, self.settings.seed
        engine = self._refit_engine()
        if ids := find_cluster_ids(engine, problem, seed):
            engine = replace(engine, repeats_rows=True, cluster_ids=ids)
            return Behaviour(engine, weights_fault="groups rows by an id within the clusters")
        row_units = problem.units.ungrouped()
        size = max(400, 20 * len(self.overview.geometry.gram))
        draw = self.overview.draw_rows(size, generator(seed, Stream.PROBE, 0))
        is_weighty = problem.rows.weight_or_ones[draw.ids] > 0
        sample = row_units.sample(problem.rows, draw.ids[is_weighty], draw.base[is_weighty])
        held_to_rtol = ~self.diagnosis.unknown & np.isfinite(problem.params)
        behaviour = probe(engine, sample, problem.params, held_to_rtol, seed, row_units.total)
        # Before scikit-learn 1.7, balanced classes go by counts of rows and ignore the weights.
        if not problem.is_batchable or (
            self._glm and self._glm.model.balanced and behaviour.weights_fault
        ):
            return behaviour
        # These models are known to honour weights; only their solvers were in doubt.
        engine = replace(behaviour.engine, repeats_rows=False)
        is_smooth = behaviour.is_smooth or self._is_one_step
        return Behaviour(engine, behaviour.is_tightened, behaviour.solver_gap, is_smooth=is_smooth)

    def _refit_engine(self) -> RefitEngine:
        problem, geometry = self.problem, self.overview.geometry
        directions = None
        is_checked = problem.tracks_coefficients and problem.linearisation.is_linear
        if (
            is_checked
            and not is_ridge_penalised(self._glm)
            and len(geometry.gram) <= _WIDEST_CHECKED
        ):
            assert problem.linearisation.index is not None
            directions = Directions(
                problem.linearisation,
                geometry,
                problem.linearisation.index,
                self.influence.is_fragile,
            )
        return replace(problem.refit_engine(), directions=directions)

    def _engine(self) -> Engine:
        if self.behaviour is not None:
            if self.settings.method in ("blb", "sdb"):  # their counts are too large to repeat
                return replace(self.behaviour.engine, repeats_rows=False)
            return self.behaviour.engine
        if self._glm is not None:
            return OneStepEngine(self._glm) if self._is_one_step else self._glm
        assert isinstance(self.problem.linearisation, MomentModel)
        return MomentEngine(self.problem.linearisation, is_recentred=not self.settings.paper_exact)

    @cached_property
    def methods(self) -> list[str]:
        """The schemes that the planner may choose from."""
        settings, units = self.settings, self.problem.units
        if settings.method is not None:
            return [settings.method]
        valid = ["blb", "tb"] if self.behaviour is None else self.behaviour.methods
        if "blb" in valid:  # SDB is BLB with B = 1, and SB costs as much for no less error
            valid = ["blb", "tb"]
        if self._is_one_step and units.total <= MOST_ROWS_WITH_PILOTS:
            valid = ["tb"]
        if units.strata is not None:
            # Uniform subsamples can't hold small strata in proportion, and the others must hold
            # a good many units of each.
            is_uniform = settings.paper_exact or "sb" in valid
            if is_uniform or 4 * UNITS_PER_STRATUM * (units.strata.max() + 1) > units.count:
                valid = ["tb"]
        wants_subsamples = settings.subsample_size or settings.n_subsamples
        is_sampled = self.problem.rows_on_disk is not None and units.multiplicity is not None
        if wants_subsamples or settings.sampling == "leverage" or is_sampled:
            fallback = "sb" if self.behaviour and self.behaviour.methods[0] != "blb" else "blb"
            return [method for method in valid if method != "tb"] or [fallback]
        if settings.n_resamples and "sb" in valid:
            return ["tb"]
        return valid

    @property
    def has_proxy(self) -> bool:
        return self._proxy_form is not None

    def has_control(self, method: str) -> bool:
        """A batched model's subsample replicates are nearly linear. A control variate would turn
        them into the sandwich formula, so those models get one only under TB."""
        problem, form = self.problem, self._proxy_form
        if form is None:
            return False
        is_stratified = problem.units.strata is not None
        if method != "tb":
            return not problem.is_batchable and not is_stratified
        return form.can_cache(len(problem.rows)) and not (is_stratified and self.repeats_rows)

    def expects_gain(self, method: str) -> bool:
        """Whether a plan may count on the control variate however few its replicates."""
        return self.has_control(method) and not self._has_cheap_rows

    @property
    def _has_cheap_rows(self) -> bool:
        return self.problem.is_batchable and self.problem.units.kind == "row"

    @property
    def repeats_rows(self) -> bool:
        return isinstance(self.engine, RefitEngine) and self.engine.repeats_rows

    @cached_property
    def proxy(self) -> Proxy:
        assert self._proxy_form is not None
        c2, seed = self.influence.c2_leverage, self.settings.seed
        # Where replicates are cheap, the answer must rest on many of them, not on the formula.
        form = replace(self._proxy_form, fewest=500) if self._has_cheap_rows else self._proxy_form
        return with_moments(form, self.problem, self.overview, c2, seed)

    def sampling_of(self, method: str) -> str:
        return "uniform" if self.settings.paper_exact or method in ("sb", "tb") else "leverage"

    def job(self, sizes: Sizes) -> Job:
        return replace(
            self.pilot_job(sizes), proxy=self.proxy if self.has_control(sizes.method) else None
        )

    def pilot_job(self, sizes: Sizes) -> Job:
        """A job without the control variate."""
        problem, settings, method = self.problem, self.settings, sizes.method
        per_task = sizes.B
        if method == "tb":
            per_task = block_size(problem.units.count) if self.is_batched else 1
        return Job(
            method,
            per_task,
            problem.rows,
            problem.units,
            self.sampler(sizes),
            self.engine,
            self._full_fit if method in ("sb", "tb") else problem.params,
            settings.seed,
            exact=settings.paper_exact or (method == "tb" and problem.params.size <= WIDEST),
            n_replicates=settings.n_resamples if method == "tb" else None,
        )

    def sampler(self, sizes: Sizes) -> Sampler:
        units = self.problem.units
        if sizes.method == "tb":
            return FullSampler(units, whole_counts=self.repeats_rows)
        if self.sampling_of(sizes.method) == "uniform":
            return UniformSampler(units, sizes.n)
        return LeverageSampler(units, self.overview.scores, sizes.n, self.overview.heavy_score)

    @cached_property
    def _full_fit(self) -> Array:
        """What SB and TB deviate from: the optimum, if replicates are fitted to theirs."""
        problem = self.problem
        is_tightened = self.behaviour is not None and self.behaviour.is_tightened
        if self.gap is not None and (self.is_batched or is_tightened):
            return problem.params + self.gap
        if not (is_tightened and self.settings.paper_exact):
            return problem.params  # outside the paper's recipe, deviations are centred anyway
        draw = FullSampler(problem.units).draw()
        sample = problem.units.sample(problem.rows, draw.ids, draw.base)
        return self.engine.fit(sample, FitLog(generator(self.settings.seed, Stream.PROBE, 3)))
