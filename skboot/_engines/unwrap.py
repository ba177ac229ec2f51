"""Find the model inside pipelines and searches, and freeze what was tuned."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.pipeline import Pipeline

from skboot._engines.fitting import fresh_copy, is_search

_FIXED_TWINS = {
    linear_model.RidgeCV: linear_model.Ridge,
    linear_model.RidgeClassifierCV: linear_model.RidgeClassifier,
    linear_model.LassoCV: linear_model.Lasso,
    linear_model.ElasticNetCV: linear_model.ElasticNet,
    linear_model.MultiTaskLassoCV: linear_model.MultiTaskLasso,
    linear_model.MultiTaskElasticNetCV: linear_model.MultiTaskElasticNet,
    linear_model.LarsCV: linear_model.Lars,
    linear_model.LassoLarsCV: linear_model.LassoLars,
    linear_model.LassoLarsIC: linear_model.LassoLars,
    linear_model.OrthogonalMatchingPursuitCV: linear_model.OrthogonalMatchingPursuit,
    linear_model.LogisticRegressionCV: linear_model.LogisticRegression,
}


@dataclass(frozen=True)
class Unwrapped:
    model: Any  # fitted, with its tuned settings fixed
    transformers: list[tuple[str, Any]] = field(default_factory=list)  # fitted, in order
    prefix: str = ""  # of the model's fit parameters, when routing is off
    chosen: dict[str, Any] = field(default_factory=dict)

    def transform(self, X: Any) -> Any:
        for _, step in self.transformers:
            X = step.transform(X)
        return X

    def feature_names(self, input_names: list[str] | None) -> list[str] | None:
        names: Any = input_names
        try:
            for _, step in self.transformers:
                names = step.get_feature_names_out(names)
        except (AttributeError, ValueError):
            names = getattr(self.model, "feature_names_in_", None)
        return None if names is None else [str(name) for name in names]


def unwrap(fitted: Any) -> Unwrapped:
    if isinstance(fitted, Pipeline):
        name, last = fitted.steps[-1]
        inner = unwrap(last)
        steps = [step for step in fitted.steps[:-1] if step[1] not in (None, "passthrough")]
        nested = [(f"{name}.{inner_name}", step) for inner_name, step in inner.transformers]
        return Unwrapped(inner.model, steps + nested, f"{name}__{inner.prefix}", inner.chosen)
    if is_search(fitted):
        if not hasattr(fitted, "best_estimator_"):
            raise ValueError("The search has no final model to bootstrap; give it refit=True.")
        inner = unwrap(fitted.best_estimator_)
        chosen = {**fitted.best_params_, **inner.chosen}
        return Unwrapped(inner.model, inner.transformers, inner.prefix, chosen)
    if type(fitted) in _FIXED_TWINS:
        return _fixed_twin(fitted)
    return Unwrapped(fitted)


def tunes_itself(estimator: Any) -> bool:
    return is_search(estimator) or type(estimator) in _FIXED_TWINS


def with_model(fitted: Any, model: Any) -> Any:
    """A shallow copy of the wrappers around another fit of the model."""
    if isinstance(fitted, Pipeline):
        wrapper = copy.copy(fitted)
        name, last = fitted.steps[-1]
        wrapper.steps = [*fitted.steps[:-1], (name, with_model(last, model))]
        return wrapper
    if is_search(fitted):
        wrapper = copy.copy(fitted)
        wrapper.best_estimator_ = with_model(fitted.best_estimator_, model)
        return wrapper
    return model


def refit_template(parts: Unwrapped) -> Pipeline:
    """One flat, unfitted pipeline whose last step is named "model"."""
    steps = [(f"step{i}", fresh_copy(step)) for i, (_, step) in enumerate(parts.transformers)]
    return Pipeline([*steps, ("model", fresh_copy(parts.model))])


def _fixed_twin(searched: Any) -> Unwrapped:
    twin = _FIXED_TWINS[type(searched)]()
    chosen = {}
    for name in ("alpha", "l1_ratio", "C", "n_nonzero_coefs"):
        value = getattr(searched, f"{name}_", None)
        if name in twin.get_params() and value is not None and np.ravel(value)[0] is not None:
            values = np.ravel(value)
            chosen[name] = values if name == "alpha" and values.size > 1 else values[0].item()
    if isinstance(twin, linear_model.Lars) and not hasattr(twin, "alpha"):
        chosen["n_nonzero_coefs"] = max(int(np.count_nonzero(searched.coef_)), 1)
    shared = twin.get_params().keys() & searched.get_params(deep=False).keys() - {"precompute"}
    twin.set_params(**{name: getattr(searched, name) for name in shared} | chosen)
    for name in ("coef_", "intercept_", "n_features_in_", "feature_names_in_"):
        if hasattr(searched, name):
            setattr(twin, name, getattr(searched, name))
    if hasattr(searched, "classes_"):
        twin.classes_ = searched.classes_
    return Unwrapped(twin, chosen=chosen)
