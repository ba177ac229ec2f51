"""Name the column that holds text, dates, gaps or infinities, and say what to do about it."""

import datetime
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

KINDS = ("text", "dates", "gaps", "infinities")
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)
_MOST_COLUMNS_NAMED = 5  # a judgement: more would bury the remedy


def describe_bad_values(
    X: Any, names: Any = None, kinds: Collection[str] = KINDS, reader: str = "the estimator"
) -> str | None:
    """Describe the first of these `kinds` of value that X holds; None if it holds none."""
    table = _as_table(X, names)
    for kind in kinds:
        found = [(name, *fault) for name, v in table.items() if (fault := _fault(v, kind))]
        if found:
            (name, what, remedy), others = found[0], [repr(each[0]) for each in found[1:]]
            shown = ", ".join(others[:_MOST_COLUMNS_NAMED])
            more = f"{shown}{', ...' * (len(others) > _MOST_COLUMNS_NAMED)}"
            also = f" The same goes for {more}." * bool(others)
            return f"The column {name!r} holds {what}, which {reader} can't use. {remedy}.{also}"
    return None


def describe_bad_target(y: Any, name: Any, kinds: Collection[str] = KINDS) -> str | None:
    for kind in kinds:
        for own, column in _as_table(y, None).items():
            if fault := _fault(column, kind):
                label = own if isinstance(own, str) else name
                remedy = "Drop those rows"
                if kind in ("text", "dates"):
                    remedy = "Convert it to numbers, or use a classifier for labels"
                where = "" if label is None else f" (the column {label!r})"
                return f"y{where} holds {fault[0]}, which the estimator can't use. {remedy}."
    return None


def _as_table(X: Any, names: Any) -> pd.DataFrame:
    if sparse.issparse(X):  # only its columns with a value that isn't finite
        X = sparse.coo_array(X)
        bad = np.unique(X.col[~np.isfinite(X.data)])
        return _as_table(X.tocsc()[:, bad].toarray(), bad if names is None else np.take(names, bad))
    table = pd.DataFrame(X.to_pandas() if hasattr(X, "to_pandas") else X)
    if names is not None and len(names) == table.shape[1]:
        # "remainder__age" is the user's column "age".
        plain = [n.rpartition("__")[2] if isinstance(n, str) else int(n) for n in names]
        return table if hasattr(X, "columns") else table.set_axis(plain, axis=1)
    return table


def _fault(column: pd.Series, kind: str) -> tuple[str, str] | None:
    """Return what the column holds of this kind, and the remedy."""
    if kind == "gaps":
        count = int(column.isna().sum())
        remedy = "Drop those rows, or fill them with SimpleImputer in a pipeline"
        if getattr(column.dtype, "na_value", None) is pd.NA and column.dtype.kind in "OU":
            remedy = "Turn them into a level with column.fillna('missing'), or drop those rows"
        return (f"missing values (NaN) in {_rows(count)}", remedy) if count else None
    values = column.dropna()
    if kind == "dates":
        remedy = "Convert it to a number, such as the days since a start, or leave it out"
        is_time = len(values) and isinstance(values.iloc[0], _TIMES)
        return (f"dates or times, such as {values.iloc[0]}", remedy) if is_time else None
    if values.dtype.kind in "Mm" or (kind == "text" and values.dtype.kind in "fiub"):
        return None
    numbers = pd.to_numeric(values.astype(object), errors="coerce").astype(np.float64)
    if kind == "infinities":
        count = int(np.isinf(numbers).sum())
        remedy = "Drop those rows, or look for a log of zero or a division by zero"
        return (f"infinity in {_rows(count)}", remedy) if count else None
    text = next((value for value in values[numbers.isna()] if isinstance(value, str)), None)
    if text is None:
        return None
    if numbers.notna().mean() > 0.5:
        remedy = "Convert it with pd.to_numeric(column, errors='coerce'), and drop or fill the gaps"
        return f"text among its numbers, such as {str(text)!r}", remedy
    remedy = "Encode it with OneHotEncoder(drop='first') in a pipeline, or leave it out"
    return f"text, such as {str(text)!r}", remedy


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count > 1)}"
