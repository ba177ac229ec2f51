"""A GLM as a model that the batched engine serves, in memory and on disk."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from skboot._data.geometry import WIDE
from skboot._data.matrices import as_float, dense
from skboot._data.rows import Rows
from skboot._engines.base import Behaviour, linear_predictor
from skboot._engines.cluster_sums import can_store_sums
from skboot._engines.glm.families import Gaussian, Multinomial
from skboot._engines.glm.guard import is_reproduced
from skboot._engines.glm.in_passes import fit_glm
from skboot._engines.glm.model import GLM, read_glm
from skboot._engines.glm.optimum import examine_optimum
from skboot._engines.glm.wide import examine_wide
from skboot._engines.linearisation import Fitted, Optimum, Passes, PilotSample, columns_and_target
from skboot._typing import Array


class BatchedGLM(GLM):
    """A GLM whose loss has been checked against the estimator's own fit."""

    @classmethod
    def of(cls, model: GLM) -> Self:
        return cls(**{name: getattr(model, name) for name in model.__dataclass_fields__})

    def examine(self, pilot: PilotSample) -> Optimum:
        # The jackknife of a few clusters needs their Hessians, which the wide engine never forms.
        keeps_sums = pilot.n_clusters is not None and can_store_sums(
            pilot.n_clusters, self.theta.size
        )
        if self.theta.size > WIDE and not (keeps_sums or self.balanced):
            return examine_wide(self, pilot)
        return examine_optimum(self, pilot)

    def behaviour_of_refits(self, probed: Behaviour) -> Behaviour | None:
        if self.balanced and probed.weights_fault:  # before scikit-learn 1.7 it counts rows
            return None
        return probed.of_solver_alone(probed.is_smooth)

    def fit_in_passes(self, estimator: Any, passes: Passes) -> None:
        fit_glm(self, estimator, passes)


class ConvexGLM(BatchedGLM):
    """A GLM in which every row has one positive curvature, and a class weight that is fixed."""

    def working_rows(self, rows: Rows) -> tuple[Array, Array]:
        """Newton's step is least squares on the predictor plus residual over curvature."""
        if self.is_least_squares and not self.has_offset:
            return columns_and_target(rows), rows.weight_or_ones
        X = dense(as_float(rows.X))
        residual, curvature = self.terms(rows, X)
        curvature = np.maximum(curvature, 1e-14)
        response = linear_predictor(X, self.theta, self.intercept)[0] + residual[:, 0] / curvature
        return np.column_stack([X, response]), rows.weight_or_ones * curvature

    def of_working_rows(self, total_weight: float) -> "ConvexGLM":
        penalty = self.penalty * (total_weight if self.penalty_per_weight else 1)
        return ConvexGLM(Gaussian(), self.theta, penalty, self.intercept)

    def with_penalty_weights(self, rows: Rows, sample_weights: Array) -> Rows:
        return replace(rows, penalty_weight=sample_weights) if self.penalty_per_weight else rows


def read_batched_glm(fitted: Fitted) -> BatchedGLM | None:
    estimator, rows = fitted.estimator, fitted.rows
    model = read_glm(estimator, rows, fitted.multiplicity) if rows.X.shape[1] else None
    if model is None or not is_reproduced(model, estimator, rows, fitted.is_weighted):
        return None
    family = model.family
    has_one_curvature = family.is_convex and not (model.balanced or isinstance(family, Multinomial))
    return (ConvexGLM if has_one_curvature else BatchedGLM).of(model)
