"""Turn clusters, strata, blocks and frequency weights into units to resample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skboot._data.containers import as_codes, indexable, take_rows
from skboot._data.rows import Rows
from skboot._problem.settings import Settings
from skboot._problem.untidy import check_labels
from skboot._sampling.blocks import block_units
from skboot._sampling.units import Units, check_several, grouped_units
from skboot._typing import Array
from skboot._warnings import Finding


@dataclass(frozen=True)
class Labels:
    """Each row's cluster and stratum, as codes from 0 in the order of first appearance."""

    clusters: Array | None
    strata: Array | None
    names: Array | None = None  # of the clusters, by their codes
    findings: tuple[Finding, ...] = ()  # on the labels' spelling
    unsampled: Array | None = None  # 1 - n / N of each row's stratum, in a finite population
    n_dropped: Array | None = None  # the units of each row's stratum that a formula dropped whole

    def of_rows(self, kept: Array) -> "Labels":
        """Return the kept rows' labels, numbered as if the others had never been there."""
        clusters, strata = (None if c is None else c[kept] for c in (self.clusters, self.strata))
        codes = as_codes(clusters, kept.size, "clusters")
        names = None if self.names is None else first_labels(self.names[clusters], codes)
        unsampled = None if self.unsampled is None else self.unsampled[kept]
        return Labels(codes, as_codes(strata, kept.size, "strata"), names, unsampled=unsampled)

    @property
    def unsampled_by_stratum(self) -> Array | None:
        if self.unsampled is None or self.strata is None:
            return None if self.unsampled is None else self.unsampled[:1]
        return first_labels(self.unsampled, self.strata)


def first_labels(labels: Any, codes: Array | None) -> Array | None:
    """Return the label of each code. The codes must be in the order of first appearance."""
    if codes is None:
        return None
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    if isinstance(labels, list | tuple):  # NumPy would turn 7 beside text into "7"
        labels = np.asarray(labels, dtype=object)
    return np.asarray(take_rows(indexable(labels), firsts)).ravel()


def read_labels(clusters: Any, strata: Any, n_rows: int, settings: Settings) -> Labels:
    """Turn the user's clusters and strata into codes, and refuse settings that conflict."""
    if settings.block_size is not None and (clusters is not None or strata is not None):
        raise ValueError(
            "block_size can't be combined with clusters or strata. For a panel, cluster by the "
            "entity, which allows any dependence over time within it."
        )
    if settings.request.asks_for_thinning and clusters is None and settings.block_size is None:
        raise ValueError(
            "Without clusters or blocks, method='tb' gives every row the same chance, so "
            "sampling='leverage' doesn't apply. Use method='blb' or sampling='auto'."
        )
    codes, of_strata = as_codes(clusters, n_rows, "clusters"), as_codes(strata, n_rows, "strata")
    names = first_labels(clusters, codes)
    findings = check_labels(names, "clusters")
    findings += check_labels(first_labels(strata, of_strata), "strata")
    labels = Labels(codes, of_strata, names, findings)
    if labels.clusters is not None:  # before the fit, which may be long
        check_several(labels.clusters.max(initial=0) + 1, "cluster")
    return labels


def choose_units(
    rows: Rows, labels: Labels, block_size: int | None, settings: Settings
) -> tuple[Rows, Units]:
    """Return the rows and the units to resample.

    Where the units are rows, frequency weights move from the rows to the units' multiplicities.
    """
    if labels.clusters is not None:
        units = grouped_units(labels.clusters, "cluster", labels.strata)
        return rows, replace(units, names=labels.names, unsampled=labels.unsampled_by_stratum)
    if block_size is not None and block_size > 1:
        return rows, block_units(len(rows), block_size)
    multiplicity = None
    if settings.weight_type == "frequency":
        rows, multiplicity = replace(rows, weight=None), rows.weight
    units = Units(len(rows), "row", multiplicity, labels.strata)
    return rows, replace(units, unsampled=labels.unsampled_by_stratum)
