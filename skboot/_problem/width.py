"""Designs with very many columns: refuse them, or go without the survey of their columns.

The survey (stage 2) factorises a few matrices of the design's width and can't be cut short, so it
is priced beforehand.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from skboot._budget import SECONDS_PER_FLOP, Budget, OutOfTime, Stage, round_up
from skboot._data.geometry import WIDE
from skboot._data.matrices import chunks, stored_width
from skboot._engines.importance import pilot_rows, pilot_size
from skboot._engines.linearisation import Fitted, IsDifferentiated
from skboot._engines.registry import linearise
from skboot._problem.problem import Problem
from skboot._problem.untidy import numbers_as_text
from skboot._typing import Array, Matrix
from skboot._wrapped.factors import Factor

MOST_PARAMS = 5000  # their covariance takes 200 MB, and a run holds several such matrices
# The survey's time in flops, for a pilot sample of n rows, p columns and k parameters. These were
# fitted to timings of 15 dense and one-hot designs of 150 to 4,000 columns, on one thread.
_FLOPS_TO_FACTORISE = 1.55  # times p^3 + k^3
_FLOPS_PER_PILOT_CELL = 880  # times n k; these are sums, which threads don't speed up
_FLOPS_OF_WIDE_SQUARES = 3  # times n k and a row's stored values, for wide least squares
_FLOPS_OF_WIDE_MODELS = 7  # the same for other wide models
_FLOPS_OF_NARROW_MODELS = 25  # the same for the rest, which fit the pilot by Newton's method
_FLOPS_PER_ONE_ROW_LEVEL = 18  # times p^2, for finding what each such row decides
_MANY_ONE_ROW_LEVELS = 0.1  # of the columns; fewer are not what makes a design too wide


def check_size(
    n_params: int,
    names: list[str] | None,
    inputs: list[str] | None = None,
    factors: Sequence[Factor] = (),
) -> None:
    """Refuse more parameters than a covariance can be kept for.

    `names` are those of the design's columns, and `inputs` those of the caller's table.
    """
    if n_params <= MOST_PARAMS:
        return
    source, count = _commonest_source(names or [], inputs)
    advice = ""
    if 2 * count > n_params:
        advice = f"{source} gives {count:,} of them; if it is an id, leave it out. "
    advice = _numbers_as_text(factors) or advice
    raise ValueError(
        f"The covariance of {n_params:,} parameters takes {8 * n_params**2 / 1e9:.1f} GB of "
        f"memory, and several are needed; the limit is {MOST_PARAMS:,} parameters. {advice}Track "
        "fewer with statistic=, for example statistic=lambda model: model.coef_[..., :10]."
    )


def _numbers_as_text(factors: Sequence[Factor]) -> str:
    """For a refusal: the sentences on a column that is so wide because its numbers are text."""
    return next((f"{found} " for found in map(numbers_as_text, factors) if found), "")


def survey_seconds(
    X: Matrix,
    n_params: int,
    is_least_squares: bool,
    budget: Budget,
    names: list[str] | None,
    inputs: list[str] | None = None,
    factors: Sequence[Factor] = (),
) -> float:
    """The price of surveying this design for every variance term.

    Raises if levels of one row make it too high, since no budget would give those an SE.
    """
    width, k = X.shape[1] + 1, max(n_params, X.shape[1] + 1)
    cells, per_product = pilot_rows(X.shape[0], pilot_size(X.shape[1])) * k, _FLOPS_OF_NARROW_MODELS
    if k > WIDE:
        per_product = _FLOPS_OF_WIDE_SQUARES if is_least_squares else _FLOPS_OF_WIDE_MODELS
    products = _FLOPS_TO_FACTORISE * (width**3 + k**3) + per_product * cells * stored_width(X)
    sums = _FLOPS_PER_PILOT_CELL * cells
    if not budget.price((products + sums) * SECONDS_PER_FLOP):
        return 0.0
    is_lone = _has_one_row(X)
    n_lone = np.count_nonzero(is_lone)
    products += _FLOPS_PER_ONE_ROW_LEVEL * n_lone * width**2
    flops = sums + products / (budget.thread_gain if k > WIDE else 1)
    seconds = budget.n_terms * budget.price(flops * SECONDS_PER_FLOP)
    if n_lone > _MANY_ONE_ROW_LEVELS * width and seconds > budget.available(Stage.SURVEY):
        lone = np.flatnonzero(is_lone)
        source, count = _commonest_source([names[i] for i in lone] if names else [], inputs)
        what = f"{source} has {count:,} levels that occur in one row only"
        if count < 2:
            first = repr(names[lone[0]]) if names else f"number {lone[0]}"
            what = f"{n_lone:,} columns of X, from column {first} on, each mark a single row"
        raise ValueError(
            f"{_numbers_as_text(factors)}{what}. Such a level gets no SE, and the "
            f"{width - 1:,} columns can't be checked "
            f"within time_budget={budget.seconds:g}. If it is an id, leave it out; otherwise merge "
            "the rare levels, for example with OneHotEncoder(min_frequency=10). To keep them all, "
            f"use a time_budget of {round_up(2 * seconds / Stage.SURVEY.share):g} s or more."
        )
    return seconds


def within_budget(problem: Problem) -> Problem:
    """Return the problem unchanged if there is time to survey its columns.

    Otherwise return it without a design, as for an estimator of text. The model is then
    refitted on the caller's own rows.
    """
    rows, seconds = problem.rows, _excess_seconds(problem)
    if problem.on_disk is not None or problem.budget.allows(Stage.SURVEY, seconds):
        return problem
    native = rows.X if rows.native is None else rows.native
    rows = replace(rows, X=np.empty((len(rows), 0)), native=native)
    return replace(
        problem,
        rows=rows,
        linearisation=linearise(Fitted(problem.parts.model, rows), is_opaque=True),
    )


def _excess_seconds(problem: Problem) -> float:
    """The survey's price, less what doing without it would cost."""
    model, budget, pace = problem.linearisation, problem.budget, problem.pace
    fit_seconds = pace.full_fit[1]
    if isinstance(model, IsDifferentiated) and problem.on_disk is None:
        if model.n_calls * fit_seconds <= budget.available(Stage.SURVEY):  # a fit makes one call
            return 0.0
        with suppress(OutOfTime), pace.timing(Stage.SURVEY, n_rows=1):
            model.call()
        return budget.n_terms * model.n_calls * pace.seconds_for(1)
    if not model.design(problem.rows[:1]).shape[1]:
        return 0.0
    n_coefficients, names = 0 if model.index is None else model.index.size, problem.column_names
    seconds = survey_seconds(
        problem.rows.X,
        n_coefficients,
        model.is_least_squares,
        budget,
        names,
        problem.target.input_names,
        problem.factors,
    )
    # Skipping the survey costs two more full fits, since the replicates can't be batched then.
    return max(seconds - 2 * fit_seconds, 0)


def _has_one_row(X: Matrix) -> Array:
    """(columns,): whether all rows but one have the same value."""
    if sparse.issparse(X):
        return np.bincount(X.indices[X.data != 0], minlength=X.shape[1]) == 1
    usual = np.median(X[:3], axis=0)  # two of any three rows have that value
    return np.sum([(X[part] != usual).sum(axis=0) for part in chunks(*X.shape)], axis=0) == 1


def _commonest_source(names: list[str], inputs: list[str] | None) -> tuple[str, int]:
    """Describe the raw column behind most of these dummies, and count the dummies that it gives.

    Encoders name a dummy "step__column_level". Column and level may hold "_" themselves, so every
    start that ends before a "_" is counted, and one that is among the `inputs` is preferred.
    """
    counts: Counter[str] = Counter()
    for name in names:
        parts = name.split("__", 1)[-1].split("_")
        counts.update("_".join(parts[:end]) for end in range(1, len(parts)))
    known = set(inputs or ())
    start = max(counts, key=lambda start: (start in known, counts[start], len(start)), default="")
    if start in known:
        return f"The column {start!r}", counts[start]
    return f"The column behind the dummies {start + '_...'!r}", counts[start]
