"""The shape of a design matrix: its centre, the directions it spans and those it doesn't."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from skboot._data.coded import Coded
from skboot._data.matrices import as_float, chunks_of, join_columns, weighted_gram
from skboot._typing import Array, Matrix

# Relative to the largest eigenvalue of a Gram matrix with a unit diagonal. Rounding leaves about
# 1e-15 in a null direction, and this allows a thousand times that.
_EIGENVALUE_OF_A_NULL_DIRECTION = 1e-12
# A Cholesky pivot is 1 - R^2 of a column on those before it. Among collinear dummies, rounding
# leaves 1e-16 times the ratio of two levels' counts, so this allows ratios up to 1e7.
_PIVOT_OF_A_COLLINEAR_COLUMN = 1e-9
# An entry of a direction is taken for rounding error below this share of the largest. Its square is
# the limit on a null eigenvalue, so dropping such an entry leaves a null direction about null.
_NEGLIGIBLE_LOADING = 1e-6
# The intercept's entry of a raw direction is a sum, which counts as zero below this share of its
# terms. A judgement: a lower value keeps rounding error, and a higher one drops true entries.
_CANCELLED_SHARE_OF_INTERCEPT = 1e-9
# Models with more columns or parameters avoid work that grows with the cube of their number, such
# as eigendecompositions. A judgement: below it, the simpler methods cost little.
WIDE = 600
# A judgement: the mean of any few rows is near enough to the true one to prevent cancellation.
ROWS_GIVING_THE_CENTRE = 256
# A column's inflation is the square root of its variance inflation factor. It multiplies float32's
# rounding error of about 1e-7, so this limit leaves 1e-5 before the sums add errors of their own.
_LARGEST_INFLATION_IN_FLOAT32 = 100
_LARGEST_SCALE_IN_FLOAT32 = 1e15  # its square is well below float32's largest number, 3e38
_SMALLEST_SCALE_IN_FLOAT32 = 1e-15  # its square is well above float32's smallest, 1e-38
# These two are judgements, which affect only the columns that a message names. Wider designs would
# spend long on the linear program, and lower loadings may be its solver's error.
_MOST_COLUMNS_FOR_LINEAR_PROGRAM = 500
_LEAST_LOADING_OF_A_NAMED_COLUMN = 1e-3


def whiten(gram: Array) -> tuple[Array, Array]:
    """Return a basis T with T' gram T = I, and a basis of the null space, both as columns.

    The rank is judged after scaling to a unit diagonal, so the columns' scales don't matter.
    """
    scale = column_scales(gram)
    if len(gram) > WIDE:
        scaled = gram / scale
        scaled /= scale[:, None]
        basis, null = _whiten_by_cholesky(scaled)
        basis /= scale[:, None]
        return basis, null / scale[:, None]
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    kept = values > _EIGENVALUE_OF_A_NULL_DIRECTION * values.max(initial=1.0)
    vectors /= scale[:, None]
    return vectors[:, kept] / np.sqrt(values[kept]), vectors[:, ~kept]


def _whiten_by_cholesky(scaled: Array) -> tuple[Array, Array]:
    """Whiten a matrix with a unit diagonal, in a tenth of an eigendecomposition's time.

    With pivoting, the factor is [U, V] for a triangular U of full rank. Then [U^-1; 0] whitens the
    matrix, and [-U^-1 V; I] spans its null space. `scaled` is overwritten.
    """
    lower, pivots, rank, _ = lapack.dpstrf(
        scaled.T, tol=_PIVOT_OF_A_COLLINEAR_COLUMN, lower=True, overwrite_a=True
    )
    rest, order = lower[rank:, :rank].T.copy(), np.argsort(pivots)
    inverse = scaled[:0, :0]
    if rank:
        inverse = lapack.dtrtri(lower[:rank, :rank], lower=True, overwrite_c=True)[0].T
    for number, row in enumerate(inverse):  # LAPACK leaves the other triangle as it was
        row[:number] = 0
    if rank == len(scaled):
        return inverse[order], scaled[:, :0]
    null = np.linalg.qr(np.vstack([-inverse @ rest, np.eye(len(scaled) - rank)])[order])[0]
    basis = np.pad(inverse, ((0, len(scaled) - rank), (0, 0)))[order]
    basis -= null @ (null.T @ basis)  # at right angles to the null space, as eigenvectors are
    return basis, null


def least_squares(X: Array, y: Array, weights: Array | None) -> Array:
    """Solve the normal equations, and once more for the residual, which restores lost digits."""
    weights = np.ones(len(y)) if weights is None else weights
    basis, coef = whiten(weighted_gram(X, weights))[0], np.zeros(X.shape[1])
    for _ in range(2):
        coef += basis @ (basis.T @ (X.T @ (weights * (y - X @ coef))))
    return coef


def column_scales(gram: Array) -> Array:
    """Return each column's root sum of squares, or 1 for a column of zeros."""
    squares = np.diag(gram)
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def augment(X: Matrix, centre: Array, intercept: bool) -> Matrix:
    """Return the design: [1, X - centre] if there is an intercept, and otherwise X.

    A sparse or coded X is never centred, so its `centre` must be 0.
    """
    if isinstance(X, Coded):
        return X.with_constant() if intercept else X
    if not intercept:
        return as_float(X)
    if sparse.issparse(X):
        return join_columns([np.ones((X.shape[0], 1)), X])
    # Frames are stored by column; keeping their layout spares a transposition.
    design = np.empty(
        (X.shape[0], X.shape[1] + 1), order="F" if X.strides[0] < X.strides[1] else "C"
    )
    design[:, 0] = 1
    np.subtract(X, centre, out=design[:, 1:])
    return design


@dataclass(frozen=True)
class Geometry:
    """The weighted Gram matrix of a design, and the directions that the design spans.

    All sums are taken about `centre`, so that a column of timestamps loses no digits. "Centred"
    coefficients and directions belong to [1, X - centre], and "raw" ones to [1, X].
    """

    centre: Array
    intercept: bool
    gram: Array  # D' diag(weights) D, for the design D = `augment(X)`

    @classmethod
    def of(cls, X: Matrix, weights: Array, intercept: bool) -> "Geometry":
        centre = np.zeros(X.shape[1])
        if intercept and isinstance(X, np.ndarray) and weights.any():
            centre = weights @ X / weights.sum()
        return cls(centre, intercept, weighted_gram(augment(X, centre, intercept), weights))

    @classmethod
    def in_chunks(cls, X: Matrix, weights: Array, intercept: bool) -> "Geometry":
        """Like `of`, but centre on the first rows' mean, which spares a pass and a copy of X."""
        if isinstance(X, Coded):  # which is never centred or copied
            return cls.of(X, weights, intercept)
        head = slice(ROWS_GIVING_THE_CENTRE)
        first = cls.of(as_float(X[head]), weights[head], intercept)
        return cls(first.centre, intercept, first.gram_of(X, weights))

    def augment(self, X: Matrix) -> Matrix:
        return augment(X, self.centre, self.intercept)

    def gram_of(self, X: Matrix, weights: Array) -> Array:
        """Return the Gram matrix of other rows about this centre, without copying them all."""
        gram = np.zeros_like(self.gram)
        for chunk in chunks_of(X):
            gram += weighted_gram(self.augment(X[chunk]), weights[chunk])
        return gram

    def covariance_sums(self) -> Array:
        """Return the Gram matrix of X alone: about its means if there is an intercept, else 0."""
        if not self.intercept:
            return self.gram
        return self.gram[1:, 1:] - np.outer(self.gram[0, 1:], self.gram[0, 1:]) / self.gram[0, 0]

    @cached_property
    def _bases(self) -> tuple[Array, Array]:
        return whiten(self.gram)

    @property
    def whitener(self) -> Array:
        """The basis T with T' gram T = I, of shape (design columns, rank)."""
        return self._bases[0]

    @cached_property
    def is_well_conditioned(self) -> bool:
        """Whether sums over the rows keep about 4 digits in single precision."""
        scales = column_scales(self.gram)
        inflation = np.linalg.norm(self.whitener, axis=1) * scales
        return bool(
            inflation.max(initial=0) < _LARGEST_INFLATION_IN_FLOAT32
            and _SMALLEST_SCALE_IN_FLOAT32
            < scales.min()
            <= scales.max()
            < _LARGEST_SCALE_IN_FLOAT32
        )

    @property
    def null(self) -> Array:
        """The centred directions that change no row's predictor, as columns."""
        return self._bases[1]

    def to_raw(self, coefficients: Array) -> Array:
        """Convert centred coefficients, along the last axis, to raw ones."""
        return self._shift(coefficients, -self.centre)

    def to_centred(self, coefficients: Array) -> Array:
        return self._shift(coefficients, self.centre)

    def _shift(self, coefficients: Array, centre: Array) -> Array:
        shifted = coefficients.copy()
        if self.intercept:
            shifted[..., 0] += coefficients[..., 1:] @ centre
        return shifted

    def raw_directions(self, directions: Array) -> Array:
        """Convert centred directions (columns) to raw ones (rows), with rounding errors zeroed."""
        size = np.abs(directions.T) * column_scales(self.gram)
        cutoff = _NEGLIGIBLE_LOADING * size.max(axis=1, keepdims=True, initial=0)
        cleaned = np.where(size > cutoff, directions.T, 0.0)
        raw = self.to_raw(cleaned)
        if self.intercept:
            terms = np.abs(cleaned[:, 0]) + np.abs(cleaned[:, 1:]) @ np.abs(self.centre)
            negligible = cutoff[:, 0] / column_scales(self.gram)[0]
            raw[
                np.abs(raw[:, 0]) <= np.maximum(_CANCELLED_SHARE_OF_INTERCEPT * terms, negligible),
                0,
            ] = 0
        return raw

    def fewest_columns(self, directions: Array) -> Array:
        """Return a mask of the design columns that some raw directions (rows) can't do without.

        Adding a null direction changes no predictor, but can spread one level's direction over a
        full set of dummies. A linear program finds the equivalent direction of least L1 norm.
        """
        null, scales = self.raw_directions(self.null), column_scales(self.gram)
        if not (directions.size and null.size) or len(scales) > _MOST_COLUMNS_FOR_LINEAR_PROGRAM:
            return np.asarray(directions.any(axis=0))
        from scipy.optimize import linprog

        # Entries are multiplied by their columns' scales, so a rare level is the cheapest to keep.
        null, directions = (
            v * scales / np.abs(v * scales).max(axis=1)[:, None] for v in (null, directions)
        )
        # Irregular coefficients combine the directions into one, without cancelling any.
        mix, identity = np.cos(1 + np.arange(len(directions))) @ directions, np.eye(len(scales))
        found = linprog(
            np.r_[np.zeros(len(null)), np.ones(2 * len(scales))],
            A_eq=np.hstack([null.T, identity, -identity]),
            b_eq=mix,
            bounds=[(None, None)] * len(null) + [(0, None)] * (2 * len(scales)),
        )
        sizes = np.abs(mix - found.x[: len(null)] @ null if found.success else mix)
        return np.asarray(sizes > _LEAST_LOADING_OF_A_NAMED_COLUMN * sizes.max())

    def merged(self, other: "Geometry") -> "Geometry":
        """Return the geometry of both sets of rows, about this one's centre."""
        gram = other.gram
        if self.intercept:
            move = np.eye(len(gram))
            move[0, 1:] = other.centre - self.centre
            gram = move.T @ gram @ move
        return Geometry(self.centre, self.intercept, self.gram + gram)
