"""Estimates with their covariance, and linear functions of them."""

import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import betaincinv, ndtr

from skboot._inference.spread import Spread
from skboot._typing import Array
from skboot._warnings import BootstrapWarning

# The terms of a variance g'Vg sum to at most (Σ|g_j| SE_j)² in absolute value, and each has a
# rounding error of 2e-16. Below this share of that bound, under three digits are left.
_VARIANCE_LOST_TO_ROUNDING = 1e-13


@dataclass(frozen=True)
class Estimates:
    values: Array
    names: list[str]
    covariance: Array  # meaningless along the unidentified directions
    unidentified: Array  # (directions, values): those that the data don't determine
    mc_error: Array
    freedom: Array  # each value's degrees of freedom; inf means the normal distribution
    spread: Spread
    ranges: Array | None = None  # (values, 2): the lowest and the highest that each can be
    has_no_value: Array | bool = False  # a mask of those whose 0 only stands for NaN
    trials: Array | None = None  # the effective number of rows in a share; else NaN

    @property
    def errors(self) -> Array:
        return np.sqrt(np.where(self.unidentified.any(axis=0), np.nan, np.diag(self.covariance)))

    def critical(self, alpha: float) -> Array:
        """Return the two-sided critical value of each value's t distribution."""
        return t_distribution(self.freedom).isf(check_alpha(alpha) / 2)

    def ends(self, critical: Array) -> Array:
        """(values, 2): the intervals that reach out this many SEs.

        A share gets the Clopper-Pearson interval with the same tail probability, for its effective
        number of rows (Korn and Graubard, 1998). That has a width even at 0 or 1.
        """
        plain = self.values[:, None] + np.outer(critical * self.errors, [-1, 1])
        if self.trials is None:
            return plain
        hits, misses = self.trials * self.values, self.trials * (1 - self.values)
        low = np.where(hits > 0, betaincinv(hits, misses + 1, ndtr(-critical)), 0)
        high = 1 - np.where(misses > 0, betaincinv(misses, hits + 1, ndtr(-critical)), 0)
        return np.where(self.trials > 0, [low, high], plain.T).T

    def within_range(self, ends: Array) -> Array:
        return ends if self.ranges is None else np.clip(ends, *np.hsplit(self.ranges, 2))

    def variances_of(self, gradients: Array, precision: float = 1e-6) -> Array:
        """Return the variance g'Vg for each row g of `gradients`, of shape (rows, values).

        It is NaN if its terms cancel to within rounding, or if g has a component along an
        unidentified direction. `precision` is the relative error of g, below which such a component
        is ignored.
        """
        covariance = np.nan_to_num(self.covariance)
        variances = self.spread.variances(gradients)
        sizes = np.abs(gradients)
        leaks = np.abs(gradients @ self.unidentified.T) > precision * (
            sizes @ np.abs(self.unidentified.T)
        )
        is_lost = (
            variances <= _VARIANCE_LOST_TO_ROUNDING * (sizes @ np.sqrt(np.diag(covariance))) ** 2
        )
        return np.where(leaks.any(axis=1) | is_lost, np.nan, variances)

    def frame(self, alpha: float, exponentiate: bool = False, ends: Array | None = None) -> Any:
        """Return the table of `summary_frame`, with the intervals `ends` if these are given."""
        values = np.where(self.has_no_value, np.nan, self.values)
        separate = Separate(values, self.names, self.errors, self.mc_error, self.freedom)
        frame, interval = separate.frame(alpha), ["ci_lower", "ci_upper"]
        frame[interval] = (
            self.within_range(self.ends(self.critical(alpha))) if ends is None else ends
        )
        if exponentiate:
            with np.errstate(over="ignore"):
                frame[["coef", *interval]] = np.exp(frame[["coef", *interval]].to_numpy())
            frame["std_err"] *= frame["coef"]
        return frame


@dataclass(frozen=True)
class Separate:
    """Estimates with their SEs, but without covariances."""

    values: Array
    names: list[str]  # may be empty
    errors: Array
    mc_error: Array
    freedom: Array

    def frame(self, alpha: float, null: Array | float = 0.0) -> Any:
        """Return a table like that of `summary_frame`, with tests against `null`."""
        import pandas as pd

        distribution, z = t_distribution(self.freedom), (self.values - null) / self.errors
        half_width = distribution.isf(check_alpha(alpha) / 2) * self.errors
        columns = {
            "coef": self.values,
            "std_err": self.errors,
            "z": z,
            "p_value": 2 * distribution.sf(np.abs(z)),
            "ci_lower": self.values - half_width,
            "ci_upper": self.values + half_width,
            "mc_error": self.mc_error,
        }
        return pd.DataFrame(columns, index=pd.Index(self.names) if self.names else None)


def t_distribution(freedom: Array | float) -> Any:
    return stats.norm if np.isinf(freedom).all() else stats.t(freedom)


def check_alpha(alpha: float) -> float:
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05, not {alpha!r}.")
    return alpha


def warn_of_unknown(what: str, variances: Array) -> None:
    if np.isnan(variances).any():
        warnings.warn(
            f"The SE is NaN for {np.isnan(variances).sum()} of {variances.size} {what}: they "
            "depend on coefficients that the data don't identify or that have no SE, or their "
            "terms cancel. See diagnostics_.warnings; if columns are far from zero, centre them.",
            BootstrapWarning,
            stacklevel=4,
        )
