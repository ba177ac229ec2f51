"""Read data that stay on disk, one raw partition at a time."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from skboot._data import containers
from skboot._data.checksum import Checksum
from skboot._data.columns import Columns
from skboot._data.containers import InputError
from skboot._data.frames import Form, as_argument
from skboot._data.schema import Schema, Witness, unsettled_columns
from skboot._typing import Array

Result = TypeVar("Result")
ROLES = ("y", "sample_weight", "clusters", "strata", "replicate_weights")


@dataclass(frozen=True)
class Named:
    """An argument, such as y, that was given as the name of a column of X or a list of names."""

    key: str | list[str]

    @property
    def names(self) -> list[str]:
        return [self.key] if isinstance(self.key, str) else self.key


@dataclass(frozen=True)
class Raw:
    """The rows of partition `number` before any encoding, in their reader's containers."""

    number: int
    X: Any
    y: Any = None
    sample_weight: Any = None
    clusters: Any = None
    strata: Any = None
    replicate_weights: Any = None

    def parts(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)[1:]}

    @cached_property
    def columns(self) -> dict[str, Columns]:
        """The parts that are given, to be read by column."""
        return {name: Columns(part) for name, part in self.parts().items() if part is not None}

    def take(self, positions: Array) -> "Raw":
        return replace(
            self, **{k: containers.take_rows(v, positions) for k, v in self.parts().items()}
        )

    def merged(self, other: "Raw") -> "Raw":
        theirs = other.parts()
        joined = {k: containers.join_rows([v, theirs[k]]) for k, v in self.parts().items()}
        return replace(self, **joined)


@dataclass(frozen=True)
class Splitter:
    """A function that checks one partition and splits it into X, y, weights, clusters and strata.

    It is sent to the workers, so it holds no rows itself. An empty partition gives None.
    """

    template: Any  # an empty frame with the columns that are read; None for an array
    columns: list[Any] | None  # the columns that the estimator is given
    named: dict[str, Named] = field(default_factory=dict)
    y_columns: list[Any] | None = None
    is_unordered: bool = False  # whether a partition's rows come in another order each time
    schema: Schema = field(default_factory=Schema)
    form: Form = field(default_factory=Form)

    def __call__(self, number: int, X: Any, *others: Any) -> Raw | None:
        given = dict(zip(ROLES, others or [None] * len(ROLES), strict=True))
        for role, other in given.items():
            if other is not None:
                _check_lined_up(number, X, role, other)
        if not X.shape[0]:
            return None
        given["y"] = _by_name(number, given["y"], self.y_columns)
        if self.template is not None:
            table = _by_name(number, X, list(self.template.columns))
            given |= {role: table[name.key] for role, name in self.named.items()}
            X = _by_name(number, table, self.columns)
        given |= {role: as_argument(given[role]) for role in ("y", "sample_weight")}
        raw = Raw(number, X, **given)
        raw = raw.take(_content_order(raw)) if self.is_unordered else raw
        return raw if self.template is None else replace(raw, X=self.typed(raw.X))

    def typed(self, X: Any) -> Any:
        """Give the estimator's columns of a partition the table's types, in the model's form."""
        X = self.schema.cast(X)
        is_converted = self.form.is_plain or self.form.library or containers.is_pandas(X)
        return self.schema.apply(self.form, X) if is_converted else X


class Source:
    """Data on disk, which can be read only by applying a function to every partition."""

    splitter: Splitter
    n_workers: int
    _first_checksum: Checksum | None = None

    def reduce(
        self, function: Callable[[Raw], Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        """Like `reduce_once`, but raise an error if the rows aren't those of the first pass."""
        checksum, result = self.reduce_once(with_checksum(function), partial(_merge_checked, merge))
        self.confirm(checksum)
        if result is None:
            raise no_rows()
        return result

    def confirm(self, checksum: Checksum) -> None:
        self._first_checksum = self._first_checksum or checksum
        self._first_checksum.confirm(checksum)

    def reduce_once(
        self, function: Callable[[Raw], Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        """Apply `function` to each partition in one pass, and combine the results with `merge`.

        The merges follow a fixed order, so the digits repeat. Results that are None are skipped.
        """
        raise NotImplementedError

    def delayed(self, function: Callable[[Raw], Any], folder: str) -> list[Any]:
        """Return a Dask task for each partition's result.

        A source that must compute the results at once keeps them as files in `folder`.
        """
        raise NotImplementedError

    def compute(self, tasks: list[Any]) -> list[Any]:
        raise NotImplementedError

    def narrowed(self, columns: list[Any]) -> "Source":
        """Return a source that reads only these columns, and no other argument."""
        raise NotImplementedError

    def gather(self, function: Callable[[Raw], Result]) -> list[Result]:
        """Apply `function` to each partition's rows in the reader's order, and list the results."""
        source = copy.copy(self)
        source.splitter = replace(self.splitter, is_unordered=False)
        return source.reduce_once(partial(_listed, function), list.__add__)

    def settle(self, form: Form) -> "Source":
        """Give every partition the whole table's types, in this form, and return the source.

        That takes a pass over those columns whose declared type leaves a doubt, if there are any.
        """
        if self.splitter.template is None:
            return self
        template = self.splitter.template[self.splitter.columns]
        witness = Witness(template[:0], ())
        is_converted = form.library == "polars" and containers.is_pandas(template)
        if names := list(template.columns) if is_converted else unsettled_columns(template):
            witness = self.narrowed(names).reduce_once(witness_of, Witness.merged)
        self.splitter = replace(self.splitter, schema=witness.schema(template), form=form)
        return self


def with_checksum(function: Callable[[Raw], Any]) -> Callable[[Raw], tuple[Checksum, Any]]:
    return partial(_checked, function)


def _checked(function: Callable[[Raw], Any], raw: Raw) -> tuple[Checksum, Any]:
    return Checksum.of(raw.columns), function(raw)


def _merge_checked(merge: Any, left: tuple[Checksum, Any], right: tuple[Checksum, Any]) -> Any:
    results = [result for _, result in (left, right) if result is not None] or [None]
    return left[0].merged(right[0]), merge(*results) if len(results) == 2 else results[0]


def _listed(function: Callable[[Raw], Any], raw: Raw) -> list[Any]:
    return [function(raw)]


def witness_of(raw: Raw) -> Witness:
    return Witness.of(raw.X)


def open_source(X: Any, columns: list[Any] | None = None, **given: Any) -> Source:
    """Return the source that reads X.

    `given` holds the arguments listed in `ROLES`. Each is None, a `Named`, or data whose rows line
    up with those of X.
    """
    given = {role: given.get(role) for role in ROLES}
    if containers.is_lazy_frame(X):
        from skboot._data.polars_source import PolarsSource

        return PolarsSource(X, columns or containers.table_columns(X), given)
    from skboot._data.dask_source import DaskSource

    return DaskSource(X, columns or containers.table_columns(X) or None, given)


def columns_read(columns: list[Any], named: dict[str, Named]) -> list[Any]:
    """List the estimator's columns and then those that other arguments name, each once."""
    return list(
        dict.fromkeys([*columns, *(name for role in named.values() for name in role.names)])
    )


def no_rows() -> InputError:
    return InputError("X has no rows, or none with a weight above zero.")


def failed_read(error: Exception, location: str = "") -> Exception:
    kind = type(error) if type(error) in (FileNotFoundError, PermissionError) else InputError
    return kind(
        f"A pass over the data failed{location}. Is a file missing, corrupt or being written? Does "
        "a column's type differ between files, or is the query at fault? "
        f"{type(error).__name__}: {error}"
    )


def _by_name(number: int, frame: Any, columns: list[Any] | None) -> Any:
    if columns is None or not containers.is_frame(frame) or list(frame.columns) == columns:
        return frame
    if missing := [name for name in columns if name not in frame.columns]:
        raise InputError(f"Partition {number} lacks the column {missing[0]!r}.")
    return frame[columns]


def _content_order(raw: Raw) -> Array:
    """Order the rows by a hash of their values, so that a shuffle doesn't change a seed's draws."""
    parts = [pd.DataFrame(v).reset_index(drop=True) for v in raw.parts().values() if v is not None]
    frame = pd.concat(parts, axis=1, ignore_index=True)
    return np.argsort(pd.util.hash_pandas_object(frame, index=False).to_numpy(), kind="stable")


def _check_lined_up(number: int, X: Any, name: str, other: Any) -> None:
    if len(other) != X.shape[0]:
        fault = f"has {X.shape[0]} rows in X and {len(other)} in {name}"
    elif (
        containers.is_pandas(X) and containers.is_pandas(other) and not X.index.equals(other.index)
    ):
        fault = "has different indexes in the two"
    else:
        return
    raise InputError(
        f"The partitions of X and {name} don't line up: partition {number} {fault}. "
        "Take both from one Dask DataFrame, or rechunk them alike."
    )
