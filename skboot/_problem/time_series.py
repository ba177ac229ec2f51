"""Choose the size of a time series' blocks, and check that they outlast its dependence."""

import math
from collections.abc import Iterator
from typing import Any

from skboot._data.rows import Rows
from skboot._engines.linearisation import Fitted
from skboot._engines.registry import linearise
from skboot._problem.influence_series import guessed_series, influence_series
from skboot._problem.settings import Settings
from skboot._sampling.blocks import optimal_block_size
from skboot._sampling.persistence import HARMLESS_MISSED, MOST_MISSED, Series
from skboot._warnings import Finding

# The rule for the block size reads this many rows. It then sees sqrt(200,000) = 447 lags, and its
# Fourier transforms take 20 ms for each series.
_MOST_ROWS_READ = 200_000
_FEWEST_AUTOMATIC_BLOCKS = 10  # with fewer, an SE's own error exceeds 1 / sqrt(2 x 9) = 24%
_LENGTHENING = 1.5  # a judgement: blocks then end up at most this much longer than they need be
# Evidence must exceed twice the log of this times the number of series. In simulations, 1% to 3%
# of independent series then warned.
_ODDS_PER_SERIES = 2


def choose_blocks(rows: Rows, model: Any, settings: Settings) -> tuple[int, tuple[Finding, ...]]:
    """Return the block size and what was found of it."""
    linearisation, head = linearise(Fitted(model, rows)), rows[:_MOST_ROWS_READ]
    is_guessed = linearisation.index is None
    found, n_series = (guessed_series if is_guessed else influence_series)(head, linearisation)
    series = [Series(values) for values in found]
    # A given subsample size, as in a saved plan, needs at least that many blocks.
    requested, n_sampled = settings.block_size or 1, settings.request.subsample_size or 1
    longest = max(min(len(head) // _FEWEST_AUTOMATIC_BLOCKS, len(rows) // n_sampled), 1)
    if requested == "auto":
        best = max((optimal_block_size(each.values, len(rows)) for each in series), default=1)
        size = min(math.ceil(best), longest)
    else:
        size = int(requested)
    persistent = outlasting(series, size, n_series)
    longer = _in_whole_seasons(series, _lengthened(persistent, size, longest), longest)
    size = longer if requested == "auto" else size
    return size, tuple(_check_size(persistent, size, longer, is_guessed))


def outlasting(series: list[Series], size: int, n_series: int) -> list[Series]:
    """The series of whose variance the blocks clearly miss too much."""
    needed = 2 * math.log(_ODDS_PER_SERIES * max(n_series, 2))
    found = ((each, each.shortfall(size)) for each in series)
    return [each for each, own in found if own.missed > MOST_MISSED and own.evidence > needed]


def _most_missed(series: list[Series], size: int) -> float:
    return max((each.shortfall(size).missed for each in series), default=0)


def _lengthened(series: list[Series], size: int, longest: int) -> int:
    while size < longest and _most_missed(series, size) > HARMLESS_MISSED:
        size = min(math.ceil(size * _LENGTHENING), longest)
    return size


def _in_whole_seasons(series: list[Series], size: int, longest: int) -> int:
    """A fixed seasonal pattern would inflate the SEs, unless every block holds all of it."""
    lengths = [each.season.length for each in series if each.season.length <= longest]
    season = max(lengths, default=1)
    return min(math.ceil(size / season), max(size, longest) // season) * season


def _check_size(
    series: list[Series], size: int, longer: int, is_guessed: bool
) -> Iterator[Finding]:
    if (missed := _most_missed(series, size)) > MOST_MISSED:
        remedy = (
            f"Use block_size={longer}."
            if _most_missed(series, longer) <= MOST_MISSED
            else "There are too few rows for blocks that are long enough. It may help to model the "
            "differences between successive rows, or to add earlier values of y as columns."
        )
        subject = "Some"
        if is_guessed:
            subject = "If the estimate depends on what moves so slowly, some"
            remedy += " Leave out any columns that the estimate doesn't use."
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
