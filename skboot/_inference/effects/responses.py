"""Sum predictions and their slopes over groups of rows, with gradients by the parameters.

A total has the shape (groups, outputs, 1 + params): the weighted sum, and then its gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skboot._data.containers import as_matrix
from skboot._data.matrices import dense
from skboot._data.schema import Schema
from skboot._engines.base import by_position
from skboot._inference.effects.slopes import Derivatives
from skboot._inference.effects.table import Table
from skboot._inference.estimates import Estimates
from skboot._inference.prediction import LinearMean, has_own_link, numerical_gradients
from skboot._own_estimator import described
from skboot._typing import Array, Matrix
from skboot._wrapped.unwrap import unwrap

# Central differences move the linear predictor by this share of its usual size. Their relative
# error is about the square of this, and rounding adds 1e-12.
_PREDICTOR_STEP = 1e-4


@dataclass(frozen=True)
class Groups:
    weights: Array  # (rows,)
    codes: Array | None = None  # each row's group, if there are several
    count: int = 1

    def times(self, factors: Array) -> "Groups":
        return replace(self, weights=self.weights * factors)

    def sums(self, values: Array | None = None) -> Array:
        """Return the weighted sums (groups, k) of `values` (rows, k), or (groups,) of weights."""
        if self.codes is None:
            return (self.weights.sum() if values is None else self.weights @ values)[None]
        if values is None:
            return np.bincount(self.codes, self.weights, self.count)
        return self.products(np.ones((len(values), 1)), values)[:, 0]

    def products(self, values: Array, design: Matrix) -> Array:
        """Return each group's values' diag(weights) design, as (groups, k, columns)."""
        weighted, width = values * self.weights[:, None], values.shape[1]
        if self.codes is None:
            return (design.T @ weighted).T[None]
        places = (self.codes[:, None] * width + np.arange(width)).ravel()
        selector = sparse.csc_array(
            (weighted.ravel(), places, np.arange(0, weighted.size + 1, width)),
            (self.count * width, len(values)),
        )
        return dense(selector @ design).reshape(self.count, width, -1)


class Model:
    """A fitted estimator as two functions: from raw rows to features, and on to predictions."""

    def __init__(
        self, estimates: Estimates, fitted: Any, few: Table, schema: Schema, takes_logs: bool
    ) -> None:
        """With `takes_logs`, the response is the log of the prediction's absolute value."""
        self.estimates, self.parts, self.takes_logs = estimates, unwrap(fitted), takes_logs
        self.used = described(self.parts.model)._coefficient_columns()
        self.linear, self.schema, rows = None, schema, schema.padded(few.X)
        if has_own_link(self.parts):
            self.parts.model.predict(self.parts.transform(rows))  # which checks the columns
        else:
            self.linear = LinearMean(estimates, fitted, rows)
        self.shape_of_total = (self.at(self.design(few)).means.shape[1], 1 + estimates.values.size)

    @property
    def is_additive(self) -> bool:
        """Whether the response is known to be a linear function of the raw columns."""
        is_plain = not (self.parts.transformers or self.takes_logs)
        return is_plain and self.linear is not None and self.linear.is_identity

    def design(self, table: Table) -> Matrix:
        """Return the features that have a coefficient."""
        matrix = as_matrix(self.schema.apply(self.parts.transform, table.X))
        if matrix is None:
            raise ValueError("X holds text that no step of the model encodes.")
        matrix = matrix if self.used is None else matrix[:, self.used]
        return matrix if matrix.dtype.kind == "f" else matrix.astype(np.float64)

    def feature_at(self, position: int) -> Array:
        """Without transformers: the features that are the column at this position; 0 or 1."""
        return np.array([position]) if self.used is None else np.flatnonzero(self.used == position)

    def at(self, design: Matrix) -> "LinearResponse | OwnResponse":
        if self.linear is None:
            return OwnResponse(self, dense(design))
        return LinearResponse(self.linear, design, self.takes_logs)


class LinearResponse:
    """The predictions m(eta) of a GLM, whose linear predictors are eta = D b for the design D."""

    def __init__(self, mean: LinearMean, design: Matrix, takes_logs: bool) -> None:
        self._mean, self.design, self._takes_logs = mean, design, takes_logs
        self._predictor = mean.predictor(design)
        self.means, self._jacobian = mean.of_predictor(self._predictor)

    def total(self, groups: Groups) -> Array:
        values, by_predictor = self.means, self._jacobian
        if self._takes_logs:
            values, by_predictor = _log_size(values), by_predictor / values[:, :, None]
        return self._joined(groups.sums(values), self._through_design(groups, by_predictor))

    def slope_total(self, groups: Groups, moving: Derivatives) -> Array:
        """The slope is m'(eta) D' b. Its gradient is m''(eta) (D' b) D + m'(eta) D'."""
        features = moving.features + self._mean.intercept
        direction = np.dot(moving.values, self._mean.blocks[:, features].T)
        by_direction = self._jacobian
        values, by_predictor = np.einsum("iok,ik->io", by_direction, direction), None
        if not self._mean.is_identity:
            by_predictor = self._jacobian_slope(direction)
        if self._takes_logs:
            values, by_direction = values / self.means, by_direction / self.means[:, :, None]
            curved = 0 if by_predictor is None else by_predictor / self.means[:, :, None]
            by_predictor = curved - values[:, :, None] * by_direction
        sums = np.zeros((groups.count, by_direction[0].size, self._mean.blocks.shape[1]))
        if by_predictor is not None:
            sums += self._through_design(groups, by_predictor)
        sums[..., features] += groups.products(by_direction.reshape(len(values), -1), moving.values)
        return self._joined(groups.sums(values), sums)

    def _jacobian_slope(self, direction: Array) -> Array:
        """Differentiate m'(eta) along each row's direction (rows, predictors)."""
        if direction.shape[1] == 1:
            return self._curvature * direction[:, None]
        sizes = np.abs(direction).max(axis=1, keepdims=True)
        return self._along(direction / np.where(sizes > 0, sizes, 1)) * sizes[:, None]

    @cached_property
    def _curvature(self) -> Array:
        """m''(eta) for a single linear predictor, which serves all columns."""
        return self._along(1.0)

    def _along(self, unit: Array | float) -> Array:
        step = _step_for(self._predictor)
        up, down = (self._mean.of_predictor(self._predictor + s * unit)[1] for s in (step, -step))
        return (up - down) / (2 * step)

    def _through_design(self, groups: Groups, by_predictor: Array) -> Array:
        """Turn derivatives by the predictors into sums of derivatives by their coefficients."""
        flat = by_predictor.reshape(len(by_predictor), -1)
        sums = groups.products(flat, self.design)
        return np.dstack([groups.sums(flat), sums]) if self._mean.intercept else sums

    def _joined(self, values: Array, sums: Array) -> Array:
        blocks = sums.reshape(*values.shape, *self._mean.index.shape)
        return np.dstack([values, by_position(blocks, self._mean.index)])


class OwnResponse:
    """The predictions of a statsmodels model, which are differentiated numerically."""

    def __init__(self, model: Model, design: Array) -> None:
        self._model, self._fitted, self.design = model, model.parts.model, design

    @cached_property
    def means(self) -> Array:
        return self._predict(self._fitted, self.design)

    def total(self, groups: Groups) -> Array:
        return self._with_gradients(lambda fitted: groups.sums(self._respond(fitted, self.design)))

    def slope_total(self, groups: Groups, moving: Derivatives) -> Array:
        coef, intercept = np.atleast_2d(self._fitted.coef_), self._fitted.intercept_
        predictor = self.design @ coef.T + (0 if intercept is None else intercept)
        speeds = np.abs(moving.values) @ np.abs(coef).max(axis=0)[moving.features]
        steps = (_step_for(predictor) / np.where(speeds > 0, speeds, 1))[:, None]
        up, down = self.design.astype(np.float64), self.design.astype(np.float64)
        up[:, moving.features] += steps * moving.values
        down[:, moving.features] -= steps * moving.values

        def slopes(fitted: Any) -> Array:
            return groups.sums(
                (self._respond(fitted, up) - self._respond(fitted, down)) / (2 * steps)
            )

        return self._with_gradients(slopes)

    def _with_gradients(self, read: Callable[[Any], Array]) -> Array:
        values = read(self._fitted)
        gradients = numerical_gradients(self._model.estimates, self._fitted, read)
        return np.dstack([values, gradients.reshape(*values.shape, -1)])

    def _respond(self, fitted: Any, design: Array) -> Array:
        means = self._predict(fitted, design)
        return _log_size(means) if self._model.takes_logs else means

    @staticmethod
    def _predict(fitted: Any, design: Array) -> Array:
        names = getattr(fitted, "feature_names_in_", None)
        named = design if names is None else pd.DataFrame(design, columns=names, copy=False)
        return np.asarray(fitted.predict(named)).reshape(len(design), -1)


def _log_size(means: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.abs(means))


def _step_for(predictor: Array) -> float:
    return _PREDICTOR_STEP * (
        float(np.median(np.abs(predictor[:: len(predictor) // 100 + 1]))) or 1.0
    )
