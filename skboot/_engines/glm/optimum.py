"""Where a GLM's optimum lies: at infinity, or some way from the point fit."""

from dataclasses import replace

import numpy as np

from skboot._checks.data import Diagnosis
from skboot._engines.glm.engine import GLMEngine
from skboot._engines.glm.families import mean_curvature
from skboot._engines.glm.model import GLM
from skboot._engines.glm.resampler import SampleFit
from skboot._pilot.overview import Overview
from skboot._problem.problem import Problem
from skboot._typing import Array

_LONGEST_STEP = 50  # in SEs; with a pilot's Hessian it ends within a few SEs of the optimum


def examine_optimum(
    diagnosis: Diagnosis, overview: Overview, glm: GLMEngine
) -> tuple[GLMEngine, Array]:
    """Look for separation, and find how far the point fit is from the optimum.

    Returns the engine with what it learnt of the optimum, and the optimum minus the point fit.
    """
    problem = diagnosis.problem
    is_whole = len(overview.sample.rows) == len(problem.rows)
    pilot = glm.sample_fit(overview.sample, exact=is_whole)
    loss, minimum, separated, penalty = pilot.loss, pilot.minimum, pilot.lost, pilot.penalty
    penalty_share = (minimum.basis**2).sum(axis=1) @ penalty
    is_held_by_penalty = (
        glm.model.classes is not None and penalty_share > 0.05 and not separated.any()
    )
    if is_held_by_penalty:
        free = GLMEngine.build(
            replace(glm.model, penalty=0 * glm.model.penalty), glm.geometry, overview.sample
        )
        separated = free.touched_by(free.minimum(loss).flat)
    if separated.any():
        names = (
            diagnosis.name_params(separated) if problem.tracks_coefficients else "some coefficients"
        )
        outcome = "only the penalty keeps them finite" if is_held_by_penalty else "they have no SE"
        diagnosis.warn(
            "separation",
            f"The data show separation: some outcomes are predicted perfectly, so the best fit "
            f"sends {names} to infinity, and {outcome}. Merge or drop the levels or columns that "
            "predict perfectly.",
        )
        if problem.tracks_coefficients and not is_held_by_penalty:
            diagnosis.drop_params(separated)

    optimum = glm.start
    if is_whole and problem.rows_on_disk is None:
        optimum = minimum.theta
    elif problem.rows_on_disk is None:
        descent, total_weight = _full_descent(problem, overview, glm.model)
        penalty = glm.penalty(total_weight)
        descent[:, 1:] -= np.outer(descent[:, 0], glm.geometry.centre)
        slope = descent[:, int(not glm.model.intercept) :].ravel() - penalty * glm.start.ravel()
        optimum = optimum + (minimum.basis @ (minimum.basis.T @ slope)).reshape(optimum.shape)
    gap = glm.params(optimum) - glm.params(glm.start)
    is_exact = is_whole or problem.rows_on_disk is not None
    is_known = not minimum.flat.size and (is_exact or _is_short(optimum - glm.start, pilot))
    return replace(glm.tuned_to(pilot), centre=optimum if is_known else None), gap


def _is_short(step: Array, pilot: SampleFit) -> bool:
    """Whether one Newton step of this length ends nearer the optimum than a subsample would."""
    loss, point = pilot.loss, pilot.minimum.point
    curvature = mean_curvature(point.curvature, *point.residual.shape)
    squared_length = loss.weights * curvature @ ((loss.design @ step.T) ** 2).sum(axis=1)
    dispersion = loss.weights * pilot.weights @ (point.residual**2).mean(axis=0)
    return bool(squared_length * (loss.weights @ curvature) <= _LONGEST_STEP**2 * dispersion)


def _full_descent(problem: Problem, overview: Overview, model: GLM) -> tuple[Array, float]:
    """The unpenalised descent direction for [1, X] over all rows, and their total weight."""
    rows = problem.rows
    if overview.descent is not None:
        return overview.descent.copy(), len(rows) if rows.weight is None else rows.weight.sum()
    X = model.design(rows)
    weights = problem.units.ungrouped().multiplicity_of(np.arange(len(rows))) * rows.weight_or_ones
    residual = model.terms(rows, X)[0] * weights[:, None]
    return np.column_stack([residual.sum(axis=0), (X.T @ residual).T]), weights.sum()
