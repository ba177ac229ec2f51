"""A fit, as five stages that each take frozen records and return one."""

from contextlib import ExitStack
from typing import Any

from skboot._checks.evidence import Evidence
from skboot._checks.table import check
from skboot._data.containers import is_on_disk
from skboot._pilot.pilot import run_pilot
from skboot._plan.choice import choose_plan
from skboot._problem.in_memory import problem_in_memory
from skboot._problem.problem import Clock, FitInputs, Problem
from skboot._problem.settings import Settings
from skboot._recording import warning_hook
from skboot._resampling.loop import Observer
from skboot._resampling.run import resample
from skboot._workers import single_threaded_blas


def run_stages(
    estimator: Any, inputs: FitInputs, settings: Settings, clock: Clock, observer: Observer
) -> Evidence:
    with ExitStack() as stack:
        problem = _state_problem(estimator, inputs, settings, clock, stack)
        stack.enter_context(warning_hook())
        pilot = run_pilot(problem, blas_threads=stack.enter_context(single_threaded_blas()))
        plan = choose_plan(pilot)
        replicates = resample(pilot, plan, observer)
        return check(pilot, replicates)


def _state_problem(
    estimator: Any, inputs: FitInputs, settings: Settings, clock: Clock, stack: ExitStack
) -> Problem:
    if not is_on_disk(inputs.X):
        return problem_in_memory(estimator, inputs, settings, clock)
    from skboot._data.partitions import refits_on_cluster  # Dask is optional
    from skboot._problem.on_disk.reduction import problem_on_disk

    stack.enter_context(refits_on_cluster())
    return problem_on_disk(estimator, inputs, settings, clock)
