"""Run tasks on threads or through joblib, and hand their results back in order."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from joblib import Parallel, cpu_count, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController

from skboot._recording import Shared

Task = TypeVar("Task")
Result = TypeVar("Result")

# Processes that don't answer within this time are taken to be still starting. This is a judgement:
# a shorter wait mistakes idle processes for starting ones, and a longer one is time lost.
_SECONDS_FOR_WORKERS_TO_ANSWER = 0.05


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _one_blas_thread() -> Iterator[int]:
    """Limit BLAS to one thread, and yield the number that it had, for the caller's own threads."""
    n_threads = max((pool["num_threads"] for pool in _blas().info()), default=1)
    with _blas().limit(limits=1):
        yield n_threads


# One BLAS thread also keeps the order of sums, and so the digits, the same for any n_jobs.
single_threaded_blas = Shared(_one_blas_thread)


def threaded_blas(n_threads: int) -> AbstractContextManager[Any]:
    """Give BLAS threads again inside `single_threaded_blas`, while no workers are running."""
    return _blas().limit(limits=n_threads)


def on_threads(
    function: Callable[[Task], Result], tasks: Iterable[Task], n_threads: int
) -> Generator[Result, None, None]:
    """Yield `function(task)` for each task in order, reading only a few tasks ahead."""
    if n_threads == 1:
        yield from map(function, tasks)
        return
    pool = ThreadPoolExecutor(n_threads)
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(function, task))
            if len(pending) > n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class Workers:
    """The threads, or joblib's workers if `uses_joblib`, that run the tasks."""

    count: int
    uses_joblib: bool

    @classmethod
    def for_arrays(cls, n_jobs: int | None, blas_threads: int) -> "Workers":
        """Use threads, since NumPy releases the GIL. The default is as many as BLAS had."""
        return cls(
            blas_threads if n_jobs is None else min(effective_n_jobs(n_jobs), cpu_count()), False
        )

    @classmethod
    def for_refits(cls, n_jobs: int | None) -> "Workers":
        count = effective_n_jobs(n_jobs)
        return cls(count, count > 1)

    def map(
        self,
        function: Callable[[Any, Task], Result],
        shared: Any,
        tasks: Iterator[Task],
        hurry: bool,
    ) -> Generator[Result, None, None]:
        """Yield `function(shared, task)` for each task, in order.

        `shared` is a separate argument so that joblib can send it only once. Processes take seconds
        to start, so in a `hurry` the calling process runs tasks itself until they are ready.
        """
        if not self.uses_joblib:
            yield from on_threads(lambda task: function(shared, task), tasks, self.count)
            return
        if hurry:
            roll_call = self._parallel()(delayed(_report_ready)() for _ in range(self.count))
            waiter = threading.Thread(target=_wait_for, args=(roll_call,), daemon=True)
            waiter.start()
            waiter.join(_SECONDS_FOR_WORKERS_TO_ANSWER)
            while waiter.is_alive():
                if (task := next(tasks, None)) is None:
                    return
                yield function(shared, task)
        yield from self._parallel()(delayed(function)(shared, task) for task in tasks)

    def _parallel(self) -> Any:
        options = {"return_as": "generator", "batch_size": 1, "max_nbytes": "256K"}
        try:
            return Parallel(self.count, **options)
        except ValueError:  # "multiprocessing" can't hand back results as they come
            return Parallel(self.count, backend="loky", **options)


def _report_ready() -> None:
    """Do nothing. A worker must import skboot to unpickle this, and is then ready for tasks."""


def _wait_for(results: Iterable[None]) -> None:
    with suppress(Exception):  # a broken pool raises again, in the caller's thread, when it is used
        deque(results, maxlen=0)
