"""A guess at the scores of an estimator of which only the coefficients are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from skboot._data.containers import column_names
from skboot._data.matrices import as_float, dense
from skboot._data.rows import Rows
from skboot._engines.base import coefficient_index, linear_predictor
from skboot._engines.linearisation import Linearisation
from skboot._own_estimator import described
from skboot._recording import recorded_warnings
from skboot._typing import Array, Matrix
from skboot._wrapped.names import own_names
from skboot._wrapped.target import has_intercept


@dataclass(frozen=True)
class _Link:
    """How an estimator's predictions depend on the linear predictor from its coefficients."""

    is_monotone: bool = False
    is_identity: bool = False
    is_exponential: bool = False
    is_reordered: bool = False  # whether `coef_` follows another order than the columns


class BlackBox(Linearisation):
    """Only the size of a row's residual is guessed: by its class's rarity, or its y's distance
    from a typical y."""

    def __init__(self, blocks: Array | None, link: _Link, rows: Rows, head: Rows) -> None:
        """`blocks` are the coefficients, of shape (outputs, design columns), if they are known."""
        self.blocks, self._link, self.is_linear = blocks, link, link.is_monotone
        if blocks is not None:
            self.intercept = blocks.shape[1] > rows.X.shape[1]
            self.index = coefficient_index(len(blocks), rows.X.shape[1], self.intercept)
        self._typical_y = None
        if head.y is not None and head.y.dtype.kind in "fiub":
            self._typical_y = _finite(head.y.astype(float)).reshape(len(head), -1).mean(axis=0)

    def columns_of_coefficients(self, columns: list[str]) -> list[str] | None:
        return None if self._link.is_reordered else columns

    def design(self, rows: Rows) -> Matrix:
        return _finite_design(rows)

    def predictor(self, X: Matrix) -> Array:
        assert self.blocks is not None
        return linear_predictor(X, self.blocks, self.intercept).T

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        if self._typical_y is None or rows.y is None:
            return super().terms(rows, X)
        return _finite(rows.y.reshape(len(rows), -1) - self._typical_y), np.ones(len(rows))

    def signed_residuals(self, rows: Rows, X: Matrix) -> Array:
        if self._typical_y is None or rows.y is None:
            return np.ones((len(rows), 1))
        values = rows.y.reshape(len(rows), -1)
        return values - values.mean(axis=0)


class RegressionBox(BlackBox):
    """A numeric y, with a row of coefficients for each output."""

    def __init__(self, blocks: Array, link: _Link, rows: Rows, head: Rows) -> None:
        super().__init__(blocks, link, rows, head)
        self.is_least_squares = link.is_identity

    def prediction(self, X: Matrix) -> Array:
        return np.exp(self.predictor(X)) if self._link.is_exponential else self.predictor(X)

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        assert rows.y is not None
        fitted = self.prediction(X)
        return _finite(rows.y.reshape(fitted.shape) - fitted), np.ones(len(rows))

    def signed_residuals(self, rows: Rows, X: Matrix) -> Array:
        return self.terms(rows, X)[0]


class SingleOutputBox(RegressionBox):
    """A regression whose loss is taken to be a function of its one residual."""

    classes = None

    def signed_index(self, rows: Rows, X: Matrix) -> tuple[Array, Array | float]:
        return self.terms(rows, X)[0], 1.0


class ClassifierBox(BlackBox):
    """A row counts for more if its class is rare."""

    def __init__(self, blocks: Array | None, link: _Link, rows: Rows, head: Rows) -> None:
        super().__init__(blocks, link, rows, head)
        self.classes, counts = np.unique(np.asarray(rows.y), return_counts=True)
        self._rarity = np.sqrt(len(rows) / counts)

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        codes = np.searchsorted(self.classes, np.asarray(rows.y).ravel())
        return self._rarity[codes, None], np.ones(len(rows))

    def signed_residuals(self, rows: Rows, X: Matrix) -> Array:
        indicators = np.asarray(rows.y).reshape(-1, 1) == self.classes
        return indicators - indicators.mean(axis=0)


class MarginBox(ClassifierBox):
    """A classifier whose loss is taken to be a function of each class's margin against the rest."""

    def signed_index(self, rows: Rows, X: Matrix) -> tuple[Array, Array | float]:
        modelled = self.classes[1:] if self.classes.size == 2 else self.classes
        sign = np.where(np.asarray(rows.y).reshape(-1, 1) == modelled, 1.0, -1.0)
        return sign * self.predictor(X), sign

    def signed_residuals(self, rows: Rows, X: Matrix) -> Array:
        margin, sign = self.signed_index(rows, X)
        return sign * expit(-margin)


def read_black_box(estimator: Any, rows: Rows, head: Rows) -> BlackBox:
    """The most specific of the classes above that fits the estimator and its target."""
    blocks = _coefficient_blocks(estimator, rows.X.shape[1])
    link = _Link() if blocks is None else _find_link(estimator, blocks, head)
    blocks, y = None if link.is_reordered else blocks, rows.y
    if y is None:
        return BlackBox(blocks, link, rows, head)
    is_numeric, n_outputs = y.dtype.kind in "fiub", 0 if blocks is None else len(blocks)
    is_binary = is_numeric and not link.is_identity and np.isin(np.asarray(head.y), (0, 1)).all()
    has_labels = hasattr(estimator, "classes_") or described(estimator)._has_labels_in_y()
    if y.size == len(y) and (has_labels or is_binary):
        box = ClassifierBox(blocks, link, rows, head)
        n_classes = box.classes.size
        # libsvm fits each pair of classes, and not each class against the rest.
        is_pairwise = n_classes > 2 and hasattr(estimator, "decision_function_shape")
        has_margins = n_classes > 1 and n_outputs == (1 if n_classes == 2 else n_classes)
        return MarginBox(blocks, link, rows, head) if has_margins and not is_pairwise else box
    if blocks is not None and is_numeric and y.size == len(y) * n_outputs:
        return (SingleOutputBox if n_outputs == 1 else RegressionBox)(blocks, link, rows, head)
    return BlackBox(blocks, link, rows, head)


def _find_link(estimator: Any, blocks: Array, head: Rows) -> _Link:
    X, intercept = _finite_design(head), blocks.shape[1] > head.X.shape[1]
    predictor = linear_predictor(X, blocks, intercept).T
    own, columns = own_names(estimator), column_names(head.native)
    has_other_names = bool(own and columns and own != columns)
    try:
        predict = getattr(estimator, "decision_function", None) or estimator.predict
        with recorded_warnings():
            output = np.asarray(predict(head.X if head.native is None else head.native), float)
        output = output.reshape(predictor.shape)
    except Exception:  # nothing obliges a user's `predict` to exist or work; it is only a hint
        return _Link(is_reordered=has_other_names)
    rises = np.diff(np.take_along_axis(output, np.argsort(predictor, axis=0), axis=0), axis=0)
    rounding = 1e-5 * (np.ptp(output, axis=0) + np.abs(output).max(axis=0))
    is_monotone = bool((rises >= -rounding).all())
    with np.errstate(over="ignore"):
        is_exponential = np.allclose(output, np.exp(predictor), rtol=1e-5, atol=0)
    return _Link(
        is_monotone,
        bool((np.abs(output - predictor) <= rounding).all()),
        is_exponential,
        not is_monotone
        and (has_other_names or _has_same_slopes(blocks[:, int(intercept) :], X, output)),
    )


def _has_same_slopes(coef: Array, X: Matrix, output: Array) -> bool:
    """Whether the predictions' own slopes, under a usual link, are `coef` in some order."""
    if X.shape[1] >= X.shape[0] or not np.isfinite(output).all():
        return False
    design = np.column_stack([np.ones(X.shape[0]), dense(X)])
    with np.errstate(all="ignore"):
        links = [output, np.log(output), logit(output)]
    slopes = [np.linalg.lstsq(design, v)[0][1:].T for v in links if np.isfinite(v).all()]
    return any(np.allclose(np.sort(found), np.sort(coef), rtol=1e-4) for found in slopes)


def _coefficient_blocks(estimator: Any, n_columns: int) -> Array | None:
    """(outputs, design columns); None unless `coef_` has a finite entry for each column."""
    coef = getattr(estimator, "coef_", None)
    if coef is None or described(estimator)._has_free_coefficients:
        return None
    blocks = np.atleast_2d(coef.toarray() if sparse.issparse(coef) else np.asarray(coef, float))
    if blocks.ndim != 2 or blocks.shape[1] != n_columns or not np.isfinite(blocks).all():
        return None
    if not has_intercept(estimator):
        return blocks
    intercepts = np.ravel(estimator.intercept_)
    return np.column_stack([intercepts, blocks]) if intercepts.size == len(blocks) else None


def _finite_design(rows: Rows) -> Matrix:
    X = as_float(rows.X)
    if sparse.issparse(X):
        return sparse.csr_array((_finite(X.data), X.indices, X.indptr), shape=X.shape)
    return _finite(X)


def _finite(values: Array) -> Array:
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0, neginf=0)
