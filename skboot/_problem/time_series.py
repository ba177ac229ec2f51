"""Choose the size of a time series' blocks, and check that they outlast its dependence."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from skboot._data.geometry import Geometry
from skboot._data.matrices import chunks
from skboot._data.rows import Rows
from skboot._engines.influence import Influence
from skboot._engines.linearisation import Fitted, Linearisation
from skboot._engines.registry import linearise
from skboot._sampling.blocks import optimal_block_size
from skboot._sampling.persistence import HARMLESS_MISSED, MOST_MISSED, shortfall
from skboot._typing import Array
from skboot._warnings import Finding

# The rule for the block size reads this many rows. It then sees sqrt(200,000) = 447 lags, and its
# Fourier transforms take 20 ms for each series.
_MOST_ROWS_READ = 200_000
# This many series keep the rule under a second. Of more columns, an evenly spaced choice is taken.
_MOST_SERIES = 32
_ROUNDING = 1e-6  # a series that varies less than this, beside its mean, is a constant
_FEWEST_LENGTHENED_BLOCKS = 10  # with fewer, an SE's own error exceeds 1 / sqrt(2 x 9) = 24%
_LENGTHENING = 1.5  # a judgement: blocks then end up at most this much longer than they need be
# Evidence must exceed twice the log of this times the number of series. In simulations, about 2%
# of independent series then warned.
_ODDS_PER_SERIES = 1.5


def choose_blocks(
    rows: Rows, model: Any, requested: int | str, X: Any
) -> tuple[int, tuple[Finding, ...]]:
    """Return the block size and what was found of it. `X` is the user's own table."""
    linearisation = linearise(Fitted(model, rows))
    series, is_guessed = _influence_series(rows, linearisation), linearisation.index is None
    if requested == "auto":
        # A statistic such as an SD or a quantile follows the sizes of the values, not their signs.
        magnitudes = [np.abs(values - values.mean()) for values in series if is_guessed]
        best = (optimal_block_size(values, len(rows)) for values in series + magnitudes)
        size = math.ceil(max(best, default=1))
    else:
        size = int(requested)
    persistent = _outlasting(series, size)
    longest = min(len(rows), _MOST_ROWS_READ) // _FEWEST_LENGTHENED_BLOCKS
    longer = _lengthened(persistent, size, longest)
    size = longer if requested == "auto" else size
    return size, (*_check_order(X), *_check_size(persistent, size, longer, is_guessed))


def _outlasting(series: list[Array], size: int) -> list[Array]:
    """The series of whose variance the blocks clearly miss too much."""
    needed = 2 * math.log(_ODDS_PER_SERIES * max(len(series), 2))
    found = ((values, shortfall(values, size)) for values in series)
    return [values for values, own in found if own.missed > MOST_MISSED and own.evidence > needed]


def _most_missed(series: list[Array], size: int) -> float:
    return max((shortfall(values, size).missed for values in series), default=0)


def _lengthened(series: list[Array], size: int, longest: int) -> int:
    while size < longest and _most_missed(series, size) > HARMLESS_MISSED:
        size = min(math.ceil(size * _LENGTHENING), longest)
    return size


def _check_size(series: list[Array], size: int, longer: int, is_guessed: bool) -> Iterator[Finding]:
    if (missed := _most_missed(series, size)) > MOST_MISSED:
        remedy = (
            f"Use block_size={longer}."
            if _most_missed(series, longer) <= MOST_MISSED
            else "There are too few rows for blocks that are long enough. Model the changes from "
            "row to row, or add columns for lags, trends and seasons."
        )
        subject = "If the estimate follows those slow movements, some" if is_guessed else "Some"
        yield Finding(
            "invalid_scheme",
            f"The series stays correlated for longer than block_size={size} allows for. {subject} "
            f"SEs may be {1 - math.sqrt(1 - missed):.0%} too small. {remedy}",
        )
    elif is_guessed:
        yield Finding(
            None,
            "The length of the blocks was checked against the columns, and not against this "
            "estimate. If a larger block_size gives clearly larger SEs, use those.",
        )


def _check_order(X: Any) -> Iterator[Finding]:
    index = getattr(X, "index", None)
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        dates = index.dropna()
        if not (dates.is_monotonic_increasing or dates.is_monotonic_decreasing):
            yield Finding(
                "invalid_scheme",
                "The dates in the index of X are out of order. A block is a run of consecutive "
                "rows, so every SE may be too small. Sort the rows by date.",
            )


def _influence_series(rows: Rows, linearisation: Linearisation) -> list[Array]:
    """Some coefficients' influence values in time order, (X'WX)^-1 x_i w_i r_i."""
    head = rows[:_MOST_ROWS_READ]
    X, weights = linearisation.design(head), head.weight_or_ones
    geometry = Geometry.of(X, weights, linearisation.intercept)
    influence, width = Influence.of_design(linearisation, geometry), len(geometry.gram)
    residual = linearisation.signed_residuals(head, X) * weights[:, None]
    step = math.ceil(width * residual.shape[1] / _MOST_SERIES)
    # The intercept is taken at the columns' means, so that the mean residual is among the series.
    parts = (influence.of_rows(head[chunk]).sensitivity for chunk in chunks(len(head), width))
    sensitivity = np.concatenate([geometry.to_centred(part)[:, ::step].copy() for part in parts])
    outputs = residual.T[:_MOST_SERIES]
    series = [column * output for column in sensitivity.T for output in outputs]
    if linearisation.index is None:  # nothing is known, so any column may matter
        series += list((geometry.augment(X) @ np.eye(width)[:, ::step]).T)
    return [values for values in series if values.std() > _ROUNDING * abs(values.mean())]
