"""Find pipelines that encode or round a numeric column, and choose steps that suit them.

Rounding turns a feature into a staircase, on which a small step finds no slope. Such a feature
needs a step that is much longer than its stairs, or exactly one stair long.
"""

from functools import partial

import numpy as np

from skboot._data.matrices import dense
from skboot._inference.effects.moving import FINE_STEP, Mover, features_of, representable
from skboot._inference.effects.slopes import Stepper
from skboot._inference.effects.table import Table, in_days, tick_of
from skboot._typing import Array

_JUMP_OVER_NEXT_CHANGE = 10  # a judgement above the 2.4 of a square root at zero
# Steps as shares of a value or of the SD. The tiny one moves a float64 but not a float32. The
# coarse one leaves a float32 an error of 1e-4, and the long one crosses stairs that are no bins.
_TINY_STEP = 1e-10
_COARSE_STEP = 2e-4
_LONG_STEP = 0.1
# A staircase rises or falls on both sides in at least this share of the rows that it moves in. The
# weekday and the day of the month fall short of the limit for dates, since they start again.
_STEADY_SHARE_OF_NUMBERS = 0.75
_STEADY_SHARE_OF_DATES = 0.96
_DAYS_ACROSS_A_NEW_YEAR = (
    45  # a judgement: an eighth of the rows cross one, and no season turns twice
)


def is_isolated(mover: Mover, table: Table) -> Array:
    """Tell for each row whether the features jump on both sides of its value.

    That shows an encoder, to which any other value is an unknown level.
    """
    values = mover.values(table)
    steps, jumps = mover.steps(values, FINE_STEP), np.ones(len(table), dtype=bool)
    for sign, room in zip((-3, 3), mover.room(values, 9 * steps), strict=True):
        own, near, far = (mover.moved(table, values, k * sign * steps * room)[0] for k in range(3))
        if own is not None and near is not None and far is not None:
            jump, change = (np.ravel(abs(one - near).sum(axis=1)) for one in (own, far))
            jumps &= ~room | ~(jump <= _JUMP_OVER_NEXT_CHANGE * change)
    return jumps


def choose_stepper(mover: Mover, table: Table) -> Stepper | None:
    """Try the column on these rows. Return None if it is rounded in a way that no step suits."""
    values = mover.values(table)
    tick, is_known = tick_of(values), mover.is_known(values)
    is_whole = bool(tick) or (values[is_known] == np.rint(values[is_known])).all()
    stairs = partial(_stairs, mover, table, values)
    by_units = stairs(1.0 * is_known) if is_whole else np.empty(0, np.intp)
    if tick:
        by_units = by_units[~_starts_again(mover, table, values, by_units)]
    if tick >= 1:
        return Stepper(mover, None, tuple(by_units.tolist()))
    fine = stairs(mover.steps(values, 3 * _COARSE_STEP))
    stepper = Stepper(mover)
    if fine.size:
        coarse = Stepper(mover, _COARSE_STEP)
        found = coarse.derivatives(table, mover.design(table))
        if not found.failed.any() and np.isin(fine, found.features[found.values.any(axis=0)]).all():
            stepper, by_units = coarse, np.setdiff1d(by_units, fine)
        elif not np.isin(fine, by_units).all():
            return None
    if not tick:
        long = stairs(_LONG_STEP * mover.scale(values) * is_known)
        if np.setdiff1d(long, np.union1d(by_units, fine)).size:
            return None
    return Stepper(mover, stepper.share, tuple(by_units.tolist()))


def _stairs(mover: Mover, table: Table, values: Array, steps: Array) -> Array:
    """Return the features that change steadily over these steps, but not over tiny ones."""
    steps = representable(steps, values) * (steps > 0)
    has_room = np.logical_and(*mover.room(values, steps))
    tiny = mover.steps(values, _TINY_STEP) * has_room
    offsets = (-steps * has_room, 0 * steps, steps * has_room, tiny, 2 * tiny)
    designs = [mover.moved(table, values, each)[0] for each in offsets]
    if any(design is None for design in designs):
        return np.empty(0, np.intp)
    below, own, above, near, next_to_it = (dense(design) for design in designs)
    with np.errstate(invalid="ignore"):
        fall, rise = np.sign(own - below), np.sign(above - own)
    n_either, n_both = ((fall != 0) | (rise != 0)).sum(axis=0), (fall * rise != 0).sum(axis=0)
    is_steady = fall * rise > 0
    n_steady, n_flat = is_steady.sum(axis=0), (is_steady & (near == next_to_it)).sum(axis=0)
    share = _STEADY_SHARE_OF_DATES if tick_of(values) else _STEADY_SHARE_OF_NUMBERS
    is_flat = (2 * n_flat > n_steady) | (tick_of(values) >= 1)
    return np.flatnonzero((2 * n_both > n_either) & (n_steady >= share * n_both) & is_flat)


def _starts_again(mover: Mover, table: Table, values: Array, features: Array) -> Array:
    """Tell which features rise on two days yet fall between them, as the day of the year does."""
    length = _DAYS_ACROSS_A_NEW_YEAR
    has_room = in_days(values) + length + 1 <= mover.extent.high
    points = [
        features_of(mover.moved(table, values, days * has_room)[0], features, len(table))
        for days in (0, 1, length, length + 1)
    ]
    first, between, last = np.sign(np.diff(points, axis=0))
    return ((first == last) & (first * between < 0)).any(axis=0)
