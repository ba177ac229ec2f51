"""What every engine offers, and the linearisation of an estimator that guides sampling."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from skboot._data.matrices import as_float
from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._typing import Array, Matrix


@dataclass
class FitLog:
    """Hands fits their seeds, and collects what went wrong in them."""

    rng: np.random.Generator
    n_unconverged: int = 0
    messages: Counter[str] = field(default_factory=Counter)


class Resampler(Protocol):
    def deviations(self, noise: Noise, log: FitLog) -> Array:
        """(resamples, params): each resample's fit minus the sample's own. NaN where it failed."""


class Engine(Protocol):
    def fit(self, sample: Sample, log: FitLog) -> Array:
        """The parameters at the sample's base weights."""

    def resampler(
        self, sample: Sample, log: FitLog, exact: bool, own_fit: Array | None = None
    ) -> Resampler:
        """Unless `exact`, rows of negligible leverage may enter to first order only."""


class Linearisation:
    """An estimate's influence values, as (X' curvature X)^-1 x times a residual.

    This base class knows nothing of the estimator. A rough one costs precision, never
    consistency: it only steers sampling, diagnoses and control variates.
    """

    intercept = True
    index: Array | None = None  # (outputs, design columns): the position of each coefficient
    is_linear = False  # whether the fit is known to see X only through the coefficients
    is_reordered = False  # whether `coef_` is known to follow another order than the columns
    is_exact = False  # whether these are the true influence values
    is_least_squares = False  # whether the residual is y minus the prediction

    def design(self, rows: Rows) -> Matrix:
        return as_float(rows.X)

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        """Residuals (rows, outputs) and curvatures (rows,), before sample weights."""
        return np.ones((len(rows), 1)), np.ones(len(rows))

    def influence_residual(self, rows: Rows, X: Matrix) -> Array:
        """Residuals with their signs, where `terms` may give only sizes."""
        return self.terms(rows, X)[0]


def coefficient_index(n_outputs: int, n_columns: int, intercept: bool) -> Array:
    """Positions in a vector that lists all intercepts first, then the coefficients by output."""
    slopes = np.arange(n_outputs * n_columns).reshape(n_outputs, n_columns)
    if not intercept:
        return slopes
    return np.column_stack([np.arange(n_outputs), slopes + n_outputs])


def by_position(blocks: Array, index: Array) -> Array:
    """(..., outputs, design columns) as (..., params)."""
    params = np.empty((*blocks.shape[:-2], index.size), dtype=blocks.dtype)
    params[..., index] = blocks
    return params


def linear_predictor(X: Matrix, blocks: Array, intercept: bool) -> Array:
    """(outputs, rows), from coefficients of shape (outputs, design columns)."""
    predictor = (X @ blocks[:, int(intercept) :].T).T
    return predictor + blocks[:, :1] if intercept else predictor
