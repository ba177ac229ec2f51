"""The facts from which a route is chosen. Some take little fits, so each is found on first use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skboot._budget import Stage
from skboot._data.geometry import WIDE
from skboot._engines.base import Behaviour, Engine
from skboot._engines.cluster_sums import MOST_CLUSTERS_WITH_SUMS
from skboot._engines.statistic import StatisticEngine
from skboot._pilot.engine_trials import FEWEST_PROBE_ROWS
from skboot._pilot.heaps import find_heap
from skboot._pilot.pilot import Pilot
from skboot._pilot.proxy import MOST_PARAMS_FOR_PROXY, MOST_UNITS_FOR_THINNING, moments_seconds
from skboot._problem.problem import Problem
from skboot._sampling.pairs import in_influential_strata
from skboot._sampling.samplers import FEWEST_SAMPLED_PER_STRATUM
from skboot._sampling.units import Units
from skboot.tuning._planner import FEWEST_IN_A_HURRY

FEW_CLUSTERS = 50  # the usual rule of thumb, below which cluster-robust SEs are too small
# In simulation, 100 clusters of very unequal sizes need the jackknife and count as 10 to 20.
_FEW_EFFECTIVE_CLUSTERS = 25
# A judgement. A non-smooth fit's jackknife needs deletions of many rows to show its variance.
_ROWS_THAT_SMOOTH_A_DELETION = 20
# Influential units by the pilot's rough count. With 500, t has 1,000 degrees of freedom, five
# times the number from which the normal is used; from 100 it has that number.
_MANY_INFLUENTIAL_UNITS = 500
_FEW_INFLUENTIAL_UNITS = 100
# Pairing is judged at this size of subsample, about the largest that the planner chooses. It must
# be well below the data's, and the strata that enter whole must not swamp it (a judgement).
_PAIRED_SUBSAMPLE = 10_000
_MOST_IN_WHOLE_STRATA = 60_000
_THINNING_FACTOR = 16  # the noise that is left grows with this: 2% of an SE for Huber's loss
# The kept rows' Hessian gives an SE an error of about 3 / sqrt(rows): 2% at 20,000. A dummy's
# rows are a part of those, hence the second limit (a judgement).
_FEWEST_THINNED_ROWS = 20_000
_THINNED_ROWS_PER_COLUMN = 2000
# A quantile's ordinary bootstrap depends on the gaps between its nearest rows, which a subsample
# averages. The two SEs differ by about 0.75 / N^(1/4): 4% at this size, and 7.5% at 10,000.
_MOST_ROWS_WITH_COARSE_STEPS = 100_000


@dataclass(frozen=True)
class Facts:
    """docs/architecture.md says what each means. Those on behaviour concern only refits."""

    pilot: Pilot
    failed_trials: bool = False  # whether trials found no size of subsample that will do

    @property
    def _problem(self) -> Problem:
        return self.pilot.problem

    @property
    def _behaviour(self) -> Behaviour:
        return self.pilot.trials.refits.behaviour

    @property
    def batched_engine(self) -> Engine:
        trials = self.pilot.trials
        engine = (
            trials.optimum.engine if self.known_scores else trials.statistic or trials.likelihood
        )
        assert engine is not None
        return engine

    # What the settings ask for.

    @property
    def method(self) -> str | None:
        return self._problem.request.method

    @property
    def paper(self) -> bool:
        return self._problem.request.sampling == "uniform"

    @property
    def asks_refit(self) -> bool:
        return self._problem.settings.engine == "refit"

    @property
    def asks_thinning(self) -> bool:
        return self._problem.request.asks_for_thinning

    @property
    def asks_jackknife(self) -> bool:
        return self._problem.settings.correction == "jackknife"

    @property
    def uncorrected(self) -> bool:
        return self._problem.settings.correction is None

    @property
    def resamples_given(self) -> bool:
        return bool(self._problem.request.n_resamples)

    @property
    def plan_open(self) -> bool:
        return self._problem.request.leaves_plan_open

    @property
    def pins_plan(self) -> bool:
        return self._problem.settings.pins_plan and len(self._problem.terms) == 1

    @property
    def needs_subsamples(self) -> bool:
        request, is_pool = self._problem.request, self._problem.on_disk and self.frequencies
        is_asked = request.subsample_size or request.n_subsamples or request.sampling == "leverage"
        return bool(is_asked or is_pool)

    # The data.

    @property
    def clusters(self) -> bool:
        return self._problem.units.kind != "row"

    @property
    def strata(self) -> bool:
        return self._problem.units.strata is not None

    @property
    def frequencies(self) -> bool:
        return self._problem.units.multiplicity is not None

    @property
    def keeps_sums(self) -> bool:
        return can_keep_sums(self._problem.units)

    @cached_property
    def many_strata(self) -> bool:
        strata = self._problem.units.strata
        return (
            strata is not None and 4 * FEWEST_SAMPLED_PER_STRATUM * (strata.max() + 1) > strata.size
        )

    @cached_property
    def can_pair(self) -> bool:
        units = self._problem.units
        if self.frequencies or units.count <= 4 * _PAIRED_SUBSAMPLE:
            return False
        is_whole = in_influential_strata(units, self.pilot.overview.importance, _PAIRED_SUBSAMPLE)
        most = np.clip(units.count / 10, _PAIRED_SUBSAMPLE, _MOST_IN_WHOLE_STRATA)
        return bool(np.count_nonzero(is_whole) <= most)

    @property
    def large_clusters(self) -> bool:
        problem = self._problem
        is_large = 2 * thinned_rows(self.pilot) <= len(problem.rows)
        are_few = self.clusters and problem.units.count <= MOST_UNITS_FOR_THINNING
        return is_large and are_few and problem.on_disk is None and self.has_proxy

    @property
    def few_clusters(self) -> bool:
        units, influence, found = (
            self._problem.units,
            self.pilot.influence,
            self.pilot.identification,
        )
        by_scores = units.total / np.maximum(influence.kurtosis, 1)
        effective = np.minimum(by_scores, influence.effective_units)[
            ~(found.lone | found.collinear)
        ]
        return units.count < FEW_CLUSTERS or bool((effective < _FEW_EFFECTIVE_CLUSTERS).any())

    @cached_property
    def _n_influential(self) -> float:
        return self._problem.units.total / max(self.pilot.influence.kurtosis.max(), 1)

    @property
    def many_influential(self) -> bool:
        return self._n_influential > _MANY_INFLUENTIAL_UNITS

    @property
    def few_influential(self) -> bool:
        return self._n_influential < _FEW_INFLUENTIAL_UNITS

    @property
    def pilot_is_sample(self) -> bool:
        return self.pilot.influence.ids.size < self._problem.units.count

    # The model.

    @property
    def known_scores(self) -> bool:
        return self._problem.has_known_scores

    @property
    def statistic_of_coefficients(self) -> bool:
        return self.pilot.trials.statistic is not None

    @property
    def row_scores(self) -> bool:
        return self.pilot.trials.likelihood is not None

    @property
    def rough_statistic(self) -> bool:
        engine = self.batched_engine
        is_rough = isinstance(engine, StatisticEngine) and engine.evaluator.surrogate is None
        return is_rough or self._problem.has_thresholds

    @property
    def few_params(self) -> bool:
        return self._problem.params.size <= MOST_PARAMS_FOR_PROXY

    @property
    def wide(self) -> bool:
        return self._problem.params.size > WIDE

    @property
    def small_for_model(self) -> bool:
        return self._problem.units.total <= self._problem.linearisation.most_units_for_tb

    @property
    def optimum_known(self) -> bool:
        return self.batched_engine.recentred() is not None

    @property
    def cheap_deletions(self) -> bool:
        return self.batched_engine.has_cheap_deletions

    @property
    def has_proxy(self) -> bool:
        # A proxy's covariance is that of plain counts, which differing corrections would change.
        return self.pilot.proxy_form is not None and not self._problem.units.has_unequal_factors

    @property
    def proxy_too_large(self) -> bool:
        assert self.pilot.proxy_form is not None
        return not self.pilot.proxy_form.can_cache(len(self._problem.rows))

    # How refits behave.

    @property
    def untested(self) -> bool:
        return self._behaviour.is_untested

    @property
    def faulty(self) -> bool:
        return self._behaviour.fault is not None

    @property
    def fault(self) -> str:
        """What `faulty` or `untested` stands for, as a clause."""
        name = type(self._problem.parts.model).__name__
        if self.untested:
            return f"there was no time to test {name}"
        if self.heaped and not self.needs_all_rows:
            return f"{name} moves in steps, and {self._heap} has heaps of equal values"
        if self.coarse_steps and not self.needs_all_rows:
            return f"{name} doesn't move smoothly with its rows"
        if self._problem.target.has_steps and not self.needs_all_rows:
            return "transformers that are refitted can't take counts as weights"
        return f"{name} {self._behaviour.fault}"

    @property
    def trials_verdict(self) -> str:
        """What `failed_trials` stands for, as a clause."""
        if self._problem.budget.has_skipped(Stage.TRIALS):
            return "there was no time to show that subsamples stand for the data"
        return "subsamples didn't stand for the data in trials"

    @property
    def needs_all_rows(self) -> bool:
        return self._behaviour.needs_all_rows is not None

    @property
    def erratic(self) -> bool:
        return self.needs_all_rows or not self._behaviour.is_smooth

    @cached_property
    def _heap(self) -> str | None:
        return None if self._behaviour.is_smooth else find_heap(self._problem)

    @property
    def heaped(self) -> bool:
        return self._heap is not None

    @property
    def coarse_steps(self) -> bool:
        problem = self._problem
        is_small = problem.units.ungrouped().total <= _MOST_ROWS_WITH_COARSE_STEPS
        return is_small and not (self._behaviour.is_smooth or problem.linearisation.is_linear)

    @property
    def jumps(self) -> bool:
        problem = self._problem
        is_large = problem.n_rows >= _ROWS_THAT_SMOOTH_A_DELETION * problem.units.count
        return self.needs_all_rows or (
            self.erratic and not (is_large and problem.tracks_coefficients)
        )

    @property
    def tightened(self) -> bool:
        return self._behaviour.is_tightened

    @property
    def repeats_rows(self) -> bool:
        return self.pilot.trials.refits.repeats_rows

    # The time.

    @cached_property
    def affords_tb(self) -> bool:
        """Whether TB's fewest replicates fit the budget, or cost hardly more than little fits."""
        pace, budget = self._problem.pace, self._problem.budget
        if self._problem.request.has_fixed_count or budget.has_skipped(Stage.SURVEY):
            return True
        all_rows, full_seconds = pace.full_fit
        little_seconds = pace.seconds_for(min(all_rows, FEWEST_PROBE_ROWS))
        each = budget.seconds / budget.n_terms / FEWEST_IN_A_HURRY
        return full_seconds <= max(each, 2 * little_seconds)

    @cached_property
    def control_seconds(self) -> float:
        assert self.pilot.proxy_form is not None
        return moments_seconds(self.pilot.proxy_form, self._problem)

    @cached_property
    def affords_control(self) -> bool:
        return self._problem.budget.would_allow(Stage.CONTROL, self.control_seconds)


def can_keep_sums(units: Units) -> bool:
    """Whether each unit's score and Hessian describe the design, and are few enough to store."""
    return (
        units.multiplicity is None
        and units.strata is None
        and units.count <= MOST_CLUSTERS_WITH_SUMS
    )


def thinned_rows(pilot: Pilot) -> int:
    """How many rows thinning keeps."""
    n_rows, width = len(pilot.problem.rows), len(pilot.overview.geometry.gram)
    return max(n_rows // _THINNING_FACTOR, _FEWEST_THINNED_ROWS, _THINNED_ROWS_PER_COLUMN * width)
