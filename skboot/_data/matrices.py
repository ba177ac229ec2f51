"""Matrix operations that work alike on dense and CSR arrays, and keep sparse ones sparse."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from skboot._data.coded import Coded
from skboot._typing import Array, Matrix

# This is 2 MB of float64, so that a chunk stays in the processor's cache from step to step.
_CELLS_PER_CACHED_CHUNK = 2**18
# This is a judgement: with fewer rows, the chunks of a wide matrix cost mostly Python's overhead.
_FEWEST_ROWS_PER_CHUNK = 256
# Above this share of nonzero values, X'X is faster on dense chunks (timed on 30 to 1,000 columns).
_DENSITY_FOR_DENSE_PRODUCTS = 0.15
_FEW_STORED_VALUES = 20  # in a row; up to this many, the sparse product takes under 1 µs a row


def chunks(n_rows: int, width: int, fewest: int = 0) -> Iterator[slice]:
    """Cut the rows into consecutive slices that fit in the cache, at `width` values a row."""
    step = max(_CELLS_PER_CACHED_CHUNK // max(width, 1), _FEWEST_ROWS_PER_CHUNK, fewest)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def chunks_of(X: Matrix, width: int | None = None) -> Iterator[slice]:
    """Like `chunks`, for the rows of X. A `Coded` stays whole, since it works in blocks itself."""
    if isinstance(X, Coded):
        return iter([slice(None)])
    return chunks(X.shape[0], width or stored_width(X))


def stored_width(X: Matrix) -> int:
    """Return the number of values that X stores for an average row, as a measure of its cost."""
    return max(X.nnz // max(X.shape[0], 1), 1) if sparse.issparse(X) else X.shape[1]


def as_float(X: Matrix) -> Matrix:
    if isinstance(X, Coded):
        return X.matrix()
    if sparse.issparse(X):
        return X.astype(np.float64, copy=False)
    return np.ascontiguousarray(X, dtype=np.float64)


def dense(X: Matrix) -> Array:
    return X.toarray() if sparse.issparse(X) else X


def scale_rows(X: Matrix, factors: Array) -> Matrix:
    if sparse.issparse(X):
        values = X.data * np.repeat(factors, np.diff(X.indptr))
        return sparse.csr_array((values, X.indices, X.indptr), shape=X.shape)
    return X * factors[:, None]


def join_columns(blocks: list[Matrix]) -> Matrix:
    if len(blocks) == 1:
        return blocks[0]
    if any(sparse.issparse(block) for block in blocks):
        return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
    return np.hstack(blocks)


def weighted_gram(X: Matrix, weights: Array) -> Array:
    """Return X' diag(weights) X as a dense array."""
    if isinstance(X, Coded):
        return X.gram(weights)
    if sparse.issparse(X):
        if stored_width(X) <= max(_DENSITY_FOR_DENSE_PRODUCTS * X.shape[1], _FEW_STORED_VALUES):
            return (X.T @ scale_rows(X, weights)).toarray()
    elif (weights == 1).all():
        return X.T.dot(X)
    gram, symmetric = np.zeros((X.shape[1], X.shape[1])), not (weights < 0).any()
    # Each chunk also writes a whole Gram matrix, so it needs more rows than that has.
    for chunk in chunks(X.shape[0], X.shape[1], fewest=2 * X.shape[1]):
        part = dense(X[chunk])
        if symmetric:  # A'A takes half the work of A'B
            rooted = scale_rows(part, np.sqrt(weights[chunk]))
            gram += rooted.T.dot(rooted)
        else:
            gram += part.T @ scale_rows(part, weights[chunk])
    return gram


def row_norms(X: Matrix, transform: Array) -> Array:
    """Return the squared length of each row of `X @ transform`."""
    norms = np.empty(X.shape[0])
    for chunk in chunks(X.shape[0], transform.shape[1]):
        mapped = X[chunk] @ transform
        norms[chunk] = np.einsum("ij,ij->i", mapped, mapped)
    return norms


def pair_products(X: Matrix) -> Matrix:
    """Return each row's products x_j x_k for j <= k, in the shape (rows, p (p + 1) / 2).

    A weighted sum of these rows is the upper triangle of a Gram matrix.
    """
    width = X.shape[1]
    if sparse.issparse(X):
        first, second = np.triu_indices(width)
        return sparse.csr_array(X[:, first] * X[:, second])
    columns, start = np.ascontiguousarray(X.T), 0
    products = np.empty((width * (width + 1) // 2, len(X)), X.dtype)
    for j, column in enumerate(columns):
        np.multiply(column, columns[j:], out=products[start : (start := start + width - j)])
    return products.T


def unpack_pairs(packed: Array, side: int) -> Array:
    """Turn upper triangles (..., pairs) into symmetric matrices (..., side, side).

    The pairs are in the order of `pair_products`.
    """
    first, second = np.triu_indices(side)
    position = np.empty((side, side), dtype=np.intp)
    position[first, second] = position[second, first] = np.arange(first.size)
    return packed.take(position, axis=-1)


def group_sums(values: Matrix, groups: Array, n_groups: int) -> Matrix:
    """Add up the rows of each group. The shape is (groups, columns)."""
    n_rows = groups.size
    members = sparse.csc_array(
        (np.ones(n_rows), groups, np.arange(n_rows + 1)), shape=(n_groups, n_rows)
    )
    return members @ values
