"""Sequences of signs that are the rows of a Hadamard matrix, and quick sums over them.

Sequence s has the sign (-1)^k at position b, where k is the number of bits that s and b share. The
number of sequences, the order, is a power of 2. Such a matrix is the Kronecker product of two small
ones, so a product with it takes 2 sqrt(order) multiplications for each value, and not `order`.
"""

from functools import cache

import numpy as np
from scipy import linalg

from skboot._typing import Array


@cache
def _factors(order: int) -> tuple[Array, Array]:
    inner = 1 << (order.bit_length() // 2)
    return linalg.hadamard(order // inner, np.float32), linalg.hadamard(inner, np.float32)


def walsh_signs(sequences: Array, order: int, first: int, count: int) -> Array:
    """(sequences, count): their signs at the positions from `first` on."""
    outer, inner = _factors(order)
    (high, low), (start, skipped) = np.divmod(sequences, len(inner)), divmod(first, len(inner))
    blocks = slice(start, -(-(first + count) // len(inner)))
    signs = outer[:, blocks][high, :, None] * inner[low, None, :]
    return signs.reshape(len(signs), signs.shape[1] * len(inner))[:, skipped : skipped + count]


def walsh_sums(values: Array) -> Array:
    """(positions, columns): the signed sums of `values`, which has a row for each sequence."""
    outer, inner = (factor.astype(values.dtype, copy=False) for factor in _factors(len(values)))
    halfway = outer @ values.reshape(len(outer), -1)
    return (inner @ halfway.reshape(len(outer), len(inner), -1)).reshape(values.shape)
