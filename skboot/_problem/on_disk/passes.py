"""The passes that a point fit makes over data on disk, and the pool that one of them draws."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from skboot._budget import Clock
from skboot._data.coded import Coded
from skboot._data.matrices import as_float
from skboot._data.partitions import Partition, Partitions
from skboot._data.rows import Rows, Sample
from skboot._engines.importance import ImportanceMeter
from skboot._engines.linearisation import HasKnownScores, Linearisation
from skboot._problem.on_disk.pool import MOST_STRATA, ClusterPicker, Pool, RowPicker, pool_size
from skboot._problem.on_disk.scan import Scan

_FEWEST_POOLED_CLUSTERS = 200  # an SE from this many has an error of 1 / sqrt(2 x 200) = 5%


def with_container(names: list[str] | None, rows: Rows) -> Rows:
    """Give rows the container that an estimator would have seen in memory."""
    X = as_float(rows.X) if isinstance(rows.X, Coded) else rows.X
    return replace(rows, X=X, native=pd.DataFrame(X, columns=names) if names else X)


class DiskPasses:
    """Implements `Passes` for partitions on disk.

    `is_pooled` says that the replicates will come from a pool. The pass that draws it is timed,
    because it counts against the budget.
    """

    def __init__(
        self,
        partitions: Partitions,
        scan: Scan,
        model: Linearisation,
        is_pooled: bool,
        seed: int,
        clock: Clock,
    ) -> None:
        self.partitions, self.scan, self.model, self.is_pooled = partitions, scan, model, is_pooled
        self.seed, self.clock = seed, clock
        self.geometry, self.lowest_y = scan.geometry, scan.lowest_y
        self.n_rows, self.total_weight = scan.n_rows, scan.total_weight
        self.class_weights = {label: rows.weight for label, rows in scan.reservoirs.items()}
        self.sketch = replace(
            scan.sketch(), rows=with_container(partitions.names, scan.sketch().rows)
        )
        self._size = pool_size(scan.n_rows, self.sketch.rows.X)
        self._drawn: Pool | None = None
        self.drawing_seconds = 0.0
        if (
            scan.stratum_sizes is not None
            and is_pooled
            and (partitions.has_clusters or len(scan.stratum_sizes) > MOST_STRATA)
        ):
            raise ValueError(
                f"On disk there may be up to {MOST_STRATA} strata of rows. Strata of clusters need "
                "least squares, 2SLS or a GLM, and a few thousand clusters at most. Leaving the "
                "strata out makes the SEs conservative."
            )
        n_clusters = partitions.has_clusters and self._size / scan.n_rows * scan.n_clusters
        if is_pooled and partitions.has_clusters and n_clusters < _FEWEST_POOLED_CLUSTERS:
            raise ValueError(
                f"Only about {n_clusters:.0f} whole clusters fit in the sample of the data on "
                f"disk, and this model needs {_FEWEST_POOLED_CLUSTERS}. Use least squares, 2SLS or "
                "a GLM with one output on the batched engine, or pass the data in memory."
            )

    def reduce(
        self, function: Callable[[Rows], Any], merge: Any = operator.add, is_only: bool = False
    ) -> Any:
        """Apply `function` to each partition's rows, and merge the results.

        `is_only` says that the point fit needs no other pass, so this one draws the pool too.
        """
        on_partition = self._on_rows(partial(_of_rows, function))
        if not (is_only and self.is_pooled):
            return self.partitions.reduce(on_partition, merge)
        both = partial(_both, on_partition, self._picker())
        result, self._drawn = self._timed(both, partial(_merge_both, merge))
        return result

    def pool(self) -> Sample:
        """Return a weighted leverage sample of rows for the point fit, ignoring any clusters."""
        if self.partitions.has_clusters:
            pool = self.partitions.reduce(self._row_picker(), Pool.merged)
        else:
            pool = self.pool_of_units()
        return Sample(pool.rows, 1 / pool.chance)

    def pool_of_units(self) -> Pool:
        """Return the pool of rows or whole clusters to resample, drawing it on first use."""
        self._drawn = self._drawn or self._timed(self._picker(), Pool.merged)
        return self._drawn

    def _timed(self, function: Any, merge: Any) -> Any:
        before = self.clock()
        result = self.partitions.reduce(function, merge)
        self.drawing_seconds = self.clock() - before
        return result

    def _on_rows(self, function: Callable[[Partition], Any]) -> Callable[[Partition], Any]:
        """Make `function` get rows in their own container, if the model may run users' code."""
        is_needed = isinstance(self.model, HasKnownScores) and not self.model.is_linear
        return partial(_in_container, self.partitions.names, function) if is_needed else function

    def _picker(self) -> Callable[[Partition], Pool]:
        if self.partitions.has_clusters:
            return ClusterPicker(self._size / self.n_rows, self.seed)
        return self._row_picker()

    def _row_picker(self) -> Callable[[Partition], Pool]:
        model, geometry, share = self.model, self.geometry, self._size / self.n_rows
        sizes = None if self.partitions.has_clusters else self.scan.stratum_sizes
        width = model.design(self.sketch.rows[:1]).shape[1]
        if not width:  # without columns, rows differ only in their residuals
            meter = ImportanceMeter.build(model, self.sketch, self.seed, is_rough=False)
            return self._on_rows(RowPicker(meter, share, self._size, self.seed, sizes))
        if width != geometry.centre.size or model.intercept != geometry.intercept:
            model = Linearisation()  # leverage among all the columns of X
            model.intercept = geometry.intercept
        meter = ImportanceMeter.build(model, self.sketch, self.seed, is_rough=False, known=geometry)
        return RowPicker(
            meter, share, self._size / max(geometry.whitener.shape[1], 1), self.seed, sizes
        )


def _of_rows(function: Callable[[Rows], Any], partition: Partition) -> Any:
    return function(partition.rows)


def _in_container(names: list[str] | None, function: Any, partition: Partition) -> Any:
    return function(replace(partition, rows=with_container(names, partition.rows)))


def _both(first: Any, second: Any, partition: Partition) -> tuple[Any, Pool]:
    return first(partition), second(partition)


def _merge_both(merge: Any, left: tuple[Any, Pool], right: tuple[Any, Pool]) -> tuple[Any, Pool]:
    return merge(left[0], right[0]), left[1].merged(right[1])
