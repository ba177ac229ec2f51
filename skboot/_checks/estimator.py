"""Report what the estimator's settings and its point fit mean for the SEs."""

from collections.abc import Iterator

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.preprocessing import FunctionTransformer

from skboot._checks.evidence import Evidence
from skboot._formula.encoder import _FormulaEncoder
from skboot._own_estimator import described
from skboot._typing import Array
from skboot._warnings import Finding
from skboot._wrapped.penalties import has_l1_penalty, has_penalty

# An estimate may be this many SEs off centre without a warning. A 95% interval then covers 92%.
_MOST_SES_OFF_CENTRE = 0.5
# After these warnings, a gap between the point fit and the optimum needs no warning of its own.
_FLAGS_EXPLAINING_A_GAP = {"lost_rank", "refit_differs", "target_encoding"}


def check_wrappers(run: Evidence) -> Iterator[Finding]:
    """Say which steps of a pipeline or search the SEs allow for, and warn of target encoding."""
    parts = run.problem.parts
    if parts.chosen:
        chosen = ", ".join(f"{name}={value}" for name, value in parts.chosen.items())
        yield Finding(
            None, f"The SEs are conditional on the setting that the search chose: {chosen}."
        )
    yield from run.problem.target.findings
    if parts.y_transformers:
        yield Finding(None, "The coefficients are those of the model for the transformed target.")
    is_fitted = any(not isinstance(step, FunctionTransformer) for step in parts.y_transformers)
    if parts.samplers:
        yield Finding(
            None, "A step resamples the rows, so the whole pipeline was refitted each time."
        )
    elif (parts.transformers or is_fitted) and run.problem.target.has_steps:
        yield Finding(None, "The transformers were refitted in each replicate.")
    elif is_fitted or any(_has_learnt(step) for _, step in parts.transformers):
        yield Finding(
            None, "The transformers were fitted once, so the SEs leave out their uncertainty."
        )
    if run.behaviour.merges_copies:
        yield Finding(
            "counts_not_rows",
            f"{run.estimator_name} treats a cluster that is drawn twice as one group, so its SEs "
            "are about a quarter too small. That happens if it groups rows by several columns, or "
            "uses the id to look up other values. Give it one id column that serves only for "
            "grouping, and put the values that it looks up into columns of X.",
        )
    if parts.encodes_target:
        yield Finding(
            "target_encoding",
            "TargetEncoder builds its columns from y, and gives other values in fit than in "
            "transform. So these SEs don't describe the fitted model. Fit the encoder on other "
            "rows, or use one-hot columns.",
        )


def _has_learnt(step: object) -> bool:
    """A formula's levels have no uncertainty, unlike its centres and knots."""
    return not isinstance(step, _FormulaEncoder) or bool(step.states_)


def check_penalty(run: Evidence) -> Iterator[Finding]:
    """Say how to read penalised or multinomial coefficients, and warn of an L1 penalty."""
    model = run.problem.parts.model
    if has_penalty(model):
        yield Finding(None, "The SEs are those of the penalised estimate, and ignore its bias.")
    if isinstance(model, LogisticRegression) and len(model.classes_) > 2:
        yield Finding(
            None,
            "Each class's coefficients are relative to the mean over all classes. "
            "To compare two classes, test their difference.",
        )
    if has_l1_penalty(model):
        yield Finding(
            "l1_penalty",
            "The model selects its coefficients (an L1 penalty or the like), so intervals and "
            "p-values are not valid for coefficients at or near zero. For inference, fit the "
            "chosen columns without a penalty, on other rows.",
        )


def check_solver(run: Evidence) -> Iterator[Finding]:
    """Warn if the estimator's solver ran out of iterations, lost rank or can't converge."""
    model, geometry = run.problem.parts.model, run.pilot.overview.geometry
    limit, used = getattr(model, "max_iter", None), getattr(model, "n_iter_", None)
    is_iterated = hasattr(model, "coef_") and used is not None and run.problem.on_disk is None
    if is_iterated and isinstance(limit, int) and 1 < limit <= np.max(np.asarray(used)):
        yield Finding(
            "point_fit_unconverged",
            f"The full-data fit stopped at max_iter={limit}, so all its coefficients may be short "
            "of the optimum, and tests and intervals off centre. Raise max_iter or scale the "
            "columns.",
        )
    if (fault := described(model)._fault) and run.problem.on_disk is None:
        yield Finding(
            "point_fit_unconverged",
            f"The full-data fit {fault}, so all its coefficients and SEs may be wrong. Use the log "
            "or the logit link, scale the columns, or raise maxiter.",
        )
    spanned = geometry.whitener.shape[1] - geometry.intercept
    if type(model) is LinearRegression and getattr(model, "rank_", spanned) < spanned:
        yield Finding(
            "lost_rank",
            f"LinearRegression lost rank: it kept {model.rank_} directions of X, fewer than the "
            "data span, because the columns' scales differ too much. Its coefficients are not the "
            "least-squares ones, which the SEs describe. Standardise the columns, or lower tol.",
        )
    if run.behaviour.is_solver_stuck:
        yield Finding(
            "solver_stuck",
            f"{run.estimator_name}'s solver doesn't finish at a tighter "
            "tol, so all coefficients and SEs may be mostly its own error. That happens when the "
            "optimum has every coefficient at zero, as with too small a nu, or when the columns' "
            "scales differ widely. Raise nu, lower C, or scale the columns.",
        )


def check_centre(run: Evidence) -> Iterator[Finding]:
    """Warn if the estimate is far from the optimum of all rows, which the SEs describe."""
    gap, source, on_disk = run.pilot.gap, "", run.problem.on_disk
    if gap is None:
        gap, source = run.behaviour.solver_gap, ", to judge from a subsample"
    distance = _in_standard_errors(run, None if _FLAGS_EXPLAINING_A_GAP & set(run.flags) else gap)
    if ((is_far := distance > _MOST_SES_OFF_CENTRE) & ~run.explained).any():
        yield Finding(
            "point_fit_short",
            f"The full-data fit stopped short of its optimum for {run.names(is_far)}, by up to "
            f"{np.nanmax(distance):.1f} SEs{source}. The SEs describe the optimum, so tests and "
            "intervals are off centre. Lower tol, raise max_iter, standardise the columns, or "
            "use a Newton solver.",
            about=is_far,
        )
    distance = _in_standard_errors(run, on_disk.point_bias if on_disk else None)
    if (is_far := distance > _MOST_SES_OFF_CENTRE).any():
        yield Finding(
            "averaging_bias",
            f"The average of fits on parts is biased for {run.names(is_far)}, by up to about "
            f"{np.nanmax(distance):.1f} SEs, so tests and intervals are off centre. Merge rare "
            "levels, use a model that the batched engine fits exactly, or pass the data in memory.",
            named=is_far,
        )


def _in_standard_errors(run: Evidence, gap: Array | None) -> Array:
    """Return |gap| / SE for each parameter, or 0 where there is no gap or no SE."""
    with np.errstate(all="ignore"):
        distance = np.abs(0 if gap is None else gap) / run.replicates.estimate.standard_errors
    return np.where(run.unknown, 0, distance)
