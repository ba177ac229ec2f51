"""Explain a point fit that failed on text, dates, gaps or infinities, by naming the column.

The search starts only after the failure, so it costs a sound fit nothing, and it never refuses
what an estimator accepts.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.pipeline import FeatureUnion, Pipeline

from skboot._data.containers import InputError, column_names
from skboot._problem.problem import FitInputs
from skboot._recording import recorded_warnings
from skboot._wrapped import fitting
from skboot._wrapped.selection import branches, kept_columns

# The words by which an error of NumPy, pandas or scikit-learn shows each kind of bad value. Only a
# kind that the error speaks of is blamed, since the estimator may accept the others.
_WORDS_OF_KIND = {
    "text": ("could not convert", "non-numeric", "strings", "Cannot cast", "'str'"),
    "dates": ("datetime", "DateTime", "timedelta", "TimeDelta", "Timestamp", "Timedelta", "Period"),
    "gaps": ("NaN", "NAType", "NoneType", "missing value", "finite", "SVD did not converge"),
    "infinities": ("infinity", "infs", "finite", "SVD did not converge"),
}


def withheld_column(name: Any) -> InputError:
    return InputError(
        f"The estimator asks for the column {name!r}. It doesn't get that column, because you gave "
        "its name as y, the weights, the clusters or the strata. Pass the column itself to fit, in "
        "place of its name, or copy it under a second name."
    )


@contextmanager
def naming_bad_columns(
    estimator: Any, inputs: FitInputs, read: Callable[[], FitInputs] | None = None
) -> Iterator[None]:
    """If the inputs are on disk, `read` brings some of their rows into memory."""
    try:
        yield
    except KeyError as error:
        if not (error.args and error.args[0] in list(inputs.withheld)):
            raise
        raise withheld_column(error.args[0]) from error
    except (ValueError, TypeError) as error:
        kinds = [k for k, words in _WORDS_OF_KIND.items() if any(w in str(error) for w in words)]
        message = None
        if kinds and not isinstance(error, InputError):
            with recorded_warnings(), suppress(Exception):  # then the first error stands
                message = _explanation(estimator, read() if read else inputs, kinds, str(error))
        if message is None:
            raise
        raise InputError(message) from error


def _explanation(estimator: Any, inputs: FitInputs, kinds: list[str], error: str) -> str | None:
    from skboot._data.bad_values import describe_bad_target, describe_bad_values

    if "NAType" in error:  # encoders take text and NaN, though their error speaks of text too
        kinds = ["gaps"]
    X, y = fitting.copy_if_overwritten((inputs.X, inputs.y), estimator)
    if "Input y" not in error:
        for step, table, names in _failing_steps(estimator, X, y, column_names(X)):
            if found := describe_bad_values(table, names, kinds, type(step).__name__):
                return found
    return None if y is None else describe_bad_target(y, inputs.target_name, kinds)


def _failing_steps(step: Any, X: Any, y: Any, names: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Yield the innermost steps that may have failed, with their input and its columns' names."""
    if fitting.is_search(step) or isinstance(step, fitting.THRESHOLDS):
        yield from _failing_steps(step.estimator, X, y, names)
    elif isinstance(step, TransformedTargetRegressor) and step.regressor is not None:
        yield from _failing_steps(step.regressor, X, y, names)
    elif isinstance(step, Pipeline):
        *earlier, last = (inner for _, inner in step.steps if hasattr(inner, "fit"))
        for inner in earlier:
            if (result := _transformed(inner, X, y, names)) is None:
                yield from _failing_steps(inner, X, y, names)
                return
            X, names = result
        yield from _failing_steps(last, X, y, names)
    elif isinstance(step, ColumnTransformer | FeatureUnion):
        from skboot._data.columns import Columns  # which imports pandas

        table = _as_pandas(X, names)
        for _, inner, key in branches(step, table):
            columns = table if key is None else Columns(table).select(key).X
            if _transformed(inner, columns, y, column_names(columns)) is None:
                yield from _failing_steps(inner, columns, y, column_names(columns))
        # It may have failed to stack what its branches gave. Dropped columns are no cause.
        yield step, table.iloc[:, kept_columns(step, table)], None
    else:
        yield step, X, names


def _transformed(step: Any, X: Any, y: Any, names: Any) -> tuple[Any, Any] | None:
    """Return a fresh fit's output and the names of its columns, or None if that fit fails."""
    step = fitting.fresh_copy(step)
    try:
        output = X if hasattr(step, "fit_resample") else step.fit_transform(X, y)
    except (ValueError, TypeError):
        return None
    with suppress(AttributeError, ValueError):
        return output, list(step.get_feature_names_out(names))
    return output, names if output.shape[1:] == X.shape[1:] else None


def _as_pandas(X: Any, names: Any) -> Any:
    import pandas as pd

    return X.to_pandas() if hasattr(X, "to_pandas") else pd.DataFrame(X, columns=names)
