"""Fit a pipeline's transformers on data on disk.

Each pass summarises the input of those scalers, imputers and encoders whose earlier steps are
fitted. Any other step is fitted on a uniform sample, which the first pass draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import Binarizer, FunctionTransformer, Normalizer, PolynomialFeatures

from skboot._data.columns import Columns
from skboot._data.containers import InputError, check_column, copy_rows, take_rows
from skboot._data.schema import Schema, first_rows, unsettled_columns
from skboot._data.sources import Raw, Source, Splitter
from skboot._formula.encoder import _FormulaEncoder
from skboot._problem.failed_fit import withheld_column
from skboot._problem.on_disk.column_statistics import Summary, learns_from_all_rows, summary_for
from skboot._problem.on_disk.scan import lowest
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array
from skboot._wrapped import fitting
from skboot._wrapped.row_wise import ON_DISK, check_row_wise, transformed
from skboot._wrapped.selection import branches, children, is_container

# Steps that can't be fitted from summaries get a sample of this size, which is a judgement. The
# level of a median found from it has an SE of 0.5/√20,000 = 0.35%, and 100 columns take 16 MB.
TRANSFORMER_SAMPLE_ROWS = 20_000
_LEARN_NOTHING = (Binarizer, FrozenEstimator, FunctionTransformer, Normalizer, PolynomialFeatures)
Path = tuple[str, ...]  # the names that lead to a step through nested containers


@dataclass(frozen=True)
class Ready:
    """A step that isn't fitted, though all that it depends on is."""

    path: Path
    step: Any
    # How raw columns become its input: each entry selects columns, or is a fitted transformer.
    route: tuple[Any, ...]

    def input_from(self, columns: Columns, schema: Schema) -> Columns:
        n_rows = columns.n_rows
        if any(hasattr(entry, "transform") for entry in self.route):
            columns = Columns(schema.padded(columns.X))
        for entry in self.route:
            is_step = hasattr(entry, "transform")
            columns = Columns(transformed(entry, columns.X)) if is_step else columns.select(entry)
        return columns if columns.n_rows == n_rows else Columns(first_rows(columns.X, n_rows))


@dataclass(frozen=True)
class Survey:
    """What one pass found: a summary for each step that was ready, and perhaps a sample of rows."""

    n_rows: int
    summaries: dict[Path, Summary]
    sample: Raw | None
    keys: Array  # the sample's rows have the lowest of these random numbers

    def merged(self, other: "Survey") -> "Survey":
        summaries = {
            path: own.merged(other.summaries[path]) for path, own in self.summaries.items()
        }
        keys, sample = np.r_[self.keys, other.keys], None
        kept = lowest(keys, TRANSFORMER_SAMPLE_ROWS)
        if self.sample is not None and other.sample is not None:
            sample = self.sample.merged(other.sample).take(kept)
        return Survey(self.n_rows + other.n_rows, summaries, sample, keys[kept])


def first_survey(source: Source, steps: Pipeline, no_rows: Any, seed: int) -> Survey:
    """Draw the sample, and summarise for the steps that read the raw columns of `no_rows`."""
    return _survey(source, [ready for ready, _ in _ready((), steps, (), no_rows, {})], seed)


def _survey(source: Source, steps: list[Ready], seed: int | None) -> Survey:
    steps = [ready for ready in steps if summary_for(ready.step)]
    return source.reduce(partial(_of_partition, steps, source.splitter.schema, seed), Survey.merged)


def _of_partition(steps: list[Ready], schema: Schema, seed: int | None, raw: Raw) -> Survey:
    summaries = {
        ready.path: summary_for(ready.step).of(
            ready.step, ready.input_from(raw.columns["X"], schema)
        )
        for ready in steps
    }
    if seed is None:
        return Survey(len(raw.X), summaries, None, np.empty(0))
    keys = generator(seed, Stream.PARTITION, 5, raw.number).random(len(raw.X))
    kept = lowest(keys, TRANSFORMER_SAMPLE_ROWS)
    sample = Raw(raw.number, copy_rows(raw.X, kept), copy_rows(raw.y, kept))
    return Survey(len(raw.X), summaries, sample, keys[kept])


def fit_transformers(
    source: Source, steps: Pipeline, first: Survey, seed: int
) -> tuple[Pipeline, list[str]]:
    """Fit all steps, with a further pass whenever none can be fitted without one.

    Returns the fitted pipeline, and the names of what learnt only from the sample.
    """
    assert first.sample is not None
    sample, n_sampled = source.splitter.schema.padded(first.sample.X), len(first.sample.X)
    y = take_rows(first.sample.y, np.arange(len(sample)) % n_sampled)
    done: dict[Path, Any] = {}
    summaries, sampled = dict(first.summaries), []
    while () not in done:
        found, n_done = list(_ready((), steps, (), sample, done)), len(done)
        for ready, X in found:
            path, step = ready.path, ready.step
            if path in summaries:
                done[path] = summaries.pop(path).fit(step, X)
            elif not summary_for(step):
                done[path] = _fit_around(path, step, X, y, done, seed)
                check_row_wise([done[path]] * (not is_container(step)), X, Schema(), ON_DISK)
            if _selects_by_values(step):
                sampled.append("The function that selects a ColumnTransformer's columns")
            elif not (is_container(step) or isinstance(step, _LEARN_NOTHING)):
                name = "The formula" if type(step) is _FormulaEncoder else type(step).__name__
                sampled += [name] * (not learns_from_all_rows(done.get(path, step)))
        if len(done) == n_done:
            summaries.update(_survey(source, [ready for ready, _ in found], None).summaries)
    return done[()], list(dict.fromkeys(sampled))


def _selects_by_values(step: Any) -> bool:
    """Tell whether a user's function picks columns. It may read their values too."""
    keys = [entry[2] for entry in step.transformers] if isinstance(step, ColumnTransformer) else []
    return any(callable(key) and type(key) is not make_column_selector for key in keys)


def _ready(
    path: Path, step: Any, route: tuple[Any, ...], X: Any, done: dict[Path, Any]
) -> Iterator[tuple[Ready, Any]]:
    """Yield each step within this one that is ready to be fitted, with its input for the rows X.

    A step depends on the earlier steps of its pipeline, and a container on its children.
    """
    if path in done or (_selects_by_values(step) and not X.shape[0]):
        return
    if isinstance(step, Pipeline):
        earlier: list[Any] = []
        for name, child in children(step):
            if (*path, name) not in done:
                for fitted in earlier:
                    X = transformed(fitted, X)
                yield from _ready((*path, name), child, (*route, *earlier), X, done)
                return
            earlier.append(done[*path, name])
    elif is_container(step):
        waiting = [branch for branch in branches(step, X) if (*path, branch[0]) not in done]
        for name, child, key in waiting:
            own = (route, X) if key is None else ((*route, key), Columns(X).select(key).X)
            yield from _ready((*path, name), child, *own, done)
        if waiting:
            return
    if summary_for(step) and len(X.shape) != 2:
        raise InputError(f"{type(step).__name__} needs a table: give its column's name in a list.")
    yield Ready(path, step, route), X


def _fit_around(path: Path, step: Any, X: Any, y: Any, done: dict[Path, Any], seed: int) -> Any:
    """Fit a copy of the step on the sample. A container's children keep their fits in `done`."""
    copy = fitting.fresh_copy(step)
    pinned = [
        (child, type(child), done[*path, n]) for n, child in children(copy) if (*path, n) in done
    ]
    if not is_container(step):
        return fitting.fit_copy(copy, X, y, None, {}, generator(seed, Stream.POINT_FIT, 1))
    for child, kind, fitted in pinned:
        child.__class__ = _pinned(kind, fitted)
    try:
        copy.fit(fitting.copy_if_overwritten(X, step), y)
    finally:
        for child, kind, _ in pinned:
            child.__class__ = kind
    return copy


def _pinned(kind: type, fitted: Any) -> type:
    """Make a subclass of `kind` whose `fit` only copies the attributes of `fitted`.

    Containers clone their children before fitting them, which discards attributes but keeps the
    class. `fit` also restores the original class.
    """

    def fit(self: Any, X: Any, y: Any = None, **_: Any) -> Any:
        self.__class__ = kind
        vars(self).update({k: v for k, v in vars(fitted).items() if "output_config" not in k})
        return self

    def fit_transform(self: Any, X: Any, y: Any = None, **_: Any) -> Any:
        return fit(self, X).transform(X)

    return type(kind.__name__, (kind,), {"fit": fit, "fit_transform": fit_transform})


def columns_used(steps: Pipeline, splitter: Splitter) -> list[Any] | None:
    """Return the only columns that the pipeline reads, or None if it may need all of them.

    They are known if the first step is a ColumnTransformer that picks columns by name or type and
    drops the rest.
    """
    first = next((child for _, child in children(steps)), None)
    if splitter.template is None or first is None or type(first) is not ColumnTransformer:
        return None
    if first.remainder != "drop":
        return None
    template, used = splitter.template[splitter.columns], set()
    for _, _, key in first.transformers:
        if type(key) is make_column_selector:  # it might pick any column whose type is in doubt
            key = [*key(splitter.form(template)), *unsettled_columns(template)]
        names = [key] if isinstance(key, str) else key
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            return None
        for name in names:
            if name in splitter.template.columns and name not in template.columns:
                raise withheld_column(name)
            check_column(name, list(template.columns), "The transformer's column")
        used.update(names)
    return [name for name in template.columns if name in used]
