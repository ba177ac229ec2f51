"""Fit on data on disk, and reduce them to a problem that fits in memory."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from skboot._data.partitions import Partition, Partitions, active_client
from skboot._data.rows import Rows, Sample
from skboot._engines.base import Linearisation
from skboot._engines.glm import in_passes as exact_fit
from skboot._engines.glm.model import GLM
from skboot._engines.moments import MomentModel, UserMoments
from skboot._engines.registry import linearise
from skboot._engines.two_stage import TwoStageMoments
from skboot._estimators.one_step import OneStepLogisticRegression
from skboot._pilot.overview import Scorer
from skboot._problem.argument_checks import check_proportions
from skboot._problem.in_memory import (
    check_before_fit,
    check_size,
    describe,
    fit_copy,
    needs_own_container,
    problem_in_memory,
)
from skboot._problem.on_disk.averaged_fit import fit_by_averaging
from skboot._problem.on_disk.cluster_moments import can_summarise, summarise_clusters
from skboot._problem.on_disk.pool import ClusterPicker, Pool, RowPicker, pool_size, whole
from skboot._problem.on_disk.scan import SKETCH_ROWS, Scan, ScanOptions, scan
from skboot._problem.problem import Clock, FitInputs, Problem, Settings, Timeline
from skboot._recording import recorded_warnings, warning_hook
from skboot._sampling.units import Units, check_several, grouped_units
from skboot._typing import Array
from skboot._warnings import Finding
from skboot._workers import single_threaded_blas
from skboot._wrapped import fitting
from skboot._wrapped.unwrap import tunes_itself

_FEWEST_POOLED_CLUSTERS = 200


def refits_on_cluster() -> AbstractContextManager[Any]:
    return nullcontext() if active_client() is None else joblib.parallel_config(backend="dask")


def problem_on_disk(
    estimator: Any, inputs: FitInputs, settings: Settings, clock: Clock
) -> tuple[Problem, Timeline]:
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
    before = clock()
    with single_threaded_blas(), warning_hook():
        first = scan(partitions, options)
        read_time = clock() - before
        frames = _Frames(partitions.names)
        if first.n_rows <= SKETCH_ROWS:  # no larger than the sketch that is in memory already
            data = partitions.reduce(whole, Pool.merged)
            X, rows = frames(data.rows).native, data.rows
            small = FitInputs(X, rows.y, rows.weight, data.cluster_codes(), None, {})
            return problem_in_memory(estimator, small, settings, clock)
        reduction = _Reduction(estimator, partitions, first, frames, settings, clock)
        problem = reduction.problem()
    findings = problem.findings
    if settings.time_budget is not None and read_time > settings.time_budget:
        message = (
            f"One pass over the data takes {read_time:.2g} s, more than time_budget="
            f"{settings.time_budget:g}, and the SEs need one. Raise the budget to "
            f"{2 * read_time:.2g} s, or add workers."
        )
        findings += (Finding("slow_read", message),)
    problem = replace(
        problem,
        findings=findings,
        rows_on_disk=first.n_rows,
        read_time=read_time,
        n_readers=partitions.n_workers,
    )
    started = clock() - reduction.drawing_seconds
    return problem, Timeline(clock, started, started - before)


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


@dataclass(frozen=True)
class _Frames:
    """Gives rows the container that an estimator would have seen in memory."""

    names: list[str] | None

    def __call__(self, rows: Rows) -> Rows:
        return replace(
            rows, native=pd.DataFrame(rows.X, columns=self.names) if self.names else rows.X
        )


def _fit_rows(estimator: Any, frames: _Frames, seed: int, rows: Rows, counts: Any) -> Any:
    """Weights that total the full data's keep a penalty as strong as it would be there."""
    takes_weights = fitting.weight_keyword(estimator) is not None
    weights = counts * rows.weight_or_ones if takes_weights else rows.weight
    return fit_copy(estimator, frames(rows).native, rows.y, weights, {}, seed)


def _both(first: Any, second: Any, partition: Partition) -> tuple[Array, Pool]:
    return first(partition), second(partition)


def _merge_both(left: tuple[Array, Pool], right: tuple[Array, Pool]) -> tuple[Array, Pool]:
    return left[0] + right[0], left[1].merged(right[1])


def _pick_from_frames(picker: RowPicker, frames: _Frames, partition: Partition) -> Pool:
    pool = picker(replace(partition, rows=frames(partition.rows)))
    return replace(pool, rows=replace(pool.rows, native=None))


class _Reduction:
    def __init__(
        self,
        estimator: Any,
        partitions: Partitions,
        first: Scan,
        frames: _Frames,
        settings: Settings,
        clock: Clock,
    ) -> None:
        self.partitions, self.scan, self.frames = partitions, first, frames
        self.settings, self.clock = settings, clock
        self.drawing_seconds = 0.0  # the pass that serves the SEs counts against the budget
        self.notes: list[str] = []
        self.pool: Pool | None = None
        self.moments: MomentModel | None = None  # knows the full data's, which no pool gives
        self.sketch = replace(first.sketch(), rows=frames(first.sketch().rows))
        self.width = self.sketch.rows.X.shape[1]
        if partitions.has_clusters:
            check_several(first.n_clusters, "cluster")
        self.fit_rows = partial(_fit_rows, estimator, frames, settings.seed)
        with recorded_warnings():  # they would be about the sketch
            self.fitted = self.fit_rows(self.sketch.rows, self.sketch.base)
        self._findings = check_proportions(self.fitted, self.sketch.rows, settings)
        self.linearisation = self._linearisation()
        self.summarises = (
            partitions.has_clusters
            and settings.engine != "refit"
            and settings.statistic is None
            and can_summarise(self.linearisation, first)
        )

    def _linearisation(self) -> Linearisation:
        return linearise(
            self.fitted,
            self.sketch.rows,
            self.sketch.base,
            self.settings.is_weighted(self.sketch.rows),
        )

    def problem(self) -> Problem:
        picker = None if self.summarises else self._picker()  # refuses before the long passes
        bias = self._point_fit(picker)
        if picker is not None and self.moments is not None:  # the sketch's Jacobian may be far off
            self.linearisation = self.moments
            picker = self._picker()
        problem = self._summarised_problem() if picker is None else self._pooled_problem(picker)
        if self.partitions.has_clusters and not self.scan.counts_clusters_exactly:
            self.notes.append("The number of clusters is estimated, to about 0.4%.")
        return replace(
            problem, notes=(*problem.notes, *self.notes), findings=self._findings, point_bias=bias
        )

    def _point_fit(self, picker: Any) -> Array | None:
        linearisation = self.linearisation
        if isinstance(linearisation, GLM):
            self._fit_glm(linearisation, picker)
        elif isinstance(linearisation, TwoStageMoments):
            self.moments = exact_fit.fit_two_stage(self.fitted, self.partitions, self.scan)
        elif isinstance(linearisation, UserMoments):
            self.moments = exact_fit.fit_moments(
                linearisation, self.partitions, self.sketch.rows, self.frames
            )
        elif self.settings.statistic is not None or not hasattr(self.fitted, "coef_"):
            raise ValueError(
                f"On data on disk, {type(self.fitted).__name__} is fitted by averaging coef_ over "
                "parts, so it must have coef_, and statistic= isn't supported. Use derive()."
            )
        else:
            seed = self.settings.seed
            n_parts, bias = fit_by_averaging(
                self.fitted, self.fit_rows, self.partitions, self.scan, seed
            )
            self.notes.append(
                f"The estimate is the average of fits on {n_parts} disjoint random parts."
            )
            return bias
        return None

    def _fit_glm(self, linearisation: GLM, picker: Any) -> None:
        engine = exact_fit.glm_engine(linearisation, self.scan)
        start = engine.start
        sums_at = partial(exact_fit.stream_derivatives, self.partitions, engine)
        if (
            picker is not None and linearisation.is_least_squares
        ):  # one step, which shares the pool's pass
            both = partial(_both, partial(exact_fit.derivatives, engine, start), picker)
            sums, self.pool = self._timed(both, _merge_both)
            theta, n_passes = exact_fit.newton(engine, self.scan, start, lambda _: sums)
        else:
            if not linearisation.is_least_squares:  # the pool holds every rare level: a close start
                if isinstance(picker, RowPicker):
                    pool = self.pool = self._timed(picker, Pool.merged)
                else:
                    pool = self.partitions.reduce(self._row_picker(), Pool.merged)
                # Not from the sketch's slopes, which are infinite where it alone is separated.
                level = np.where(np.arange(start.shape[1]) < linearisation.intercept, start, 0)
                fresh = replace(
                    engine,
                    start=level
                    if linearisation.classes is not None or linearisation.intercept
                    else start,
                )
                start = fresh.minimum(engine.loss(Sample(pool.rows, 1 / pool.chance))[0]).theta
            theta, n_passes = exact_fit.newton(engine, self.scan, start, sums_at)
        exact_fit.set_coefficients(self.fitted, engine, theta, n_passes)
        if type(self.fitted) is OneStepLogisticRegression:
            self.notes.append("On data on disk, Newton's steps run on to the optimum.")

    def _timed(self, function: Any, merge: Any) -> Any:
        before = self.clock()
        result = self.partitions.reduce(function, merge)
        self.drawing_seconds = self.clock() - before
        return result

    def _picker(self) -> Any:
        if not self.partitions.has_clusters:
            return self._row_picker()
        share = pool_size(self.scan.n_rows, self.width) / self.scan.n_rows
        if share * self.scan.n_clusters < _FEWEST_POOLED_CLUSTERS:
            raise ValueError(
                f"Only about {share * self.scan.n_clusters:.0f} whole clusters fit in the sample "
                f"of the data on disk, and this model needs {_FEWEST_POOLED_CLUSTERS}. "
                "Use least squares, 2SLS or a GLM with one output on the batched engine, "
                "or pass the data in memory."
            )
        return ClusterPicker(share, self.settings.seed)

    def _row_picker(self) -> Any:
        linearisation, geometry, seed = self.linearisation, self.scan.geometry, self.settings.seed
        size = pool_size(self.scan.n_rows, self.width)
        if isinstance(linearisation, UserMoments):
            scorer = Scorer.build(linearisation, self.sketch, seed, is_rough=False)
            picker = RowPicker(scorer, size / self.scan.n_rows, size, seed)
            return partial(_pick_from_frames, picker, self.frames)
        if (
            isinstance(linearisation, TwoStageMoments)
            or linearisation.intercept != geometry.intercept
        ):
            linearisation = Linearisation()  # leverage among all the columns of X
            linearisation.intercept = geometry.intercept
        scorer = Scorer.build(linearisation, self.sketch, seed, is_rough=False, known=geometry)
        return RowPicker(
            scorer, size / self.scan.n_rows, size / max(geometry.whitener.shape[1], 1), seed
        )

    def _pooled_problem(self, picker: Any) -> Problem:
        pool = self.pool or self._timed(picker, Pool.merged)
        rows, multiplicity, count = pool.rows, 1 / pool.chance, self.scan.n_rows
        if (codes := pool.cluster_codes()) is not None:
            units, count = grouped_units(codes, "cluster"), self.scan.n_clusters
            units = replace(units, multiplicity=np.full(units.count, multiplicity[0]))
        else:
            if self.settings.weight_type == "frequency" and rows.weight is not None:
                multiplicity *= rows.weight
                rows = replace(rows, weight=None)
                count = round(self.scan.total_weight)
            units = Units(len(rows), multiplicity=multiplicity)
        if needs_own_container(self.fitted, self.settings):
            rows = self.frames(rows)
        problem = describe(
            self.fitted, rows, units, self.frames.names, self.width, self.settings, self.moments
        )
        return replace(problem, units_on_disk=count)

    def _summarised_problem(self) -> Problem:
        before = self.clock()
        rows, codes, model = summarise_clusters(
            self._linearisation(), self.partitions, self.scan, self.settings.seed
        )
        self.drawing_seconds = self.clock() - before
        units = grouped_units(codes, "cluster")
        problem = describe(
            self.fitted, rows, units, self.frames.names, self.width, self.settings, model
        )
        return replace(problem, units_on_disk=self.scan.n_clusters)
