"""Turn the partitions of data on disk into numeric rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skboot._data import containers
from skboot._data.coded import Coded
from skboot._data.columns import Columns
from skboot._data.containers import InputError
from skboot._data.frames import numbers_of
from skboot._data.hashing import Hashed, hash_labels
from skboot._data.matrices import as_float
from skboot._data.rows import Rows
from skboot._data.sources import Raw, Result, Source
from skboot._typing import Array, Matrix


@dataclass(frozen=True)
class Partition:
    raw: Raw  # without the rows of zero weight
    rows: Rows

    @property
    def number(self) -> int:
        return self.raw.number

    @cached_property
    def ways(self) -> list[Hashed]:
        """The labels of each column of the clusters."""
        return hash_labels(self.raw.columns.get("clusters"), "clusters")

    def clusters(self, term: int) -> Array:
        """Each row's cluster as a hash. Term 2 of two-way clusters is their intersections."""
        if term < len(self.ways):
            return self.ways[term].of_rows
        return pd.util.hash_array(self.ways[0].of_rows) ^ self.ways[1].of_rows

    @cached_property
    def strata(self) -> Hashed | None:
        found = hash_labels(self.raw.columns.get("strata"), "strata")
        if len(found) > 1:
            raise InputError("strata must hold one label for each row of X.")
        return found[0] if found else None


@dataclass(frozen=True)
class AsNumbers:
    """Turns raw columns into the model's numbers, and those into the container that it takes."""

    frame_names: list[str] | None  # the column names, if the model is given a data frame

    def __call__(self, columns: Columns) -> Matrix:
        return numbers_of(columns.X)

    def native(self, X: Matrix) -> Any:
        return pd.DataFrame(X, columns=self.frame_names) if self.frame_names else X

    def with_container(self, rows: Rows) -> Rows:
        X = as_float(rows.X) if isinstance(rows.X, Coded) else rows.X
        return replace(rows, X=X, native=self.native(X))

    def check(self, columns: Columns) -> None:
        """Raise an error if this partition can't be encoded apart from the others."""


@dataclass(frozen=True)
class Partitions:
    """A source whose raw partitions are turned into numeric rows by `encode` as they are read."""

    source: Source
    n_cluster_terms: int  # 0 without clusters, 1 for one-way and 3 for two-way clusters
    encode: AsNumbers

    def on_rows(self, function: Callable[[Partition], Any]) -> Callable[[Raw], Any]:
        """Turn a function of a `Partition` into a function of a `Raw` partition."""
        return OnRows(function, self.encode)

    def reduce(
        self, function: Callable[[Partition], Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        return self.source.reduce(self.on_rows(function), merge)


@dataclass(frozen=True)
class OnRows:
    function: Callable[[Partition], Any]
    encode: AsNumbers

    def __call__(self, raw: Raw) -> Any:
        weights = None
        if raw.sample_weight is not None:
            weights = containers.weights_of_part(raw.sample_weight)
        if weights is not None and not weights.all():
            if raw.strata is not None:
                raise InputError(
                    "On disk, strata can't be combined with weights of zero, which mark a "
                    "subpopulation. Leaving the strata out makes the SEs conservative."
                )
            raw, weights = raw.take(np.flatnonzero(weights)), weights[weights > 0]
        if not raw.X.shape[0]:
            return None
        rows = Rows(self.encode(raw.columns["X"]), containers.as_target(raw.y), weights)
        return self.function(Partition(raw, rows))
