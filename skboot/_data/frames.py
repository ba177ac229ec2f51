"""Convert a data frame to the form in which a model was fitted, whichever library holds it.

The same table can reach a transformer in several forms. A gap in text, for example, is None from
polars and NaN from pandas, and an encoder that has learnt one takes the other for a new level.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from skboot._data.bad_values import describe_bad_values
from skboot._data.containers import InputError, as_matrix, is_frame, is_pandas, is_polars
from skboot._typing import Matrix

Result = TypeVar("Result")
try:
    _TEXT_DTYPE: Any = pd.StringDtype(na_value=np.nan)
except TypeError:  # before pandas 2.3
    _TEXT_DTYPE = object


@dataclass(frozen=True)
class Form:
    """How a model takes data frames. The default leaves a frame as its reader made it.

    The one exception is pd.NA in text, which the encoders refuse. It becomes NaN.
    """

    library: str | None = None  # "pandas" or "polars"
    is_plain: bool = False  # whether it takes pandas frames with the types of `plain`
    types: dict[Any, str] = field(default_factory=dict)  # of the pandas columns that were fitted
    knows_none: bool = False  # whether a gap in text is None for it

    @classmethod
    def of_frame(cls, X: Any, model: Any) -> "Form":
        """The form of the frame X, on which `model` was fitted."""
        if not is_pandas(X):
            return cls("polars" if is_polars(X) else None)
        types = {name: _name_of(dtype) for name, dtype in X.dtypes.items()}
        return cls("pandas", False, types, None in _gaps_learnt(model))

    @classmethod
    def guessed(cls, model: Any, X: Any) -> "Form | None":
        """A form in which the model knows the gaps in X's text; None if any form will do."""
        gaps = _gaps_learnt(model)
        if None in gaps:
            return cls(knows_none=True)
        has_gaps = gaps and is_polars(X) and any(_has_text_gap(column) for column in X)
        return cls("pandas") if has_gaps else None

    def __call__(self, X: Any) -> Any:
        if not is_frame(X) or not (self.is_plain or is_pandas(X) or is_polars(X)):
            return X
        if self.is_plain:
            return plain(X if is_pandas(X) else _without_decimals(X).to_pandas())
        if self.library == "polars" and is_pandas(X):
            return _as_polars(X)
        if is_pandas(X):
            return _with_columns(X, self._as_fitted)
        if self.library != "pandas":
            return X
        try:
            converted = X.to_arrow().to_pandas()  # with the types that `read_parquet` gives
        except ImportError:
            return X
        texts = {name for name, dtype in X.schema.items() if str(dtype) == "String"}
        return self(_with_columns(converted, lambda c: _as_text(c) if c.name in texts else c))

    def _as_fitted(self, column: pd.Series) -> pd.Series:
        wanted, dtype = self.types.get(column.name, ""), column.dtype
        if wanted == _name_of(dtype):
            return column
        if str(dtype).startswith("dictionary"):  # Arrow's categorical type, whose gaps are pd.NA
            dtype = (column := _plain_column(column)).dtype
        is_categorical = isinstance(dtype, pd.CategoricalDtype)
        if isinstance(dtype, pd.StringDtype) or (is_categorical and wanted in ("object", "str")):
            if self.knows_none:
                return column.astype(object).where(column.notna(), None)
            return column if is_categorical else _as_text(column)
        is_nullable = wanted == "boolean" or wanted.startswith(("Int", "UInt", "Float"))
        if is_nullable or (wanted.startswith("float") and dtype.kind == "O" and not is_categorical):
            with suppress(TypeError, ValueError):  # then the model says what it can't read
                return column.astype(wanted)
        if wanted.startswith(("int", "uint")) and dtype.kind in "iu":
            return _plain_column(column)  # scikit-learn would round nullable integers to floats
        if wanted.startswith("decimal128") and dtype == np.dtype(object):
            with suppress(ImportError, TypeError, ValueError):
                import pyarrow as pa

                _, precision, scale = map(int, re.findall(r"\d+", wanted))
                return column.astype(pd.ArrowDtype(pa.decimal128(precision, scale)))
        if wanted == "object" and not isinstance(dtype, np.dtype | pd.CategoricalDtype):
            return column.astype(object).where(column.notna(), None)  # as `read_parquet` gives it
        return column


def in_either_form(attempt: Callable[[Form], Result], form: Form) -> Result:
    """Try the reader's own types, and then plain pandas, which more transformers can read."""
    try:
        return attempt(form)
    except InputError:
        raise
    except Exception as error:
        try:
            return attempt(replace(form, is_plain=True))
        except InputError as found:
            raise found from error
        except Exception as second:
            if str(second) != str(error):
                error.add_note(f"With the table as plain pandas frames, the error is: {second}")
        raise


def _name_of(dtype: Any) -> str:
    return "str" if isinstance(dtype, pd.StringDtype) and dtype == _TEXT_DTYPE else str(dtype)


def _has_text_gap(column: Any) -> bool:
    is_text = str(column.dtype).startswith(("String", "Categorical", "Enum"))
    return is_text and bool(column.null_count())


def _gaps_learnt(model: Any) -> set[float | None]:
    """Return the gaps in text that the model's encoders and imputers know: None, NaN or both."""
    found: set[float | None] = set()
    for step in _parts_of(model):
        found |= _gaps_imputed(step) | _gaps_encoded(step)
        # A NaN that got past an imputer of NaN was None, until pandas output converted it.
        for first, second in pairwise(
            step.named_steps.values() if isinstance(step, Pipeline) else ()
        ):
            if np.nan in _gaps_imputed(first) & _gaps_encoded(second):
                found.add(None)
    return found


def _gaps_imputed(step: Any) -> set[float | None]:
    is_imputer = getattr(step, "strategy", None) in ("most_frequent", "constant")
    if is_imputer and any(isinstance(v, str) for v in getattr(step, "statistics_", ())):
        return {None if step.missing_values is None else np.nan}
    return set()


def _gaps_encoded(step: Any) -> set[float | None]:
    found: set[float | None] = set()
    for levels in getattr(step, "categories_", ()):
        last = list(levels[-3:]) if isinstance(levels, np.ndarray) else []  # gaps sort last
        if any(isinstance(level, str) for level in last):
            found |= {None if level is None else np.nan for level in last if pd.isna(level)}
    return found


def _parts_of(model: Any) -> Iterator[Any]:
    yield model
    own = getattr(model, "__dict__", {})
    for name in ("steps", "transformers_", "transformer_list"):
        for entry in own.get(name) or ():
            yield from _parts_of(entry[1]) if isinstance(entry, tuple | list) else ()
    for name in ("best_estimator_", "regressor_", "estimator_", "estimator"):
        if own.get(name) is not None:
            yield from _parts_of(own[name])
            break


def _as_polars(X: pd.DataFrame) -> Any:
    """Convert the frame, unless polars is missing or can't hold one of its columns."""
    with suppress(ImportError, TypeError, ValueError):
        import polars as pl

        return pl.from_pandas(X)
    return X


def _without_decimals(X: Any) -> Any:
    if not (is_polars(X) and is_frame(X)):
        return X
    return X.cast({name: float for name, dtype in X.schema.items() if dtype.is_decimal()})


def _with_columns(X: pd.DataFrame, change: Callable[[pd.Series], pd.Series]) -> pd.DataFrame:
    result = X
    for position, (_, column) in enumerate(X.items()):
        if (changed := change(column)) is not column:
            result = X.copy(deep=False) if result is X else result
            result.isetitem(position, changed)
    return result


def plain(data: Any) -> Any:
    """Convert nullable, Arrow and decimal columns to NumPy's types or text, with NaN if missing."""
    if isinstance(data, pd.Series):
        return _plain_column(data)
    return _with_columns(data, _plain_column) if isinstance(data, pd.DataFrame) else data


def _plain_column(column: pd.Series) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or (
        isinstance(dtype, np.dtype) and dtype.kind in "fiubMm"
    ):
        return column
    if isinstance(dtype, pd.StringDtype):
        return _as_text(column)
    is_missing = column.isna().to_numpy()
    if dtype.kind in "fiub":  # pandas' and Arrow's nullable numbers
        return column.astype(np.float64 if is_missing.any() else dtype.numpy_dtype)
    first = column.iloc[is_missing.argmin()] if not is_missing.all() else None
    if isinstance(first, Decimal) or "decimal" in str(dtype):
        return column.astype(object).where(~is_missing, np.nan).astype(np.float64)
    if isinstance(first, str) and dtype != object:  # noqa: E721
        return _as_text(column)
    return column.astype(object).where(~is_missing, np.nan) if is_missing.any() else column


def as_argument(values: Any) -> Any:
    """Convert the decimal and nullable numbers of y or the weights to NumPy's types."""
    if is_polars(values):
        return (
            values.cast(float) if len(values.shape) == 1 and values.dtype.is_decimal() else values
        )
    is_nullable = isinstance(values, pd.Series) and not isinstance(values.dtype, np.dtype)
    if is_nullable and values.dtype.kind in "iu":  # scikit-learn reads these as floats
        return values.astype(np.float64)
    return plain(values)


def _as_text(column: pd.Series) -> pd.Series:
    """Convert a column to text with NaN for missing values, since the encoders refuse pd.NA."""
    return (
        column.astype(object).where(column.notna(), np.nan)
        if _TEXT_DTYPE is object
        else column.astype(_TEXT_DTYPE)
    )


def has_dates(X: Any) -> bool:
    dtypes: Any = X.dtypes if is_frame(X) else [getattr(X, "dtype", np.dtype(float))]
    return any(t.is_temporal() if is_polars(X) else t.kind in "Mm" for t in dtypes)


def numbers_of(X: Any, names: Any = None) -> Matrix:
    """Return X as a numeric matrix, or raise an error that names a column of text or dates.

    Dates are refused because their unit of time may differ from file to file.
    """
    if not has_dates(X) and (matrix := as_matrix(_without_decimals(X))) is not None:
        return matrix
    raise InputError(describe_bad_values(X, names, ("text", "dates")) or "X must hold numbers.")
