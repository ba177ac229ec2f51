"""Shuffle one column of a table at a time, and find each row's share in what that costs a score.

In a shuffle, row i receives a value from row j. The loss of score is a mean of h(i, j) over such
pairs, so a row moves it twice: as the one that is predicted, and as the donor of a value.
"""

from collections.abc import Callable, Iterator
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skboot._data import containers
from skboot._estimators.predictions import GROUP, field, packed
from skboot._metrics.ranking import RANKINGS, ranking_influence
from skboot._metrics.sums import read_metric
from skboot._typing import Array

Responses = dict[str, Array]
# From predictions and weights to a score, and its slope by each row's weight.
Formula = Callable[[Responses, Array], tuple[float, Array]]


def choose_donors(weights: Array, n_repeats: int, rng: np.random.Generator) -> Array:
    """(repeats, rows): the row whose value each receives. Rows of weight zero keep their own.

    The rows form a random circle, and repeat r takes from r places on. So no row keeps its own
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


def _row_effects(pairs: Array, donors: Array, clusters: Array | None) -> Array:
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


def formula_of(name: str, classes: Array | None, y: Array, own: Responses) -> Formula | None:
    """None unless the metric is one of those that are known by name."""
    if name in RANKINGS and classes is not None and classes.size == 2:
        return lambda responses, weights: ranking_influence(
            name, y == classes[1], weights, responses
        )
    if (metric := read_metric(name, classes, y, own)) is None:
        return None
    return lambda responses, weights: metric.influence(y, responses[metric.method], weights)


def row_values(
    formulas: list[Formula],
    own: Responses,
    variants: Iterator[Iterator[Responses]],
    donors: Array,
    weights: Array,
    clusters: Array | None,
) -> Array:
    """(rows, importances): each importance, plus the row's influence on it."""
    paired = [weights]  # a pair's weight is the product of its rows'
    if np.ptp(weights):
        paired = [weights * weights[rows] for rows in donors]
    before = [[formula(own, each) for each in paired] for formula in formulas]
    scale = np.divide(weights.sum(), weights, out=np.zeros(weights.size), where=weights > 0)
    values: list[list[Array]] = [[] for _ in formulas]
    for repeats in variants:
        falls, pairs = (
            np.empty((len(formulas), len(donors))),
            np.empty((len(formulas), *donors.shape)),
        )
        for repeat, responses in enumerate(repeats):
            each = repeat % len(paired)
            for number, formula in enumerate(formulas):
                (score, slopes), after = before[number][each], formula(responses, paired[each])
                falls[number, repeat] = score - after[0]
                pairs[number, repeat] = paired[each] * (slopes - after[1])
        for columns, fall, effects in zip(values, falls, pairs, strict=True):
            columns.append(fall.mean() + scale * _row_effects(effects, donors, clusters))
    return np.array([column for columns in values for column in columns]).T


def table_of_pairs(
    own: Responses, variants: Iterator[Iterator[Responses]], donors: Array, y: Any, weights: Array
) -> Array:
    """For any scorer: each row's predictions, and those of the rows that it gave to."""
    receivers, columns = np.argsort(donors, axis=1), {GROUP: np.zeros(weights.size, np.int8)}
    columns |= {field("own", name): values for name, values in own.items()}
    for repeat, rows in enumerate(receivers):
        # A pair's weight is the product of its rows'. These are the other rows' parts of it.
        columns[f"{repeat} weight"] = weights[donors[repeat]] / weights.mean()
        columns[f"{repeat} weight given"] = weights[rows] / weights.mean()
        columns |= {} if y is None else {f"{repeat} y": y[rows]}
        columns |= {field(f"{repeat} own given", name): v[rows] for name, v in own.items()}
    for position, repeats in enumerate(variants):
        for repeat, responses in enumerate(repeats):
            for name, values in responses.items():
                columns[field(f"{repeat} {position}", name)] = values
                columns[field(f"{repeat} {position} given", name)] = values[receivers[repeat]]
    return packed(columns)
