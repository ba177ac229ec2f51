"""What stage 3 hands on: the route, the sizes, the job, and the rule that ends the run."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skboot._budget import Budget
from skboot._pilot.pilot import Pilot
from skboot._plan.job import Batch, FullJob, Job
from skboot._plan.route import Route
from skboot._plan.timing import Timing
from skboot._plan.trials import SecondSize
from skboot._typing import Array
from skboot._workers import Workers
from skboot.tuning._costs import Costs
from skboot.tuning._planner import (
    FEWEST_IN_A_HURRY,
    FEWEST_REPLICATES,
    SUBSAMPLES_FOR_ERROR,
    Errors,
    Options,
    Sizes,
    for_precision,
)

# A run gives up on rtol after this many times the replicates that normal deviations would need.
# That is enough for deviations with a kurtosis of 9.
_PATIENCE_FOR_RTOL = 4
# A control variate can reach rtol early, but the ends of an interval need replicates of their own.
_FEWEST_FOR_INTERVALS = 400  # 10 in each tail of a 95% interval
_FEWEST_CHEAP_FOR_INTERVALS = 750  # about twice that, and three of TB's blocks
_GROWTH_WORTH_A_RERUN = 1.2  # in the number of replicates, which lowers the error by a tenth


@dataclass(frozen=True)
class StopRule:
    """Counts are of tasks. Only `deadline` depends on the clock."""

    fewest: int  # whatever the clock says
    fewest_for_rtol: int
    most: float
    rtol: float | None
    deadline: float
    is_fixed: bool  # whether `most` is the plan, and not a limit
    floor: Array  # for each SE, the error that no number of replicates lowers


@dataclass(frozen=True)
class RunPlan:
    route: Route
    sizes: Sizes  # to start from; the run then shortens or extends them
    job: Job
    workers: Workers
    options: Options
    costs: Costs
    timings: list[Timing]
    pilot_seconds: float
    bias: Array  # (params,): each SE's predicted relative bias from the size of the subsamples
    is_settled: bool  # whether subsamples of some size stand for the data
    shared_error: float  # of a sample that all replicates share, as the pool of data on disk
    second_size: SecondSize | None = None
    head: tuple[Batch, ...] = ()  # the results of the first tasks, if they have run already
    thinned: "RunPlan | None" = None  # a cheaper plan, which runs instead if its trial succeeds

    @property
    def errors(self) -> Errors:
        return self.options.errors[self.route.scheme]

    @property
    def task_seconds(self) -> float:
        return replace(self.sizes, R=1, B=self.job.n_resamples).seconds(self.costs)

    @property
    def full_fit_seconds(self) -> float:
        """Of a refit of all rows, which a replicate of a thinned plan is not."""
        if self.route.sampler == "thinned":
            return self.costs.resample(self.job.units.count)
        return self.costs.full_resample

    def seconds_to_reach(self, error: float) -> float:
        """What the models of cost and error predict for the cheapest plan with that error."""
        return (
            for_precision(self.options, self.costs, error).seconds(self.costs) / self.workers.count
        )

    def ready_to_run(self, budget: Budget) -> "RunPlan":
        """Just before resampling: settle the deadline, and redo a first task that was cut short.

        That task gets as many replicates as the time now allows.
        """
        if self.route.engine == "batched":
            budget.leave_some_time()
        if not (self.head and isinstance(self.job, FullJob)):
            return self
        (batch,), each, whole = self.head, self.costs.full_resample, self.job.first_size
        while (done := len(batch.deviations)) < whole:
            before, count = budget.clock(), int(np.clip(budget.left / each, 0, whole))
            if count < min(_GROWTH_WORTH_A_RERUN * done, whole):
                break
            batch = self.job.start()(count)
            each = max(budget.clock() - before, 1e-12) / count  # larger batches are more efficient
        return replace(self, head=(batch,), costs=replace(self.costs, full_resample=each))

    @property
    def subsample_scale(self) -> float:
        """sqrt(n / N) if the replicates have the shape of a subsample's estimate (SB); else 1."""
        return math.sqrt(self.sizes.n / self.job.units.total) if self.route.scheme == "sb" else 1.0

    @property
    def head_seconds(self) -> float:
        """The part of the resampling that ran as its own timing."""
        n_replicates = sum(len(batch.deviations) for batch in self.head)
        return n_replicates / self.job.n_resamples * self.task_seconds

    def stop_rule(self, pilot: Pilot, sets_errors: bool) -> StopRule:
        """When to stop. `sets_errors` is False if the jackknife gave the SEs.

        The replicates then serve only for percentile intervals, which need a fixed number.
        """
        problem, per_task, is_tb = pilot.problem, self.job.n_resamples, self.route.scheme == "tb"
        request, budget = problem.request, problem.budget
        floor, deadline = np.full(self.bias.size, self.shared_error), budget.deadline

        def tasks(n_replicates: float) -> int:
            return math.ceil(n_replicates / per_task)

        if given := request.n_resamples if is_tb else request.n_subsamples:
            count = tasks(given) if is_tb else given
            return StopRule(count, count, count, None, math.inf, True, floor)
        # The overrun is limited to three full fits. If a test fit has used up one of them, and
        # replicates are nearly as slow as full fits, only two replicates are certain.
        is_costly = 3 * self.task_seconds > 2 * problem.pace.full_fit[1]
        fewest = tasks(FEWEST_IN_A_HURRY - (budget.has_lost_a_fit and is_costly))
        usable = tasks(FEWEST_REPLICATES)
        if self.route.sampler == "thinned":
            fewest = usable = self.sizes.B
        if self.head and len(self.head[-1].deviations) < per_task:  # the clock cut it short
            return StopRule(1, usable, math.inf, None, -math.inf, False, floor)
        is_hopeless = pilot.identification.unknown.all()
        if request.rtol is None:
            return StopRule(
                fewest, usable, usable if is_hopeless else math.inf, None, deadline, False, floor
            )
        if not self.route.is_paper:  # a bias below rtol leaves less room for Monte Carlo error
            floor = np.hypot(floor, np.where(self.bias < request.rtol, self.bias, 0))
        if_normal = 0.5 / request.rtol**2
        for_intervals = (
            _FEWEST_CHEAP_FOR_INTERVALS if problem.has_known_scores else _FEWEST_FOR_INTERVALS
        )
        for_spread = 0 if is_tb else SUBSAMPLES_FOR_ERROR // 2
        for_rtol = max(usable, tasks(min(if_normal, for_intervals)), for_spread)
        if not sets_errors:
            return StopRule(fewest, for_rtol, for_rtol, None, deadline, True, floor)
        patience = math.ceil(
            _PATIENCE_FOR_RTOL * max(if_normal / per_task, 0 if is_tb else self.sizes.R)
        )
        most = usable if is_hopeless else max(patience, for_rtol)
        return StopRule(fewest, for_rtol, most, request.rtol, deadline, False, floor)
