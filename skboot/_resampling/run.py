"""Run a plan until its stop rule ends it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skboot._budget import Stage
from skboot._pilot.pilot import Pilot
from skboot._plan.job import run_tasks
from skboot._plan.run_plan import RunPlan
from skboot._resampling.bounded import run_within
from skboot._resampling.freedom import EffectiveUnits, find_effective_units, with_replicates
from skboot._resampling.jackknife import Jackknife, jackknife
from skboot._resampling.loop import Loop, Observer
from skboot._resampling.tally import Estimate, Tally
from skboot._resampling.thinning import LARGEST_THINNING_EXCESS, remove_thinning_error
from skboot._typing import Array

# With more degrees of freedom, t's 95% interval is within 0.6% of the normal's, below `rtol`.
AS_GOOD_AS_NORMAL = 200


@dataclass(frozen=True)
class Replicates:
    plan: RunPlan  # with the sizes that ran
    tally: Tally
    estimate: Estimate
    excess: Array  # (params,): the most by which thinning overstates each SE
    stopped_by: str
    trace: list[tuple[float, Array]]  # the time and the SEs at each checkpoint
    jackknife: Jackknife
    effective_units: EffectiveUnits | None  # None where there are so many that they don't matter
    skipped: frozenset[Stage]  # for lack of time, in this variance term
    began: float
    ended: float

    @property
    def is_jackknifed(self) -> bool:
        return self.jackknife.shifts is not None

    @cached_property
    def covariance(self) -> Array:
        """The jackknife's, before Hansen's adjustment, if it ran; else the bootstrap's."""
        shifts = self.jackknife.shifts
        return self.estimate.covariance if shifts is None else shifts.T @ shifts

    @property
    def freedom(self) -> float:
        """The degrees of freedom of an SE from so many replicates (Lam's cheap bootstrap)."""
        count = self.tally.n_replicates - self.tally.n_failed - self.tally.centred
        is_corrected = self.plan.route.correction != "none"
        if not is_corrected or self.is_jackknifed or self.tally.n_replicates > AS_GOOD_AS_NORMAL:
            return math.inf
        if not self.estimate.used_control:
            return max(count, 1)
        return max(count, 0.5 / float(np.nanmax(self.estimate.error[self.tally.expected])) ** 2)

    @property
    def mc_error(self) -> Array:
        """(params,): each SE's relative error, from noise and from every known bias."""
        plan = self.plan
        if plan.route.sampler == "given":
            return np.zeros(plan.bias.size)
        if self.is_jackknifed:
            is_pool = plan.job.units.multiplicity is not None
            return np.full(plan.bias.size, plan.shared_error if is_pool else 0.0)
        return np.sqrt(
            self.estimate.error**2 + plan.shared_error**2 + plan.bias**2 + self.excess**2
        )


def resample(pilot: Pilot, plan: RunPlan, observer: Observer) -> Replicates:
    budget = pilot.problem.budget
    left_out = jackknife(pilot, plan)
    effective_units = find_effective_units(pilot, plan, left_out)
    began = budget.clock() - plan.head_seconds
    plan = _tried_thinned(pilot, plan) or plan.ready_to_run(budget)
    job, tally = plan.job, _tally(pilot, plan)
    rule = plan.stop_rule(pilot, sets_errors=left_out.shifts is None)
    loop = Loop(job, tally, rule, plan.workers, plan.task_seconds, budget.clock, observer)
    estimate = loop.run(plan.head)
    ran = replace(plan, sizes=job.sizes_after(plan.sizes, loop.n_done, tally.n_replicates))
    tally, excess = loop.settled()
    return Replicates(
        ran,
        tally,
        estimate,
        excess,
        str(loop.stopped_by),
        loop.trace,
        left_out,
        with_replicates(effective_units, ran, tally, estimate.covariance),
        frozenset(budget.skipped[-1]),
        began,
        budget.clock(),
    )


def _tally(pilot: Pilot, plan: RunPlan) -> Tally:
    known = ~pilot.identification.unknown
    sound = known & ~pilot.identification.doubted
    # SEs that are in doubt may never settle, and shifting a column mustn't change other digits.
    held = next((held for held in (sound & pilot.problem.is_slope, sound) if held.any()), known)
    between = plan.errors.c2 / plan.sizes.n
    return Tally(known, held, plan.job.group_size, between, plan.route.centred_from)


def _tried_thinned(pilot: Pilot, plan: RunPlan) -> RunPlan | None:
    """The plan's thinned alternative with its first results, if those leave little doubt."""
    if (thinned := plan.thinned) is None:
        return None
    tasks = [range(index, index + 1) for index in range(thinned.sizes.B)]
    budget = pilot.problem.budget
    results = run_within(budget, Stage.THINNING, plan.workers, run_tasks, thinned.job, tasks)
    if results is None:
        return None
    head, trial = tuple(batch for (batch,) in results), _tally(pilot, thinned)
    for batch in head:
        trial.add(batch)
    excess = remove_thinning_error(trial, pilot.proxy)[1][trial.expected]
    is_sure = (np.hypot(excess, thinned.shared_error) <= LARGEST_THINNING_EXCESS).all()
    return replace(thinned, head=head) if is_sure else None
