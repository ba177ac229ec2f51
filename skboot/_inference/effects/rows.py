"""The rows that are averaged over, in memory or on disk, with the columns that are read of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skboot._data import containers
from skboot._data.containers import columns_at
from skboot._data.schema import Schema
from skboot._data.sources import Named, Raw, open_source
from skboot._formula.gaps import complete_rows, without_gaps_on_disk
from skboot._inference.effects.scenarios import keys_in
from skboot._inference.effects.table import Table
from skboot._inference.new_rows import as_fitted, check_formula, form_of, needed_columns
from skboot._problem.named_columns import names_in

Reducer = Callable[[Callable[[Raw], Any], Any], Any]  # as `Source.reduce`


@dataclass(frozen=True)
class AveragedRows:
    reduce: Reducer
    schema: Schema
    keys: list[Any]  # the model's columns
    by: list[Any]
    declared: dict[Any, list[Any]]  # the order of some columns' levels

    @classmethod
    def of(
        cls, X: Any, sample_weight: Any, by: Any, fitted: Any, stored: dict[str, Any]
    ) -> "AveragedRows":
        declared, X = containers.declared_by_schema(X), _checked(X)
        if "formula" in stored:
            check_formula(X, fitted)
            X, sample_weight = _without_gaps(X, sample_weight, stored["formula"]["columns"])
        all_keys = containers.table_columns(X) or list(range(X.shape[1]))
        by = keys_in(by, all_keys, "by")
        weight_name = names_in(sample_weight, X, "sample_weight")
        withheld = (*stored.get("withheld", ()), weight_name)
        keys = needed_columns(X, fitted) or [key for key in all_keys if key not in withheld]
        if len(keys) > getattr(fitted, "n_features_in_", len(keys)):
            keys = [key for key in keys if key not in by]
        read = list(dict.fromkeys([*keys, *by]))
        reduce, schema = _reducer(X, read, sample_weight, weight_name, stored)
        return cls(reduce, schema, keys, by, declared)

    @property
    def extra(self) -> list[Any]:
        """The columns that only `by` reads."""
        return [key for key in self.by if key not in self.keys]


def _checked(X: Any) -> Any:
    if containers.is_on_disk(X) or containers.is_frame(X):
        return X
    if sparse.issparse(X) or np.ndim(X) != 2:
        raise ValueError(
            "X must hold the raw columns, as a data frame or as a dense 2-D array. A random "
            "sample of the rows will do."
        )
    return Table.of(X).X


def _without_gaps(X: Any, weights: Any, columns: list[str]) -> tuple[Any, Any]:
    """Drop the rows that lack one of a formula's columns or a named weight, as `fit` did."""
    name = names_in(weights, X, "sample_weight")
    used = [*columns, name] if isinstance(name, str) else columns
    if not containers.is_on_disk(X):
        kept = complete_rows(X, used)
        return containers.take_rows(X, kept), containers.take_by_row(weights, kept, len(X))
    if not (weights is None or np.isscalar(weights)):  # which a filter would put out of line
        return X, weights
    return without_gaps_on_disk(X, used), weights


def _reducer(
    X: Any, keys: list[Any], weights: Any, weight_name: Any, stored: dict[str, Any]
) -> tuple[Reducer, Schema]:
    """Return the function that makes a pass over the columns `keys` of X, and their schema."""
    has_names = bool(containers.table_columns(X))
    if containers.is_on_disk(X) and not isinstance(X, np.ndarray):
        weights = Named(weight_name) if weight_name else weights
        weights = None if np.isscalar(weights) else weights
        source = open_source(X, keys if has_names else None, sample_weight=weights)
        return source.settle(form_of(stored)).reduce, source.splitter.schema
    if not len(X):
        raise ValueError("X has no rows.")
    weights = containers.as_weights(columns_at(X, weight_name) if weight_name else weights, len(X))
    if has_names and containers.table_columns(X) != keys:
        X = columns_at(X, keys)
    raw = Raw(0, as_fitted(X, stored | {"withheld": ()}), sample_weight=weights)
    return lambda function, merge: function(raw), Schema.of(raw.X)
