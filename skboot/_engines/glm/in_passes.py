"""The exact full-data fit of a batched model, by streaming passes."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skboot._data.geometry import Geometry, column_scales
from skboot._data.matrices import chunks
from skboot._data.partitions import Partition, Partitions
from skboot._data.rows import Rows, Sample
from skboot._engines.glm.engine import GLMEngine
from skboot._engines.glm.families import Tweedie
from skboot._engines.glm.loss import overshoots, refine_basis
from skboot._engines.glm.model import GLM, balanced_factors
from skboot._engines.moments import UserMoments
from skboot._engines.two_stage import TwoStageMoments
from skboot._estimators.moment import combined
from skboot._estimators.two_stage import fit_from_moments
from skboot._problem.on_disk.scan import Scan, geometry_in_chunks
from skboot._typing import Array

_MOST_PASSES = 40
_CONVERGED = 1e-7  # root mean square change in the predictor; the step itself is still taken


def glm_engine(model: GLM, scan: Scan) -> GLMEngine:
    family = model.family
    power = family.power if isinstance(family, Tweedie) else 0
    if (power > 0 > scan.lowest_y) or (power >= 2 and scan.lowest_y == 0):
        raise ValueError(f"y has the value {scan.lowest_y:g}, outside the range of the loss.")
    if model.classes is not None and model.balanced:
        totals = np.array([scan.reservoirs[label].weight for label in model.classes.tolist()])
        model = replace(model, balanced=False, class_factors=balanced_factors(totals))
    return GLMEngine.build(model, scan.geometry, scan.sketch())


def derivatives(engine: GLMEngine, theta: Array, partition: Partition) -> Array:
    """The unpenalised descent direction; under it the Hessian, unless that is the known Gram."""
    rows, is_quadratic = partition.rows, engine.model.is_least_squares
    total = np.zeros((1 if is_quadratic else 1 + theta.size, theta.size))
    for chunk in chunks(*rows.X.shape):
        part = rows[chunk]
        loss, _ = engine.loss(Sample(part, np.ones(len(part))))
        with np.errstate(all="ignore"):
            point = loss.at(theta)
            total[0] += loss.descent(point)
            if not is_quadratic:
                total[1:] += loss.hessian(point)
    return total


def newton(
    engine: GLMEngine, scan: Scan, theta: Array, sums_at: Callable[[Array], Array]
) -> tuple[Array, int]:
    """The optimum, in centred coefficients, and the passes that it took."""
    penalty = engine.penalty(scan.total_weight)
    spread = np.tile(column_scales(scan.geometry.gram), len(theta)) / np.sqrt(scan.total_weight)
    step, progress = np.zeros(theta.size), 0.0
    for n_passes in range(1, _MOST_PASSES + 1):
        trial = theta + step.reshape(theta.shape)
        sums = sums_at(trial)
        descent = sums[0] - penalty * trial.ravel()
        if n_passes > 1 and overshoots(descent @ step, progress):
            step, progress = step / 2, progress / 2
            continue
        hessian = sums[1:] if len(sums) > 1 else np.kron(np.eye(len(theta)), scan.geometry.gram)
        basis, _ = refine_basis(engine.typical, hessian + np.diag(penalty))
        theta, step = trial, basis @ (basis.T @ descent)
        progress = descent @ step
        if len(sums) == 1 or np.abs(step * spread).max(initial=0) < _CONVERGED:
            return theta + step.reshape(theta.shape), n_passes
    raise ValueError(
        f"The fit did not converge in {_MOST_PASSES} passes over the data. Look for separation, "
        "or add a penalty."
    )


def stream_derivatives(partitions: Partitions, engine: GLMEngine, theta: Array) -> Array:
    return partitions.reduce(partial(derivatives, engine, theta), operator.add)


def set_coefficients(estimator: Any, engine: GLMEngine, theta: Array, n_passes: int) -> None:
    geometry, shift = engine.geometry, int(engine.geometry.intercept)
    if geometry.null.size and not engine.model.penalty.any():  # the shortest solution, as in memory
        excess = np.linalg.lstsq(geometry.null[shift:], theta[:, shift:].T)[0]
        theta = theta - (geometry.null @ excess).T
    blocks = engine.model.published(geometry.to_raw(theta))
    estimator.coef_ = blocks[:, shift:].reshape(np.shape(estimator.coef_))
    if shift:
        estimator.intercept_ = blocks[:, 0].reshape(np.shape(estimator.intercept_))[()]
    # What the fit on the sketch left behind describes the sketch.
    if hasattr(estimator, "rank_"):
        estimator.rank_ = geometry.whitener.shape[1] - shift
        squares = np.linalg.eigvalsh(geometry.covariance_sums())[::-1]
        estimator.singular_ = np.sqrt(np.maximum(squares, 0))
    if getattr(estimator, "n_iter_", None) is not None:
        estimator.n_iter_ = np.full_like(estimator.n_iter_, n_passes)[()]


def fit_two_stage(estimator: Any, partitions: Partitions, scan: Scan) -> TwoStageMoments:
    joint = partitions.reduce(partial(_joint_geometry, estimator.fit_intercept), Geometry.merged)
    fit_from_moments(estimator, joint, max(scan.total_weight, scan.n_rows))
    return TwoStageMoments(estimator, joint, scan.total_weight)


def _joint_geometry(intercept: bool, partition: Partition) -> Geometry:
    rows = partition.rows
    assert rows.y is not None
    return geometry_in_chunks(np.column_stack([rows.X, rows.y]), rows.weight_or_ones, intercept)


def fit_moments(
    linearisation: UserMoments, partitions: Partitions, head: Rows, as_given: Callable[[Rows], Rows]
) -> UserMoments:
    sums = partitions.reduce(partial(_moment_sums, linearisation, as_given), operator.add)
    if not np.isfinite(sums).all():
        raise ValueError("moments gave NaN or infinity for some rows.")
    linearisation.estimator.means_ = sums[1:] / sums[0]
    linearisation.estimator.coef_ = combined(
        linearisation.estimator, linearisation.estimator.means_
    )
    return UserMoments(linearisation.estimator, head, sums[0])


def _moment_sums(
    linearisation: UserMoments, as_given: Callable[[Rows], Rows], partition: Partition
) -> Array:
    rows = partition.rows
    parts = (as_given(rows[chunk]) for chunk in chunks(len(rows), linearisation.n_moments))
    return np.sum([linearisation.weighted_moments(part).sum(axis=0) for part in parts], axis=0)
