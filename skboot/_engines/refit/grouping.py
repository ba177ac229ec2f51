"""Find out whether an estimator groups rows by an id that lies within the clusters."""

from dataclasses import replace

import numpy as np

from skboot._budget import Stage
from skboot._data.containers import is_frame
from skboot._data.rows import Rows, Sample
from skboot._engines.base import FitLog
from skboot._engines.refit.engine import RefitEngine
from skboot._engines.refit.pace import Pace
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.units import Units
from skboot._typing import Array
from skboot._wrapped.cluster_ids import IdSource, as_codes

_CLUSTERS_TRIED, _ROWS_TRIED = 60, 5000
_MOST_CANDIDATES = 6
_SAME = 0.02  # of the move that a resample causes


def find_cluster_ids(
    engine: RefitEngine, rows: Rows, units: Units, seed: int, pace: Pace
) -> tuple[IdSource, ...]:
    """Inputs whose values can be swapped for others at no change, unless that parts two copies."""
    rng = generator(seed, Stream.PROBE, 4)
    if units.kind != "cluster" or not (rows.fit_params or rows.native is not None):
        return ()
    size = int(np.clip(_ROWS_TRIED * units.count // len(rows), 10, _CLUSTERS_TRIED))
    ids = rng.permutation(units.count)[:size]
    sample = units.sample(rows, ids, np.ones(ids.size))
    if not (candidates := _nested_inputs(sample)):
        return ()
    counts = sample.per_row(1 + np.arange(ids.size) % 3)

    def fit(rows: Rows, sources: tuple[IdSource, ...], counts: Array) -> Array:
        trial = replace(engine, repeats_rows=True, cluster_ids=sources)
        log = FitLog(generator(seed, Stream.PROBE, 5))
        with pace.timing(Stage.TESTS, trial.n_rows_fitted(counts)):
            return trial.fit_counts(rows, counts, log, sample.unit_of_row)

    once = np.ones_like(counts)
    plain, merged = fit(sample.rows, (), once), fit(sample.rows, (), counts)
    tolerance = _SAME * np.nan_to_num(np.abs(merged - plain)) + 1e-9 * np.abs(plain)

    def is_same(first: Array, second: Array) -> bool:
        return bool(np.isfinite(first).any() and np.mean(np.abs(first - second) > tolerance) < 0.3)

    sources = []
    for source in candidates:
        codes = as_codes(source.read(sample.rows))
        swapped = source.relabelled(sample.rows, rng.permutation(codes.max() + 1)[codes])
        if is_same(fit(swapped, (), once), plain):
            sources.append(source)
    if not sources or is_same(merged, fit(sample.rows, tuple(sources), counts)):
        return ()
    return tuple(sources)


def _nested_inputs(sample: Sample) -> list[IdSource]:
    """Those with labels that recur, each in one cluster only. The coarsest come first."""
    rows, found = sample.rows, []
    assert sample.unit_of_row is not None
    keys: list[str | int] = [name for name, v in rows.fit_params.items() if np.ndim(v) == 1]
    if is_frame(rows.native) or (isinstance(rows.native, np.ndarray) and rows.native.ndim == 2):
        keys += range(rows.native.shape[1])
    for source in map(IdSource, keys):
        values = source.read(rows)
        if values.dtype.kind == "f" and (values != np.rint(values)).any():
            continue
        codes = as_codes(values)
        n_pairs = np.unique(codes * sample.base.size + sample.unit_of_row).size
        if n_pairs == codes.max() + 1 < len(rows):
            found.append((n_pairs, source))
    return [source for _, source in sorted(found, key=lambda pair: pair[0])[:_MOST_CANDIDATES]]
