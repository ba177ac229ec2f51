"""Find a GLM's optimum: whether separation puts it at infinity, and how far the point fit is."""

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

# A Newton step that uses the pilot's Hessian misses the optimum by that Hessian's relative error,
# times its length. A judgement: at an error of a few percent, this step ends within a few SEs.
_LONGEST_TRUSTED_STEP_IN_SES = 50
# The root mean square change of the predictor in a Newton step. Such a step leaves an error of
# about half its square in the predictor, here 0.005. That this is small enough is a judgement.
_PREDICTOR_CHANGE_KEEPING_CURVATURE = 0.1
# The penalty P's share of the Hessian H, tr(H^-1 P), above which the fit is repeated without P to
# look for separation. A judgement: a lower value costs that fit more often, and a higher one may
# miss a direction that only the penalty keeps finite.
_PENALTY_SHARE_HIDING_SEPARATION = 0.05


def examine_optimum(model: GLM, pilot: PilotSample) -> Optimum:
    """Return the batched engine, the gap from the point fit to the optimum, and any separation.

    If the pilot sample holds all rows, its minimum is the optimum. Otherwise one Newton step is
    taken from the point fit, with all rows' gradient and the pilot's Hessian. The engine may
    recentre on the result only if no direction is flat and that step can be trusted.
    """
    engine = GLMEngine.build(model, pilot.geometry, pilot.sample)
    fit = engine.sample_fit(pilot.sample, exact=pilot.descent is None)
    minimum, separated, flat = fit.minimum, fit.lost, fit.minimum.flat
    share = (minimum.basis**2).sum(axis=1) @ fit.penalty
    is_held = (
        model.classes is not None
        and share > _PENALTY_SHARE_HIDING_SEPARATION
        and not separated.any()
    )
    if is_held:
        free = GLMEngine.build(
            replace(model, penalty=0 * model.penalty), pilot.geometry, pilot.sample
        )
        flat = free.minimum(fit.loss).flat
        separated = free.params_changed_by(flat)

    optimum, is_known = engine.start, not minimum.flat.size
    if pilot.descent is None and not pilot.is_at_optimum:
        optimum = minimum.theta
    elif pilot.descent is not None and not pilot.is_at_optimum:  # one Newton step on all rows
        descent = pilot.centred_descent(model.intercept)
        descent -= model.penalties(pilot.total_weight) * optimum.ravel()
        step = (minimum.basis @ (minimum.basis.T @ descent)).reshape(optimum.shape)
        optimum, is_known = optimum + step, is_known and _is_short(step, fit)
        is_known = is_known and keeps_curvature(model, fit.loss, step)
    return Optimum(
        replace(engine, optimum=optimum if is_known else None),
        engine.params(optimum) - engine.params(engine.start),
        separated,
        bool(is_held),
        bool(model.penalty.all()) and len(engine.typical_basis) == engine.typical_basis.shape[1],
        _separating(flat, pilot.geometry),
    )


def _separating(flat: Array, geometry: Geometry) -> Array | bool:
    """Return a mask of the design columns that cause the separation along `flat`.

    Only collinear columns leave a choice, so without them the answer is True for all.
    """
    if not geometry.null.size:
        return True
    directions = geometry.raw_directions(flat.T.reshape(-1, len(geometry.gram)).T)
    return geometry.fewest_columns(directions[directions.any(axis=1)])


def keeps_curvature(model: GLM, loss: Loss, step: Array) -> bool:
    """Return whether the loss is nearly quadratic along a Newton step, as that step assumes."""
    change = ((loss.design @ step.T) ** 2).mean(axis=1)
    return (
        model.is_least_squares
        or np.average(change, weights=loss.weights) < _PREDICTOR_CHANGE_KEEPING_CURVATURE**2
    )


def _is_short(step: Array, pilot: SampleFit) -> bool:
    """Return whether a Newton step is short enough to trust, by its length in SEs.

    Its squared length is step' H step over the dispersion, which is estimated as the sum of the
    squared residuals over the sum of the curvatures.
    """
    loss, point = pilot.loss, pilot.minimum.point
    curvature = mean_curvature(point.curvature, *point.residual.shape)
    squared_length = loss.weights * curvature @ ((loss.design @ step.T) ** 2).sum(axis=1)
    dispersion = loss.weights * pilot.weights @ (point.residual**2).mean(axis=0)
    return bool(
        squared_length * (loss.weights @ curvature) <= _LONGEST_TRUSTED_STEP_IN_SES**2 * dispersion
    )
