"""Compute fitted models' predictions once, and replay them to scorers in every resample.

The predictions are kept in a structured array with one record for each row of X. It takes the place
of X, so its rows are resampled like any others.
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

GROUP = "skboot group"  # the first field, whose name marks an array as holding predictions
FOLD = "fold"  # with cross-validation: the fold in which a row is tested, or -1
SHARE = "share"  # and 1 over the total weight of the rows in its group and fold
ONLY_PREDICTIONS = (
    "a scorer may use nothing but a model's predictions, and must accept this y. Set scoring to a "
    "name such as 'neg_mean_poisson_deviance', or to a scorer from make_scorer."
)
_PREDICTION_METHODS = ("predict", "predict_proba", "predict_log_proba", "decision_function")
# A scorer from `make_scorer` is tried on this many rows, only to learn which method of the model it
# calls. Its value is discarded, so any small number would do.
_ROWS_TO_TRY_A_SCORER = 20


def are_predictions(X: Any) -> bool:
    return isinstance(X, np.ndarray) and (X.dtype.names or ("",))[0] == GROUP


def field(position: int | str, method: str) -> str:
    """Name the field that holds the output of `method` for the model at `position`."""
    return f"{position} {method}"


def labelled(groups: Array) -> Array:
    """A table that holds only the rows' groups."""
    return packed({GROUP: groups})


def rows_by_part(table: Array) -> dict[tuple[Any, int], Any]:
    """Map each group and fold that occur together, in sorted order, to their rows' positions.

    Without cross-validation, all rows are in fold 0. Rows that are never tested are left out.
    """
    import pandas as pd

    groups, has_folds = table[GROUP], FOLD in (table.dtype.names or ())
    if not has_folds and groups.dtype == np.int8 and not groups.any():
        return {(0, 0): slice(None)}
    codes, labels = pd.factorize(groups, sort=True)
    n_folds = int(table[FOLD].max(initial=0)) + 1 if has_folds else 1
    if has_folds:
        codes = np.where(table[FOLD] < 0, -1, codes * n_folds + table[FOLD])
    parts = pd.Series(codes).groupby(codes).indices
    return {(labels[c // n_folds], c % n_folds): parts[c] for c in sorted(parts) if c >= 0}


def shares_of_parts(table: Array, weights: Array | None) -> Array:
    """The field `SHARE`."""
    shares = np.zeros(len(table))
    for rows in rows_by_part(table).values():
        total = len(rows) if weights is None else weights[rows].sum()
        shares[rows] = total and 1 / total
    return shares


def is_made_scorer(scorer: Any) -> bool:
    """Tell whether `make_scorer` made it. Such a scorer uses X only to call one model method."""
    return isinstance(scorer, _MADE_SCORER)


_MADE_SCORER = type(get_scorer("accuracy"))


@dataclass(frozen=True)
class PlaceholderX:
    """What a scorer gets in place of X: it has a length and nothing else.

    A scorer that reads X fails on it, which shows that this scorer needs the real rows.
    """

    size: int

    def __len__(self) -> int:
        return self.size


class ReplayedModel:
    """An object with a model's tags and classes, whose methods return `respond(method_name)`."""

    def __init__(self, model: Any, respond: Callable[[str], Array]) -> None:
        self._model, self._respond = model, respond

    def __sklearn_tags__(self) -> Any:
        return get_tags(self._model)

    def __getattr__(self, name: str) -> Any:
        if name not in (*_PREDICTION_METHODS, "classes_"):
            raise AttributeError(name)
        own = getattr(self._model, name)

        def method(X: Any) -> Array:
            if not isinstance(X, PlaceholderX):
                raise TypeError("These are not the rows that were predicted.")
            return self._respond(name)[: X.size].copy()

        method.__name__ = name
        return own if name == "classes_" else method


def replaying(model: Any, table: Array, position: int | str) -> ReplayedModel:
    """Wrap the model at `position` so that it returns its predictions stored in `table`."""
    return ReplayedModel(model, lambda method: table[field(position, method)])


def responses(
    model: Any, scorers: list[Any], X: Any, y: Any, n_rows: int
) -> dict[str, Array] | None:
    """Return the model's output on X for each method that the scorers call, by method name.

    Returns None if some scorer needs more than these outputs, such as X itself or the model's
    coefficients.
    """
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
        size = min(_ROWS_TO_TRY_A_SCORER, n_rows) if is_made_scorer(scorer) else n_rows
        # Errors can be ignored here: a real one is raised again when `fit` calls the scorer.
        with recorded_warnings(), suppress(Exception):
            scorer(
                ReplayedModel(model, respond), PlaceholderX(size), None if y is None else y[:size]
            )
            is_served = True
        # A metric may fail on so few rows, after its scorer has shown which method it calls.
        if not (is_served or (is_made_scorer(scorer) and len(asked) > before)):
            return None
    return made


def packed(columns: dict[str, Array]) -> Array:
    """Join the columns, of which `GROUP` is the first, into one structured array (rows,)."""
    table = np.empty(
        len(columns[GROUP]), [(name, v.dtype, v.shape[1:]) for name, v in columns.items()]
    )
    for name, values in columns.items():
        table[name] = values
    return table
