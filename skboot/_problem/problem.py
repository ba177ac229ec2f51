"""The inputs of a run: the arguments of `fit`, and the fitted problem to resample."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skboot._data.containers import count_rows, indexable, take_rows
from skboot._data.rows import Rows
from skboot._engines.linearisation import Linearisation
from skboot._engines.refit.engine import RefitEngine
from skboot._problem.settings import Settings
from skboot._sampling.units import Units
from skboot._typing import Array
from skboot._warnings import Finding
from skboot._wrapped.alignment import find_components
from skboot._wrapped.fitting import weight_keyword
from skboot._wrapped.names import Label, spell_labels
from skboot._wrapped.solvers import iteration_limits
from skboot._wrapped.target import Target
from skboot._wrapped.unwrap import Unwrapped, refit_template

Clock = Callable[[], float]


@dataclass(frozen=True)
class Timeline:
    clock: Clock = time.perf_counter
    started: float = 0.0  # when the budget begins: the end of the point fit
    point_fit_seconds: float = 0.0
    slow_little_fit: tuple[int, float] | None = None  # rows and seconds, if no more can be spared


@dataclass(frozen=True)
class FitInputs:
    """The arguments of `fit`, in the caller's containers."""

    X: Any
    y: Any
    sample_weight: Any
    clusters: Any
    strata: Any
    params: dict[str, Any]
    withheld: tuple[str, ...] = ()  # columns of the caller's X that other arguments named

    @property
    def target_name(self) -> str | None:
        y = self.y
        name = None if hasattr(y, "chunks") else getattr(y, "name", None)  # a Dask array's is a key
        name = getattr(y, "key", None) if name is None else name  # of a named column on disk
        return name if isinstance(name, str) else None

    def take(self, positions: Array) -> "FitInputs":
        """Some rows of what the estimator gets."""
        n_rows = count_rows(self.X)

        def taken(data: Any) -> Any:
            if count_rows(data) != n_rows:
                return data
            if isinstance(data, list):
                return [data[i] for i in positions]
            return take_rows(indexable(data), positions)

        params = {name: taken(value) for name, value in self.params.items()}
        return FitInputs(
            taken(self.X), taken(self.y), taken(self.sample_weight), None, None, params
        )


@dataclass(frozen=True)
class OnDisk:
    """The data for which a problem's rows stand, as a weighted sample or as a summary."""

    n_units: int
    read_seconds: float  # of one pass
    n_readers: int
    point_bias: Array | None  # of an estimate that is averaged over parts


@dataclass(frozen=True)
class Problem:
    settings: Settings
    parts: Unwrapped
    target: Target
    params: Array  # of the point fit
    labels: list[Label]
    column_names: list[str]  # of the model's input
    rows: Rows
    units: Units
    linearisation: Linearisation
    n_rows: int  # of the data, for which `rows` may only stand
    shared_fit_params: dict[str, Any] = field(default_factory=dict)
    block_size: int | None = None
    findings: tuple[Finding, ...] = ()  # those that need the caller's own arguments
    on_disk: OnDisk | None = None
    timeline: Timeline = Timeline()

    @property
    def names(self) -> list[str]:
        return spell_labels(self.labels, self.column_names)

    @property
    def is_slope(self) -> Array:
        return np.arange(self.params.size) >= self.target.intercepts(self.parts.model).size

    @property
    def tracks_coefficients(self) -> bool:
        return self.target.statistic is None and self.linearisation.index is not None

    @property
    def is_batchable(self) -> bool:
        is_plain = self.target.statistic is None and (
            self.linearisation.refits_steps or not self.target.has_steps
        )
        return self.linearisation.is_exact and is_plain

    @property
    def is_batched(self) -> bool:
        return self.is_batchable and self.settings.engine != "refit"

    @property
    def may_batch_statistic(self) -> bool:
        """If it turns out to depend on the coefficients alone."""
        settings, is_plain = (
            self.settings,
            self.linearisation.is_exact and not self.target.has_steps,
        )
        is_wanted = settings.engine != "refit" and not settings.paper_exact
        return is_plain and is_wanted and self.target.statistic is not None

    def params_of(self, columns: Array) -> Array:
        """The coefficients of some design columns, if coefficients are what is tracked."""
        selected = np.zeros(self.params.size, dtype=bool)
        if self.tracks_coefficients and self.linearisation.index is not None:
            selected[self.linearisation.index[:, columns]] = True
        return selected

    def refit_engine(self) -> RefitEngine:
        model, is_pipeline = self.parts.model, self.target.has_steps
        template = refit_template(self.parts.whole if is_pipeline else model)
        return RefitEngine(
            template,
            self.target,
            self.params.size,
            getattr(model, "classes_", None),
            self.shared_fit_params,
            is_pipeline,
            repeats_rows=is_pipeline or weight_keyword(template) is None,
            components=find_components(self.parts, is_pipeline, self.target.statistic),
            iteration_limits=iteration_limits(template, model, self.units.ungrouped().total),
        )
