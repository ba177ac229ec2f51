"""The inputs of a run: the arguments of `fit`, and the fitted problem to resample."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from skboot._budget import Budget
from skboot._data.containers import count_rows, take_by_row
from skboot._data.rows import Rows
from skboot._engines.linearisation import HasKnownScores, Linearisation, MinimisesLoss, RefitsSteps
from skboot._engines.refit.engine import RefitEngine
from skboot._engines.refit.pace import Pace
from skboot._own_estimator import HasRowScores, described
from skboot._problem.request import Request
from skboot._problem.settings import Settings
from skboot._sampling.replicate_weights import ReplicateWeights
from skboot._sampling.units import Units
from skboot._typing import Array
from skboot._warnings import Finding
from skboot._wrapped.alignment import find_components
from skboot._wrapped.factors import Factor
from skboot._wrapped.fitting import weight_keyword
from skboot._wrapped.names import Label, spell_labels
from skboot._wrapped.penalties import has_l1_penalty, has_penalty
from skboot._wrapped.solvers import iteration_limits
from skboot._wrapped.target import Target
from skboot._wrapped.unwrap import Unwrapped, refit_template


@dataclass(frozen=True)
class FitInputs:
    """The arguments of `fit`, in the caller's containers."""

    X: Any
    y: Any
    sample_weight: Any
    clusters: Any
    strata: Any
    params: dict[str, Any]
    replicate_weights: Any = None
    population_size: Any = None
    unsampled: Any = None  # 1 - n / N in a finite population: one number, or one for each row
    n_dropped: Array | None = None  # as in `Labels`
    withheld: tuple[str, ...] = ()  # columns of the caller's X that other arguments named
    shared: tuple[str, ...] = ()  # those that they named, but that the estimator needs too
    formula: dict[str, Any] | None = None  # what the fit stores of one
    findings: tuple[Finding, ...] = ()  # on what was done to the caller's inputs

    @property
    def target_name(self) -> str | None:
        y = self.y
        name = None if hasattr(y, "chunks") else getattr(y, "name", None)  # a Dask array's is a key
        name = getattr(y, "key", None) if name is None else name  # of a named column on disk
        return name if isinstance(name, str) else None

    def take(self, positions: Array) -> "FitInputs":
        """Return the estimator's arguments for some rows, without the clusters and strata."""
        taken = partial(take_by_row, positions=positions, n_rows=count_rows(self.X))
        params = {name: taken(value) for name, value in self.params.items()}
        return FitInputs(
            taken(self.X), taken(self.y), taken(self.sample_weight), None, None, params
        )


@dataclass(frozen=True)
class OnDisk:
    """Facts about data on disk, of which a problem's rows are a weighted sample or a summary."""

    read_seconds: float  # of one pass
    n_readers: int
    point_bias: Array | None  # (params,): the bias of an estimate that averages fits on parts


@dataclass(frozen=True)
class RawRows:
    """Some or all rows of a table on disk, as the estimator's first step got them."""

    X: Any  # None if the model got only numbers
    is_plain: bool  # whether they were converted to pandas frames with NumPy's types


@dataclass(frozen=True)
class Absorbed:
    """A fit with fixed effects, whose demeaned rows and inner model a problem describes."""

    fitted: Any  # the user's estimator, with its wrappers
    level: dict[str, Any] | None  # the error of a Poisson model's average effect
    held: list[str]  # a formula's columns that never change within the levels of some factor


@dataclass(frozen=True)
class Term:
    """One term of the variance: the units that it resamples, and the rows that stand for them."""

    rows: Rows
    units: Units
    linearisation: Linearisation
    n_units: int  # in the data; on disk, `units` may be a sample of them or unions of them


@dataclass(frozen=True)
class Problem:
    """The point fit and its data. `rows`, `units` and `linearisation` are those of one term."""

    settings: Settings
    request: Request
    pace: Pace
    parts: Unwrapped
    target: Target
    params: Array  # of the point fit
    labels: list[Label]
    column_names: list[str]  # of the model's input
    rows: Rows
    units: Units
    linearisation: Linearisation
    n_rows: int  # in the data; `rows` may be only a sample or a summary of them
    shared_fit_params: dict[str, Any] = field(default_factory=dict)
    block_size: int | None = None
    findings: tuple[Finding, ...] = ()  # from the checks that need the caller's own arguments
    on_disk: OnDisk | None = None
    absorbed: Absorbed | None = None
    replicate_weights: ReplicateWeights | None = None
    raw_rows: RawRows | None = None
    terms: tuple[Term, ...] = ()  # one; or for two-way clusters A, B and their intersections
    n_units: int = 0
    factors: tuple[Factor, ...] = ()  # the encoded columns

    def of_term(self, number: int) -> "Problem":
        """Return the problem with the rows, units and linearisation of that variance term."""
        return replace(self, **vars(self.terms[number]))

    @property
    def budget(self) -> Budget:
        return self.pace.budget

    @property
    def names(self) -> list[str]:
        return spell_labels(self.labels, self.column_names)

    @property
    def is_slope(self) -> Array:
        """The mask (params,) of the parameters that aren't intercepts."""
        return np.arange(self.params.size) >= self.target.intercepts(self.parts.model).size

    @cached_property
    def trials(self) -> Array | None:
        """(params,): the effective number of rows behind each, if they are shares of rows."""
        if self.target.statistic is not None:
            return None
        return described(self.parts.model)._trials(self.settings.weight_type == "frequency")

    @property
    def has_thresholds(self) -> bool:
        """Whether the model's own values move in steps, as a quantile does."""
        return described(self.parts.model)._moves_in_steps

    @property
    def tracks_coefficients(self) -> bool:
        """Whether the parameters are the model's coefficients, with known design columns."""
        return self.target.statistic is None and self.linearisation.index is not None

    @cached_property
    def has_known_scores(self) -> bool:
        """Whether the linearisation gives the parameters' true scores, and not a guess."""
        model, target = self.linearisation, self.target
        covers_steps = not target.has_steps or isinstance(model, RefitsSteps)
        return isinstance(model, HasKnownScores) and covers_steps and target.statistic is None

    @property
    def has_known_loss(self) -> bool:
        """Whether those scores come from a known, smooth loss, as a GLM's do."""
        return self.has_known_scores and isinstance(self.linearisation, MinimisesLoss)

    @property
    def is_solved_in_batches(self) -> bool:
        """Whether it is certain already that no replicate will be a refit."""
        return self.has_known_scores and self.settings.engine != "refit"

    @property
    def is_statistic_of_known_model(self) -> bool:
        is_known = isinstance(self.linearisation, HasKnownScores) and not self.target.has_steps
        return is_known and self.target.statistic is not None

    @property
    def has_row_scores(self) -> bool:
        """Whether the model gives its rows' scores at any parameters, and decides the estimate."""
        model = self.parts.model
        is_read = self.rows.X.shape[1] and self.on_disk is None and not self.target.has_steps
        return bool(is_read and isinstance(model, HasRowScores) and model._has_row_scores())

    @property
    def may_be_batched(self) -> bool:
        """Whether the batched engine serves it, or may do so once the pilot has tested it."""
        return self.has_known_scores or self.is_statistic_of_known_model or self.has_row_scores

    def check_weights_of_refits(self) -> None:
        """Refuse settings that would pass counts as weights to a refit that takes none."""
        request, has_steps = self.request, self.target.has_steps
        needs_weights = request.method in ("blb", "sdb") or request.sampling == "leverage"
        if needs_weights and (has_steps or weight_keyword(self.parts.model) is None):
            what = "a refitted transformer" if has_steps else type(self.parts.model).__name__
            raise ValueError(
                f"BLB, SDB and leverage sampling pass counts as sample_weight, which {what} "
                "doesn't take. Use method='auto', 'sb' or 'tb', with sampling='auto'."
            )

    @cached_property
    def n_unread_coefficients(self) -> int:
        """The width of an unpenalised linear model whose columns `rows.X` lacks; otherwise 0.

        A fit of such a model needs more rows than this, although the pilot sees no design.
        """
        model, width = self.parts.model, len(self.column_names)
        is_linear = np.shape(getattr(model, "coef_", 0))[-1:] == (width,)
        is_unread = is_linear and not self.rows.X.shape[1]
        return width if is_unread and not (has_penalty(model) or has_l1_penalty(model)) else 0

    def params_of(self, columns: Array) -> Array:
        """Return the mask (params,) of the coefficients of some design columns.

        It selects nothing if the parameters aren't coefficients.
        """
        selected = np.zeros(self.params.size, dtype=bool)
        if self.tracks_coefficients and self.linearisation.index is not None:
            selected[self.linearisation.index[:, columns]] = True
        return selected

    def settings_for(self, scheme: str = "tb") -> str:
        """For a message: how to change the user's settings so that TB or SB runs."""
        request, is_tb = self.settings.request, scheme == "tb"
        clashes = {
            "sampling='leverage'": request.sampling == "leverage",
            "subsample_size": is_tb and request.subsample_size,
            "n_subsamples": is_tb and request.n_subsamples,
            "n_resamples": not is_tb and request.n_resamples,
        }
        dropped = " and ".join(name for name, is_set in clashes.items() if is_set)
        place = " on data in memory" * bool(is_tb and self.on_disk)
        return f"method={scheme!r}{f' without {dropped}' * bool(dropped)}{place}"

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
