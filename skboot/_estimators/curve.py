"""ROC, precision-recall and calibration curves of classifiers, as an estimator."""

from collections.abc import Iterator
from itertools import pairwise
from numbers import Integral
from typing import Any, Self

import numpy as np

from skboot._data import containers
from skboot._estimators.held_out import JudgesModels
from skboot._estimators.predictions import FOLD, field
from skboot._metrics.curves import curve_of
from skboot._metrics.ranking import by_value
from skboot._own_estimator import Sampled
from skboot._typing import Array
from skboot._warnings import Finding, list_names

RESPONSE = "response"  # the field with a model's probability or decision function
_NAMES_OF_VALUES = {"roc": "tpr", "precision_recall": "precision", "calibration": "fraction"}
_STEPS_OF_DEFAULT_GRID = 50  # smooth to the eye; each point adds to the time
_DEFAULT_CALIBRATION_BINS = 10  # the usual number
# A threshold is a quantile, and resampling can't show its error with fewer rows on either side.
_FEWEST_ROWS_BEYOND_A_THRESHOLD = 5
_FEWEST_ROWS_IN_A_RESAMPLED_BIN = 10  # of which a resample has none with the chance e^-10


class CurveEstimator(JudgesModels):
    """The ROC, precision-recall or calibration curves of binary classifiers on held-out rows.

    `BootstrapSE` gives each point an SE and an interval, and `plot_curves` draws the bands. The
    positive class is the last of a model's `classes_`.

    Parameters
    ----------
    models : classifier, or dict of classifiers by name
        As for `ScoreEstimator`. They need `predict_proba`, or else `decision_function`.
    kind : {"roc", "precision_recall", "calibration"}, default="roc"
        "roc" gives the true positive rate at each false positive rate. "precision_recall" gives the
        precision at each recall. "calibration" gives the fraction of positives in each bin of the
        predicted probability.
    grid : array-like, int or None, default=None
        The false positive rates, the recalls, or the edges of the bins. An integer is a number of
        evenly spaced points or bins. None means 10 bins, or the points 0.02, 0.04, ..., 0.98. On
        small data, points at the ends are left out. The threshold of each point that remains has
        5 negatives on either side, or for a precision-recall curve 5 positives.
    cv : int, splitter, list of splits or None, default=None
        As for `ScoreEstimator`. The curve is that of all folds' predictions together.

    Attributes
    ----------
    coef_ : ndarray of shape (n_points,), or (n_models, n_points) for a dict of models
        The curves. An empty bin has NaN.
    grid_ : ndarray of shape (n_points,)
        The points. For calibration it holds each bin's mean prediction, and is shaped like `coef_`.

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> model = LogisticRegression().fit([[0.0], [1.0]], [0, 1])
    >>> CurveEstimator(model, grid=[0.25, 0.75]).fit([[1], [2], [3], [4]], [0, 1, 0, 1]).coef_
    array([0.5, 1. ])
    """

    _why_no_test = "A curve's height is seldom zero. To compare two points, use t_test."

    def __init__(self, models: Any, kind: str = "roc", grid: Any = None, cv: Any = None) -> None:
        self.models = models
        self.kind = kind
        self.grid = grid
        self.cv = cv

    @property
    def _moves_in_steps(self) -> bool:
        return self.kind != "calibration"

    def _check_models(self, X: Any, y: Any) -> None:
        super()._check_models(X, y)
        if self.kind not in _NAMES_OF_VALUES:
            raise ValueError(f"kind must be one of {tuple(_NAMES_OF_VALUES)}, not {self.kind!r}.")
        if y is None or np.size(np.asarray(y)) != containers.count_rows(y):
            raise ValueError("A curve needs y, as one column of classes.")
        self._given_points()

    def _responses(self, model: Any, X: Any, y: Array | None) -> dict[str, Array]:
        name, classes = type(model).__name__, np.ravel(getattr(model, "classes_", []))
        if classes.size != 2:
            raise ValueError(
                f"A curve needs a classifier of two classes, but this {name} has {classes.size}. "
                "For one class against the rest, fit a classifier to y == that class."
            )
        if hasattr(model, "predict_proba"):
            return {RESPONSE: np.asarray(model.predict_proba(X))[:, 1]}
        if self.kind == "calibration" or not hasattr(model, "decision_function"):
            raise ValueError(f"This curve needs predict_proba, which this {name} lacks.")
        return {RESPONSE: np.ravel(model.decision_function(X))}

    def _given_points(self) -> Array:
        grid, is_binned = self.grid, self.kind == "calibration"
        if grid is None:
            grid = _DEFAULT_CALIBRATION_BINS if is_binned else _STEPS_OF_DEFAULT_GRID - 1
        if isinstance(grid, Integral) and int(grid) > 0:
            grid = (
                np.linspace(0, 1, int(grid) + 1)
                if is_binned
                else np.arange(1, int(grid) + 1) / (int(grid) + 1)
            )
        points = np.atleast_1d(grid)
        is_numeric = points.ndim == 1 and points.dtype.kind in "fiu" and points.size > is_binned
        if not (is_numeric and (np.diff(points) > 0).all() and 0 <= points[0] <= points[-1] <= 1):
            raise ValueError(
                "grid must be a number of points or bins, or rising values between 0 and 1, not "
                f"{self.grid!r:.80}."
            )
        return points.astype(np.float64)

    def _prepare(self, X: Any, y: Any, sampled: Sampled) -> Any:
        """Fix the grid and the positive class, so that all resamples have the same."""
        table, labels = super()._prepare(X, y, sampled), np.ravel(np.asarray(y))
        negative, self._positive = classes = np.ravel(self._named_models()[0][1].classes_).tolist()
        counts = [np.count_nonzero(labels == label) for label in classes]
        if any(np.ravel(model.classes_).tolist() != classes for _, model in self._named_models()):
            raise ValueError("The models must all have the same two classes.")
        if sum(counts) < labels.size or not all(counts):
            raise ValueError(
                f"y must hold both of the classes {negative!r} and {self._positive!r}, and no "
                f"other value. Of its {labels.size:,} rows, {counts[0]:,} are {negative!r} and "
                f"{counts[1]:,} are {self._positive!r}."
            )
        self._points = self._given_points()
        if self.grid is None and self.kind != "calibration":
            is_sound = ~self._has_few_beyond(counts[self.kind != "roc"])
            self._points = self._points[is_sound] if is_sound.any() else self._points
        return table

    def _has_few_beyond(self, n_rows: Any) -> Array:
        beyond = np.round(np.minimum(self._points, 1 - self._points) * n_rows, 6)
        return np.asarray(beyond < _FEWEST_ROWS_BEYOND_A_THRESHOLD)

    def _bins(self, response: Array) -> Array:
        """Each row's calibration bin, counted from the highest; -1 if it is outside the grid."""
        edges = self._points
        bins = edges.size - 2 - np.searchsorted(edges[1:-1], response)
        return np.where((edges[0] <= response) & (response <= edges[-1]), bins, -1)

    def _is_positive(self, y: Any) -> Array:
        return np.asarray(np.ravel(np.asarray(y)) == self._positive)

    def _tested_weights(self, table: Array, weights: Array | None) -> Array:
        """The weights, with 0 for a row that no fold tests."""
        weights = np.ones(len(table)) if weights is None else weights
        return weights if self.cv is None else weights * (table[FOLD] >= 0)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Compute the models' curves on these rows."""
        table, _, given = self._table(X, y, sample_weight)
        is_positive, weights = (
            self._is_positive(y),
            self._tested_weights(table, given),
        )
        names = [name for name, _ in self._named_models()]
        measure = self._of_bins if self.kind == "calibration" else self._of_thresholds
        found = [
            measure(table[field(i, RESPONSE)], is_positive, weights) for i in range(len(names))
        ]
        # Each is (models, points). `_sizes` has the weight, and the effective number of rows.
        curves, grids, *sizes = np.array(found).transpose(1, 0, 2)
        self._sizes = np.reshape(sizes, (2, -1))
        self._n_across = np.count_nonzero(weights[is_positive == (self.kind != "roc")])
        self._prevalence = float(np.average(is_positive, weights=weights))
        self.coef_ = curves[0] if names == [None] else curves
        self.grid_ = grids if self.kind == "calibration" and names != [None] else grids[0]
        points = [f"{point:.6g}" for point in self._points]
        if self.kind == "calibration":
            points = [f"{low} to {high}" for low, high in pairwise(points)]
        prefixes = ["" if name is None else f"{name}:" for name in names]
        self._keys = [f"{a}{_NAMES_OF_VALUES[self.kind]}({b})" for a in prefixes for b in points]
        return self

    def _of_thresholds(self, response: Array, is_positive: Array, weights: Array) -> list[Array]:
        totals = by_value(is_positive, response, weights)[2]
        curve, positives = curve_of(self.kind, totals[None], self._points)[0], weights * is_positive
        with np.errstate(all="ignore"):
            rows = np.full(curve.size, positives.sum())
            if self.kind == "roc":
                return [curve, self._points, rows, rows**2 / (positives @ positives)]
            rows = rows * self._points / curve  # those above the threshold
            squares = [
                np.average(weights, weights=own) if own.any() else np.nan
                for own in (positives, weights - positives)
            ]
        return [curve, self._points, rows, rows / (curve * squares[0] + (1 - curve) * squares[1])]

    def _of_bins(self, response: Array, is_positive: Array, weights: Array) -> list[Array]:
        bins, n_bins = self._bins(response) + 1, self._points.size - 1
        rows, positives, predicted, squares = (
            np.bincount(bins, weights * values, n_bins + 1)[:0:-1]
            for values in (1, is_positive, response, weights)
        )
        with np.errstate(all="ignore"):
            return [positives / rows, predicted / rows, rows, rows**2 / squares]

    def _trials(self, is_counted: bool) -> Array:
        return np.nan_to_num(self._sizes[int(not is_counted)])

    def _ranges(self) -> Array:
        return np.tile([0.0, 1.0], (self.coef_.size, 1))

    def _findings(self) -> Iterator[Finding]:
        yield from super()._findings()
        names, values = self._keys or [], self.coef_.ravel()
        if (is_empty := np.isnan(values)).any():
            message = f"There are no rows for {list_names(names, is_empty)}, and so no values."
            yield Finding(None, message, unknown=is_empty)
        is_exact = np.isclose(values, 0, atol=1e-12) | np.isclose(values, 1, rtol=1e-12, atol=0)
        if self.kind == "calibration":
            is_exact |= self._sizes[1] < _FEWEST_ROWS_IN_A_RESAMPLED_BIN
        if is_exact.any():
            yield Finding(
                None,
                "A point that is 0 or 1, or that rests on very few rows, has no SE. It gets an "
                f"exact binomial interval. That concerns {is_exact.sum()} of {values.size} points.",
                unknown=is_exact,
            )
        if self.kind == "calibration":
            return
        is_few = self._has_few_beyond(self._n_across) & ((self._points < 1) | (self.kind != "roc"))
        if (is_few := np.resize(is_few, values.size) & ~is_empty).any():
            yield Finding(
                "few_units",
                f"The thresholds of {list_names(names, is_few)} have fewer than "
                f"{_FEWEST_ROWS_BEYOND_A_THRESHOLD} "
                f"{'negative' if self.kind == 'roc' else 'positive'} rows on one side, so their "
                "intervals may be too short. Leave those points out of grid, or use more rows.",
                named=is_few,
            )
