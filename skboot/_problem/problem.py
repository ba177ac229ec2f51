"""The inputs of a run: the user's settings, and the fitted problem to resample."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from skboot._data.containers import count_rows, indexable, take_rows
from skboot._data.rows import Rows
from skboot._engines.base import Linearisation
from skboot._engines.refit.engine import RefitEngine
from skboot._sampling.units import Units
from skboot._typing import Array
from skboot._warnings import Finding
from skboot._wrapped.alignment import find_components
from skboot._wrapped.fitting import weight_keyword
from skboot._wrapped.names import spell_labels
from skboot._wrapped.solvers import iteration_limits
from skboot._wrapped.target import Target
from skboot._wrapped.unwrap import Unwrapped, refit_template

Clock = Callable[[], float]


@dataclass(frozen=True)
class Timeline:
    clock: Clock
    started: float  # when the budget begins: the end of the point fit
    point_fit_seconds: float


@dataclass(frozen=True)
class FitInputs:
    """The arguments of `fit`, in the caller's containers."""

    X: Any
    y: Any
    sample_weight: Any
    clusters: Any
    strata: Any
    params: dict[str, Any]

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
class Settings:
    """`BootstrapSE`'s parameters, checked, with None for "auto"."""

    time_budget: float | None
    rtol: float | None
    method: str | None
    subsample_size: int | None
    n_subsamples: int | None
    n_resamples: int | None
    sampling: str | None
    engine: str | None
    statistic: Any
    weight_type: str
    block_size: int | str | None
    preprocessing: str
    n_jobs: int | None
    seed: int

    @property
    def paper_exact(self) -> bool:
        return self.sampling == "uniform"

    @property
    def asks_for_thinning(self) -> bool:
        return self.method == "tb" and self.sampling == "leverage"

    @property
    def leaves_plan_open(self) -> bool:
        sizes = (self.subsample_size, self.n_subsamples, self.n_resamples)
        return not any((self.method, self.sampling, *sizes))

    def is_weighted(self, rows: Rows) -> bool:
        """Whether the user gave weights; frequencies leave the rows to become multiplicities."""
        return rows.weight is not None or self.weight_type == "frequency"

    def refits_transformers_of(self, parts: Unwrapped) -> bool:
        has_steps = bool(parts.transformers or parts.y_transformers)
        return bool(parts.samplers) or (self.preprocessing == "refit" and has_steps)


@dataclass(frozen=True)
class Problem:
    parts: Unwrapped
    target: Target
    params: Array
    labels: list[tuple[str, int]]
    column_names: list[str]  # of the model's input
    rows: Rows
    units: Units
    linearisation: Linearisation
    shared_fit_params: dict[str, Any] = field(default_factory=dict)
    refits_transformers: bool = False
    block_size: int | None = None
    notes: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    # For data on disk, `rows` is a weighted sample of them, or a summary.
    rows_on_disk: int | None = None
    units_on_disk: int | None = None
    point_bias: Array | None = None  # of an estimate that is averaged over parts
    read_time: float = 0.0
    n_readers: int = 1

    @property
    def names(self) -> list[str]:
        return spell_labels(self.labels, self.column_names)

    @property
    def tracks_coefficients(self) -> bool:
        return self.target.statistic is None and self.linearisation.index is not None

    @property
    def is_batchable(self) -> bool:
        is_plain = self.target.statistic is None and not self.refits_transformers
        return self.linearisation.is_exact and is_plain

    def refit_engine(self) -> RefitEngine:
        model, is_pipeline = self.parts.model, self.refits_transformers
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
