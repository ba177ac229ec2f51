"""Linearise a `CurveEstimator`, whose moments are each class's weight in bins of each response."""

from collections.abc import Callable
from functools import partial

import numpy as np

from skboot._data.rows import Rows
from skboot._engines.base import FitLog
from skboot._engines.linearisation import Fitted
from skboot._engines.scores.model import SparseMoments
from skboot._estimators.curve import RESPONSE, CurveEstimator
from skboot._estimators.predictions import are_predictions, field
from skboot._metrics.curves import bin_starts, curve_of
from skboot._metrics.ranking import by_value
from skboot._metrics.sums import without_rounding
from skboot._typing import Array, Matrix


class CurveMoments(SparseMoments):
    """Every replicate finds its own thresholds among the bins."""

    def __init__(self, fitted: Fitted) -> None:
        estimator = self._estimator = fitted.estimator
        table, is_positive = fitted.rows.native, estimator._is_positive(fitted.rows.y)
        weights = estimator._tested_weights(table, fitted.weights)
        self._bins: list[Callable[[Array], Array]] = []  # from each model's response to its bins
        sums = []
        for position in range(len(estimator._named_models())):
            find, own = _binned(estimator, table[field(position, RESPONSE)], is_positive, weights)
            self._bins.append(find)
            sums.append(own.ravel())
        self._bounds = np.cumsum([0, *map(len, sums)])
        self.total_weight, self.n_moments = fitted.weights.sum(), self._bounds[-1]
        self.means = np.concatenate(sums) / self.total_weight
        self._estimate = np.nan_to_num(estimator.coef_.ravel())
        self.index = np.arange(self._estimate.size)[:, None]
        self._is_held = np.any(
            [f.unknown | np.zeros(self._estimate.size, bool) for f in estimator._findings()], axis=0
        )
        self._offset = self._estimate - self._formulas(self.means[None])[0]
        self._jacobian = self._differentiate(np.bincount(is_positive, minlength=2))

    def moments(self, rows: Rows) -> Matrix:
        is_positive = self._estimator._is_positive(rows.y)
        cells = np.empty((len(rows), len(self._bins)), np.int32)
        values = np.empty(cells.shape)
        for position, find in enumerate(self._bins):
            bins, (start, stop) = (
                find(rows.native[field(position, RESPONSE)]),
                self._bounds[position:][:2],
            )
            cells[:, position] = start + np.maximum(bins, 0) + is_positive * ((stop - start) // 2)
            values[:, position] = self._estimator._tested_weights(rows.native, None) * (bins >= 0)
        return self._as_matrix(cells, values)

    def _formulas(self, means: Array) -> Array:
        kind, points = self._estimator.kind, self._estimator._points
        parts = np.hsplit(without_rounding(means, self.means), self._bounds[1:-1])
        return np.hstack(
            [curve_of(kind, part.reshape(len(means), 2, -1), points) for part in parts]
        )

    def combine(self, means: Array, log: FitLog) -> Array:
        return np.where(self._is_held, self._estimate, self._formulas(means) + self._offset)

    def _differentiate(self, class_sizes: Array) -> Array:
        """The curve is a staircase, so each step is as long as a resample's typical change."""
        steps = []
        for part in np.hsplit(self.means, self._bounds[1:-1]):
            by_class = part.reshape(2, -1)
            typical = by_class.sum(axis=1) / np.sqrt(np.maximum(class_sizes, 1)) / 2
            if self._estimator.kind == "calibration":  # which is smooth
                typical = typical / len(part) ** 2
            steps.append(np.repeat(typical, by_class.shape[1]))
        step = np.concatenate(steps)
        with np.errstate(all="ignore"):
            changes = self._formulas(self.means + np.diag(step)) + self._offset - self._estimate
            return np.nan_to_num(changes / step[:, None]) * ~self._is_held


def _binned(
    estimator: CurveEstimator, response: Array, is_positive: Array, weights: Array
) -> tuple[Callable[[Array], Array], Array]:
    """The function that finds the bins of responses, and the classes' weights as (2, bins)."""
    if estimator.kind == "calibration":
        width = estimator._points.size  # with a first bin for rows outside the grid
        sums = np.bincount(estimator._bins(response) + 1 + width * is_positive, weights, 2 * width)
        return estimator._bins, sums.reshape(2, -1)[:, 1:]
    values, _, totals = by_value(is_positive, response, weights)
    starts = bin_starts(estimator.kind, totals, estimator._points)
    return partial(_bins_from, values[starts[1:]]), np.add.reduceat(totals, starts, axis=1)


def _bins_from(negated_cuts: Array, response: Array) -> Array:
    return np.searchsorted(negated_cuts, np.negative(response, dtype=np.float64), side="right")


def read_curves(fitted: Fitted) -> CurveMoments | None:
    is_served = type(fitted.estimator) is CurveEstimator and are_predictions(fitted.rows.native)
    return CurveMoments(fitted) if is_served else None
