"""A fit, as five stages that each take frozen records and return one."""

import math
import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from skboot._checks.evidence import Evidence
from skboot._checks.table import check
from skboot._data.containers import is_on_disk
from skboot._own_estimator import ReducesInput
from skboot._pilot.pilot import run_pilot
from skboot._plan.choice import choose_plan
from skboot._problem.in_memory import problem_in_memory
from skboot._problem.problem import Clock, FitInputs, Problem
from skboot._problem.settings import Settings
from skboot._problem.two_way import ways_of
from skboot._recording import warning_hook
from skboot._resampling.loop import Observer
from skboot._resampling.run import resample
from skboot._workers import single_threaded_blas


def run_stages(
    estimator: Any,
    inputs: FitInputs,
    settings: Settings,
    clock: Clock,
    observer: Observer,
    fitted: Any = None,
) -> Evidence:
    try:
        problem = _state_problem(estimator, inputs, settings, clock, fitted)
    except (ValueError, KeyError) as error:
        text = f"{error} {error.__cause__}"
        is_missed = any(words in text for words in ("not a column", "not in ", "not columns"))
        if is_missed and (wanted := [name for name in inputs.withheld if repr(name) in text]):
            error.add_note(
                f"An argument of fit names {wanted[0]!r}, so the estimator doesn't get that "
                "column. If it needs it, make a copy under another name."
            )
        raise
    with _workers_for(problem), warning_hook(), single_threaded_blas() as blas_threads:
        pilot = run_pilot(problem, blas_threads)
        plan = choose_plan(pilot)
        replicates = resample(pilot, plan, observer)
        return check(pilot, replicates)


def run_each_way(
    estimator: Any, inputs: FitInputs, settings: Settings, clock: Clock, observer: Observer
) -> list[Evidence]:
    """One run, or for two-way clusters three."""
    if isinstance(estimator, ReducesInput):  # to what every fit reads of X, which fits in memory
        inputs = _reduced(estimator, inputs)
    first, *others = ways_of(inputs, settings)
    if not others:
        return [run_stages(estimator, first, settings, clock, observer)]
    # Three variances of about one size are added or subtracted, and their errors add up.
    settings = replace(
        settings, budget_share=1 / 3, rtol=settings.rtol and settings.rtol / math.sqrt(3)
    )
    runs = [run_stages(estimator, first, settings, clock, observer)]
    fitted, following = runs[0].problem.target.wrapped, _following(runs[0])
    return runs + [
        run_stages(estimator, way, following, clock, lambda *_, **__: False, fitted)
        for way in others
    ]


def _reduced(estimator: Any, inputs: FitInputs) -> FitInputs:
    if not is_on_disk(inputs.X):
        return replace(inputs, X=estimator._reduced(inputs.X, inputs.y))
    from skboot._problem.on_disk.gathering import gather_reduced

    return gather_reduced(estimator, inputs)


def _following(first: Evidence) -> Settings:
    """Settings that follow the first run's sizes and not the clock, so that a plan replays."""
    settings, made = first.problem.settings, first.replicates
    count, errors = made.tally.n_replicates, made.estimate.error[made.tally.held_to_rtol]
    sampling = "uniform" if settings.paper_exact else None
    free = replace(
        settings,
        method=None,
        subsample_size=None,
        n_subsamples=None,
        n_resamples=None,
        sampling=sampling,
    )
    if not first.pilot.engine.is_batched and made.plan.sizes.method == "tb":
        return replace(free, method="tb", n_resamples=count)
    reached = np.fmin(np.median(errors), 1 / math.sqrt(2 * count))
    return replace(free, time_budget=None, rtol=max(float(reached), settings.rtol or 0, 1e-3))


def _state_problem(
    estimator: Any, inputs: FitInputs, settings: Settings, clock: Clock, fitted: Any
) -> Problem:
    if not is_on_disk(inputs.X):
        return problem_in_memory(estimator, inputs, settings, clock, fitted)
    from skboot._problem.on_disk.reduction import problem_on_disk  # which imports pandas

    return problem_on_disk(estimator, inputs, settings, clock)


def _workers_for(problem: Problem) -> AbstractContextManager[Any]:
    if problem.on_disk is None or "distributed" not in sys.modules:  # then there is no client
        return nullcontext()
    from skboot._data.dask_source import refits_on_cluster

    return refits_on_cluster()
