"""Warn of replicates that failed, and of distributions that an SE doesn't describe."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri, stdtrit

from skboot._checks.evidence import Evidence
from skboot._checks.modes import has_two_modes, has_two_values
from skboot._data.named_values import REMEDY_FOR_CHANGES, count_changes
from skboot._warnings import Finding
from skboot._wrapped.fitting import settings_named

# Failures below this share get only a note. It is a judgement: any bootstrap loses a level of 5
# rows in e^-5 = 0.7% of its resamples.
_HARMLESS_SHARE_OF_FAILURES = 0.01
# Likewise for replicates that didn't converge, which are kept. Even if so many hadn't moved at all,
# an SE would be only 2.5% too small. Any that moved too far show as heavy tails.
_HARMLESS_SHARE_UNCONVERGED = 0.05
# A parameter has no SE if a smaller share of the replicates gave it a value. It is a judgement: so
# few are too strongly selected to stand for the rest.
_LEAST_SHARE_OF_VALUES_FOR_SE = 0.1
# The share of the replicates that may equal the estimate. Both are judgements. A reweighted
# subsample seldom repeats its own fit, but whole counts often repeat a statistic such as a median.
_MOST_TIES_ABOUT_OWN_FIT = 0.05
_MOST_TIES_ABOUT_FULL_FIT = 0.5
_FEWEST_REPLICATES_FOR_TAILS = 30  # which leaves 3 beyond each of the 10% and 90% quantiles
# The limit on the SD over the robust spread of `check_tails`. It is a judgement between the 1 of a
# normal distribution and the 1.36 of Student's t with 3 degrees of freedom.
_HEAVY_TAILS = 1.25
# A quantile's replicates often have tails that the estimate lacks. In samples of 100 and 500 real
# wages and votes that passed the lower limit, percentile intervals covered no better than normal.
_HEAVY_TAILS_OF_STEPS = 3
_KURTOSIS_OF_HEAVY_TAILS = 9  # an exponential distribution's; Student's t has more below 5 df

# The distance of the replicates' mean from the estimate, in their SDs, beyond which it is no
# ordinary bias. The R^2 of 5 columns of pure noise in 50 rows has 1.05, and of 10 in 100 has 1.4.
_FARTHEST_CENTRE = 1.5
# An estimate that is random or jumps is itself one draw, which may lie this far out by chance.
_FARTHEST_CENTRE_OF_ERRATIC_FIT = 2
_FARTHEST_CENTRE_OF_RANDOM_FIT = 4
# With few replicates those limits rise, so that a true distance of two thirds of the limit passes
# them only with this chance.
_OFF_CENTRE_FALSE_ALARMS = 0.002
# After these warnings, replicates that centre elsewhere need no warning of their own.
_FLAGS_EXPLAINING_THE_CENTRE = {
    *("counts_not_rows", "invalid_scheme", "lost_rank", "point_fit_short", "point_fit_unconverged"),
    *("refit_differs", "solver_stuck", "target_encoding"),
}


def check_failures(run: Evidence) -> Iterator[Finding]:
    """Report replicates that failed, didn't converge or warned. Harmless failures get a note."""
    tally = run.replicates.tally
    total, n_failed = tally.n_replicates, tally.n_failed
    missing = (tally.counts < total) & tally.expected
    hopeless = missing & (tally.counts < max(_LEAST_SHARE_OF_VALUES_FOR_SE * total, 2))
    is_harmless = n_failed < _HARMLESS_SHARE_OF_FAILURES * total or run.replicates.is_jackknifed
    is_harmless |= bool((run.explained >= missing).all()) and not hopeless.any()
    is_harmless &= tally.n_unconverged < _HARMLESS_SHARE_UNCONVERGED * total
    if is_harmless and (n_failed or tally.n_unconverged):
        if n_failed:
            lost = f"gave no value for {run.names(missing)}, and are left out there"
            yield Finding(None, f"{n_failed} of {total} replicates {lost}.")
        if tally.n_unconverged:
            kept = "did not converge, which is too few to matter"
            yield Finding(None, f"{tally.n_unconverged} of {total} replicates {kept}.")
    elif n_failed or tally.n_unconverged:
        events = [
            f"{n_failed} gave no value for {run.names(missing)}" if n_failed else "",
            f"{tally.n_unconverged} did not converge" if tally.n_unconverged else "",
        ]
        causes = [f"{text}, in {count}" for text, count in tally.messages.most_common(3)]
        causes = causes or ["the rows drawn lacked a level, or showed separation"]
        remedy = "Merge rare levels or classes, scale the columns, or raise max_iter"
        if any("separation" in cause for cause in causes):
            remedy = "Merge or drop the columns at which some outcome is very rare"
        if count_changes(tally.messages):
            remedy = REMEDY_FOR_CHANGES
        elif n_failed == total:
            remedy = (
                "A replicate's rows are repeated, and lose their pandas index. If the estimator "
                "reads the index, move it into columns with reset_index()"
            )
        elif run.route.sampler not in ("all", "thinned"):
            remedy += ". A larger subsample_size may help too"
        yield Finding(
            "replicate_trouble",
            f"Of {total} replicates, {', and '.join(filter(None, events))}, so the SEs may be off. "
            f"Among the causes: {'; '.join(causes)}. {remedy}.",
            named=missing,
            unknown=hopeless,
        )
    elif tally.messages and not run.flags:  # else they echo a fault that is already reported
        message, count = tally.messages.most_common(1)[0]
        yield Finding(None, f"The estimator warned in {count} of {total} replicates: {message}")


def check_stillness(run: Evidence) -> Iterator[Finding]:
    """Warn of parameters that no replicate moved."""
    errors = np.sqrt(np.diag(run.replicates.covariance))
    is_still = ~(errors > 1e-14 * np.abs(run.problem.params)) & ~run.unknown
    if is_still.any():
        yield Finding(
            "no_movement",
            f"No replicate moved {run.names(is_still)}, so these SEs are NaN. That doesn't mean "
            "that the estimate is certain. If a penalty or a bound holds it in place, remove that. "
            "If it is a quantile within a heap of equal values, estimate the share of rows up to "
            "that value instead.",
            named=is_still,
            unknown=is_still,
        )


def check_ties(run: Evidence) -> Iterator[Finding]:
    """Warn of parameters that many replicates left unchanged."""
    tally = run.replicates.tally
    is_about_own_fit = run.route.resamples_about_own_fit
    limit = _MOST_TIES_ABOUT_OWN_FIT if is_about_own_fit else _MOST_TIES_ABOUT_FULL_FIT
    if (is_tied := ~run.unknown & ~run.explained & (tally.zero_share > limit)).any():
        yield Finding(
            "ties",
            f"Many replicates of {run.names(is_tied)} equal the estimate exactly. So it sits on a "
            "bound, moves in steps or rests on very few units, and its SE doesn't describe a "
            f"normal error. {_remedy_for_ties(run)}.",
            named=is_tied,
        )


def _remedy_for_ties(run: Evidence) -> str:
    scheme = f"{run.problem.settings_for()} and " * (run.route.sampler != "all")
    return f"Use {scheme}conf_int(method='percentile'), with caution"


def check_modes(run: Evidence) -> Iterator[Finding]:
    """Warn of parameters whose replicates fall into two separate groups."""
    params, tally = run.problem.params, run.replicates.tally
    is_split, is_tied = np.zeros((2, params.size), dtype=bool)
    for column in np.flatnonzero(~run.unknown & ~run.doubted).tolist():
        is_split[column] = has_two_modes(params[column] + tally.ordered(column), params, column)
        is_tied[column] = is_split[column] and has_two_values(tally.ordered(column))
    if is_tied.any():
        yield Finding(
            "ties",
            f"Most replicates of {run.names(is_tied)} take one of two values, as a quantile of "
            "heaped data does, so the SE doesn't describe a "
            f"normal error. {_remedy_for_ties(run)}.",
            named=is_tied,
        )
    if (is_split := is_split & ~is_tied).any():
        yield Finding(
            "two_modes",
            f"The replicates of {run.names(is_split)} fall into two separate groups, "
            "as when a sign flips, labels swap or a choice changes from fit to fit. The SE "
            "measures the gap between the groups. Track a quantity that is free of signs and "
            "labels, or fix them in statistic=, for example by sorting.",
            named=is_split,
        )


def check_tails(run: Evidence) -> Iterator[Finding]:
    """Warn of parameters whose replicates have an SD far above their robust spread.

    The robust spread is the distance between the 10% and 90% quantiles, divided by 2.56 so that it
    equals the SD of a normal distribution. Replicates that fall on a few values can have a small
    robust spread and yet light tails, so their kurtosis must be high too.
    """
    tally = run.replicates.tally
    judged = ~run.unknown & ~run.explained & ~run.named_by("ties", "two_modes", "outliers")
    if (count := len(tally.kept())) < _FEWEST_REPLICATES_FOR_TAILS:
        return
    ratios = np.ones(judged.size)
    for column in np.flatnonzero(judged).tolist():
        values = tally.ordered(column)
        low, high = values[[values.size // 10, -1 - values.size // 10]]
        squares = np.square((values - values.mean()) / (high - low or 1))
        if high > low and np.mean(squares**2) > _KURTOSIS_OF_HEAVY_TAILS * squares.mean() ** 2:
            ratios[column] = values.std() / ((high - low) / (2 * ndtri(0.9)))
    # For simulated normal replicates the ratio's SD is 0.55 / sqrt(count), so this is 4.5 SDs.
    margin = 2.5 / np.sqrt(count)
    limit = _HEAVY_TAILS if run.behaviour.is_smooth else _HEAVY_TAILS_OF_STEPS
    if (has_heavy_tails := ratios > limit + margin).any():
        yield Finding(
            "heavy_tails",
            f"The replicates of {run.names(has_heavy_tails)} have heavy tails: their SD is "
            f"up to {ratios.max():.1f} times a robust spread, so a few of them decide the SE. "
            "Use conf_int(method='percentile'), and look for outliers or weak identification.",
            named=has_heavy_tails,
        )


def check_location(run: Evidence) -> Iterator[Finding]:
    """Warn of parameters whose replicates centre far from the estimate.

    SB's replicates have a subsample's bias, which is scaled to the full data's.
    """
    tally, behaviour = run.replicates.tally, run.behaviour
    judged = ~run.unknown & ~run.explained & ~run.named_by("ties", "two_modes")
    if _FLAGS_EXPLAINING_THE_CENTRE & set(run.flags) or not judged.any():
        return
    limit = _FARTHEST_CENTRE if behaviour.is_smooth else _FARTHEST_CENTRE_OF_ERRATIC_FIT
    if behaviour.needs_all_rows:  # it is random, or else it probably notices repeated rows
        is_random = bool(settings_named(run.problem.parts.model, "random_state"))
        limit = _FARTHEST_CENTRE_OF_RANDOM_FIT if is_random else _FARTHEST_CENTRE
    is_valid = np.isfinite(kept := tally.kept())
    with np.errstate(all="ignore"):
        counts = is_valid.sum(axis=0)
        means = kept.sum(axis=0, where=is_valid) / counts
        spreads = np.sqrt(np.sum((kept - means) ** 2, axis=0, where=is_valid) / (counts - 1))
        distance = np.abs(means) / spreads * run.replicates.plan.subsample_scale
        by_chance = -stdtrit(counts - 1, _OFF_CENTRE_FALSE_ALARMS / 2 / judged.sum())
        usual = 2 * limit / 3
        limits = np.maximum(limit, usual + by_chance * np.sqrt((1 + usual**2 / 2) / counts))
    if (is_far := judged & (distance > limits)).any():
        yield Finding(
            "off_centre",
            f"The replicates of {run.names(is_far)} centre up to {distance[is_far].max():.1f} SEs "
            "from the estimate, so these SEs and all their intervals are unreliable. The usual "
            "cause is a statistic that notices repeated rows, as cross-validation, nearest "
            "neighbours and counts of distinct values do. For a cross-validated score, use "
            "ScoreEstimator(models, cv=5), which resamples the out-of-fold predictions. The other "
            "cause is a strong bias, as in an R^2 or a distance whose true value is near zero. "
            "Test that by permutation. For a time series, compute any lags and differences as "
            "columns before the fit, and set block_size.",
            named=is_far,
        )
