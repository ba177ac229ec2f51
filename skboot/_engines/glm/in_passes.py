"""The exact full-data fit of a GLM, by streaming passes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skboot._data.geometry import column_scales
from skboot._data.matrices import chunks, stored_width
from skboot._data.rows import Rows, Sample
from skboot._engines.glm.engine import GLMEngine
from skboot._engines.glm.families import Tweedie
from skboot._engines.glm.loss import overshoots, refine_basis
from skboot._engines.glm.model import GLM, balanced_factors
from skboot._engines.linearisation import Passes
from skboot._typing import Array
from skboot._wrapped.target import set_coefficients

_MOST_PASSES = 40
_CONVERGED = 1e-7  # root mean square change in the predictor; the step itself is still taken


def fit_glm(model: GLM, estimator: Any, passes: Passes) -> None:
    engine = _engine(model, passes)
    start, is_quadratic = engine.start, model.is_least_squares
    if not is_quadratic:  # the pool holds every rare level, and so gives a close start
        # Not from the sketch's slopes, which are infinite where it alone is separated.
        if model.classes is not None or model.intercept:
            start = np.where(np.arange(start.shape[1]) < model.intercept, start, 0)
        start = replace(engine, start=start).minimum(engine.loss(passes.pool())[0]).theta

    def sums_at(theta: Array) -> Array:
        return passes.reduce(partial(_derivatives, engine, theta), is_only=is_quadratic)

    _set_coefficients(estimator, engine, *_newton(engine, passes, start, sums_at))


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
    """The unpenalised descent direction; under it the Hessian, unless that is the known Gram."""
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


def _newton(
    engine: GLMEngine, passes: Passes, theta: Array, sums_at: Callable[[Array], Array]
) -> tuple[Array, int]:
    """The optimum, in centred coefficients, and the passes that it took."""
    penalty = engine.model.penalties(passes.total_weight)
    spread = np.tile(column_scales(passes.geometry.gram), len(theta)) / np.sqrt(passes.total_weight)
    step, progress = np.zeros(theta.size), 0.0
    for n_passes in range(1, _MOST_PASSES + 1):
        trial = theta + step.reshape(theta.shape)
        sums = sums_at(trial)
        descent = sums[0] - penalty * trial.ravel()
        if n_passes > 1 and overshoots(descent @ step, progress):
            step, progress = step / 2, progress / 2
            continue
        hessian = sums[1:] if len(sums) > 1 else np.kron(np.eye(len(theta)), passes.geometry.gram)
        basis, _ = refine_basis(engine.typical, hessian + np.diag(penalty))
        theta, step = trial, basis @ (basis.T @ descent)
        progress = descent @ step
        if len(sums) == 1 or np.abs(step * spread).max(initial=0) < _CONVERGED:
            return theta + step.reshape(theta.shape), n_passes
    raise ValueError(
        f"The fit did not converge in {_MOST_PASSES} passes over the data. Look for separation, "
        "or add a penalty."
    )


def _set_coefficients(estimator: Any, engine: GLMEngine, theta: Array, n_passes: int) -> None:
    geometry, shift = engine.geometry, int(engine.geometry.intercept)
    if geometry.null.size and not engine.model.penalty.any():  # the shortest solution, as in memory
        excess = np.linalg.lstsq(geometry.null[shift:], theta[:, shift:].T)[0]
        theta = theta - (geometry.null @ excess).T
    set_coefficients(estimator, engine.params(theta))
    # What the fit on the sketch left behind describes the sketch.
    if hasattr(estimator, "rank_"):
        estimator.rank_ = geometry.whitener.shape[1] - shift
        squares = np.linalg.eigvalsh(geometry.covariance_sums())[::-1]
        estimator.singular_ = np.sqrt(np.maximum(squares, 0))
    if getattr(estimator, "n_iter_", None) is not None:
        estimator.n_iter_ = np.full_like(estimator.n_iter_, n_passes)[()]
