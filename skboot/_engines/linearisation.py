"""What is known of a model: each row's score, and the protocols for what else it can do."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from skboot._data.geometry import Geometry
from skboot._data.matrices import as_float, dense
from skboot._data.rows import Rows, Sample
from skboot._engines.base import Behaviour, Engine, FitLog
from skboot._typing import Array, Matrix

if TYPE_CHECKING:
    from skboot._engines.influence import Influence

_HEAD_ROWS = 200  # enough for a typical scale or a hint at the link; nothing is proved on them


@dataclass(frozen=True)
class Fitted:
    """A fitted estimator and its rows, from which a reader builds a `Linearisation`."""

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
        """A few evenly spaced rows."""
        return self.rows[np.arange(0, len(self.rows), max(len(self.rows) // _HEAD_ROWS, 1))]


@dataclass(frozen=True)
class PilotSample:
    """Weighted rows that stand for the data and hold every rare direction of the design."""

    sample: Sample
    geometry: Geometry
    # (outputs, 1 + columns): the sum of all rows' scores. None if `sample` holds all rows.
    descent: Array | None
    total_weight: float
    is_at_optimum: bool  # whether skboot made the point fit itself
    n_clusters: int | None  # None when the units are rows

    def centred_descent(self, intercept: bool) -> Array:
        """`descent` for the centred design, as a flat vector."""
        assert self.descent is not None
        descent = self.descent.copy()
        descent[:, 1:] -= np.outer(descent[:, 0], self.geometry.centre)
        return descent[:, int(not intercept) :].ravel()


@dataclass(frozen=True)
class Optimum:
    """What a known loss says of the point fit, and the batched engine that resamples it."""

    engine: Engine | None = None
    gap: Array | None = None  # (params,): the optimum minus the point fit
    separated: Array | None = None  # (params,): those that the best fit sends to infinity
    is_held_by_penalty: bool = False  # whether only the penalty keeps those finite
    is_settled_by_penalty: bool = False  # whether the penalty decides all that the data leave open
    separating: Array | bool = True  # (design columns,): of collinear ones, those that cause it
    influence: "Influence | None" = None  # against the Hessian, if a wide one has been inverted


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
        """Make one pass. If it `is_only` pass that the fit needs, it draws the pool too."""

    def pool(self, function: Callable[[Rows], Any]) -> tuple[Sample, Any]:
        """Draw weighted rows that stand for the data and hold every rare direction.

        The same pass sums `function` over all rows.
        """


class Linearisation:
    """Row i moves the estimate by about H^-1 x_i r_i, where H = X' diag(c) X.

    x_i is the row of the design, r_i its residual and c_i its curvature, so x_i r_i is its score.
    This base class knows nothing of the estimator, and gives every row the same residual. A rough
    linearisation only costs precision, since it steers nothing but sampling, checks and control
    variates. The protocols below say what else a subclass can do.
    """

    intercept = True  # whether the design gets a constant column
    index: Array | None = None  # (outputs, design columns): the position of each coefficient
    is_linear = False  # whether the fit is known to see X only through the linear predictor
    is_least_squares = False  # whether the residual is y minus the prediction
    most_units_for_tb = 0  # up to this many, only TB shows all of the estimator's noise
    note_on_disk: str | None = None

    def design(self, rows: Rows) -> Matrix:
        """(rows, columns), without the constant."""
        return as_float(rows.X)

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        """The residuals (rows, outputs) and the curvatures (rows,), before sample weights.

        A model that can only guess may give the residuals' sizes without their signs.
        """
        return np.ones((len(rows), 1)), np.ones(len(rows))

    def signed_residuals(self, rows: Rows, X: Matrix) -> Array:
        """(rows, outputs): the best guess at the residuals that keeps their signs."""
        return self.terms(rows, X)[0]

    def published(self, blocks: Array) -> Array:
        """Map coefficients (..., outputs of `terms`, design columns) to the outputs of `index`."""
        return blocks

    def columns_of_coefficients(self, columns: list[str]) -> list[str] | None:
        """The names for the entries of `coef_`; None if it is known to follow another order."""
        return columns


@runtime_checkable
class HasKnownScores(Protocol):
    """`terms` gives the estimator's true scores, and a batched engine can resample it."""

    def examine(self, pilot: PilotSample) -> Optimum: ...

    def behaviour_of_refits(self, probed: Behaviour) -> Behaviour | None:
        """What theory says of its refits, in place of what a probe found; None if nothing."""


@runtime_checkable
class FitsInPasses(Protocol):
    """The fit of all rows can be computed from a few passes over data on disk."""

    def fit_in_passes(self, estimator: Any, passes: Passes) -> Linearisation | None:
        """Turn a fit on the sketch into that of all rows. May return their linearisation."""


@runtime_checkable
class MinimisesLoss(Protocol):
    """The fit minimises a known, smooth loss, so its design predicts the bias of subsamples."""

    def penalties(self, total_weight: float) -> Array:
        """The strength of the L2 penalty on each coefficient, as a flat vector."""


@runtime_checkable
class HasWorkingRows(Protocol):
    """A least-squares problem has the same scores and Hessian, as in a GLM's Newton step.

    Such a model sees a cluster only through the second moments of that problem's rows.
    """

    def working_rows(self, rows: Rows) -> tuple[Array, Array]:
        """That problem's [X, response] and weights."""

    def of_working_rows(self, total_weight: float) -> Linearisation | None:
        """That problem's linearisation; None if it is the estimator's own."""

    def with_penalty_weights(self, rows: Rows, sample_weights: Array) -> Rows:
        """Working rows with the users' weights that they stand for, if the penalty needs them."""


@runtime_checkable
class IsFunctionOfMeans(Protocol):
    """The estimate depends on the rows only through some weighted means."""

    def unit_sums(self, sample: Sample) -> Matrix:
        """(units, 1 + means): each unit's weight, and its weighted sums."""

    def combine(self, means: Array, log: FitLog) -> Array:
        """The parameters (resamples, params), from the means (resamples, means)."""


@runtime_checkable
class RefitsSteps(Protocol):
    """Its batched engine refits the transformers in `Fitted.steps` within each replicate."""

    def refit_steps(self, means: Array, covariances: Array) -> None:
        """Turn each replicate's moments of [X, y] into those after the steps, in place."""


@runtime_checkable
class IsDifferentiated(Protocol):
    """Its scores come from numerical derivatives of a user's function, which may be slow."""

    n_calls: int  # of the function, before the first replicate

    def call(self) -> object:
        """Call the function once."""


@runtime_checkable
class HasResiduals(Protocol):
    """A black box whose prediction is known, so that y minus it can stand for the residual."""

    def prediction(self, X: Matrix) -> Array:
        """(rows, outputs)."""


@runtime_checkable
class HasSingleIndex(Protocol):
    """A black box whose loss is an unknown function of one number for each row and output."""

    classes: Array | None  # None for a regression

    def signed_index(self, rows: Rows, X: Matrix) -> tuple[Array, Array | float]:
        """(rows, outputs): that number, a residual or a margin; and the sign of the row's score."""


def columns_and_target(rows: Rows) -> Array:
    """[X, y] as one dense array."""
    return np.column_stack([dense(as_float(rows.X)), np.asarray(rows.y, dtype=np.float64)])
