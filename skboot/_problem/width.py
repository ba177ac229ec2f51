"""Designs with very many columns: refuse them, or go without the survey of their columns.

The survey (stage 2) factorises a few matrices of the design's width and can't be cut short, so it
is priced beforehand.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from skboot._budget import SECONDS_PER_FLOP, Budget, OutOfTime, Stage, round_up
from skboot._data.matrices import chunks, stored_width
from skboot._engines.importance import pilot_size
from skboot._engines.linearisation import Fitted, IsDifferentiated
from skboot._engines.registry import linearise
from skboot._problem.problem import Problem
from skboot._typing import Array, Matrix

MOST_PARAMS = 5000  # their covariance takes 200 MB, and a run holds several such matrices
# The survey's flops for each cube of the width, for each cell of the pilot sample times its
# stored width, and for each cell alone. They were fitted to timings of dense and one-hot designs
# of 300 to 4,000 columns, and are within a third of those.
_SURVEY_FLOPS = (6, 5, 900)
_FLOPS_PER_ONE_ROW_LEVEL = 20  # times the squared width, for finding what each such row decides
_MANY_ONE_ROW_LEVELS = 0.1  # of the columns; fewer are not what makes a design too wide


def check_size(n_params: int, names: list[str] | None = None) -> None:
    """Refuse more parameters than a covariance can be kept for."""
    if n_params <= MOST_PARAMS:
        return
    source, count = _commonest_source(names or [""])
    advice = ""
    if 2 * count > n_params:
        advice = f"The column {source!r} gives {count:,} of them; if it is an id, leave it out. "
    raise ValueError(
        f"The covariance of {n_params:,} parameters takes {8 * n_params**2 / 1e9:.1f} GB of "
        f"memory, and several are needed; the limit is {MOST_PARAMS:,} parameters. {advice}Track "
        "fewer with statistic=, for example statistic=lambda model: model.coef_[..., :10]."
    )


def survey_seconds(X: Matrix, n_params: int, budget: Budget, names: list[str] | None) -> float:
    """The price of surveying this design for every term. Raises if one-row levels make it too
    high, since a bootstrap can give those no SEs however long it runs."""
    n_rows, width = min(X.shape[0], pilot_size(X.shape[1])), X.shape[1] + 1
    cubes = (width**3 + min(n_params, MOST_PARAMS) ** 3 * (width > 1)) / 2
    cells = n_rows * max(width, n_params * (width > 1))
    sparsity = 1 if not sparse.issparse(X) else 10  # a sparse product is a tenth as fast
    flops = np.dot(_SURVEY_FLOPS, [cubes, cells * stored_width(X) * sparsity, cells])
    if not budget.price(flops * SECONDS_PER_FLOP):
        return 0.0
    is_lone = _has_one_row(X)
    n_lone = np.count_nonzero(is_lone)
    flops += _FLOPS_PER_ONE_ROW_LEVEL * n_lone * width**2
    seconds = budget.n_terms * budget.price(flops * SECONDS_PER_FLOP)
    if n_lone > _MANY_ONE_ROW_LEVELS * width and seconds > budget.available(Stage.SURVEY):
        lone = np.flatnonzero(is_lone)
        source, count = _commonest_source([names[i] for i in lone] if names else [""])
        what = f"The column {source!r} has {count:,} levels that occur in one row only"
        if count < 2:
            first = repr(names[lone[0]]) if names else f"number {lone[0]}"
            what = f"{n_lone:,} columns of X, from column {first} on, each mark a single row"
        raise ValueError(
            f"{what}. Such a level gets no SE, and the {width - 1:,} columns can't be checked "
            f"within time_budget={budget.seconds:g}. If it is an id, leave it out; otherwise merge "
            "the rare levels, for example with OneHotEncoder(min_frequency=10). To keep them all, "
            f"use a time_budget of {round_up(2 * seconds / Stage.SURVEY.share):g} s or more."
        )
    return seconds


def within_budget(problem: Problem) -> Problem:
    """The problem itself, or, if there is no time for the survey, one that hides its columns.

    Like an estimator of text, the model is then refitted on the caller's own rows.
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
    seconds = survey_seconds(problem.rows.X, problem.params.size, budget, problem.column_names)
    # Three full fits take the survey's place, and its own three replicates cost about one.
    return max(seconds - 2 * fit_seconds, 0)


def _has_one_row(X: Matrix) -> Array:
    """(columns,): whether all rows but one have the same value."""
    if sparse.issparse(X):
        return np.bincount(X.indices[X.data != 0], minlength=X.shape[1]) == 1
    usual = np.median(X[:3], axis=0)  # two of any three rows have that value
    return np.sum([(X[part] != usual).sum(axis=0) for part in chunks(*X.shape)], axis=0) == 1


def _commonest_source(names: list[str]) -> tuple[str, int]:
    """The raw column behind most of these dummies, and how many it gives.

    Encoders name a dummy "step__column_level". Column and level may hold "_" themselves, so the
    longest start that ends before a "_" and that the most names share is taken.
    """
    counts: Counter[str] = Counter()
    for name in names:
        parts = name.split("__", 1)[-1].split("_")
        counts.update("_".join(parts[:end]) for end in range(1, len(parts)))
    return max(counts.items(), key=lambda item: (item[1], len(item[0])), default=("", 0))
