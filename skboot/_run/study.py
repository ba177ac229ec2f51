"""The inputs of a run: the user's settings, and the fitted problem to resample."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from skboot._data.rows import Rows
from skboot._engines.base import Linearisation
from skboot._engines.target import Target, spell_labels
from skboot._engines.unwrap import Unwrapped
from skboot._sampling.units import Units
from skboot._typing import Array
from skboot._warnings import Finding

Clock = Callable[[], float]


@dataclass(frozen=True)
class Timeline:
    clock: Clock
    started: float  # when the budget begins: the end of the point fit
    point_fit_seconds: float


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

    def refits_transformers_of(self, parts: Unwrapped) -> bool:
        return self.preprocessing == "refit" and bool(parts.transformers)


@dataclass(frozen=True)
class Study:
    parts: Unwrapped
    target: Target
    params: Array
    labels: list[tuple[str, int]]
    column_names: list[str]  # of the model's input
    rows: Rows
    units: Units
    view: Linearisation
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
        return self.target.statistic is None and self.view.index is not None

    @property
    def is_batchable(self) -> bool:
        is_plain = self.target.statistic is None and not self.refits_transformers
        return self.view.is_exact and is_plain
