"""Follow the arguments of the full fit to where a replicate's fit begins."""

import inspect
from typing import Any

from sklearn.utils.metadata_routing import get_routing_for_object

from skboot._wrapped import fitting
from skboot._wrapped.unwrap import Unwrapped

_OF_THE_FULL_DATA = ("Xy", "Gram")  # products that a replicate must compute from its own rows


def reaching_model(
    fitted: Any, parts: Unwrapped, weights: Any, params: dict[str, Any]
) -> dict[str, Any]:
    """The arguments that the innermost model got, `sample_weight` among them, by its own names."""
    weights = None if fitting.declines_weights(fitted) else weights
    given = _with_weights(params, weights)
    if parts.receiver is fitted or not fitting.is_routed(fitted, weights is not None):
        reaching = {
            name.removeprefix(parts.prefix): value
            for name, value in _without_splitters(params, parts).items()
            if name.startswith(parts.prefix)
        }
        reaching = _with_weights(reaching, weights)
    elif (requests := fitting.fit_requests(parts.receiver)) is None:
        reaching = _consumed(parts.receiver, given)
    else:
        sources = {name: name if alias is True else alias for name, alias in requests.items()}
        reaching = {name: given[source] for name, source in sources.items() if source in given}
    signature = inspect.signature(parts.model.fit).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.values())
    return {
        name: value
        for name, value in reaching.items()
        if (name in signature or takes_any) and name not in _OF_THE_FULL_DATA and value is not None
    }


def reaching_whole(
    fitted: Any, parts: Unwrapped, weights: Any, params: dict[str, Any]
) -> dict[str, Any]:
    """The arguments for `parts.whole`: all but those that only served a search."""
    weights = None if fitting.declines_weights(fitted) else weights
    if fitting.is_routed(fitted, weights is not None):
        return _consumed(parts.whole, _with_weights(params, weights))
    kept = _without_splitters(params, parts)
    kept = {
        name: v for name, v in kept.items() if name.rpartition("__")[2] not in _OF_THE_FULL_DATA
    }
    return _with_weights(kept, weights)


def is_groups(name: str) -> bool:
    return name.rpartition("__")[2] == "groups"


def _without_splitters(params: dict[str, Any], parts: Unwrapped) -> dict[str, Any]:
    return {name: value for name, value in params.items() if not (parts.chosen and is_groups(name))}


def _with_weights(params: dict[str, Any], weights: Any) -> dict[str, Any]:
    return params if weights is None else {**params, "sample_weight": weights}


def _consumed(estimator: Any, given: dict[str, Any]) -> dict[str, Any]:
    names = get_routing_for_object(estimator).consumes("fit", list(given))
    return {name: value for name, value in given.items() if name in names}
