"""The shape of a design matrix: its centre, the directions it spans and those it doesn't."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from skboot._data.coded import Coded
from skboot._data.matrices import as_float, chunks, join_columns, stored_width, weighted_gram
from skboot._typing import Array, Matrix

# Of a Gram matrix with unit diagonal: rounding leaves about 1e-15 in a null direction.
_NULL_EIGENVALUE = 1e-12
# 1 - R^2 of a column on the others. Rounding leaves 1e-16 times the ratio of two levels' counts.
_NULL_PIVOT = 1e-9
_NEGLIGIBLE_LOADING = 1e-6
WIDE = 600  # columns or parameters, beyond which each product with a square matrix counts
_WIDEST_THINNED, _LEAST_SHARE = 500, 1e-3  # for `fewest_columns`, which only serves messages


def whiten(gram: Array) -> tuple[Array, Array]:
    """A basis T with T' gram T = I, and a basis of the null space. Column scales don't matter."""
    scale = column_scales(gram)
    unit = gram / scale / scale[:, None] if len(gram) > WIDE else gram / np.outer(scale, scale)
    if len(gram) > WIDE:
        basis, null = _whiten_by_cholesky(unit)
        basis /= scale[:, None]
        return basis, null / scale[:, None]
    values, vectors = np.linalg.eigh(unit)
    kept = values > _NULL_EIGENVALUE * values.max(initial=1.0)
    vectors /= scale[:, None]
    return vectors[:, kept] / np.sqrt(values[kept]), vectors[:, ~kept]


def _whiten_by_cholesky(unit: Array) -> tuple[Array, Array]:
    """The same for a matrix with a unit diagonal, in a tenth of an eigendecomposition's time.

    With pivoting, the factor is [U, V] for a triangular U of full rank. Then [U^-1; 0] whitens
    the matrix, and [-U^-1 V; I] spans its null space. `unit` is overwritten.
    """
    factor, pivots, rank, _ = lapack.dpstrf(unit.T, tol=_NULL_PIVOT, overwrite_a=True)
    inverse = (
        np.triu(lapack.dtrtri(factor[:rank, :rank], overwrite_c=True)[0]) if rank else unit[:0, :0]
    )
    basis, null = np.zeros((len(unit), rank)), np.empty((len(unit), len(unit) - rank))
    basis[pivots[:rank] - 1] = inverse
    if null.size:
        null[pivots - 1] = np.vstack([-inverse @ factor[:rank, rank:], np.eye(null.shape[1])])
        null = np.linalg.qr(null)[0]
        basis -= null @ (null.T @ basis)  # at right angles to the null space, as eigenvectors are
    return basis, null


def column_scales(gram: Array) -> Array:
    squares = np.diag(gram)
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def augment(X: Matrix, centre: Array, intercept: bool) -> Matrix:
    """[1, X - centre] if there is an intercept. A sparse or coded X needs a centre of 0."""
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
    """All sums are taken about `centre`, so that a column of timestamps loses no digits."""

    centre: Array
    intercept: bool
    gram: Array

    @classmethod
    def of(cls, X: Matrix, weights: Array, intercept: bool) -> "Geometry":
        centre = np.zeros(X.shape[1])
        if intercept and isinstance(X, np.ndarray) and weights.any():
            centre = weights @ X / weights.sum()
        return cls(centre, intercept, weighted_gram(augment(X, centre, intercept), weights))

    @classmethod
    def in_chunks(cls, X: Matrix, weights: Array, intercept: bool) -> "Geometry":
        """About the centre of the first rows, which spares a pass and a copy."""
        first = cls.of(
            X[:256] if isinstance(X, Coded) else as_float(X[:256]), weights[:256], intercept
        )
        return cls(first.centre, intercept, first.gram_of(X, weights))

    def augment(self, X: Matrix) -> Matrix:
        return augment(X, self.centre, self.intercept)

    def gram_of(self, X: Matrix, weights: Array) -> Array:
        """The Gram matrix of other rows about this centre, without a copy of them."""
        gram = np.zeros_like(self.gram)
        for chunk in chunks(X.shape[0], stored_width(X)):
            gram += weighted_gram(self.augment(X[chunk]), weights[chunk])
        return gram

    def covariance_sums(self) -> Array:
        """The Gram matrix of X about its means, if there is an intercept."""
        if not self.intercept:
            return self.gram
        return self.gram[1:, 1:] - np.outer(self.gram[0, 1:], self.gram[0, 1:]) / self.gram[0, 0]

    @cached_property
    def _bases(self) -> tuple[Array, Array]:
        return whiten(self.gram)

    @property
    def whitener(self) -> Array:
        return self._bases[0]

    @cached_property
    def is_well_conditioned(self) -> bool:
        """Whether sums over the rows keep about 4 digits in single precision."""
        scales = column_scales(self.gram)
        amplification = np.linalg.norm(self.whitener, axis=1) * scales
        return bool(
            amplification.max(initial=0) < 100 and 1e-15 < scales.min() <= scales.max() < 1e15
        )

    @property
    def null(self) -> Array:
        return self._bases[1]

    def to_raw(self, coefficients: Array) -> Array:
        """Coefficients (along the last axis) of the centred design, as those of X itself."""
        return self._shift(coefficients, -self.centre)

    def to_centred(self, coefficients: Array) -> Array:
        return self._shift(coefficients, self.centre)

    def _shift(self, coefficients: Array, centre: Array) -> Array:
        shifted = coefficients.copy()
        if self.intercept:
            shifted[..., 0] += coefficients[..., 1:] @ centre
        return shifted

    def raw_directions(self, directions: Array) -> Array:
        """Centred directions (columns) as raw ones (rows), with rounding dust set to zero."""
        size = np.abs(directions.T) * column_scales(self.gram)
        cutoff = _NEGLIGIBLE_LOADING * size.max(axis=1, keepdims=True, initial=0)
        cleaned = np.where(size > cutoff, directions.T, 0.0)
        raw = self.to_raw(cleaned)
        if self.intercept:
            terms = np.abs(cleaned[:, 0]) + np.abs(cleaned[:, 1:]) @ np.abs(self.centre)
            dust = cutoff[:, 0] / column_scales(self.gram)[0]
            raw[np.abs(raw[:, 0]) <= np.maximum(1e-9 * terms, dust), 0] = 0
        return raw

    def fewest_columns(self, directions: Array) -> Array:
        """(design columns,): those that raw directions (rows) can't do without.

        Any multiple of a null direction may be added, which spreads one level's direction over
        a full set of dummies. So that of least absolute size is taken.
        """
        null, scales = self.raw_directions(self.null), column_scales(self.gram)
        if not (directions.size and null.size) or len(scales) > _WIDEST_THINNED:
            return np.asarray(directions.any(axis=0))
        from scipy.optimize import linprog

        # In a column's own units, under which a rare level's is the cheapest to keep.
        null, directions = (
            v * scales / np.abs(v * scales).max(axis=1)[:, None] for v in (null, directions)
        )
        mix, identity = np.cos(1 + np.arange(len(directions))) @ directions, np.eye(len(scales))
        found = linprog(
            np.r_[np.zeros(len(null)), np.ones(2 * len(scales))],
            A_eq=np.hstack([null.T, identity, -identity]),
            b_eq=mix,
            bounds=[(None, None)] * len(null) + [(0, None)] * (2 * len(scales)),
        )
        sizes = np.abs(mix - found.x[: len(null)] @ null if found.success else mix)
        return np.asarray(sizes > _LEAST_SHARE * sizes.max())

    def merged(self, other: "Geometry") -> "Geometry":
        """The geometry of both sets of rows, about this one's centre."""
        gram = other.gram
        if self.intercept:
            move = np.eye(len(gram))
            move[0, 1:] = other.centre - self.centre
            gram = move.T @ gram @ move
        return Geometry(self.centre, self.intercept, self.gram + gram)
