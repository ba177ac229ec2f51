"""What is tracked: a fit's intercepts and coefficients, or a user's statistic."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skboot._data.named_values import as_numbers, by_name, keys_of
from skboot._own_estimator import described
from skboot._typing import Array
from skboot._wrapped import names
from skboot._wrapped.unwrap import Unwrapped, rewrap, unwrap


@dataclass(frozen=True)
class Target:
    """Reads a vector: the intercepts, the tracked values, and then any nuisance parameters."""

    wrapped: Any  # the full fit, with its wrappers
    statistic: str | Callable[[Any], Any] | None
    has_steps: bool = False  # whether replicates refit the transformers too
    input_names: list[str] | None = None
    features: list[str] | None = None  # of the full fit, where a refit's may differ
    full_value: Any = None  # kept by `evaluated`, since a user's statistic may be slow

    def evaluated(self) -> "Target":
        """With the full fit's value, and the names by which the values of refits are ordered."""
        value = self.value(self.wrapped)
        return replace(self, features=self.features_of(self.wrapped, value), full_value=value)

    def parts_of(self, fitted: Any) -> Unwrapped:
        return unwrap(fitted, self.statistic is None)

    def value(self, fitted: Any) -> Any:
        """The tracked attribute or statistic of `wrapped`, or of a refit."""
        is_full_fit = fitted is self.wrapped
        if is_full_fit and self.full_value is not None:
            return self.full_value
        if callable(self.statistic):
            return self.statistic(
                fitted if is_full_fit else rewrap(self.wrapped, fitted, self.has_steps)
            )
        model, name = self.parts_of(fitted).model, self.statistic or "coef_"
        if not hasattr(model, name):
            raise ValueError(
                f"The fitted {type(model).__name__} has no attribute {name!r}, so there is nothing "
                "to track. Pass statistic=, as an attribute name or a function of the estimator."
            )
        return getattr(model, name)

    def intercepts(self, model: Any) -> Array:
        if self.statistic is None and has_intercept(model):
            return np.ravel(model.intercept_).astype(np.float64)
        return np.empty(0)

    def nuisance(self, model: Any) -> dict[str, float]:
        """Parameters that aren't reported, but on which predictions depend."""
        return described(model)._nuisance() if self.statistic is None else {}

    def features_of(self, fitted: Any, value: Any) -> list[str] | None:
        """The names along the last axis of a fit's `value`, where they may differ between fits."""
        if callable(self.statistic):
            return keys_of(value)
        parts = self.parts_of(fitted)
        own = names.own_names(parts.model)
        return own or (parts.feature_names(self.input_names) if self.has_steps else None)

    def read(self, fitted: Any) -> Array:
        """Values go by name where they have names; one that this fit lacks is NaN."""
        value = self.value(fitted)
        found = self.features and self.features_of(fitted, value)
        values = by_name(as_numbers(value), found, self.features)
        if callable(self.statistic):
            return values.ravel()
        model = self.parts_of(fitted).model
        nuisance = list(self.nuisance(model).values())
        return np.concatenate([self.intercepts(model), values.ravel(), nuisance])

    def labels(self, model: Any, columns: list[str] | None) -> list[names.Label]:
        """For the full fit. `columns` is None if `coef_` is known not to follow them."""
        value = self.value(self.wrapped)
        shape = as_numbers(value).shape
        if self.statistic is None:
            shown = names.coefficient_labels(model, shape, self.intercepts(model).size, columns)
            return shown + [(name, -1) for name in self.nuisance(model)]
        if keys := keys_of(value):
            return [(key, -1) for key in keys]
        if callable(self.statistic):
            return names.neutral_labels("stat", shape)
        return names.attribute_labels(model, self.statistic, shape, columns)


def has_intercept(estimator: Any) -> bool:
    is_present = getattr(estimator, "intercept_", None) is not None
    return is_present and bool(getattr(estimator, "fit_intercept", True))


def set_coefficients(model: Any, params: Array) -> None:
    """From a vector that lists the intercepts first."""
    n_intercepts = params.size - np.size(model.coef_)
    model.coef_ = params[n_intercepts:].reshape(np.shape(model.coef_))
    if n_intercepts:
        model.intercept_ = params[:n_intercepts].reshape(np.shape(model.intercept_))[()]
