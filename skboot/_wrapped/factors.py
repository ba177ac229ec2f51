"""The encoded columns behind a model's input, with their levels."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder

from skboot._data.containers import is_pandas
from skboot._formula.encoder import _FormulaEncoder
from skboot._formula.syntax import column_behind
from skboot._recording import recorded_warnings
from skboot._wrapped.unwrap import Unwrapped


@dataclass(frozen=True)
class Factor:
    name: str
    levels: list[Any]  # that are known; a user's own dummies don't show a level that was dropped
    dummies: list[str]  # the names of its 0/1 columns; none if it is encoded as one number
    reference: Any = None  # the level without a dummy, if there is one and it is known
    n_pooled: int = 0  # rare levels that the encoder merged into one
    ignores_unknown: bool = False  # whether it takes a new level without an error


def find_factors(parts: Unwrapped, input_names: list[str] | None, X: Any = None) -> list[Factor]:
    """List the columns that scikit-learn's encoders or a formula were fitted on.

    If the caller's X is given, its dummies from `pandas.get_dummies` count too.
    """
    with recorded_warnings():
        found: list[Factor] = []
        for step, names in inner_steps(parts, input_names):
            if isinstance(step, OneHotEncoder | OrdinalEncoder | TargetEncoder):
                found += _of_encoder(step, names)
            elif isinstance(step, _FormulaEncoder):
                found += _of_formula(step)
    return found + list(_of_dummies(X))


def inner_steps(parts: Unwrapped, input_names: list[str] | None) -> list[tuple[Any, Any]]:
    """List the fitted transformers within any nesting, each with its columns' names or None."""
    with recorded_warnings():
        return list(_in_steps([step for _, step in parts.transformers], input_names))


def _in_steps(steps: list[Any], names: Any) -> Iterator[tuple[Any, Any]]:
    for step in steps:
        yield from _in_step(step, getattr(step, "feature_names_in_", names))
        try:
            names = step.get_feature_names_out(names)
        except (AttributeError, ValueError):
            names = None


def _in_step(step: Any, names: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(step, FrozenEstimator):
        yield from _in_step(step.estimator, names)
    elif isinstance(step, Pipeline):
        yield from _in_steps([inner for _, inner in step.steps], names)
    elif isinstance(step, FeatureUnion):
        for _, inner in step.transformer_list:
            yield from _in_step(inner, names)
    elif isinstance(step, ColumnTransformer):
        numbered = np.array([f"x{i}" for i in range(step.n_features_in_)], dtype=object)
        for _, inner, key in step.transformers_:
            own = getattr(inner, "feature_names_in_", None)
            if own is None and (isinstance(key, slice) or np.asarray(key).dtype.kind in "iub"):
                own = _at(numbered if names is None else np.asarray(names), key)
            yield from _in_step(inner, own)
    else:
        yield step, names


def _at(names: Any, key: Any) -> Any:
    try:
        return np.atleast_1d(names[key])
    except (IndexError, TypeError):  # a slice of labels
        return None


def _of_encoder(encoder: Any, names: Any) -> Iterator[Factor]:
    categories = getattr(encoder, "categories_", [])  # one that got no columns isn't fitted
    if names is None or len(names) != len(categories):
        names = [f"x{i}" for i in range(len(categories))]
    rare = getattr(encoder, "infrequent_categories_", [None] * len(categories))
    dropped = getattr(encoder, "drop_idx_", None)
    is_one_hot, start = isinstance(encoder, OneHotEncoder) and len(categories), 0
    outputs = encoder.get_feature_names_out(names).tolist() if is_one_hot else []
    for number, (name, levels) in enumerate(zip(names, categories, strict=True)):
        position = None if dropped is None else dropped[number]
        n_pooled = 0 if rare[number] is None else len(rare[number])
        width = len(levels) - max(n_pooled - 1, 0) - (position is not None)
        reference = None if position is None else levels.tolist()[position]
        ignores = getattr(encoder, "handle_unknown", None) != "error"
        dummies = outputs[start : start + width]
        yield Factor(str(name), levels.tolist(), dummies, reference, n_pooled, ignores)
        start += width


def _of_formula(encoder: _FormulaEncoder) -> Iterator[Factor]:
    names = set(encoder.names_)
    for factor, levels in encoder.levels_.items():
        if (column := column_behind(factor)) is not None:
            spellings = [{f"{factor[0]}[T.{v}]", f"{factor[0]}[{v}]"} & names for v in levels]
            omitted = [level for level, own in zip(levels, spellings, strict=True) if not own]
            dummies = [name for own in spellings for name in own]
            yield Factor(column, levels, dummies, omitted[0] if len(omitted) == 1 else None)


def _of_dummies(X: Any) -> Iterator[Factor]:
    """Group a frame's boolean columns that are named "column_level"."""
    if not (is_pandas(X) and X.ndim == 2):
        return
    groups = defaultdict(list)
    for name, dtype in X.dtypes.items():
        if isinstance(name, str) and "_" in name and dtype.kind in "bu" and name not in groups:
            groups[name.rpartition("_")[0]].append(name)
    for stem, dummies in groups.items():
        if len(dummies) > 1:
            yield Factor(stem, [dummy.rpartition("_")[2] for dummy in dummies], dummies)
