"""Apply fitted transformers to a partition, with shortcuts for a few classes.

The plain way calls each step's `transform`. If the last step is exactly a `ColumnTransformer`
without `transformer_weights`, or one of the classes below, then its branches get these shortcuts:

- A branch that consists of encoders, imputers and scalers, with at least one encoder, transforms
  each distinct row only once. The result is a `Coded` matrix, which looks each row up among those.
- A `StandardScaler` or "passthrough" on float64 columns is applied column by column.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MaxAbsScaler,
    MinMaxScaler,
    OneHotEncoder,
    OrdinalEncoder,
    StandardScaler,
)

from skboot._data.coded import Coded
from skboot._data.columns import Columns
from skboot._data.containers import column_names, take_rows
from skboot._data.frames import numbers_of
from skboot._data.matrices import dense
from skboot._data.partitions import AsNumbers
from skboot._data.schema import Schema
from skboot._typing import Array, Matrix
from skboot._wrapped.row_wise import ON_DISK, check_row_wise, transformed
from skboot._wrapped.selection import Key, branches, children

_ENCODERS = (OneHotEncoder, OrdinalEncoder)
_BESIDE_ENCODERS = (SimpleImputer, StandardScaler, MinMaxScaler, MaxAbsScaler)
# A `Coded` matrix isn't centred, so its Gram matrix loses the square of a column's mean over its
# SD in precision. At this ratio, 10 of 16 digits are left.
_LARGEST_OFFSET_WITHOUT_CENTRING = 1e3


@dataclass(frozen=True)
class Branch:
    step: Any
    key: Key | None  # of its input's columns; None for all
    outputs: slice  # of the design's columns

    @property
    def is_looked_up(self) -> bool:
        is_chain = type(self.step) is Pipeline
        kinds = [type(s) for _, s in children(self.step)] if is_chain else [type(self.step)]
        return set(kinds) <= {*_ENCODERS, *_BESIDE_ENCODERS} and bool(set(kinds) & {*_ENCODERS})

    def lookup(self, columns: Columns) -> tuple[Array, Matrix]:
        """Return each row's code, and the output for each code."""
        codes = columns.row_codes()
        return codes.of_rows, transformed(self.step, take_rows(columns.X, codes.examples))

    def wrote_columns(self, columns: Columns, out: Array) -> bool:
        """Write the output to `out` and return True, if the step has such a shortcut."""
        step = self.step
        is_identity = type(step) is FunctionTransformer and step.func is None
        if not (is_identity or type(step) is StandardScaler) or not (own := columns.doubles()):
            return False
        for number, (values, result) in enumerate(zip(own, out.T, strict=True)):
            is_centred = not is_identity and step.with_mean
            np.subtract(values, step.mean_[number] if is_centred else 0.0, out=result)
            if not is_identity and step.with_std:
                result /= step.scale_[number]
        return True


@dataclass(frozen=True)
class Encoder(AsNumbers):
    """Applies fitted transformers to raw columns, and returns a numeric matrix."""

    steps: list[Any]
    schema: Schema
    names: list[str] | None  # of the output's columns
    branches: tuple[Branch, ...] = ()  # of the last step; none for the plain way
    is_sparse: bool = False  # whether the steps' own output is sparse

    @classmethod
    def of(cls, steps: list[Any], schema: Schema, names: Any, sample: Any) -> "Encoder":
        """`sample` holds raw rows, which show the columns that each step gets and gives."""
        last, before = steps[-1], reduce(lambda X, s: transformed(s, X), steps[:-1], sample)
        output = transformed(last, before)
        matrix, found = numbers_of(output, names), []
        if sparse.issparse(before):
            pass
        elif type(last) is ColumnTransformer and not last.transformer_weights:
            spans, listed = last.output_indices_, branches(last, before, fitted=True)
            found = [Branch(step, key, spans[name]) for name, step, key in listed]
        elif type(last) in (*_ENCODERS, StandardScaler):
            found = [Branch(last, None, slice(0, matrix.shape[1]))]
        found = [branch for branch in found if branch.outputs.stop > branch.outputs.start]
        is_sparse = sparse.issparse(matrix)
        if not is_sparse and any(b.is_looked_up for b in found) and _needs_centring(matrix):
            found = []
        return cls(column_names(output), steps, schema, names, tuple(found), is_sparse)

    def check(self, columns: Columns) -> None:
        check_row_wise(self.steps, columns.X, self.schema, ON_DISK)

    def __call__(self, columns: Columns) -> Matrix:
        n_rows, X = columns.n_rows, self.schema.padded(columns.X)
        for step in self.steps[: -1 if self.branches else None]:
            X = transformed(step, X)
        if self.branches:
            matrix = self._by_branches(columns if X is columns.X else Columns(X))
        else:
            matrix = numbers_of(X, self.names)
        return matrix if matrix.shape[0] == n_rows else matrix[:n_rows]

    def _by_branches(self, table: Columns) -> Matrix:
        width = max(branch.outputs.stop for branch in self.branches)
        spans = [range(width)[b.outputs] for b in self.branches if not b.is_looked_up]
        # The columns of a sparse output are never touched, and so take no memory.
        room = np.empty((table.n_rows, sum(map(len, spans))), order="F")
        positions: list[int] = []
        lookups = []
        for branch in self.branches:
            columns = table if branch.key is None else table.select(branch.key)
            outputs, codes = range(width)[branch.outputs], None
            out = room[:, len(positions) :][:, : len(outputs)]
            if branch.is_looked_up:
                codes, output = branch.lookup(columns)
            elif branch.wrote_columns(columns, out):
                positions += outputs
                continue
            else:
                output = transformed(branch.step, columns.X)
            output = numbers_of(output, self.names and self.names[branch.outputs])
            if codes is None and not sparse.issparse(output):
                out[:] = output
                positions += outputs
                continue
            own = sparse.csr_array(output, dtype=np.float64)
            moved = (own.data, own.indices + outputs.start, own.indptr)
            codes = np.arange(table.n_rows) if codes is None else codes
            lookups.append((codes, sparse.csr_array(moved, (own.shape[0], width))))
        numbers = room[:, : len(positions)]
        if not lookups:
            return sparse.csr_array(numbers) if self.is_sparse else numbers
        return Coded(numbers, np.array(positions, np.intp), tuple(lookups), width, self.is_sparse)


def _needs_centring(sample: Array) -> bool:
    with np.errstate(all="ignore"):
        means, spreads = sample.mean(axis=0, dtype=float), sample.std(axis=0, dtype=float)
        return bool(
            ((spreads > 0) & (abs(means) > _LARGEST_OFFSET_WITHOUT_CENTRING * spreads)).any()
        )


@dataclass(frozen=True)
class Dummies(AsNumbers):
    """Carries categorical columns as dummies, for a model that encodes those columns itself.

    The model is given a frame in which they are categorical again.
    """

    levels: dict[str, pd.CategoricalDtype]
    first: int  # the number of the first level that gets a dummy

    def __call__(self, columns: Columns) -> Matrix:
        blocks = []
        for name, column in columns.X.items():
            if name not in self.levels:
                blocks.append(numbers_of(column.to_frame()))
                continue
            levels = self.levels[name].categories
            codes = column.cat.set_categories(levels).cat.codes.to_numpy()[:, None]
            blocks.append(np.where(codes < 0, np.nan, codes == np.arange(self.first, len(levels))))
        return np.hstack(blocks, dtype=np.float64)

    @property
    def names(self) -> list[str]:
        return [label for name in self.frame_names or () for label in self._names_of(name)]

    def _names_of(self, name: str) -> list[str]:
        if name not in self.levels:
            return [name]
        return [f"{name}[{level}]" for level in self.levels[name].categories[self.first :]]

    def native(self, X: Matrix) -> Any:
        columns, X, start = {}, dense(X), 0
        for name in self.frame_names or ():
            block = X[:, start : (start := start + len(self._names_of(name)))]
            if name in self.levels:
                codes = block @ np.arange(self.first, self.first + block.shape[1])
                columns[name] = pd.Categorical.from_codes(
                    codes.astype(int), dtype=self.levels[name]
                )
            else:
                columns[name] = block[:, 0]
        return pd.DataFrame(columns)
