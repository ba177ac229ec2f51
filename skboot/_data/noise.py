"""A matrix of resample counts less their means, which may be stored as two factors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skboot._data.matrices import dense
from skboot._typing import Array, Matrix

_DENSE_ENOUGH = 0.05  # the share of stored values from which BLAS beats a sparse product


@dataclass(frozen=True)
class Noise:
    """(units, resamples). With `source`, unit u has `loading[u] * values[source[u]]`.

    Sums over many units then cost one pass over them, not one for each resample.
    """

    values: Array
    source: Array | None = None
    loading: Array | None = None

    @property
    def n_resamples(self) -> int:
        return self.values.shape[1]

    def of(self, units: Array | slice = slice(None)) -> Array:
        if self.source is None or self.loading is None:
            return self.values[units]
        return self.values[self.source[units]] * self.loading[units, None]

    def resamples(self, columns: slice) -> "Noise":
        return Noise(self.values[:, columns], self.source, self.loading)

    def sums(self, unit_values: Matrix) -> Array:
        """(columns of `unit_values`, resamples): their sums over the units, weighted by noise."""
        if self.source is not None:
            unit_values = self._fold.astype(unit_values.dtype, copy=False) @ unit_values
            if unit_values.size > _DENSE_ENOUGH * np.prod(unit_values.shape):
                unit_values = dense(unit_values)
        return unit_values.T @ self.values

    @cached_property
    def _fold(self) -> Matrix:
        assert self.source is not None
        shape = (len(self.values), self.source.size)
        return sparse.csc_array((self.loading, self.source, np.arange(shape[1] + 1)), shape=shape)
