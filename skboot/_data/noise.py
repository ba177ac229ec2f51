"""Store the noise of resamples: each unit's count, less its base."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from skboot._data.matrices import dense
from skboot._data.walsh import walsh_signs, walsh_sums
from skboot._typing import Array, Matrix


@dataclass(frozen=True)
class Noise:
    """A matrix of shape (units, resamples)."""

    values: Array

    @property
    def n_resamples(self) -> int:
        return self.values.shape[1]

    def of(self, units: Array | slice = slice(None)) -> Array:
        """Return the noise of these units as a plain array of shape (units, resamples)."""
        return self.values[units]

    def resamples(self, columns: slice) -> "Noise":
        return Noise(self.values[:, columns])

    def sums(self, unit_values: Matrix) -> Array:
        """Return `unit_values' @ noise`, of shape (columns of `unit_values`, resamples)."""
        return unit_values.T @ self.values


@dataclass(frozen=True)
class SharedNoise(Noise):
    """Noise in which unit u has `loading[u]` times the sequence numbered `source[u]`.

    The first `order` sequences are those of `walsh.py`, and the rest are the rows of `values`. A
    sum over many units then costs one pass over them, not one for each resample.
    """

    source: Array
    loading: Array
    order: int
    first: int = 0  # the position of the first resample in the sequences of signs

    def of(self, units: Array | slice = slice(None)) -> Array:
        source = self.source[units]
        noise = walsh_signs(source % self.order, self.order, self.first, self.n_resamples)
        own = np.flatnonzero(source >= self.order)
        noise[own] = self.values[source[own] - self.order]
        return noise * self.loading[units, None]

    def resamples(self, columns: slice) -> "SharedNoise":
        return replace(self, values=self.values[:, columns], first=self.first + columns.start)

    def sums(self, unit_values: Matrix) -> Array:
        if unit_values.ndim == 1:
            return self.sums(unit_values[:, None])[0]
        totals = self._loading_matrix @ unit_values
        signed = walsh_sums(dense(totals[: self.order]))[self.first :][: self.n_resamples].T
        return signed + totals[self.order :].T @ self.values if len(self.values) else signed

    @cached_property
    def _loading_matrix(self) -> Matrix:
        """The sparse matrix (sequences, units) that adds up the units of each sequence."""
        shape = (self.order + len(self.values), self.source.size)
        return sparse.csc_array((self.loading, self.source, np.arange(shape[1] + 1)), shape=shape)
