"""Look for collinear columns in a design that is too wide for the pilot to read.

That happens with a `statistic`, such as a few slopes beside thousands of dummies. Without a
penalty, a solver gives collinear columns arbitrary coefficients, which still get an SE.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from skboot._budget import Stage
from skboot._data.containers import as_matrix
from skboot._data.matrices import as_float
from skboot._problem.model_rows import MOST_COLUMNS_READ_FOR_STATISTIC
from skboot._problem.problem import Problem
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array, Matrix
from skboot._warnings import Finding, list_names
from skboot._wrapped.target import has_intercept

# Together, these two make columns count as collinear if the scaled design has a singular value
# below about 1e-5. The survey of a narrower design draws the line at 3e-5.
_LSQR_TOLERANCE = 1e-11
_ENTRY_OF_A_COLLINEAR_COLUMN = 1e-4
_MOST_LSQR_ITERATIONS = 1000  # a judgement: dummies of one or two factors need under 100
_LSQR_RAN_OUT = 7  # SciPy's code for reaching the limit on iterations


def check_unread_columns(problem: Problem) -> Iterator[Finding]:
    """Warn of collinear columns, found by splitting a random vector v into two parts.

    The shortest x with A x = A v is the part of v that the design A determines. The rest, v - x,
    lies in A's null space, and is nonzero exactly for the collinear columns.
    """
    model, rows, budget = problem.parts.model, problem.rows, problem.budget
    width, X = len(problem.column_names), None
    if rows.X.shape[1] or width <= MOST_COLUMNS_READ_FOR_STATISTIC:
        return
    if problem.n_unread_coefficients:
        steps = problem.parts.transform if problem.target.has_steps else lambda native: native
        X = as_matrix(steps(rows.native))
    is_checked = X is not None and X.shape[1] == width
    yield Finding(
        None,
        f"With a statistic, a design of over {MOST_COLUMNS_READ_FOR_STATISTIC:,} columns isn't "
        f"checked for {'collinear columns, or for ' * (not is_checked)}coefficients that one or a "
        f"few {problem.units.kind}s decide. The SE of such a coefficient is not valid.",
    )
    if X is None or not is_checked:
        return
    design = _scaled_design(as_float(X), has_intercept(model))
    vector = generator(problem.settings.seed, Stream.OVERVIEW, 5).normal(size=design.shape[1])
    before = budget.clock()
    image = design @ vector
    each = max(2 * (budget.clock() - before), 1e-9)  # an iteration takes two such products
    limit = int(min(budget.available(Stage.RANK) / each, _MOST_LSQR_ITERATIONS))
    options = {"atol": _LSQR_TOLERANCE / 100, "btol": _LSQR_TOLERANCE, "conlim": 0}
    determined, outcome, *_ = lsqr(design, image, iter_lim=max(limit, 1), **options)
    is_collinear = np.abs(vector - determined) > _ENTRY_OF_A_COLLINEAR_COLUMN
    if outcome == _LSQR_RAN_OUT and limit < _MOST_LSQR_ITERATIONS:
        budget.skip(Stage.RANK, each * _MOST_LSQR_ITERATIONS)
    elif outcome == _LSQR_RAN_OUT:
        yield Finding(None, "The check for collinear columns didn't converge, and gave no answer.")
    elif is_collinear.any():
        names = ["intercept"] * has_intercept(model) + problem.column_names
        yield Finding(
            "not_identified",
            f"The data don't identify {list_names(names, is_collinear)}: their columns are "
            "constant or collinear. If the statistic depends on these coefficients, its value is "
            "arbitrary and its SE means nothing. Drop the redundant columns.",
        )


def _scaled_design(X: Matrix, intercept: bool) -> LinearOperator:
    """[1, X] with columns of length 1, without a copy of X."""
    squares = X.power(2).sum(axis=0) if sparse.issparse(X) else np.einsum("ij,ij->j", X, X)
    lengths, first = np.sqrt(np.r_[[X.shape[0]] * intercept, squares]), int(intercept)
    lengths[lengths == 0] = 1

    def times(vector: Array) -> Array:
        scaled = vector / lengths
        return X @ scaled[first:] + scaled[:first].sum()

    def transposed_times(vector: Array) -> Array:
        return np.r_[[vector.sum()] * intercept, X.T @ vector] / lengths

    return LinearOperator((X.shape[0], lengths.size), times, transposed_times, dtype=float)
