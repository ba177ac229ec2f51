"""The warnings of marginal effects and mean predictions, as texts."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skboot._data.containers import reordered_indexes
from skboot._inference.effects.columns import Column
from skboot._inference.effects.profile import MOST_LEVELS_CONTRASTED
from skboot._inference.effects.scenarios import name_of, quoted
from skboot._inference.effects.sums import Summer, Sums
from skboot._warnings import list_names

_SHARE_OF_FAR_ROWS = 0.1  # a judgement: any new sample of skewed values has a few extreme rows
# Two dummies that are never both 1 belong to one factor if chance would have made them so in this
# many rows. Independent ones then pass for a factor with the chance e^-7, or 0.1%.
_EXPECTED_ROWS_WITH_BOTH_DUMMIES = 7


def of_arguments(X: Any, sample_weight: Any, stored: dict[str, Any]) -> Iterator[str]:
    if stored.get("has_weights") and sample_weight is None:
        yield (
            "The model was fitted with sample_weight, but this average gives every row the same "
            "weight. Pass the rows' weights as sample_weight, or sample_weight=1 if you want it "
            "unweighted."
        )
    if stored.get("has_offset"):
        yield (
            "The model was fitted with an offset or an exposure, which this average leaves out. So "
            "it is for an offset of 0, or for one unit of exposure."
        )
    if reordered_indexes({"X": X, "sample_weight": sample_weight}):
        yield (
            "The index of sample_weight has the labels of X's in another order. Rows are paired by "
            "position, so these results may be wrong. Pass sample_weight.loc[X.index], or "
            "sample_weight.to_numpy() if the order is right."
        )


def of_rows(summer: Summer, sums: Sums, features: list[str]) -> Iterator[str]:
    """`features` are the names of the model's columns."""
    total = sums.get("weight").sum(axis=1)
    raw = [(sums.get("far", key) > _SHARE_OF_FAR_ROWS * total).any() for key in summer.raw_ranges]
    is_far = (sums.get("far") > _SHARE_OF_FAR_ROWS * total[:, None]).any(axis=0)
    if any(raw) or is_far.any():
        has_steps = summer.model.parts.transformers
        columns = "the transformed column " * bool(has_steps) + list_names(features, is_far)
        if any(raw):
            columns = list_names(map(name_of, summer.raw_ranges), raw)
        remedy = (
            " If BootstrapSE is the last step of a pipeline, X has missed the earlier steps: use "
            "BootstrapSE(pipeline) instead."
        )
        subject = "X, with the values of at," if summer.scenarios.at else "X"
        yield (
            f"{subject} lies far from the rows that were fitted: many rows are well outside the "
            f"fitted range of {columns}. The results extrapolate, which their SEs don't allow for."
            f"{remedy * (not has_steps)}"
        )
    signs = sums.get("signs")
    if signs.ndim and signs.all(axis=1).any():
        yield (
            "Some predictions are zero, or they have both signs. An elasticity divides by the "
            "prediction, so the rows near zero decide these averages. Use elasticity=False, or a "
            "model whose predictions are positive, such as PoissonRegressor."
        )


def of_dummies(summer: Summer, sums: Sums, contrasted: set[Any]) -> Iterator[str]:
    """Warn if a dummy is set to 1 while another dummy of its factor stays as it is."""
    if not summer.dummies:
        return
    together, keys = sums.get("together")[0], summer.dummies
    n_rows, counts, both = together[0, 0], together[0, 1:], together[1:, 1:]
    stems = np.array([name_of(key).rpartition("_")[0] for key in keys])
    is_telling = np.outer(counts, counts) >= _EXPECTED_ROWS_WITH_BOTH_DUMMIES * n_rows
    are_one_factor = (both == 0) & (is_telling | ((stems[:, None] == stems) & (stems != "")))
    is_set, is_contrasted = (
        np.array([key in chosen for key in keys]) for chosen in (summer.scenarios.at, contrasted)
    )
    is_split = are_one_factor & (is_contrasted[:, None] | (is_set[:, None] & ~is_set))
    if is_split.any():
        names = list_names(map(name_of, keys), is_split.any(axis=0) | is_split.any(axis=1))
        yield (
            f"The columns {names} look like dummies of one factor, since no row has two of them. "
            "Each is changed on its own, which makes rows with two levels at once, so these "
            "results aren't those of the factor's levels. Keep the factor as one column, and "
            "encode it with OneHotEncoder(drop='first') in a pipeline."
        )


def of_unseen(column: Column) -> str:
    return (
        f"The column {column.name!r} has levels that the fit didn't see: {quoted(column.unseen)}. "
        "They get no contrast. Their rows still count in the averages, in the way that the encoder "
        "treats unknown levels. Correct their spelling, or leave those rows out."
    )


def of_column(column: Column, sums: Sums) -> str:
    """Say why a column's effect is NaN."""
    remedy = f"Compare values of your choice with mean_predictions(X, at={{{column.key!r}: [...]}})"
    cause = sums.examples.get(column.key)
    if len(column.levels) < 2 and not column.is_numeric:
        cause = "it needs contrasts, and X has only one of its values"
    elif cause is not None and column.has_slope:
        remedy += ", or leave those rows out"
    elif cause is None or (column.is_numeric and not column.fault):
        how = (
            "is contrasted by its levels"
            if not column.is_numeric
            else "enters the model only by levels or bins"
        )
        cause = f"it {how}, and has over {MOST_LEVELS_CONTRASTED} distinct values"
    return f"The effect of the column {column.name!r} is NaN, because {cause}. {remedy}."
