"""Linearise a `ScoreEstimator`.

If every metric is a known function of means, `ScoreMoments` puts it on the batched engine.
Otherwise it is refitted, and `ScoredRows` guesses which rows are influential.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skboot._data.matrices import scale_rows
from skboot._data.rows import Rows, Sample
from skboot._engines.base import FitLog
from skboot._engines.linearisation import Fitted, Linearisation
from skboot._engines.moments import MomentModel
from skboot._estimators.predictions import GROUP, are_predictions, field, rows_by_group
from skboot._estimators.score import ScoreEstimator
from skboot._metrics.ranking import RANKINGS, ranking_metric
from skboot._metrics.sums import Metric, read_metric
from skboot._typing import Array, Matrix

# The step of forward differences, as a share of a cell's mean absolute value. A derivative's
# relative error is about the step itself, plus 1e-16 / step from rounding.
_CELL_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class _Block:
    """The cells of one score, which is one model's metric on one group."""

    field: str  # of the predictions, holding the output that is scored
    group: int  # the position of the group's label
    metric: Metric
    cells: slice
    sums: Array  # (2, cells): `Metric.sums` over the group's rows in the full data


def _group_codes(labels: list[object], rows: Rows) -> Array:
    """Return the position in `labels` of each row's group."""
    import pandas as pd

    if labels == [None]:
        return np.zeros(len(rows), np.int8)
    return pd.Index(labels).get_indexer(rows.native[GROUP])


def _members(labels: list[object], rows: Rows) -> list[Any]:
    """Return the positions of the rows with each label. A subsample may hold none of a group."""
    found = rows_by_group(None if labels == [None] else rows.native[GROUP])
    return [found.get(label, np.empty(0, np.intp)) for label in labels]


class ScoreMoments(MomentModel):
    """All scores as functions of one vector of means, which joins the cells of all blocks.

    `offset` is scikit-learn's score less the formula's on the full data. It is added to every
    replicate, so that they are centred on scikit-learn's own value.
    """

    def __init__(self, blocks: list[_Block], groups: list[object], fitted: Fitted) -> None:
        self._blocks, self._groups = blocks, groups
        self.n_moments, scores = blocks[-1].cells.stop, fitted.estimator.coef_
        self.index = np.arange(scores.size)[:, None]
        self.total_weight = fitted.weights.sum()
        self.means, self._sizes = np.hstack([block.sums for block in blocks]) / self.total_weight
        with np.errstate(all="ignore"):
            self.offset = scores - self._formulas(self.means[None])[0]
            self._jacobian = self._differentiate()
        self._centre = self.means @ self._jacobian

    def moments(self, rows: Rows) -> Matrix:
        """Return what each row adds to each cell, as a sparse matrix (rows, cells)."""
        assert rows.y is not None
        members, y = _members(self._groups, rows), rows.y.ravel()
        entries: list[list[Any]] = [[] for _ in members]
        for block in self._blocks:
            own = members[block.group]
            found = block.metric.entries(y[own], rows.native[block.field][own])
            entries[block.group] += [(block.cells.start + cell, value) for cell, value in found]
        shape = (len(rows), len(entries[0]))
        cells, values = np.empty(shape, np.int32), np.empty(shape)
        for own, of_group in zip(members, entries, strict=True):
            for position, entry in enumerate(of_group):
                cells[own, position], values[own, position] = entry
        starts = np.arange(0, cells.size + 1, shape[1], dtype=np.int32)
        return sparse.csr_array(
            (values.ravel(), cells.ravel(), starts), (len(rows), self.n_moments)
        )

    def unit_sums(self, sample: Sample) -> Matrix:
        moments = sparse.hstack([np.ones((len(sample.rows), 1)), self.moments(sample.rows)])
        weighted = scale_rows(sparse.csr_array(moments), sample.rows.weight_or_ones)
        return sparse.csr_array(sample.per_unit(weighted))

    def _formulas(self, means: Array) -> Array:
        return np.column_stack([b.metric.combine(means[:, b.cells]) for b in self._blocks])

    def combine(self, means: Array, log: FitLog) -> Array:
        return self._formulas(means) + self.offset

    def _differentiate(self) -> Array:
        """Return the Jacobian (cells, scores) at the full data's means, by forward differences.

        A cell to which no row adds gets an arbitrary step, since its derivative is never needed.
        """
        jacobian = np.zeros((self.n_moments, len(self._blocks)))
        for score, block in enumerate(self._blocks):
            means, combine = self.means[block.cells], block.metric.combine
            steps = _CELL_DIFFERENCE_STEP * np.where(
                self._sizes[block.cells], self._sizes[block.cells], 1
            )
            change = combine(means + np.diag(steps)) - combine(means[None])
            jacobian[block.cells, score] = np.nan_to_num(change / steps)
        return jacobian

    def design(self, rows: Rows) -> Matrix:
        return np.empty((len(rows), 0))

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        return self.moments(rows) @ self._jacobian - self._centre, np.ones(len(rows))


class ScoredRows(Linearisation):
    """A guess at the size of each row's influence on any scorer, which steers the sampling.

    The guess is √(N / n), where n of the N rows share the row's group and class. For a regression,
    further columns multiply that by the first model's prediction errors.
    """

    def __init__(self, fitted: Fitted, groups: list[object], has_classes: bool) -> None:
        self._groups, y = groups, fitted.rows.y
        if has_classes and y is not None and y.size == len(y):
            self._classes: Array | None = np.unique(y)
        else:
            self._classes = None
        counts = np.bincount(self._cells(fitted.rows))
        self._rarity = np.sqrt(counts.sum() / np.maximum(counts, 1))

    def _cells(self, rows: Rows) -> Array:
        """Give each combination of group and class a number, and return each row's."""
        cells = _group_codes(self._groups, rows).astype(np.intp)
        if self._classes is None or rows.y is None:
            return cells
        return cells * self._classes.size + np.searchsorted(self._classes, rows.y.ravel())

    def design(self, rows: Rows) -> Matrix:
        return np.empty((len(rows), 0))

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        sizes, y, name = self._rarity[self._cells(rows), None], rows.y, field(0, "predict")
        if self._classes is None and y is not None and name in (rows.native.dtype.names or ()):
            predicted = rows.native[name]
            if y.dtype.kind in "fiu" and predicted.dtype.kind == "f" and predicted.size == y.size:
                errors = y.reshape(len(y), -1) - predicted.reshape(len(y), -1)
                sizes = np.hstack([sizes, sizes * errors])
        return sizes, np.ones(len(rows))


def read_scores(fitted: Fitted) -> Linearisation | None:
    """Return `ScoreMoments` if its formulas reproduce every score, and otherwise `ScoredRows`.

    Returns None for any other estimator, and if the scorers need X itself.
    """
    estimator = fitted.estimator
    if type(estimator) is not ScoreEstimator or not are_predictions(fitted.rows.native):
        return None
    groups = list(dict.fromkeys(label for _, _, label in estimator._sources))
    models = [model for _, model in estimator._named_models()]
    if blocks := _blocks(fitted, groups):
        moments = ScoreMoments(blocks, groups, fitted)
        tolerances = [block.metric.tolerance for block in blocks]
        if (np.abs(moments.offset) <= tolerances * (1 + np.abs(estimator.coef_))).all():
            return moments
    return ScoredRows(fitted, groups, all(hasattr(model, "classes_") for model in models))


def _blocks(fitted: Fitted, groups: list[object]) -> list[_Block]:
    """Return a block for each score, or an empty list if any metric has no formula here."""
    estimator, table, y = fitted.estimator, fitted.rows.native, fitted.rows.y
    names, members, weights = estimator._metrics(), _members(groups, fitted.rows), fitted.weights
    if y is None or y.size != len(y) or not all(isinstance(name, str) for name in names):
        return []
    blocks: list[_Block] = []
    for (position, _, label), name in zip(estimator._sources, names, strict=True):
        classes = getattr(estimator._named_models()[position][1], "classes_", None)
        prefix, group = field(position, ""), groups.index(label)
        own, fields = members[group], [f for f in table.dtype.names if f.startswith(prefix)]
        responses = {f.removeprefix(prefix): table[f][own] for f in fields}
        classes = None if classes is None else np.asarray(classes)
        if name in RANKINGS and classes is not None and classes.size == 2:
            metric = ranking_metric(name, classes, y.ravel()[own], weights[own], responses)
        elif (found := read_metric(name, classes, y.ravel()[own], responses)) is None:
            return []
        else:
            metric = found
        start = blocks[-1].cells.stop if blocks else 0
        cells = slice(start, start + metric.n_cells)
        sums = metric.sums(y.ravel()[own], responses[metric.method], weights[own])
        blocks.append(_Block(field(position, metric.method), group, metric, cells, sums))
    return blocks
