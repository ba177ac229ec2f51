"""The time budget: the clock, the deadline, and the share of each stage.

All work after the point fit that grows with the data or the columns asks the `Budget` first.
A stage that doesn't fit is skipped and recorded, so that the user can be told what was left out
and which budget would have allowed it.
"""

import math
from collections.abc import Callable, Collection, Sequence
from enum import Enum
from functools import cached_property

import numpy as np

from skboot._workers import single_threaded_blas

Clock = Callable[[], float]

# One core of the benchmark's machine multiplies matrices at 50 GFLOP/s in double precision.
# Prices from operation counts use it, and `Budget.price` converts them to this machine.
SECONDS_PER_FLOP = 2e-11
ALWAYS_ALLOWED_SECONDS = 0.05  # shorter work isn't worth the 7 ms that it takes to time the machine
_SPEED_TEST_SIDE = 320  # of two square matrices, whose product takes 1.3 ms at the speed above
_SHARE_ADDED_FOR_REPLICATES = 0.125  # of the time spent; below the 0.15 by which a run may overrun
_RECOMMENDED_MARGIN = 1.3  # timings move by up to a third from run to run (docs/benchmarks.md)


class Stage(Enum):
    """Work that may be skipped: the largest share of the budget that it gets, and its purpose.

    The shares are judgements. They are upper limits and needn't add up to 1, since a stage also
    gets no more than the time that is left. Resampling gets whatever remains.
    """

    SURVEY = 0.85, "check the data for collinear columns, rare levels and influential rows"
    RANK = 0.25, "check the design for collinear columns"
    FIDELITY = 0.25, "check that a refit on the same rows gives the same estimate"
    TESTS = 0.5, "test how the estimator responds to weights, and whether its solver is precise"
    TANGENT = 0.25, "replace calls of the statistic by a polynomial in the coefficients"
    CONTROL = 0.3, "set up a control variate"
    TIMINGS = 0.15, "time the engine"
    TRIALS = 0.25, "test that the subsamples are large enough"
    RATE = 0.125, "check that the error shrinks at the rate that SB assumes"
    REFINEMENT = 0.03, "extend a timing, a trial or a check beyond its minimum"
    SUMS = 0.4, "keep each cluster's score and Hessian for the wild bootstrap"
    JACKKNIFE = 0.6, "run the jackknife"
    FREEDOM = 0.15, "measure the degrees of freedom by refits, so they come from the design alone"
    THINNING = 1.0, "try replicates on a sample of each cluster's rows"

    def __init__(self, share: float, purpose: str) -> None:
        self.share, self.purpose = share, purpose


# Skipping one of these changes the SEs or their intervals, so a saved plan has to skip it too.
STAGES_THAT_CHANGE_DIGITS = (
    Stage.SURVEY,
    Stage.TESTS,
    Stage.TANGENT,
    Stage.CONTROL,
    Stage.JACKKNIFE,
    Stage.FREEDOM,
)


class OutOfTime(Exception):
    """Ends a stage from within. The stage has been recorded as skipped."""


class Budget:
    """The time for one call of `fit`, which its variance terms (three, if two-way) share."""

    def __init__(self, seconds: float | None, clock: Clock, n_terms: int = 1) -> None:
        self.seconds, self.clock, self.n_terms = seconds or math.inf, clock, n_terms
        self._created = self.started = clock()
        self._end = self.deadline = self.started + self.seconds
        self._required: Collection[Stage] = ()
        self._omitted: Collection[Stage] = ()
        # For each term: its skipped stages with the seconds that they need, and its resampling.
        self.skipped: list[dict[Stage, float]] = [{}]
        self._resampling_seconds = [0.0] * n_terms
        self.has_lost_a_fit = False  # whether a single test fit took longer than the whole budget

    def start(self, already_spent: float = 0.0) -> None:
        """The point fit has ended, and the budget begins."""
        self.started = self.clock() - already_spent
        self._end = self.deadline = self.started + self.seconds

    def follow(self, required: Collection[Stage], omitted: Collection[Stage]) -> None:
        """Run the `required` stages whatever they take, and skip the `omitted` ones."""
        self._required, self._omitted = required, omitted

    def share_out(self, closing_seconds: float, at_least: float = 0.0) -> None:
        """Give the present term an equal part of what is left, less the time to report results."""
        now, terms_left = self.clock(), self.n_terms - len(self.skipped) + 1
        self.deadline = now + max(self._end - closing_seconds - now, at_least) / terms_left

    def leave_some_time(self) -> None:
        """Move the deadline if work that can't be skipped has used up nearly all of the time.

        Batched replicates are cheap once they are set up, so a little more time buys many.
        """
        extra = min(_SHARE_ADDED_FOR_REPLICATES * self.spent, self.point_fit_seconds)
        self.deadline = max(self.deadline, self.clock() + extra)

    def reserve(self, seconds: float) -> None:
        """Keep time free for work that comes after all resampling."""
        self._end, self.deadline = self._end - seconds, self.deadline - seconds

    def end_term(self, resampling_seconds: float, has_fixed_count: bool) -> None:
        """Go on to the next term. It has no deadline if the user fixed the number of replicates."""
        if has_fixed_count:
            self._end = math.inf
        self._resampling_seconds[len(self.skipped) - 1] = resampling_seconds
        if len(self.skipped) < self.n_terms:
            self.skipped.append({})
            self.deadline = self._end

    @property
    def point_fit_seconds(self) -> float:
        return self.started - self._created

    @property
    def spent(self) -> float:
        return self.clock() - self.started

    @property
    def left(self) -> float:
        """Until the present term's deadline."""
        return self.deadline - self.clock()

    def available(self, stage: Stage, used: float = 0.0) -> float:
        """The seconds that a stage may still take, after it has `used` some."""
        if stage in self._required:
            return math.inf
        return max(min(stage.share * self.seconds - used, self.left), 0)

    def would_allow(self, stage: Stage, seconds: float, used: float = 0.0) -> bool:
        return stage not in self._omitted and seconds <= self.available(stage, used)

    def allows(self, stage: Stage, seconds: float, used: float = 0.0) -> bool:
        """Whether a stage may take `seconds` more. If not, it is recorded as skipped."""
        if self.would_allow(stage, seconds, used):
            return True
        self.skip(stage, used + seconds)
        return False

    def skip(self, stage: Stage, needed_seconds: float) -> None:
        self.skipped[-1][stage] = max(needed_seconds, self.skipped[-1].get(stage, 0))

    def has_skipped(self, stage: Stage) -> bool:
        """In this term or an earlier one."""
        return any(stage in skipped for skipped in self.skipped)

    def price(self, nominal_seconds: float) -> float:
        """The time on this clock of work that was priced from its count of operations."""
        is_unpriced = nominal_seconds < ALWAYS_ALLOWED_SECONDS or math.isinf(self.seconds)
        return 0.0 if is_unpriced else nominal_seconds * self._slowness

    @cached_property
    def thread_gain(self) -> float:
        """How many times faster a matrix product is on BLAS's present threads than on one."""
        threaded = self._time_a_product()
        return max(self._slowness / threaded, 1) if threaded else 1.0

    @cached_property
    def _slowness(self) -> float:
        with single_threaded_blas():
            return self._time_a_product()

    def _time_a_product(self) -> float:
        """The least time of a few matrix products, over their nominal time."""
        (matrix, other), times = np.ones((2, _SPEED_TEST_SIDE, _SPEED_TEST_SIDE)), []
        for _ in range(5):
            before = self.clock()
            matrix @ other
            times.append(self.clock() - before)
        return min(times) / (2 * _SPEED_TEST_SIDE**3 * SECONDS_PER_FLOP)

    def enough(self, resampling: Sequence[float] | None = None) -> float:
        """A budget that allows every skipped stage, and each term's seconds of `resampling`.

        By default, a term's resampling gets as long as it took in this run. The terms get equal
        parts of a budget, so the term that needs most sets the time of all.
        """
        pairs = zip(self.skipped, resampling or self._resampling_seconds, strict=True)
        each_term = [sum(skipped.values()) + seconds for skipped, seconds in pairs]
        in_all = self.spent - sum(self._resampling_seconds) + self.n_terms * max(each_term)
        by_share = [need / stage.share for term in self.skipped for stage, need in term.items()]
        return round_up(_RECOMMENDED_MARGIN * max(in_all, self.seconds, *by_share))


def round_up(seconds: float) -> float:
    """To two significant digits."""
    if not 0 < seconds < math.inf:
        return seconds
    step = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return float(f"{math.ceil(seconds / step) * step:.2g}")
