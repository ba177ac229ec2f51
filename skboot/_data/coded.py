"""Store a partition's design matrix as numeric columns and category codes, without its dummies.

A sum over the rows then costs a few operations for each column of the raw table, however many
levels that column has.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from skboot._typing import Array, Matrix

_CODED_ROWS_IN_CACHE = 2**14  # 2 MB for 16 columns


@dataclass(frozen=True)
class Coded:
    """A design matrix of shape (rows, width), with the operations that a linear model needs.

    Row i has the values `numbers[i]` in the columns `positions`. Each pair `(codes, table)` in
    `lookups` is a categorical column, and adds `table[codes[i]]`, the encoding of row i's level.
    """

    numbers: Array
    positions: Array
    lookups: tuple[tuple[Array, Matrix], ...]  # one or more; a table is sparse, (levels, width)
    width: int
    is_sparse: bool  # whether the encoder itself would return a sparse matrix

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
        """Return [1, X]. The ones go into the first table, which spares a copy of the numbers."""
        lookups = tuple(
            (codes, _after_a_column(table, float(number == 0)))
            for number, (codes, table) in enumerate(self.lookups)
        )
        return Coded(self.numbers, self.positions + 1, lookups, self.width + 1, self.is_sparse)

    def __matmul__(self, other: Array) -> Array:
        product = self.numbers @ other[self.positions]
        for codes, table in self.lookups:
            product += (table @ other).take(codes, axis=0)
        return product

    def squared_norms(self, slopes: Array, offset: Array) -> Array:
        """Return the squared length of each row of `self @ slopes + offset`."""
        own, norms = slopes[self.positions], np.empty(len(self.numbers))
        tables = [table @ slopes for _, table in self.lookups]
        tables[0] += offset
        for rows in self._blocks():
            mapped = self.numbers[rows] @ own
            for (codes, _), table in zip(self.lookups, tables, strict=True):
                mapped += table.take(codes[rows], axis=0)
            np.dot(np.square(mapped, out=mapped), np.ones(offset.size), out=norms[rows])
        return norms

    def _blocks(self) -> Iterator[slice]:
        starts = range(0, len(self.numbers), _CODED_ROWS_IN_CACHE)
        return (slice(start, start + _CODED_ROWS_IN_CACHE) for start in starts)

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    def gram(self, weights: Array) -> Array:
        """Return X' diag(weights) X, from totals within levels and cross-tabulations of levels."""
        gram, starts = np.zeros((self.width, self.width)), np.arange(weights.size + 1)
        gram[np.ix_(self.positions, self.positions)] = self._gram_of_numbers(weights)
        for number, (codes, table) in enumerate(self.lookups):
            members = sparse.csc_array((weights, codes, starts), (table.shape[0], weights.size))
            sums = np.reshape([members @ column for column in self.numbers.T], (-1, table.shape[0]))
            across = table.T @ sums.T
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

    def _gram_of_numbers(self, weights: Array) -> Array:
        if (weights == 1).all():
            return self.numbers.T.dot(self.numbers)
        blocks = ((self.numbers[rows], weights[rows, None]) for rows in self._blocks())
        return np.sum([(block * own).T @ block for block, own in blocks], axis=0)


def _after_a_column(table: Matrix, value: float) -> Matrix:
    return sparse.hstack([sparse.csr_array(np.full((table.shape[0], 1), value)), table], "csr")


@dataclass(frozen=True)
class _Transposed:
    """The transpose X' of a `Coded`, which supports `X.T.dot(A)`."""

    coded: Coded

    def dot(self, other: Array) -> Array:
        coded = self.coded
        product = np.zeros((coded.width, other.shape[1]))
        product[coded.positions] = coded.numbers.T.dot(other)
        for codes, table in coded.lookups:
            sums = [np.bincount(codes, column, table.shape[0]) for column in other.T]
            product += table.T @ np.transpose(sums)
        return product
