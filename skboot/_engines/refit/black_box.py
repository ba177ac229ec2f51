"""A guess at the influence values of an estimator of which only the coefficients are known."""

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


class BlackBox(Linearisation):
    reads_container = True

    def __init__(self, estimator: Any, rows: Rows, head: Rows) -> None:
        self.blocks = _coefficient_blocks(estimator, rows.X.shape[1])
        self._is_log_linear = False
        self._typical_y: Array | None = None  # stands in for a prediction where there is none
        if self.blocks is not None:
            self.intercept = self.blocks.shape[1] > rows.X.shape[1]
            self.index = coefficient_index(len(self.blocks), rows.X.shape[1], self.intercept)
            self._compare_with_predictions(estimator, head)
            own, columns = own_names(estimator), column_names(head.native)
            self.is_reordered |= bool(own and columns and own != columns and not self.is_linear)
        if self.is_reordered:
            self.blocks = self.index = None
            self.intercept = True
        y = rows.y
        self.has_residual = False
        if y is None:
            self.is_least_squares = False
            return
        is_numeric = y.dtype.kind in "fiub"
        is_binary = (
            is_numeric and not self.is_least_squares and np.isin(np.asarray(head.y), (0, 1)).all()
        )
        if y.size == len(y) and (hasattr(estimator, "classes_") or is_binary):
            self.classes, counts = np.unique(y, return_counts=True)
            self._rarity = np.sqrt(len(y) / counts)
        self.has_residual = (
            self.blocks is not None
            and self.classes is None
            and is_numeric
            and y.size == len(y) * len(self.blocks)
        )
        self.is_least_squares &= self.has_residual
        n_outputs = 0 if self.blocks is None else len(self.blocks)
        n_classes = 0 if self.classes is None else self.classes.size
        # Beyond two classes, each is taken against the rest; libsvm's pairs are not.
        is_pairwise = n_classes > 2 and hasattr(estimator, "decision_function_shape")
        has_margins = n_classes > 1 and n_outputs == (1 if n_classes == 2 else n_classes)
        self.has_single_index = (has_margins and not is_pairwise) or (
            self.has_residual and n_outputs == 1
        )
        if is_numeric and self.classes is None and not self.has_residual:
            self._typical_y = _finite(np.asarray(head.y, float)).reshape(len(head), -1).mean(axis=0)

    def _compare_with_predictions(self, estimator: Any, head: Rows) -> None:
        predictor = self.predictor(self.design(head)).T
        predict = getattr(estimator, "decision_function", getattr(estimator, "predict", None))
        if predict is None:
            return
        try:
            with recorded_warnings():
                output = np.asarray(predict(head.X if head.native is None else head.native), float)
            output = output.reshape(predictor.shape)
        except Exception:  # nothing obliges a user's `predict` to work; it is only a hint
            return
        order = np.argsort(predictor, axis=0)
        rises = np.diff(np.take_along_axis(output, order, axis=0), axis=0)
        rounding = 1e-5 * (np.ptp(output, axis=0) + np.abs(output).max(axis=0))
        self.is_linear = bool((rises >= -rounding).all())
        if not self.is_linear:
            self.is_reordered = self._follows_other_columns(self.design(head), output)
        self.is_least_squares = bool((np.abs(output - predictor) <= rounding).all())
        with np.errstate(over="ignore"):
            self._is_log_linear = np.allclose(output, np.exp(predictor), rtol=1e-5, atol=0)

    def _follows_other_columns(self, X: Matrix, output: Array) -> bool:
        """Whether the predictions' own slopes are the coefficients, in another order."""
        assert self.blocks is not None
        if X.shape[1] >= X.shape[0] or not np.isfinite(output).all():
            return False
        design, coef = (
            np.column_stack([np.ones(X.shape[0]), dense(X)]),
            self.blocks[:, int(self.intercept) :],
        )
        with np.errstate(all="ignore"):
            links = [output, np.log(output), logit(output)]
        slopes = [np.linalg.lstsq(design, v)[0][1:].T for v in links if np.isfinite(v).all()]
        return any(np.allclose(np.sort(found), np.sort(coef), rtol=1e-4) for found in slopes)

    def design(self, rows: Rows) -> Matrix:
        X = as_float(rows.X)
        if sparse.issparse(X):
            return sparse.csr_array((_finite(X.data), X.indices, X.indptr), shape=X.shape)
        return _finite(X)

    def predictor(self, X: Matrix) -> Array:
        assert self.blocks is not None
        return linear_predictor(X, self.blocks, self.intercept)

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        if self.classes is not None and rows.y is not None:
            codes = np.searchsorted(self.classes, rows.y.ravel())
            return self._rarity[codes, None], np.ones(len(rows))
        if self._typical_y is not None and rows.y is not None:
            return _finite(rows.y.reshape(len(rows), -1) - self._typical_y), np.ones(len(rows))
        if not self.has_residual or rows.y is None:
            return super().terms(rows, X)
        fitted = self.predictor(X).T
        if self._is_log_linear:
            fitted = np.exp(fitted)
        return _finite(rows.y.reshape(fitted.shape) - fitted), np.ones(len(rows))

    def influence_residual(self, rows: Rows, X: Matrix) -> Array:
        y = rows.y
        if self.has_residual or y is None:
            return self.terms(rows, X)[0]
        if self.has_single_index:
            margin, sign = self.signed_index(rows, X)
            return sign * expit(-margin)
        values = y.reshape(len(y), -1) if self.classes is None else y.reshape(-1, 1) == self.classes
        return values - values.mean(axis=0) if values.dtype.kind in "fiub" else np.ones((len(y), 1))

    def signed_index(self, rows: Rows, X: Matrix) -> tuple[Array, Array | float]:
        """Most losses depend on one number a row: the residual, or a classifier's margin."""
        if self.classes is None or rows.y is None:
            return self.terms(rows, X)[0], 1.0
        modelled = self.classes[1:] if self.classes.size == 2 else self.classes
        sign = np.where(rows.y.reshape(-1, 1) == modelled, 1.0, -1.0)
        return sign * self.predictor(X).T, sign


def _coefficient_blocks(estimator: Any, n_columns: int) -> Array | None:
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


def _finite(values: Array) -> Array:
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0, neginf=0)
