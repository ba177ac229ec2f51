"""Check that the scheme that ran, at its sizes, is valid for this estimator and these data."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from skboot._budget import Stage
from skboot._checks.evidence import Evidence
from skboot._plan.error_model import column_bias, param_bias
from skboot._resampling.thinning import LARGEST_THINNING_EXCESS
from skboot._typing import Array
from skboot._warnings import Finding
from skboot._wrapped.penalties import has_l1_penalty

_SE_BIAS_NEEDING_WARNING = 0.05  # with an SE that is 5% too small, a 95% interval covers 93.7%
# Drawing k of k units understates a variance by 1 / k, so this many understate an SE by 5%.
_FEWEST_UNITS_DRAWN_PER_STRATUM = 10
# A coefficient this many SEs from zero is hardly affected by selection. The soft threshold of
# ARDRegression then inflates its SE by 1 / 4^2, or 6%.
_SES_CLEAR_OF_ZERO = 4
# The critical_value that Monte Carlo error alone fails `check_rate`, over all parameters. It is a
# judgement: with more, sound fits are called wrong, and with less, wrong rates are missed.
_RATE_CHECK_FALSE_ALARMS = 0.002
# The log of the mean absolute deviation of k normal values has the variance (pi / 2 - 1) / k.
_LOG_SPREAD_VARIANCE = 0.6
_LARGEST_STEP_IN_SES = 0.25  # a step of this size at the estimate takes a tenth from its SE
_REPEATS_BY_CHANCE = 2  # SDs of a count, which are taken off the commonest value's


def check_validity(run: Evidence) -> Iterator[Finding]:
    """Warn if the scheme doesn't suit the estimator, the settings, the weights or the strata."""
    problem, behaviour, name, route = run.problem, run.behaviour, run.estimator_name, run.route
    units = run.problem.units
    if route.valid_scheme != route.scheme:
        yield Finding(
            "invalid_scheme",
            f"{route.scheme.upper()} is not valid here, because {route.reasons['valid_scheme']}. "
            f"Every SE may be far off. Use {problem.settings_for(route.valid_scheme)}.",
        )
    elif unmet := _unmet_settings(run):
        yield Finding(
            "invalid_scheme",
            f"{' and '.join(unmet)} can't be followed without BLB, which is ruled out because "
            f"{route.reasons['schemes']}. SB ran instead, with one fit of each uniform subsample. "
            f"Leave out {'that setting' if len(unmet) == 1 else 'those settings'}.",
        )
    elif route.note:
        yield Finding(None, route.note)
    if problem.rows.weight is not None and "ignores" in (behaviour.weights_fault or ""):
        yield Finding(
            "weights_ignored",
            f"{name} {behaviour.weights_fault}, so all coefficients and SEs are unweighted. "
            "Use an estimator that honours weights.",
        )
    if units.strata is not None and (route.counts == "repeated rows" or route.scheme == "sb"):
        share = run.replicates.plan.subsample_scale**2
        if (
            np.bincount(units.strata, units.multiplicity).min() * share
            < _FEWEST_UNITS_DRAWN_PER_STRATUM
        ):
            yield Finding(
                "small_strata",
                f"Some strata give a replicate fewer than {_FEWEST_UNITS_DRAWN_PER_STRATUM} "
                "units, which makes every SE too small under this scheme. Merge strata, or use TB "
                "with an estimator that takes weights.",
            )


def _unmet_settings(run: Evidence) -> list[str]:
    """Return the user's settings that the run didn't follow, spelt as arguments."""
    request, unmet = run.problem.request, []
    if request.sampling not in (None, run.route.sampling):
        unmet.append(f"sampling={request.sampling!r}")
    if request.n_resamples not in (None, run.replicates.plan.sizes.B) and run.route.scheme == "sb":
        unmet.append(f"n_resamples={request.n_resamples}")
    return unmet


def check_subsample(run: Evidence) -> Iterator[Finding]:
    """Warn of SEs whose predicted bias from the size of the subsamples is too large.

    If the trials found no size that will do, the most biased SEs are named in any case.
    """
    problem, plan = run.problem, run.replicates.plan
    is_biased = ~run.unknown & (plan.bias > _SE_BIAS_NEEDING_WARNING)
    if not plan.is_settled and Stage.TRIALS not in run.replicates.skipped and not is_biased.any():
        is_biased = ~run.unknown & (plan.bias >= plan.bias.max() / 2)
    if not (is_biased & ~run.named_by("small_subsample")).any():
        return
    # The bias falls as 1/n, so this size brings it to half of the limit.
    enough, remedies = int(2 * plan.sizes.n * plan.bias.max() / _SE_BIAS_NEEDING_WARNING), []
    if plan.is_settled and 2 * enough <= problem.units.total:
        remedies.append(f"subsample_size={enough} or more")
    if plan.is_settled and problem.request.sampling == "uniform":
        remedies.append("sampling='auto'")
    remedies.append(problem.settings_for())
    yield Finding(
        "small_subsample",
        f"Subsamples of {plan.sizes.n} {problem.units.kind}s are too small for "
        f"{run.names(is_biased)}, so these SEs are biased. The usual causes are rare levels or "
        "outcomes, many parameters, a small denominator, and a fit that jumps as a tree does. "
        f"Use {', or '.join(remedies)}.",
        named=is_biased,
    )


def check_steps(run: Evidence) -> Iterator[Finding]:
    """Warn if SB's replicates repeat a value so often that its step would matter at the full size.

    A value that has the share s of normal replicates spans s sqrt(2 pi) of their SDs or more. The
    full data's SD is smaller by sqrt(n / N), but the step is not. A proportion's steps of 1 / n
    are harmless, and show themselves by being commoner in smaller subsamples.
    """
    plan, tally = run.replicates.plan, run.replicates.tally
    if plan.subsample_scale == 1 or run.route.engine != "refit" or run.behaviour.is_smooth:
        return
    is_coarse, other = np.zeros_like(run.unknown), plan.second_size
    for column in np.flatnonzero(~run.unknown & ~run.doubted).tolist():
        share = _commonest_share(tally.ordered(column))
        is_coarse[column] = share * np.sqrt(2 * np.pi) / plan.subsample_scale > _LARGEST_STEP_IN_SES
        if other is not None and other.size < plan.sizes.n:
            is_coarse[column] &= _commonest_share(other.deviations[:, column]) <= share
    if is_coarse.any() and "invalid_scheme" not in run.flags:
        yield Finding(
            "small_subsample",
            f"Many replicates of {run.names(is_coarse)} have the same value, so the estimate moves "
            "in steps that subsamples smooth over. These SEs may be far off. Use "
            f"{run.problem.settings_for()}.",
            named=is_coarse,
        )


def _commonest_share(values: Array) -> float:
    repeats = np.unique(values[np.isfinite(values)], return_counts=True)[1].max(initial=0)
    return float(repeats - _REPEATS_BY_CHANCE * np.sqrt(repeats)) / max(values.size, 1)


def check_rate(run: Evidence) -> Iterator[Finding]:
    """Warn if the estimate's error doesn't shrink as 1 / sqrt(n), which SB assumes.

    SB scales its deviations by sqrt(n / N), so those from two sizes must have the same spread.
    """
    n, other = run.replicates.plan.sizes.n, run.replicates.plan.second_size
    if other is None:
        return
    smaller, step = min(n, other.size), np.log(other.size / n)
    # Where a subsample is too small for a rare level, a gap says nothing about the rate.
    judged = ~run.unknown & ~run.problem.params_of(column_bias(run.pilot, run.route) > smaller / 2)
    with np.errstate(all="ignore"):
        (spread, count), (other_spread, other_count) = map(
            _spread, (run.replicates.tally.kept(), other.deviations)
        )
        log_ratio = np.log(other_spread / spread)
        mc_error = np.sqrt(_LOG_SPREAD_VARIANCE * (1 / count + 1 / other_count))
    # A gap between the two sizes recurs at every such step from n up to N.
    n_steps = max(np.log(run.problem.units.total / n) / abs(step), 1)
    fading = param_bias(run.pilot, run.route) / smaller / 2  # the bias of order 1/n doesn't recur
    critical_value = -ndtri(_RATE_CHECK_FALSE_ALARMS / 2 / max(judged.sum(), 1))
    limit = _SE_BIAS_NEEDING_WARNING / n_steps + fading + critical_value * mc_error
    is_off = (np.abs(log_ratio) > limit) & judged
    if is_off.any():
        rate = 0.5 - np.median(log_ratio[is_off]) / step
        yield Finding(
            "wrong_rate",
            f"SB assumes that the error shrinks at the rate n^-0.5, but for "
            f"{run.names(is_off)} the pilots show about n^{-rate:.2f}. These SEs are "
            f"wrong. Use {run.problem.settings_for()} or, since that can fail too, a method "
            "that was designed for this estimator.",
            named=is_off,
        )


def _spread(deviations: Array) -> tuple[Array, Array]:
    """Return each column's mean absolute deviation, and its number of finite values.

    One wild fit changes this spread less than it would change the SD.
    """
    is_valid = np.isfinite(deviations)
    values, counts = np.where(is_valid, deviations, 0), is_valid.sum(axis=0)
    return (np.abs(values - values.sum(axis=0) / counts) * is_valid).sum(axis=0) / counts, counts


def check_selection(run: Evidence) -> Iterator[Finding]:
    """Warn if SB's subsamples are too small for an L1 penalty to tell a coefficient from zero."""
    problem, sizes = run.problem, run.replicates.plan.sizes
    if not (
        sizes.method == "sb"
        and problem.tracks_coefficients
        and has_l1_penalty(problem.parts.model)
        and run.route.solved_about == "own fit"
    ):
        return
    in_subsample = run.replicates.estimate.standard_errors * np.sqrt(problem.units.total / sizes.n)
    is_faint = (
        problem.is_slope
        & ~run.unknown
        & (np.abs(problem.params) < _SES_CLEAR_OF_ZERO * in_subsample)
    )
    if is_faint.any():
        yield Finding(
            "small_subsample",
            f"Subsamples of {sizes.n} {problem.units.kind}s can't tell {run.names(is_faint)} "
            "from zero, so they shrink or drop these unlike the full fit. That biases their SEs "
            f"and those of correlated columns. Use {run.problem.settings_for()}.",
            named=is_faint,
        )


def check_thinning(run: Evidence) -> Iterator[Finding]:
    """Say that the clusters' rows were thinned, and warn of SEs that this may overstate."""
    job, kind = run.replicates.plan.job, run.problem.units.kind
    if run.route.sampler != "thinned":
        return
    yield Finding(
        None,
        f"To save time, replicates used {len(job.rows) / len(run.problem.rows):.0%} of the rows, "
        f"from all {kind}s. The MC error includes what that may add to the SEs.",
    )
    if (is_overstated := ~run.unknown & (run.replicates.excess > LARGEST_THINNING_EXCESS)).any():
        yield Finding(
            "thinned_rows",
            f"Replicates used a sample of each {kind}'s rows, and its noise could not "
            f"be removed from {run.names(is_overstated)}, so these SEs may be far too "
            "large. Raise n_resamples, or use method='blb', which keeps clusters whole.",
            named=is_overstated,
        )
