"""The fit of a GLM to all the data on disk, with one pass over them for each Newton step."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skboot._data.matrices import chunks_of
from skboot._data.rows import Rows, Sample
from skboot._engines.glm.engine import GLMEngine
from skboot._engines.glm.families import Binomial, Tweedie
from skboot._engines.glm.loss import Loss
from skboot._engines.glm.minimum import refine_basis
from skboot._engines.glm.model import GLM, balanced_factors
from skboot._engines.glm.newton import Problems, iterate
from skboot._engines.linearisation import Passes
from skboot._typing import Array
from skboot._wrapped.target import set_coefficients

# A judgement. Under separation about 21 passes go by until a direction is flat (see `minimum`);
# a much higher limit would only delay the error.
_MAX_NEWTON_PASSES = 40
# The fit has converged when the pool predicts that the step after this one would change no row's
# predictor by more than this. Both steps are then taken. What remains is the pool's error in the
# second: about a tenth of it for a pool of the usual size.
_PREDICTOR_TOLERANCE_ON_DISK = 1e-5
# The start is corrected in this many steps, each of which leaves about a tenth of what remains.
_STEPS_CORRECTING_THE_START = 3


def fit_glm(model: GLM, estimator: Any, passes: Passes) -> None:
    """Set the coefficients of `estimator`, which was fitted to the sketch, to the optimum."""
    engine = _engine(model, passes)
    start, pool = engine.start, None
    if not model.is_least_squares:
        sample, descent = passes.pool(partial(_derivatives, engine, start, False))
        pool = engine.loss(sample)[0]
        start = _start_from(pool, engine, descent[0])
    problem, position = _LossOnDisk(engine, passes, pool), start.reshape(-1, 1)
    theta, _ = iterate(problem, position, problem.descent_at(position), _MAX_NEWTON_PASSES)
    _set_coefficients(estimator, engine, theta.reshape(start.shape), problem.n_passes)


def _descent(loss: Loss, theta: Array) -> Array:
    with np.errstate(all="ignore"):
        return loss.descent(loss.at(theta))


def _largest_change(loss: Loss, step: Array) -> float:
    """The most that a step (outputs, design columns) changes a row's predictor; NaN if unknown."""
    return float(np.abs(loss.design @ step.T).max(initial=0))


def _start_from(pool: Loss, engine: GLMEngine, descent: Array) -> Array:
    """Return a close start: the minimum of the pool's loss, less most of its sampling error.

    `descent` is that of all rows at the sketch's fit. Its difference from the pool's descent there
    is the pool's error, which changes little on the way to the optimum.
    """
    model, start = engine.model, engine.start
    error = _descent(pool, start) - descent
    # The sketch's slopes are dropped, since they are infinite if only the sketch is separated.
    if model.classes is not None or model.intercept:
        start = np.where(np.arange(start.shape[1]) < model.intercept, start, 0)
    minimum = replace(engine, start=start).minimum(pool)
    theta, basis, penalty = minimum.theta, minimum.basis, model.penalties(pool.weights.sum())
    for _ in range(_STEPS_CORRECTING_THE_START):
        remaining = _descent(pool, theta) - error - penalty * theta.ravel()
        theta = theta + (basis @ (basis.T @ remaining)).reshape(theta.shape)
    # A large correction shows that the sketch's fit was too far off to measure the error at.
    return theta if _largest_change(pool, theta - minimum.theta) < 1 else minimum.theta


def _engine(model: GLM, passes: Passes) -> GLMEngine:
    family = model.family
    power = family.power if isinstance(family, Tweedie) else 0
    if (power > 0 > passes.lowest_y) or (power >= 2 and passes.lowest_y == 0):
        raise ValueError(f"y has the value {passes.lowest_y:g}, outside the range of the loss.")
    if model.classes is not None and model.balanced:
        totals = np.array([passes.class_weights[label] for label in model.classes.tolist()])
        model = replace(model, balanced=False, class_factors=balanced_factors(totals))
    return GLMEngine.build(model, passes.geometry, passes.sketch)


def _check_outcomes(model: GLM, rows: Rows) -> None:
    """A regressor's binomial family was chosen from the sketch, which may lack some values of y."""
    if not isinstance(model.family, Binomial) or rows.y is None:
        return
    y, classes = rows.y.ravel(), model.classes
    is_valid = (y >= 0) & (y <= 1) if classes is None else (y == classes[0]) | (y == classes[1])
    if not is_valid.all():
        usual = "between 0 and 1" if classes is None else "{!r} or {!r}".format(*classes.tolist())
        raise ValueError(f"y has the value {y[~is_valid][:1].item()!r}, but is otherwise {usual}.")


def _derivatives(engine: GLMEngine, theta: Array, with_hessian: bool, rows: Rows) -> Array:
    """Return these rows' unpenalised descent as row 0, and any Hessian as the rows below it."""
    _check_outcomes(engine.model, rows)
    total = np.zeros((1 + with_hessian * theta.size, theta.size))
    for chunk in chunks_of(rows.X):
        part = rows[chunk]
        loss, _ = engine.loss(Sample(part, np.ones(len(part))))
        with np.errstate(all="ignore"):
            point = loss.at(theta)
            total[0] += loss.descent(point)
            if with_hessian:
                total[1:] += loss.hessian(point)
    return total


class _LossOnDisk(Problems):
    """A batch of one. Each evaluation is a pass, which also gives a fresh Hessian.

    Least squares has no `pool`, and its Hessian is the Gram matrix of the first pass.
    """

    def __init__(self, engine: GLMEngine, passes: Passes, pool: Loss | None) -> None:
        self.engine, self.passes, self.pool, self.n_passes = engine, passes, pool, 0
        self.penalty = engine.model.penalties(passes.total_weight)
        self.is_quadratic = engine.model.is_least_squares

    def descent_at(self, position: Array, fraction: Array | None = None) -> Array:
        if self.n_passes == _MAX_NEWTON_PASSES:
            raise ValueError(
                f"The fit did not converge in {_MAX_NEWTON_PASSES} passes over the data. "
                "Look for separation, or add a penalty."
            )
        self.n_passes += 1
        self._theta = position.reshape(self.engine.start.shape)
        derivatives = partial(_derivatives, self.engine, self._theta, not self.is_quadratic)
        self._sums = self.passes.reduce(derivatives, is_only=self.is_quadratic)
        return self._sums[0][:, None] - self.penalty[:, None] * position

    def newton_step(self, descent: Array) -> tuple[Array, Array]:
        gram, n_outputs = self.passes.geometry.gram, len(self.engine.start)
        hessian = np.kron(np.eye(n_outputs), gram) if self.is_quadratic else self._sums[1:]
        basis, _ = refine_basis(self.engine.typical_basis, hessian + np.diag(self.penalty))
        step = basis @ (basis.T @ descent)
        if self.pool is None:
            return step, np.zeros(1)
        # Newton's step d leaves the descent g''[d, d] / 2, which a second difference estimates.
        theta, move = self._theta, step.reshape(self._theta.shape)
        ahead, here, behind = (_descent(self.pool, theta + k * move) for k in (1, 0, -1))
        with np.errstate(all="ignore"):
            following = basis @ (basis.T @ ((ahead + behind) / 2 - here))
            change = _largest_change(self.pool, following.reshape(theta.shape))
        # Where the loss is symmetric the second difference vanishes, but the third, d^3, doesn't.
        own = _largest_change(self.pool, move)
        size = np.fmax(change, own**3) / _PREDICTOR_TOLERANCE_ON_DISK
        is_last = size <= 1 and np.isfinite(change)
        return step + following[:, None] if is_last else step, np.array([min(size, 1e300)])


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
