"""Fit the estimator on data in memory, and state the problem to resample."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from skboot._data import containers
from skboot._data.rows import Rows
from skboot._engines.linearisation import Fitted, Linearisation
from skboot._engines.refit.pace import TooSlow
from skboot._engines.registry import linearise
from skboot._problem.argument_checks import check_arguments, check_indexes
from skboot._problem.dependence import Labels, choose_units, read_labels
from skboot._problem.fidelity import check_fidelity
from skboot._problem.model_rows import MOST_PARAMS, model_rows, without_weightless
from skboot._problem.problem import Clock, FitInputs, Problem, Timeline
from skboot._problem.settings import Settings
from skboot._problem.stand_ins import with_stand_ins
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.units import Units
from skboot._warnings import list_names
from skboot._wrapped import fitting
from skboot._wrapped.names import spell_labels
from skboot._wrapped.target import Target
from skboot._wrapped.unwrap import Unwrapped, unwrap


def problem_in_memory(
    estimator: Any, inputs: FitInputs, settings: Settings, clock: Clock, fitted: Any = None
) -> Problem:
    """`fitted` is the point fit, if it has been made and checked for other clusters."""
    given, n_rows = inputs, containers.count_rows(inputs.X)
    if n_rows is None:
        raise ValueError(
            f"X must be an array, a data frame or a list of rows, not {inputs.X!r:.80}."
        )
    weights = containers.as_weights(inputs.sample_weight, n_rows)
    if weights is not None and settings.weight_type == "frequency":
        containers.check_frequencies(weights)
    _check_named_target(estimator, inputs)
    labels = read_labels(inputs.clusters, inputs.strata, n_rows, settings)
    check_before_fit(
        estimator, np.shape(inputs.X)[1:] if hasattr(inputs.X, "shape") else (), settings
    )

    inputs = replace(inputs, sample_weight=weights)
    findings = check_indexes(given)

    before, is_new = clock(), fitted is None
    if is_new:
        fitted = fit_inputs(estimator, inputs, settings)
    started = clock()
    problem = _problem_of(fitted, inputs, labels, settings)
    timeline = Timeline(clock, started, started - before)
    try:
        if is_new:
            findings += check_fidelity(
                replace(problem, timeline=timeline),
                inputs,
                lambda few: _miniature(estimator, few, settings),
            )
    except TooSlow as slow:
        timeline = replace(timeline, slow_little_fit=slow.args)
    findings += problem.findings
    return replace(with_stand_ins(problem), findings=findings, timeline=timeline)


def _check_named_target(estimator: Any, inputs: FitInputs) -> None:
    is_needed = hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).estimator_type
    if inputs.target_name in inputs.withheld and is_needed:
        import pandas as pd

        if n_missing := int(pd.isna(np.asarray(inputs.y)).sum()):
            raise ValueError(
                f"y has {n_missing:,} missing values, in the column {inputs.target_name!r}. Drop "
                "or fill those rows."
            )


def _miniature(estimator: Any, inputs: FitInputs, settings: Settings) -> Problem:
    plain = replace(settings, block_size=None, subsample_size=None, engine=None)
    return _problem_of(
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
    parts: Unwrapped,
    rows: Rows,
    units: Units,
    input_names: list[str] | None,
    width: int,
    settings: Settings,
    linearisation: Linearisation | None = None,
) -> Problem:
    """The parts of a problem that are the same wherever the data are."""
    refits = settings.refits_transformers_of(parts)
    features = parts.feature_names(input_names)
    target = Target(fitted, settings.statistic, refits, input_names)
    target = replace(target, features=target.features_of(fitted, target.value(fitted)))
    params = target.read(fitted)
    if not params.size:
        raise ValueError("The full-data fit gave no parameters to track.")
    check_size(params.size)
    columns = features if features and len(features) == width else [f"x{i}" for i in range(width)]
    if not np.isfinite(params).all():
        names = spell_labels(target.labels(parts.model, columns), columns)
        raise ValueError(
            f"The full-data fit gave values that aren't finite, for "
            f"{list_names(names, ~np.isfinite(params))}. They may be undefined on these rows, as "
            "an AUC is for a group with one class."
        )
    if linearisation is None:
        multiplicity = units.ungrouped().multiplicity
        steps = [step for _, step in parts.transformers if refits and not parts.y_transformers]
        model = Fitted(parts.model, rows, multiplicity, settings.is_weighted(rows), tuple(steps))
        linearisation = linearise(model, is_opaque=bool(parts.samplers))
    labels = target.labels(parts.model, None if linearisation.is_reordered else columns)
    problem = Problem(
        settings, parts, target, params, labels, columns, rows, units, linearisation, len(rows)
    )
    if problem.is_batched and not linearisation.reads_container:
        problem = replace(problem, rows=replace(rows, native=None, native_y=None))
    name = type(parts.model).__name__
    if settings.engine == "batched" and not (problem.is_batchable or problem.may_batch_statistic):
        what = "preprocessing='refit'" if refits else f"{name} with these settings"
        raise ValueError(f"engine='batched' doesn't serve {what}; use engine='auto' or 'refit'.")
    needs_weights = settings.method in ("blb", "sdb") or settings.sampling == "leverage"
    lacks_weights = refits or fitting.weight_keyword(parts.model) is None
    if needs_weights and lacks_weights and not problem.is_batched:
        what = "a refitted transformer" if refits else name
        raise ValueError(
            f"BLB, SDB and leverage sampling pass counts as sample_weight, which {what} "
            "doesn't take. Use method='auto', 'sb' or 'tb', with sampling='auto'."
        )
    return problem


def _problem_of(
    fitted: Any,
    inputs: FitInputs,
    labels: Labels,
    settings: Settings,
    linearisation: Linearisation | None = None,
) -> Problem:
    parts = unwrap(fitted, settings.statistic is None)
    rows, shared, width = model_rows(fitted, parts, inputs, settings)
    rows, labels = without_weightless(rows, labels, parts, settings)
    if len(rows) < 2:
        raise ValueError("There is only 1 sample to resample; standard errors need at least 2.")
    findings = tuple(check_arguments(fitted, parts, inputs, rows, settings))

    rows, units, block_size = choose_units(rows, labels, parts.model, settings)
    if (settings.subsample_size or 0) > units.total:
        raise ValueError(
            f"subsample_size={settings.subsample_size} is more than the {units.total} "
            f"{units.kind}s in the data."
        )
    names = containers.column_names(inputs.X)
    problem = describe(fitted, parts, rows, units, names, width, settings, linearisation)
    return replace(problem, shared_fit_params=shared, block_size=block_size, findings=findings)
