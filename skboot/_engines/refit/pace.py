"""Give up testing an estimator whose little fits would take the budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass

FITS_TO_TEST = 30  # about as many as the probe and the timings take


class TooSlow(Exception):
    """Its arguments are the rows of a little fit, and its seconds."""


@dataclass
class Pace:
    clock: Callable[[], float]
    allowed: float = math.inf  # seconds, for all the tests
    n_fits: int = 0
    seconds: float = 0.0

    def check(self, n_rows: int, seconds: float) -> None:
        """Told of each little fit."""
        self.n_fits, self.seconds = self.n_fits + 1, self.seconds + seconds
        each = self.seconds / self.n_fits
        # A first fit may be slow with imports, so it alone decides only if it is very slow.
        if each * max(min(FITS_TO_TEST, 4 * self.n_fits), self.n_fits + 1) > self.allowed:
            raise TooSlow(n_rows, each)
