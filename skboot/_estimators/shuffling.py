"""Shuffle one column of a table at a time, and find each row's share in what that costs a score.

In a shuffle, row i receives a value from row j. The loss of score is a mean of h(i, j) over such
pairs, so a row moves it twice: as the one that is predicted, and as the donor of a value.
"""

from collections.abc import Iterator
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skboot._data import containers
from skboot._typing import Array


def choose_donors(weights: Array, n_repeats: int, rng: np.random.Generator) -> Array:
    """(repeats, rows): the row whose value each receives. Rows of weight zero keep their own.

    The rows stand in a random circle, and repeat r takes from r places on. So no row keeps its own
    value, and no pair occurs twice.
    """
    circle = rng.permutation(np.flatnonzero(weights))
    if circle.size <= 2 * n_repeats:
        raise ValueError(f"n_repeats={n_repeats} needs more than {2 * n_repeats} rows.")
    donors = np.tile(np.arange(weights.size), (n_repeats, 1))
    for repeat, own in enumerate(donors):
        own[circle] = np.roll(circle, -1 - repeat)
    return donors


def shuffled(X: Any, position: int, donors: Array) -> Iterator[Any]:
    """X with one column shuffled, for each repeat. An array is changed in place, and restored."""
    if isinstance(X, np.ndarray):
        column = X[:, position].copy()
        for own in donors:
            X[:, position] = column[own]
            yield X
        X[:, position] = column
        return
    for own in donors:
        if containers.is_pandas(X):
            table = X.copy(deep=False)
            table.isetitem(position, X.iloc[:, position].take(own).set_axis(X.index))
            yield table
        else:
            frame = nw.from_native(X, eager_only=True)
            yield frame.with_columns(frame.get_column(frame.columns[position])[own]).to_native()


def row_effects(pairs: Array, donors: Array, clusters: Array | None) -> Array:
    """Each row's effect on the mean over the repeats, from the pairs' effects (repeats, rows).

    A pair's own noise enters the effects of both its rows, so their squares count it twice. The
    donors' part is shrunk until the sum of squares has it once, as for two-way clusters.
    """
    received = pairs.mean(axis=0)
    given = np.bincount(donors.ravel(), pairs.ravel(), received.size) / len(pairs)
    a, b = (v if clusters is None else np.bincount(clusters, v) for v in (received, given))
    twice = np.vdot(pairs, pairs) / len(pairs) ** 2
    return np.asarray(received + _share_of_donors(float(a @ b), float(b @ b), twice) * given)


def _share_of_donors(ab: float, bb: float, twice: float) -> float:
    """The s between 0 and 1 for which |a + s b|^2 = |a + b|^2 - twice, or comes closest."""
    root = np.sqrt(max(ab**2 + bb * (bb + 2 * ab - twice), 0))
    return float(np.clip((root - ab) / bb, 0, 1)) if bb else 0.0
