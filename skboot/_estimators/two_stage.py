"""Instrumental-variable regression."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import validate_data

from skboot._data.geometry import Geometry, whiten
from skboot._estimators.inputs import prediction_input, row_weights
from skboot._own_estimator import OwnEstimator
from skboot._typing import Array
from skboot._warnings import BootstrapWarning

# Instruments are weak below this first-stage F: the rule of thumb of Staiger and Stock (1997).
_WEAK_INSTRUMENT_F = 10


@dataclass(frozen=True)
class Roles:
    """The positions of each kind of column in the Gram matrix of [1, X, y], or of [X, y]."""

    regressors: Array
    exogenous: Array  # instruments included
    endogenous: Array

    def first_stage(self, gram: Array) -> Array:
        """Return (Z'Z)⁻¹Z'R, the coefficients of the regressors R on the exogenous columns Z."""
        basis, _ = whiten(gram[np.ix_(self.exogenous, self.exogenous)])
        return basis @ (basis.T @ gram[np.ix_(self.exogenous, self.regressors)])


class TwoStageLeastSquares(OwnEstimator, RegressorMixin, BaseEstimator):
    """Two-stage least squares.

    Parameters
    ----------
    endogenous : list of str or int
        The columns of X, by name or position, that are correlated with the error.
    instruments : list of str or int
        The columns of X that serve only as instruments. All other columns are exogenous
        regressors, and instrument themselves.
    fit_intercept : bool, default=True
        Whether to add a constant.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features - n_instruments,)
        The coefficients of the columns that aren't instruments, in the order of X.
    intercept_ : float
        The constant, or 0.
    first_stage_f_ : ndarray of shape (n_endogenous,)
        For each endogenous column, in the order of X, the F statistic of the instruments,
        conditional on the other endogenous columns. `fit` warns if it is below 10.

    Examples
    --------
    >>> import numpy as np
    >>> z, shared, own = np.random.default_rng(0).normal(size=(3, 50_000))
    >>> x = z + shared
    >>> y = 2 * x + shared + own
    >>> TwoStageLeastSquares([0], [1]).fit(np.column_stack([x, z]), y).coef_.round(1)
    array([2.])
    """

    def __init__(
        self,
        endogenous: Sequence[str | int],
        instruments: Sequence[str | int],
        fit_intercept: bool = True,
    ) -> None:
        self.endogenous = endogenous
        self.instruments = instruments
        self.fit_intercept = fit_intercept

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit both stages; warn if the instruments are weak."""
        features, target = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        weights = row_weights(sample_weight, len(target))
        geometry = Geometry.of(np.column_stack([features, target]), weights, self.fit_intercept)
        fit_from_moments(self, geometry, max(weights.sum(), int(np.count_nonzero(weights))))
        return self

    def predict(self, X: ArrayLike) -> Array:
        """The structural prediction. X has all the columns of `fit`; instruments are ignored."""
        features = prediction_input(self, X)
        return features[:, self._coefficient_columns()] @ self.coef_ + self.intercept_

    def _coefficient_columns(self) -> Array:
        return np.setdiff1d(np.arange(self.n_features_in_), _positions(self, "instruments"))


def roles_of(model: TwoStageLeastSquares) -> Roles:
    endogenous, instruments = _positions(model, "endogenous"), _positions(model, "instruments")
    if np.intersect1d(endogenous, instruments).size:
        raise ValueError("A column is listed in both endogenous and instruments.")
    if instruments.size < endogenous.size:
        raise ValueError(
            f"The model is under-identified: {endogenous.size} endogenous columns need at least "
            f"as many instruments, but there are {instruments.size}."
        )
    shift = int(model.fit_intercept)
    columns = np.arange(model.n_features_in_ + shift)
    return Roles(
        regressors=np.setdiff1d(columns, instruments + shift),
        exogenous=np.setdiff1d(columns, endogenous + shift),
        endogenous=endogenous + shift,
    )


def fit_from_moments(model: TwoStageLeastSquares, geometry: Geometry, n_rows: float) -> None:
    """Set the fitted attributes from the means and the Gram matrix of [X, y].

    The coefficients are (R'PR)⁻¹R'Py, where R holds the regressors and P projects on the exogenous
    columns. A direction of R that those columns don't explain at all is left at zero.
    """
    roles, gram = roles_of(model), geometry.gram
    regressors, _ = whiten(gram[np.ix_(roles.regressors, roles.regressors)])
    if whiten(gram[np.ix_(roles.exogenous, roles.exogenous)])[0].shape[1] < regressors.shape[1]:
        raise ValueError(
            "The model is under-identified: some instruments are constant or collinear with the "
            "other exogenous columns, which leaves too few for the endogenous ones."
        )
    first_stage = roles.first_stage(gram)
    explained = first_stage.T @ gram[np.ix_(roles.exogenous, roles.regressors)]
    shares, directions = np.linalg.eigh(regressors.T @ explained @ regressors)
    basis = regressors @ directions[:, shares > 1e-14] / np.sqrt(shares[shares > 1e-14])
    theta = basis @ (basis.T @ (first_stage.T @ gram[roles.exogenous, -1]))
    shift = int(model.fit_intercept)
    model.coef_ = theta[shift:]
    model.intercept_ = 0.0
    if model.fit_intercept:
        centre = geometry.centre
        model.intercept_ = float(
            theta[0] + centre[-1] - centre[roles.regressors[1:] - 1] @ theta[1:]
        )
    model.first_stage_f_ = _first_stage_f(roles, gram, first_stage, n_rows)
    for column, statistic in zip(roles.endogenous - shift, model.first_stage_f_, strict=True):
        if statistic < _WEAK_INSTRUMENT_F:
            name = (
                model.feature_names_in_[column] if hasattr(model, "feature_names_in_") else column
            )
            warnings.warn(
                f"The instruments are weak for column '{name}': the first-stage F is "
                f"{statistic:.2f}, below {_WEAK_INSTRUMENT_F}. Its coefficient is biased and no "
                "standard error is reliable. Find stronger instruments, or use an Anderson-Rubin "
                "test.",
                BootstrapWarning,
                stacklevel=3,
            )


def _first_stage_f(roles: Roles, gram: Array, first_stage: Array, n_rows: float) -> Array:
    """Return Sanderson and Windmeijer's conditional F statistic for each endogenous column.

    The column is regressed on the other regressors by 2SLS, and F tests whether the instruments
    explain the residual. With one endogenous column this is the usual first-stage F.
    """
    total = gram[np.ix_(roles.regressors, roles.regressors)]
    explained = first_stage.T @ gram[np.ix_(roles.exogenous, roles.regressors)]
    n_restrictions = roles.exogenous.size - roles.regressors.size + 1
    statistics = []
    for column in np.searchsorted(roles.regressors, roles.endogenous):
        others = np.delete(np.arange(len(total)), column)
        basis, _ = whiten(explained[np.ix_(others, others)])
        partial = np.ones(len(total))
        partial[others] = -basis @ (basis.T @ explained[others, column])
        model_ss = partial @ explained @ partial
        residual_ss = partial @ (total - explained) @ partial
        residual_df = max(n_rows - roles.exogenous.size, 0)
        statistics.append(
            model_ss / n_restrictions * residual_df / residual_ss if residual_ss > 0 else np.inf
        )
    return np.array(statistics)


def _positions(model: TwoStageLeastSquares, argument: str) -> Array:
    """Return the sorted positions in X of the columns that the parameter `argument` lists."""
    columns, width = getattr(model, argument), model.n_features_in_
    if isinstance(columns, str) or not np.iterable(columns):
        raise ValueError(f"{argument} must be a list of column names or positions.")
    names = list(getattr(model, "feature_names_in_", []))
    positions = []
    for column in columns:
        if isinstance(column, Integral) and -width <= int(column) < width:
            positions.append(int(column) % width)
        elif column in names:
            positions.append(names.index(column))
        else:
            known = f"its columns are {names}" if names else f"it has {width} feature(s), unnamed"
            raise ValueError(f"{argument} lists {column!r}, which is not in X: {known}.")
    if len(set(positions)) < len(positions):
        raise ValueError(f"{argument} lists a column twice.")
    return np.array(sorted(positions), dtype=np.intp)
