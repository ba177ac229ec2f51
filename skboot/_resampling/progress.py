"""Show a run's progress: a bar, and scikit-learn's callbacks."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from skboot._resampling.loop import Observer

STEPS = 50  # the callback tasks in a run; each is an equal share of its expected length


class _Unobserved:
    """Stands in for a callback context before scikit-learn 1.9."""

    def subcontext(self, task_name: str) -> "_Unobserved":
        return self

    def call_on_fit_task_begin(self, **_: Any) -> bool:
        return False

    call_on_fit_task_end = call_on_fit_task_begin


try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:

    class CallbackSupportMixin:  # type: ignore[no-redef]
        def _init_callback_context(self, max_subtasks: int) -> _Unobserved:
            return _Unobserved()

    def with_callbacks(fit: Any) -> Any:
        return fit


@contextmanager
def observing(estimator: Any, context: Any, verbose: int) -> Iterator[Observer]:
    """`context` is the callback context of the estimator's fit."""
    with ExitStack() as stack:
        bar = stack.enter_context(_bar()) if verbose else None
        steps_done = 0

        def observe(share_done: float, seconds_left: float, error: float) -> bool:
            nonlocal steps_done
            if bar is not None:
                reached = "" if math.isnan(error) else f", error {error:.1%}"
                bar.n = max(bar.n, round(100 * share_done))
                bar.set_description_str(f"{seconds_left:.1f} s left{reached}")
            stop = False
            while steps_done < int(STEPS * share_done) and not stop:
                step = context.subcontext(task_name="resample")
                step.call_on_fit_task_begin(estimator=estimator)
                stop = step.call_on_fit_task_end(estimator=estimator)
                steps_done += 1
            return stop

        yield observe


def _bar() -> Any:
    # In a notebook without ipywidgets, `tqdm.auto` warns before it falls back on text.
    tqdm = import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm

    return tqdm(total=100, desc="calibrating", bar_format="skboot {percentage:3.0f}%|{bar}| {desc}")
