"""A fit, as five stages that each take frozen records and return one."""

import math
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from skboot._budget import Budget, Clock
from skboot._checks.evidence import Evidence
from skboot._checks.table import check
from skboot._data.containers import is_on_disk
from skboot._own_estimator import ReducesInput
from skboot._pilot.pilot import Pilot, run_pilot
from skboot._plan.choice import choose_plan
from skboot._plan.survey import plan_of_replicate_weights
from skboot._plan.terms import request_of_term
from skboot._problem.in_memory import problem_in_memory
from skboot._problem.predicted import check_not_nested, predicted_once
from skboot._problem.problem import FitInputs, Problem
from skboot._problem.settings import Settings
from skboot._problem.survey import settings_for_survey
from skboot._problem.two_way import count_terms
from skboot._recording import warning_hook
from skboot._resampling.loop import Observer
from skboot._resampling.run import Replicates, resample
from skboot._warnings import Finding
from skboot._workers import single_threaded_blas


def run_stages(
    estimator: Any,
    inputs: FitInputs,
    settings: Settings,
    clock: Clock,
    observer: Observer,
    announce: Callable[[Finding], None],
) -> list[Evidence]:
    """The evidence of each variance term: one, or three for two-way clusters.

    `announce` gets each finding on the inputs before the resampling starts.
    """
    settings = settings_for_survey(settings, inputs)
    budget = Budget(settings.time_budget, clock, count_terms(inputs))
    budget.follow(settings.required_stages(settings.request), settings.request.skipped)
    whole = _state_problem(estimator, inputs, settings, budget)
    whole = replace(whole, findings=inputs.findings + whole.findings)
    for finding in whole.findings:
        announce(finding)
    runs: list[tuple[Pilot, Replicates]] = []
    with _workers_for(whole), warning_hook(), single_threaded_blas() as blas_threads:
        for number in range(budget.n_terms):
            first_pilot, first_plan = (runs[0][0], runs[0][1].plan) if runs else (None, None)
            request = request_of_term(whole, number, first_plan)
            budget.follow(settings.required_stages(request), request.skipped)
            problem = replace(whole.of_term(number), request=request)
            pilot = run_pilot(problem, blas_threads, first_pilot)
            if problem.replicate_weights:
                made = resample(
                    pilot, plan_of_replicate_weights(pilot), partial(_never_stopping, observer)
                )
            else:
                made = resample(pilot, choose_plan(pilot), _ignore_progress if runs else observer)
            budget.end_term(made.ended - made.began, settings.request.has_fixed_count)
            runs.append((pilot, made))
        return [check(pilot, made) for pilot, made in runs]


def _never_stopping(
    observer: Observer, share_done: float, seconds_left: float, error: float
) -> bool:
    """A survey's variance needs all of its replicates, and has no Monte Carlo error."""
    observer(share_done, seconds_left, math.nan)
    return False


def _ignore_progress(share_done: float, seconds_left: float, error: float) -> bool:
    return False


def _state_problem(
    estimator: Any, inputs: FitInputs, settings: Settings, budget: Budget
) -> Problem:
    findings: tuple[Finding, ...] = ()
    check_not_nested(estimator)
    if isinstance(estimator, ReducesInput):
        estimator, inputs, findings = predicted_once(estimator, inputs, settings)
    try:
        if not is_on_disk(inputs.X):
            problem = problem_in_memory(estimator, inputs, settings, budget)
            return replace(problem, findings=findings + problem.findings)
        from skboot._problem.on_disk.reduction import problem_on_disk  # which imports pandas

        return problem_on_disk(estimator, inputs, settings, budget)
    except (ValueError, KeyError) as error:
        text = f"{error} {error.__cause__}"
        is_missed = any(words in text for words in ("not a column", "not in ", "not columns"))
        if is_missed and (wanted := [name for name in inputs.withheld if repr(name) in text]):
            error.add_note(
                f"An argument of fit names {wanted[0]!r}, so the estimator doesn't get that "
                "column. If it needs it, make a copy under another name."
            )
        raise


def _workers_for(problem: Problem) -> AbstractContextManager[Any]:
    if problem.on_disk is None or "distributed" not in sys.modules:  # then there is no client
        return nullcontext()
    from skboot._data.dask_source import refits_on_cluster

    return refits_on_cluster()
