"""Stream a polars LazyFrame anew for each pass. No pass relies on another's order of rows."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import polars as pl

from skboot._data.frames import Form
from skboot._data.sources import (
    Named,
    Raw,
    Result,
    Source,
    Splitter,
    columns_read,
    failed_read,
    no_rows,
)
from skboot._workers import on_threads

# A partition holds 24 MB of float64. This is a judgement: smaller ones cost more overhead, and
# larger ones take more memory in every thread.
_POLARS_PARTITION_CELLS = 3_000_000
# Each thread holds one partition, so this bounds the raw rows in work at about 200 MB.
_MOST_POLARS_THREADS = 8


class PolarsSource(Source):
    def __init__(self, X: Any, columns: list[Any], given: dict[str, Any]) -> None:
        if tuple(map(int, pl.__version__.split(".")[:2])) < (1, 37):
            raise ImportError(
                f"A LazyFrame needs polars 1.37 or later: {pl.__version__} ends a stream in "
                "silence when it can't read on, so rows could be lost. Upgrade polars, or pass "
                "X.collect()."
            )
        for role, value in given.items():
            if value is not None and not isinstance(value, Named):
                names = "a list of the names" if role == "replicate_weights" else "the name of one"
                raise ValueError(
                    f"With a LazyFrame, {role} must be {names} of its columns, since its "
                    "rows may come in another order each time."
                )
        named = {role: value for role, value in given.items() if value is not None}
        self._query = X.select(pl.selectors.by_name(columns_read(columns, named)))
        schema = self._query.collect_schema()
        self._rows = max(_POLARS_PARTITION_CELLS // len(schema), 1)
        self.splitter = Splitter(pl.DataFrame(schema=schema), columns, named)
        self.n_workers = min(pl.thread_pool_size(), _MOST_POLARS_THREADS)

    def _batches(self) -> Iterator[Any]:
        """Yield partitions of a fixed length, however polars cuts its stream.

        The draws depend on the partitions, so this makes a seed give the same results each time.
        """
        waiting = None
        with _naming_failed_reads():
            for batch in self._query.collect_batches(chunk_size=self._rows, engine="streaming"):
                waiting = batch if waiting is None else pl.concat([waiting, batch])
                while waiting.height >= self._rows:
                    yield waiting[: self._rows]
                    waiting = waiting[self._rows :]
        if waiting is not None:
            yield waiting

    def _results(self, function: Callable[[Raw], Any]) -> Iterator[Any]:
        def apply(task: tuple[int, Any]) -> Any:
            raw = self.splitter(task[0], task[1].rechunk())
            return None if raw is None else function(raw)

        results = on_threads(apply, enumerate(self._batches()), self.n_workers)
        return (result for result in results if result is not None)

    def settle(self, form: Form) -> Source:
        super().settle(form)
        kinds = pl.selectors.string(include_categorical=True) | pl.selectors.enum()
        names = self.splitter.template[self.splitter.columns].select(kinds).columns
        texts, query = dict[str, str](), self._query.select(pl.selectors.by_name(names))
        while names:  # each short read finds text for at least one more column
            has_text = pl.any_horizontal(pl.selectors.by_name(names).is_not_null())
            with _naming_failed_reads():
                rows = query.filter(has_text).head(1).collect(engine="streaming")
            texts |= {name: rows[name][0] for name in names if rows[name].count()}
            names = [name for name in names if name not in texts and rows.height]
        self.splitter = replace(self.splitter, schema=replace(self.splitter.schema, texts=texts))
        return self

    def narrowed(self, columns: list[Any]) -> Source:
        return PolarsSource(self._query, columns, {})

    def reduce_once(
        self, function: Callable[[Raw], Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        # Two results are merged when they cover equally many partitions, as in a merge sort. A
        # result that grows with the data is then copied log(partitions) times, not once for each.
        levels: list[tuple[int, Result]] = []
        for result in self._results(function):
            size = 1
            while levels and levels[-1][0] == size:
                size, result = 2 * size, merge(levels.pop()[1], result)
            levels.append((size, result))
        if not levels:
            raise no_rows()
        return reduce(merge, (result for _, result in levels))

    def delayed(self, function: Callable[[Raw], Any], folder: str) -> list[Any]:
        import dask

        tasks = []
        for number, result in enumerate(self._results(function)):
            path = Path(folder) / str(number)
            path.write_bytes(pickle.dumps(result))
            tasks.append(dask.delayed(partial(_load, path))())
        return tasks

    def compute(self, tasks: list[Any]) -> list[Any]:
        import dask

        return list(dask.compute(*tasks, scheduler="threads"))  # the files are on this machine


@contextmanager
def _naming_failed_reads() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, OSError) as error:
        raise failed_read(error) from error


def _load(path: Path) -> Any:
    return pickle.loads(path.read_bytes())
