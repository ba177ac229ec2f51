"""Carry out a job: hand out tasks, merge their results in order, and decide when to stop."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Protocol

import numpy as np

from skboot._budget import Clock
from skboot._data.named_values import REMEDY_FOR_CHANGES, count_changes
from skboot._plan.job import Batch, Job, ThinnedJob, run_tasks
from skboot._plan.run_plan import StopRule
from skboot._resampling.control import best_estimate
from skboot._resampling.tally import Estimate, Tally
from skboot._resampling.thinning import remove_thinning_error
from skboot._typing import Array
from skboot._workers import Workers
from skboot.tuning._planner import FEWEST_REPLICATES

# The last task may be expected to end late by this share of the time for resampling. It is a
# judgement: with less a slow model loses one of its few replicates, and with more the overrun
# shows.
_OVERRUN_SHARE_OF_LAST_TASK = 0.08
# Tasks are handed out in bundles that take about this long. Both times are judgements: shorter
# bundles cost more to hand out, above all through joblib, and longer ones run on past the stop.
_BUNDLE_SECONDS_FOR_JOBLIB = 0.25
_BUNDLE_SECONDS_WITHOUT_JOBLIB = 0.002
_FEWEST_BUNDLES_IN_BUDGET = 40  # so that one bundle takes at most 2.5% of the time
_MOST_TASKS_IN_BUNDLE = 256  # a judgement, which limits the harm if the pace is underestimated
_SECONDS_BETWEEN_PROGRESS_REPORTS = 0.2  # a judgement: often enough for a progress bar

# A resample lacks a group of one row with a chance of 37%, so a higher share has another cause.
_MOST_CHANGED_SHARE = 0.6


class Observer(Protocol):
    def __call__(self, share_done: float, seconds_left: float, error: float) -> bool:
        """Receive a report of progress, and return True to ask the run to stop."""


class Loop:
    """Runs a job's tasks until the stop rule ends them.

    The Monte Carlo error is estimated only at checkpoints. These are counts of tasks that depend on
    earlier results alone, so a run that stops at `rtol` doesn't depend on the clock or the workers.
    """

    def __init__(
        self,
        job: Job,
        tally: Tally,
        rule: StopRule,
        workers: Workers,
        task_seconds: float,
        clock: Clock,
        observer: Observer,
    ) -> None:
        self.job, self.tally, self.rule = job, tally, rule
        self.workers, self.clock, self.observer = workers, clock, observer
        self.n_done = 0
        self.stopped_by: str | None = None
        self.trace: list[tuple[float, Array]] = []  # the time and the SEs at each checkpoint
        self._pace = task_seconds / workers.count  # elapsed seconds for each task
        self._first_result: tuple[float, int] | None = None  # its time, and the tasks done by then
        self._checkpoint = max(FEWEST_REPLICATES // 2 // job.n_resamples, 1)
        self._needed: float = rule.most  # the predicted number of tasks in all
        self._error = math.nan
        self._closing_seconds = 0.0  # kept in reserve for the final estimate
        self._latest: tuple[int, Estimate] | None = None

    def run(self, head: Sequence[Batch]) -> Estimate:
        """Return the final estimate. `head` holds the results of any tasks that ran already."""
        self._started = self._last_report = self.clock()
        for batch in head[:-1]:
            self.tally.add(batch)
        self.n_done = len(head[:-1])
        if head:
            self._take(head[-1])
        hurry = math.isfinite(self.rule.deadline)
        with closing(self.workers.map(run_tasks, self.job, self._bundles(), hurry)) as results:
            for bundle in results:
                for batch in bundle:
                    if self.stopped_by is None:
                        self._take(batch)
                # Closing joblib's generator early would kill workers that later fits can reuse.
                if self.stopped_by and not self.workers.uses_joblib:
                    break
                self._keep_pace()
        if self.stopped_by is None:
            ran_out = self.n_done < self.rule.most
            self.stopped_by = (
                "time_budget" if ran_out else "plan" if self.rule.is_fixed else "limit"
            )
        estimate = self._estimate(with_control=True)
        self.observer(1.0, 0.0, self._worst(estimate))
        return estimate

    def settled(self) -> tuple[Tally, Array]:
        """Return the tally to report from, and a bound on how much thinning overstates each SE."""
        if not isinstance(self.job, ThinnedJob):
            return self.tally, np.zeros(self.tally.expected.size)
        assert self.job.proxy is not None
        return remove_thinning_error(self.tally, self.job.proxy)

    def _worst(self, estimate: Estimate, scale: Array | float = 1.0) -> float:
        """Return the largest finite error / scale among the SEs that are held to `rtol`."""
        errors = (estimate.error / scale)[self.tally.held_to_rtol]
        return float(errors[np.isfinite(errors)].max(initial=0))

    def _bundles(self) -> Iterator[range]:
        """Yield ranges of task numbers, for as long as the stop rule and the clock allow."""
        issued, first_size = self.n_done, self._bundle_size()
        while self.stopped_by is None and issued < self.rule.most:
            # Early results that arrive together suggest a pace near zero, so bundles grow slowly.
            largest = max(first_size, self.n_done // (4 * self.workers.count))
            size = int(min(self._bundle_size(), largest, self.rule.most - issued))
            if issued >= self.rule.fewest and not self._has_time_for(issued, size):
                return
            yield range(issued, issued + size)
            issued += size

    def _bundle_size(self) -> int:
        """Return how many tasks to hand out at once. That doesn't affect the results."""
        worthwhile = (
            _BUNDLE_SECONDS_FOR_JOBLIB
            if self.workers.uses_joblib
            else _BUNDLE_SECONDS_WITHOUT_JOBLIB
        )
        seconds = min(worthwhile, (self.rule.deadline - self._started) / _FEWEST_BUNDLES_IN_BUDGET)
        return int(np.clip(seconds / (self._pace * self.workers.count), 1, _MOST_TASKS_IN_BUNDLE))

    def _has_time_for(self, issued: int, size: int) -> bool:
        """Whether the tasks issued so far, and `size` more, should end by the deadline."""
        now = self.clock()
        if self.workers.uses_joblib and self._first_result is None and issued <= 4 * size:
            return now < self.rule.deadline  # the true pace isn't known yet
        grace = min(
            size * self._pace / 2,
            _OVERRUN_SHARE_OF_LAST_TASK * (self.rule.deadline - self._started),
        )
        finish = now + (issued - self.n_done + size) * self._pace - grace
        return finish + self._closing_seconds <= self.rule.deadline

    def _keep_pace(self) -> None:
        """Update the measured seconds for each task, and report progress if that is due."""
        now = self.clock()
        if self._first_result is None:  # its wait includes the workers' start-up
            self._first_result = (now, self.n_done)
        elif (since := self.n_done - self._first_result[1]) >= self.workers.count:
            self._pace = max((now - self._first_result[0]) / since, 1e-9)
        if now - self._last_report > _SECONDS_BETWEEN_PROGRESS_REPORTS and self.stopped_by is None:
            self._report_progress()

    def _take(self, batch: Batch) -> None:
        """Add one task's results. At a checkpoint, stop if `rtol` is met, or set the next one.

        The error falls as 1 / sqrt(tasks), so the run needs tasks x (error / goal)^2 in all. The
        next checkpoint is there, but after between 4% and 100% more tasks.
        """
        self.tally.add(batch)
        self.n_done += 1
        if self.n_done < self._checkpoint:
            return
        rule = self.rule
        may_stop = rule.rtol is not None and self.n_done >= rule.fewest_for_rtol
        estimate = self._estimate(with_control=may_stop or rule.rtol is None)
        self._error = self._worst(estimate)
        self._checkpoint = math.ceil(self.n_done * (2 if rule.rtol is None else 1.5))
        if rule.rtol is not None:
            # Leave room for the error that replicates can't lower, but aim at rtol / 2 or more.
            goal = np.sqrt(np.maximum(rule.rtol**2 - rule.floor**2, rule.rtol**2 / 4))
            shortfall = self._worst(estimate, goal)
            # Until the control variate is used, the plain error overstates the tasks needed.
            is_reliable = may_stop or self.job.proxy is None
            needed = self.n_done * shortfall**2 if is_reliable else 0
            self._needed = max(needed, rule.fewest_for_rtol)
            self._checkpoint = math.ceil(np.clip(self._needed, 1.04 * self.n_done, 2 * self.n_done))
            if not may_stop:
                self._checkpoint = min(self._checkpoint, rule.fewest_for_rtol)
            if may_stop and shortfall <= 1:
                self.stopped_by = "rtol"
                return
        self._report_progress()

    def _report_progress(self) -> None:
        now = self._last_report = self.clock()
        left = max(min((self._needed - self.n_done) * self._pace, self.rule.deadline - now), 0)
        spent = now - self._started
        wants_stop = self.observer(spent / (spent + left) if left else 1.0, left, self._error)
        if wants_stop and self.tally.n_replicates >= FEWEST_REPLICATES:
            self.stopped_by = "callback"

    def _refuse_changing_statistic(self) -> None:
        """A few such replicates only get a warning: any resample may lack a rare group."""
        n_changed, count = count_changes(self.tally.messages), self.tally.n_replicates
        is_judged = count >= FEWEST_REPLICATES or self.stopped_by is not None
        if is_judged and n_changed > _MOST_CHANGED_SHARE * count:
            raise ValueError(
                f"The statistic's length or labels vary with the rows: {n_changed} of {count} "
                f"replicates didn't match those of the full data. {REMEDY_FOR_CHANGES}."
            )

    def _estimate(self, with_control: bool) -> Estimate:
        if self._latest is not None and self._latest[0] == self.n_done:
            return self._latest[1]
        self._refuse_changing_statistic()
        before = self.clock()
        estimate = best_estimate(self.settled()[0], self.job.proxy if with_control else None)
        now = self.clock()
        self._closing_seconds = 2 * (now - before)
        if with_control:
            self._latest = (self.n_done, estimate)
        self.trace.append((now, estimate.standard_errors))
        return estimate
