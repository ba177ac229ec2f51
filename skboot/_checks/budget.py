"""What the time budget cost: stages that were skipped, and precision that wasn't reached.

These checks come last, after all other work, so that their messages give the true time.
"""

import math
from collections.abc import Iterator

import numpy as np

from skboot._budget import Stage
from skboot._checks.evidence import Evidence
from skboot._checks.precision import LONGEST_ADVISED_SECONDS, tolerable_error
from skboot._resampling.run import Replicates
from skboot._typing import Array
from skboot._warnings import Finding
from skboot.tuning._planner import FEWEST_REPLICATES

_REPORTED_OVERRUN = 1.5  # times the budget: the 1.15 that is allowed, and the noise of a timing
# Advice aims this far below the tolerable error, which a run measures only to about a fifth.
_ERROR_MARGIN = 0.8
# Without these stages an SE may be wrong, so they get a warning and not a note.
_SAFEGUARDS = (Stage.SURVEY, Stage.RANK, Stage.TESTS, Stage.TRIALS, Stage.RATE)
_TOLD_ELSEWHERE = (Stage.JACKKNIFE, Stage.THINNING)  # or not worth telling


def check_time(run: Evidence, mc_error: Array, spent: float) -> Iterator[Finding]:
    """`mc_error` is that of all variance terms together, and `spent` the time of all."""
    budget, terms = run.problem.budget, [each.replicates for each in (run, *run.others)]
    skipped = [stage for stage in Stage if any(stage in term.skipped for term in terms)]
    for stage in skipped:
        if stage not in (*_SAFEGUARDS, *_TOLD_ELSEWHERE):
            yield Finding(None, f"There was no time to {stage.purpose}. {remedy(run, 'that')}.")
    unsafe = [stage for stage in skipped if stage in _SAFEGUARDS]
    omitted = "; or to ".join(stage.purpose for stage in unsafe)
    remarks = f"There was no time to {omitted}. " * bool(unsafe)
    if run.problem.settings.request.has_fixed_count:
        if unsafe:
            message = f"{remarks}Some SEs may be wrong. {remedy(run, 'that')}."
            yield Finding("small_budget", message)
        return
    errors = np.nan_to_num(mc_error * ~run.unknown)
    goal = tolerable_error(run.problem.settings.request.rtol)
    # More time may never settle an SE that a warning has named, so the others decide, if any.
    error = errors[~run.doubted].max(initial=0) or errors.max()
    ran_out = any(term.stopped_by == "time_budget" for term in terms)
    if not (unsafe or (ran_out and error > goal) or spent > _REPORTED_OVERRUN * budget.seconds):
        return
    # Of two-way clusters, only the two ways enter the degrees of freedom.
    if (fewest := min(terms[:2], key=lambda term: term.freedom)).freedom < FEWEST_REPLICATES:
        remarks += f"The intervals allow for having only {fewest.tally.n_replicates} replicates. "
    enough = budget.enough([_seconds_needed(term, error, goal, len(terms)) for term in terms])
    loose = target = ""
    if error > goal:
        names = run.names(errors > goal)
        loose = f", and the SEs of {names} have a Monte Carlo error of up to {error:.1%}"
        target = f" for an error below {100 * goal:.2g}%"
    is_subsampled = any(term.plan.route.sampler != "all" for term in terms)
    proviso = ", if subsamples then pass the tests" * (bool(unsafe) and is_subsampled)
    advice = f"A time_budget of about {enough:.12g} s would do{target}{proviso}"
    if enough > max(LONGEST_ADVISED_SECONDS, 10 * budget.seconds):
        advice = (
            f"No practical budget would do{target}. Accept a larger error by raising rtol, or use "
            "a quicker estimator"
        )
    yield Finding(
        "small_budget",
        f"time_budget={budget.seconds:g} is too small: the run took {float(f'{spent:.2g}'):g} s"
        f"{loose}. {remarks}{advice}.",
        about=errors > goal,
    )


def _seconds_needed(term: Replicates, error: float, goal: float, n_terms: int) -> float:
    """Noise falls as the root of the time, but a bias falls only with larger subsamples."""
    by_noise = (term.ended - term.began) * max(error / (_ERROR_MARGIN * goal), 1) ** 2
    return max(by_noise, term.plan.seconds_to_reach(goal / math.sqrt(n_terms)))


def remedy(run: Evidence, what: str) -> str:
    """How to get the time for `what`, a skipped stage."""
    if any(request.skipped for request in run.problem.settings.requests):
        return f"This saved plan comes from a run without time for {what}; fit again without it"
    return f"A time_budget of about {run.problem.budget.enough():.12g} s would allow {what}"
