"""The passes that a point fit makes over data on disk, and the pool that one of them draws."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from skboot._budget import Clock
from skboot._data.partitions import AsNumbers, Partition, Partitions
from skboot._data.rows import Rows, Sample
from skboot._engines.importance import ImportanceMeter
from skboot._engines.linearisation import HasKnownScores, Linearisation
from skboot._problem.on_disk.pool import MOST_STRATA, ClusterPicker, Pool, RowPicker, pool_size
from skboot._problem.on_disk.scan import Scan

_FEWEST_POOLED_CLUSTERS = 200  # an SE from this many has an error of 1 / sqrt(2 x 200) = 5%


# A function of a partition, and the function that merges two of its results.
Reduction = tuple[Callable[[Partition], Any], Callable[[Any, Any], Any]]


class DiskPasses:
    """Implements `Passes` for partitions on disk.

    `pooled` lists the variance terms whose replicates will come from a pool. One pass draws all
    those pools. It is timed, because it counts against the budget.
    """

    def __init__(
        self,
        partitions: Partitions,
        scan: Scan,
        model: Linearisation,
        pooled: list[int],
        seed: int,
        clock: Clock,
    ) -> None:
        self.partitions, self.scan, self.model, self.pooled = partitions, scan, model, pooled
        self.seed, self.clock = seed, clock
        self.geometry, self.lowest_y = scan.geometry, scan.lowest_y
        self.n_rows, self.total_weight = scan.n_rows, scan.total_weight
        self.class_weights = {label: rows.weight for label, rows in scan.reservoirs.items()}
        sketch = scan.sketch()
        self.sketch = replace(sketch, rows=partitions.encode.with_container(sketch.rows))
        self._size = pool_size(scan.n_rows, self.sketch.rows.X)
        self.pools: dict[int, Pool] = {}  # by term, once they are drawn
        self.drawing_seconds = 0.0
        sizes = scan.stratum_sizes
        if sizes is not None and pooled and (scan.clusters or len(sizes) > MOST_STRATA):
            what = f"more than {MOST_STRATA} strata"
            if scan.clusters:
                what = (
                    f"strata with these {scan.clusters[0].n_clusters:,} clusters. That needs least "
                    "squares, 2SLS or a GLM, and a few thousand clusters at most"
                )
            raise ValueError(
                f"Data on disk don't support {what}. Leaving the strata out makes the SEs "
                "conservative."
            )
        for term in pooled if scan.clusters else ():
            n_clusters = self._size / scan.n_rows * scan.clusters[term].n_clusters
            if n_clusters < _FEWEST_POOLED_CLUSTERS:
                raise ValueError(
                    f"Only about {n_clusters:.0f} whole clusters fit in the sample of the data on "
                    f"disk, and this model needs {_FEWEST_POOLED_CLUSTERS}. Use least squares, "
                    "2SLS or a GLM with one output on the batched engine, or pass the data in "
                    "memory."
                )

    def reduce(
        self, function: Callable[[Rows], Any], merge: Any = operator.add, is_only: bool = False
    ) -> Any:
        """Apply `function` to each partition's rows, and merge the results.

        `is_only` says that the point fit needs no other pass, so this one draws the pools too.
        """
        on_partition = self._on_rows(partial(_of_rows, function))
        if is_only:
            return self.with_pools([(on_partition, merge)])[0]
        return self.partitions.reduce(on_partition, merge)

    def pool(self, function: Callable[[Rows], Any]) -> tuple[Sample, Any]:
        """Draw a leverage sample of rows, ignoring any clusters, and sum `function` meanwhile."""
        summed: Reduction = (self._on_rows(partial(_of_rows, function)), operator.add)
        if self.scan.clusters:
            total, pool = self._together([summed, (self._row_picker(), Pool.merged)])
        else:
            total, pool = self.with_pools([summed])[0], self.pools[0]
        return Sample(pool.rows, 1 / pool.chance), total

    def with_pools(self, reductions: list[Reduction]) -> list[Any]:
        """Make one pass for these reductions and any pools that are missing, if there is either."""
        missing = [term for term in self.pooled if term not in self.pools]
        before = self.clock()
        results = self._together(reductions + [(self._picker(t), Pool.merged) for t in missing])
        if missing:
            self.pools |= zip(missing, results[len(reductions) :], strict=True)
            self.drawing_seconds = self.clock() - before
        return results[: len(reductions)]

    def _together(self, reductions: list[Reduction]) -> list[Any]:
        if not reductions:
            return []
        functions, merges = zip(*reductions, strict=True)
        return self.partitions.reduce(partial(_each, functions), partial(_merge_each, merges))

    def _on_rows(self, function: Callable[[Partition], Any]) -> Callable[[Partition], Any]:
        """Make `function` get rows in their own container, if the model may run users' code."""
        is_needed = isinstance(self.model, HasKnownScores) and not self.model.is_linear
        return partial(_in_container, self.partitions.encode, function) if is_needed else function

    def _picker(self, term: int) -> Callable[[Partition], Pool]:
        if self.scan.clusters:
            return ClusterPicker(self._size / self.n_rows, self.seed, term)
        return self._row_picker()

    def _row_picker(self) -> Callable[[Partition], Pool]:
        model, geometry, share = self.model, self.geometry, self._size / self.n_rows
        sizes = None if self.scan.clusters else self.scan.stratum_sizes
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


def _in_container(encode: AsNumbers, function: Any, partition: Partition) -> Any:
    return function(replace(partition, rows=encode.with_container(partition.rows)))


def _each(functions: Any, partition: Partition) -> list[Any]:
    return [function(partition) for function in functions]


def _merge_each(merges: Any, left: list[Any], right: list[Any]) -> list[Any]:
    return [merge(*pair) for merge, *pair in zip(merges, left, right, strict=True)]
