"""The warning class, and the findings that become warnings."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress

import numpy as np

from skboot._typing import Array

# This is a judgement: 20 names fill two or three lines, and more would bury the message.
_MOST_NAMES_IN_A_MESSAGE = 20


class BootstrapWarning(UserWarning):
    """The class of every warning from skboot. It means that a result is less sure than it looks.

    Examples
    --------
    >>> import warnings
    >>> from skboot import BootstrapSE
    >>> with warnings.catch_warnings(action="ignore", category=BootstrapWarning):
    ...     model = BootstrapSE().fit([[i] for i in range(100)], range(100))
    >>> model.diagnostics_.flags
    ('perfect_fit',)
    """


@dataclass(frozen=True)
class Finding:
    """The result of a check, with a flag for programs and a message for people.

    A finding with a flag becomes a warning, and one without is a note. The other fields are boolean
    masks of shape (params,), or False for no parameter.
    """

    flag: str | None
    message: str
    named: Array | bool = False  # the parameters whose SEs the message puts in doubt
    unknown: Array | bool = False  # the parameters that it leaves without an SE
    about: Array | bool = False  # others that it mentions, without putting their SEs in doubt

    @property
    def marked(self) -> Array:
        """The mask of all parameters that the message mentions, which the summary marks."""
        return np.logical_or(self.named, self.about)


def list_names(names: Iterable[str], selected: Iterable[object]) -> str:
    """Quote the selected names, cutting a long list short."""
    chosen = list(compress(names, selected))
    text = ", ".join(f"'{name}'" for name in chosen[:_MOST_NAMES_IN_A_MESSAGE])
    hidden = len(chosen) - _MOST_NAMES_IN_A_MESSAGE
    return f"{text} and {hidden} more" if hidden > 0 else text
