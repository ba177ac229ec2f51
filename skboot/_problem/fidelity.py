"""Check that a replicate with every count at one is the user's own fit.

On large data the check is made on a miniature: the user's estimator is fitted to some of the
rows, and that fit is unwrapped and refitted just as the full one will be.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skboot._data.containers import count_rows
from skboot._engines.base import FitLog
from skboot._engines.refit.pace import Pace
from skboot._problem.problem import FitInputs, Problem
from skboot._recording import recorded_warnings
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array
from skboot._warnings import Finding, list_names

_MINIATURE_ROWS = 500
_LARGEST_GAP = 0.3  # in the miniature's SEs
_RESAMPLES = 4  # for those SEs, and only once there is a gap


def check_fidelity(
    problem: Problem, inputs: FitInputs, miniature_of: Callable[[FitInputs], Problem]
) -> tuple[Finding, ...]:
    if problem.is_batchable and problem.target.wrapped is problem.parts.model:
        return ()  # there is no wrapper to misread, and the engine has been checked
    if problem.parts.encodes_target:  # which has a warning of its own
        return ()
    rng, is_counted = (
        generator(problem.settings.seed, Stream.FIDELITY),
        problem.units.multiplicity is not None,
    )
    all_names = problem.names
    timeline, allowed = problem.timeline, problem.settings.seconds_for_tests
    size, seconds = len(problem.rows), timeline.point_fit_seconds
    if problem.units.ungrouped().total > 2 * _MINIATURE_ROWS:
        before = timeline.clock()
        try:
            with recorded_warnings():
                problem = miniature_of(_few_rows(inputs, problem, rng))
        except Exception:  # as with a search whose folds are fixed; that proves nothing
            return ()
        size, seconds = len(problem.rows), timeline.clock() - before
    if problem.target.wrapped is problem.parts.model:  # else the time is that of the wrappers too
        Pace(timeline.clock, allowed).check(size, seconds)
    if not (differs := _differences(problem, rng)).any():
        return ()
    names, estimator = list_names(problem.names, differs), type(problem.target.wrapped).__name__
    differs = np.isin(all_names, np.array(problem.names)[differs])  # a miniature may lack levels
    if is_counted:
        message = (
            f"{estimator} treats the counts in sample_weight unlike repeated rows, as to {names}. "
            "The estimate is its weighted one, but the SEs are those of the repeated rows. Repeat "
            "the rows yourself, or replace what ignores the weights, such as balanced classes."
        )
        return (Finding("counts_not_rows", message, about=differs),)
    message = (
        f"Refitted on the same rows, {estimator} doesn't give the same {names}, so the SEs may "
        "describe another estimate. It may depend on an index, on state that a clone lacks, or on "
        "a step that acts differently in fit and in transform. Pass such inputs to fit, or use "
        "preprocessing='refit'."
    )
    return (Finding("refit_differs", message, about=differs),)


def _few_rows(inputs: FitInputs, problem: Problem, rng: np.random.Generator) -> FitInputs:
    n_rows = count_rows(inputs.X) or 0
    positions = rng.choice(n_rows, min(_MINIATURE_ROWS, n_rows), replace=False)
    if (classes := getattr(problem.parts.model, "classes_", None)) is not None:
        y = np.asarray(inputs.y).reshape(n_rows, -1)[:, 0]
        is_rare = [np.count_nonzero(y[positions] == label) < 10 for label in classes]
        extra = [np.flatnonzero(y == label)[:10] for label in classes[is_rare]]
        positions = np.concatenate([positions, *extra])
    few = inputs.take(np.unique(positions))
    if problem.units.multiplicity is None or few.sample_weight is None:
        return few
    return replace(
        few, sample_weight=np.ceil(few.sample_weight * min(5 / few.sample_weight.mean(), 1))
    )


def _differences(problem: Problem, rng: np.random.Generator) -> Array:
    """The parameters that a refit gets otherwise, beyond its own randomness."""
    engine, rows = problem.refit_engine(), problem.rows
    counts = problem.units.ungrouped().multiplicity_of(np.arange(len(rows)))
    if (counts != 1).any():
        engine = replace(engine, repeats_rows=True)

    def fit(counts: Array) -> Array:
        return engine.fit_counts(rows, counts, FitLog(rng))

    def is_apart(first: Array, second: Array) -> Array:
        return np.abs(first - second) > 1e-7 * np.abs(first).max(
            initial=0, where=np.isfinite(first)
        )

    refit, none = fit(counts), np.zeros(problem.params.size, dtype=bool)
    if not is_apart(refit, problem.params).any():
        return none
    gap = np.abs(refit - problem.params)
    if any((np.abs(fit(counts) - refit) > 1e-3 * gap.max()).any() for _ in range(_RESAMPLES)):
        return none  # it is random, and the full fit is one draw
    moves = np.array([fit(rng.poisson(counts)) - refit for _ in range(_RESAMPLES)])
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.nansum(moves**2, axis=0) / np.isfinite(moves).sum(axis=0))
        ratios = np.where(errors > 0, gap / errors, 0)
    # So few resamples understate some SEs, so one parameter alone must be far out.
    is_clear = np.median(ratios) > _LARGEST_GAP or ratios.max() > 5 * _LARGEST_GAP
    return (ratios > _LARGEST_GAP) & is_clear
