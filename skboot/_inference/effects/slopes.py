"""Differentiate the model's features by one raw column, row by row, through any transformers.

Each row is evaluated at two points near its own value. If the two difference quotients of a feature
agree, the feature is smooth there. Other rows lie at a jump or a kink, or need a smaller step. They
are tried again with smaller steps, on each side separately.
"""

from dataclasses import dataclass

import numpy as np

from skboot._inference.effects.moving import (
    FINE_STEP,
    Mover,
    differing,
    features_of,
    representable,
)
from skboot._inference.effects.table import Table, in_days
from skboot._typing import Array, Matrix

# Quotients that differ by this share leave an error of about its square.
_LARGEST_GAP_BETWEEN_QUOTIENTS = 3e-3
# A slope below this, times a feature's size over the column's SD, is rounding error: it is ten
# times what the smallest step leaves.
_SLOPE_LOST_TO_ROUNDING = 1e-6
# Each further try divides the step by this. Ten tries reach 1e-19 of the column's SD, which is
# enough for log1p at zero in a column of any real amounts.
_STEP_REDUCTION = 16
_TRIES_WITH_SMALLER_STEPS = 10


@dataclass(frozen=True)
class Derivatives:
    features: Array  # (m,): the positions of the features that move with the column
    values: Array  # (rows, m); 0 in the rows that are `failed`, or that lack a value
    failed: Array  # (rows,): whether no finite slope was found


@dataclass(frozen=True)
class Stepper:
    """How a column's slopes are found."""

    mover: Mover
    share: float | None = FINE_STEP  # of a value, for its step; None if no feature needs that
    by_units: tuple[int, ...] = ()  # features that see only whole numbers, or whole days

    def derivatives(self, table: Table, base: Matrix) -> Derivatives:
        """Differentiate `base`, the design of the table."""
        values = self.mover.values(table)
        is_known = self.mover.is_known(values)
        features, slopes = np.empty(0, np.intp), np.empty((len(table), 0))
        if self.share is not None:
            features, slopes = self._by_small_steps(table, values, base, self.share)
        if self.by_units:
            own = np.array(self.by_units)
            features = np.append(features, own)
            slopes = np.hstack([slopes, self._by_whole_units(table, values, base, own)])
        slopes[~is_known] = 0
        failed = ~np.isfinite(slopes.sum(axis=1))
        slopes[failed] = 0
        return Derivatives(features, slopes, failed)

    def _by_small_steps(
        self, table: Table, values: Array, base: Matrix, share: float
    ) -> tuple[Array, Array]:
        """Return the features that move, and their slopes (rows, features), NaN where unknown."""
        steps = self.mover.steps(values, share)
        can_fall, can_rise = self.mover.room(values, 9 * steps)
        # The distances differ, so that the two quotients disagree at a symmetric jump.
        multiples = np.where(can_fall, -3, 3), np.where(can_rise, 5, -5)
        (first, a), (second, b) = (self.mover.moved(table, values, m * steps) for m in multiples)
        is_moved = differing(first, base) | differing(second, base)
        if first is None and second is None:  # any one feature serves to carry the NaNs
            return np.zeros(1, np.intp), np.full((len(table), 1), np.nan)
        is_moved[list(self.by_units)] = False
        features = np.flatnonzero(is_moved)
        centre = features_of(base, features, len(table))
        size = np.abs(centre).max(axis=0, initial=0)
        noise = _SLOPE_LOST_TO_ROUNDING * size / self.mover.scale(values)
        with np.errstate(all="ignore"):
            q_a, q_b = (
                (features_of(moved, features, len(table)) - centre) / offsets[:, None]
                for moved, offsets in ((first, a), (second, b))
            )
            slopes = _at_zero(q_a, q_b, a, b)
            is_open = ~_agree(q_a, q_b, noise) & (steps > 0)[:, None]
        if is_open.any():
            rows = np.flatnonzero(is_open.any(axis=1))
            quotients = q_a[rows], q_b[rows]
            found = self._by_sides(table.take(rows), steps[rows], features, noise, *quotients)
            slopes[rows] = np.where(is_open[rows], found, slopes[rows])
        return features, slopes

    def _by_sides(
        self, table: Table, steps: Array, features: Array, noise: Array, q_a: Array, q_b: Array
    ) -> Array:
        """Return slopes (rows, features) that don't use the row's own value; NaN if none is found.

        Each side is evaluated at three points, and counts if its two quotients agree. So a jump at
        the value is left out, and a kink gets the mean of its two slopes.
        """
        assert self.share is not None
        values = self.mover.values(table)
        slopes, rows = np.full(q_a.shape, np.nan), np.arange(len(table))
        # A slope that vanishes as the step shrinks, as that of x^2 at zero does, counts as settled.
        smaller = np.nan_to_num(np.fmin(np.abs(q_a), np.abs(q_b)))
        allowed = noise + _LARGEST_GAP_BETWEEN_QUOTIENTS * smaller
        for _ in range(_TRIES_WITH_SMALLER_STEPS):
            own, part = values[rows], table.take(rows)
            sides = [
                self._one_side(part, own, sign * 3 * steps, room, features, allowed[rows])
                for sign, room in zip((-1, 1), self.mover.room(own, 9 * steps), strict=True)
            ]
            with np.errstate(invalid="ignore"):
                found = np.nansum(sides, axis=0) / np.isfinite(sides).sum(axis=0)
            slopes[rows] = np.where(np.isnan(slopes[rows]), found, slopes[rows])
            is_left = np.isnan(slopes[rows]).any(axis=1)
            if not is_left.any():
                break
            relative = self.share * np.abs(in_days(own))
            steps = np.minimum(steps / _STEP_REDUCTION, np.where(relative, relative, np.inf))
            rows, steps = rows[is_left], representable(steps, own)[is_left]
        # A slope that rounding has turned into tiny stairs must not pass for zero.
        return np.where((slopes == 0) & (abs(q_a - q_b) < abs(q_a + q_b) / 10), np.nan, slopes)

    def _one_side(
        self, table: Table, values: Array, steps: Array, room: Array, features: Array, noise: Array
    ) -> Array:
        slopes = np.full(noise.shape, np.nan)
        if not (rows := np.flatnonzero(room)).size:
            return slopes
        part = table.take(rows)
        moved = [self.mover.moved(part, values[rows], k * steps[rows]) for k in (1, 2, 3)]
        points = np.array([features_of(design, features, rows.size) for design, _ in moved])
        distances = np.diff([offsets for _, offsets in moved], axis=0)
        with np.errstate(all="ignore"):
            inner, outer = np.diff(points, axis=0) / distances[..., None]
            found = inner + 1.5 * (inner - outer)  # they are slopes at 1.5 and 2.5 steps
            slopes[rows] = np.where(_agree(inner, outer, noise[rows]), found, np.nan)
        return slopes

    def _by_whole_units(self, table: Table, values: Array, base: Matrix, features: Array) -> Array:
        """Return the slopes (rows, features) from a feature's changes over two successive units.

        If one change is over three times the other, it is a jump, and the smaller is the slope.
        """
        units = 1.0 * self.mover.is_known(values)
        can_fall, can_rise = self.mover.room(values, units)
        a = np.where(can_fall, -1, 1)
        b = np.where(can_fall & can_rise, 1, 2 * a)
        centre, n_rows = features_of(base, features, len(table)), len(table)
        q_a, q_b = (
            (features_of(self.mover.moved(table, values, k * units)[0], features, n_rows) - centre)
            / k[:, None]
            for k in (a, b)
        )
        second = np.where((a * b > 0)[:, None], 2 * q_b - q_a, q_b)
        is_jump = np.abs(q_a - second) > np.abs(q_a + second) / 2
        smaller = np.where(np.abs(q_a) < np.abs(second), q_a, second)
        # Equal and opposite changes show the top of a curve, where the central difference is right.
        return np.where(
            is_jump & (np.abs(q_a) != np.abs(second)), smaller, _at_zero(q_a, q_b, a, b)
        )


def _at_zero(q_a: Array, q_b: Array, a: Array, b: Array) -> Array:
    """Extend the line through the quotients at the offsets a and b to an offset of zero."""
    return q_a + (q_a - q_b) * (a / (b - a))[:, None]


def _agree(first: Array, second: Array, noise: Array) -> Array:
    return np.abs(first - second) - _LARGEST_GAP_BETWEEN_QUOTIENTS * np.abs(first) <= noise
