"""Linearise an `ImportanceEstimator` whose rows hold their own values of each importance."""

import numpy as np

from skboot._data.rows import Rows
from skboot._engines.base import FitLog
from skboot._engines.linearisation import Fitted, Linearisation
from skboot._engines.moments import MomentModel
from skboot._engines.scores.model import ScoredRows
from skboot._estimators.importance import VALUES, ImportanceEstimator
from skboot._estimators.predictions import are_predictions
from skboot._typing import Array, Matrix


class ImportanceMoments(MomentModel):
    def __init__(self, fitted: Fitted) -> None:
        self.means, self.total_weight = fitted.estimator.coef_, fitted.weights.sum()
        self.n_moments, self.index = self.means.size, np.arange(self.means.size)[:, None]

    def moments(self, rows: Rows) -> Array:
        return np.asarray(rows.native[VALUES])

    def combine(self, means: Array, log: FitLog) -> Array:
        return means

    def design(self, rows: Rows) -> Matrix:
        return np.empty((len(rows), 0))

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        return self.moments(rows) - self.means, np.ones(len(rows))


def read_importances(fitted: Fitted) -> Linearisation | None:
    table = fitted.rows.native
    if type(fitted.estimator) is not ImportanceEstimator or not are_predictions(table):
        return None
    return ImportanceMoments(fitted) if VALUES in table.dtype.names else ScoredRows(fitted)
