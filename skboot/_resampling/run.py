"""Run a plan until its stop rule ends it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skboot._pilot.pilot import Pilot
from skboot._plan.choice import RunPlan
from skboot._resampling.carriers import Carriers, find_carriers
from skboot._resampling.jackknife import Jackknife, jackknife
from skboot._resampling.loop import Loop, Observer, StopRule
from skboot._resampling.tally import Estimate, Tally
from skboot._resampling.thinning import thin_if_useful
from skboot._typing import Array
from skboot.tuning._planner import FEWEST_IN_A_HURRY, FEWEST_REPLICATES, SUBSAMPLES_FOR_ERROR

# With more degrees of freedom, t's 95% interval is within 0.6% of the normal's, below `rtol`.
AS_GOOD_AS_NORMAL = 200
_PATIENCE = 4  # times the replicates that normal deviations need to reach rtol
# A control variate can reach rtol early, but interval ends need replicates of their own: 10 in
# each tail of a 95% interval, and about twice that where replicates are cheap.
_FOR_INTERVALS, _FOR_CHEAP_INTERVALS = 400, 750


@dataclass(frozen=True)
class Replicates:
    plan: RunPlan  # with the sizes that ran
    tally: Tally
    estimate: Estimate
    excess: Array  # (params,): the most by which thinning overstates each SE
    stopped_by: str
    trace: list[tuple[float, Array]]  # the time and the SEs at each checkpoint
    jackknife: Jackknife
    carriers: Carriers | None  # None where there are so many that they don't matter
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
        """That of the SEs as estimates from so many replicates (Lam's cheap bootstrap)."""
        count = self.tally.n_replicates - self.tally.n_failed - self.tally.centred
        if self.is_jackknifed or self.tally.n_replicates > AS_GOOD_AS_NORMAL:
            return math.inf
        if not self.estimate.used_control:
            return max(count, 1)
        return max(count, 0.5 / float(np.nanmax(self.estimate.error[self.tally.expected])) ** 2)

    @property
    def mc_error(self) -> Array:
        """(params,): each SE's relative error, from noise and from every known bias."""
        plan = self.plan
        if self.is_jackknifed:
            return np.full(
                plan.bias.size,
                plan.shared_error if plan.job.units.multiplicity is not None else 0.0,
            )
        return np.sqrt(
            self.estimate.error**2 + plan.shared_error**2 + plan.bias**2 + self.excess**2
        )


def resample(pilot: Pilot, plan: RunPlan, observer: Observer) -> Replicates:
    clock = pilot.problem.timeline.clock
    left_out = jackknife(pilot, plan)
    carriers = find_carriers(pilot, plan, left_out)
    began = clock()
    plan, head = thin_if_useful(pilot, plan, _tally(pilot, plan, 1))
    sizes, job = plan.sizes, plan.job
    tally = _tally(pilot, plan, sizes.B if sizes.method == "blb" else 1)
    task_seconds = replace(sizes, R=1, B=job.n_resamples).seconds(plan.costs)
    rule = _stop_rule(pilot, plan, sets_errors=left_out.shifts is None)
    loop = Loop(job, tally, rule, pilot.workers, task_seconds, clock, observer)
    estimate = loop.run(head)
    ran = (
        replace(sizes, B=tally.n_replicates)
        if sizes.method == "tb"
        else replace(sizes, R=loop.n_done)
    )
    tally, excess = loop.settled()
    plan = replace(plan, sizes=ran)
    return Replicates(
        plan,
        tally,
        estimate,
        excess,
        str(loop.stopped_by),
        loop.trace,
        left_out,
        carriers,
        began,
        clock(),
    )


def _tally(pilot: Pilot, plan: RunPlan, group_size: int) -> Tally:
    known = ~pilot.identification.unknown
    sound = known & ~pilot.identification.doubted
    # SEs that are in doubt may never settle, and shifting a column mustn't change other digits.
    held = next((held for held in (sound & pilot.problem.is_slope, sound) if held.any()), known)
    centred, between = not pilot.problem.settings.paper_exact, plan.errors.c2_at(plan.sizes.n)
    behaviour = pilot.engine.behaviour
    is_off_centre = behaviour.needs_all_rows or behaviour.is_tightened or not behaviour.is_smooth
    fewest_centred = 0 if is_off_centre else FEWEST_REPLICATES
    return Tally(known, held, group_size, centred, between / plan.sizes.n, fewest_centred)


def _stop_rule(pilot: Pilot, plan: RunPlan, sets_errors: bool) -> StopRule:
    settings, sizes, per_task = pilot.problem.settings, plan.sizes, plan.job.n_resamples
    floor, is_whole = np.full(plan.bias.size, plan.shared_error), sizes.method == "tb"
    if given := settings.n_resamples if is_whole else settings.n_subsamples:
        count = math.ceil(given / per_task) if is_whole else given
        return StopRule(count, count, count, None, math.inf, True, floor)
    fewest, usable = (math.ceil(n / per_task) for n in (FEWEST_IN_A_HURRY, FEWEST_REPLICATES))
    if plan.job.is_thinned:
        fewest = usable = sizes.B
    is_hopeless = pilot.identification.unknown.all()
    if settings.rtol is None:
        most: float = usable if is_hopeless else math.inf
        return StopRule(fewest, usable, most, None, plan.deadline, False, floor)
    if not settings.paper_exact:  # less noise makes up for a bias, if it can
        floor = np.hypot(floor, np.where(plan.bias < settings.rtol, plan.bias, 0))
    plain = 0.5 / settings.rtol**2
    for_intervals = min(
        plain, _FOR_CHEAP_INTERVALS if pilot.problem.is_batchable else _FOR_INTERVALS
    )
    for_rtol = max(
        usable, math.ceil(for_intervals / per_task), 0 if is_whole else SUBSAMPLES_FOR_ERROR // 2
    )
    if not sets_errors:  # the replicates serve percentile intervals alone
        return StopRule(fewest, for_rtol, for_rtol, None, plan.deadline, True, floor)
    patience = math.ceil(_PATIENCE * max(plain / per_task, 0 if is_whole else sizes.R))
    most = usable if is_hopeless else max(patience, for_rtol)
    return StopRule(fewest, for_rtol, most, settings.rtol, plan.deadline, False, floor)
