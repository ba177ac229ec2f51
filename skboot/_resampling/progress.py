"""Report a run's progress, on a progress bar and to scikit-learn's callbacks."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from skboot._resampling.loop import Observer

# Callbacks see a run as this many tasks, each 2% of its expected time. This is a judgement: with
# fewer a callback waits longer to stop the run, and with more the callbacks cost more time.
CALLBACK_TASKS_PER_RUN = 50


class _Unobserved:
    """A callback context that does nothing, for scikit-learn before 1.9, which has none."""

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
    """Yield the function that the run reports its progress to, and that says whether to stop.

    `context` is the callback context of the estimator's fit. A bar is shown if `verbose`.
    """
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
            while steps_done < int(CALLBACK_TASKS_PER_RUN * share_done) and not stop:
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
