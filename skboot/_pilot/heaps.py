"""Find heaps in the data: single values, such as a round wage, that many rows share.

A quantile of N rows moves by about sqrt(N) / 2 ranks, so a heap of that order decides its SE. A
subsample's quantile moves across many heaps and averages them, so it can't show their effect.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from skboot._problem.problem import Problem
from skboot._typing import Array

# Times sqrt(N). A heap of this size at the median takes 8% from its SE: it is a fifth of the
# median's SD in ranks, and the SE falls by 0.4 times that share.
_ROWS_IN_A_HEAP = 0.1
_FEWEST_SEEN_OF_A_HEAP = 4  # a judgement: fewer rows may agree by rounding alone
_MOST_ROWS_READ_FOR_HEAPS = 400_000  # which hold 4 rows of the smallest heap up to N = 100 million
_MOST_CELLS_READ_FOR_HEAPS = 10_000_000  # sorting so many takes 0.1 s


def find_heap(problem: Problem) -> str | None:
    """Name a heaped column that the fit may take a quantile of, as in "y"; None if there is none.

    A linear model's steps come from y alone. Columns of two values are taken for groups.
    """
    rows, units = problem.rows, problem.units.ungrouped()
    step = -(-len(rows) // _MOST_ROWS_READ_FOR_HEAPS)
    counts = np.ones(len(rows))
    if problem.settings.weight_type == "frequency":
        counts = units.multiplicity_of(np.arange(len(rows))) * rows.weight_or_ones
    n_rows = counts.sum() if problem.on_disk is None else problem.n_rows
    counts = counts[::step]
    least = max(_ROWS_IN_A_HEAP * counts.sum() / np.sqrt(n_rows), _FEWEST_SEEN_OF_A_HEAP)
    for name, column in _columns(problem, _MOST_CELLS_READ_FOR_HEAPS // counts.size):
        is_known = np.isfinite(values := column[::step])
        levels, codes = np.unique(values[is_known], return_inverse=True)
        if levels.size > 2 and np.bincount(codes, counts[is_known]).max() >= least:
            return name
    return None


def _columns(problem: Problem, most: int) -> Iterator[tuple[str, Array]]:
    X, y = problem.rows.X, problem.rows.y
    if y is not None and y.dtype.kind in "fiu" and not hasattr(problem.parts.model, "classes_"):
        yield from (("y", column) for column in y.reshape(len(y), -1).T[:most])
    if not (problem.linearisation.is_linear or sparse.issparse(X)):
        yield from (("a column of X", column) for column in X.T[:most])
