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
from skboot._estimators.predictions import GROUP, SHARE, are_predictions, field, rows_by_part
from skboot._estimators.score import ScoreEstimator, mean_of_folds
from skboot._metrics.ranking import RANKINGS, ranking_metric
from skboot._metrics.sums import Entries, Metric, read_metric, without_rounding
from skboot._typing import Array, Matrix


class SparseMoments(MomentModel):
    """Functions of many means, to which each row adds only a few values.

    `_offset` is the estimator's own value less the formula's on the full data. It is added to every
    replicate, so that they are centred on the estimate.
    """

    _jacobian: Array  # (moments, params)
    _offset: Array

    def unit_sums(self, sample: Sample) -> Matrix:
        moments = sparse.hstack([np.ones((len(sample.rows), 1)), self.moments(sample.rows)])
        weighted = scale_rows(sparse.csr_array(moments), sample.rows.weight_or_ones)
        return sparse.csr_array(sample.per_unit(weighted))

    def design(self, rows: Rows) -> Matrix:
        return np.empty((len(rows), 0))

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        influence = self.moments(rows) @ self._jacobian
        influence -= self.means @ self._jacobian
        return influence, np.ones(len(rows))

    def _as_matrix(self, cells: Array, values: Array) -> Matrix:
        """(rows, moments), from the cells to which each row adds, and the values that it adds."""
        starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=np.int32)
        return sparse.csr_array(
            (values.ravel(), cells.ravel(), starts), (len(cells), self.n_moments)
        )


@dataclass(frozen=True)
class _Block:
    """The cells of one model's metric on one group in one fold.

    With cross-validation, one more cell follows them, which sums the rows' `SHARE`.
    """

    field: str  # of the predictions, holding the output that is scored
    part: tuple[Any, int]  # the group and the fold
    metric: Metric
    cells: slice
    sums: Array  # (2, cells): `Metric.sums` over the part's rows in the full data


class ScoreMoments(SparseMoments):
    """All scores as functions of one vector of means, which joins the cells of all blocks."""

    def __init__(self, blocks: list[list[_Block]], fitted: Fitted) -> None:
        """`blocks` has those of each score: one for each fold, or none if the score is NaN."""
        self._blocks, self._has_folds = blocks, fitted.estimator.cv is not None
        self._listed = [block for own in blocks for block in own]
        self.index, self.total_weight = np.arange(len(blocks))[:, None], fitted.weights.sum()
        mass = np.ones((2, int(self._has_folds)))
        sums = np.hstack([part for block in self._listed for part in (block.sums, mass)])
        self.n_moments, (self.means, self._sizes) = sums.shape[1], sums / self.total_weight
        self._offset = np.nan_to_num(fitted.estimator.coef_) - self._formulas(self.means[None])[0]
        self._jacobian = self._differentiate()

    def moments(self, rows: Rows) -> Matrix:
        """Return what each row adds to each cell, as a sparse matrix (rows, cells)."""
        assert rows.y is not None
        members, y = rows_by_part(rows.native), rows.y.ravel()
        entries: dict[Any, Entries] = {part: [] for part in members}
        for block in self._listed:
            if (own := members.get(block.part)) is not None:
                found = block.metric.entries(y[own], rows.native[block.field][own])
                if self._has_folds:
                    found.append((block.metric.n_cells, rows.native[SHARE][own]))
                entries[block.part] += [(block.cells.start + cell, value) for cell, value in found]
        shape = (len(rows), max([1, *map(len, entries.values())]))
        cells, values = np.zeros(shape, np.int32), np.zeros(shape)
        for part, own in members.items():
            for position, entry in enumerate(entries[part]):
                cells[own, position], values[own, position] = entry
        return self._as_matrix(cells, values)

    def _by_fold(self, blocks: list[_Block], means: Array) -> tuple[Array, Array]:
        """Each fold's resampled weight and its score, both as (folds, resamples)."""
        scores = np.array(
            [b.metric.scores(means[:, b.cells], self._sizes[b.cells]) for b in blocks]
        )
        if not self._has_folds:
            return np.ones_like(scores), scores
        cells = [block.cells.stop for block in blocks]
        return without_rounding(means[:, cells], self._sizes[cells]).T, scores

    def _formulas(self, means: Array) -> Array:
        scores = np.zeros((len(means), len(self._blocks)))
        for column, blocks in zip(scores.T, self._blocks, strict=True):
            if blocks:
                column[:] = mean_of_folds(*self._by_fold(blocks, means))
        return scores

    def combine(self, means: Array, log: FitLog) -> Array:
        return self._formulas(means) + self._offset

    def _differentiate(self) -> Array:
        """Return the Jacobian (cells, scores) at the full data's means."""
        jacobian = np.zeros((self.n_moments, len(self._blocks)))
        for column, blocks in zip(jacobian.T, self._blocks, strict=True):
            if not blocks:
                continue
            scores = self._by_fold(blocks, self.means[None])[1][:, 0]
            for block, gap in zip(blocks, scores - scores.mean(), strict=True):
                slopes = block.metric.gradient(self.means[block.cells], self._sizes[block.cells])
                column[block.cells] = slopes / len(blocks)
                if self._has_folds:
                    column[block.cells.stop] = gap * self.total_weight / len(blocks)
        return jacobian

    @property
    def reproduces_the_scores(self) -> bool:
        scores = self._formulas(self.means[None])[0]
        tolerances = [own[0].metric.tolerance if own else 0 for own in self._blocks]
        return bool((np.abs(self._offset) <= tolerances * (1 + np.abs(scores))).all())


class ScoredRows(Linearisation):
    """A guess at the size of each row's influence on any scorer, which steers the sampling.

    The guess is √(N / n), where n of the N rows share the row's group and class. For a regression,
    further columns multiply that by the first model's prediction errors.
    """

    def __init__(self, fitted: Fitted) -> None:
        import pandas as pd

        self._groups = pd.Index(pd.unique(fitted.rows.native[GROUP]), tupleize_cols=False)
        models, y = fitted.estimator._named_models(), fitted.rows.y
        has_classes = all(hasattr(model, "classes_") for _, model in models)
        if has_classes and y is not None and y.size == len(y):
            self._classes: Array | None = np.unique(y)
        else:
            self._classes = None
        counts = np.bincount(self._cells(fitted.rows))
        self._rarity = np.sqrt(counts.sum() / np.maximum(counts, 1))

    def _cells(self, rows: Rows) -> Array:
        """Give each combination of group and class a number, and return each row's."""
        labels = type(self._groups)(rows.native[GROUP], tupleize_cols=False)
        cells = self._groups.get_indexer(labels)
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
    if any(blocks := _blocks(fitted)):
        moments = ScoreMoments(blocks, fitted)
        if moments.reproduces_the_scores:
            return moments
    return ScoredRows(fitted)


def _blocks(fitted: Fitted) -> list[list[_Block]]:
    """Return the blocks of each score, or an empty list if any metric has no formula here."""
    estimator, table, y = fitted.estimator, fitted.rows.native, fitted.rows.y
    names, members, weights = estimator._metrics(), rows_by_part(table), fitted.weights
    if y is None or y.size != len(y) or not all(isinstance(name, str) for name in names):
        return []
    blocks: list[list[_Block]] = []
    start, y = 0, y.ravel()
    for (position, _, group), name, score in zip(
        estimator._sources, names, estimator.coef_, strict=True
    ):
        classes = getattr(estimator._named_models()[position][1], "classes_", None)
        classes, prefix = None if classes is None else np.asarray(classes), field(position, "")
        fields = [f for f in table.dtype.names if f.startswith(prefix)]
        blocks.append([])
        for part, own in members.items():
            if np.isnan(score) or not (group is None or part[0] == group):
                continue
            responses = {f.removeprefix(prefix): table[f][own] for f in fields}
            if name in RANKINGS and classes is not None and classes.size == 2:
                metric = ranking_metric(name, classes, y[own], weights[own], responses)
            elif (found := read_metric(name, classes, y[own], responses)) is None:
                return []
            else:
                metric = found
            sums = metric.sums(y[own], responses[metric.method], weights[own])
            if np.isfinite(metric.scores(sums[:1], sums[1])).all():  # an AUC needs both classes
                cells = slice(start, start + metric.n_cells)
                blocks[-1].append(_Block(field(position, metric.method), part, metric, cells, sums))
                start = cells.stop + (estimator.cv is not None)
    return blocks
