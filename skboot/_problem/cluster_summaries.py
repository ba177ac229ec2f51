"""Replace each cluster by a few rows with the same weight, means and covariances.

Least squares and 2SLS see a cluster only through those, and so does a GLM's Newton step, which
is least squares on a working response. Clusters of any size, in any partitions, then fit in memory.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from skboot._data.geometry import augment, column_scales
from skboot._data.matrices import chunks, unpack_pairs, weighted_gram
from skboot._data.rows import Rows
from skboot._engines.linearisation import HasWorkingRows
from skboot._problem.problem import Problem, Term
from skboot._sampling.units import Units, grouped_units
from skboot._typing import Array

# A judgement: making the summaries takes a pass, which pays only if they are far fewer than the
# rows, and if the rows are enough for their time to show.
_LEAST_SAVING_BY_SUMMARIES = 10
_FEWEST_ROWS_TO_SUMMARISE = 10_000


def summarised_term(problem: Problem, units: Units) -> Term:
    """Return the variance term for these units, with large clusters summarised if possible."""
    model, rows = problem.linearisation, problem.rows
    n_summary_rows = 2 * units.count * (rows.X.shape[1] + 1)
    if (
        not (problem.is_solved_in_batches and model.is_least_squares)
        or not isinstance(model, HasWorkingRows)
        or units.bounds is None
        or units.row_order is None
        or units.strata is not None
        or sparse.issparse(rows.X)
        or len(rows) < max(_LEAST_SAVING_BY_SUMMARIES * n_summary_rows, _FEWEST_ROWS_TO_SUMMARISE)
    ):
        return Term(rows, units, model, units.total)
    # Any centre near the mean keeps the sums' digits, so about 200 rows are enough for it.
    centre = model.working_rows(rows[units.row_order[:: len(rows) // 200]])[0].mean(axis=0)
    upper = np.triu_indices(centre.size + 1)
    sums = np.zeros((units.count, upper[0].size + 1))
    for total, members in zip(sums, np.split(units.row_order, units.bounds[1:-1]), strict=True):
        for chunk in chunks(members.size, centre.size):
            columns, weights = model.working_rows(rows[members[chunk]])
            total[:-1] += weighted_gram(augment(columns, centre, True), weights)[upper]
    sums[:, -1] = sums[:, 0]
    summaries, codes = summary_rows(model, sums, centre, rows.X.shape[1])
    clusters = replace(
        grouped_units(codes, units.kind), names=units.names, unsampled=units.unsampled
    )
    return Term(summaries, clusters, model.of_working_rows(sums[:, 0].sum()) or model, units.total)


def summary_rows(
    model: HasWorkingRows, sums: Array, centre: Array, width: int
) -> tuple[Rows, Array]:
    """Return 2k rows for each cluster that have its moments, and each row's cluster number.

    [X, response] has k columns, of which `width` are X's. The rows lie at m +- sqrt(k l_j) v_j,
    where m is the cluster's mean, and l_j and v_j are the eigenvalues and eigenvectors of its
    covariance in scaled columns. They share the cluster's weight equally.

    `sums` has a row for each cluster: the upper triangle of the weighted Gram matrix of [1, X,
    response] about `centre`, and then the total sample weight.
    """
    moments = unpack_pairs(sums[:, :-1], centre.size + 1)
    totals = moments[:, 0, 0]
    scale = column_scales(moments.sum(axis=0) / totals.sum())[1:]
    means = moments[:, 0, 1:] / totals[:, None] / scale
    squares = moments[:, 1:, 1:] / totals[:, None, None] / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(squares - means[:, :, None] * means[:, None, :])
    # Eigenvalues and spreads at the level of rounding become 0, so a constant column stays so.
    values[values < 1e-13 * np.trace(squares, axis1=1, axis2=2)[:, None]] = 0
    offsets = (vectors * np.sqrt(centre.size * values)[:, None, :]).transpose(0, 2, 1)
    variances = np.einsum("gjj->gj", squares)
    offsets *= (variances - means**2 > 1e-13 * variances)[:, None, :]
    points = centre + scale * (means[:, None, :] + np.concatenate([offsets, -offsets], axis=1))
    per_cluster = points.shape[1]
    points = points.reshape(-1, centre.size)
    rows = Rows(points[:, :width], points[:, width:], np.repeat(totals / per_cluster, per_cluster))
    rows = model.with_penalty_weights(rows, np.repeat(sums[:, -1] / per_cluster, per_cluster))
    return rows, np.repeat(np.arange(totals.size), per_cluster)
