"""Work out which arguments of the full fit a replicate's fit must be given.

A replicate skips searches, and often the rest of a pipeline, so it can't take the user's arguments
as they are.
"""

import inspect
from typing import Any

from sklearn.utils.metadata_routing import get_routing_for_object

from skboot._wrapped import fitting
from skboot._wrapped.unwrap import Unwrapped

# These arguments hold X'y and X'X of the full data. A replicate must compute its own.
_OF_THE_FULL_DATA = ("Xy", "Gram")


def arguments_of_model(
    fitted: Any, parts: Unwrapped, weights: Any, params: dict[str, Any]
) -> dict[str, Any]:
    """Return the arguments that the innermost model's `fit` got, under the names that it uses.

    They include `sample_weight`.
    """
    weights = None if fitting.declines_weights(fitted) else weights
    given = _with_weights(params, weights)
    if parts.receiver is fitted or not fitting.is_routed(fitted, weights is not None):
        reaching = {
            name.removeprefix(parts.prefix): value
            for name, value in _without_search_groups(params, parts).items()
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


def arguments_of_whole(
    fitted: Any, parts: Unwrapped, weights: Any, params: dict[str, Any]
) -> dict[str, Any]:
    """Return the arguments for refitting `parts.whole`: all but those that only a search used."""
    weights = None if fitting.declines_weights(fitted) else weights
    if fitting.is_routed(fitted, weights is not None):
        return _consumed(parts.whole, _with_weights(params, weights))
    kept = _without_search_groups(params, parts)
    kept = {
        name: v for name, v in kept.items() if name.rpartition("__")[2] not in _OF_THE_FULL_DATA
    }
    return _with_weights(kept, weights)


def is_groups(name: str) -> bool:
    return name.rpartition("__")[2] == "groups"


def _without_search_groups(params: dict[str, Any], parts: Unwrapped) -> dict[str, Any]:
    """Drop `groups` if there was a search, which needed them only to split its folds."""
    return {name: value for name, value in params.items() if not (parts.chosen and is_groups(name))}


def _with_weights(params: dict[str, Any], weights: Any) -> dict[str, Any]:
    return params if weights is None else {**params, "sample_weight": weights}


def _consumed(estimator: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Keep the arguments that metadata routing delivers to some part of the estimator."""
    names = get_routing_for_object(estimator).consumes("fit", list(given))
    return {name: value for name, value in given.items() if name in names}
