"""Read `population_size`, as the share of its stratum's units that each row's sample holds."""

from dataclasses import replace
from typing import Any

import numpy as np

from skboot._data import containers
from skboot._data.containers import InputError
from skboot._problem.dependence import Labels, first_labels
from skboot._problem.problem import FitInputs, Problem
from skboot._problem.settings import Settings
from skboot._typing import Array


def with_population(labels: list[Labels], inputs: FitInputs, settings: Settings) -> list[Labels]:
    """For data in memory. `inputs.sample_weight` must have been checked."""
    if inputs.population_size is None:
        return labels
    if len(labels) > 1 or settings.block_size is not None:
        raise InputError("population_size can't be combined with two-way clusters or block_size.")
    (own,), n_rows = labels, containers.count_rows(inputs.X) or 0
    sizes = _as_sizes(inputs.population_size, n_rows)
    strata = np.zeros(n_rows, np.intp) if own.strata is None else own.strata
    names = first_labels(inputs.strata, own.strata)
    of_stratum = np.empty(strata.max() + 1)
    of_stratum[strata] = sizes
    if (varies := strata[of_stratum[strata] != sizes]).size:
        raise InputError(f"population_size must be the same in all rows{_of(names, varies[0])}.")
    if own.clusters is not None:
        counts = np.bincount(strata[np.unique(own.clusters, return_index=True)[1]])
    else:
        counts = np.bincount(
            strata, inputs.sample_weight if settings.weight_type == "frequency" else None
        )
    kind = "rows" if own.clusters is None else "clusters"
    return [replace(own, unsampled=_unsampled(counts, of_stratum, names, kind)[strata])]


def with_population_on_disk(problem: Problem, size: float) -> Problem:
    (term,), kind = problem.terms, f"{problem.units.kind}s"
    unsampled = _unsampled(np.array([term.n_units]), _as_sizes(size, 1), None, kind)
    term = replace(term, units=replace(term.units, unsampled=unsampled))
    return replace(problem, terms=(term,)).of_term(0)


def _as_sizes(given: Any, n_rows: int) -> Array:
    try:
        sizes = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"population_size must be numbers: {error}") from None
    if sizes.shape not in ((), (n_rows,), (n_rows, 1)):
        raise InputError(
            f"population_size must be one number, or one for each of the {n_rows:,} rows, but has "
            f"the shape {sizes.shape}."
        )
    if np.isnan(sizes).any():
        raise InputError("population_size has missing values.")
    return np.broadcast_to(sizes.ravel(), n_rows)


def _unsampled(counts: Array, sizes: Array, names: Array | None, kind: str) -> Array:
    """1 - n / N for each stratum."""
    if (small := np.flatnonzero(sizes < counts * (1 - 1e-6))).size:
        first = small[0]
        hint = " It is a number of units, and not a sampling fraction." * bool(sizes[first] < 1)
        raise InputError(
            f"population_size is {sizes[first]:,g}{_of(names, first)}, which is less than the "
            f"{counts[first]:,g} {kind} in the sample.{hint}"
        )
    shares = np.where(sizes > counts * (1 + 1e-6), 1 - counts / np.maximum(sizes, 1e-300), 0)
    if not shares.any():
        raise InputError("The sample is the whole population, so there is no sampling error.")
    return shares


def _of(names: Array | None, stratum: int) -> str:
    return "" if names is None else f" in the stratum '{names[stratum]}'"
