"""Give a partition's columns the plain types that scikit-learn reads, whatever wrote its file."""

from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from skboot._data.bad_values import describe_bad_values
from skboot._data.containers import InputError, as_matrix, is_pandas
from skboot._typing import Matrix

try:
    _TEXT_DTYPE: Any = pd.StringDtype(na_value=np.nan)
except TypeError:  # before pandas 2.3
    _TEXT_DTYPE = object


def plain(data: Any, template: Any = None) -> Any:
    """Convert nullable, Arrow and decimal columns to NumPy's types or text, with NaN if missing.

    `template` is an empty frame with the declared types. It decides the type of a column whose
    values are all missing in this partition.
    """
    if isinstance(data, pd.Series):
        return _plain_column(data, None)
    if not isinstance(data, pd.DataFrame):
        return data
    result = data.copy(deep=False)
    for position, (name, column) in enumerate(data.items()):
        declared = None if template is None else template.dtypes.get(name)
        if (changed := _plain_column(column, declared)) is not column:
            result.isetitem(position, changed)
    return result


def _plain_column(column: pd.Series, declared: Any) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or (
        isinstance(dtype, np.dtype) and dtype.kind in "iubMm"
    ):
        return column
    is_text = isinstance(declared, pd.StringDtype)
    if dtype.kind == "f" and isinstance(dtype, np.dtype):
        return _as_text(column) if is_text and column.isna().all() else column
    if isinstance(dtype, pd.StringDtype):
        return _as_text(column)
    is_missing = column.isna().to_numpy()
    if dtype.kind in "fiub":  # pandas' and Arrow's nullable numbers
        return column.astype(np.float64 if is_missing.any() else dtype.numpy_dtype)
    first = column.iloc[is_missing.argmin()] if not is_missing.all() else None
    if isinstance(first, Decimal) or (first is None and getattr(declared, "kind", "O") in "fiub"):
        return column.astype(object).where(~is_missing, np.nan).astype(np.float64)
    if isinstance(first, str) and dtype != object:  # noqa: E721
        return _as_text(column)
    return column.astype(object).where(~is_missing, np.nan) if is_missing.any() else column


def _as_text(column: pd.Series) -> pd.Series:
    """Convert a column to text with NaN for missing values, since the encoders refuse pd.NA."""
    return (
        column.astype(object).where(column.notna(), np.nan)
        if _TEXT_DTYPE is object
        else column.astype(_TEXT_DTYPE)
    )


def numbers_of(X: Any, names: Any = None) -> Matrix:
    """Return X as a numeric matrix, or raise an error that names a column of text or dates.

    Dates are refused because their unit of time may differ from file to file.
    """
    dtypes = np.ravel(X.dtypes) if is_pandas(X) else [X.dtype] if isinstance(X, np.ndarray) else []
    has_dates = any(dtype.kind in "Mm" for dtype in dtypes)
    if not has_dates and (matrix := as_matrix(X)) is not None:
        return matrix
    raise InputError(describe_bad_values(X, names, ("text", "dates")) or "X must hold numbers.")
