"""The point fit on data on disk, and the rows in memory that stand for each variance term."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skboot._budget import Budget
from skboot._data.geometry import Geometry
from skboot._data.matrices import as_float, dense
from skboot._data.partitions import AsNumbers, Partitions
from skboot._data.rows import Rows
from skboot._engines.linearisation import FitsInPasses, Fitted, HasWorkingRows, Linearisation
from skboot._engines.registry import linearise
from skboot._problem.in_memory import fit_copy
from skboot._problem.model_rows import needs_own_container
from skboot._problem.on_disk.cluster_moments import Summariser, has_room_for_summaries
from skboot._problem.on_disk.passes import DiskPasses
from skboot._problem.on_disk.pool import Pool
from skboot._problem.on_disk.scan import Scan
from skboot._problem.on_disk.statistic import (
    FitRows,
    bias_of_statistic,
    check_predictions,
    check_statistic,
)
from skboot._problem.problem import Term
from skboot._problem.settings import Settings
from skboot._recording import recorded_warnings
from skboot._sampling.units import Units, check_several, grouped_units
from skboot._typing import Array
from skboot._warnings import Finding
from skboot._wrapped import fitting
from skboot._wrapped.target import Target


@dataclass(frozen=True)
class DiskFit:
    model: Any  # fitted on the sketch, and then given the coefficients of all rows
    wrapped: Any  # the same, behind the fitted transformers
    on_sketch: Fitted
    of_all_rows: Linearisation | None  # None if it can be read from any rows that stand for them
    passes: DiskPasses
    point_bias: Array | None  # of an estimate that is averaged over parts
    findings: list[Finding]


def unsupported(what: str, remedy: str) -> ValueError:
    return ValueError(
        f"Data on disk don't support {what}. {remedy} Data that fit "
        "in memory can be passed as X.compute(), X.collect() or np.asarray(X)."
    )


def _open_passes(
    partitions: Partitions, first: Scan, model: Linearisation, settings: Settings, budget: Budget
) -> DiskPasses:
    """For each variance term, the passes either summarise every cluster or draw a pool of units."""
    can_summarise = (
        settings.engine != "refit"
        and settings.statistic is None
        and isinstance(model, HasWorkingRows)
    )
    pooled = [] if first.clusters else [0]
    for clusters in first.clusters:
        check_several(clusters.n_clusters, "cluster")
        if not (can_summarise and has_room_for_summaries(first, clusters)):
            pooled.append(clusters.term)
    if settings.request.method == "tb" and pooled:
        raise unsupported("method='tb'", "It would read all rows for each replicate.")
    return DiskPasses(partitions, first, model, pooled, settings.seed, budget.clock)


def fit_on_disk(
    estimator: Any,
    wrap: Callable[[Any], Any],
    partitions: Partitions,
    first: Scan,
    settings: Settings,
    budget: Budget,
) -> DiskFit:
    """Fit all rows, and start the budget. `wrap` puts the fitted transformers before a model."""
    encode, sketch = partitions.encode, first.sketch()
    fit_rows = partial(_fit_rows, estimator, encode, settings.seed)
    fit_sketch = partial(_fit_sketch, fit_rows)
    with recorded_warnings():  # they would be about the sketch
        fitted = fit_sketch(sketch.rows, sketch.base)
    on_sketch = Fitted(
        fitted, encode.with_container(sketch.rows), sketch.base, settings.is_weighted(sketch.rows)
    )
    model = linearise(on_sketch)
    passes = _open_passes(partitions, first, model, settings, budget)

    notes, point_bias, of_all_rows = [model.note_on_disk], None, None
    findings: list[Finding] = []
    target = Target(wrap(fitted), settings.statistic)
    if isinstance(model, FitsInPasses):
        before_passes = dict(vars(fitted))
        of_all_rows = model.fit_in_passes(fitted, passes)
        updated = [name for name, new in vars(fitted).items() if new is not before_passes.get(name)]
        check_statistic(target, updated, fit_sketch, sketch)
        passes.model = of_all_rows or model  # the sketch's Jacobian may be far off
    else:
        # Dask is optional.
        from skboot._problem.on_disk.averaged_fit import AVERAGED_ATTRIBUTES, fit_by_averaging

        check_statistic(target, AVERAGED_ATTRIBUTES, fit_sketch, sketch)
        few = encode.with_container(on_sketch.head).native
        findings += check_predictions(fitted, AVERAGED_ATTRIBUTES, fit_sketch, sketch, few)
        n_parts, bias = fit_by_averaging(fitted, fit_rows, partitions, first, settings)
        point_bias = bias_of_statistic(target, bias)
        notes.append(f"The estimate is the average of fits on {n_parts} disjoint random parts.")
    if not all(clusters.is_complete for clusters in first.clusters):
        notes.append("The number of clusters is estimated, to about 0.4%.")
    budget.start(already_spent=passes.drawing_seconds)
    findings += [Finding(None, note) for note in notes if note]
    return DiskFit(fitted, wrap(fitted), on_sketch, of_all_rows, passes, point_bias, findings)


def _fit_rows(estimator: Any, encode: AsNumbers, seed: int, rows: Rows, counts: Any) -> Any:
    """Weights that total the full data's keep a penalty as strong as it would be there."""
    takes_weights = fitting.weight_keyword(estimator) is not None
    weights = counts * rows.weight_or_ones if takes_weights else rows.weight
    return fit_copy(estimator, encode.with_container(rows).native, rows.y, weights, {}, seed)


def _fit_sketch(fit_rows: FitRows, rows: Rows, counts: Any) -> Any:
    """A sketch that lacks a rare level makes some solvers fail on a singular Hessian.

    Some of its rows are then given that level. That does no harm, since the coefficients of this
    fit are only a start.
    """
    try:
        return fit_rows(rows, counts)
    except np.linalg.LinAlgError:
        X = np.array(dense(as_float(rows.X)))
        absent = Geometry.of(X, np.ones(len(X)), True).null[1:].T
        for number, direction in enumerate(absent):
            X[number :: len(absent) + 1] += direction / np.abs(direction).max()
        return fit_rows(replace(rows, X=X), counts)


def terms_on_disk(fit: DiskFit, settings: Settings) -> tuple[Term, ...]:
    """Make the rows of every variance term, in one pass unless the fit has drawn them.

    As in memory, the way with the fewest clusters comes first.
    """
    passes, first = fit.passes, fit.passes.scan
    found: dict[int, tuple[Rows, Units, int, Linearisation | None]] = {}
    if summarised := [each for each in first.clusters if each.term not in passes.pooled]:
        working = linearise(fit.on_sketch)
        assert isinstance(working, HasWorkingRows)
        summariser = Summariser.of(working, first, summarised, settings.seed)
        (sums,) = passes.with_pools([(summariser, operator.add)])
        for term, (rows, units) in summariser.rows_by_term(sums).items():
            clusters = first.clusters[term]
            if units.count == clusters.n_clusters:
                units = replace(units, names=clusters.labels())
            found[term] = (
                rows,
                units,
                clusters.n_clusters,
                working.of_working_rows(first.total_weight),
            )
    passes.with_pools([])
    for term, pool in passes.pools.items():
        rows, units, n_units = _pooled(pool, first, term, settings)
        if needs_own_container(fit.model, settings):
            rows = passes.partitions.encode.with_container(rows)
        found[term] = rows, units, n_units, fit.of_all_rows
    terms = []
    for term in sorted(found, key=lambda term: (term == 2, found[term][2], term)):
        rows, units, n_units, model = found[term]
        fitted = Fitted(fit.model, rows, units.ungrouped().multiplicity, settings.is_weighted(rows))
        terms.append(Term(rows, units, model or linearise(fitted), n_units))
    return tuple(terms)


def _pooled(pool: Pool, first: Scan, term: int, settings: Settings) -> tuple[Rows, Units, int]:
    """The pool's rows and units, and the number of units on disk."""
    rows, multiplicity = pool.rows, 1 / pool.chance
    if (codes := pool.codes("clusters")) is not None:
        units = grouped_units(codes, "cluster")
        return (
            rows,
            replace(units, multiplicity=np.full(units.count, multiplicity[0])),
            first.clusters[term].n_clusters,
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
