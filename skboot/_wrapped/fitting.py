"""Copy an estimator, seed it, and call its `fit` with weights in the way that it takes them."""

import copy
from typing import Any

import numpy as np
import sklearn
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from skboot._own_estimator import described

THRESHOLDS = (FixedThresholdClassifier, TunedThresholdClassifierCV)


def fresh_copy(estimator: Any) -> Any:
    return clone(estimator, safe=False)


def all_settings(estimator: Any) -> dict[str, Any]:
    return estimator.get_params() if hasattr(estimator, "get_params") else vars(estimator)


def settings_named(estimator: Any, *names: str) -> dict[str, Any]:
    """Return the settings with one of these names, those of nested estimators included."""
    params = all_settings(estimator)
    return {key: value for key, value in params.items() if key.rpartition("__")[2] in names}


def apply_settings(estimator: Any, settings: dict[str, Any]) -> Any:
    if not hasattr(estimator, "set_params"):
        vars(estimator).update(settings)
    elif settings:
        estimator.set_params(**settings)
    return estimator


def is_search(estimator: Any) -> bool:
    """Tell whether this is a hyperparameter search, judging by attributes to cover any library.

    A classifier with a tuned threshold has the same attributes, but doesn't choose among models.
    """
    has_attributes = all(hasattr(estimator, name) for name in ("estimator", "refit", "cv"))
    return has_attributes and not isinstance(estimator, (*THRESHOLDS, FrozenEstimator))


def may_overwrite_input(estimator: Any) -> bool:
    """Tell whether the estimator might write to the data that it is given.

    Only the classes of scikit-learn and skboot are trusted not to, and only if their `copy`
    settings are on and they wrap no user's function or frozen estimator.
    """
    settings = all_settings(estimator)
    flags = settings_named(estimator, "copy", "copy_X", "copy_x").values()
    parts = [estimator, *(value for value in settings.values() if hasattr(value, "fit"))]
    return not all(flags) or not all(
        type(part).__module__.partition(".")[0] in ("sklearn", "skboot")
        and not isinstance(part, FrozenEstimator | FunctionTransformer)
        for part in parts
    )


def copy_if_overwritten(data: Any, estimator: Any) -> Any:
    """Return `data`, or a copy of it if the estimator might write to it."""
    return copy.deepcopy(data) if may_overwrite_input(estimator) else data


def weight_keyword(estimator: Any) -> str | None:
    """Name the argument of `fit` that passes weights to the model when metadata routing is off.

    For a pipeline this is like "ridge__sample_weight". It is None if the model takes no weights.
    """
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = weight_keyword(last)
        return inner and f"{name}__{inner}"
    if is_search(estimator):
        return weight_keyword(estimator.estimator)
    if isinstance(estimator, TransformedTargetRegressor):
        return weight_keyword(
            LinearRegression() if estimator.regressor is None else estimator.regressor
        )
    takes_them = described(estimator)._takes_weights
    return "sample_weight" if takes_them and has_fit_parameter(estimator, "sample_weight") else None


def is_routing() -> bool:
    return bool(sklearn.get_config()["enable_metadata_routing"])


def routes(estimator: Any, name: str) -> bool:
    """Tell whether metadata routing is on, and some part of the estimator requests `name`."""
    return is_routing() and bool(get_routing_for_object(estimator).consumes("fit", [name]))


def fit_requests(estimator: Any) -> dict[str, Any] | None:
    """Return the routing request for each argument of `fit`, or None for a router of others."""
    requests = getattr(get_routing_for_object(estimator), "fit", None)
    return None if requests is None else dict(requests.requests)


def declines_weights(estimator: Any) -> bool:
    """Tell whether metadata routing is on, and the model has opted out of `sample_weight`.

    It does so by a request of False, or by asking for its weights under another name.
    """
    if not is_routing() or routes(estimator, "sample_weight"):
        return False
    while (requests := fit_requests(estimator)) is None:
        if isinstance(estimator, Pipeline):
            estimator = estimator.steps[-1][1]
        else:
            estimator = getattr(estimator, "regressor", getattr(estimator, "estimator", None))
    return requests.get("sample_weight") is not None


def is_routed(estimator: Any, has_weights: bool) -> bool:
    """Tell whether this module's `fit` calls the estimator with metadata routing on."""
    return routes(estimator, "sample_weight") if has_weights else is_routing()


def fit(estimator: Any, X: Any, y: Any, weights: Any, fit_params: dict[str, Any]) -> Any:
    """Fit the estimator in place. Weights that no step has requested go to the last step alone."""
    arguments = dict(fit_params)
    routing = is_routed(estimator, weights is not None)
    if weights is not None:
        keyword = "sample_weight" if routing else weight_keyword(estimator)
        if keyword is None:
            last = estimator.steps[-1][1] if isinstance(estimator, Pipeline) else estimator
            raise ValueError(
                f"sample_weight was given, but {type(last).__name__}.fit doesn't take it. "
                f"{described(last)._why_no_weights}".strip()
            )
        arguments[keyword] = weights
    with sklearn.config_context(enable_metadata_routing=routing):
        if y is None and not has_fit_parameter(estimator, "y"):
            estimator.fit(X, **arguments)
        else:
            estimator.fit(X, y, **arguments)
    return estimator


def fit_copy(
    estimator: Any, X: Any, y: Any, weights: Any, params: dict[str, Any], rng: np.random.Generator
) -> Any:
    """Fit a clone, leaving the caller's data and NumPy's global generator as they were."""
    model = fresh_copy(estimator)
    X, y, weights = copy_if_overwritten((X, y, weights), model)
    unseeded = {k: v for k, v in settings_named(model, "random_state").items() if v is None}
    apply_settings(model, {name: int(rng.integers(2**31)) for name in unseeded})
    fit(model, X, y, None if weights is None or declines_weights(model) else weights, params)
    return apply_settings(model, unseeded)
