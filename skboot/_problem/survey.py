"""Check a survey's replicate weights against the other arguments, and add them to the problem."""

from dataclasses import replace
from typing import Any

import numpy as np

from skboot._data import containers
from skboot._data.containers import InputError
from skboot._problem.problem import FitInputs, Problem
from skboot._problem.replicate_sums import centre_of, is_fitted_from_sums, sums_of
from skboot._problem.request import Request
from skboot._problem.settings import Settings
from skboot._sampling.replicate_weights import ReplicateWeights, WeightTotals, as_matrix, scales_of
from skboot._typing import Array
from skboot._wrapped.fitting import weight_keyword


def replicate_names(weights: Any) -> list[str]:
    """The columns' names, or else their positions."""
    if names := getattr(weights, "names", None) or containers.table_columns(weights):
        return [str(name) for name in names]
    shape = weights.shape if hasattr(weights, "shape") else as_matrix(weights).shape
    if len(shape) != 2:
        raise InputError(
            f"replicate_weights must have the shape (rows, replicates), not {shape}. With a data "
            "frame, it may also be a list of columns' names."
        )
    return [f"column {number}" for number in range(shape[1])]


def settings_for_survey(settings: Settings, inputs: FitInputs) -> Settings:
    """Refuse what replicate weights rule out, and ask for exactly their replicates."""
    if inputs.replicate_weights is None:
        if settings.replicate_scale is not None:
            raise InputError("replicate_scale is set, but fit was given no replicate_weights.")
        return settings
    names, request = replicate_names(inputs.replicate_weights), settings.request
    count = len(names)
    n_rows = None if containers.is_on_disk(inputs.X) else containers.count_rows(inputs.X)
    if n_rows is not None and (found := containers.count_rows(inputs.replicate_weights)) != n_rows:
        raise InputError(f"replicate_weights has {found:,} rows, but X has {n_rows:,}.")
    if count < 2:
        raise InputError("replicate_weights needs a column for each of at least 2 replicates.")
    scales_of(settings.replicate_scale, names)
    clashes = {
        "clusters": inputs.clusters is not None,
        "strata": inputs.strata is not None,
        "population_size": inputs.population_size is not None,
        "block_size": settings.block_size is not None,
        "weight_type='frequency'": settings.weight_type == "frequency",
        "correction='jackknife'": settings.correction == "jackknife",
        f"method={request.method!r}": request.method not in (None, "tb"),
        "n_resamples": request.n_resamples not in (None, count),
        "subsamples": request.subsample_size or request.n_subsamples or request.sampling,
    }
    if given := [name for name, is_given in clashes.items() if is_given]:
        raise InputError(
            "replicate_weights already describe the whole design and all its replicates, so they "
            f"can't be combined with {' or '.join(given)}."
        )
    return replace(settings, requests=(Request(n_resamples=count),))


def read_replicate_weights(inputs: FitInputs, settings: Settings) -> ReplicateWeights | None:
    """For data in memory. Rows of weight zero are left out, as they are from the problem."""
    if inputs.replicate_weights is None:
        return None
    names, weights = replicate_names(inputs.replicate_weights), as_matrix(inputs.replicate_weights)
    full = np.ones(len(weights)) if inputs.sample_weight is None else inputs.sample_weight
    totals = WeightTotals.of(weights, full)
    totals.check(names)
    if not full.all():
        weights, full = weights[full > 0], full[full > 0]
    scales = scales_of(settings.replicate_scale, names)
    return ReplicateWeights(names, scales, totals, weights, full)


def with_replicate_weights(
    problem: Problem, given: ReplicateWeights, has_full_weight: bool
) -> Problem:
    model, rows = problem.linearisation, problem.rows
    if given.full is not None:
        _check_weights_arrive(problem, given.full, has_full_weight)
    if given.weights is not None and given.full is not None and uses_sums(problem):
        centre = centre_of(model, rows)
        given = replace(
            given, sums=sums_of(model, centre, rows, given.weights, given.full), centre=centre
        )
    is_named = isinstance(problem.settings.replicate_scale, str)
    findings = (*problem.findings, *given.totals.findings(has_full_weight, given.scales, is_named))
    return replace(problem, replicate_weights=given, findings=findings)


def uses_sums(problem: Problem) -> bool:
    is_known = problem.has_known_scores or problem.is_statistic_of_known_model
    is_batched = is_known and problem.settings.engine != "refit"
    return is_batched and is_fitted_from_sums(problem.linearisation, problem.rows)


def _check_weights_arrive(problem: Problem, full: Array, has_full_weight: bool) -> None:
    name = type(problem.parts.model).__name__
    if problem.absorbed:
        raise InputError(
            "Fixed effects are removed only once, so they can't be combined with "
            "replicate_weights. Give the factor dummies, as with C(state) in a formula."
        )
    if problem.target.has_steps:
        raise InputError(
            "replicate_weights reach only the pipeline's last step, so its other steps can't be "
            "refitted. Use preprocessing='frozen', without a step that resamples rows."
        )
    is_ignored = has_full_weight and problem.rows.weight is None
    if is_ignored or len(problem.rows) != full.size or not weight_keyword(problem.parts.model):
        raise InputError(
            f"replicate_weights reach a model as sample_weight, which {name} doesn't take."
        )
