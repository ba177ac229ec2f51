"""Call an estimator's `fit`: copies, seeds, and the way to pass it weights."""

from typing import Any

import sklearn
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter


def fresh_copy(estimator: Any) -> Any:
    return clone(estimator, safe=False)


def all_settings(estimator: Any) -> dict[str, Any]:
    return estimator.get_params() if hasattr(estimator, "get_params") else vars(estimator)


def settings_named(estimator: Any, *names: str) -> dict[str, Any]:
    """The parameters with one of these names, at any depth."""
    params = all_settings(estimator)
    return {key: value for key, value in params.items() if key.rpartition("__")[2] in names}


def apply_settings(estimator: Any, settings: dict[str, Any]) -> Any:
    if not hasattr(estimator, "set_params"):
        vars(estimator).update(settings)
    elif settings:
        estimator.set_params(**settings)
    return estimator


def is_search(estimator: Any) -> bool:
    return (
        hasattr(estimator, "estimator") and hasattr(estimator, "refit") and hasattr(estimator, "cv")
    )


def weight_keyword(estimator: Any) -> str | None:
    """The argument of `fit` that takes weights to the model, when routing is off."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = weight_keyword(last)
        return inner and f"{name}__{inner}"
    if is_search(estimator):
        return weight_keyword(estimator.estimator)
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def routes(estimator: Any, name: str) -> bool:
    """Whether metadata routing is on, and takes an argument of this name into the estimator."""
    if not sklearn.get_config()["enable_metadata_routing"]:
        return False
    return bool(get_routing_for_object(estimator).consumes("fit", [name]))


def fit(estimator: Any, X: Any, y: Any, weights: Any, fit_params: dict[str, Any]) -> Any:
    """Fit in place. Weights that nothing has requested go to the last step alone."""
    arguments = dict(fit_params)
    routing = sklearn.get_config()["enable_metadata_routing"]
    if weights is not None:
        keyword = (
            "sample_weight" if routes(estimator, "sample_weight") else weight_keyword(estimator)
        )
        if keyword is None:
            raise ValueError(
                f"sample_weight was given, but {type(estimator).__name__}.fit doesn't take it."
            )
        routing = routing and keyword == "sample_weight"
        arguments[keyword] = weights
    with sklearn.config_context(enable_metadata_routing=routing):
        if y is None and not has_fit_parameter(estimator, "y"):
            estimator.fit(X, **arguments)
        else:
            estimator.fit(X, y, **arguments)
    return estimator
