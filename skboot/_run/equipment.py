"""Everything a job is built from: the engine, the valid schemes and the control variate."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from skboot._engines.base import Engine, FitLog
from skboot._engines.glm import GLMEngine
from skboot._engines.glm_model import GLM
from skboot._engines.moments import MomentEngine, MomentModel
from skboot._engines.one_step import MOST_ROWS_WITH_PILOTS, OneStepEngine
from skboot._engines.refit import Directions, RefitEngine
from skboot._estimators.one_step import OneStepLogisticRegression
from skboot._run.diagnosis import diagnose, is_ridge_penalised
from skboot._run.grouping import find_cluster_ids
from skboot._run.influence import measure_influence
from skboot._run.job import Job, block_size
from skboot._run.leave_one_out import leave_one_out
from skboot._run.optimum import examine_optimum
from skboot._run.probe import Behaviour, probe
from skboot._run.proxy import WIDEST, Proxy, choose_proxy, with_moments
from skboot._run.study import Clock, Settings, Study
from skboot._run.survey import Survey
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
    def __init__(self, study: Study, settings: Settings, n_threads: int, clock: Clock) -> None:
        self.study, self.settings = study, settings
        self.is_batched = study.is_batchable and settings.engine != "refit"
        self.survey = Survey(study.rows, study.units, study.view, settings.seed, n_threads)
        self.influence = measure_influence(study, self.survey, settings.seed)
        self.leave_one_out = leave_one_out(study, self.survey)
        self._glm = None
        if isinstance(study.view, GLM):
            self._glm = GLMEngine.build(study.view, self.survey.geometry, self.survey.pilot)
        self.diagnosis = diagnose(study, self.survey, self.influence, self.leave_one_out, self._glm)
        self._is_one_step = type(study.parts.model) is OneStepLogisticRegression
        self.gap: Array | None = None  # the optimum minus the point fit
        if self._glm is not None:
            self._glm, gap = examine_optimum(self.diagnosis, self.survey, self._glm)
            if not self._needs_recentring:
                self._glm = replace(self._glm, centre=None)
            if study.is_batchable and not self._is_one_step:
                self.gap = gap
        started = clock()
        self.behaviour = None if self.is_batched else self._probe()
        self.probe_seconds = clock() - started
        self.engine = self._engine()
        self._proxy_form = None if settings.paper_exact else choose_proxy(study, self.survey)

    @property
    def _needs_recentring(self) -> bool:
        """Whether a subsample's own fit would add more bias than its other noise does."""
        bias = self.leave_one_out.own_fit_bias
        is_biased = self.study.units.kind != "row" or bias.max(initial=0) > bias.size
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
        is_known_glm = self._glm is not None and self.study.is_batchable
        return not (is_known_glm or self.is_recentred)

    def _probe(self) -> Behaviour:
        study, seed = self.study, self.settings.seed
        engine = self._refit_engine()
        if ids := find_cluster_ids(engine, study, seed):
            engine = replace(engine, repeats_rows=True, cluster_ids=ids)
            return Behaviour(engine, weights_fault="groups rows by an id within the clusters")
        row_units = study.units.ungrouped()
        size = max(400, 20 * len(self.survey.geometry.gram))
        draw = self.survey.draw_rows(size, generator(seed, Stream.PROBE, 0))
        is_weighty = study.rows.weight_or_ones[draw.ids] > 0
        sample = row_units.sample(study.rows, draw.ids[is_weighty], draw.base[is_weighty])
        watched = ~self.diagnosis.unknown & np.isfinite(study.params)
        behaviour = probe(engine, sample, study.params, watched, seed, row_units.total)
        # Before scikit-learn 1.7, balanced classes go by counts of rows and ignore the weights.
        if not study.is_batchable or (
            self._glm and self._glm.model.balanced and behaviour.weights_fault
        ):
            return behaviour
        # These models are known to honour weights; only their solvers were in doubt.
        engine = replace(behaviour.engine, repeats_rows=False)
        is_smooth = behaviour.is_smooth or self._is_one_step
        return Behaviour(engine, behaviour.is_tightened, behaviour.solver_gap, is_smooth=is_smooth)

    def _refit_engine(self) -> RefitEngine:
        study, geometry = self.study, self.survey.geometry
        directions = None
        is_checked = study.tracks_coefficients and study.view.is_linear
        if (
            is_checked
            and not is_ridge_penalised(self._glm)
            and len(geometry.gram) <= _WIDEST_CHECKED
        ):
            assert study.view.index is not None
            directions = Directions(
                study.view, geometry, study.view.index, self.influence.is_fragile
            )
        return replace(study.refit_engine(), directions=directions)

    def _engine(self) -> Engine:
        if self.behaviour is not None:
            if self.settings.method in ("blb", "sdb"):  # their counts are too large to repeat
                return replace(self.behaviour.engine, repeats_rows=False)
            return self.behaviour.engine
        if self._glm is not None:
            return OneStepEngine(self._glm) if self._is_one_step else self._glm
        assert isinstance(self.study.view, MomentModel)
        return MomentEngine(self.study.view, is_recentred=not self.settings.paper_exact)

    @cached_property
    def methods(self) -> list[str]:
        """The schemes that the planner may choose from."""
        settings, units = self.settings, self.study.units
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
        is_sampled = self.study.rows_on_disk is not None and units.multiplicity is not None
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
        study, form = self.study, self._proxy_form
        if form is None:
            return False
        is_stratified = study.units.strata is not None
        if method != "tb":
            return not study.is_batchable and not is_stratified
        return form.can_cache(len(study.rows)) and not (is_stratified and self.repeats_rows)

    def expects_gain(self, method: str) -> bool:
        """Whether a plan may count on the control variate however few its replicates."""
        return self.has_control(method) and not self._has_cheap_rows

    @property
    def _has_cheap_rows(self) -> bool:
        return self.study.is_batchable and self.study.units.kind == "row"

    @property
    def repeats_rows(self) -> bool:
        return isinstance(self.engine, RefitEngine) and self.engine.repeats_rows

    @cached_property
    def proxy(self) -> Proxy:
        assert self._proxy_form is not None
        c2, seed = self.influence.c2_leverage, self.settings.seed
        # Where replicates are cheap, the answer must rest on many of them, not on the formula.
        form = replace(self._proxy_form, fewest=500) if self._has_cheap_rows else self._proxy_form
        return with_moments(form, self.study, self.survey, c2, seed)

    def sampling_of(self, method: str) -> str:
        return "uniform" if self.settings.paper_exact or method in ("sb", "tb") else "leverage"

    def job(self, sizes: Sizes) -> Job:
        return replace(
            self.pilot_job(sizes), proxy=self.proxy if self.has_control(sizes.method) else None
        )

    def pilot_job(self, sizes: Sizes) -> Job:
        """A job without the control variate."""
        study, settings, method = self.study, self.settings, sizes.method
        per_task = sizes.B
        if method == "tb":
            per_task = block_size(study.units.count) if self.is_batched else 1
        return Job(
            method,
            per_task,
            study.rows,
            study.units,
            self.sampler(sizes),
            self.engine,
            self._full_fit if method in ("sb", "tb") else study.params,
            settings.seed,
            exact=settings.paper_exact or (method == "tb" and study.params.size <= WIDEST),
            n_replicates=settings.n_resamples if method == "tb" else None,
        )

    def sampler(self, sizes: Sizes) -> Sampler:
        units = self.study.units
        if sizes.method == "tb":
            return FullSampler(units, whole_counts=self.repeats_rows)
        if self.sampling_of(sizes.method) == "uniform":
            return UniformSampler(units, sizes.n)
        return LeverageSampler(units, self.survey.scores, sizes.n, self.survey.heavy_score)

    @cached_property
    def _full_fit(self) -> Array:
        """What SB and TB deviate from: the optimum, if replicates are fitted to theirs."""
        study = self.study
        is_tightened = self.behaviour is not None and self.behaviour.is_tightened
        if self.gap is not None and (self.is_batched or is_tightened):
            return study.params + self.gap
        if not (is_tightened and self.settings.paper_exact):
            return study.params  # outside the paper's recipe, deviations are centred anyway
        draw = FullSampler(study.units).draw()
        sample = study.units.sample(study.rows, draw.ids, draw.base)
        return self.engine.fit(sample, FitLog(generator(self.settings.seed, Stream.PROBE, 3)))
