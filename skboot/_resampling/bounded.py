"""Run a fixed list of tasks, unless their pace shows that they would overrun their stage."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from skboot._budget import ALWAYS_ALLOWED_SECONDS, Budget, Stage
from skboot._workers import Result, Task, Workers

# Of the stage's time. Until so much has passed, the first tasks may only be slow with start-up.
_SHARE_BEFORE_JUDGING = 0.1


def run_within(
    budget: Budget,
    stage: Stage,
    workers: Workers,
    function: Callable[[Any, Task], Result],
    shared: Any,
    tasks: Sequence[Task],
) -> list[Result] | None:
    """`function(shared, task)` for each task; or None, with the stage recorded as skipped."""
    started, allowed = budget.clock(), budget.available(stage)
    results: list[Result] = []
    is_abandoned = False

    def issued() -> Iterator[Task]:
        for task in tasks:
            if is_abandoned:
                return
            yield task

    # Tasks under way are waited for, since closing joblib's generator would kill its workers.
    for result in workers.map(function, shared, issued(), hurry=True):
        results.append(result)
        elapsed = budget.clock() - started
        projected = elapsed * len(tasks) / len(results)
        is_abandoned |= (
            elapsed > max(_SHARE_BEFORE_JUDGING * allowed, ALWAYS_ALLOWED_SECONDS)
            and projected > allowed
        )
    if len(results) == len(tasks):
        return results
    budget.skip(stage, projected)
    return None
