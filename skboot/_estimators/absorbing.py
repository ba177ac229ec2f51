"""Remove the effects of factors from columns, and count what that costs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skboot._typing import Array

# `within` stops at this relative residual. Its own default, 1e-8, leaves errors of 1e-6 in the
# coefficients of badly connected panels.
_DEMEANING_TOLERANCE = 1e-9
_MOST_DEMEANING_STEPS = 10_000  # a safeguard: 10 to 100 are usual
# Of its sum of squares. Demeaning leaves an error far below this, and real variation more.
_SHARE_LEFT_OF_AN_EXPLAINED_COLUMN = 1e-9


@dataclass(frozen=True)
class Factors:
    """The levels of some rows. Each factor's codes run from 0, and every one of them occurs."""

    codes: list[Array]
    levels: list[Any]  # for each factor, a pandas Index of its labels by their codes

    def __getitem__(self, rows: Array) -> "Factors":
        """Keep the rows of this mask, and the levels that they have."""
        if rows.all():
            return self
        codes, levels = [], []
        for own, labels in zip(self.codes, self.levels, strict=True):
            is_present = np.bincount(own[rows], minlength=len(labels)) > 0
            codes.append((np.cumsum(is_present) - 1)[own[rows]])
            levels.append(labels[is_present])
        return Factors(codes, levels)

    def in_levels_without(self, is_marked: Array) -> Array:
        """(rows,): whether one of a row's levels has no marked row."""
        return np.any([(np.bincount(own, is_marked) == 0)[own] for own in self.codes], axis=0)

    def singletons(self) -> Array:
        """(rows,): those that are alone in a level, or become so once such rows are dropped."""
        is_kept = np.ones(self.codes[0].size, dtype=bool)
        while True:
            alone = [(np.bincount(own, is_kept) == 1)[own] for own in self.codes]
            if not (found := is_kept & np.any(alone, axis=0)).any():
                return ~is_kept
            is_kept &= ~found

    def demeaned(self, columns: Array, weights: Array | None) -> tuple[Array, list[Array]]:
        """Regress the columns on the factors' dummies, by weighted least squares.

        Return the residuals, and each factor's coefficients in the shape (levels, columns).
        """
        try:
            import within
        except ImportError:
            raise ImportError(
                "FixedEffects needs the package within-py. Install skboot with the extra 'panel', "
                "or run: pip install within-py"
            ) from None
        # The tolerance is relative, so a large mean would swamp the rest of a column.
        centre = np.average(columns, axis=0, weights=weights)
        solved = within.solve_batch(
            np.array(self.codes, dtype=np.uint32).T,
            np.subtract(columns, centre, order="F"),
            weights,
            within.LsmrOptions(tol=_DEMEANING_TOLERANCE, maxiter=_MOST_DEMEANING_STEPS),
        )
        if not all(solved.converged):
            raise ValueError(
                f"Removing the fixed effects didn't converge in {_MOST_DEMEANING_STEPS:,} steps. "
                "Few rows may link the factors' levels, or the weights may differ hugely. Absorb "
                "fewer factors, or keep only the best connected part of the data."
            )
        effects = np.split(solved.x, np.cumsum([len(labels) for labels in self.levels])[:-1])
        return solved.demeaned, [effects[0] + centre, *effects[1:]]


def read_factors(columns: list[list[Any]], names: list[Any]) -> Factors:
    """Each factor is one or more columns. Several give a level for each of their combinations."""
    import pandas as pd

    codes, levels = [], []
    for own, name in zip(columns, names, strict=True):
        each = [pd.factorize(column) for column in own]
        if any((found < 0).any() for found, _ in each):
            raise ValueError(f"The absorbed column {name!r} has missing values. Drop those rows.")
        combined, labels = each[0][0], pd.Index(np.asarray(each[0][1]))
        for found, distinct in each[1:]:
            combined = pd.factorize(combined * len(distinct) + found)[0]
        if len(own) > 1:
            example = np.empty(combined.max() + 1, np.intp)
            example[combined] = np.arange(combined.size)
            labels = pd.MultiIndex.from_arrays([np.asarray(column)[example] for column in own])
        codes.append(combined)
        levels.append(labels)
    return Factors(codes, levels)


def check_same_kind(name: str, known: Any, new: Any) -> None:
    """Refuse labels such as "1999" in place of 1999, which would all pass for new levels."""
    for position in range(known.nlevels):
        before, now = (labels.get_level_values(position) for labels in (known, new))
        if _kind_of(before) != _kind_of(now) and set(now).isdisjoint(before):
            raise ValueError(
                f"The absorbed column {name!r} held {_kind_of(before)} in fit, but now holds "
                f"{_kind_of(now)}. Convert it."
            )


def _kind_of(labels: Any) -> str:
    kind = labels.inferred_type
    if kind.startswith("date"):
        return "dates with a time zone" if getattr(labels, "tz", None) else "dates"
    return {"string": "text", "period": "periods", "interval": "intervals"}.get(kind, "numbers")


def are_explained(X: Array, demeaned: Array, weights: Array | None) -> Array:
    """(columns,): whether the effects leave nothing of a column's variance."""
    weights = np.ones(len(X)) if weights is None else weights
    left = np.einsum("i,ij,ij->j", weights, demeaned, demeaned)
    centred = X - X[0]  # which makes a constant column exactly 0
    total = np.einsum("i,ij,ij->j", weights, centred, centred)
    total -= (weights @ centred) ** 2 / weights.sum()
    return (left <= _SHARE_LEFT_OF_AN_EXPLAINED_COLUMN * total) | (total <= 0)
