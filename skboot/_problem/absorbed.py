"""Restate a fit with absorbed fixed effects as least squares on its demeaned rows.

The rows are demeaned once, and then resampled. That is exact for the effects that are nested in
the clusters. The K other effects have shrunk the residuals' variance by (N - K) / N, so the
residuals are scaled up by as much.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skboot._data import containers
from skboot._data.geometry import least_squares, whiten
from skboot._data.matrices import group_sums, row_norms, scale_rows, weighted_gram
from skboot._own_estimator import KEEPS_WITHIN_ROWS, AbsorbsFactors, WithinRows, described
from skboot._problem.dependence import Labels
from skboot._problem.problem import Absorbed, FitInputs
from skboot._problem.settings import Settings
from skboot._typing import Array
from skboot._warnings import Finding, list_names
from skboot._wrapped.unwrap import unwrap

# The largest share of some direction's demeaned sum of squares that a unit has. One of G like units
# that decides a slope alone has 1 - 1 / G, which is at least a half.
_LEVERAGE_OF_A_SUSPECT = 0.3
_ROWS_THAT_MOSTLY_SHOW_VARIATION = 5000  # a judgement; all rows are read only if these don't
_ROWS_THAT_MOSTLY_LINK_A_LEVEL = 20  # likewise; random links leave one level in e^20 apart


@dataclass(frozen=True)
class Demeaned:
    """What takes the place of the user's fit and inputs."""

    fitted: Any
    inputs: FitInputs
    labels: list[Labels]
    absorbed: Absorbed
    findings: tuple[Finding, ...]


@contextmanager
def keeping_within_rows() -> Iterator[None]:
    """Have `FixedEffects.fit` keep its demeaned rows, which saves demeaning them again."""
    token = KEEPS_WITHIN_ROWS.set(True)
    try:
        yield
    finally:
        KEEPS_WITHIN_ROWS.reset(token)


def demeaned_fit(
    fitted: Any, inputs: FitInputs, labels: list[Labels], settings: Settings
) -> Demeaned | None:
    """None unless the fit's innermost model absorbs factors."""
    parts = unwrap(fitted)
    if not isinstance(model := parts.model, AbsorbsFactors):
        return None
    within: WithinRows = vars(model).pop("_within")
    n_rows = containers.count_rows(inputs.X)
    is_refitted = parts.transformers and settings.preprocessing == "refit"
    if settings.statistic is not None or is_refitted or within.n_rows != n_rows:
        raise ValueError(
            "Fixed effects are removed once, and aren't fitted again in each replicate. So they "
            "can't be combined with statistic=, preprocessing='refit' or a step that resamples "
            "rows. For a function of the slopes, use derive."
        )
    clusters, strata = inputs.clusters, inputs.strata
    if settings.block_size is not None or (strata is not None and clusters is None):
        raise ValueError(
            "With fixed effects, block_size and strata without clusters would give wrong SEs, "
            "since the rows of a level share the error of its effect. Pass clusters instead."
        )
    if within.rows.size < within.n_rows:
        labels = [each.of_rows(within.rows) for each in labels]
        clusters, strata = labels[0].clusters, labels[0].strata
    is_counted = settings.weight_type == "frequency" and within.weights is not None
    X, inner = np.asarray(within.X), unwrap(within.fitted).model
    n_units = len(X) if within.weights is None or not is_counted else within.weights.sum()
    n_units -= X.any(axis=0).sum()  # the slopes
    nested = [any(_is_nested(codes, way.clusters) for way in labels[:2]) for codes in within.codes]
    n_effects = _count_effects(within.codes, nested)
    if n_units <= n_effects:
        raise ValueError("The effects and the slopes fit every row, which leaves no error to see.")
    residual = _residual(inner, X, within)
    scale = np.sqrt(n_units / (n_units - n_effects))
    y = within.y + (scale - 1) * residual
    level = None
    if within.mu is not None:
        level = _error_of_level(X, scale * residual, within, labels[0].clusters, is_counted)
    if within.mu is not None and any(nested):  # then each cluster's residuals add up to zero
        share = max(1 - _count_effects(within.codes, [False] * len(nested)) / n_units, 1 / n_units)
        level = _error_of_level(X, residual / np.sqrt(share), within, None, is_counted)
    rows = FitInputs(within.X, y, within.weights, clusters, strata, {})
    findings = [*_notes(model, within, nested, parts.chosen)]
    for way in labels[:2]:
        if not all(_is_nested(codes, way.clusters) for codes in within.codes):
            findings += _check_lone_units(model, within, way.clusters, is_counted)
    held = list(_constant_in_levels(inputs.X, within)) if inputs.formula else []
    return Demeaned(within.fitted, rows, labels, Absorbed(fitted, level, held), tuple(findings))


def _check_lone_units(
    model: AbsorbsFactors, within: WithinRows, clusters: Array | None, is_counted: bool
) -> Iterator[Finding]:
    """Warn of slopes that one unit decides, as a single treated cluster does.

    Demeaning by a crossed factor spreads such a column over the other units, which hides it from
    the usual check. So each unit of high leverage is left out, and the rest are demeaned again.
    """
    X = np.asarray(within.X)
    units, basis = np.arange(len(X)) if clusters is None else clusters, whiten(X.T @ X)[0]
    is_lone = np.zeros(model.coef_.size, dtype=bool)
    for unit in np.flatnonzero(np.bincount(units, row_norms(X, basis)) > _LEVERAGE_OF_A_SUSPECT):
        is_own = units == unit
        is_repeated = is_counted and clusters is None and np.asarray(within.weights)[unit] > 1
        if not is_repeated and np.linalg.norm(X[is_own] @ basis, 2) ** 2 > _LEVERAGE_OF_A_SUSPECT:
            is_lone |= model._lost_without(within, ~is_own)
    if is_lone.any():
        names = np.array(containers.column_names(within.X) or [f"x{i}" for i in range(X.shape[1])])
        used = described(unwrap(within.fitted).model)._coefficient_columns()
        named = list_names(list(names if used is None else names[used]), is_lone)
        yield Finding(
            "single_unit",
            f"A single {'row' if clusters is None else 'cluster'} decides {named}, as when only "
            "one is treated, so resampling can't show the error. Their SEs are NaN. Drop those "
            "columns, or collect more data.",
            named=is_lone,
            unknown=is_lone,
        )


def _constant_in_levels(X: Any, within: WithinRows) -> Iterator[str]:
    """The raw columns whose own effect some factor has absorbed, even if they interact too."""
    for name in containers.table_columns(X):
        column = containers.columns_at(X, name)
        for rows in (slice(_ROWS_THAT_MOSTLY_SHOW_VARIATION), slice(None)):
            values = np.asarray(containers.take_rows(column, within.rows[rows]))
            if not any(_is_nested(codes[rows], values) for codes in within.codes):
                break
        else:
            yield name


def _residual(inner: Any, X: Array, within: WithinRows) -> Array:
    """The part of y that can be scaled without moving the fit: under a penalty, that of OLS."""
    if (used := described(inner)._coefficient_columns()) is not None:
        return within.y - X[:, used] @ inner.coef_
    if not np.any(getattr(inner, "alpha", 0) or getattr(inner, "positive", False)):
        return within.y - X @ inner.coef_
    return within.y - X @ least_squares(X, within.y, within.weights)


def _is_nested(codes: Array, clusters: Array | None) -> bool:
    """Whether each level lies within one cluster."""
    if clusters is None:
        return False
    cluster_of_level = np.empty(codes.max() + 1, clusters.dtype)
    cluster_of_level[codes] = clusters
    return bool((cluster_of_level[codes] == clusters).all())


def _count_effects(codes: list[Array], nested: list[bool]) -> int:
    """The effects that the rows determine, beyond those of the factors that are nested.

    Two factors share a constant in each connected group of their levels. So each factor loses as
    many as it has groups with the earlier factor that has most. For two factors, that is exact.
    """
    ordered = [codes[i] for i in np.argsort(np.logical_not(nested), kind="stable")]
    return sum(
        int(own.max()) + 1 - max((_count_groups(own, other) for other in ordered[:i]), default=0)
        for i, own in enumerate(ordered)
        if i >= sum(nested)
    )


def _count_groups(first: Array, second: Array) -> int:
    """The connected groups of levels, where a row links its levels of the two factors."""
    small, large = sorted((first, second), key=np.max)
    partner = np.empty(large.max() + 1, small.dtype)
    partner[large] = small  # one level of the smaller factor for each level of the larger
    size = int(small.max()) + 1
    for rows in (slice(_ROWS_THAT_MOSTLY_LINK_A_LEVEL * size), slice(None)):
        ends = small[rows], partner[large[rows]]
        links = sparse.coo_array((np.ones(ends[0].size, bool), ends), (size, size))
        if (count := connected_components(links, directed=False)[0]) == 1:
            break
    return int(count)


def _error_of_level(
    X: Array, residual: Array, within: WithinRows, clusters: Array | None, is_counted: bool
) -> dict[str, Any]:
    """How the log of a Poisson model's mean prediction errs, which its marginal effects need.

    That mean is the mean of y, whose bootstrap variance is a sum of squares. Its error is split
    into a regression on the slopes' errors, and the variance that is left.
    """
    assert within.mu is not None
    weights = np.ones(len(X)) if within.weights is None else within.weights
    basis = whiten(weighted_gram(X, weights))[0]
    by_row = np.column_stack([X @ basis, np.sqrt(within.mu) / (weights @ within.mu)])
    is_repeated = is_counted and clusters is None
    shifts = scale_rows(by_row, residual * (np.sqrt(weights) if is_repeated else weights))
    if clusters is not None:
        shifts = group_sums(shifts, clusters, clusters.max() + 1)
    slopes = np.linalg.lstsq(shifts[:, :-1], shifts[:, -1])[0]
    left = shifts[:, -1] - shifts[:, :-1] @ slopes
    return {"slopes": np.linalg.pinv(basis).T @ slopes, "variance": float(left @ left)}


def _notes(
    model: AbsorbsFactors, within: WithinRows, nested: list[bool], chosen: dict[str, Any]
) -> Iterator[Finding]:
    sizes = [
        f"{name} ({codes.max() + 1:,} levels{', nested in the clusters' * is_nested})"
        for name, codes, is_nested in zip(model._factor_names, within.codes, nested, strict=True)
    ]
    yield Finding(None, f"Absorbed fixed effects: {'; '.join(sizes)}.")
    dropped = {
        "alone in a level": within.n_singletons,
        "predicted to be exactly zero": within.n_separated,
    }
    for reason, count in dropped.items():
        if count:
            yield Finding(None, f"Rows that were dropped for being {reason}: {count:,}.")
    if chosen:
        settings = ", ".join(f"{name}={value}" for name, value in chosen.items())
        yield Finding(
            None, f"The SEs are conditional on the setting that the search chose: {settings}."
        )
