"""Fit on data on disk, and reduce them to a problem that fits in memory."""

from dataclasses import replace
from functools import partial
from typing import Any

from sklearn.compose import TransformedTargetRegressor
from sklearn.utils import get_tags

from skboot._budget import Budget
from skboot._data.containers import names_of
from skboot._data.partitions import Partitions
from skboot._data.sources import Named, Source
from skboot._engines.refit.pace import Pace
from skboot._own_estimator import described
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
    source_of,
)
from skboot._problem.on_disk.pipeline import (
    around_model,
    encode_partitions,
    has_samplers,
    routes_weights_to_steps,
    split_pipeline,
)
from skboot._problem.on_disk.point_fit import (
    DiskFit,
    fit_on_disk,
    open_passes,
    term_on_disk,
    unsupported,
)
from skboot._problem.on_disk.scan import SKETCH_ROWS, ScanOptions, scan
from skboot._problem.problem import FitInputs, OnDisk, Problem, Term
from skboot._problem.settings import Settings
from skboot._problem.two_way import clusters_on_disk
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
    clusterings = [replace(inputs, clusters=c) for c in clusters_on_disk(inputs)]
    source, notes = source_of(clusterings[0]), list[str]()
    _refuse_categorical_y(model, inputs.y, source)
    names = output_names = names_of(source.splitter.columns or ())
    partitions = Partitions(source, inputs.clusters is not None, inputs.strata is not None, names)

    def in_memory() -> Problem:
        """For data that are no larger than the sketch."""
        whole = source if len(clusterings) == 1 else source_of(clusterings[-1])
        return problem_in_memory(estimator, gather_whole(whole, inputs), settings, budget)

    with single_threaded_blas(), warning_hook():
        if steps is not None:
            with naming_bad_columns(estimator, inputs, partial(first_partition, source, inputs)):
                encoded = encode_partitions(steps, partitions, clusterings[0], settings.seed)
            if encoded is None:
                return in_memory()
            steps, partitions, output_names, notes = encoded
            names = names_of(partitions.source.splitter.columns or ())
        width = len(output_names or ()) or (inputs.X.shape[1] if steps is None else 0)
        encoders = Unwrapped(None, None, None, [] if steps is None else steps.steps)
        check_size(width, output_names, names, find_factors(encoders, names))
        started, options = budget.clock(), _scan_options(model, inputs, settings, output_names)
        first = scan(partitions, options)
        read_seconds = budget.clock() - started
        if first.n_rows <= SKETCH_ROWS and steps is None:
            return in_memory()
        fit = fit_on_disk(
            model, partial(around_model, estimator, steps), partitions, first, settings, budget
        )
        terms, untidy = (
            [term_on_disk(fit, fit.passes, settings)],
            check_samples(first.label_samples),
        )
        for each in clusterings[1:]:
            own = replace(partitions, source=source_of(each, partitions.source.splitter.columns))
            passes = open_passes(own, scan(own, options), fit.passes.model, settings, budget)
            terms.append(term_on_disk(fit, passes, settings))
            untidy += check_samples(passes.scan.label_samples)
        on_disk = OnDisk(read_seconds, partitions.source.n_workers, fit.point_bias)
        problem = _describe(fit, names, tuple(terms), on_disk, settings, budget)
    notes = [*fit.notes, *notes]
    findings = (
        untidy + problem.findings + check_proportions(fit.model, first.sketch().rows, settings)
    )
    return replace(problem, findings=(*findings, *(Finding(None, note) for note in notes)))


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
    )


def _refuse_categorical_y(model: Any, y: Any, source: Source) -> None:
    """Each file declares its own levels, so a table on disk has no one order of them."""
    column = source.splitter.template[y.key] if isinstance(y, Named) else y
    if described(model)._reads_levels_of_y and hasattr(
        getattr(column, "dtype", None), "categories"
    ):
        raise unsupported("a categorical y for this model", "Pass its codes, from low to high.")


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
        "a search": (tunes_itself(estimator), "Search on a sample, and wrap the chosen model."),
        "block_size": (settings.block_size is not None, "Pass each row's period as clusters."),
        "further fit parameters": (bool(inputs.params), "Only sample_weight follows the rows."),
    }
    for what, (is_used, remedy) in remedies.items():
        if is_used:
            raise unsupported(what, remedy)
