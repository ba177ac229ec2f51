"""Check that a replicate with every count at one is the user's own fit.

On large data the check is made on a miniature: the user's estimator is fitted to some of the
rows, and that fit is unwrapped and refitted just as the full one will be.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skboot._budget import OutOfTime, Stage
from skboot._data.containers import count_rows
from skboot._engines.base import FitLog
from skboot._problem.problem import FitInputs, Problem
from skboot._recording import recorded_warnings
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array
from skboot._warnings import Finding, list_names
from skboot._wrapped.fitting import is_search

_MINIATURE_ROWS = 500  # a judgement: enough for most models, and quick for nearly all
_FEWEST_OF_A_CLASS = 10  # rows in the miniature: two for each of a search's five folds
_LARGEST_REFIT_GAP = 0.3  # in the miniature's SEs; it costs a 95% interval one point of coverage
_FIDELITY_RESAMPLES = 4  # for those SEs, to about 35%; they run only once there is a gap


def check_fidelity(
    problem: Problem, inputs: FitInputs, miniature_of: Callable[[FitInputs], Problem]
) -> tuple[Finding, ...]:
    if problem.has_known_scores and problem.target.wrapped is problem.parts.model:
        return ()  # there is no wrapper to misread, and the engine has been checked
    if problem.parts.encodes_target:  # which has a warning of its own
        return ()
    rng, checked = generator(problem.settings.seed, Stream.FIDELITY), problem
    try:
        if problem.units.ungrouped().total > 2 * _MINIATURE_ROWS:
            if (
                miniature := _miniature(problem, _few_rows(inputs, problem, rng), miniature_of)
            ) is None:
                return ()
            checked = miniature
        differs = _differences(checked, rng)
    except OutOfTime:
        return ()
    if not differs.any():
        return ()
    names, estimator = list_names(checked.names, differs), type(problem.target.wrapped).__name__
    differs = np.isin(problem.names, np.array(checked.names)[differs])  # it may lack levels
    if problem.units.multiplicity is not None:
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


def _miniature(
    problem: Problem, few: FitInputs, miniature_of: Callable[[FitInputs], Problem]
) -> Problem | None:
    """None if the fit fails, as a search with fixed folds does; that proves nothing."""
    pace, n_rows, (all_rows, seconds) = problem.pace, count_rows(few.X) or 0, problem.pace.full_fit
    timing: Any = pace.timing(Stage.FIDELITY, n_rows)
    if not pace.is_guide:  # the wrappers take time of their own, so the fit is priced as a whole
        timing, n_fits = nullcontext(), _count_fits(problem.target.wrapped)
        if seconds > problem.budget.available(Stage.FIDELITY):
            seconds *= n_rows / all_rows
            if n_fits > 1:
                with pace.timing(Stage.FIDELITY, n_rows):
                    counts = 1.0 * (np.arange(len(problem.rows)) % (all_rows // n_rows) == 0)
                    problem.refit_engine().fit_counts(
                        problem.rows, counts, FitLog(np.random.default_rng(0))
                    )
                seconds = max(seconds, n_fits * pace.seconds_for(n_rows))
            if not problem.budget.allows(Stage.FIDELITY, seconds):
                raise OutOfTime
    with timing, recorded_warnings():
        try:
            return miniature_of(few)
        except Exception:
            return None


def _count_fits(fitted: Any) -> int:
    """How many fits of the model one fit of its wrappers makes."""
    if isinstance(fitted, Pipeline):
        return _count_fits(fitted.steps[-1][1])
    if is_search(fitted) and hasattr(fitted, "cv_results_"):
        n_tried = len(fitted.cv_results_["params"]) * getattr(fitted, "n_splits_", 1)
        return (n_tried + 1) * _count_fits(fitted.best_estimator_)
    return 1


def _few_rows(inputs: FitInputs, problem: Problem, rng: np.random.Generator) -> FitInputs:
    """Random rows with every class. Frequency weights are scaled down, so that rows can repeat."""
    n_rows = count_rows(inputs.X) or 0
    positions = rng.choice(n_rows, min(_MINIATURE_ROWS, n_rows), replace=False)
    if (classes := getattr(problem.parts.model, "classes_", None)) is not None:
        y = np.asarray(inputs.y).reshape(n_rows, -1)[:, 0]
        is_rare = [
            np.count_nonzero(y[positions] == label) < _FEWEST_OF_A_CLASS for label in classes
        ]
        extra = [np.flatnonzero(y == label)[:_FEWEST_OF_A_CLASS] for label in classes[is_rare]]
        positions = np.concatenate([positions, *extra])
    few = inputs.take(np.unique(positions))
    if problem.units.multiplicity is None or few.sample_weight is None:
        return few
    return replace(
        few, sample_weight=np.ceil(few.sample_weight * min(5 / few.sample_weight.mean(), 1))
    )


def _differences(problem: Problem, rng: np.random.Generator) -> Array:
    """(params,): those that a refit gets otherwise, beyond its own randomness."""
    engine, rows = problem.refit_engine(), problem.rows
    counts = problem.units.ungrouped().multiplicity_of(np.arange(len(rows)))
    if (counts != 1).any():
        engine = replace(engine, repeats_rows=True)

    def fit(counts: Array) -> Array:
        with problem.pace.timing(Stage.FIDELITY, engine.n_rows_fitted(counts)):
            return engine.fit_counts(rows, counts, FitLog(rng))

    refit, none = fit(counts), np.zeros(problem.params.size, dtype=bool)
    gap = np.abs(refit - problem.params)
    if not (gap > 1e-7 * np.abs(refit).max(initial=0, where=np.isfinite(refit))).any():
        return none
    tries = range(_FIDELITY_RESAMPLES)
    if any((np.abs(fit(counts) - refit) > 1e-3 * gap.max()).any() for _ in tries):
        return none  # it is random, and the full fit is one draw
    moves = np.array([fit(rng.poisson(counts)) - refit for _ in tries])
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.nansum(moves**2, axis=0) / np.isfinite(moves).sum(axis=0))
        ratios = np.where(errors > 0, gap / errors, 0)
    # So few resamples understate some SEs, so one parameter alone must be far out.
    is_clear = np.median(ratios) > _LARGEST_REFIT_GAP or ratios.max() > 5 * _LARGEST_REFIT_GAP
    return (ratios > _LARGEST_REFIT_GAP) & is_clear
