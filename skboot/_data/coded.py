"""Store a partition's design matrix as numeric columns and category codes, without its dummies.

A sum over the rows then costs a few operations for each column of the raw table, however many
levels that column has.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from skboot._typing import Array, Matrix


@dataclass(frozen=True)
class Coded:
    """A design matrix of shape (rows, width), with the operations that a linear model needs.

    Row i has the values `numbers[i]` in the columns `positions`. Each pair `(codes, table)` in
    `lookups` is a categorical column, and adds `table[codes[i]]`, the encoding of row i's level.
    """

    numbers: Array
    positions: Array
    lookups: tuple[tuple[Array, Matrix], ...]  # each table is sparse, of shape (levels, width)
    width: int
    is_sparse: bool  # whether the encoder itself would return a sparse matrix

    __array_ufunc__ = None  # makes NumPy hand `array @ coded.T` to `__rmatmul__`

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.numbers), self.width

    def __getitem__(self, rows: Array | slice) -> Any:
        """Select rows. A slice gives another `Coded`, and an array of positions gives a matrix."""
        lookups = []
        for codes, table in self.lookups:
            own = codes[rows]
            lookups.append(
                (np.arange(own.size), table[own]) if table.shape[0] > own.size else (own, table)
            )
        part = replace(self, numbers=self.numbers[rows], lookups=tuple(lookups))
        return part if isinstance(rows, slice) else part.matrix()

    def matrix(self) -> Matrix:
        """Write out the design matrix in full, as a sparse or a dense array like the encoder's."""
        n_rows, count = self.numbers.shape
        layout = (
            self.numbers.ravel(),
            np.tile(self.positions, n_rows),
            np.arange(n_rows + 1) * count,
        )
        total = sum(
            (table[codes] for codes, table in self.lookups), sparse.csr_array(layout, self.shape)
        )
        if not self.is_sparse:
            return total.toarray()
        # Some of scikit-learn's solvers take only 32-bit indices.
        indices = (v.astype(np.int32) for v in (total.indices, total.indptr))
        return sparse.csr_array((total.data, *indices), self.shape)

    def astype(self, dtype: type, copy: bool) -> "Coded":
        return self

    def with_constant(self) -> "Coded":
        """Return [1, X], the design with a first column of ones."""
        numbers = np.empty((len(self.numbers), self.positions.size + 1), order="F")
        numbers[:, 0], numbers[:, 1:] = 1, self.numbers
        lookups = tuple(
            (
                codes,
                sparse.csr_array((t.data, t.indices + 1, t.indptr), (t.shape[0], self.width + 1)),
            )
            for codes, t in self.lookups
        )
        return Coded(numbers, np.r_[0, self.positions + 1], lookups, self.width + 1, self.is_sparse)

    def __matmul__(self, other: Array) -> Array:
        product = self.numbers @ other[self.positions]
        for codes, table in self.lookups:
            product += (table @ other).take(codes, axis=0)
        return product

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    def gram(self, weights: Array) -> Array:
        """Return X' diag(weights) X, from totals within levels and cross-tabulations of levels."""
        weighted = self.numbers if (weights == 1).all() else self.numbers * weights[:, None]
        gram = np.zeros((self.width, self.width))
        gram[np.ix_(self.positions, self.positions)] = weighted.T.dot(self.numbers)
        for number, (codes, table) in enumerate(self.lookups):
            across = table.T @ _sums_by_code(weighted, codes, table.shape[0])
            gram[:, self.positions] += across
            gram[self.positions] += across.T
            totals = np.bincount(codes, weights, table.shape[0])
            own = (table.T @ sparse.diags_array(totals) @ table).tocoo()
            gram[own.coords] += own.data
            for other_codes, other in self.lookups[:number]:
                pairs = sparse.coo_array(
                    (weights, (codes, other_codes)), (table.shape[0], other.shape[0])
                )
                both = (table.T @ pairs.tocsr() @ other).tocoo()
                gram[both.coords] += both.data
                gram[both.coords[::-1]] += both.data
        return gram


def _sums_by_code(values: Array, codes: Array, n_codes: int) -> Array:
    """Add up the rows of `values` that share a code. The shape is (codes, columns)."""
    sums = [np.bincount(codes, column, n_codes) for column in values.T]
    return np.reshape(sums, (values.shape[1], n_codes)).T


@dataclass(frozen=True)
class _Transposed:
    """The transpose X' of a `Coded`, which supports `X.T.dot(A)` and `A @ X.T`."""

    coded: Coded

    __array_ufunc__ = None

    def dot(self, other: Array) -> Array:
        coded = self.coded
        product = np.zeros((coded.width, other.shape[1]))
        product[coded.positions] = coded.numbers.T.dot(other)
        for codes, table in coded.lookups:
            product += table.T @ _sums_by_code(other, codes, table.shape[0])
        return product

    def __rmatmul__(self, other: Array) -> Array:
        return (self.coded @ other.T).T
