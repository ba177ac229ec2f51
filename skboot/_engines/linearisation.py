"""What is known of a model: each row's influence and, if that is exact, a batched engine."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from skboot._data.geometry import Geometry
from skboot._data.matrices import as_float, dense
from skboot._data.rows import Rows, Sample
from skboot._engines.base import Engine
from skboot._typing import Array, Matrix


@dataclass(frozen=True)
class Fitted:
    """What a model's reader is given."""

    estimator: Any
    rows: Rows
    multiplicity: Array | None = None
    is_weighted: bool = False  # whether the user gave weights
    steps: tuple[Any, ...] = ()  # the transformers of X, if they alone are refitted each time

    @property
    def weights(self) -> Array:
        return self.rows.weight_or_ones * (1 if self.multiplicity is None else self.multiplicity)

    @property
    def head(self) -> Rows:
        """About 200 evenly spaced rows."""
        return self.rows[np.arange(0, len(self.rows), max(len(self.rows) // 200, 1))]


@dataclass(frozen=True)
class PilotSample:
    """Rows that stand for the data and hold every rare direction."""

    sample: Sample
    geometry: Geometry
    # Over all rows, the weighted sum of residual times [1, x]; None if `sample` holds them all.
    descent: Array | None
    total_weight: float
    is_at_optimum: bool  # whether skboot made the point fit itself
    is_own_fit_biased: bool  # whether resampling about a subsample's own fit would bias an SE
    paper_exact: bool
    n_clusters: int | None  # None when the units are rows

    def centred_descent(self, intercept: bool) -> Array:
        """`descent`, flat, for the centred design."""
        assert self.descent is not None
        descent = self.descent.copy()
        descent[:, 1:] -= np.outer(descent[:, 0], self.geometry.centre)
        return descent[:, int(not intercept) :].ravel()


@dataclass(frozen=True)
class Optimum:
    """What a known loss says of the point fit, and the engine that resamples it."""

    engine: Engine | None = None
    gap: Array | None = None  # (params,): the optimum minus the point fit
    separated: Array | None = None  # (params,): those that the best fit sends to infinity
    is_held_by_penalty: bool = False  # whether only the penalty keeps those finite
    is_settled_by_penalty: bool = False  # whether it decides all that the data leave open
    separating: Array | bool = True  # (design columns,): of collinear ones, those that cause it


class Passes(Protocol):
    """Data on disk, after a first pass."""

    geometry: Geometry
    sketch: Sample
    n_rows: int
    total_weight: float
    class_weights: dict[Any, float]
    lowest_y: float

    def reduce(
        self, function: Callable[[Rows], Any], merge: Any = operator.add, is_only: bool = False
    ) -> Any:
        """One pass. If it `is_only` one that the fit needs, it draws the pool too."""

    def pool(self) -> Sample:
        """Rows that stand for the data and hold every rare direction."""


class Linearisation:
    """Row i's influence on the estimate is (X' C X)^-1 x_i r_i, for curvatures C and residuals r.

    This base class knows nothing of the estimator. A rough linearisation costs precision, never
    consistency: it only steers sampling, checks and control variates.
    """

    intercept = True
    index: Array | None = None  # (outputs, design columns): the position of each coefficient
    classes: Array | None = None
    is_exact = False  # whether these are the true influence values, and there is a batched engine
    is_linear = False  # whether the fit is known to see X only through the coefficients
    is_least_squares = False  # whether the residual is y minus the prediction
    is_reordered = False  # whether `coef_` is known to follow another order than the columns
    has_residual = True  # whether `terms` gives residuals with their signs
    has_single_index = False  # whether only `signed_index` is known, and not the loss on it
    has_own_design = False  # whether `design` gives other columns than X
    has_known_bias = False  # whether the design alone predicts the bias of small subsamples
    reads_container = False  # whether it needs `Rows.native`
    can_summarise = False  # whether it sees a cluster only through the moments of `working_rows`
    penalty_per_weight = False  # whether a penalty is set against the mean loss
    refits_steps = False  # whether its engine accounts for `Fitted.steps`
    refits_smoothly = True  # whether, being exact, it needs no probe but of its solver
    is_always_smooth = False  # though a refit's probe may find small steps
    weights_are_rows = True  # whether an exact model takes weights for repeated rows
    most_units_for_tb = 0  # up to this many, only TB shows all of the estimator's noise
    note_on_disk: str | None = None

    def design(self, rows: Rows) -> Matrix:
        return as_float(rows.X)

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        """Residuals (rows, outputs) and curvatures (rows,), before sample weights."""
        return np.ones((len(rows), 1)), np.ones(len(rows))

    def influence_residual(self, rows: Rows, X: Matrix) -> Array:
        """Residuals with their signs, where `terms` may give only sizes."""
        return self.terms(rows, X)[0]

    def published(self, blocks: Array) -> Array:
        """Coefficients (..., outputs of `terms`, design columns) in the outputs of `index`."""
        return blocks

    def signed_index(self, rows: Rows, X: Matrix) -> tuple[Array, Array | float]:
        """(rows, outputs): the one number on which each loss depends, and the sign of its pull."""
        raise NotImplementedError

    def examine(self, pilot: PilotSample) -> Optimum:
        return Optimum()

    def fit_in_passes(self, estimator: Any, passes: Passes) -> "Linearisation | None":
        """Turn a fit on the sketch into that of all rows. May return their linearisation."""
        raise NotImplementedError

    def working_rows(self, rows: Rows) -> tuple[Array, Array]:
        """[X, response] and the weights of a least-squares problem with the same influence."""
        return np.column_stack([dense(as_float(rows.X)), np.asarray(rows.y)]), rows.weight_or_ones

    def of_working_rows(self, total_weight: float) -> "Linearisation | None":
        """The linearisation of that problem, if it isn't the estimator's own."""
        return None
