"""Poisson regression with fixed effects, by weighted least squares on demeaned columns.

With the means mu and the linear predictor eta, Newton's step regresses the working response
eta + (y - mu) / mu on X and the factors' dummies, with the weights w mu.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skboot._data.geometry import least_squares, whiten
from skboot._data.matrices import weighted_gram
from skboot._estimators.absorbing import Factors, are_explained
from skboot._typing import Array

# The root mean square change of eta at which the fit stops. That step is still taken, but the
# columns were demeaned with the weights from before it, so they are off by about this share.
_POISSON_TOLERANCE = 1e-6
_MOST_POISSON_STEPS = 100  # a safeguard: 5 to 10 are usual, and separation takes about 20
# A row that a column or a combination of effects predicts to be 0 falls by 1 in each step.
_FALL_OF_A_SEPARATED_ROW = 0.5
_MEAN_OF_A_SEPARATED_ROW = 1e-8  # over the mean of y; much lower, rounding would hide its fall
_LONGEST_POISSON_STEP = 5  # in eta; a judgement that keeps exp(eta) from overshooting


@dataclass(frozen=True)
class PoissonFit:
    demeaned: Array  # [X, working response], with the weights w mu
    means: list[Array]  # each factor's part of those columns, (levels, columns)
    mu: Array
    is_separated: Array  # (rows,)
    step: Array  # (rows,): the last change of eta, which is about 0 unless a row is separated


def fit_poisson(factors: Factors, X: Array, y: Array, weights: Array, alpha: float) -> PoissonFit:
    """`alpha` is `PoissonRegressor`'s penalty, which applies to the mean loss."""
    eta, penalty = np.log((y + np.average(y, weights=weights)) / 2), alpha * weights.sum()
    for _ in range(_MOST_POISSON_STEPS):
        mu = np.exp(eta)
        response, working = eta + y / mu - 1, weights * mu
        demeaned, means = factors.demeaned(np.column_stack([X, response]), working)
        demeaned[:, :-1][:, are_explained(X, demeaned[:, :-1], working)] = 0
        gram = weighted_gram(demeaned, working)
        basis = whiten(gram[:-1, :-1] + penalty * np.eye(X.shape[1]))[0]
        residual = demeaned[:, -1] - demeaned[:, :-1] @ (basis @ (basis.T @ gram[:-1, -1]))
        step = response - residual - eta
        is_falling = (y == 0) & (step < -_FALL_OF_A_SEPARATED_ROW)
        # A step that only lowers rows of zero counts proves that they can fall without end.
        only_zeros_fall = np.where(y > 0, np.abs(step), step).max() < _POISSON_TOLERANCE
        is_separated = is_falling & (only_zeros_fall | (mu < _MEAN_OF_A_SEPARATED_ROW * y.mean()))
        if is_separated.any() or np.average(step**2, weights=working) < _POISSON_TOLERANCE**2:
            return PoissonFit(demeaned, means, mu, is_separated, step)
        eta = eta + np.clip(step, -_LONGEST_POISSON_STEP, _LONGEST_POISSON_STEP)
    raise ValueError(
        f"The Poisson fit with fixed effects didn't converge in {_MOST_POISSON_STEPS} steps. Look "
        "for extreme values in y or in the columns."
    )


@dataclass(frozen=True)
class Separation:
    """A combination of columns and effects that is negative where the mean is exactly zero."""

    slopes: Array
    effects: list[Any]  # for each factor, a Series by its levels

    @classmethod
    def of(cls, factors: Factors, X: Array, step: Array) -> "Separation":
        """Newton's steps run along that combination, so a regression of one recovers it."""
        import pandas as pd

        demeaned, means = factors.demeaned(np.column_stack([X, step]), None)
        demeaned[:, :-1][:, are_explained(X, demeaned[:, :-1], None)] = 0
        slopes = least_squares(demeaned[:, :-1], demeaned[:, -1], None)
        pairs = zip(means, factors.levels, strict=True)
        return cls(slopes, [pd.Series(own @ np.r_[-slopes, 1], labels) for own, labels in pairs])

    def holds(self, factors: Factors, X: Array) -> Array:
        """(rows,): whether a row's mean is zero. A new level gets its factor's median."""
        values = X @ self.slopes
        for effects, labels, codes in zip(self.effects, factors.levels, factors.codes, strict=True):
            values += effects.reindex(labels).fillna(effects.median()).to_numpy()[codes]
        return values < -_FALL_OF_A_SEPARATED_ROW
