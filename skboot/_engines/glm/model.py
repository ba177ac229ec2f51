"""Read a fitted linear model as a loss, a penalty and class weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.utils.class_weight import compute_class_weight

from skboot._data.coded import Coded
from skboot._data.matrices import dense
from skboot._data.rows import Rows
from skboot._engines.base import by_position, coefficient_index, linear_predictor
from skboot._engines.glm import families
from skboot._engines.glm.glum import family_of_glum
from skboot._engines.glm.statsmodels import family_of_statsmodels
from skboot._engines.linearisation import Linearisation
from skboot._typing import Array, Matrix
from skboot._wrapped.penalties import logistic_penalty


@dataclass
class GLM(Linearisation):
    """A fit that minimises the weighted sum of the rows' losses + penalty * |slopes|^2 / 2."""

    family: families.Family
    theta: Array  # (outputs, design columns): the point fit's coefficients, any intercept first
    penalty: Array  # for each output
    intercept: bool = True
    penalty_per_weight: bool = False  # whether the penalty is multiplied by the total weight
    classes: Array | None = None
    class_factors: Array | None = None  # (classes,): the class weights
    balanced: bool = False  # whether each resample sets its own class factors
    has_offset: bool = False  # whether the fit parameters `offset` and `exposure` enter it

    def __post_init__(self) -> None:
        self.is_linear = True
        self.is_least_squares = type(self.family) is families.Gaussian
        n_outputs, width = self.published(self.theta).shape
        self.positions = coefficient_index(n_outputs, width - self.intercept, self.intercept)
        self.index = self.positions

    def published(self, blocks: Array) -> Array:
        """Convert coefficients (..., outputs, design columns) to those that the estimator shows.

        A multinomial model is solved in contrasts between its classes, but shows a row for each.
        """
        if isinstance(self.family, families.Multinomial):
            return self.family.contrasts.T @ blocks
        return blocks

    def params(self, blocks: Array) -> Array:
        """Convert coefficients (..., outputs, design columns) to (..., params)."""
        return by_position(self.published(blocks), self.positions)

    def penalties(self, total_weight: float) -> Array:
        """Return each coefficient's L2 penalty as a flat vector, with 0 for the intercepts."""
        diagonal = np.outer(self.penalty, np.ones(self.theta.shape[1]))
        diagonal[:, : int(self.intercept)] = 0
        return diagonal.ravel() * (total_weight if self.penalty_per_weight else 1)

    def class_codes(self, rows: Rows) -> Array:
        assert self.classes is not None
        assert rows.y is not None
        return np.searchsorted(self.classes, rows.y.ravel())

    def class_weights(self, rows: Rows) -> Array | float:
        return 1.0 if self.class_factors is None else self.class_factors[self.class_codes(rows)]

    def response(self, rows: Rows) -> Array:
        assert rows.y is not None
        return self.family.response(rows.y)

    def offset(self, rows: Rows) -> Array | None:
        """The known part of each row's predictor: offset + log(exposure)."""
        if not self.has_offset:
            return None
        given = {"offset": 0.0, "exposure": 1.0} | rows.fit_params
        offset, exposure = (np.asarray(given[name], float) for name in ("offset", "exposure"))
        return np.ravel(offset) + np.log(np.ravel(exposure))

    def design(self, rows: Rows) -> Matrix:
        return rows.X if isinstance(rows.X, Coded) else super().design(rows)

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        predictor = linear_predictor(X, self.theta, self.intercept)
        if self.has_offset:
            predictor += self.offset(rows)
        residual, curvature = self.family.derivatives(self.response(rows), predictor)
        mean = families.mean_curvature(curvature, *residual.shape)
        if self.class_factors is None:
            return residual.T, mean
        factors = self.class_weights(rows)
        return (residual * factors).T, mean * factors


def balanced_factors(class_totals: Array) -> Array:
    """Return the class weights that give all classes the same total; 0 for an absent class.

    The classes lie along the first axis of `class_totals`.
    """
    share = class_totals.sum(axis=0) / len(class_totals)
    return np.divide(share, class_totals, out=np.zeros_like(class_totals), where=class_totals > 0)


def read_glm(estimator: Any, rows: Rows, multiplicity: Array | None) -> GLM | None:
    """Return the estimator as a `GLM`, or None if its class or a setting isn't modelled.

    Subclasses of scikit-learn's models aren't read, since they may fit something else.
    """
    kind = type(estimator)
    if kind in (linear_model.LinearRegression, linear_model.Ridge) and not estimator.positive:
        return glm_of(estimator, families.Gaussian(), getattr(estimator, "alpha", 0.0))
    if kind is linear_model.PoissonRegressor:
        return _tweedie(estimator, 1.0, "log")
    if kind is linear_model.GammaRegressor:
        return _tweedie(estimator, 2.0, "log")
    if kind is linear_model.TweedieRegressor:
        return _tweedie(estimator, estimator.power, estimator.link)
    if kind is linear_model.LogisticRegression:
        return _logistic(estimator, rows, multiplicity)
    if family := family_of_glum(estimator, rows) or family_of_statsmodels(estimator, rows):
        labels = getattr(family, "classes", None)
        classes = None if labels is None else np.sort(labels)
        return glm_of(estimator, family, 0.0, classes=classes, has_offset=bool(rows.fit_params))
    return None


def _logistic(estimator: Any, rows: Rows, multiplicity: Array | None) -> GLM | None:
    penalty = logistic_penalty(estimator)
    # liblinear penalises the intercept too.
    if penalty not in (None, "l2") or estimator.solver == "liblinear":
        return None
    classes = estimator.classes_
    family = families.Binomial(classes) if classes.size == 2 else families.Multinomial(classes)
    model = glm_of(estimator, family, 1 / estimator.C if penalty else 0.0, classes=classes)
    if estimator.class_weight == "balanced":
        weights = rows.weight_or_ones * (1 if multiplicity is None else multiplicity)
        model.balanced = True
        model.class_factors = balanced_factors(
            np.bincount(model.class_codes(rows), weights, classes.size)
        )
    elif estimator.class_weight:
        model.class_factors = compute_class_weight(
            estimator.class_weight, classes=classes, y=classes
        )
    return model


def _tweedie(estimator: Any, power: float, link: str) -> GLM:
    log_link = link == "log" or (link == "auto" and power > 0)
    family = families.Tweedie(power, log_link) if log_link or power else families.Gaussian()
    return glm_of(estimator, family, estimator.alpha, penalty_per_weight=True)


def glm_of(estimator: Any, family: families.Family, penalty: Any, **settings: Any) -> GLM:
    """Return the `GLM` with this family and penalty, and the estimator's fitted coefficients."""
    theta = np.atleast_2d(dense(estimator.coef_)).astype(np.float64)
    if estimator.fit_intercept:
        theta = np.column_stack([np.ravel(estimator.intercept_), theta])
    if isinstance(family, families.Multinomial):
        theta = family.contrasts @ theta
    penalties = np.broadcast_to(np.ravel(penalty).astype(np.float64), len(theta))
    return GLM(family, theta, penalties, bool(estimator.fit_intercept), **settings)
