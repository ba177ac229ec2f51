"""Fit on data on disk, and reduce them to a problem that fits in memory."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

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
from skboot._problem.on_disk.averaged_fit import fit_by_averaging
from skboot._problem.on_disk.cluster_moments import can_summarise, summarise_clusters
from skboot._problem.on_disk.passes import DiskPasses, with_container
from skboot._problem.on_disk.pool import Pool, whole
from skboot._problem.on_disk.scan import SKETCH_ROWS, Scan, ScanOptions, scan
from skboot._problem.problem import Clock, FitInputs, OnDisk, Problem, Timeline
from skboot._problem.settings import Settings
from skboot._recording import recorded_warnings, warning_hook
from skboot._sampling.units import Units, check_several, grouped_units
from skboot._warnings import Finding
from skboot._workers import single_threaded_blas
from skboot._wrapped import fitting
from skboot._wrapped.unwrap import tunes_itself, unwrap


def problem_on_disk(estimator: Any, inputs: FitInputs, settings: Settings, clock: Clock) -> Problem:
    _refuse_unsupported(estimator, inputs, settings)
    check_before_fit(estimator, (), settings)
    partitions = Partitions(inputs.X, inputs.y, inputs.sample_weight, inputs.clusters)
    check_size(inputs.X.shape[1])
    tags = get_tags(estimator) if hasattr(estimator, "__sklearn_tags__") else None
    options = ScanOptions(
        intercept=bool(getattr(estimator, "fit_intercept", True)),
        by_class=tags is not None and tags.estimator_type == "classifier",
        allows_nan=tags is not None and tags.input_tags.allow_nan,
        needs_whole_weights=settings.weight_type == "frequency",
        seed=settings.seed,
    )
    timeline = Timeline(clock, clock())
    with single_threaded_blas(), warning_hook():
        first = scan(partitions, options)
        if first.n_rows > SKETCH_ROWS:
            return _reduced(estimator, partitions, first, settings, timeline)
        data = partitions.reduce(whole, Pool.merged)  # no larger than the sketch that is in memory
        rows = with_container(partitions.names, data.rows)
        labels = first.names_of(data.clusters)
        labels = data.cluster_codes() if labels is None else labels
        small = FitInputs(rows.native, rows.y, rows.weight, labels, None, {})
        return problem_in_memory(estimator, small, settings, clock)


def _refuse_unsupported(estimator: Any, inputs: FitInputs, settings: Settings) -> None:
    remedies = {
        "a Pipeline": (
            isinstance(estimator, Pipeline),
            "A transformer fitted on part of the data could miss a category. Transform in Dask, "
            "for example with dask.dataframe.get_dummies(frame.categorize(), drop_first=True), "
            "and wrap only the last step.",
        ),
        "a wrapper of the target or the threshold": (
            isinstance(estimator, (TransformedTargetRegressor, *fitting.THRESHOLDS)),
            "Transform y in Dask, and wrap only the model.",
        ),
        "a search": (tunes_itself(estimator), "Search on a sample, and wrap the chosen model."),
        "strata": (inputs.strata is not None, "Leaving them out makes the SEs conservative."),
        "block_size": (settings.block_size is not None, "Pass each row's period as clusters."),
        "method='tb'": (settings.method == "tb", "It would read all rows for each replicate."),
        "further fit parameters": (bool(inputs.params), "Only sample_weight follows the rows."),
    }
    for what, (is_used, remedy) in remedies.items():
        if is_used:
            raise ValueError(
                f"Data on disk (Dask or np.memmap) don't support {what}. {remedy} Data that fit "
                "in memory can be passed as X.compute() or np.asarray(X)."
            )


def _fit_rows(estimator: Any, names: list[str] | None, seed: int, rows: Rows, counts: Any) -> Any:
    """Weights that total the full data's keep a penalty as strong as it would be there."""
    takes_weights = fitting.weight_keyword(estimator) is not None
    weights = counts * rows.weight_or_ones if takes_weights else rows.weight
    return fit_copy(estimator, with_container(names, rows).native, rows.y, weights, {}, seed)


def _reduced(
    estimator: Any, partitions: Partitions, first: Scan, settings: Settings, timeline: Timeline
) -> Problem:
    """`timeline` starts at the first pass."""
    clock, names, seed = timeline.clock, partitions.names, settings.seed
    read_seconds, sketch = clock() - timeline.started, first.sketch()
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
    if model.is_exact:
        of_all_rows = model.fit_in_passes(fitted, passes)
        passes.model = of_all_rows or model  # the sketch's Jacobian may be far off
    else:
        n_parts, point_bias = fit_by_averaging(fitted, fit_rows, partitions, first, settings)
        notes.append(f"The estimate is the average of fits on {n_parts} disjoint random parts.")
    if partitions.has_clusters and not first.counts_clusters_exactly:
        notes.append("The number of clusters is estimated, to about 0.4%.")

    if summarises:
        model, before = linearise(on_sketch), clock()
        rows, codes = summarise_clusters(model, partitions, first, seed)
        units, n_units, drawing = (
            grouped_units(codes, "cluster"),
            first.n_clusters,
            clock() - before,
        )
        if units.count == n_units:
            units = replace(units, names=first.names_of(first.cluster_hashes))
        of_all_rows = model.of_working_rows(first.total_weight)
    else:
        rows, units, n_units = _pooled(passes.pool_of_units(), first, settings)
        rows = with_container(names, rows) if needs_own_container(fitted, settings) else rows
        drawing = passes.drawing_seconds
    parts, width = unwrap(fitted, settings.statistic is None), sketch.rows.X.shape[1]
    problem = describe(fitted, parts, rows, units, names, width, settings, of_all_rows)
    findings = check_proportions(fitted, sketch.rows, settings)
    return replace(
        problem,
        findings=(*findings, *(Finding(None, note) for note in notes if note)),
        n_rows=first.n_rows,
        on_disk=OnDisk(n_units, read_seconds, partitions.n_workers, point_bias),
        timeline=Timeline(clock, clock() - drawing, clock() - drawing - timeline.started),
    )


def _pooled(pool: Pool, first: Scan, settings: Settings) -> tuple[Rows, Units, int]:
    """The pool's rows and units, and the number of units on disk."""
    rows, multiplicity = pool.rows, 1 / pool.chance
    if (codes := pool.cluster_codes()) is not None:
        units = grouped_units(codes, "cluster")
        return (
            rows,
            replace(units, multiplicity=np.full(units.count, multiplicity[0])),
            first.n_clusters,
        )
    if settings.weight_type == "frequency" and rows.weight is not None:
        units = Units(len(rows), multiplicity=multiplicity * rows.weight)
        return replace(rows, weight=None), units, round(first.total_weight)
    return rows, Units(len(rows), multiplicity=multiplicity), first.n_rows
