"""Store the noise of resamples: each unit's count, less its base."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skboot._data.matrices import dense
from skboot._typing import Array, Matrix

# A sparse matrix with a larger share of non-zeros is made dense before it multiplies the noise.
# Only speed depends on it. With 2,048 rows, 50 or 300 columns and 500 resamples, the two products
# took equal time at a share between 0.1 and 0.2, so this errs towards the dense one.
_DENSITY_FOR_DENSE_NOISE_SUMS = 0.05


@dataclass(frozen=True)
class Noise:
    """A matrix of shape (units, resamples), which may be stored as two factors.

    Without `source`, `values` is the matrix itself. With it, units share the rows of `values`, and
    unit u has `loading[u] * values[source[u]]`. A sum over many units then costs one pass over
    them, not one for each resample.
    """

    values: Array
    source: Array | None = None
    loading: Array | None = None

    @property
    def n_resamples(self) -> int:
        return self.values.shape[1]

    def of(self, units: Array | slice = slice(None)) -> Array:
        """Return the noise of these units as a plain array of shape (units, resamples)."""
        if self.source is None or self.loading is None:
            return self.values[units]
        return self.values[self.source[units]] * self.loading[units, None]

    def resamples(self, columns: slice) -> "Noise":
        return Noise(self.values[:, columns], self.source, self.loading)

    def sums(self, unit_values: Matrix) -> Array:
        """Return `unit_values' @ noise`, of shape (columns of `unit_values`, resamples)."""
        if self.source is not None:
            unit_values = self._loading_matrix.astype(unit_values.dtype, copy=False) @ unit_values
            if unit_values.size > _DENSITY_FOR_DENSE_NOISE_SUMS * np.prod(unit_values.shape):
                unit_values = dense(unit_values)
        return unit_values.T @ self.values

    @cached_property
    def _loading_matrix(self) -> Matrix:
        """The sparse matrix L for which the noise is `L' @ values`."""
        assert self.source is not None
        shape = (len(self.values), self.source.size)
        return sparse.csc_array((self.loading, self.source, np.arange(shape[1] + 1)), shape=shape)
