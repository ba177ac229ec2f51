"""Refuse a transformer whose output for a row depends on the other rows that it is given.

Such a step, as in `lambda X: X - X.mean()`, gives other results on a partition than on the table.
"""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from skboot._data.columns import Columns
from skboot._data.containers import InputError, as_matrix, copy_rows, take_rows
from skboot._data.schema import Schema
from skboot._recording import recorded_warnings
from skboot._wrapped.fitting import copy_if_overwritten
from skboot._wrapped.selection import branches, children, is_container

# Outputs count as equal up to this share of their column's range. It allows for products of
# float32 matrices, whose last digits depend on the number of rows.
_ROUNDING_OF_A_TRANSFORMER = 1e-5
ON_DISK = "Data on disk reach it a partition at a time, so its results would be wrong."


def transformed(step: Any, X: Any) -> Any:
    return step.transform(copy_if_overwritten(X, step))


def steps_before_model(model: Any) -> list[Any]:
    """List the fitted transformers that a model's `predict` applies to X, through any wrappers."""
    if isinstance(model, Pipeline):
        *earlier, last = (step for _, step in model.steps)
        return [step for step in earlier if hasattr(step, "transform")] + steps_before_model(last)
    own = getattr(model, "__dict__", {})
    inner = [own[name] for name in ("best_estimator_", "regressor_", "estimator_") if name in own]
    inner += [model.estimator] if isinstance(model, FrozenEstimator) else []
    return steps_before_model(inner[0]) if inner else []


def check_row_wise(steps: list[Any], X: Any, schema: Schema, purpose: str) -> None:
    """Raise an error that names the first of the fitted steps that reads other rows of X.

    `purpose` is a sentence that says why that matters.
    """
    for name, step, own in _users_steps(steps, schema.padded(X), ""):
        if not _is_row_wise(step, own):
            raise InputError(
                f"The step {_described(step)}{f', named {name!r},' * bool(name)} is random, or "
                "computes a row's result from other rows too, as X - X.mean() and pd.get_dummies "
                f"do. {purpose} Use a transformer that learns what it needs in fit, such as "
                "StandardScaler or OneHotEncoder, or compute that column in the table beforehand."
            )


def ends_of(X: Any) -> Any:
    """Return a partition's first and last rows. Joined, these show a step that compares files."""
    return copy_rows(X, np.array([0, X.shape[0] - 1]))


def _described(step: Any) -> str:
    function = getattr(step, "func", None)
    name = getattr(function, "__name__", None)
    if name == "<lambda>" and inspect.isfunction(function):
        name = f"the lambda on line {function.__code__.co_firstlineno}"
    return type(step).__name__ + f"({name})" * bool(name)


def _runs_users_code(step: Any) -> bool:
    if isinstance(step, FrozenEstimator):
        return _runs_users_code(step.estimator)
    if isinstance(step, FunctionTransformer):
        return not (step.func is None or isinstance(step.func, np.ufunc))
    is_foreign = not type(step).__module__.startswith("sklearn.")
    return is_foreign or any(_runs_users_code(child) for _, child in children(step, fitted=True))


def _users_steps(steps: list[Any], X: Any, name: str) -> Iterator[tuple[str, Any, Any]]:
    """Yield each innermost step that runs a user's code, with its branch's name and its input."""
    for number, step in enumerate(steps):
        inner = step.estimator if isinstance(step, FrozenEstimator) else step
        if not _runs_users_code(inner):
            pass
        elif not (is_container(inner) and type(inner).__module__.startswith("sklearn.")):
            yield name, inner, X
        elif isinstance(inner, Pipeline):
            yield from _users_steps([child for _, child in children(inner)], X, name)
        else:
            for own, child, key in branches(inner, X, fitted=True):
                yield from _users_steps(
                    [child], X if key is None else Columns(X).select(key).X, own
                )
        if any(map(_runs_users_code, steps[number + 1 :])):
            X = transformed(step, X)


def _is_row_wise(step: Any, X: Any) -> bool:
    """Compare the output for X with that for its first half, its odd rows and some single rows.

    The last row is also given many times over, which shows a step that counts the rows of a group.
    """
    n_rows, X = X.shape[0], X.tocsr() if sparse.issparse(X) else X
    schema = Schema.of(X)
    with recorded_warnings():
        whole = transformed(step, X)
        if np.shape(whole)[:1] != (n_rows,):
            return False
        if n_rows < 2:
            return True
        every, middle = np.arange(n_rows), n_rows // 2
        singles = every[[0, middle, -1], None]
        for rows in (every[:middle], every[1::2], *singles, every[-1:].repeat(n_rows)):
            try:
                part = transformed(step, schema.padded(take_rows(X, rows)))
            except Exception:  # some steps need several rows, which says nothing against them
                continue
            if not _are_equal(part, whole, rows):
                return False
    return True


def _are_equal(part: Any, whole: Any, rows: Any) -> bool:
    """Tell whether `part` starts with these rows of `whole`."""
    if np.shape(part)[1:] != np.shape(whole)[1:] or np.shape(part)[0] < rows.size:
        return False
    if sparse.issparse(whole):
        expected, found = sparse.csr_array(whole)[rows], sparse.csr_array(part)[: rows.size]
        allowed = _ROUNDING_OF_A_TRANSFORMER * np.abs(expected.data).max(initial=0)
        return not (np.abs((expected - found).data) > allowed).any()
    first, second = (Columns(v if hasattr(v, "shape") else np.asarray(v)) for v in (whole, part))
    for number in range(first.width):
        expected, found = take_rows(first.column(number), rows), second.column(number)[: rows.size]
        if first.numbers(number) is None or second.numbers(number) is None:
            expected, found = np.asarray(expected), np.asarray(found)
            is_gap = pd.isna(expected)
            if (is_gap != pd.isna(found)).any() or (expected[~is_gap] != found[~is_gap]).any():
                return False
            continue
        expected, found = (np.asarray(as_matrix(v), np.float64) for v in (expected, found))
        finite = expected[np.isfinite(expected)]
        spread = np.ptp(finite) if finite.size > 1 else np.abs(finite).sum()
        if not np.allclose(found, expected, 1e-7, _ROUNDING_OF_A_TRANSFORMER * spread, True):
            return False
    return True
