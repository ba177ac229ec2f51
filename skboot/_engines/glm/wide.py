"""The batched engine for GLMs of hundreds or thousands of parameters.

Only the pilot sample's Hessian is formed. Its inverse preconditions nonlinear conjugate gradients,
which run on many replicates at once and take two matrix products a step.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skboot._data.geometry import Geometry, whiten
from skboot._data.matrices import dense, stored_width
from skboot._data.rows import Rows, Sample
from skboot._engines.base import NOISE_CELLS, Engine, FitLog, Resampler
from skboot._engines.glm.engine import loss_of
from skboot._engines.glm.families import Tweedie
from skboot._engines.glm.model import GLM
from skboot._engines.glm.optimum import keeps_curvature
from skboot._engines.glm.wide_solver import WideSolver
from skboot._engines.influence import Influence
from skboot._engines.linearisation import Optimum, PilotSample
from skboot._typing import Array
from skboot.tuning._costs import Costs

# Replicates times outputs in one block. A judgement: matrix products are slow on fewer columns, and
# with more a run overshoots its goal by more.
_WIDE_PREDICTORS_AT_ONCE = 64
# The rest are rough figures for `nominal_costs`, which the planner uses to compare plans without
# the clock. They are judgements, and an error in them costs time but not validity.
_USUAL_WIDE_STEPS = 7  # of conjugate gradients, for one replicate
_WIDE_SECONDS_PER_FLOP = 1.3e-11  # a dense matrix product at about 75 GFLOP/s
_WIDE_SECONDS_PER_PREDICTOR = 1e-8  # to turn one row's predictor into its residual
_SPARSE_PRODUCT_SLOWDOWN = 10  # a stored entry's cost, relative to that in a dense product
_WIDE_SETUP_IN_REPLICATES = 5  # the cost of preparing a subsample


@dataclass(frozen=True)
class WideEngine(Engine):
    model: GLM
    geometry: Geometry
    centre: Array  # centred coefficients, a Newton step from the point fit
    inverse: Array  # of the pilot's Hessian, in the precision of the iterations
    lost: Array  # (params,): a mask of those that separation sends to infinity
    is_centre_optimal: bool  # whether that step can be trusted to end at the optimum
    is_recentred: bool = False

    def recentred(self) -> "WideEngine | None":
        return replace(self, is_recentred=True) if self.is_centre_optimal else None

    def block_size(self, n_units: int) -> int:
        return int(
            np.clip(_WIDE_PREDICTORS_AT_ONCE // len(self.centre), 1, max(NOISE_CELLS // n_units, 1))
        )

    def nominal_costs(self, rows: Rows, n_units: int, n_params: int, paper_draws: bool) -> Costs:
        # Each step makes two products with the design, at two operations for each entry.
        flops = (
            4 * stored_width(rows.X) * (_SPARSE_PRODUCT_SLOWDOWN if sparse.issparse(rows.X) else 1)
        )
        per_row = (
            _USUAL_WIDE_STEPS
            * len(self.centre)
            * (flops * _WIDE_SECONDS_PER_FLOP + _WIDE_SECONDS_PER_PREDICTOR)
        )
        per_unit, overhead = (
            per_row * len(rows) / n_units,
            _USUAL_WIDE_STEPS * 2 * n_params**2 * _WIDE_SECONDS_PER_FLOP,
        )
        setup = _WIDE_SETUP_IN_REPLICATES * per_unit
        return Costs(overhead, per_unit, overhead, setup, 1.0, overhead + per_unit * n_units)

    def params(self, theta: Array) -> Array:
        return self.model.params(self.geometry.to_raw(theta))

    def fit(self, sample: Sample, log: FitLog) -> Array:
        return self.params(WideSolver(self, sample, is_tilted=False).optimum())

    def resampler(
        self, sample: Sample, log: FitLog, exact: bool, own_fit: Array | None = None
    ) -> Resampler:
        if self.is_recentred:
            return WideSolver(self, sample, is_tilted=True)
        centre = WideSolver(self, sample, is_tilted=False).optimum()
        return WideSolver(replace(self, centre=centre), sample, is_tilted=True)


def examine_wide(model: GLM, pilot: PilotSample) -> Optimum:
    """Do what `examine_optimum` does, but with one factorisation and one Newton step.

    The pilot sample is never fitted, so separation is looked for one column at a time.
    """
    geometry, start = pilot.geometry, pilot.geometry.to_centred(model.theta)
    loss, _ = loss_of(model, geometry, pilot.sample)
    point, penalty = loss.at(start), model.penalties(pilot.total_weight)
    if model.is_least_squares:
        hessian = np.kron(np.eye(len(start)), geometry.gram)
    else:
        # The rounding of single precision would hide a direction that the data don't span.
        is_single = geometry.is_well_conditioned and not geometry.null.size
        hessian = loss.hessian(point, np.float32 if is_single else np.float64)
    hessian[np.diag_indices_from(hessian)] += penalty
    basis = whiten(hessian)[0]
    descent = (
        loss.descent(point) if pilot.descent is None else pilot.centred_descent(model.intercept)
    )
    step = basis @ (basis.T @ (descent - penalty * start.ravel())) * (not pilot.is_at_optimum)
    influence = Influence(model, geometry, basis)
    separated, is_penalised = _separated(model, pilot.sample.rows), bool(model.penalty.all())
    centre, lost = start + step.reshape(start.shape), separated & (not is_penalised)
    is_optimal = keeps_curvature(model, loss, centre - start)
    engine = WideEngine(model, geometry, centre, influence.inverse, lost, is_optimal)
    # Least squares has the design's own Hessian, and several outputs have no single one.
    shared = influence if len(start) == 1 and not model.is_least_squares else None
    gap = engine.params(centre - start)
    return Optimum(engine, gap, separated, is_penalised, is_penalised, influence=shared)


def _separated(model: GLM, rows: Rows) -> Array:
    """Return a mask (params,) of the coefficients whose column alone separates the outcomes.

    That is so if the rows in which the column exceeds its minimum (for sparse X, is nonzero and
    of one sign) lack some class or, for a Tweedie model, have no positive y.
    """
    separated = np.zeros(model.positions.size, dtype=bool)
    if rows.y is None or (model.classes is None and not isinstance(model.family, Tweedie)):
        return separated
    y, X = rows.y.reshape(-1, 1), rows.X
    is_raised = X != 0 if sparse.issparse(X) else X.min(axis=0) < X
    outcomes = y > 0 if model.classes is None else y == model.classes
    counts = dense(
        is_raised.T.astype(np.float32)
        @ np.column_stack([np.ones(len(y)), outcomes]).astype(np.float32)
    )
    is_separating = (counts[:, 0] > 0) & (counts[:, 1:] == 0).any(axis=1)
    if sparse.issparse(X):
        is_separating &= ((X < 0).sum(axis=0) == 0) | ((X > 0).sum(axis=0) == 0)
    separated[model.positions[:, int(model.intercept) :][:, is_separating]] = True
    return separated
