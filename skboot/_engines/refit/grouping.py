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

# The test fits whole clusters with about so many rows in all, within these limits on their number.
# All three are judgements: a model of groups may fail to fit on fewer, and more cost time.
_ROWS_IN_ID_TEST = 5000
_FEWEST_CLUSTERS_IN_ID_TEST = 10
_MOST_CLUSTERS_IN_ID_TEST = 60
_MANY_COPIES = 7  # a judgement: the half that gets them then has 8 of every 9 rows
_MOST_ID_CANDIDATES = 6  # a judgement: each costs a fit, and few models have more levels of nesting
# Two fits count as equal if under 30% of their parameters differ by over 2% of the change that
# repeating clusters causes. Both are judgements: lower values would take a solver's error for a
# difference, and higher ones would miss a weak effect of the grouping.
_LARGEST_GAP_OF_EQUAL_FITS = 0.02
_SHARE_OF_PARAMS_FREE_TO_DIFFER = 0.3


def with_cluster_ids(
    engine: RefitEngine, rows: Rows, units: Units, seed: int, pace: Pace
) -> RefitEngine:
    """Give the engine the columns and fit parameters that the estimator uses as ids of groups.

    An input is a mere label if permuting its values leaves the fit unchanged. Such labels
    count if it matters to the fit whether the copies of a repeated cluster share their ids. If the
    fit still takes those copies for one cluster, the engine's behaviour says so.
    """
    rng = generator(seed, Stream.PROBE, 4)
    if units.kind != "cluster" or not (rows.fit_params or rows.native is not None):
        return engine
    size = int(
        np.clip(
            _ROWS_IN_ID_TEST * units.count // len(rows),
            _FEWEST_CLUSTERS_IN_ID_TEST,
            _MOST_CLUSTERS_IN_ID_TEST,
        )
    )
    ids = rng.permutation(units.count)[:size]
    sample = units.sample(rows, ids, np.ones(ids.size))
    counts = sample.per_row(1 + np.arange(ids.size) % 3)

    def fit(rows: Rows, sources: tuple[IdSource, ...], counts: Array) -> Array:
        trial = replace(engine, repeats_rows=True, cluster_ids=sources)
        log = FitLog(generator(seed, Stream.PROBE, 5))
        with pace.timing(Stage.TESTS, trial.n_rows_fitted(counts)):
            return trial.fit_counts(rows, counts, log, sample.unit_of_row)

    once = np.ones_like(counts)
    plain, merged = fit(sample.rows, (), once), fit(sample.rows, (), counts)
    tolerance = _LARGEST_GAP_OF_EQUAL_FITS * np.nan_to_num(np.abs(merged - plain)) + 1e-9 * np.abs(
        plain
    )

    def is_same(first: Array, second: Array) -> bool:
        differs = np.abs(first - second) > tolerance
        return bool(np.isfinite(first).any() and differs.mean() < _SHARE_OF_PARAMS_FREE_TO_DIFFER)

    sources = []
    for source in _nested_inputs(sample):
        codes = as_codes(source.read(sample.rows))
        swapped = source.relabelled(sample.rows, rng.permutation(codes.max() + 1)[codes])
        if is_same(fit(swapped, (), once), plain):
            sources.append(source)
    if sources and not is_same(merged, fit(sample.rows, tuple(sources), counts)):
        engine = engine.behaving(weights_fault="groups rows by an id within the clusters")
        return replace(engine, repeats_rows=True, cluster_ids=tuple(sources))
    # A quantile may not notice a few copies either, but many copies move it as a deletion does.
    if (is_unmoved := np.isclose(merged, plain, 1e-9, 0)).any():
        is_first_half = sample.per_row(np.arange(ids.size) < ids.size // 2)
        for half in (is_first_half, ~is_first_half):
            alone, many = (fit(sample.rows, (), c) for c in (1 * half, 1 + _MANY_COPIES * half))
            is_unmoved &= np.isclose(many, plain, 1e-9, 0) & (np.abs(alone - plain) > tolerance)
    return engine.behaving(merges_copies=bool(is_unmoved.any()))


def _nested_inputs(sample: Sample) -> list[IdSource]:
    """Return the inputs that could be ids, starting with those of the fewest distinct values.

    Some values of such an input recur, and each lies in only one cluster. Fractions come last.
    """
    rows, found = sample.rows, []
    assert sample.unit_of_row is not None
    keys: list[str | int] = [name for name, v in rows.fit_params.items() if np.ndim(v) == 1]
    if is_frame(rows.native) or (isinstance(rows.native, np.ndarray) and rows.native.ndim == 2):
        keys += range(rows.native.shape[1])
    for source in map(IdSource, keys):
        values = source.read(rows)
        has_fractions = values.dtype.kind == "f" and bool((values != np.rint(values)).any())
        codes = as_codes(values)
        n_pairs = np.unique(codes * sample.base.size + sample.unit_of_row).size
        if n_pairs == codes.max() + 1 < len(rows):
            found.append(((has_fractions, n_pairs), source))
    return [source for _, source in sorted(found, key=lambda pair: pair[0])[:_MOST_ID_CANDIDATES]]
