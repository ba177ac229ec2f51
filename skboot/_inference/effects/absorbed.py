"""Present a model with absorbed effects as a GLM of known columns, for its marginal effects.

The effects are fitted too, and move against the slopes b. To first order, a row's linear predictor
is (x - m) b + offset + level. Here m is its levels' part of x, the offset is known, and the level
is the error of the average effect, which is estimated as 0.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg
from sklearn.pipeline import Pipeline

from skboot._inference.estimates import Estimates
from skboot._inference.spread import Spread
from skboot._typing import Array
from skboot._wrapped.unwrap import unwrap

_LOG_OF_ZERO = -700.0  # exp of it is about the least positive float


@dataclass
class _WithinColumns:
    """A fitted transformer, whose columns are x - m, the offset and a constant."""

    model: Any
    level_slopes: Array | float  # how the level moves with each slope

    def __post_init__(self) -> None:
        self.n_features_in_ = self.model.n_features_in_
        if hasattr(self.model, "feature_names_in_"):
            self.feature_names_in_ = self.model.feature_names_in_

    def transform(self, X: Any) -> Array:
        features, parts = self.model._features_and_effects(X)
        means = parts[:, :-1] - self.level_slopes
        coef = self.model.coef_
        offset = np.nan_to_num(parts[:, -1] + means @ np.nan_to_num(coef), neginf=_LOG_OF_ZERO)
        within = (features - means) * np.isfinite(coef)  # nothing is left of an explained column
        return np.column_stack([within, offset, np.ones(len(offset))])


@dataclass
class _Index:
    coef_: Array
    is_exponential: bool

    def predict(self, X: Array) -> Array:
        return np.exp(X @ self.coef_) if self.is_exponential else X @ self.coef_


@dataclass(frozen=True)
class _WithLevel(Spread):
    """The slopes' spread, for contrasts with two more entries: the offset's and the level's."""

    level_variance: float

    def variances(self, contrasts: Array | None = None) -> Array:
        assert contrasts is not None
        of_slopes = Spread(self.ways).variances(contrasts[:, :-2])
        return of_slopes + self.level_variance * contrasts[:, -1] ** 2

    def freedom(self, contrasts: Array | None = None) -> Array:
        assert contrasts is not None
        return Spread(self.ways).freedom(contrasts[:, :-2])

    def covariance(self, contrasts: Array | None = None) -> Array:
        assert contrasts is not None
        of_level = self.level_variance * np.outer(contrasts[:, -1], contrasts[:, -1])
        return Spread(self.ways).covariance(contrasts[:, :-2]) + of_level


def as_glm(
    estimates: Estimates, fitted: Any, stored: dict[str, Any]
) -> tuple[Estimates, Any, dict[str, Any]]:
    """Return the estimates, the pipeline and the stored values from which effects are averaged."""
    parts, level = unwrap(fitted), stored["absorbed"]["level"] or {"slopes": 0.0, "variance": 0.0}
    model, formula = parts.model, stored.get("formula")
    if parts.y_transformers or len(parts.transformers) > bool(formula):
        raise ValueError(
            "Marginal effects with FixedEffects need the raw columns or a formula, and no other "
            "transformers."
        )
    values = np.r_[estimates.values, 1.0, 0.0]
    padded = replace(
        estimates,
        values=values,
        has_no_value=False,
        names=[*estimates.names, "offset", "level"],
        covariance=linalg.block_diag(estimates.covariance, 0, level["variance"]),
        unidentified=np.pad(estimates.unidentified, ((0, 0), (0, 2))),
        mc_error=np.r_[estimates.mc_error, 0, 0],
        freedom=np.r_[estimates.freedom, np.inf, np.inf],
        spread=_WithLevel(estimates.spread.ways, level["variance"]),
    )
    steps = [*parts.transformers, ("within", _WithinColumns(model, level["slopes"]))]
    pipeline = Pipeline([*steps, ("index", _Index(values, model._is_poisson))])
    held = [*(formula["absorbed"] if formula else model._absorbed_columns)]
    held += stored["absorbed"]["held"]
    for position in model._used[np.isnan(model.coef_)].tolist():  # whose slopes are unknown
        held += fitted[0].sources_[position] if formula else [model._slope_columns[position]]
    return padded, pipeline, stored | {"fitted_ranges": None, "held": held}
