"""The warning class, and the findings that become warnings."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress

import numpy as np

from skboot._typing import Array

_MOST_NAMES_SHOWN = 20


class BootstrapWarning(UserWarning):
    """Base of every warning from skboot: a result is less sure than it looks."""


@dataclass(frozen=True)
class Finding:
    """One reason for doubt: a flag for programs and a message for people. A note has no flag."""

    flag: str | None
    message: str
    named: Array | bool = False  # (params,): those that the message names
    unknown: Array | bool = False  # (params,): those that it leaves without an SE
    about: Array | bool = False  # (params,): others that it names, though their SEs will settle

    @property
    def marked(self) -> Array:
        return np.logical_or(self.named, self.about)


def list_names(names: Iterable[str], selected: Iterable[object]) -> str:
    """Quote the selected names, cutting a long list short."""
    chosen = list(compress(names, selected))
    text = ", ".join(f"'{name}'" for name in chosen[:_MOST_NAMES_SHOWN])
    hidden = len(chosen) - _MOST_NAMES_SHOWN
    return f"{text} and {hidden} more" if hidden > 0 else text
