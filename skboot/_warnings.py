"""The warning class, and the findings that become warnings."""

from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

_MOST_NAMES_SHOWN = 20


class BootstrapWarning(UserWarning):
    """Base of every warning from skboot: a result is less sure than it looks."""


class Finding(NamedTuple):
    """One reason for doubt: a flag for programs and a message for people."""

    flag: str
    message: str


def list_names(names: Iterable[str], selected: Iterable[object]) -> str:
    """Quote the selected names, cutting a long list short."""
    chosen = list(compress(names, selected))
    text = ", ".join(f"'{name}'" for name in chosen[:_MOST_NAMES_SHOWN])
    hidden = len(chosen) - _MOST_NAMES_SHOWN
    return f"{text} and {hidden} more" if hidden > 0 else text
