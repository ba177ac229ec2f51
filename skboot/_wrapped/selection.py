"""Find the columns that each branch of a ColumnTransformer gets, by asking scikit-learn."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import sklearn
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer

from skboot._data.containers import is_frame, is_pandas

Key = int | list[int]  # the positions of some columns; a single one selects a vector


def is_container(step: Any) -> bool:
    return isinstance(step, Pipeline | ColumnTransformer | FeatureUnion)


def children(step: Any, fitted: bool = False) -> Iterator[tuple[str, Any]]:
    """Yield the name and estimator of each step directly inside a container."""
    listed = getattr(step, "steps", None) or getattr(step, "transformer_list", None)
    if isinstance(step, ColumnTransformer):
        listed = [*step.transformers, ("remainder", step.remainder)]
        listed = step.transformers_ if fitted else listed
    for name, child, *_ in listed if listed and is_container(step) else ():
        if hasattr(child, "fit"):
            yield name, child


def branches(step: Any, X: Any, fitted: bool = False) -> Iterator[tuple[str, Any, Key | None]]:
    """Yield (name, child, key) for each child of a ColumnTransformer or a FeatureUnion.

    The key selects the child's columns of X, and None means all. Children without any are skipped.
    """
    if isinstance(step, FeatureUnion):
        yield from ((name, child, None) for name, child in children(step))
        return
    listed = [entry for entry in step.transformers_ if entry[0] != "remainder"] if fitted else None
    keys = {name: key(X) if callable(key) else key for name, _, key in listed or step.transformers}
    found = _positions(keys, X)
    yield from (
        (name, child, found[name]) for name, child in children(step, fitted) if name in found
    )


def kept_columns(step: Any, X: Any) -> list[int]:
    """Return the positions of the columns that a ColumnTransformer or FeatureUnion doesn't drop."""
    if isinstance(step, FeatureUnion):
        return list(range(X.shape[1]))
    found = _positions({n: key(X) if callable(key) else key for n, _, key in step.transformers}, X)
    entries = [*step.transformers, ("remainder", step.remainder)]
    kept = (found.get(name, []) for name, child, *_ in entries if child != "drop")
    return sorted({int(position) for key in kept for position in np.ravel(key)})


def _positions(keys: dict[str, Any], X: Any) -> dict[str, Key]:
    """Run a ColumnTransformer with these keys on one row whose values number the columns of X."""
    found: dict[str, Key] = {}

    def recorder(name: str) -> FunctionTransformer:
        def record(part: Any) -> Any:
            found[name] = np.asarray(part)[0].tolist()
            return np.zeros((1, 1))

        return FunctionTransformer(record)

    numbered: Any = np.arange(X.shape[1])[None]
    if is_pandas(X):
        numbered = type(X)(numbered, columns=X.columns)
    elif is_frame(X):
        numbered = type(X)(dict(zip(X.columns, numbered.T, strict=True)))
    entries = [(name, recorder(name), key) for name, key in keys.items()]
    with sklearn.config_context(transform_output="default", enable_metadata_routing=False):
        ColumnTransformer(entries, remainder=recorder("remainder")).fit(numbered)
    return found
