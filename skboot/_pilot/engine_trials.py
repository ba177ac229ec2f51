"""Little fits that show how the estimator can be resampled. Each test runs when first needed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from skboot._budget import OutOfTime, Stage
from skboot._data.rows import Sample
from skboot._engines.likelihood import likelihood_engine, passes_to_start, time_scores
from skboot._engines.linearisation import HasKnownScores, Optimum
from skboot._engines.refit.engine import Directions, RefitEngine
from skboot._engines.refit.grouping import with_cluster_ids
from skboot._engines.refit.probe import probe
from skboot._engines.refit.whitening import Whitening
from skboot._engines.statistic import StatisticEngine, statistic_engine, tracked_by
from skboot._pilot.identification import Identification
from skboot._pilot.influence import UnitInfluence
from skboot._pilot.overview import Overview
from skboot._problem.problem import Problem
from skboot._sampling.randomness import Stream, generator
from skboot._wrapped.fitting import weight_keyword

# Up to this width, each refit's rank is checked. The eigenvalues then take 10 ms, as a fit does.
_WIDEST_RANK_CHECKED = 300
# The probe's sample. With 20 rows for each column, a smooth fit's second-order terms are about
# 1/20 of its first-order ones, which is below the probe's limits.
_PROBE_ROWS_PER_COLUMN = 20
FEWEST_PROBE_ROWS = 400  # a judgement: a fit's fixed costs hide the time of fewer


@dataclass(frozen=True)
class EngineTrials:
    problem: Problem
    overview: Overview
    optimum: Optimum
    identification: Identification
    influence: UnitInfluence
    earlier: "EngineTrials | None"  # those of the first variance term, whose verdicts serve again

    @cached_property
    def statistic(self) -> StatisticEngine | None:
        """The batched engine for a user's statistic, if that depends on the coefficients alone."""
        problem, overview, inner = self.problem, self.overview, self.optimum.engine
        is_sound = not (overview.geometry.null.size or np.any(self.optimum.separated))
        if not (problem.is_statistic_of_known_model and inner and is_sound):
            return None
        if self.earlier is not None:
            verdict = self.earlier.statistic
            return verdict and replace(verdict, inner=inner)
        samples = [self._little_sample(number) for number in (0, 6)]
        rng = generator(problem.settings.seed, Stream.PROBE, 7)
        try:
            return statistic_engine(
                inner, problem.refit_engine(), samples, self.influence.sample, rng, problem.pace
            )
        except OutOfTime:
            return None

    @cached_property
    def likelihood(self) -> StatisticEngine | None:
        """The engine for a model that gives its rows' scores, if no faster one serves it."""
        problem, pilot = self.problem, self.overview.sample
        is_declined = problem.settings.engine == "refit" or problem.request.sampling == "uniform"
        if is_declined or problem.has_known_scores or not problem.has_row_scores or self.statistic:
            return None
        if self.earlier is not None:
            return self.earlier.likelihood
        model, budget = problem.parts.model, problem.budget
        if budget.has_skipped(Stage.SURVEY):
            return None
        try:
            seconds = time_scores(model, pilot.rows, budget.clock)
            seconds *= passes_to_start(model, len(problem.rows), len(pilot.rows))
            # Refits in its place would take at least three times the full fit.
            if seconds > problem.pace.full_fit[1] and not budget.allows(Stage.TESTS, seconds):
                return None
            multiplicity = problem.units.ungrouped().multiplicity
            inner = likelihood_engine(model, problem.rows, multiplicity, pilot)
        except (ValueError, NotImplementedError):  # it has no scores for these rows
            return None
        if inner is None:
            return None
        rng = generator(problem.settings.seed, Stream.PROBE, 7)
        return tracked_by(inner, problem.target, self.influence.sample, rng, budget)

    @cached_property
    def refits(self) -> RefitEngine:
        """The refit engine, with the estimator's behaviour as far as there was time to test it."""
        problem, geometry = self.problem, self.overview.geometry
        model, engine, directions = problem.linearisation, problem.refit_engine(), None
        if self.identification.drops_directions and len(geometry.gram) <= _WIDEST_RANK_CHECKED:
            assert model.index is not None
            directions = Directions(model, geometry, model.index, self.influence.is_fragile)
        engine = replace(engine, directions=directions)
        # Without the survey, a little sample may have fewer rows than the model has columns.
        if problem.budget.has_skipped(Stage.SURVEY) or problem.budget.has_skipped(Stage.TESTS):
            return engine.behaving(is_untested=True)
        try:
            seed = problem.settings.seed
            engine = with_cluster_ids(engine, problem.rows, problem.units, seed, problem.pace)
            if engine.cluster_ids:
                return engine
            if self.earlier is not None and not self.earlier.refits.cluster_ids:
                return replace(self.earlier.refits, directions=directions)
            return self._probed(engine)
        except OutOfTime:
            return engine.behaving(is_untested=True)

    def _little_sample(self, number: int) -> Sample:
        problem, overview = self.problem, self.overview
        width = len(overview.geometry.gram) + problem.n_unread_coefficients
        size = max(FEWEST_PROBE_ROWS, _PROBE_ROWS_PER_COLUMN * width)
        draw = overview.draw_rows(size, generator(problem.settings.seed, Stream.PROBE, number))
        has_weight = problem.rows.weight_or_ones[draw.ids] > 0
        units = problem.units.ungrouped()
        return units.sample(problem.rows, draw.ids[has_weight], draw.base[has_weight])

    def _probed(self, engine: RefitEngine) -> RefitEngine:
        problem, model, whitening = self.problem, self.problem.linearisation, None
        is_plain = problem.rows.native is None and not sparse.issparse(problem.rows.X)
        is_guessed = model.is_linear and not isinstance(model, HasKnownScores)
        if is_plain and is_guessed and problem.tracks_coefficients and model.index is not None:
            whitening = Whitening.for_model(
                problem.parts.model, self.overview.geometry, model.index
            )
        engine = probe(
            engine,
            self._little_sample(0),
            problem.params,
            ~self.identification.unknown,
            problem.settings.seed,
            problem.units.ungrouped().total,
            problem.pace,
            whitening,
            model.is_linear,
        )
        if problem.has_known_scores and isinstance(model, HasKnownScores):
            known = model.behaviour_of_refits(engine.behaviour)
            if known and weight_keyword(engine.template):
                return replace(engine, repeats_rows=False, behaviour=known)
        return engine
