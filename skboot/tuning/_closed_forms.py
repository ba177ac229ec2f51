"""The paper's error formulas and optimal sizes, with its slips corrected."""

import math

import numpy as np
from numpy.typing import ArrayLike


def error_constants(values: ArrayLike) -> tuple[float, float, float]:
    """Estimate the constants c1, c2 and c3 of the error formulas.

    Parameters
    ----------
    values : array-like of shape (n_rows,) or (n_rows, n_params)
        The data whose mean is estimated, or another estimator's influence values.

    Returns
    -------
    constants : tuple of float
        c1, c2 and c3. They weigh the Monte Carlo error from resampling, that from subsampling,
        and the squared bias. If the centred rows x have the covariance S, then
        `c3 = trace(S @ S)`, `c1 = trace(S)**2 + c3` and `c2 = mean(|x|**4) - c3`.

    Examples
    --------
    >>> error_constants([-1.0, 1.0, -1.0, 1.0])
    (2.0, 0.0, 1.0)
    """
    data = np.asarray(values, dtype=np.float64)
    if data.ndim not in (1, 2) or len(data) < 2 or not np.isfinite(data).all():
        raise ValueError("values must be a finite 1-D or 2-D array with at least 2 rows.")
    centred = (data - data.mean(axis=0)).reshape(len(data), -1)
    covariance = centred.T @ centred / len(data)
    c3 = float((covariance**2).sum())
    fourth_moments = float(((centred**2).sum(axis=1) ** 2).mean())
    return float(np.trace(covariance)) ** 2 + c3, fourth_moments - c3, c3


def mean_squared_error(
    method: str,
    c1: float,
    c2: float,
    c3: float,
    *,
    n_rows: int,
    subsample_size: int | None = None,
    n_subsamples: int | None = None,
    n_resamples: int | None = None,
) -> float:
    """Return the mean squared error of an estimated covariance of a mean, summed over its entries.

    It is `(c2/N + e) / N**2`. The term e, for Monte Carlo error and bias, is `c1/B` for TB,
    `c1/(R*B) + c2/(n*R) + c3/n**2` for BLB, `c1/R + c3/n**2` for SDB, and `c1/R` for SB.

    Parameters
    ----------
    method : {"analytic", "tb", "blb", "sb", "sdb"}
        The estimator; "analytic" is the sample covariance divided by N.
    c1 : float
        The first constant from `error_constants`.
    c2 : float
        The second constant from `error_constants`.
    c3 : float
        The third constant from `error_constants`.
    n_rows : int
        N, the size of the data.
    subsample_size : int, optional
        n, the rows in a subsample. "blb" and "sdb" need it.
    n_subsamples : int, optional
        R, the number of subsamples. "blb", "sdb" and "sb" need it.
    n_resamples : int, optional
        B, the number of resamples. "tb" and "blb" need it.

    Returns
    -------
    mse : float
        The leading terms. SB has no bias term: for a mean it is unbiased.

    Examples
    --------
    >>> round(mean_squared_error("tb", 2, 2, 1, n_rows=100, n_resamples=50) * 100**2, 6)
    0.06
    """
    if method == "analytic":
        tunable = 0.0
    elif method == "tb":
        (B,) = _positive(n_resamples=n_resamples)
        tunable = c1 / B
    elif method == "blb":
        n, R, B = _positive(
            subsample_size=subsample_size, n_subsamples=n_subsamples, n_resamples=n_resamples
        )
        tunable = c1 / (R * B) + c2 / (n * R) + c3 / n**2
    elif method in ("sb", "sdb"):
        n, R = _positive(subsample_size=subsample_size, n_subsamples=n_subsamples)
        tunable = c1 / R + (c3 / n**2 if method == "sdb" else 0)
    else:
        raise ValueError(f"method must be 'analytic', 'tb', 'blb', 'sb' or 'sdb', not {method!r}.")
    (N,) = _positive(n_rows=n_rows)
    return (tunable + c2 / N) / N**2


def optimal_blb(
    budget: float,
    c1: float,
    c2: float,
    *,
    n_rows: int,
    alpha1: float,
    alpha2: float,
    gamma: float = 1.0,
) -> tuple[int, int, int]:
    """Return the sizes that give BLB the least error within a budget.

    A run is taken to cost `alpha1 * n**gamma * R * B + alpha2 * n * R`.

    Parameters
    ----------
    budget : float
        The time to spend, in the unit of `alpha1` and `alpha2`.
    c1 : float
        The first constant from `error_constants`.
    c2 : float
        The second constant from `error_constants`.
    n_rows : int
        N; the subsample size is the floor of `N**0.7`.
    alpha1 : float
        The factor of the cost of a resample.
    alpha2 : float
        The factor of the cost of a subsample.
    gamma : float, default=1.0
        The power of n with which the cost of a fit grows.

    Returns
    -------
    sizes : tuple of int
        n, R and B, each at least 1.

    Examples
    --------
    >>> optimal_blb(10.0, 2, 2, n_rows=100_000, alpha1=1e-8, alpha2=1e-7)
    (3162, 1691, 177)
    """
    _positive(budget=budget, c1=c1, c2=c2, n_rows=n_rows, alpha1=alpha1, alpha2=alpha2, gamma=gamma)
    n = blb_subsample_size(n_rows)
    resample_cost, subsample_cost = alpha1 * n**gamma, alpha2 * n
    B = _floor(resamples_per_subsample(c1, c2, n, resample_cost, subsample_cost))
    return n, _floor(budget / (resample_cost * B + subsample_cost)), B


def optimal_sb_sdb(
    budget: float, c1: float, c3: float, *, alpha: float, gamma: float = 1.0
) -> tuple[int, int]:
    """Return the sizes that minimise `c1 / R + c3 / n**2` at the cost `alpha * n**gamma * R`.

    Parameters
    ----------
    budget : float
        The time to spend, in the unit of `alpha`.
    c1 : float
        The first constant from `error_constants`.
    c3 : float
        The third constant from `error_constants`.
    alpha : float
        The factor of the cost of a replicate.
    gamma : float, default=1.0
        The power of n with which the cost of a fit grows.

    Returns
    -------
    sizes : tuple of int
        n and R, each at least 1.

    Examples
    --------
    >>> optimal_sb_sdb(1e9, 2, 1, alpha=1.0)
    (1000, 1000000)
    """
    _positive(budget=budget, c1=c1, c3=c3, alpha=alpha, gamma=gamma)
    operations = budget / alpha
    n = _floor((2 * c3 * operations / (gamma * c1)) ** (1 / (gamma + 2)))
    return n, _floor(operations / n**gamma)


def blb_subsample_size(n_rows: float) -> int:
    """Return the paper's subsample size for BLB, the floor of N^0.7."""
    return _floor(n_rows**0.7)


def resamples_per_subsample(
    c1: float, c2: float, n: int, resample_cost: float, subsample_cost: float
) -> float:
    """Return the B that minimises c1/(RB) + c2/(nR) at a given total cost."""
    return math.sqrt(c1 * n * subsample_cost / (c2 * resample_cost))


def _floor(value: float) -> int:
    return max(math.floor(value * (1 + 1e-12)), 1)  # 1e9 ** (1/3) falls just short of 1000


def _positive(**values: float | None) -> list[float]:
    checked = []
    for name, value in values.items():
        if value is None or not 0 < value < math.inf:
            raise ValueError(f"{name} must be a positive number, not {value!r}.")
        checked.append(value)
    return checked
