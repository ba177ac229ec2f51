"""Fit the estimator on data in memory, and state the problem to resample."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, TargetEncoder
from sklearn.utils import get_tags

from skboot._data import containers
from skboot._data.rows import Rows
from skboot._engines.base import Linearisation
from skboot._engines.registry import linearise
from skboot._estimators.one_step import OneStepLogisticRegression
from skboot._estimators.two_stage import TwoStageLeastSquares
from skboot._problem.argument_checks import check_arguments, check_indexes
from skboot._problem.dependence import Labels, choose_units, read_labels
from skboot._problem.fidelity import check_fidelity
from skboot._problem.problem import Clock, FitInputs, Problem, Settings, Timeline
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.units import Units
from skboot._warnings import Finding
from skboot._wrapped import fit_params, fitting
from skboot._wrapped.target import Target
from skboot._wrapped.unwrap import Unwrapped, unwrap

MOST_PARAMS = 5000
_WIDEST_FOR_A_STATISTIC = 1000  # beyond, a Gram matrix costs more than leverage is worth


def problem_in_memory(
    estimator: Any, inputs: FitInputs, settings: Settings, clock: Clock
) -> tuple[Problem, Timeline]:
    given, n_rows = inputs, containers.count_rows(inputs.X)
    if n_rows is None:
        raise ValueError(
            f"X must be an array, a data frame or a list of rows, not {inputs.X!r:.80}."
        )
    weights = containers.as_weights(inputs.sample_weight, n_rows)
    if weights is not None and settings.weight_type == "frequency":
        containers.check_frequencies(weights)
    labels = read_labels(inputs.clusters, inputs.strata, n_rows, settings)
    check_before_fit(
        estimator, np.shape(inputs.X)[1:] if hasattr(inputs.X, "shape") else (), settings
    )

    inputs = replace(inputs, sample_weight=weights)
    findings = check_indexes(given)

    before = clock()
    fitted = fit_inputs(estimator, inputs, settings)
    started = clock()
    problem = state_problem(fitted, inputs, labels, settings)
    findings += check_fidelity(
        problem, inputs, lambda few: _miniature(estimator, few, settings), settings.seed
    )
    problem = replace(problem, findings=(*findings, *problem.findings))
    return problem, Timeline(clock, started, started - before)


def _miniature(estimator: Any, inputs: FitInputs, settings: Settings) -> Problem:
    plain = replace(settings, block_size=None, subsample_size=None, engine=None)
    return state_problem(
        fit_inputs(estimator, inputs, plain), inputs, Labels(None, None), plain, Linearisation()
    )


def fit_inputs(estimator: Any, inputs: FitInputs, settings: Settings) -> Any:
    """A class whose rows all have weight zero is no class of the model's."""
    weights = inputs.sample_weight
    if weights is not None and not weights.all() and _loses_a_class(estimator, inputs):
        inputs = inputs.take(np.flatnonzero(weights))
    return fit_copy(
        estimator, inputs.X, inputs.y, inputs.sample_weight, inputs.params, settings.seed
    )


def _loses_a_class(estimator: Any, inputs: FitInputs) -> bool:
    if not hasattr(estimator, "__sklearn_tags__") or not is_classifier(estimator):
        return False
    y = np.asarray(inputs.y)
    if y.size != inputs.sample_weight.size or fitting.declines_weights(estimator):
        return False
    return 1 < np.unique(y[inputs.sample_weight > 0]).size < np.unique(y).size


def check_before_fit(estimator: Any, row_shape: tuple[int, ...], settings: Settings) -> None:
    if hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).input_tags.pairwise:
        raise ValueError("The estimator takes a precomputed kernel, whose rows can't be resampled.")
    last = estimator.steps[-1][1] if isinstance(estimator, Pipeline) else estimator
    if isinstance(last, FrozenEstimator):
        unwrap(last)  # which refuses it
    inner = estimator.estimator if fitting.is_search(estimator) else estimator
    is_plain = type(inner).__module__.startswith(("sklearn.linear_model", "sklearn.svm"))
    if is_plain and settings.statistic is None and row_shape:
        check_size(row_shape[0])


def check_size(n_params: int) -> None:
    if n_params > MOST_PARAMS:
        raise ValueError(
            f"The covariance of {n_params:,} parameters takes {8 * n_params**2 / 1e9:.1f} GB of "
            f"memory, and several are needed; the limit is {MOST_PARAMS:,} parameters. Track "
            "fewer with statistic=, for example statistic=lambda model: model.coef_[..., :10]."
        )


def fit_copy(
    estimator: Any, X: Any, y: Any, weights: Any, params: dict[str, Any], seed: int
) -> Any:
    return fitting.fit_copy(estimator, X, y, weights, params, generator(seed, Stream.POINT_FIT))


def describe(
    fitted: Any,
    rows: Rows,
    units: Units,
    input_names: list[str] | None,
    width: int,
    settings: Settings,
    linearisation: Linearisation | None = None,
) -> Problem:
    """The parts of a problem that are the same wherever the data are."""
    parts = unwrap(fitted, settings.statistic is None)
    refits = settings.refits_transformers_of(parts)
    features = parts.feature_names(input_names)
    target = Target(fitted, settings.statistic, refits, input_names)
    target = replace(target, features=target.features_of(parts))
    params = target.read(fitted)
    if not params.size or not np.isfinite(params).all():
        raise ValueError(
            "The full-data fit gave no parameters to track, or some that aren't finite."
        )
    check_size(params.size)
    columns = features if features and len(features) == width else [f"x{i}" for i in range(width)]
    linearisation = linearisation or linearise(
        parts.model,
        rows,
        units.ungrouped().multiplicity,
        settings.is_weighted(rows),
        bool(parts.samplers),
    )
    problem = Problem(
        parts,
        target,
        params,
        target.labels(parts.model, None if linearisation.is_reordered else columns),
        columns,
        rows,
        units,
        linearisation,
        refits_transformers=refits,
        notes=_notes(parts, refits),
        findings=(*_check_convergence(parts.model), *_check_encoders(parts)),
    )
    name = type(parts.model).__name__
    if settings.engine == "batched" and not problem.is_batchable:
        what = "preprocessing='refit'" if refits else f"{name} with these settings"
        raise ValueError(f"engine='batched' doesn't serve {what}; use engine='auto' or 'refit'.")
    needs_weights = settings.method in ("blb", "sdb") or settings.sampling == "leverage"
    if needs_weights and (refits or fitting.weight_keyword(parts.model) is None):
        what = "a refitted transformer" if refits else name
        raise ValueError(
            f"BLB, SDB and leverage sampling pass counts as sample_weight, which {what} "
            "doesn't take. Use method='auto', 'sb' or 'tb', with sampling='auto'."
        )
    return problem


def state_problem(
    fitted: Any,
    inputs: FitInputs,
    labels: Labels,
    settings: Settings,
    linearisation: Linearisation | None = None,
) -> Problem:
    parts = unwrap(fitted, settings.statistic is None)
    rows, shared, width = _model_rows(fitted, parts, inputs, settings)
    rows, labels = _without_weightless(rows, labels, parts, settings)
    if len(rows) < 2:
        raise ValueError("There is only 1 sample to resample; standard errors need at least 2.")
    notes, findings = check_arguments(fitted, parts, inputs, rows, settings)

    rows, units, block_size = choose_units(rows, labels, parts.model, settings)
    if (settings.subsample_size or 0) > units.total:
        raise ValueError(
            f"subsample_size={settings.subsample_size} is more than the {units.total} "
            f"{units.kind}s in the data."
        )
    problem = describe(
        fitted, rows, units, containers.column_names(inputs.X), width, settings, linearisation
    )
    return replace(
        problem,
        shared_fit_params=shared,
        block_size=block_size,
        notes=(*problem.notes, *notes),
        findings=(*problem.findings, *findings),
    )


def _model_rows(
    fitted: Any, parts: Unwrapped, inputs: FitInputs, settings: Settings
) -> tuple[Rows, dict[str, Any], int]:
    """The rows as the model got them, the fit parameters that all rows share, and X's width."""
    refits, X = settings.refits_transformers_of(parts), parts.transform(inputs.X)
    matrix, n_rows = containers.as_matrix(X), containers.count_rows(X) or 0
    width = getattr(parts.model, "n_features_in_", 0 if matrix is None else matrix.shape[1])
    is_too_wide = width > (MOST_PARAMS if settings.statistic is None else _WIDEST_FOR_A_STATISTIC)
    if matrix is None or is_too_wide:
        matrix = np.empty((n_rows, 0))
    y, native, native_y = parts.transform_y(inputs.y), None, None
    if refits or not matrix.shape[1] or needs_own_container(parts.model, settings):
        native, own_y = containers.indexable(inputs.X if refits else X), inputs.y if refits else y
        if own_y is not y or containers.is_pandas(own_y):
            native_y = containers.indexable(own_y)

    params = fit_params.reaching_model(fitted, parts, inputs.sample_weight, inputs.params)
    weights = containers.as_weights(params.pop("sample_weight", None), n_rows)
    if refits:
        params = fit_params.reaching_whole(fitted, parts, inputs.sample_weight, inputs.params)
        if settings.weight_type == "frequency" and weights is not None:  # the rows are repeated
            params = {k: v for k, v in params.items() if not k.endswith("sample_weight")}
    by_row = {
        name: containers.indexable(value)
        for name, value in params.items()
        if containers.count_rows(value) == n_rows
    }
    shared = {name: value for name, value in params.items() if name not in by_row}
    rows = Rows(matrix, containers.as_target(y), weights, by_row, native, native_y=native_y)
    return rows, shared, width


def _without_weightless(
    rows: Rows, labels: Labels, parts: Unwrapped, settings: Settings
) -> tuple[Rows, Labels]:
    """Within strata, units of weight zero stay: how many are drawn is part of the design."""
    if rows.weight is None or rows.weight.all():
        return rows, labels
    kept = np.flatnonzero(rows.weight)
    if settings.weight_type == "frequency":
        return rows[kept], labels.of_rows(kept)
    classes = getattr(parts.model, "classes_", None)
    if settings.refits_transformers_of(parts) and (
        classes is None or np.isin(np.asarray(rows.y), classes).all()
    ):
        return rows, labels  # the transformers were fitted on them too
    if labels.strata is None:
        return rows[kept], labels.of_rows(kept)
    unit_of_row = np.arange(len(rows)) if labels.clusters is None else labels.clusters
    firsts = np.unique(unit_of_row, return_index=True)[1]
    is_live = np.isin(labels.strata[firsts], labels.strata[kept])
    empty = firsts[is_live & (np.bincount(unit_of_row, rows.weight) == 0)]
    # Each holds its place with a weightless copy of a sound row, whatever its own rows held.
    positions = np.sort(np.r_[kept, empty])
    stand_ins = rows[np.where(rows.weight[positions] > 0, positions, kept[0])]
    return replace(stand_ins, weight=rows.weight[positions]), labels.of_rows(positions)


def needs_own_container(model: Any, settings: Settings) -> bool:
    """Whether users' code may look at names or types, which a float array would lose."""
    if callable(settings.statistic):
        return True
    if type(model) is TwoStageLeastSquares:
        return settings.engine == "refit" or settings.statistic is not None
    is_ours = type(model) is OneStepLogisticRegression
    return not is_ours and (
        hasattr(model, "estimator") or not type(model).__module__.startswith("sklearn.")
    )


def _notes(parts: Unwrapped, refits: bool) -> tuple[str, ...]:
    notes = []
    if parts.chosen:
        chosen = ", ".join(f"{name}={value}" for name, value in parts.chosen.items())
        notes.append(f"The SEs are conditional on the setting that the search chose: {chosen}.")
    if parts.y_transformers:
        notes.append("The coefficients are those of the model for the transformed target.")
    is_fitted = [not isinstance(step, FunctionTransformer) for step in parts.y_transformers]
    if parts.samplers:
        notes.append("A step resamples the rows, so the whole pipeline was refitted each time.")
    elif parts.transformers or any(is_fitted):
        notes.append(
            "The transformers were refitted in each replicate."
            if refits
            else "The transformers keep their full-data fit; the SEs ignore its uncertainty."
        )
    return tuple(notes)


def _check_encoders(parts: Unwrapped) -> tuple[Finding, ...]:
    steps = [
        step
        for _, outer in parts.transformers
        for step in (outer, *fitting.all_settings(outer).values())
    ]
    if not any(isinstance(step, TargetEncoder) for step in steps):
        return ()
    message = (
        "TargetEncoder builds its columns from y, and differently in fit and in transform, so "
        "no SE here is that of the fitted model. Encode with other rows, or use one-hot columns."
    )
    return (Finding("target_encoding", message),)


def _check_convergence(model: Any) -> tuple[Finding, ...]:
    limit, used = getattr(model, "max_iter", None), getattr(model, "n_iter_", None)
    if (
        not (hasattr(model, "coef_") and isinstance(limit, int))
        or used is None
        or not 1 < limit <= np.max(used)
    ):
        return ()
    message = (
        f"The full-data fit stopped at max_iter={limit}, so all its coefficients may be short of "
        "the optimum, and tests and intervals off centre. Raise max_iter or scale the columns."
    )
    return (Finding("point_fit_unconverged", message),)
