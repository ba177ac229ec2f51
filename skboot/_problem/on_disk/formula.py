"""A formula's part on data on disk: dropping rows, computing y, and finding all levels."""

from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.base import clone

from skboot._data import containers
from skboot._data.columns import Columns
from skboot._data.containers import InputError
from skboot._data.sources import Named, failed_read
from skboot._formula.encoder import labels_of, plain_table
from skboot._formula.gaps import count_gaps_on_disk, without_gaps_on_disk
from skboot._formula.syntax import factors_of
from skboot._problem.formula import Gaps, Outcome, no_complete_rows
from skboot._problem.problem import FitInputs
from skboot._typing import Array

_ROWS_TO_TEST_AN_OUTCOME = 1000  # a judgement: enough for the means of two halves to differ


def complete_on_disk(
    inputs: FitInputs, outcome: Outcome, columns: list[str]
) -> tuple[FitInputs, Gaps]:
    """Count the gaps in one pass, and add a filter and the outcome to the table's query."""
    roles = {name: getattr(inputs, name) for name in ("sample_weight", "clusters", "strata")}
    named = [name for v in roles.values() if isinstance(v, Named) for name in v.names]
    used = list(dict.fromkeys(outcome.columns + columns + named))
    roles["replicate_weights"] = replicates = inputs.replicate_weights  # whose gaps are an error
    read = list(dict.fromkeys(used + (replicates.names if isinstance(replicates, Named) else [])))
    X = (
        nw.from_native(inputs.X).select(read).to_native()
        if containers.is_lazy_frame(inputs.X)
        else inputs.X[read]
    )
    try:
        n_rows, n_dropped, *counts = count_gaps_on_disk(X, used)
    except Exception as error:
        raise failed_read(error) from error
    gaps = n_dropped, dict(zip(used, counts, strict=True))
    if n_dropped == n_rows:
        raise no_complete_rows(gaps)
    if n_dropped:
        if apart := [k for k, v in roles.items() if not (v is None or isinstance(v, Named))]:
            raise InputError(
                f"{n_dropped:,} rows have gaps, and on disk they can't be dropped from {apart[0]} "
                "too. Make that a column of X, and pass its name."
            )
        X = without_gaps_on_disk(X, used)
    X = X if outcome.is_column else _with_outcome(X, outcome)
    withheld = tuple(name for name in containers.table_columns(X) if name not in columns)
    return replace(inputs, X=X, y=Named(outcome.name), withheld=withheld), gaps


def _with_outcome(X: Any, outcome: Outcome) -> Any:
    if len(outcome.terms) > 1:
        raise InputError("On disk, a formula may have only one outcome.")
    take = methodcaller("head", _ROWS_TO_TEST_AN_OUTCOME)
    is_polars = containers.is_lazy_frame(X)
    head = take(X).collect() if is_polars else X.get_partition(0).map_partitions(take).compute()
    halves = np.array_split(np.arange(len(head)), 2)
    parts = [_as_numbers(outcome, containers.take_rows(head, rows)) for rows in halves]
    if not np.allclose(np.concatenate(parts), _as_numbers(outcome, head)):
        raise InputError(
            f"The formula's outcome {outcome.name} depends on other rows than its own, and data "
            "on disk reach it a partition at a time. Compute it in the table beforehand."
        )
    if not is_polars:
        column = X.map_partitions(partial(_as_series, outcome), meta=(outcome.name, "f8"))
        return X.assign(**{outcome.name: column})
    import polars as pl

    function = partial(_of_struct, outcome)
    column = pl.struct(outcome.columns).map_batches(function, pl.Float64, is_elementwise=True)
    return X.with_columns(column.alias(outcome.name))


def _as_numbers(outcome: Outcome, rows: Any) -> Array:
    values = outcome(rows) if len(rows) else pd.Series(dtype=float)
    if values.dtype.kind not in "fiub":
        raise InputError(f"On disk, a computed outcome such as {outcome.name} must be a number.")
    return values.to_numpy(np.float64)


def _as_series(outcome: Outcome, rows: Any) -> Any:
    return pd.Series(_as_numbers(outcome, rows), rows.index)


def _of_struct(outcome: Outcome, column: Any) -> Any:
    return type(column)(_as_numbers(outcome, column.struct.unnest()))


@dataclass(frozen=True)
class FormulaExamples:
    """Rows that hold every level of the formula's factors, and the ends of its numeric columns."""

    step: Any
    rows: Any

    @classmethod
    def of(cls, step: Any, columns: Columns) -> "FormulaExamples":
        X, positions = columns.X, [np.zeros(1, np.intp)]
        for (text, _), values in zip(factors_of(step.terms), step.factor_values(X), strict=True):
            if (labels := labels_of(text, values)) is not None:
                positions.append(np.flatnonzero(~labels.duplicated()))
        for _, values in plain_table(X, step.columns).select_dtypes("number").items():
            positions.append(np.array([values.argmin(), values.argmax()]))  # for splines' bounds
        return cls(step, containers.copy_rows(X, np.unique(np.concatenate(positions))))

    def merged(self, other: "FormulaExamples") -> "FormulaExamples":
        return self.of(self.step, Columns(containers.join_rows([self.rows, other.rows])))

    def fit(self, step: Any, sample: Any) -> Any:
        fitted = clone(step).fit(containers.join_rows([sample, self.rows]))
        fitted.check_row_wise("but data on disk reach it a partition at a time")
        return fitted
