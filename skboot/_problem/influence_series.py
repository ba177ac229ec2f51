"""The series whose dependence decides how long the blocks must be."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from skboot._data.containers import each_column
from skboot._data.geometry import Geometry
from skboot._data.matrices import chunks, dense
from skboot._data.rows import Rows
from skboot._engines.influence import Influence
from skboot._engines.linearisation import Linearisation
from skboot._typing import Array

# This many series keep the rule under a second. Of more, the most persistent are taken.
_MOST_SERIES = 32
_ROUNDING = 1e-6  # a series that varies less than this, beside its mean, is a constant


def influence_series(rows: Rows, linearisation: Linearisation) -> tuple[list[Array], int]:
    """Return coefficients' influence values (X'WX)^-1 x_i w_i r_i, and how many there were."""
    X, weights = linearisation.design(rows), rows.weight_or_ones
    geometry = Geometry.of(X, weights, linearisation.intercept)
    influence, width = Influence.of_design(linearisation, geometry), len(geometry.gram)
    residuals = linearisation.signed_residuals(rows, X) * weights[:, None]

    def sensitivity(chunk: slice) -> Array:
        # The intercept is taken at the columns' means, so that the mean residual is a series.
        return geometry.to_centred(influence.of_rows(rows[chunk]).sensitivity)

    series = _most_persistent(sensitivity, width, residuals)
    return _varying(series), width * residuals.shape[1]


def guessed_series(rows: Rows, linearisation: Linearisation) -> tuple[list[Array], int]:
    """For an estimate whose influence values are unknown, return whatever it may depend on."""
    X, ones = linearisation.design(rows), np.ones((len(rows), 1))
    columns = _most_persistent(lambda chunk: dense(X[chunk]), X.shape[1], ones)
    others = [*linearisation.signed_residuals(rows, X).T[:_MOST_SERIES], *_label_series(rows)]
    # A date or a counter is seldom part of the estimate, and would outlast any block.
    unsorted = [values for values in columns if not _is_sorted(values)]
    series = _varying(unsorted + others) or _varying(columns)
    # A statistic such as an SD or a quantile follows the sizes of the values, not their signs.
    series += _varying([np.abs(values - values.mean()) for values in series])
    return series, max(len(series), X.shape[1])


def _most_persistent(factors: Callable[[slice], Array], width: int, others: Array) -> list[Array]:
    """Of the products of each factor with each other column, those whose runs' sums vary most."""
    n_rows, n_others = others.shape
    chosen = np.arange(width * n_others)
    if chosen.size > _MOST_SERIES:
        run, (totals, squares, of_runs) = math.isqrt(n_rows), np.zeros((3, width, n_others))
        for start in range(0, n_rows, run):
            left, right = factors(slice(start, start + run)), others[start : start + run]
            sums = left.T @ right
            totals += sums
            squares += (left**2).T @ right**2
            of_runs += sums**2 / len(left)
        of_mean = totals**2 / n_rows
        with np.errstate(all="ignore"):
            ratios = (of_runs - of_mean) / (squares - of_mean)
        chosen = np.argsort(-ratios, axis=None, kind="stable")[:_MOST_SERIES]
    columns, outputs = np.divmod(chosen, n_others)
    parts = [factors(chunk)[:, columns] for chunk in chunks(n_rows, width)]
    return list((np.concatenate(parts) * others[:, outputs]).T.copy())


def _label_series(rows: Rows) -> list[Array]:
    """For y and each column of X that holds labels, whether a row has the commonest one."""
    columns = [
        values
        for values in (*each_column(rows.y), *each_column(rows.native))
        if pd.api.types.infer_dtype(values) in ("string", "categorical", "boolean")
    ]
    codes = (pd.factorize(values, use_na_sentinel=False)[0] for values in columns[:_MOST_SERIES])
    return [1.0 * (own == np.bincount(own).argmax()) for own in codes if not _is_sorted(own)]


def _is_sorted(values: Array) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _varying(series: list[Array]) -> list[Array]:
    return [values for values in series if values.std() > _ROUNDING * abs(values.mean())]
