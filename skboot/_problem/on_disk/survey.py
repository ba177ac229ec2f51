"""A survey's own passes over data on disk: the replicates' sums, and the count of units."""

from dataclasses import dataclass
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from skboot._data import containers
from skboot._data.partitions import OnRows, Partition, Partitions
from skboot._data.sources import Raw
from skboot._engines.linearisation import Linearisation
from skboot._problem.on_disk.gathering import source_of
from skboot._problem.on_disk.point_fit import unsupported
from skboot._problem.problem import FitInputs, Problem
from skboot._problem.replicate_sums import centre_of, sums_of
from skboot._problem.survey import replicate_names, uses_sums, with_replicate_weights
from skboot._sampling.replicate_weights import ReplicateWeights, WeightTotals, as_matrix, scales_of
from skboot._typing import Array


def with_replicates_on_disk(problem: Problem, inputs: FitInputs, partitions: Partitions) -> Problem:
    if not uses_sums(problem):
        raise unsupported(
            "replicate weights with this model",
            "They need least squares or a MomentEstimator, on the batched engine.",
        )
    names, model = replicate_names(inputs.replicate_weights), problem.linearisation
    centre = centre_of(model, problem.rows)
    totals, sums = partitions.source.reduce(_Sums(partitions.encode, model, centre), _added)
    totals.check(names)
    scales = scales_of(problem.settings.replicate_scale, names)
    given = ReplicateWeights(names, scales, totals, sums=sums, centre=centre)
    return with_replicate_weights(problem, given, inputs.sample_weight is not None)


@dataclass(frozen=True)
class _Sums:
    encode: Any
    model: Linearisation
    centre: Array | None

    def __call__(self, raw: Raw) -> tuple[WeightTotals, Any]:
        weights = as_matrix(raw.replicate_weights)
        full = np.ones(len(weights))
        if raw.sample_weight is not None:
            full = containers.weights_of_part(raw.sample_weight)
        sums = OnRows(self._of_partition, self.encode)(raw)
        return WeightTotals.of(weights, full), 0 if sums is None else sums

    def _of_partition(self, partition: Partition) -> Array:
        rows, weights = self.encode.with_container(partition.rows), partition.raw.replicate_weights
        return sums_of(self.model, self.centre, rows, as_matrix(weights), rows.weight_or_ones)


def _added(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    return first[0] + second[0], first[1] + second[1]


def count_units(inputs: FitInputs, by_weight: bool) -> float:
    """The number of clusters or rows, including those with gaps or a weight of zero."""
    source = source_of(inputs, containers.table_columns(inputs.X)[:1])
    if inputs.clusters is not None:
        return len(source.reduce_once(_clusters_of, _all_clusters))
    return float(source.reduce_once(_total_weight if by_weight else _n_rows, add))


def _clusters_of(raw: Raw) -> Any:
    return pd.Index(np.ravel(np.asarray(raw.clusters))).dropna().unique()


def _all_clusters(first: Any, second: Any) -> Any:
    return first.append(second).unique()


def _total_weight(raw: Raw) -> float:
    return float(np.nansum(np.asarray(raw.sample_weight, dtype=np.float64)))


def _n_rows(raw: Raw) -> float:
    return float(raw.X.shape[0])
