"""Turn clusters, strata, blocks and frequency weights into units to resample."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skboot._data.containers import as_codes, indexable, take_rows
from skboot._data.geometry import Geometry
from skboot._data.matrices import chunks
from skboot._data.rows import Rows
from skboot._engines.influence import Influence
from skboot._engines.linearisation import Fitted, Linearisation
from skboot._engines.registry import linearise
from skboot._problem.settings import Settings
from skboot._problem.untidy import check_labels
from skboot._sampling.blocks import block_units, optimal_block_size
from skboot._sampling.units import Units, check_several, grouped_units
from skboot._typing import Array
from skboot._warnings import Finding

# The rule for the block size reads this many rows. It then sees sqrt(200,000) = 447 lags, and its
# Fourier transforms take 20 ms for each series.
_MOST_ROWS_FOR_BLOCK_RULE = 200_000
# This many series keep the rule under a second. Of more columns, an evenly spaced choice is taken.
_MOST_BLOCK_SERIES = 32
_MOST_VARIANCE_MISSED = 1 - 0.85**2  # which makes an SE 15% too small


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
    rows: Rows, labels: Labels, model: Any, settings: Settings
) -> tuple[Rows, Units, int | None]:
    """Return the rows, the units to resample, and the block size if there is one.

    Where the units are rows, frequency weights move from the rows to the units' multiplicities.
    """
    if labels.clusters is not None:
        units = grouped_units(labels.clusters, "cluster", labels.strata)
        return rows, replace(units, names=labels.names, unsampled=labels.unsampled_by_stratum), None
    if settings.block_size is not None:
        size = (
            _auto_block_size(rows, model)
            if settings.block_size == "auto"
            else int(settings.block_size)
        )
        if size > 1:
            return rows, block_units(len(rows), size), size
    multiplicity = None
    if settings.weight_type == "frequency":
        rows, multiplicity = replace(rows, weight=None), rows.weight
    block_size = None if settings.block_size is None else 1
    units = Units(len(rows), "row", multiplicity, labels.strata)
    return rows, replace(units, unsampled=labels.unsampled_by_stratum), block_size


def _auto_block_size(rows: Rows, model: Any) -> int:
    """Return the largest block size that the rule of Politis and White gives any coefficient."""
    series = _influence_series(rows, linearise(Fitted(model, rows)))
    return math.ceil(max(optimal_block_size(values, len(rows)) for values in series))


def check_block_size(rows: Rows, linearisation: Linearisation, size: int) -> Iterator[Finding]:
    """Warn if neighbouring blocks are so correlated that the SEs miss much of the variance.

    For an AR(1) series with the correlation r, blocks of b rows miss the share
    2 r (1 - r^b) / ((1 - r^2) b) of the variance of its mean.
    """
    if size == 1 or linearisation.index is None:
        return
    centred = [values - values.mean() for values in _influence_series(rows, linearisation)]
    r = max(own[1:] @ own[:-1] / (own @ own or 1) for own in centred)
    if r > 0 and (missed := 2 * r * (1 - r**size) / (1 - r**2) / size) > _MOST_VARIANCE_MISSED:
        yield Finding(
            "invalid_scheme",
            f"Neighbouring rows are so strongly correlated ({r:.2f}) that blocks of {size:,} rows "
            f"aren't independent. Some SEs may be {1 - math.sqrt(1 - missed):.0%} too small, or "
            "more. Use a larger block_size if that leaves enough blocks. Otherwise model the "
            "changes from row to row, or add the lag of y as a column.",
        )


def _influence_series(rows: Rows, linearisation: Linearisation) -> list[Array]:
    """Some coefficients' influence values in time order, (X'WX)^-1 x_i w_i r_i."""
    head = rows[:_MOST_ROWS_FOR_BLOCK_RULE]
    X, weights = linearisation.design(head), head.weight_or_ones
    geometry = Geometry.of(X, weights, linearisation.intercept)
    influence, width = Influence.of_design(linearisation, geometry), len(geometry.gram)
    residual = linearisation.signed_residuals(head, X) * weights[:, None]
    step = math.ceil(width * residual.shape[1] / _MOST_BLOCK_SERIES)
    # The intercept is taken at the columns' means, so that the mean residual is among the series.
    parts = (influence.of_rows(head[chunk]).sensitivity for chunk in chunks(len(head), width))
    sensitivity = np.concatenate([geometry.to_centred(part)[:, ::step].copy() for part in parts])
    outputs = residual.T[:_MOST_BLOCK_SERIES]
    series = [column * output for column in sensitivity.T for output in outputs]
    if linearisation.index is None:  # nothing is known, so any column may matter
        series += list((geometry.augment(X) @ np.eye(width)[:, ::step]).T)
    return series
