"""Check that the rows of a time series are in the order of their dates."""

from dataclasses import replace
from typing import Any

import pandas as pd

from skboot._data.containers import each_column, is_pandas
from skboot._problem.problem import FitInputs
from skboot._problem.settings import Settings
from skboot._warnings import Finding

_KINDS_OF_DATES = ("datetime64", "datetime", "date", "period")


def with_order_checked(inputs: FitInputs, X: Any, settings: Settings) -> FitInputs:
    """Add a warning if the caller's X has dates, and no column or index of them is in order."""
    if settings.block_size is None:
        return inputs
    levels = map(X.index.get_level_values, range(X.index.nlevels)) if is_pandas(X) else ()
    dates = [
        pd.Index(values).dropna()
        for values in (*levels, *each_column(X))
        if pd.api.types.infer_dtype(values) in _KINDS_OF_DATES
    ]
    if not dates or any(d.is_monotonic_increasing or d.is_monotonic_decreasing for d in dates):
        return inputs
    message = (
        "The dates in X are out of order. A block is a run of consecutive rows, so every SE may be "
        "too small. Sort the rows by date. If these dates aren't the rows' times, leave them out."
    )
    return replace(inputs, findings=(*inputs.findings, Finding("invalid_scheme", message)))
