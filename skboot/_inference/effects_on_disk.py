"""Marginal effects over a table on disk. One pass finds the levels; another sums the effects."""

from functools import partial
from typing import Any

import numpy as np

from skboot._data.containers import check_weight_values, join_rows
from skboot._inference import effects
from skboot._inference.estimates import Estimates
from skboot._inference.prediction import evenly_spaced, totaller

_Preview = tuple[Any, dict[Any, Any]]  # some rows, and each column's first distinct values


def effects_on_disk(
    estimates: Estimates, fitted: Any, X: Any, columns: list[Any], weights: Any
) -> Estimates:
    from skboot._data.sources import open_source

    source = open_source(X, columns, sample_weight=weights)
    few, values = source.reduce(_preview, _merge_previews)
    total, table = totaller(estimates, fitted, few.X), effects.Table(few.X)
    read = [effects.read_column(total, table, key, values[key]) for key in table.columns]
    read = [column for column in read if column.names]
    return effects.as_estimates(
        estimates, fitted, read, source.gather(partial(_changes, total, read))
    )


def _distinct(values: Any) -> Any:
    """Return the distinct values, but only enough to tell whether there are too many."""
    return values.dropna().drop_duplicates().iloc[: effects.MOST_LEVELS_CONTRASTED + 1]


def _preview(raw: Any) -> _Preview:
    few = raw.take(evenly_spaced(len(raw.X)))
    return few, {name: _distinct(values) for name, values in raw.X.items()}


def _merge_previews(first: _Preview, second: _Preview) -> _Preview:
    few = first[0].merged(second[0])
    values = {name: _distinct(join_rows([v, second[1][name]])) for name, v in first[1].items()}
    return few.take(evenly_spaced(len(few.X))), values


def _changes(total: effects.Total, columns: list[effects.Column], raw: Any) -> Any:
    weights = (
        np.ones(len(raw.X)) if raw.sample_weight is None else np.asarray(raw.sample_weight, float)
    )
    check_weight_values(weights, raw.sample_weight)
    return effects.all_changes(total, columns, effects.Table(raw.X), weights)
