"""Turn `population_size` into 1 - n / N, the share of a stratum's units that weren't sampled.

This comes before anything else reads the data, since n also counts the rows that are later left
out for a gap or a weight of zero.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from skboot._data import containers
from skboot._data.containers import InputError
from skboot._formula.gaps import has_gap
from skboot._problem.dependence import first_labels
from skboot._problem.named_columns import with_named_columns
from skboot._problem.problem import FitInputs, Problem
from skboot._problem.settings import Settings
from skboot._problem.two_way import count_terms
from skboot._sampling.units import grouped_units
from skboot._typing import Array


def with_unsampled_shares(given: FitInputs, settings: Settings) -> FitInputs:
    """Set `unsampled` for each row, or on disk as one number. `given` is as the caller gave it."""
    if given.population_size is None or given.replicate_weights is not None:
        return given
    inputs = with_named_columns(replace(given, y=None, params={}))
    if count_terms(inputs) > 1 or settings.block_size is not None:
        raise InputError("population_size can't be combined with two-way clusters or block_size.")
    kind = "rows" if inputs.clusters is None else "clusters"
    by_weight = settings.weight_type == "frequency" and inputs.sample_weight is not None
    if not containers.is_on_disk(inputs.X):
        return replace(given, unsampled=_of_rows(inputs, kind, by_weight))
    if inputs.strata is not None or not isinstance(inputs.population_size, Real):
        raise InputError(
            "On disk, population_size must be one number, and can't be combined with strata. Pass "
            "X.collect() or X.compute()."
        )
    from skboot._problem.on_disk.survey import count_units

    counts, sizes = np.array([count_units(inputs, by_weight)]), _as_sizes(given.population_size, 1)
    return replace(given, unsampled=_unsampled(counts, sizes, None, kind)[0])


def with_population_on_disk(problem: Problem, unsampled: float) -> Problem:
    (term,) = problem.terms
    term = replace(term, units=replace(term.units, unsampled=np.array([unsampled])))
    return replace(problem, terms=(term,)).of_term(0)


def _of_rows(inputs: FitInputs, kind: str, by_weight: bool) -> Array:
    """A row without a cluster or a stratum gets NaN. It is dropped or refused later."""
    n_rows = containers.count_rows(inputs.X) or 0
    labels = {"clusters": inputs.clusters, "strata": inputs.strata}
    gaps = [has_gap(own) for own in labels.values() if containers.count_rows(own) == n_rows]
    kept = np.flatnonzero(~np.any([np.zeros(n_rows, bool), *gaps], axis=0))
    labels = {name: containers.take_by_row(own, kept, n_rows) for name, own in labels.items()}
    clusters, strata = (containers.as_codes(own, kept.size, name) for name, own in labels.items())
    names = first_labels(labels["strata"], strata)
    strata = np.zeros(kept.size, np.intp) if strata is None else strata
    sizes = _as_sizes(inputs.population_size, n_rows)[kept]
    of_stratum = np.full(strata.max(initial=0) + 1, -np.inf)
    with np.errstate(invalid="ignore"):
        np.maximum.at(of_stratum, strata, sizes)
    if (varies := strata[of_stratum[strata] > sizes]).size:
        where = _of(names, varies[0]) or ". If it differs between strata, pass strata too"
        raise InputError(f"population_size must be the same in all rows{where}.")
    if clusters is not None:
        counts = np.bincount(np.asarray(grouped_units(clusters, "cluster", strata).strata))
    elif by_weight:
        weights = np.broadcast_to(np.ravel(inputs.sample_weight), n_rows)[kept]
        counts = np.bincount(strata, np.where(has_gap(weights), 0, weights).astype(np.float64))
    else:
        counts = np.bincount(strata)
    shares = np.full(n_rows, np.nan)
    shares[kept] = _unsampled(counts, of_stratum, names, kind)[strata]
    return shares


def _as_sizes(given: Any, n_rows: int) -> Array:
    if isinstance(given, Mapping):
        raise InputError("population_size needs a number for each row. Pass strata.map(sizes).")
    try:
        sizes = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"population_size must be numbers: {error}") from None
    if sizes.shape not in ((), (n_rows,), (n_rows, 1)):
        raise InputError(
            f"population_size must be one number, or one for each of the {n_rows:,} rows, but has "
            f"the shape {sizes.shape}."
        )
    return np.broadcast_to(sizes.ravel(), n_rows)


def _unsampled(counts: Array, sizes: Array, names: Array | None, kind: str) -> Array:
    """1 - n / N for each stratum."""
    if np.isnan(sizes).any():
        raise InputError("population_size has missing values.")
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
