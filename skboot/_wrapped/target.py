"""What is tracked: a fit's intercepts and coefficients, or a user's statistic."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skboot._data.named_values import as_numbers, by_name, keys_of, matched
from skboot._own_estimator import described
from skboot._typing import Array
from skboot._warnings import Finding, list_names
from skboot._wrapped import names
from skboot._wrapped.fitting import is_search
from skboot._wrapped.unwrap import Unwrapped, rewrap, unwrap


@dataclass(frozen=True)
class Target:
    """The tracked parameters, and how to read them from the full fit or from a refit.

    They form one vector: the intercepts, the tracked values, and then any nuisance parameters.
    """

    wrapped: Any  # the full fit, with its wrappers
    statistic: str | Callable[[Any], Any] | None
    has_steps: bool = False  # whether replicates refit the transformers too
    input_names: list[str] | None = None
    features: list[str] | None = None  # the full fit's names, if a refit's may differ
    full_value: Any = None  # kept by `evaluated`, since a user's statistic may be slow

    def evaluated(self) -> "Target":
        """Return a copy that keeps the full fit's value, and the names that order its entries."""
        value = self.value(self.wrapped)
        return replace(self, features=self.features_of(self.wrapped, value), full_value=value)

    def parts_of(self, fitted: Any) -> Unwrapped:
        return unwrap(fitted, self.statistic is None)

    def value(self, fitted: Any) -> Any:
        """Return the tracked attribute or statistic of the full fit, or of a refit."""
        is_full_fit = fitted is self.wrapped
        if is_full_fit and self.full_value is not None:
            return self.full_value
        if callable(self.statistic):
            return self.statistic(
                fitted if is_full_fit else rewrap(self.wrapped, fitted, self.has_steps)
            )
        model, name = self.parts_of(fitted).model, self.statistic or "coef_"
        if not hasattr(model, name) and is_search(fitted) and hasattr(fitted, name):
            raise ValueError(
                f"{name!r} belongs to the search, which runs only once: replicates refit the model "
                "that it chose. For the SE of a score, fit BootstrapSE(ScoreEstimator(search)) on "
                "rows that the search hasn't seen."
            )
        if not hasattr(model, name):
            remedy = "Pass statistic=, as an attribute name or a function of the estimator"
            if self.statistic is not None:
                own = [key for key in vars(model) if key.endswith("_") and key[0] != "_"]
                remedy = f"Its attributes are {list_names(own, own) or 'none'}"
            raise ValueError(
                f"The fitted {type(model).__name__} has no attribute {name!r}, so there is nothing "
                f"to give SEs for. {remedy}."
            )
        return getattr(model, name)

    def intercepts(self, model: Any) -> Array:
        if self.statistic is None and has_intercept(model):
            return np.ravel(model.intercept_).astype(np.float64)
        return np.empty(0)

    def nuisance(self, model: Any) -> dict[str, float]:
        """Return the parameters that aren't reported, but on which predictions depend."""
        return described(model)._nuisance() if self.statistic is None else {}

    def features_of(self, fitted: Any, value: Any) -> list[str] | None:
        """Return the names along the last axis of `value`, or None if they can't vary by fit."""
        if self.statistic is not None and ((keys := keys_of(value)) or callable(self.statistic)):
            return keys
        parts = self.parts_of(fitted)
        own = names.own_names(parts.model)
        return own or (parts.feature_names(self.input_names) if self.has_steps else None)

    @cached_property
    def _full_statistic(self) -> Array | None:
        """The full data's values, if a user's code makes them; None for a model's coefficients."""
        if self.full_value is None:
            return None
        if self.statistic is None:
            is_own = described(self.parts_of(self.wrapped).model)._has_free_coefficients
        else:
            is_own = bool(keys_of(self.full_value)) or callable(self.statistic) or not self.features
        return as_numbers(self.full_value) if is_own else None

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """What one of our estimators says of its own fit. The masks apply to `coef_` alone."""
        found = described(self.parts_of(self.wrapped).model)._findings()
        return tuple(f if self.statistic is None else Finding(f.flag, f.message) for f in found)

    @cached_property
    def without_se(self) -> Array:
        """The mask, or False, of the parameters that those findings leave without an SE."""
        return np.any(np.broadcast_arrays(False, *(f.unknown for f in self.findings)), axis=0)

    def read(self, fitted: Any) -> Array:
        """Return a fit's vector of parameters.

        Values that have names are put in the full fit's order, with NaN for any that are absent.
        """
        value = self.value(fitted)
        found = self.features and self.features_of(fitted, value)
        values = as_numbers(value)
        if self._full_statistic is None:
            values = by_name(values, found, self.features)
        else:
            values = matched(values, found, self.features, self._full_statistic)
            # These are held still, at a number, so that no later stage takes them for failures.
            values = np.where(self.without_se, np.nan_to_num(self._full_statistic.ravel()), values)
        if callable(self.statistic):
            return values.ravel()
        model = self.parts_of(fitted).model
        nuisance = list(self.nuisance(model).values())
        return np.concatenate([self.intercepts(model), values.ravel(), nuisance])

    def labels(self, model: Any, columns: list[str] | None) -> list[names.Label]:
        """Return a label for each parameter of the full fit.

        `columns` is None if the entries of `coef_` are known not to follow the columns of X.
        """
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
    """Set `intercept_` and `coef_` from a vector that lists the intercepts first."""
    n_intercepts = params.size - np.size(model.coef_)
    model.coef_ = params[n_intercepts:].reshape(np.shape(model.coef_))
    if n_intercepts:
        model.intercept_ = params[:n_intercepts].reshape(np.shape(model.intercept_))[()]
    described(model)._adopt_coefficients()
