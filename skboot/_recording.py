"""Change process-wide settings safely while several threads fit.

`warnings.catch_warnings` saves and restores global state, so threads that overlap restore each
other's, and can leave the process deaf to warnings.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Generic, TypeVar

Value = TypeVar("Value")
_thread = threading.local()


class Shared(Generic[Value]):
    """A context that the first of its overlapping users enters, and the last one leaves."""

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
    """In a filter, it matches every warning of a thread that records, and no other thread's."""


@contextmanager
def _hooked() -> Iterator[None]:
    with warnings.catch_warnings():
        show = warnings.showwarning

        def record_or_show(message, *where):  # type: ignore[no-untyped-def]
            if (caught := getattr(_thread, "caught", None)) is None:
                show(message, *where)
            else:
                caught.append(message)

        warnings.showwarning = record_or_show
        yield


# Held around a whole run, it also undoes what estimators' own `catch_warnings` leave on threads.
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
