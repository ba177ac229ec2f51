"""What the finished run says about which SEs can be trusted."""

import math

import numpy as np
from scipy.special import ndtri

from skboot._checks.data import Diagnosis, has_l1_penalty
from skboot._checks.modes import has_two_modes
from skboot._pilot.pilot import Equipment
from skboot._plan.timing import column_bias, param_bias
from skboot._problem.problem import Settings
from skboot._resampling.tally import Estimate, Tally
from skboot._resampling.thinning_noise import LARGEST_EXCESS
from skboot._typing import Array
from skboot._warnings import list_names
from skboot.tuning._planner import Sizes

USABLE_ERROR = 0.05
_FAR = 5  # times rtol
_FALSE_ALARMS = 0.002  # the chance that noise alone fails the check of the rate
_FEW_FAILURES = 0.01  # of the replicates
_EXPLAIN_A_GAP = ("lost_rank", "refit_differs", "target_encoding")
_LARGEST_GAP = 0.5  # in SEs
_LARGEST_BIAS = 0.05
_CLEAR_OF_ZERO = 4  # SEs; ARD's soft threshold inflates an SE by 1 / this squared


def check_replicates(diagnosis: Diagnosis, tally: Tally, estimate: Estimate, method: str) -> None:
    """Failures, parameters that never move, ties and heavy tails."""
    problem = diagnosis.problem
    missing = (tally.counts < tally.n_replicates) & tally.expected
    _report_failures(diagnosis, tally, missing)
    errors = estimate.standard_errors
    hopeless = tally.expected & ((tally.counts < 0.1 * tally.n_replicates) | (tally.counts < 2))
    is_still = ~(errors > 1e-14 * np.abs(problem.params)) & tally.expected & ~hopeless
    if is_still.any():
        diagnosis.warn(
            "no_movement",
            f"No replicate moved {diagnosis.name_params(is_still)}. That is not certainty: a "
            "penalty, a bound or ties hold the estimate in place. These SEs are NaN. Lift the "
            "constraint to measure the uncertainty.",
        )
    diagnosis.drop_params(hopeless | is_still)
    known = ~diagnosis.unknown
    is_tied = known & (tally.zero_share > (0.5 if method in ("sb", "tb") else 0.05))
    if is_tied.any():
        diagnosis.warn(
            "ties",
            f"Many replicates left {diagnosis.name_params(is_tied)} exactly where it was, so the "
            "estimate sits on a bound or moves in steps, and its SE doesn't describe a normal "
            "error. Use method='tb' and percentile intervals, with caution.",
        )
    is_split = _check_modes(diagnosis, tally, known & ~diagnosis.doubted)
    _check_tails(diagnosis, tally, known & ~is_tied & ~is_split)


def _report_failures(diagnosis: Diagnosis, tally: Tally, missing: Array) -> None:
    # Other warnings from replicates usually echo a fault in the data that is already reported.
    has_news = bool(tally.messages) and not diagnosis.findings
    if not (tally.n_failed or tally.n_unconverged or has_news):
        return
    # Rare levels and events are lost now and then, in any bootstrap.
    if 0 < tally.n_failed < _FEW_FAILURES * tally.n_replicates and not tally.n_unconverged:
        diagnosis.notes.append(
            f"{tally.n_failed} of {tally.n_replicates} replicates gave no value for "
            f"{list_names(diagnosis.problem.names, missing)}, and are left out there."
        )
        return
    text = f"Of {tally.n_replicates} replicates, {tally.n_failed} failed"
    if tally.n_failed:
        text += f" (they gave no value for {diagnosis.name_params(missing)} and are left out there)"
    text += f" and {tally.n_unconverged} did not converge."
    causes = [f"{message} [{count} times]" for message, count in tally.messages.most_common(3)]
    causes = causes or ["the rows drawn lacked a level, or showed separation"]
    diagnosis.warn(
        "replicate_trouble",
        f"{text} Reported: {'; '.join(causes)}. The SEs may be off if this was more than a few. "
        "Merge rare levels or classes, scale the columns, or raise max_iter or subsample_size.",
    )


def _check_modes(diagnosis: Diagnosis, tally: Tally, known: Array) -> Array:
    params, is_split = diagnosis.problem.params, np.zeros(known.size, dtype=bool)
    for column in np.flatnonzero(known).tolist():
        is_split[column] = has_two_modes(params[column] + tally.ordered(column), params, column)
    if is_split.any():
        diagnosis.warn(
            "two_modes",
            f"The replicates of {diagnosis.name_params(is_split)} fall into two separate groups, "
            "as when a sign flips, labels swap or a choice changes from fit to fit. The SE "
            "measures the gap between the groups. Track a quantity that is free of signs and "
            "labels, or fix them in statistic=, for example by sorting.",
        )
    return is_split


def _check_tails(diagnosis: Diagnosis, tally: Tally, known: Array) -> None:
    count = len(tally.kept())
    if count < 30 or not known.any():
        return
    ratios = np.ones(known.size)
    for column in np.flatnonzero(known).tolist():
        values = tally.ordered(column)
        low, high = values[[values.size // 10, -1 - values.size // 10]]
        if high > low:
            ratios[column] = values.std() / ((high - low) / (2 * ndtri(0.9)))
    is_heavy = ratios > 1.25 + 2.5 / np.sqrt(count)
    if is_heavy.any():
        diagnosis.warn(
            "heavy_tails",
            f"The replicates of {diagnosis.name_params(is_heavy)} have heavy tails: their SD is "
            f"up to {ratios.max():.1f} times a robust spread, so a few of them decide the SE. "
            "Use conf_int(method='percentile'), and look for outliers or weak identification.",
        )


def check_scheme(equipment: Equipment, sizes: Sizes) -> None:
    """Whether the scheme that ran is valid for this estimator and these data."""
    diagnosis, behaviour, problem = equipment.diagnosis, equipment.behaviour, equipment.problem
    name = type(problem.parts.model).__name__
    if behaviour is not None:
        fault = behaviour.needs_all_rows or behaviour.weights_fault
        if not behaviour.is_smooth and not fault:
            fault = "doesn't move smoothly with its weights (a non-smooth loss, or solver noise)"
        if sizes.method not in behaviour.methods:
            diagnosis.warn(
                "invalid_scheme",
                f"{name} {fault}, so {sizes.method.upper()} is not valid for it and every SE may "
                f"be far off. Use method='{behaviour.methods[0]}', on data in memory.",
            )
        elif fault and not problem.refits_transformers:
            diagnosis.notes.append(f"{sizes.method.upper()} was used because {name} {fault}.")
        if problem.rows.weight is not None and "ignores" in (behaviour.weights_fault or ""):
            diagnosis.warn(
                "weights_ignored",
                f"{name} {behaviour.weights_fault}, so all coefficients and SEs are unweighted. "
                "Use an estimator that honours weights.",
            )
    strata = problem.units.strata
    if strata is not None:
        smallest = np.bincount(strata, problem.units.multiplicity).min()
        if sizes.method == "sb":
            smallest *= sizes.n / problem.units.total
        if smallest < 10 and (equipment.repeats_rows or sizes.method == "sb"):
            diagnosis.warn(
                "small_strata",
                "Some strata give a replicate fewer than 10 units, which makes every SE too small "
                "under this scheme. Merge strata, or use TB with an estimator that takes weights.",
            )


def check_subsample(equipment: Equipment, sizes: Sizes, bias: Array, is_settled: bool) -> None:
    """`bias` is each SE's predicted relative bias."""
    diagnosis, units = equipment.diagnosis, equipment.problem.units
    is_biased = ~diagnosis.unknown & (bias > _LARGEST_BIAS)
    if not is_settled and not is_biased.any():
        is_biased = ~diagnosis.unknown & (bias >= bias.max() / 2)
    if not is_biased.any():
        return
    enough = int(2 * sizes.n * bias.max() / _LARGEST_BIAS)
    remedies = [f"subsample_size={enough} or more"] * (is_settled and 2 * enough <= units.total)
    if is_settled and equipment.settings.paper_exact:
        remedies.append("sampling='auto'")
    remedies.append("method='tb'" + " on data in memory" * bool(equipment.problem.rows_on_disk))
    diagnosis.warn(
        "small_subsample",
        f"Subsamples of {sizes.n} {units.kind}s don't stand for the data as to "
        f"{diagnosis.name_params(is_biased)}, so these SEs are biased. That comes of rare levels "
        "or outcomes, many parameters, a small denominator, or a fit that jumps as a tree does. "
        f"Use {', or '.join(remedies)}.",
    )


def check_selection(diagnosis: Diagnosis, errors: Array, n: int) -> None:
    """Under SB, a model that selects treats a coefficient as its small sample sees it."""
    problem = diagnosis.problem
    if not (problem.tracks_coefficients and has_l1_penalty(problem.parts.model)):
        return
    is_slope = np.arange(errors.size) >= problem.target.intercepts(problem.parts.model).size
    in_subsample = errors * np.sqrt(problem.units.total / n)
    is_faint = (
        is_slope & ~diagnosis.unknown & (np.abs(problem.params) < _CLEAR_OF_ZERO * in_subsample)
    )
    if is_faint.any():
        diagnosis.warn(
            "small_subsample",
            f"Subsamples of {n} {problem.units.kind}s can't tell {diagnosis.name_params(is_faint)} "
            "from zero, so they shrink or drop these unlike the full fit. That biases their SEs "
            "and those of correlated columns. Use method='tb'.",
        )


def check_point_fit(equipment: Equipment, errors: Array) -> None:
    diagnosis, behaviour = equipment.diagnosis, equipment.behaviour
    if behaviour is not None and behaviour.is_solver_stuck:
        diagnosis.warn(
            "solver_stuck",
            f"{type(diagnosis.problem.parts.model).__name__}'s solver doesn't finish at a tighter "
            "tol, so all coefficients and SEs may be mostly its own error. That happens when the "
            "optimum has every coefficient at zero, as with too small a nu, or when the columns' "
            "scales differ widely. Raise nu, lower C, or scale the columns.",
        )
    gap, source = equipment.gap, ""
    if gap is None and behaviour is not None:
        gap, source = behaviour.solver_gap, ", to judge from a subsample"
    if gap is None or any(finding.flag in _EXPLAIN_A_GAP for finding in diagnosis.findings):
        return
    with np.errstate(all="ignore"):
        distance = np.where(diagnosis.unknown, 0, np.abs(gap) / errors)
    if (distance > _LARGEST_GAP).any():
        names = list_names(diagnosis.problem.names, distance > _LARGEST_GAP)
        diagnosis.warn(
            "point_fit_short",
            f"The full-data fit stopped short of its optimum for {names}, by up to "
            f"{np.nanmax(distance):.1f} SEs{source}. The SEs describe the optimum, so tests and "
            "intervals are off centre. Lower tol, raise max_iter, standardise the columns, or "
            "use a Newton solver.",
        )


def check_thinning(diagnosis: Diagnosis, excess: Array, n_kept: int) -> None:
    problem = diagnosis.problem
    diagnosis.notes.append(
        f"To save time, replicates used {n_kept / len(problem.rows):.0%} of the rows, from all "
        f"{problem.units.kind}s. The MC error includes what that may add to the SEs."
    )
    is_overstated = ~diagnosis.unknown & (excess > LARGEST_EXCESS)
    if is_overstated.any():
        diagnosis.warn(
            "thinned_rows",
            f"Replicates used a sample of each {problem.units.kind}'s rows, and its noise "
            "could not "
            f"be removed from {diagnosis.name_params(is_overstated)}, so these SEs may be far too "
            "large. Raise n_resamples, or use method='blb', which keeps all rows of those drawn.",
        )


def check_averaging(diagnosis: Diagnosis, errors: Array) -> None:
    if diagnosis.problem.point_bias is None:
        return
    with np.errstate(all="ignore"):
        distance = np.where(diagnosis.unknown, 0, np.abs(diagnosis.problem.point_bias) / errors)
    if (distance > _LARGEST_GAP).any():
        diagnosis.warn(
            "averaging_bias",
            f"The average of fits on parts is biased for "
            f"{diagnosis.name_params(distance > _LARGEST_GAP)}, by up to about "
            f"{np.nanmax(distance):.1f} SEs, so tests and intervals are off centre. Merge rare "
            "levels, use a model that the batched engine fits exactly, or pass the data in memory.",
        )


def check_rate(equipment: Equipment, main: Array, n: int, other: Array, other_n: int) -> None:
    """SB rescales by the root of the size, so two sizes must agree once they are rescaled."""
    diagnosis, problem = equipment.diagnosis, equipment.problem
    judged = ~diagnosis.unknown
    if problem.tracks_coefficients:  # too small a size for a rare level says nothing of the rate
        is_thin = column_bias(equipment, "sb") > 0.5 * min(n, other_n)
        judged &= ~diagnosis.params_of(is_thin)
    with np.errstate(all="ignore"):
        counts = np.isfinite(main).sum(axis=0), np.isfinite(other).sum(axis=0)
        log_ratio = np.log(_spread(other) / _spread(main))
        noise = np.sqrt(0.6 / counts[0] + 0.6 / counts[1])
    # A gap between the two sizes recurs at every such step from n up to N.
    n_steps = max(np.log(problem.units.total / n) / abs(np.log(other_n / n)), 1)
    fading = param_bias(equipment, "sb", None) / min(n, other_n) / 2  # this part doesn't recur
    chance = -ndtri(_FALSE_ALARMS / 2 / max(judged.sum(), 1))
    is_off = (np.abs(log_ratio) > _LARGEST_BIAS / n_steps + fading + chance * noise) & judged
    if is_off.any():
        rate = 0.5 - np.median(log_ratio[is_off]) / np.log(other_n / n)
        diagnosis.warn(
            "wrong_rate",
            f"SB assumes that the error shrinks at the rate n^-0.5, but for "
            f"{diagnosis.name_params(is_off)} the pilots show about n^{-rate:.2f}. These SEs are "
            "wrong. Use method='tb' or, since that can fail too, inference made for the estimator.",
        )


def _spread(deviations: Array) -> Array:
    """The mean absolute deviation, which one wild fit sways less than the SD."""
    is_valid = np.isfinite(deviations)
    values, counts = np.where(is_valid, deviations, 0), is_valid.sum(axis=0)
    return (np.abs(values - values.sum(axis=0) / counts) * is_valid).sum(axis=0) / counts


def check_precision(
    diagnosis: Diagnosis, noise: Array, rtol: float | None, stopped_by: str, n_replicates: int
) -> None:
    """For a run that something other than the clock ended. `noise` is each SE's relative error."""
    limit = _tolerable_error(rtol)
    if stopped_by == "plan":  # the user chose the count, and can expect what it usually gives
        limit = max(USABLE_ERROR, 2 / np.sqrt(2 * n_replicates))
    is_loose = ~diagnosis.unknown & ~diagnosis.doubted & (noise > limit)
    if not is_loose.any():
        return
    error, goal = noise[is_loose].max(), rtol or USABLE_ERROR
    cause = "A few replicates decide the spread, so the error fell more slowly than usual"
    if stopped_by == "callback":
        cause = "A callback stopped the run"
    diagnosis.warn(
        "imprecise",
        f"After {n_replicates:,} replicates, the SEs of {diagnosis.name_params(is_loose)} still "
        f"have a resampling error of up to {error:.1%}. {cause}. For {100 * goal:.2g}%, set "
        f"method='tb' and n_resamples={math.ceil(n_replicates * (error / goal) ** 2)}, or use "
        "percentile intervals.",
    )


def _tolerable_error(rtol: float | None) -> float:
    if rtol is None:
        return USABLE_ERROR
    return max(min(USABLE_ERROR, _FAR * rtol), 1.25 * rtol)


def check_budget(
    diagnosis: Diagnosis, errors: Array, settings: Settings, spent: float, resampling: float
) -> None:
    """For a run that the clock ended."""
    budget, goal = settings.time_budget or math.inf, _tolerable_error(settings.rtol)
    errors = np.nan_to_num(errors)
    # An SE that a warning has named may never settle, so it counts only if all are such.
    error = errors[~diagnosis.doubted].max(initial=0) or errors.max()
    if error <= goal and spent <= 1.5 * budget:
        return
    which = f" of {diagnosis.name_params(errors > goal)}" if error > goal else ""
    enough = 1.3 * (spent - resampling + resampling * max(error / (0.8 * goal), 1) ** 2)
    diagnosis.warn(
        "small_budget",
        f"time_budget={budget:g} is too small: the run took {spent:.2g} s, and the SEs{which} "
        f"have a resampling error of up to {error:.1%}. A time_budget of about {enough:.2g} s "
        f"would do for an error below {100 * goal:.2g}%.",
    )
