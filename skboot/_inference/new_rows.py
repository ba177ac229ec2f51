"""Hand new rows to a fitted model in the form that `fit` gave it."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from skboot._data import containers
from skboot._formula.encoder import check_formula_columns
from skboot._formula.gaps import gaps_like, has_gap, no_complete_row, on_complete_rows
from skboot._problem.problem import RawRows
from skboot._wrapped.fitting import copy_if_overwritten

if TYPE_CHECKING:  # these import pandas, which a fit on arrays doesn't need
    from skboot._data.frames import Form
    from skboot._data.schema import Schema


def describe_frames(raw: RawRows, fitted: Any, has_steps: bool, on_disk: bool) -> dict[str, Any]:
    """Return what a fit stores about the form of its rows."""
    form = None
    if containers.is_frame(raw.X) and not raw.is_plain and (has_steps or on_disk):
        from skboot._data.frames import Form

        form = asdict(Form.of_frame(raw.X, fitted))
    return {"reads_pandas": raw.is_plain, "form": form}


def form_of(stored: dict[str, Any]) -> "Form":
    """Return the form in which the model gets new data frames; plain pandas if none was stored."""
    from skboot._data.frames import Form

    return Form(**stored["form"]) if stored.get("form") else Form(is_plain=True)


def as_fitted(X: Any, stored: dict[str, Any]) -> Any:
    """Drop the columns that `fit` withheld, such as y, and convert a data frame to its form."""
    X = containers.without_columns(X, stored.get("withheld", ()))
    has_form = stored.get("form") or stored.get("reads_pandas")
    return form_of(stored)(X) if has_form and containers.is_frame(X) else X


def check_formula(X: Any, fitted: Any) -> None:
    """Raise an error unless the formula, which is the pipeline's first step, can take new rows."""
    check_formula_columns(X, fitted[0].columns)
    fitted[0].check_row_wise("so a row's prediction would depend on the rows beside it")


def is_table_on_disk(X: Any) -> bool:
    return containers.is_on_disk(X) and bool(containers.table_columns(X))


def needed_columns(X: Any, fitted: Any) -> list[Any] | None:
    """Return the columns that the model was fitted on, or None unless the table has them all."""
    own, columns = list(getattr(fitted, "feature_names_in_", ())), containers.table_columns(X)
    return own if own and set(own) <= set(columns) else None


def for_each_row(
    function: Callable[..., Any], X: Any, stored: dict[str, Any], fitted: Any, /, **params: Any
) -> Any:
    """Apply a function that returns a result for each row, such as `predict`, to X.

    A table on disk is read in partitions, and the results are joined in memory.
    """
    X = as_fitted(X, stored)
    if required := stored.get("formula", {}).get("columns", []):
        check_formula(X, fitted)
        function = partial(on_complete_rows, function, required)
    function = partial(function, **params)
    if not is_table_on_disk(X):
        return function(X)
    from skboot._data.sources import open_source
    from skboot._wrapped.row_wise import ON_DISK, check_row_wise, steps_before_model

    source = open_source(X, needed_columns(X, fitted)).settle(form_of(stored))
    schema = source.splitter.schema
    results, ends = zip(*source.gather(_OfX(function, fitted, schema, required)), strict=True)
    if len(present := [rows for rows in ends if rows is not None]) > 1:
        check_row_wise(steps_before_model(fitted), containers.join_rows(present), schema, ON_DISK)
    if not present:
        raise no_complete_row(required)
    like = next(result for result, rows in zip(results, ends, strict=True) if rows is not None)
    return containers.join_rows([gaps_like(like, r) if isinstance(r, int) else r for r in results])


@dataclass(frozen=True)
class _OfX:
    """Gives `function` of a partition's X, and its ends. Unlike a lambda, it can be pickled."""

    function: Callable[[Any], Any]
    fitted: Any
    schema: "Schema"
    required: list[str]  # the columns of a formula, whose step never sees a row that lacks one

    def __call__(self, raw: Any) -> Any:
        from skboot._wrapped.row_wise import ON_DISK, check_row_wise, ends_of, steps_before_model

        X = raw.X
        if self.required:
            is_complete = ~has_gap(containers.columns_at(X, self.required))
            if not is_complete.any():
                return len(X), None  # only other partitions can show the results' shape
            X = containers.take_rows(X, is_complete.nonzero()[0])
        if raw.number:  # a table of one partition is whole, and then any step is right
            check_row_wise(steps_before_model(self.fitted), X, self.schema, ON_DISK)
        ends = ends_of(X)
        return self.schema.apply(self.function, copy_if_overwritten(raw.X, self.fitted)), ends
