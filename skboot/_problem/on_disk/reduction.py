"""Fit on data on disk, and reduce them to a problem that fits in memory."""

from dataclasses import replace
from functools import partial
from typing import Any

from sklearn.compose import TransformedTargetRegressor
from sklearn.utils import get_tags

from skboot._budget import Budget
from skboot._data.containers import names_of
from skboot._data.frames import Form, in_either_form
from skboot._data.partitions import Partitions
from skboot._engines.refit.pace import Pace
from skboot._own_estimator import AbsorbsFactors, described
from skboot._problem.argument_checks import check_proportions
from skboot._problem.failed_fit import naming_bad_columns
from skboot._problem.in_memory import (
    check_before_fit,
    check_settings,
    describe,
    problem_in_memory,
    read_target,
    with_factors,
)
from skboot._problem.on_disk.gathering import (
    check_samples,
    first_partition,
    gather_whole,
    is_small,
    source_of,
)
from skboot._problem.on_disk.pipeline import (
    Encoded,
    around_model,
    encoded_by_steps,
    encoded_without_steps,
    has_samplers,
    routes_weights_to_steps,
    split_pipeline,
)
from skboot._problem.on_disk.point_fit import (
    DiskFit,
    fit_on_disk,
    terms_on_disk,
    unsupported,
)
from skboot._problem.on_disk.scan import ScanOptions, scan
from skboot._problem.on_disk.survey import with_replicates_on_disk
from skboot._problem.population import with_population_on_disk
from skboot._problem.problem import FitInputs, OnDisk, Problem, RawRows, Term
from skboot._problem.settings import Settings
from skboot._problem.two_way import clusters_on_disk, count_terms
from skboot._problem.width import check_size, within_budget
from skboot._recording import warning_hook
from skboot._warnings import Finding
from skboot._workers import single_threaded_blas
from skboot._wrapped import fitting
from skboot._wrapped.factors import find_factors
from skboot._wrapped.unwrap import Unwrapped, tunes_itself


def problem_on_disk(
    estimator: Any, inputs: FitInputs, settings: Settings, budget: Budget
) -> Problem:
    steps, model = split_pipeline(estimator)
    _refuse_unsupported(estimator, model, inputs, settings)
    check_before_fit(model)
    inputs = replace(inputs, clusters=clusters_on_disk(inputs))

    def in_memory(form: Form) -> Problem:
        """For data that are no larger than the sketch."""
        whole = gather_whole(source_of(inputs).settle(form), inputs)
        problem = problem_in_memory(estimator, whole, settings, budget)
        return replace(problem, raw_rows=RawRows(whole.X, form.is_plain))

    with single_threaded_blas(), warning_hook():
        encoded = _encoded(estimator, steps, model, inputs, settings.seed)
        if encoded is None:
            return in_either_form(in_memory, Form())
        source, steps = encoded.source, encoded.steps
        partitions = Partitions(
            source, count_terms(inputs) * (inputs.clusters is not None), encoded.encode
        )
        names = names_of(source.splitter.columns or ())
        width = len(encoded.names or ()) or (inputs.X.shape[1] if steps is None else 0)
        encoders = Unwrapped(None, None, None, [] if steps is None else steps.steps)
        check_size(width, encoded.names, names, find_factors(encoders, names))
        started = budget.clock()
        first = scan(partitions, _scan_options(model, inputs, settings, encoded.names))
        read_seconds = budget.clock() - started
        if is_small(first.n_rows) and steps is None:
            return in_memory(Form(is_plain=True))
        fit = fit_on_disk(
            model, partial(around_model, estimator, steps), partitions, first, settings, budget
        )
        terms, untidy = terms_on_disk(fit, settings), check_samples(first.label_samples)
        on_disk = OnDisk(read_seconds, source.n_workers, fit.point_bias)
        problem = _describe(
            fit, names if steps else encoded.names, terms, on_disk, settings, budget
        )
        if inputs.replicate_weights is not None:
            problem = with_replicates_on_disk(problem, inputs, partitions)
    if inputs.unsampled is not None:
        problem = with_population_on_disk(problem, inputs.unsampled)
    notes = [Finding(None, note) for note in encoded.notes]
    is_plain = steps is None or source.splitter.form.is_plain
    problem = replace(problem, raw_rows=RawRows(encoded.sample, is_plain))
    findings = (
        untidy + problem.findings + check_proportions(fit.model, first.sketch().rows, settings)
    )
    return replace(problem, findings=(*findings, *fit.findings, *notes))


def _encoded(
    estimator: Any, steps: Any, model: Any, inputs: FitInputs, seed: int
) -> Encoded | None:
    if steps is None:
        return encoded_without_steps(model, inputs)
    with naming_bad_columns(estimator, inputs, lambda: first_partition(source_of(inputs), inputs)):
        return in_either_form(lambda form: encoded_by_steps(steps, inputs, form, seed), Form())


def _describe(
    fit: DiskFit,
    input_names: list[str] | None,
    terms: tuple[Term, ...],
    on_disk: OnDisk,
    settings: Settings,
    budget: Budget,
) -> Problem:
    n_rows, width = fit.passes.n_rows, fit.passes.sketch.rows.X.shape[1]
    pace = Pace(budget, (n_rows, budget.point_fit_seconds), is_guide=False)
    target, first = read_target(fit.wrapped, input_names, settings), terms[0]
    parts = target.parts_of(fit.wrapped)
    problem = describe(
        target, parts, first.rows, first.units, width, settings, pace, first.linearisation
    )
    problem = replace(problem, n_rows=n_rows, on_disk=on_disk, terms=terms).of_term(0)
    problem = with_factors(problem, None)
    check_settings(problem)
    return within_budget(problem)


def _scan_options(
    model: Any, inputs: FitInputs, settings: Settings, names: list[str] | None
) -> ScanOptions:
    tags = get_tags(model) if hasattr(model, "__sklearn_tags__") else None
    is_regressor = tags is not None and tags.estimator_type == "regressor"
    return ScanOptions(
        intercept=bool(getattr(model, "fit_intercept", True)),
        by_class=tags is not None and tags.estimator_type == "classifier",
        needs_numeric_y=is_regressor and not described(model)._reads_levels_of_y,
        allows_nan=tags is not None and tags.input_tags.allow_nan,
        needs_whole_weights=settings.weight_type == "frequency",
        seed=settings.seed,
        names=names,
        y_name=inputs.target_name,
        reads_levels_of_y=described(model)._reads_levels_of_y,
    )


def _refuse_unsupported(whole: Any, estimator: Any, inputs: FitInputs, settings: Settings) -> None:
    remedies = {
        "refitted transformers": (
            whole is not estimator and (settings.preprocessing == "refit" or has_samplers(whole)),
            "Use preprocessing='frozen', and weights in place of a step that resamples.",
        ),
        "weights that are routed to transformers": (
            inputs.sample_weight is not None and routes_weights_to_steps(whole),
            "Call their set_fit_request(sample_weight=False).",
        ),
        "a wrapper of the target or the threshold": (
            isinstance(estimator, (TransformedTargetRegressor, *fitting.THRESHOLDS)),
            "Transform y in Dask, and wrap only the model.",
        ),
        "FixedEffects": (
            isinstance(estimator, AbsorbsFactors),
            "Removing the effects takes many passes over all rows. Give small factors dummies.",
        ),
        "replicate weights with a classifier": (
            inputs.replicate_weights is not None and hasattr(estimator, "predict_proba"),
            "On disk they serve least squares and MomentEstimator.",
        ),
        "a search": (tunes_itself(estimator), "Search on a sample, and wrap the chosen model."),
        "block_size": (settings.block_size is not None, "Cluster by long periods, such as years."),
        "further fit parameters": (bool(inputs.params), "Only sample_weight follows the rows."),
    }
    for what, (is_used, remedy) in remedies.items():
        if is_used:
            raise unsupported(what, remedy)
