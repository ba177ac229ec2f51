"""Fitted models' predictions, made once, and a stand-in that hands them to scorers.

They are kept in a structured array, which goes wherever rows do.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.metrics import get_scorer
from sklearn.utils import get_tags

from skboot._recording import recorded_warnings
from skboot._typing import Array

GROUP = "skboot group"  # the first field, by which the array is known
_METHODS = ("predict", "predict_proba", "predict_log_proba", "decision_function")
_ROWS_TRIED = 20


def are_predictions(X: Any) -> bool:
    return isinstance(X, np.ndarray) and (X.dtype.names or ("",))[0] == GROUP


def field(position: int, method: str) -> str:
    return f"{position} {method}"


def rows_by_group(groups: Array | None) -> dict[Any, Any]:
    """Map each label, in sorted order, to its rows' positions. None puts all rows in one group."""
    import pandas as pd

    if groups is None:
        return {None: slice(None)}
    codes, labels = pd.factorize(groups, sort=True)
    return {label: np.flatnonzero(codes == code) for code, label in enumerate(labels)}


def is_made_scorer(scorer: Any) -> bool:
    """Those of `make_scorer` call one method of the model, and don't look at X."""
    return isinstance(scorer, _MADE_SCORER)


_MADE_SCORER = type(get_scorer("accuracy"))


@dataclass(frozen=True)
class Unread:
    """Passed for X. A scorer that looks inside it fails, and so is known to need the real rows."""

    size: int

    def __len__(self) -> int:
        return self.size


class StandIn:
    """Has a model's type, classes and methods, which answer with `respond(method)`."""

    def __init__(self, model: Any, respond: Callable[[str], Array]) -> None:
        self._model, self._respond = model, respond

    def __sklearn_tags__(self) -> Any:
        return get_tags(self._model)

    def __getattr__(self, name: str) -> Any:
        if name not in (*_METHODS, "classes_"):
            raise AttributeError(name)
        own = getattr(self._model, name)

        def method(X: Any) -> Array:
            if not isinstance(X, Unread):
                raise TypeError("These are not the rows that were predicted.")
            return self._respond(name)[: X.size].copy()

        method.__name__ = name
        return own if name == "classes_" else method


def replaying(model: Any, table: Array, position: int) -> StandIn:
    return StandIn(model, lambda method: table[field(position, method)])


def responses(
    model: Any, scorers: list[Any], X: Any, y: Any, n_rows: int
) -> dict[str, Array] | None:
    """What the scorers ask of the model, by method; None if one of them needs more than that."""
    made: dict[str, Array] = {}
    asked: list[str] = []

    def respond(method: str) -> Array:
        if method not in made:
            values = getattr(model, method)(X)
            if isinstance(values, list) or np.shape(values)[:1] != (n_rows,):
                raise TypeError("The predictions are not an array with one entry for each row.")
            made[method] = np.asarray(values)
        asked.append(method)
        return made[method]

    for scorer in scorers:
        is_served, before = False, len(asked)
        size = min(_ROWS_TRIED, n_rows) if is_made_scorer(scorer) else n_rows
        # A real fault shows again when the scorer is given the model itself.
        with recorded_warnings(), suppress(Exception):
            scorer(StandIn(model, respond), Unread(size), None if y is None else y[:size])
            is_served = True
        if not (is_served or (is_made_scorer(scorer) and len(asked) > before)):
            return None
    return made


def packed(groups: Array, columns: dict[str, Array]) -> Array:
    columns = {GROUP: groups, **columns}
    table = np.empty(len(groups), [(name, v.dtype, v.shape[1:]) for name, v in columns.items()])
    for name, values in columns.items():
        table[name] = values
    return table
