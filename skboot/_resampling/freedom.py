"""The effective number of units behind each parameter: K = (sum d^2)^2 / sum d^4.

d is a unit's shift: the estimate less the estimate without it. An SE that rests on K units is
about as noisy as one with 2K degrees of freedom.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from skboot._budget import Stage
from skboot._engines.base import FitLog
from skboot._pilot.pilot import Pilot
from skboot._plan.job import FullJob
from skboot._plan.run_plan import RunPlan
from skboot._resampling.jackknife import Jackknife, about_stratum_means
from skboot._resampling.tally import Tally
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array

# Shifts that are stored, so that K can be found for any contrast. A judgement: where a contrast's
# K is small enough to matter, a few dozen units make up nearly all of its sum of d^4.
_STORED_SHIFTS = 32
_MOST_PARAMS_WITH_SHIFTS = 300  # whose Gram matrix adds 0.7 MB to a pickle
_MEASURED_DELETIONS = 12  # twice the 6 units below which a coefficient gets a warning
_NORMAL_KURTOSIS = 3  # with which N normal shifts have K = N / 3
_FEWEST_REPLICATES_FOR_K = 100  # which show a unit that has a fifth of the variance
_KURTOSIS_ERRORS_BY_CHANCE = 5  # SEs of a sample kurtosis, whose distribution has a long tail


@dataclass(frozen=True)
class EffectiveUnits:
    """For a contrast c, 1 / K is sum (c'd)^4 / (c'Gc)^2 over the largest shifts, plus the rest."""

    largest: Array  # (units, params)
    gram: Array | None  # G, the sum of all dd'; None where the covariance serves
    rest: Array  # (params,): the other units' part of 1 / K
    skewness: Array | None = None  # (params,): sum d^3 / (sum d^2)^1.5, if all shifts are known

    def count(self, contrasts: Array | None, covariance: Array) -> Array:
        """Return K for each row of `contrasts`, or for each parameter if that is None.

        A contrast averages the parameters' `rest` with the weights c_j^2 G_jj.
        """
        gram = np.nan_to_num(covariance if self.gram is None else self.gram)
        largest, rest, variances = self.largest, self.rest, np.diag(gram)
        with np.errstate(all="ignore"):
            if contrasts is not None:
                shares = contrasts**2 * variances
                largest, rest = largest @ contrasts.T, shares @ rest / shares.sum(axis=1)
                variances = np.einsum("ij,ij->i", contrasts @ gram, contrasts)
            variances = np.maximum(variances, (largest**2).sum(axis=0))
            of_largest = ((largest**2 / variances) ** 2).sum(axis=0)
            return np.maximum(1 / (np.nan_to_num(of_largest) + np.nan_to_num(rest)), 1)


def find_effective_units(pilot: Pilot, plan: RunPlan, left_out: Jackknife) -> EffectiveUnits | None:
    """None if they are so many that the normal serves."""
    if left_out.shifts is not None:
        return _of_shifts([(-left_out.shifts, np.ones(pilot.problem.units.count))])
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
    squares, cubes, fourths, n_parts = 0.0, 0.0, 0.0, 0
    for shifts, base in parts:
        squares += base @ shifts**2
        cubes += base @ (shifts**2 * shifts)
        fourths += base @ np.square(shifts**2)
        n_parts += 1
    scale = np.where(np.asarray(squares) > 0, squares, np.inf)
    if n_parts > 1 or shifts.shape[1] > _MOST_PARAMS_WITH_SHIFTS:
        return EffectiveUnits(shifts[:0], None, fourths / scale**2, cubes / scale**1.5)
    weighted = shifts * base[:, None] ** 0.25
    largest = weighted[np.argsort(-(weighted**2 / scale).max(axis=1))[:_STORED_SHIFTS]]
    rest = np.maximum(fourths - (largest**4).sum(axis=0), 0) / scale**2
    return EffectiveUnits(largest, (shifts.T * base) @ shifts, rest, cubes / scale**1.5)


def _linear_shifts(pilot: Pilot) -> Iterator[tuple[Array, Array]]:
    units, ids = pilot.problem.units, pilot.influence.ids
    strata = units.strata
    for shifts, base in pilot.influence.shifts(pilot.problem.params.size):
        if units.unsampled is not None:
            shifts, ids = shifts * units.factors_of(ids[: base.size]), ids[base.size :]
        # The mean of a stratum is known only from all of its units.
        is_whole = strata is not None and base.size == strata.size
        yield about_stratum_means(shifts, base, strata if is_whole else None), base


def _of_deletions(pilot: Pilot, plan: RunPlan) -> EffectiveUnits | None:
    """Refit a black box without each of the units that are likeliest to move it."""
    problem, sample, ids = pilot.problem, pilot.influence.sample, pilot.influence.ids
    is_whole = ids.size == problem.units.count or (plan.head and isinstance(plan.job, FullJob))
    each = plan.full_fit_seconds if is_whole else plan.costs.resample(ids.size)
    price = (_MEASURED_DELETIONS + 1) * each
    if not problem.budget.allows(Stage.FREEDOM, price):
        return None
    log = FitLog(generator(problem.settings.seed, Stream.JACKKNIFE))
    delete = plan.job.engine.deleter(sample, log)
    importance = pilot.overview.importance[ids] / problem.units.multiplicity_of(ids)
    factors = problem.units.factors_of(ids)
    chosen = np.argsort(-importance * factors[:, 0] ** 2)[:_MEASURED_DELETIONS]
    shifts = np.concatenate([delete(slice(unit, unit + 1)) for unit in chosen])
    largest = np.nan_to_num(shifts) * factors[chosen] * sample.base[chosen, None] ** 0.25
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
    effective = units_by_design(pilot)
    return EffectiveUnits(np.empty((0, effective.size)), None, _NORMAL_KURTOSIS / effective)


def units_by_design(pilot: Pilot) -> Array:
    """(params,): the effective number of units behind each, if all had errors of one size."""
    problem = pilot.problem
    effective = np.full(problem.params.size, float(problem.units.total))
    if problem.tracks_coefficients:
        effective[problem.linearisation.index] = pilot.influence.effective_units
    return effective


def with_replicates(
    found: EffectiveUnits | None, plan: RunPlan, tally: Tally, covariance: Array
) -> EffectiveUnits | None:
    """Lower a black box's K where its replicates show influential units that the pilot missed.

    The pilot sees only the columns, and not what an estimator computes from them.
    """
    is_measured = found is not None and found.skewness is not None
    is_black_box = plan.job.engine.solves_singly
    if is_measured or not is_black_box or len(tally.kept()) < _FEWEST_REPLICATES_FOR_K:
        return found
    with np.errstate(all="ignore"):
        inverse = np.nan_to_num(_inverse_of_replicates(plan, tally))
    if not inverse.any():
        return found
    found = found or EffectiveUnits(np.empty((0, inverse.size)), None, np.zeros(inverse.size))
    return replace(
        found, rest=found.rest + np.maximum(inverse - 1 / found.count(None, covariance), 0)
    )


def _inverse_of_replicates(plan: RunPlan, tally: Tally) -> Array:
    """(params,): the part of 1 / K that stands out from the noise of the replicates."""
    deviations, units = tally.kept(), plan.job.units
    if tally.influence is not None:
        # The covariance of a unit's count with the deviation is its shift, times its multiplicity.
        copies = units.multiplicity_of(np.arange(units.count))[:, None]
        root_mean_square = np.sqrt(np.nanmean(deviations**2, axis=0))
        t = tally.influence / root_mean_square / np.sqrt(copies * tally.counts)
        is_clear = np.abs(t) > np.sqrt(2 * np.log(units.count)) + 1  # the largest by chance, plus 1
        return (is_clear * t**4 / copies).sum(axis=0) / tally.counts**2
    if plan.subsample_scale == 1 or not plan.job.engine.behaviour.is_smooth:
        return np.zeros(deviations.shape[1])
    # A sum over n of the N units has the excess kurtosis N / (n K).
    squares = (deviations - np.nanmean(deviations, axis=0)) ** 2
    excess = np.nanmean(squares**2, axis=0) / np.nanmean(squares, axis=0) ** 2 - _NORMAL_KURTOSIS
    by_chance = _KURTOSIS_ERRORS_BY_CHANCE * np.sqrt(24 / len(deviations))
    return np.where(excess > by_chance, excess, 0) * plan.subsample_scale**2
