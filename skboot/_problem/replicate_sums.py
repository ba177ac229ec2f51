"""Fit every replicate of a survey from sums that one pass over the rows gives.

That serves least squares, whose sums are Gram matrices, and any function of means.
"""

import numpy as np
from scipy import sparse

from skboot._data.geometry import augment
from skboot._data.matrices import chunks, pair_products, weighted_gram
from skboot._data.rows import Rows, Sample
from skboot._engines.base import Engine, FitLog
from skboot._engines.linearisation import HasWorkingRows, IsFunctionOfMeans, Linearisation
from skboot._problem.cluster_summaries import summary_rows
from skboot._typing import Array

# With more columns, a Gram matrix for each replicate is quicker than the products of all pairs.
_WIDEST_FOR_PRODUCTS_OF_PAIRS = 60  # a judgement; only speed depends on it


def is_fitted_from_sums(model: Linearisation, rows: Rows) -> bool:
    if isinstance(model, IsFunctionOfMeans):
        return True
    is_plain = model.is_least_squares and not (sparse.issparse(rows.X) or rows.fit_params)
    return is_plain and isinstance(model, HasWorkingRows)


def centre_of(model: Linearisation, rows: Rows) -> Array | None:
    """The point about which least squares takes its sums, so that they keep their digits."""
    if isinstance(model, IsFunctionOfMeans) or not isinstance(model, HasWorkingRows):
        return None
    return model.working_rows(rows[:: len(rows) // 200 + 1])[0].mean(axis=0)


def sums_of(
    model: Linearisation, centre: Array | None, rows: Rows, weights: Array, full: Array
) -> Array:
    """(1 + replicates, sums): under the full-sample weight, and then under each replicate's."""
    width = getattr(model, "n_moments", 0) if centre is None else centre.size**2 // 2
    total = np.zeros(())
    for part in chunks(len(rows), min(width, _WIDEST_FOR_PRODUCTS_OF_PAIRS**2) + weights.shape[1]):
        counts = np.column_stack([full[part], weights[part]]) / full[part, None]
        total = total + _sums_of_chunk(model, centre, rows[part], counts)
    return total


def _sums_of_chunk(model: Linearisation, centre: Array | None, rows: Rows, counts: Array) -> Array:
    if isinstance(model, IsFunctionOfMeans):
        return np.asarray((model.unit_sums(Sample(rows, np.ones(len(rows)))).T @ counts).T)
    assert isinstance(model, HasWorkingRows)
    assert centre is not None
    columns, weights = model.working_rows(rows)
    design, counts = augment(columns, centre, True), counts * weights[:, None]
    if centre.size <= _WIDEST_FOR_PRODUCTS_OF_PAIRS:
        return np.asarray(counts.T @ pair_products(design))
    upper = np.triu_indices(design.shape[1])
    return np.array([weighted_gram(design, own)[upper] for own in counts.T])


def fits_from_sums(
    model: Linearisation, engine: Engine, sums: Array, centre: Array | None, width: int, log: FitLog
) -> Array:
    """(fits, params), for the rows of `sums`. X has `width` columns."""
    if isinstance(model, IsFunctionOfMeans):
        with np.errstate(all="ignore"):
            return model.combine(sums[:, 1:] / sums[:, :1], log)
    assert isinstance(model, HasWorkingRows)
    assert centre is not None
    fits = []
    for own in sums:
        rows = summary_rows(model, np.r_[own, own[0]][None], centre, width)[0]
        fits.append(engine.fit(Sample(rows, np.ones(len(rows))), log))
    return np.array(fits)
