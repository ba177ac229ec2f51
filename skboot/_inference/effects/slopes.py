"""Differentiate the model's features by one raw column, row by row, through any transformers.

Each row is evaluated at two points near its own value. If the two difference quotients of a feature
agree, the feature is smooth there. Other rows lie at a jump or a kink, or need a smaller step. They
are tried again with smaller steps, on each side separately.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skboot._data.matrices import dense
from skboot._inference.effects.profile import Extent
from skboot._inference.effects.table import Table, in_days, shifted, tick_of
from skboot._recording import recorded_warnings
from skboot._typing import Array, Matrix

# A row's step is this share of its own value, or of the column's SD if that is less. The points lie
# 3 and 5 steps away. That is about the cube root of float64's precision, which is best for central
# differences. The distances differ so that the two quotients disagree at a symmetric jump.
_RELATIVE_STEP = 2e-6
_SMALLEST_VALUE_FOR_STEPS = 1e-3  # of the SD; a scaler then rounds away under 1e-7 of a step
_SMALLEST_STEP_OF_A_VALUE = 1e-13  # relative; 500 times the gap between two floats
# Quotients that differ by this share leave an error of about its square.
_LARGEST_GAP_BETWEEN_QUOTIENTS = 3e-3
# A slope below this, times a feature's size over the column's SD, is rounding error: it is ten
# times what the smallest step leaves.
_SLOPE_LOST_TO_ROUNDING = 1e-6
# Each further try divides the step by this. Ten tries reach 1e-19 of the column's SD, which is
# enough for log1p at zero in a column of any real amounts.
_STEP_REDUCTION = 16
_TRIES_WITH_SMALLER_STEPS = 10
_SPREAD_OF_ONE_DATE = 100  # days; a judgement, which gives steps of about a minute
_JUMP_OVER_NEXT_CHANGE = 10  # a judgement above the 2.4 of a square root at zero

Design = Callable[[Table], Matrix]


@dataclass(frozen=True)
class Derivatives:
    features: Array  # (m,): the positions of the features that move with the column
    values: Array  # (rows, m); 0 in the rows that are `failed`
    failed: Array  # (rows,): whether no finite slope was found


@dataclass(frozen=True)
class Stepper:
    """Moves one column by small steps. It stays within the column's range wherever it can."""

    design: Design
    key: Any
    extent: Extent
    is_daily: bool = False  # whether the pipeline rounds these dates to whole days

    def derivatives(self, table: Table, base: Matrix) -> Derivatives:
        """Differentiate `base`, the design of the table. Rows with a gap get zeros."""
        values = self._values(table)
        steps = self._steps(values)
        can_fall, can_rise = self._room(values, steps * (1 if self.is_daily else 9))
        near, far = (1, 2) if self.is_daily else (3, 5)
        multiples = [np.where(can_fall, -near, near), np.where(can_rise, far, -far)]
        if self.is_daily:
            multiples[1] = np.where(can_fall & can_rise, 1, multiples[1])
        (first, a), (second, b) = (self._moved(table, values, m * steps) for m in multiples)
        is_known = ~np.isnan(steps)
        if first is None and second is None:
            return Derivatives(np.empty(0, np.intp), np.empty((len(table), 0)), is_known)
        features = np.flatnonzero(_differs(first, base) | _differs(second, base))
        centre = _columns(base, features, len(table))
        with np.errstate(all="ignore"):
            q_a, q_b = (
                (_columns(moved, features, len(table)) - centre) / offsets[:, None]
                for moved, offsets in ((first, a), (second, b))
            )
            # The quotients' line through the two offsets, read at an offset of zero.
            slopes = q_a + (q_a - q_b) * (a / (b - a))[:, None]
            if self.is_daily:
                slopes = _without_jumps(
                    slopes, q_a, np.where((a * b > 0)[:, None], 2 * q_b - q_a, q_b)
                )
                is_open = np.zeros(slopes.shape, dtype=bool)
            else:
                size = np.abs(centre).max(axis=0, initial=0)
                noise = _SLOPE_LOST_TO_ROUNDING * size / self._scale(values)
                is_open = ~_agree(q_a, q_b, noise)
        slopes[~is_known], is_open[~is_known] = 0, False
        if (rows := np.unique(np.nonzero(is_open)[0])).size:
            found = self._by_sides(
                table.take(rows), steps[rows], features, noise, q_a[rows], q_b[rows]
            )
            slopes[rows] = np.where(is_open[rows], found, slopes[rows])
        failed = ~np.isfinite(slopes.sum(axis=1))
        slopes[failed] = 0
        return Derivatives(features, slopes, failed)

    def _by_sides(
        self, table: Table, steps: Array, features: Array, noise: Array, q_a: Array, q_b: Array
    ) -> Array:
        """Return slopes (rows, features) that don't use the row's own value; NaN if none is found.

        Each side is evaluated at three points, and counts if its two quotients agree. So a jump at
        the value is left out, and a kink gets the mean of its two slopes.
        """
        values = self._values(table)
        slopes, rows = np.full(q_a.shape, np.nan), np.arange(len(table))
        # A slope that vanishes as the step shrinks, as that of x^2 at zero does, counts as settled.
        allowed = noise + _LARGEST_GAP_BETWEEN_QUOTIENTS * np.nan_to_num(
            np.fmin(abs(q_a), abs(q_b))
        )
        for _ in range(_TRIES_WITH_SMALLER_STEPS):
            own, part = values[rows], table.take(rows)
            sides = [
                self._one_side(part, own, sign * 3 * steps, room, features, allowed[rows])
                for sign, room in zip((-1, 1), self._room(own, 9 * steps), strict=True)
            ]
            with np.errstate(invalid="ignore"):
                found = np.nansum(sides, axis=0) / np.isfinite(sides).sum(axis=0)
            slopes[rows] = np.where(np.isnan(slopes[rows]), found, slopes[rows])
            is_left = np.isnan(slopes[rows]).any(axis=1)
            if not is_left.any():
                break
            sizes = np.abs(in_days(own))
            steps = np.minimum(
                steps / _STEP_REDUCTION, np.where(sizes, _RELATIVE_STEP * sizes, np.inf)
            )
            rows, steps = rows[is_left], _representable(steps, own)[is_left]
        # A slope that rounding to float32 has turned into tiny stairs must not pass for zero.
        return np.where((slopes == 0) & (abs(q_a - q_b) < abs(q_a + q_b) / 10), np.nan, slopes)

    def _one_side(
        self, table: Table, values: Array, steps: Array, room: Array, features: Array, noise: Array
    ) -> Array:
        slopes = np.full(noise.shape, np.nan)
        if not (rows := np.flatnonzero(room)).size:
            return slopes
        part = table.take(rows)
        moved = [self._moved(part, values[rows], k * steps[rows]) for k in (1, 2, 3)]
        points = np.array([_columns(design, features, rows.size) for design, _ in moved])
        with np.errstate(all="ignore"):
            inner, outer = (
                np.diff(points, axis=0) / np.diff([o for _, o in moved], axis=0)[..., None]
            )
            found = inner + 1.5 * (inner - outer)  # they are slopes at 1.5 and 2.5 steps
            slopes[rows] = np.where(_agree(inner, outer, noise[rows]), found, np.nan)
        return slopes

    def is_isolated(self, table: Table) -> Array:
        """Tell for each row whether the features jump on both sides of its value.

        That shows an encoder, to which any other value is an unknown level.
        """
        values = self._values(table)
        steps, is_isolated = self._steps(values), np.ones(len(table), dtype=bool)
        for sign, room in zip((-3, 3), self._room(values, 9 * steps), strict=True):
            own, near, far = (
                self._moved(table, values, k * sign * steps * room)[0] for k in range(3)
            )
            if own is not None and near is not None and far is not None:
                jump, change = (abs(one - near).sum(axis=1) for one in (own, far))
                is_isolated &= ~room | ~(
                    np.ravel(jump) <= _JUMP_OVER_NEXT_CHANGE * np.ravel(change)
                )
        return is_isolated

    def _values(self, table: Table) -> Array:
        values = table.numbers(self.key)
        return np.full(len(table), np.nan) if values is None else values  # a partition of gaps

    def _scale(self, values: Array) -> float:
        of_constant = _SPREAD_OF_ONE_DATE if tick_of(values) else abs(self.extent.mean) or 1.0
        return self.extent.spread or of_constant

    def _steps(self, values: Array) -> Array:
        sizes, scale = np.abs(in_days(values)), self._scale(values)
        if self.is_daily:
            return np.where(np.isnan(sizes), np.nan, 1.0)
        steps = _RELATIVE_STEP * np.clip(sizes, _SMALLEST_VALUE_FOR_STEPS * scale, scale)
        return _representable(steps, values)

    def _room(self, values: Array, distances: Array) -> tuple[Array, Array]:
        """Tell whether each value can fall and rise so far. With no room either way, both do."""
        values = in_days(values)
        can_fall = values - distances >= self.extent.low
        can_rise = values + distances <= self.extent.high
        return can_fall | ~can_rise, can_rise | ~can_fall

    def _moved(self, table: Table, values: Array, offsets: Array) -> tuple[Matrix | None, Array]:
        """Return the design at the moved values, or None if the pipeline refuses them."""
        moved, offsets = shifted(values, offsets)
        try:
            with recorded_warnings(), np.errstate(all="ignore"):
                return self.design(table.with_numbers(self.key, moved)), offsets
        except (ValueError, TypeError, LookupError):
            return None, offsets


def _representable(steps: Array, values: Array) -> Array:
    """Raise the steps to what the column's type can hold."""
    if tick := tick_of(values):
        return np.ceil(steps / tick) * tick
    return np.maximum(steps, _SMALLEST_STEP_OF_A_VALUE * np.abs(values))


def _agree(first: Array, second: Array, noise: Array) -> Array:
    return np.abs(first - second) - _LARGEST_GAP_BETWEEN_QUOTIENTS * np.abs(first) <= noise


def _without_jumps(slopes: Array, first: Array, second: Array) -> Array:
    """Mend the slopes where a feature's changes over two successive days show a jump.

    The smaller change is then the slope. A weekday's dummy changes by +1 and -1, and has none.
    """
    smaller = np.where(np.abs(first) < np.abs(second), first, second)
    is_smooth = np.abs(first - second) <= np.abs(first + second) / 2  # within a factor of 3
    return np.where(is_smooth, slopes, np.where(np.isclose(first, -second, 1e-6, 0), 0, smaller))


def _differs(moved: Matrix | None, base: Matrix) -> Array:
    """Tell for each feature whether it differs in any row."""
    differs = np.zeros(base.shape[1], dtype=bool)
    if moved is None:
        return differs
    if sparse.issparse(moved) or sparse.issparse(base):
        differs[(sparse.csr_array(moved) != sparse.csr_array(base)).indices] = True
        return differs
    is_changed = moved != base
    if is_changed.flags.c_contiguous:  # NumPy reduces over long rows far faster than over short
        whole = len(base) // 64 * 64
        folded = is_changed[:whole].reshape(-1, 64 * base.shape[1]).any(axis=0)
        is_changed = np.vstack([folded.reshape(64, -1), is_changed[whole:]])
    return is_changed.any(axis=0)


def is_changed(moved: Matrix, base: Matrix) -> bool:
    return bool(_differs(moved, base).any())


def _columns(design: Matrix | None, features: Array, n_rows: int) -> Array:
    if design is None:
        return np.full((n_rows, features.size), np.nan)
    return np.asarray(dense(design[:, features]), dtype=np.float64)
