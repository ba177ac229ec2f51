"""Fit a pipeline's transformers on data on disk.

Each pass summarises the input of those scalers, imputers and encoders whose earlier steps are
fitted. Any other step is fitted on a uniform sample, which the first pass draws.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import Binarizer, FunctionTransformer, Normalizer, PolynomialFeatures

from skboot._data.containers import check_column, is_pandas
from skboot._data.sources import Raw, Source
from skboot._problem.on_disk.column_statistics import Summary, needs_all_rows, summarise
from skboot._problem.on_disk.encoding import select
from skboot._problem.on_disk.scan import lowest
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array
from skboot._wrapped import fitting

# Steps that can't be fitted from summaries get a sample of this size, which is a judgement. The
# level of a median found from it has an SE of 0.5/√20,000 = 0.35%, and 100 columns take 16 MB.
TRANSFORMER_SAMPLE_ROWS = 20_000
_LEARN_NOTHING = (Binarizer, FrozenEstimator, FunctionTransformer, Normalizer, PolynomialFeatures)
Path = tuple[str, ...]  # the names that lead to a step through nested containers
Visit = Callable[[Path, Any, Any], None]  # takes a step that is ready to be fitted, and its input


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


def survey(source: Source, steps: Pipeline, done: dict[Path, Any], seed: int | None) -> Survey:
    """Summarise in one pass the input of each step that is ready and needs all rows.

    `done` holds the steps that are fitted already. With a `seed`, the pass also draws the sample.
    """
    return source.reduce(partial(_survey_partition, steps, done, seed), Survey.merged)


def _survey_partition(steps: Pipeline, done: dict[Path, Any], seed: int | None, raw: Raw) -> Survey:
    summaries = {}

    def visit(path: Path, step: Any, X: Any) -> None:
        if needs_all_rows(step):
            summaries[path] = summarise(step, X)

    _walk((), steps, raw.X, done, visit)
    if seed is None:
        return Survey(len(raw.X), summaries, None, np.empty(0))
    keys = generator(seed, Stream.PARTITION, 5, raw.number).random(len(raw.X))
    kept = lowest(keys, TRANSFORMER_SAMPLE_ROWS)
    return Survey(len(raw.X), summaries, Raw(raw.number, raw.X, raw.y).take(kept), keys[kept])


def fit_transformers(
    source: Source, steps: Pipeline, first: Survey, seed: int
) -> tuple[Pipeline, list[str]]:
    """Fit all steps, with a further pass whenever none can be fitted without one.

    Returns the fitted pipeline, and the class names of the steps that learnt only from the sample.
    """
    assert first.sample is not None
    done: dict[Path, Any] = {}
    summaries, sampled, sample = dict(first.summaries), [], first.sample

    def visit(path: Path, step: Any, X: Any) -> None:
        if path in summaries:
            done[path] = summaries.pop(path).fit(step, X)
        elif not needs_all_rows(step):
            done[path] = _fit_around(path, step, X, sample.y, done, seed)
            if not (_is_container(step) or isinstance(step, _LEARN_NOTHING)):
                sampled.append(type(step).__name__)

    while () not in done:
        n_done = len(done)
        _walk((), steps, sample.X, done, visit)
        if len(done) == n_done:
            summaries.update(survey(source, steps, done, None).summaries)
    return done[()], list(dict.fromkeys(sampled))


def _is_container(step: Any) -> bool:
    return isinstance(step, Pipeline | ColumnTransformer | FeatureUnion)


def _children(step: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name and estimator of each step directly inside a container."""
    listed = getattr(step, "steps", None) or getattr(step, "transformer_list", None)
    if isinstance(step, ColumnTransformer):
        listed = [*step.transformers, ("remainder", step.remainder)]
    for name, child, *_ in listed if listed and _is_container(step) else ():
        if hasattr(child, "fit"):
            yield name, child


def branches(step: Any, X: Any) -> Iterator[tuple[str, Any, Any]]:
    """Yield (name, child, input) for each child of a ColumnTransformer or FeatureUnion.

    Children that get no columns are skipped.
    """
    if isinstance(step, FeatureUnion):
        yield from ((name, child, X) for name, child in _children(step))
        return
    keys = {name: key(X) if callable(key) else key for name, _, key in step.transformers}
    positions = np.arange(X.shape[1])[None]
    numbered = type(X)(positions, columns=X.columns) if is_pandas(X) else positions
    used = [np.ravel(select(numbered, key)) for key in keys.values()]
    keys["remainder"] = np.setdiff1d(positions, np.concatenate([[], *used]))
    for name, child in _children(step):
        if 0 not in (columns := select(X, keys[name])).shape[1:]:
            yield name, child, columns


def _walk(path: Path, step: Any, X: Any, done: dict[Path, Any], visit: Visit) -> None:
    """Call `visit` on each step that is ready: it isn't fitted, but all that it depends on is.

    A step depends on the earlier steps of its pipeline, and a container on its children.
    """
    if path in done:
        return
    if isinstance(step, Pipeline):
        earlier: list[Any] = []
        for name, child in _children(step):
            if (*path, name) not in done:
                for fitted in earlier:
                    X = fitted.transform(fitting.copy_if_overwritten(X, fitted))
                return _walk((*path, name), child, X, done, visit)
            earlier.append(done[*path, name])
    elif _is_container(step):
        waiting = [branch for branch in branches(step, X) if (*path, branch[0]) not in done]
        for name, child, columns in waiting:
            _walk((*path, name), child, columns, done, visit)
        if waiting:
            return
    visit(path, step, X)


def _fit_around(path: Path, step: Any, X: Any, y: Any, done: dict[Path, Any], seed: int) -> Any:
    """Fit a copy of the step on the sample. A container's children keep their fits in `done`."""
    copy = fitting.fresh_copy(step)
    pinned = [
        (child, type(child), done[*path, n]) for n, child in _children(copy) if (*path, n) in done
    ]
    if not _is_container(step):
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


def columns_used(steps: Pipeline, template: Any) -> list[Any] | None:
    """Return the only columns that the pipeline reads, or None if it may need all of them.

    They are known if the first step is a ColumnTransformer that picks columns by name or type and
    drops the rest. `template` is an empty frame with the table's columns.
    """
    first = next((child for _, child in _children(steps)), None)
    if template is None or not isinstance(first, ColumnTransformer) or first.remainder != "drop":
        return None
    used: set[Any] = set()
    for _, _, key in first.transformers:
        key = key(template) if isinstance(key, make_column_selector) else key
        names = [key] if isinstance(key, str) else key
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            return None
        for name in names:
            check_column(name, list(template.columns), "The transformer's column")
        used.update(names)
    return [name for name in template.columns if name in used]
