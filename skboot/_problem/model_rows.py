"""Collect the rows as the innermost model got them, after any transformers."""

from dataclasses import replace
from typing import Any

import numpy as np

from skboot._data import containers
from skboot._data.rows import Rows
from skboot._own_estimator import described
from skboot._problem.dependence import Labels
from skboot._problem.problem import FitInputs
from skboot._problem.settings import Settings
from skboot._problem.width import MOST_PARAMS
from skboot._wrapped import fit_params
from skboot._wrapped.unwrap import Unwrapped

# With a `statistic`, the pilot reads the columns only to guide the sampling, and ignores more than
# this many. It is a judgement: reading them would take seconds, and gain less than it costs.
MOST_COLUMNS_READ_FOR_STATISTIC = 1000


def model_rows(
    fitted: Any, parts: Unwrapped, inputs: FitInputs, settings: Settings
) -> tuple[Rows, dict[str, Any], int]:
    """Return the model's rows, the fit parameters that all rows share, and the width of X.

    If X isn't numeric or is too wide, `Rows.X` has no columns. Refits then use `Rows.native`, which
    holds X in its own container.
    """
    refits, X = settings.refits_transformers_of(parts), parts.transform(inputs.X)
    matrix, n_rows = containers.as_matrix(X), containers.count_rows(X) or 0
    width = getattr(parts.model, "n_features_in_", 0 if matrix is None else matrix.shape[1])
    widest = MOST_PARAMS if settings.statistic is None else MOST_COLUMNS_READ_FOR_STATISTIC
    if matrix is None and described(parts.model)._has_free_coefficients:
        matrix = containers.numeric_columns(X)  # which show the pilot extreme rows and heaps
    if matrix is None or max(width, matrix.shape[1]) > widest:
        matrix = np.empty((n_rows, 0))
    y, native, native_y = parts.transform_y(inputs.y), None, None
    if refits or not matrix.shape[1] or needs_own_container(parts.model, settings):
        native, own_y = containers.indexable(inputs.X if refits else X), inputs.y if refits else y
        if own_y is not y or containers.is_pandas(own_y) or _is_categorical(own_y):
            native_y = containers.indexable(own_y)

    params = fit_params.arguments_of_model(fitted, parts, inputs.sample_weight, inputs.params)
    weights = containers.as_weights(params.pop("sample_weight", None), n_rows)
    if not refits and settings.weight_type == "sampling":
        for name in params.keys() & described(parts.model)._weight_arguments():
            own = containers.as_weights(params.pop(name), n_rows)
            weights = own if weights is None or own is None else weights * own
    if refits:
        params = fit_params.arguments_of_whole(fitted, parts, inputs.sample_weight, inputs.params)
        if settings.weight_type == "frequency" and weights is not None:  # the rows are repeated
            params = {k: v for k, v in params.items() if not k.endswith("sample_weight")}
    by_row = {
        name: containers.indexable(value)
        for name, value in params.items()
        if containers.count_rows(value) == n_rows
    }
    shared = {name: value for name, value in params.items() if name not in by_row}
    rows = Rows(matrix, containers.as_target(y), weights, by_row, native, native_y=native_y)
    return rows, shared, width


def _is_categorical(y: Any) -> bool:
    return not isinstance(y, np.ndarray) and containers.declared_levels(y)[0] is not None


def with_dropped_units(rows: Rows, labels: Labels) -> tuple[Rows, Labels]:
    """Append a row of weight zero for each unit of a survey that a formula dropped for its gaps."""
    if labels.n_dropped is None or rows.weight is None:
        return rows, labels
    firsts = [0] if labels.strata is None else np.unique(labels.strata, return_index=True)[1]
    copied = np.repeat(firsts, labels.n_dropped[firsts])  # a row of the same stratum
    positions, weights = np.r_[np.arange(len(rows)), copied], np.r_[rows.weight, 0 * copied]
    longer = labels.of_rows(positions)
    if labels.clusters is not None and labels.names is not None:
        clusters = np.r_[labels.clusters, labels.names.size + np.arange(copied.size)]
        longer = replace(
            longer, clusters=clusters, names=np.r_[labels.names, np.full(copied.size, None)]
        )
    return replace(rows[positions], weight=weights), longer


def without_weightless(
    rows: Rows, labels: Labels, parts: Unwrapped, settings: Settings
) -> tuple[Rows, Labels]:
    """Drop the rows of weight zero, except where resampling needs them.

    They stay if transformers that are refitted saw them. Within strata or a finite population, a
    unit of weight zero keeps one row, because the number of units drawn is part of the design.
    """
    if rows.weight is None or rows.weight.all():
        return rows, labels
    kept = np.flatnonzero(rows.weight)
    if settings.weight_type == "frequency":
        return rows[kept], labels.of_rows(kept)
    classes = getattr(parts.model, "classes_", None)
    if settings.refits_transformers_of(parts) and (
        classes is None or np.isin(np.asarray(rows.y), classes).all()
    ):
        return rows, labels  # the transformers were fitted on them too
    if labels.strata is None and labels.unsampled is None:
        return rows[kept], labels.of_rows(kept)
    unit_of_row = np.arange(len(rows)) if labels.clusters is None else labels.clusters
    firsts = np.unique(unit_of_row, return_index=True)[1]
    is_live = labels.strata is None or np.isin(labels.strata[firsts], labels.strata[kept])
    empty = firsts[is_live & (np.bincount(unit_of_row, rows.weight) == 0)]
    # Such a unit's own rows may hold anything, so it gets a copy of a valid row, with weight zero.
    positions = np.sort(np.r_[kept, empty])
    placeholders = rows[np.where(rows.weight[positions] > 0, positions, kept[0])]
    return replace(placeholders, weight=rows.weight[positions]), labels.of_rows(positions)


def needs_own_container(model: Any, settings: Settings) -> bool:
    """Whether the user's code may read column names or types, which a float array would lose."""
    is_plain = type(model).__module__.startswith("sklearn.") and not hasattr(model, "estimator")
    return callable(settings.statistic) or not is_plain
