"""Name the parameters: as the estimator does, or else after the columns, or else by number."""

from typing import Any

import numpy as np

from skboot._data.containers import is_pandas, names_of
from skboot._own_estimator import described

# A label is a text, and the position of the column whose name is appended to it (-1 for none).
Label = tuple[str, int]

# These attributes of scikit-learn have an entry for each column of X. So do those with "coef" or
# "feature_" in their names, which `attribute_labels` recognises without a list.
_BY_COLUMN = {
    *("center_", "cluster_centers_", "components_", "covariance_", "data_max_", "data_min_"),
    *("data_range_", "location_", "max_abs_", "mean_", "means_", "min_", "precision_", "pvalues_"),
    *("scale_", "scores_", "statistics_", "theta_", "var_", "variances_", "xbar_", "centroids_"),
}


def own_names(model: Any) -> list[str] | None:
    """Return the estimator's own names for the entries of `coef_`, or None if it has none."""
    coef = getattr(model, "coef_", None)
    if coef is None:
        return None
    if described(model)._has_free_coefficients:
        return described(model)._keys
    names = coef.keys() if is_pandas(coef) else getattr(model, "feature_names_", None)
    names = None if names is None else names_of(list(names))
    return names if names and (len(names),) == np.shape(coef)[-1:] else None


def coefficient_labels(
    model: Any, shape: tuple[int, ...], n_intercepts: int, columns: list[str] | None
) -> list[Label]:
    """Label the intercepts, and then the entries of a `coef_` of this shape.

    `columns` are the model's input columns, or None if `coef_` is known not to follow them. With
    several outputs or classes, a label reads "output:column".
    """
    intercepts = (
        ["intercept"] if n_intercepts == 1 else [f"intercept{i}" for i in range(n_intercepts)]
    )
    slopes: list[Label] = [("", i) for i in range(len(columns or ()))]
    if (used := described(model)._coefficient_columns()) is not None:
        slopes = [("", i) for i in used.tolist()]
    if (names := own_names(model)) and names != columns and not _are_placeholders(names, columns):
        slopes = [(name, -1) for name in names]
    is_free = described(model)._has_free_coefficients
    if is_free and names:
        slopes = [(name, -1) for name in names]
    elif is_free or len(shape) not in (1, 2) or shape[-1] != len(slopes):
        slopes = neutral_labels("stat" if is_free else "coef", shape)
    elif len(shape) == 2 and (shape[0] > 1 or described(model)._equation_names() is not None):
        outputs = _output_names(model, shape[0])
        slopes = [(f"{output}:{text}", column) for output in outputs for text, column in slopes]
        if n_intercepts == len(outputs):
            intercepts = [f"{output}:intercept" for output in outputs]
    return [(name, -1) for name in intercepts] + slopes


def attribute_labels(
    model: Any, name: str, shape: tuple[int, ...], columns: list[str] | None
) -> list[Label]:
    """Label the entries of a fitted attribute: by column if it follows X's, else by number."""
    is_by_column = name in _BY_COLUMN or "coef" in name or name.startswith("feature_")
    if is_by_column and len(shape) in (1, 2):
        labels = coefficient_labels(model, shape, 0, columns)
        if name == "coef_" or all(column >= 0 for _, column in labels):
            return labels
    return neutral_labels(name, shape)


def neutral_labels(stem: str, shape: tuple[int, ...]) -> list[Label]:
    """Label the entries of an array by their positions, as in "coef0" or "coef1_2"."""
    return [(stem + "_".join(map(str, position)), -1) for position in np.ndindex(shape)]


def spell_labels(labels: list[Label], columns: list[str]) -> list[str]:
    """Turn labels into the names that users see, by appending the columns' names."""
    return [text if column < 0 else text + columns[column] for text, column in labels]


def _are_placeholders(names: list[str], columns: list[str] | None) -> bool:
    """Tell whether the names are "_col_0", "_col_1", ..., which glum gives an array's columns."""
    return columns is not None and names == [f"_col_{i}" for i in range(len(columns))]


def _output_names(model: Any, n_outputs: int) -> list[str]:
    names = [str(label) for label in getattr(model, "classes_", [])]
    if (equations := described(model)._equation_names()) is not None:
        names = equations
    elif hasattr(model, "decision_function_shape"):  # libsvm fits each pair of classes
        names = [f"{a} vs {b}" for i, a in enumerate(names) for b in names[i + 1 :]]
    return names if len(names) == n_outputs else [f"y{i}" for i in range(n_outputs)]
