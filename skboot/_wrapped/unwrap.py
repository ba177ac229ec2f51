"""Find the model inside pipelines and searches, and fix its tuned settings at their values."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder

from skboot._wrapped.fitting import (
    THRESHOLDS,
    all_settings,
    apply_settings,
    fresh_copy,
    is_search,
    may_overwrite_input,
    settings_named,
)

# Each estimator that tunes its own penalty has a twin that fits the same model at a given penalty.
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
    """A fitted estimator, taken apart into its final model and the steps around that model."""

    model: Any  # fitted, with its tuned settings fixed
    whole: Any  # the model inside its wrappers, without those that only tune it
    receiver: Any  # what the wrappers called: `model`, or e.g. the LassoCV that a Lasso replaces
    transformers: list[tuple[str, Any]] = field(default_factory=list)  # fitted, in order
    y_transformers: list[Any] = field(default_factory=list)
    prefix: str = ""  # such as "ridge__", before the model's fit parameters when routing is off
    chosen: dict[str, Any] = field(default_factory=dict)  # the settings that tuning selected

    @property
    def samplers(self) -> list[Any]:
        """The steps from imbalanced-learn, which change the rows in `fit` and are skipped later."""
        return [step for _, step in self.transformers if hasattr(step, "fit_resample")]

    @property
    def encodes_target(self) -> bool:
        steps = [outer for _, outer in self.transformers]
        steps += [inner for outer in steps for inner in all_settings(outer).values()]
        return any(isinstance(step, TargetEncoder) for step in steps)

    def transform(self, X: Any) -> Any:
        steps = [step for _, step in self.transformers if not hasattr(step, "fit_resample")]
        if any(map(may_overwrite_input, steps)):
            X = copy.deepcopy(X)
        for step in steps:
            X = step.transform(X)
        return X

    def transform_y(self, y: Any) -> Any:
        for step in self.y_transformers:
            shape = np.shape(y)
            y = np.asarray(step.transform(np.array(y).reshape(shape[0], -1)))
            y = y[:, 0] if len(shape) == 1 and y.shape[1:] == (1,) else y
        return y

    def feature_names(self, input_names: list[str] | None) -> list[str] | None:
        names: Any = input_names
        try:
            for _, step in self.transformers:
                names = step.get_feature_names_out(names)
        except (AttributeError, ValueError):
            names = getattr(self.model, "feature_names_in_", None)
        return None if names is None else [str(name) for name in names]


def unwrap(fitted: Any, for_coefficients: bool = True) -> Unwrapped:
    """Take a fitted estimator apart, through any nesting of pipelines and searches.

    A wrapper that transforms y or sets a threshold is opened only `for_coefficients`. Otherwise it
    counts as part of the model, since a statistic such as a prediction depends on it.
    """
    if isinstance(fitted, FrozenEstimator):
        raise ValueError(
            "The model is a FrozenEstimator, which no resample can move, so it has no SE on these "
            "rows. Pass its `estimator`, with the rows that it was trained on."
        )
    if isinstance(fitted, Pipeline):
        name, last = fitted.steps[-1]
        inner, whole = unwrap(last, for_coefficients), copy.copy(fitted)
        whole.steps, whole.memory = [*fitted.steps[:-1], (name, inner.whole)], None
        steps = [step for step in fitted.steps[:-1] if step[1] not in (None, "passthrough")]
        steps += [(f"{name}.{inner_name}", step) for inner_name, step in inner.transformers]
        return replace(inner, whole=whole, transformers=steps, prefix=f"{name}__{inner.prefix}")
    if is_search(fitted):
        if not hasattr(fitted, "best_estimator_"):
            raise ValueError("The search has no final model to bootstrap; give it refit=True.")
        inner = unwrap(fitted.best_estimator_, for_coefficients)
        return replace(inner, chosen={**fitted.best_params_, **inner.chosen})
    if for_coefficients and isinstance(fitted, THRESHOLDS):
        return unwrap(fitted.estimator_)
    if for_coefficients and isinstance(fitted, TransformedTargetRegressor):
        inner, whole = unwrap(fitted.regressor_), copy.copy(fitted)
        whole.regressor = whole.regressor_ = inner.whole
        return replace(
            inner, whole=whole, y_transformers=[fitted.transformer_, *inner.y_transformers]
        )
    if type(fitted) in _FIXED_TWINS:
        return _fixed_twin(fitted)
    return Unwrapped(fitted, fitted, fitted)


def tunes_itself(estimator: Any) -> bool:
    return is_search(estimator) or type(estimator) in _FIXED_TWINS


def rewrap(fitted: Any, refitted: Any, has_steps: bool) -> Any:
    """Put a refit back inside shallow copies of the pipelines and searches of `fitted`.

    `refitted` is a refit of `Unwrapped.whole` if `has_steps`, and otherwise of the model alone.
    """
    if isinstance(fitted, Pipeline):
        wrapper, (name, last) = copy.copy(refitted if has_steps else fitted), fitted.steps[-1]
        inner = rewrap(last, refitted.steps[-1][1] if has_steps else refitted, has_steps)
        wrapper.steps = [*wrapper.steps[:-1], (name, inner)]
        return wrapper
    if is_search(fitted):
        wrapper = copy.copy(fitted)
        wrapper.best_estimator_ = rewrap(fitted.best_estimator_, refitted, has_steps)
        return wrapper
    return refitted


def refit_template(fitted: Any) -> Any:
    """Return an unfitted copy for replicates, without any Gram matrix given as `precompute`.

    Such a matrix belongs to the full data, so each replicate must compute its own.
    """
    template = fresh_copy(fitted)
    given = settings_named(template, "precompute")
    return apply_settings(template, {name: True for name, gram in given.items() if np.ndim(gram)})


def _fixed_twin(searched: Any) -> Unwrapped:
    """Replace a fitted LassoCV, say, by a Lasso with the chosen penalty and the same fit."""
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
    # The private state holds what `predict` needs, and the metadata requests.
    private = [name for name in vars(searched) if name.startswith("_")]
    fitted = ("coef_", "intercept_", "n_features_in_", "feature_names_in_", "classes_")
    vars(twin).update(
        {name: getattr(searched, name) for name in (*private, *fitted) if hasattr(searched, name)}
    )
    return Unwrapped(twin, twin, searched, chosen=chosen)
