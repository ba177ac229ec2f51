"""Change process-wide settings safely while several threads are fitting.

`warnings.catch_warnings` saves and restores global state. Threads that overlap therefore restore
each other's state, and can leave all warnings silenced for the rest of the process.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Generic, TypeVar

Value = TypeVar("Value")
_thread = threading.local()


class Shared(Generic[Value]):
    """A context manager that threads share: the first to arrive enters it, and the last exits."""

    def __init__(self, make: Callable[[], AbstractContextManager[Value]]) -> None:
        self._make, self._lock, self._users, self._stack = make, threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[Value]:
        with self._lock:
            if not self._users:
                self._value = self._stack.enter_context(self._make())
            self._users += 1
        try:
            yield self._value
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()


class _WhileRecording(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return getattr(_thread, "caught", None) is not None


class _Recorded(Warning, metaclass=_WhileRecording):
    """A filter on this category matches every warning, but only in a thread that is recording."""


@contextmanager
def _hooked() -> Iterator[None]:
    """Send a recording thread's warnings to its list, and show other threads' as usual."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def record_or_show(message, *where):  # type: ignore[no-untyped-def]
            if (caught := getattr(_thread, "caught", None)) is None:
                show(message, *where)
            else:
                caught.append(message)

        warnings.showwarning = record_or_show
        yield


# A run holds this from start to end. Its exit then also repairs the global state that estimators
# can leave behind when they call `catch_warnings` on several threads.
warning_hook = Shared(_hooked)


@contextmanager
def recorded_warnings() -> Iterator[list[Warning]]:
    """Collect this thread's warnings, in place of showing them or raising them."""
    outer, caught = getattr(_thread, "caught", None), list[Warning]()
    with warning_hook():
        warnings.simplefilter("always", _Recorded)  # ahead of any filter added in the meantime
        _thread.caught = caught
        try:
            yield caught
        finally:
            _thread.caught = outer
