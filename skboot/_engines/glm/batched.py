"""A GLM as a model that the batched engine serves, in memory and on disk."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skboot._data.geometry import WIDE
from skboot._data.matrices import as_float, dense
from skboot._data.rows import Rows
from skboot._engines.base import linear_predictor
from skboot._engines.cluster_sums import can_keep
from skboot._engines.glm.families import Gaussian, Multinomial, Tweedie
from skboot._engines.glm.guard import is_reproduced
from skboot._engines.glm.in_passes import fit_glm
from skboot._engines.glm.model import GLM, read_glm
from skboot._engines.glm.optimum import examine_optimum
from skboot._engines.glm.wide import examine_wide
from skboot._engines.linearisation import Fitted, Optimum, Passes, PilotSample
from skboot._typing import Array


@dataclass
class BatchedGLM(GLM):
    def __post_init__(self) -> None:
        super().__post_init__()
        family = self.family
        is_convex = not isinstance(family, Tweedie) or (family.log_link and 1 <= family.power <= 2)
        self.can_summarise = is_convex and not (self.balanced or isinstance(family, Multinomial))
        self.is_exact = self.has_known_bias = True
        self.weights_are_rows = not self.balanced  # before scikit-learn 1.7 it counts rows

    @classmethod
    def of(cls, model: GLM) -> "BatchedGLM":
        return cls(**{name: getattr(model, name) for name in model.__dataclass_fields__})

    def examine(self, pilot: PilotSample) -> Optimum:
        # A few clusters need the sums that only exact Hessians give.
        keeps_sums = pilot.n_clusters is not None and can_keep(pilot.n_clusters, self.theta.size)
        if self.theta.size > WIDE and not (keeps_sums or self.balanced or pilot.paper_exact):
            return examine_wide(self, pilot)
        return examine_optimum(self, pilot)

    def fit_in_passes(self, estimator: Any, passes: Passes) -> None:
        fit_glm(self, estimator, passes)

    def working_rows(self, rows: Rows) -> tuple[Array, Array]:
        """Newton's step is least squares on the predictor plus residual over curvature."""
        if self.is_least_squares:
            return super().working_rows(rows)
        X = dense(as_float(rows.X))
        residual, curvature = self.terms(rows, X)
        curvature = np.maximum(curvature, 1e-14)
        response = linear_predictor(X, self.theta, self.intercept)[0] + residual[:, 0] / curvature
        return np.column_stack([X, response]), rows.weight_or_ones * curvature

    def of_working_rows(self, total_weight: float) -> "BatchedGLM":
        penalty = self.penalty * (total_weight if self.penalty_per_weight else 1)
        return BatchedGLM(Gaussian(), self.theta, penalty, self.intercept)


def read_batched_glm(fitted: Fitted) -> BatchedGLM | None:
    estimator, rows = fitted.estimator, fitted.rows
    model = read_glm(estimator, rows, fitted.multiplicity) if rows.X.shape[1] else None
    if model is None or not is_reproduced(model, estimator, rows, fitted.is_weighted):
        return None
    return BatchedGLM.of(model)
