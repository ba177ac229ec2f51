"""Where a GLM's optimum lies: at infinity, or some way from the point fit."""

from dataclasses import replace

import numpy as np

from skboot._data.geometry import Geometry
from skboot._engines.glm.engine import GLMEngine
from skboot._engines.glm.families import mean_curvature
from skboot._engines.glm.loss import Loss
from skboot._engines.glm.model import GLM
from skboot._engines.glm.sample_fit import SampleFit
from skboot._engines.linearisation import Optimum, PilotSample
from skboot._typing import Array

_LONGEST_STEP = 50  # in SEs; with a pilot's Hessian it ends within a few SEs of the optimum
_STRAIGHT_STEP = 0.1  # in the predictor; half its square is the error that is left there
_TELLING_PENALTY = 0.05  # of the Hessian; so large a share may be hiding separation


def examine_optimum(model: GLM, pilot: PilotSample) -> Optimum:
    engine = GLMEngine.build(model, pilot.geometry, pilot.sample)
    fit = engine.sample_fit(pilot.sample, exact=pilot.descent is None)
    minimum, separated, flat = fit.minimum, fit.lost, fit.minimum.flat
    share = (minimum.basis**2).sum(axis=1) @ fit.penalty
    is_held = model.classes is not None and share > _TELLING_PENALTY and not separated.any()
    if is_held:
        free = GLMEngine.build(
            replace(model, penalty=0 * model.penalty), pilot.geometry, pilot.sample
        )
        flat = free.minimum(fit.loss).flat
        separated = free.touched_by(flat)

    optimum, is_known = engine.start, not minimum.flat.size
    if pilot.descent is None and not pilot.is_at_optimum:
        optimum = minimum.theta
    elif pilot.descent is not None and not pilot.is_at_optimum:  # one Newton step on all rows
        slope = pilot.centred_descent(model.intercept)
        slope -= model.penalties(pilot.total_weight) * optimum.ravel()
        step = (minimum.basis @ (minimum.basis.T @ slope)).reshape(optimum.shape)
        optimum, is_known = optimum + step, is_known and _is_short(step, fit)
        is_known = is_known and keeps_curvature(model, fit.loss, step)
    return Optimum(
        replace(engine, optimum=optimum if is_known else None),
        engine.params(optimum) - engine.params(engine.start),
        separated,
        bool(is_held),
        bool(model.penalty.all()) and len(engine.typical) == engine.typical.shape[1],
        _separating(flat, pilot.geometry),
    )


def _separating(flat: Array, geometry: Geometry) -> Array | bool:
    if not geometry.null.size:
        return True
    directions = geometry.raw_directions(flat.T.reshape(-1, len(geometry.gram)).T)
    return geometry.fewest_columns(directions[directions.any(axis=1)])


def keeps_curvature(model: GLM, loss: Loss, step: Array) -> bool:
    """Whether the loss is nearly quadratic along a Newton step, which so ends at the optimum."""
    change = ((loss.design @ step.T) ** 2).mean(axis=1)
    return model.is_least_squares or np.average(change, weights=loss.weights) < _STRAIGHT_STEP**2


def _is_short(step: Array, pilot: SampleFit) -> bool:
    """Whether one Newton step of this length ends nearer the optimum than a subsample would."""
    loss, point = pilot.loss, pilot.minimum.point
    curvature = mean_curvature(point.curvature, *point.residual.shape)
    squared_length = loss.weights * curvature @ ((loss.design @ step.T) ** 2).sum(axis=1)
    dispersion = loss.weights * pilot.weights @ (point.residual**2).mean(axis=0)
    return bool(squared_length * (loss.weights @ curvature) <= _LONGEST_STEP**2 * dispersion)
