"""The effective number of units behind each parameter: K = (sum d^2)^2 / sum d^4.

d is a unit's shift of the parameter when it is left out. An SE that rests on K units is about as
noisy as one with 2K degrees of freedom.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from skboot._budget import Stage
from skboot._engines.base import FitLog
from skboot._pilot.pilot import Pilot
from skboot._plan.run_plan import RunPlan
from skboot._resampling.jackknife import Jackknife, about_stratum_means
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array

# Shifts that are stored, so that K can be found for any contrast. A judgement: where a contrast's
# K is small enough to matter, a few dozen units make up nearly all of its sum of d^4.
_STORED_SHIFTS = 32
_MOST_PARAMS_WITH_SHIFTS = 300  # whose Gram matrix adds 0.7 MB to a pickle
_MEASURED_DELETIONS = 12  # twice the 6 units below which a coefficient gets a warning
_NORMAL_KURTOSIS = 3  # with which N normal shifts have K = N / 3


@dataclass(frozen=True)
class EffectiveUnits:
    """For a contrast c, 1 / K is sum (c'd)^4 / (c'Gc)^2 over the largest shifts, plus the rest."""

    largest: Array  # (units, params)
    gram: Array | None  # G, the sum of all dd'; None where the covariance serves
    rest: Array  # (params,): the other units' part of 1 / K


def find_effective_units(pilot: Pilot, plan: RunPlan, left_out: Jackknife) -> EffectiveUnits | None:
    """None if they are so many that the normal serves, or if Hansen's adjustment counts them."""
    if left_out.has_design:
        return None
    if left_out.shifts is not None:
        return _of_shifts([(left_out.shifts, np.ones(pilot.problem.units.count))])
    match plan.route.freedom:
        case "pilot":
            return _of_pilot(pilot)
        case "scores":
            return _of_shifts(_linear_shifts(pilot))
        case "deletions":
            return _of_deletions(pilot, plan) or _of_design(pilot)
        case "design":
            return _of_design(pilot)
    return None


def _of_shifts(parts: Iterable[tuple[Array, Array]]) -> EffectiveUnits:
    """Each part is some units' shifts, and how many units each stands for."""
    squares, fourths, n_parts = 0.0, 0.0, 0
    for shifts, base in parts:
        squares += base @ shifts**2
        fourths += base @ np.square(shifts**2)
        n_parts += 1
    scale = np.where(np.asarray(squares) > 0, squares, np.inf)
    if n_parts > 1 or shifts.shape[1] > _MOST_PARAMS_WITH_SHIFTS:
        return EffectiveUnits(shifts[:0], None, fourths / scale**2)
    weighted = shifts * base[:, None] ** 0.25
    largest = weighted[np.argsort(-(weighted**2 / scale).max(axis=1))[:_STORED_SHIFTS]]
    rest = np.maximum(fourths - (largest**4).sum(axis=0), 0) / scale**2
    return EffectiveUnits(largest, (shifts.T * base) @ shifts, rest)


def _linear_shifts(pilot: Pilot) -> Iterator[tuple[Array, Array]]:
    strata = pilot.problem.units.strata
    for shifts, base in pilot.influence.shifts(pilot.problem.params.size):
        # The mean of a stratum is known only from all of its units.
        is_whole = strata is not None and base.size == strata.size
        yield about_stratum_means(shifts, base, strata if is_whole else None), base


def _of_deletions(pilot: Pilot, plan: RunPlan) -> EffectiveUnits | None:
    """Refit a black box without each of the units that are likeliest to move it."""
    problem, sample, ids = pilot.problem, pilot.influence.sample, pilot.influence.ids
    is_whole = ids.size == problem.units.count or plan.head
    each = plan.full_fit_seconds if is_whole else plan.costs.resample(ids.size)
    price = (_MEASURED_DELETIONS + 1) * each
    if not problem.budget.allows(Stage.FREEDOM, price):
        return None
    log = FitLog(generator(problem.settings.seed, Stream.JACKKNIFE))
    delete = plan.job.engine.deleter(sample, log)
    importance = pilot.overview.importance[ids] / problem.units.multiplicity_of(ids)
    chosen = np.argsort(-importance)[:_MEASURED_DELETIONS]
    shifts = np.concatenate([delete(slice(unit, unit + 1)) for unit in chosen])
    largest = np.nan_to_num(shifts) * sample.base[chosen, None] ** 0.25
    rest = np.full(problem.params.size, _NORMAL_KURTOSIS / problem.units.total)
    return EffectiveUnits(largest, None, rest)


def _of_pilot(pilot: Pilot) -> EffectiveUnits:
    """From what the pilot has measured for each design column, which its outputs share."""
    problem, rest = pilot.problem, np.empty(pilot.problem.params.size)
    by_column = pilot.influence.kurtosis / problem.units.total
    if problem.units.kind == "row":
        by_column = np.maximum(by_column, 1 / pilot.influence.rows.effective_rows)
    rest[problem.linearisation.index] = by_column
    return EffectiveUnits(np.empty((0, rest.size)), None, rest)


def _of_design(pilot: Pilot) -> EffectiveUnits:
    """As if the errors were normal, so that only the design makes some units count for more."""
    problem = pilot.problem
    effective = np.full(problem.params.size, float(problem.units.total))
    if problem.tracks_coefficients:
        effective[problem.linearisation.index] = pilot.influence.effective_units
    return EffectiveUnits(np.empty((0, effective.size)), None, _NORMAL_KURTOSIS / effective)
