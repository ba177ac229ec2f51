"""Time the little fits that test an estimator, and give up when they would overrun the budget."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from skboot._budget import Budget, OutOfTime, Stage

# A probe takes 14 fits for an estimator without a `tol`, and up to about 30 for one with it.
FITS_TO_TEST = 30
_SHORTEST_FIT = 1e-9  # seconds; above zero, so that no fit starts once the time is up


class Pace:
    """What fits of some number of rows take, from those seen so far."""

    def __init__(self, budget: Budget, full_fit: tuple[int, float], is_guide: bool) -> None:
        """`full_fit` is the point fit's rows and seconds. It `is_guide` to a refit of all rows
        unless it did more than a refit does, as a search or a pass over data on disk."""
        self.budget, self.full_fit, self.is_guide = budget, full_fit, is_guide
        self._fits: list[tuple[float, int]] = []  # seconds and rows
        self._by_stage: dict[Stage, list[float]] = defaultdict(list)

    @property
    def little_fit(self) -> tuple[int, float] | None:
        """The rows and seconds of the median among the smallest fits, which a first fit's imports
        don't sway."""
        if not self._fits:
            return None
        fewest = min(n_rows for _, n_rows in self._fits)
        smallest = sorted(fit for fit in self._fits if fit[1] < 2 * fewest)
        seconds, n_rows = smallest[(len(smallest) - 1) // 2]
        return n_rows, seconds

    def seconds_for(self, n_rows: float) -> float:
        """On the line from the little fit to the full fit; without both, in proportion to rows."""
        all_rows, full_seconds = self.full_fit
        if self.little_fit is None:
            return full_seconds * n_rows / all_rows
        few_rows, seconds = self.little_fit
        per_row = seconds / few_rows
        if self.is_guide and all_rows > 2 * few_rows:
            per_row = max(full_seconds - seconds, 0) / (all_rows - few_rows)
        return seconds + per_row * max(n_rows - few_rows, 0)

    @contextmanager
    def timing(self, stage: Stage, n_rows: int, n_expected: int = 1) -> Iterator[None]:
        """Around one of about `n_expected` fits. Raises `OutOfTime` in place of starting it."""
        budget, earlier = self.budget, self._by_stage[stage]
        all_rows, full_seconds = self.full_fit
        if self.little_fit is None:
            # Nothing is known but the full fit. Few solvers are slower than quadratic in the rows.
            price = typical = self.is_guide * full_seconds * min(n_rows / all_rows, 1) ** 2
            at_most = full_seconds
        else:
            price, typical = self.seconds_for(n_rows), self.little_fit[1]
            at_most = max(price, typical)
        # The first fits may be slow by chance, so they alone decide only if they are very slow.
        n_ahead = max(min(n_expected, 4 * max(len(earlier), 1)) - len(earlier) - 1, 0)
        if not budget.allows(stage, max(price + n_ahead * typical, _SHORTEST_FIT), sum(earlier)):
            # Fits on repeated rows, or with a tighter tol, take a few times as long as these.
            budget.skip(stage, 3 * n_expected * at_most)
            raise OutOfTime
        before = budget.clock()
        yield
        earlier.append(seconds := budget.clock() - before)
        self._fits.append((seconds, max(n_rows, 1)))
        budget.has_lost_a_fit |= seconds > budget.seconds
