"""Fit on data on disk, and reduce them to a problem that fits in memory."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.utils import get_tags

from skboot._data.containers import names_of
from skboot._data.partitions import Partitions
from skboot._data.rows import Rows
from skboot._engines.linearisation import Fitted
from skboot._engines.registry import linearise
from skboot._problem.argument_checks import check_proportions
from skboot._problem.in_memory import (
    check_before_fit,
    check_size,
    describe,
    fit_copy,
    problem_in_memory,
)
from skboot._problem.model_rows import needs_own_container
from skboot._problem.on_disk.cluster_moments import can_summarise, summarise_clusters
from skboot._problem.on_disk.gathering import gather_whole, source_of
from skboot._problem.on_disk.passes import DiskPasses, with_container
from skboot._problem.on_disk.pipeline import (
    around_model,
    encode_partitions,
    has_samplers,
    routes_weights_to_steps,
    split_pipeline,
)
from skboot._problem.on_disk.pool import Pool
from skboot._problem.on_disk.scan import SKETCH_ROWS, Scan, ScanOptions, scan
from skboot._problem.on_disk.statistic import carry_bias, check_statistic
from skboot._problem.problem import Clock, FitInputs, OnDisk, Problem, Timeline
from skboot._problem.settings import Settings
from skboot._recording import recorded_warnings, warning_hook
from skboot._sampling.units import Units, check_several, grouped_units
from skboot._warnings import Finding
from skboot._workers import single_threaded_blas
from skboot._wrapped import fitting
from skboot._wrapped.target import Target
from skboot._wrapped.unwrap import tunes_itself, unwrap


def problem_on_disk(estimator: Any, inputs: FitInputs, settings: Settings, clock: Clock) -> Problem:
    steps, model = split_pipeline(estimator)
    _refuse_unsupported(estimator, model, inputs, settings)
    check_before_fit(model, (), settings)
    source, timeline, notes = source_of(inputs), Timeline(clock, clock()), list[str]()
    partitions = Partitions(
        source,
        inputs.clusters is not None,
        inputs.strata is not None,
        names_of(source.splitter.columns or ()),
    )
    names, output_names = partitions.names, partitions.names
    with single_threaded_blas(), warning_hook():
        if steps is not None:
            encoded = encode_partitions(steps, partitions, inputs, settings.seed)
            if encoded is None:
                return problem_in_memory(estimator, gather_whole(source, inputs), settings, clock)
            steps, partitions, output_names, notes = encoded
            names = names_of(partitions.source.splitter.columns or ())
        check_size(len(output_names or ()) or (inputs.X.shape[1] if steps is None else 0))
        started = clock()
        first = scan(partitions, _scan_options(model, inputs, settings, output_names))
        if first.n_rows <= SKETCH_ROWS and steps is None:  # no larger than the sketch
            return problem_in_memory(estimator, gather_whole(source, inputs), settings, clock)
        wrap = partial(around_model, estimator, steps)
        problem = _reduced(
            model, wrap, names, partitions, first, settings, timeline, clock() - started
        )
    return replace(problem, findings=(*problem.findings, *(Finding(None, note) for note in notes)))


def _scan_options(
    model: Any, inputs: FitInputs, settings: Settings, names: list[str] | None
) -> ScanOptions:
    tags = get_tags(model) if hasattr(model, "__sklearn_tags__") else None
    return ScanOptions(
        intercept=bool(getattr(model, "fit_intercept", True)),
        by_class=tags is not None and tags.estimator_type == "classifier",
        allows_nan=tags is not None and tags.input_tags.allow_nan,
        needs_whole_weights=settings.weight_type == "frequency",
        seed=settings.seed,
        names=names,
        y_name=inputs.target_name,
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
        "a search": (tunes_itself(estimator), "Search on a sample, and wrap the chosen model."),
        "block_size": (settings.block_size is not None, "Pass each row's period as clusters."),
        "method='tb'": (settings.method == "tb", "It would read all rows for each replicate."),
        "further fit parameters": (bool(inputs.params), "Only sample_weight follows the rows."),
    }
    for what, (is_used, remedy) in remedies.items():
        if is_used:
            raise ValueError(
                f"Data on disk don't support {what}. {remedy} Data that fit "
                "in memory can be passed as X.compute(), X.collect() or np.asarray(X)."
            )


def _fit_rows(estimator: Any, names: list[str] | None, seed: int, rows: Rows, counts: Any) -> Any:
    """Weights that total the full data's keep a penalty as strong as it would be there."""
    takes_weights = fitting.weight_keyword(estimator) is not None
    weights = counts * rows.weight_or_ones if takes_weights else rows.weight
    return fit_copy(estimator, with_container(names, rows).native, rows.y, weights, {}, seed)


def _reduced(
    estimator: Any,
    wrap: Callable[[Any], Any],
    input_names: list[str] | None,
    partitions: Partitions,
    first: Scan,
    settings: Settings,
    timeline: Timeline,
    read_seconds: float,
) -> Problem:
    """`timeline` starts at the first pass. `wrap` puts the fitted transformers before a model."""
    clock, names, seed, sketch = timeline.clock, partitions.names, settings.seed, first.sketch()
    if partitions.has_clusters:
        check_several(first.n_clusters, "cluster")
    fit_rows = partial(_fit_rows, estimator, names, seed)
    with recorded_warnings():  # they would be about the sketch
        fitted = fit_rows(sketch.rows, sketch.base)
    on_sketch = Fitted(
        fitted, with_container(names, sketch.rows), sketch.base, settings.is_weighted(sketch.rows)
    )
    model = linearise(on_sketch)
    is_batched = settings.engine != "refit" and settings.statistic is None
    summarises = partitions.has_clusters and is_batched and can_summarise(model, first)
    passes = DiskPasses(partitions, first, model, not summarises, seed, clock)

    notes, point_bias, of_all_rows = [model.note_on_disk], None, None
    target = Target(wrap(fitted), settings.statistic)
    if model.is_exact:
        before_passes = dict(vars(fitted))
        of_all_rows = model.fit_in_passes(fitted, passes)
        updated = [name for name, new in vars(fitted).items() if new is not before_passes.get(name)]
        check_statistic(target, updated, fit_rows, sketch)
        passes.model = of_all_rows or model  # the sketch's Jacobian may be far off
    else:
        # Dask is optional.
        from skboot._problem.on_disk.averaged_fit import AVERAGED, fit_by_averaging

        check_statistic(target, AVERAGED, fit_rows, sketch)
        n_parts, bias = fit_by_averaging(fitted, fit_rows, partitions, first, settings)
        point_bias = carry_bias(target, bias)
        notes.append(f"The estimate is the average of fits on {n_parts} disjoint random parts.")
    if partitions.has_clusters and not first.counts_clusters_exactly:
        notes.append("The number of clusters is estimated, to about 0.4%.")

    if summarises:
        model, before = linearise(on_sketch), clock()
        rows, units = summarise_clusters(model, partitions, first, seed)
        n_units, drawing = first.n_clusters, clock() - before
        if units.count == n_units:
            units = replace(units, names=first.names_of(first.cluster_hashes))
        of_all_rows = model.of_working_rows(first.total_weight)
    else:
        rows, units, n_units = _pooled(passes.pool_of_units(), first, settings)
        rows = with_container(names, rows) if needs_own_container(fitted, settings) else rows
        drawing = passes.drawing_seconds
    whole = wrap(fitted)
    parts, width = unwrap(whole, settings.statistic is None), sketch.rows.X.shape[1]
    problem = describe(whole, parts, rows, units, input_names, width, settings, of_all_rows)
    findings = check_proportions(fitted, sketch.rows, settings)
    return replace(
        problem,
        findings=(*findings, *(Finding(None, note) for note in notes if note)),
        n_rows=first.n_rows,
        on_disk=OnDisk(n_units, read_seconds, partitions.source.n_workers, point_bias),
        timeline=Timeline(clock, clock() - drawing, clock() - drawing - timeline.started),
    )


def _pooled(pool: Pool, first: Scan, settings: Settings) -> tuple[Rows, Units, int]:
    """The pool's rows and units, and the number of units on disk."""
    rows, multiplicity = pool.rows, 1 / pool.chance
    if (codes := pool.codes("clusters")) is not None:
        units = grouped_units(codes, "cluster")
        return (
            rows,
            replace(units, multiplicity=np.full(units.count, multiplicity[0])),
            first.n_clusters,
        )
    if settings.weight_type == "frequency" and rows.weight is not None:
        units = Units(
            len(rows), multiplicity=multiplicity * rows.weight, strata=pool.codes("strata")
        )
        return replace(rows, weight=None), units, round(first.total_weight)
    return (
        rows,
        Units(len(rows), multiplicity=multiplicity, strata=pool.codes("strata")),
        first.n_rows,
    )
