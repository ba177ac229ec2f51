"""The fit of a GLM to all the data on disk, with one pass over them for each Newton step."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skboot._data.geometry import column_scales
from skboot._data.matrices import chunks, stored_width
from skboot._data.rows import Rows, Sample
from skboot._engines.glm.engine import GLMEngine
from skboot._engines.glm.families import Tweedie
from skboot._engines.glm.minimum import refine_basis
from skboot._engines.glm.model import GLM, balanced_factors
from skboot._engines.glm.newton import Problems, iterate
from skboot._engines.linearisation import Passes
from skboot._typing import Array
from skboot._wrapped.target import set_coefficients

# A judgement. Under separation about 21 passes go by until a direction is flat (see `minimum`);
# a much higher limit would only delay the error.
_MAX_NEWTON_PASSES = 40
# The fit has converged when no coefficient's step changes the predictor by more than this, in root
# mean square. That step is still taken, and leaves an error of about its square, 1e-14.
_PREDICTOR_TOLERANCE_ON_DISK = 1e-7


def fit_glm(model: GLM, estimator: Any, passes: Passes) -> None:
    """Set the coefficients of `estimator`, which was fitted to the sketch, to the optimum."""
    engine = _engine(model, passes)
    start = engine.start
    if not model.is_least_squares:  # the pool holds every rare level, and so gives a close start
        # The sketch's slopes are dropped, since they are infinite if only the sketch is separated.
        if model.classes is not None or model.intercept:
            start = np.where(np.arange(start.shape[1]) < model.intercept, start, 0)
        start = replace(engine, start=start).minimum(engine.loss(passes.pool())[0]).theta
    problem, position = _LossOnDisk(engine, passes), start.reshape(-1, 1)
    theta, _ = iterate(problem, position, problem.descent_at(position), _MAX_NEWTON_PASSES)
    _set_coefficients(estimator, engine, theta.reshape(start.shape), problem.n_passes)


def _engine(model: GLM, passes: Passes) -> GLMEngine:
    family = model.family
    power = family.power if isinstance(family, Tweedie) else 0
    if (power > 0 > passes.lowest_y) or (power >= 2 and passes.lowest_y == 0):
        raise ValueError(f"y has the value {passes.lowest_y:g}, outside the range of the loss.")
    if model.classes is not None and model.balanced:
        totals = np.array([passes.class_weights[label] for label in model.classes.tolist()])
        model = replace(model, balanced=False, class_factors=balanced_factors(totals))
    return GLMEngine.build(model, passes.geometry, passes.sketch)


def _derivatives(engine: GLMEngine, theta: Array, rows: Rows) -> Array:
    """Return these rows' unpenalised descent as row 0, and their Hessian as the rows below it.

    Least squares gets only row 0, since its Hessian is the Gram matrix of the first pass.
    """
    is_quadratic = engine.model.is_least_squares
    total = np.zeros((1 if is_quadratic else 1 + theta.size, theta.size))
    for chunk in chunks(len(rows), stored_width(rows.X)):
        part = rows[chunk]
        loss, _ = engine.loss(Sample(part, np.ones(len(part))))
        with np.errstate(all="ignore"):
            point = loss.at(theta)
            total[0] += loss.descent(point)
            if not is_quadratic:
                total[1:] += loss.hessian(point)
    return total


class _LossOnDisk(Problems):
    """A batch of one. Each evaluation is a pass, which also gives a fresh Hessian."""

    def __init__(self, engine: GLMEngine, passes: Passes) -> None:
        self.engine, self.passes, self.n_passes = engine, passes, 0
        self.penalty = engine.model.penalties(passes.total_weight)
        self.is_quadratic = engine.model.is_least_squares

    def descent_at(self, position: Array, fraction: Array | None = None) -> Array:
        if self.n_passes == _MAX_NEWTON_PASSES:
            raise ValueError(
                f"The fit did not converge in {_MAX_NEWTON_PASSES} passes over the data. "
                "Look for separation, or add a penalty."
            )
        self.n_passes += 1
        derivatives = partial(_derivatives, self.engine, position.reshape(self.engine.start.shape))
        self._sums = self.passes.reduce(derivatives, is_only=self.is_quadratic)
        return self._sums[0][:, None] - self.penalty[:, None] * position

    def newton_step(self, descent: Array) -> tuple[Array, Array]:
        gram, n_outputs = self.passes.geometry.gram, len(self.engine.start)
        hessian = np.kron(np.eye(n_outputs), gram) if self.is_quadratic else self._sums[1:]
        basis, _ = refine_basis(self.engine.typical_basis, hessian + np.diag(self.penalty))
        step = basis @ (basis.T @ descent)
        if self.is_quadratic:
            return step, np.zeros(1)
        column_rms = np.tile(column_scales(gram), n_outputs) / np.sqrt(self.passes.total_weight)
        change = np.abs(step * column_rms[:, None]).max(axis=0, initial=0)
        return step, change / _PREDICTOR_TOLERANCE_ON_DISK


def _set_coefficients(estimator: Any, engine: GLMEngine, theta: Array, n_passes: int) -> None:
    geometry, shift = engine.geometry, int(engine.geometry.intercept)
    if geometry.null.size and not engine.model.penalty.any():  # the shortest solution, as in memory
        excess = np.linalg.lstsq(geometry.null[shift:], theta[:, shift:].T)[0]
        theta = theta - (geometry.null @ excess).T
    set_coefficients(estimator, engine.params(theta))
    # These attributes still describe the sketch, so they are replaced too.
    if hasattr(estimator, "rank_"):
        estimator.rank_ = geometry.whitener.shape[1] - shift
        squares = np.linalg.eigvalsh(geometry.covariance_sums())[::-1]
        estimator.singular_ = np.sqrt(np.maximum(squares, 0))
    if getattr(estimator, "n_iter_", None) is not None:
        estimator.n_iter_ = np.full_like(estimator.n_iter_, n_passes)[()]
