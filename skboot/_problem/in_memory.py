"""Fit the estimator on data in memory, and state the problem to resample."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from skboot._budget import Budget
from skboot._data import containers
from skboot._data.geometry import WIDE
from skboot._data.rows import Rows
from skboot._engines.linearisation import Fitted, Linearisation
from skboot._engines.refit.pace import Pace
from skboot._engines.registry import linearise
from skboot._problem.absorbed import demeaned_fit, keeping_within_rows
from skboot._problem.argument_checks import check_arguments, check_indexes
from skboot._problem.cluster_summaries import summarised_term
from skboot._problem.dependence import Labels, choose_units
from skboot._problem.failed_fit import naming_bad_columns
from skboot._problem.fidelity import check_fidelity
from skboot._problem.model_rows import model_rows, with_dropped_units, without_weightless
from skboot._problem.problem import FitInputs, Problem
from skboot._problem.settings import Settings
from skboot._problem.survey import read_replicate_weights, with_replicate_weights
from skboot._problem.time_series import choose_blocks
from skboot._problem.two_way import labels_of_terms
from skboot._problem.unread_columns import check_unread_columns
from skboot._problem.untidy import check_factors
from skboot._problem.width import MOST_PARAMS, check_size, survey_seconds, within_budget
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.units import Units
from skboot._warnings import list_names
from skboot._workers import single_threaded_blas
from skboot._wrapped import fitting
from skboot._wrapped.factors import find_factors
from skboot._wrapped.names import spell_labels
from skboot._wrapped.target import Target
from skboot._wrapped.unwrap import Unwrapped, unwrap


def problem_in_memory(
    estimator: Any, inputs: FitInputs, settings: Settings, budget: Budget
) -> Problem:
    entered, n_rows = budget.clock(), containers.count_rows(inputs.X)
    if n_rows is None:
        raise ValueError(
            f"X must be an array, a data frame or a list of rows, not {inputs.X!r:.80}."
        )
    weights = containers.as_weights(inputs.sample_weight, n_rows)
    if weights is not None and settings.weight_type == "frequency":
        containers.check_frequencies(weights)
    _check_named_target(estimator, inputs)
    first_clusters, labels = labels_of_terms(inputs, n_rows, settings)
    check_before_fit(estimator)
    _check_width_before_fit(estimator, inputs.X, settings, budget)
    inputs = replace(inputs, clusters=first_clusters)
    findings = check_indexes(inputs) + tuple(found for each in labels for found in each.findings)
    inputs = replace(inputs, sample_weight=weights)
    if inputs.unsampled is not None:
        labels = [replace(labels[0], unsampled=np.broadcast_to(inputs.unsampled, n_rows))]
    labels[0] = replace(labels[0], n_dropped=inputs.n_dropped)
    replicates = read_replicate_weights(inputs, settings)

    before = budget.clock()
    with naming_bad_columns(estimator, inputs), keeping_within_rows():
        fitted = fit_inputs(estimator, inputs, settings)
    absorbed = None
    if demeaned := demeaned_fit(fitted, inputs, labels, settings):
        fitted, inputs, labels = demeaned.fitted, demeaned.inputs, demeaned.labels
        estimator, absorbed, findings = fitted, demeaned.absorbed, findings + demeaned.findings
    target = read_target(fitted, containers.column_names(inputs.X), settings)
    budget.start(already_spent=before - entered)  # on reading the labels and the width
    parts = target.parts_of(fitted)
    is_guide = fitted is parts.model or (target.has_steps and not parts.chosen)
    pace = Pace(budget, (n_rows, budget.clock() - before), is_guide)

    def miniature(few: FitInputs) -> Problem:
        plain = replace(settings, block_size=None)
        small = read_target(fit_inputs(estimator, few, plain), target.input_names, plain)
        return _problem_of(small, few, [Labels(None, None)], plain, pace, Linearisation())[0]

    with naming_bad_columns(estimator, inputs):  # the fit may have given NaN
        problem, units = _problem_of(target, inputs, labels, settings, pace)
    problem = with_factors(replace(problem, absorbed=absorbed), inputs.X)
    check_settings(problem)
    surveyed = within_budget(problem)
    findings += check_fidelity(problem, inputs, miniature) + problem.findings
    findings += tuple(check_unread_columns(problem))
    if surveyed.is_solved_in_batches and surveyed.linearisation.is_linear:  # it reads only numbers
        surveyed = replace(surveyed, rows=replace(surveyed.rows, native=None, native_y=None))
    terms = tuple(summarised_term(surveyed, each) for each in units)
    problem = replace(surveyed, findings=findings, terms=terms).of_term(0)
    return (
        with_replicate_weights(problem, replicates, weights is not None) if replicates else problem
    )


def _check_named_target(estimator: Any, inputs: FitInputs) -> None:
    """A classifier may take a gap among text labels for a class, or fail to sort them."""
    is_needed = hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).estimator_type
    if inputs.target_name in inputs.withheld and is_needed:
        from skboot._data.bad_values import describe_bad_target

        if found := describe_bad_target(inputs.y, inputs.target_name, ["gaps"]):
            raise containers.InputError(found)


def with_factors(problem: Problem, X: Any) -> Problem:
    """Add the encoded columns, and the findings on them. X is the caller's, if it is in memory."""
    factors = find_factors(problem.parts, problem.target.input_names, X)
    found = check_factors(factors, problem.n_rows, problem.names if factors else [])
    return replace(problem, factors=tuple(factors), findings=(*found, *problem.findings))


def fit_inputs(estimator: Any, inputs: FitInputs, settings: Settings) -> Any:
    """Fit a copy. Rows of weight zero are left out if they make up a whole class."""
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


def check_before_fit(estimator: Any) -> None:
    if hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).input_tags.pairwise:
        raise ValueError("The estimator takes a precomputed kernel, whose rows can't be resampled.")
    last = estimator.steps[-1][1] if isinstance(estimator, Pipeline) else estimator
    if isinstance(last, FrozenEstimator):
        unwrap(last)  # which refuses it


def _check_width_before_fit(estimator: Any, X: Any, settings: Settings, budget: Budget) -> None:
    """A bare linear model has a coefficient for each column, so a refusal needn't wait for it."""
    inner = estimator.estimator if fitting.is_search(estimator) else estimator
    is_plain = type(inner).__module__.startswith(("sklearn.linear_model", "sklearn.svm"))
    if not is_plain or settings.statistic is not None or len(getattr(X, "shape", ())) != 2:
        return
    names, width = containers.column_names(X), X.shape[1]
    check_size(width, names)
    if width > WIDE and (matrix := containers.as_matrix(X)) is not None:
        survey_seconds(matrix, width, True, budget, names)


def fit_copy(
    estimator: Any, X: Any, y: Any, weights: Any, params: dict[str, Any], seed: int
) -> Any:
    return fitting.fit_copy(estimator, X, y, weights, params, generator(seed, Stream.POINT_FIT))


def read_target(fitted: Any, input_names: list[str] | None, settings: Settings) -> Target:
    """What is tracked, with its value at the point fit."""
    refits = settings.refits_transformers_of(unwrap(fitted, settings.statistic is None))
    return Target(fitted, settings.statistic, refits, input_names).evaluated()


def describe(
    target: Target,
    parts: Unwrapped,
    rows: Rows,
    units: Units,
    width: int,
    settings: Settings,
    pace: Pace,
    linearisation: Linearisation | None = None,
) -> Problem:
    """The parts of a problem that are the same wherever the data are."""
    features, params = parts.feature_names(target.input_names), target.read(target.wrapped)
    if not params.size:
        raise ValueError("The full-data fit has no parameters to give SEs for.")
    columns = features if features and len(features) == width else [f"x{i}" for i in range(width)]
    if params.size > MOST_PARAMS:
        check_size(
            params.size, columns, target.input_names, find_factors(parts, target.input_names)
        )
    if not np.isfinite(params).all():
        names = spell_labels(target.labels(parts.model, columns), columns)
        raise ValueError(
            f"The full-data fit gave values that aren't finite, for "
            f"{list_names(names, ~np.isfinite(params))}. They may be undefined on these rows, as "
            "an AUC is for a group with one class."
        )
    if linearisation is None:
        multiplicity = units.ungrouped().multiplicity
        steps = [s for _, s in parts.transformers if target.has_steps and not parts.y_transformers]
        model = Fitted(parts.model, rows, multiplicity, settings.is_weighted(rows), tuple(steps))
        with single_threaded_blas():  # idle BLAS threads would spin, and slow the pilot down
            linearisation = linearise(model, is_opaque=bool(parts.samplers))
    labels = target.labels(parts.model, linearisation.columns_of_coefficients(columns))
    return Problem(
        settings,
        settings.request,
        pace,
        parts,
        target,
        params,
        labels,
        columns,
        rows,
        units,
        linearisation,
        len(rows),
    )


def check_settings(problem: Problem) -> None:
    """Refuse settings that this estimator or these data can't meet."""
    request, units, refits = problem.request, problem.units, problem.target.has_steps
    name = type(problem.parts.model).__name__
    if problem.on_disk is None and (request.subsample_size or 0) > units.total:
        raise ValueError(
            f"subsample_size={request.subsample_size} is more than the {units.total} "
            f"{units.kind}s in the data."
        )
    if problem.settings.engine == "batched" and not problem.may_be_batched:
        what = "preprocessing='refit'" if refits else f"{name} with these settings"
        raise ValueError(f"engine='batched' doesn't serve {what}; use engine='auto' or 'refit'.")
    if problem.settings.engine == "refit" or not problem.may_be_batched:
        problem.check_weights_of_refits()


def _problem_of(
    target: Target,
    inputs: FitInputs,
    labels: list[Labels],
    settings: Settings,
    pace: Pace,
    linearisation: Linearisation | None = None,
) -> tuple[Problem, list[Units]]:
    """The problem of the first term, and the units of every term."""
    fitted, parts = target.wrapped, target.parts_of(target.wrapped)
    all_rows, shared, width = model_rows(fitted, parts, inputs, settings)
    kept = [
        without_weightless(*with_dropped_units(all_rows, each), parts, settings) for each in labels
    ]
    weighted = kept[0][0]  # only surveys keep rows of weight zero, and they have one term
    if len(weighted) < 2:
        raise ValueError("There is only 1 sample to resample; standard errors need at least 2.")
    findings = tuple(check_arguments(fitted, parts, inputs, weighted, settings))
    block_size = None
    if settings.block_size is not None:
        block_size, of_blocks = choose_blocks(weighted, parts.model, settings)
        findings += of_blocks
    chosen = [choose_units(weighted, each, block_size, settings) for _, each in kept]
    rows, units = chosen[0]
    problem = describe(target, parts, rows, units, width, settings, pace, linearisation)
    problem = replace(problem, shared_fit_params=shared, block_size=block_size, findings=findings)
    return problem, [units for _, units in chosen]
