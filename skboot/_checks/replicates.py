"""Warn of replicates that failed, and of distributions that an SE doesn't describe."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from skboot._checks.evidence import Evidence
from skboot._checks.modes import has_two_modes
from skboot._warnings import Finding

# Failures below this share get only a note. It is a judgement: any bootstrap loses a level of 5
# rows in e^-5 = 0.7% of its resamples.
_HARMLESS_SHARE_OF_FAILURES = 0.01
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


def check_failures(run: Evidence) -> Iterator[Finding]:
    """Report replicates that failed, didn't converge or warned. Harmless failures get a note."""
    tally = run.replicates.tally
    total, n_failed = tally.n_replicates, tally.n_failed
    missing = (tally.counts < total) & tally.expected
    hopeless = missing & (tally.counts < max(_LEAST_SHARE_OF_VALUES_FOR_SE * total, 2))
    is_harmless = n_failed < _HARMLESS_SHARE_OF_FAILURES * total or run.replicates.is_jackknifed
    is_harmless |= bool((run.explained >= missing).all()) and not hopeless.any()
    if n_failed and is_harmless and not tally.n_unconverged:
        names = run.names(missing)
        yield Finding(
            None,
            f"{n_failed} of {total} replicates gave no value for {names}, and are left out there.",
        )
    # Other warnings from replicates usually echo a fault in the data that is already reported.
    elif n_failed or tally.n_unconverged or (tally.messages and not run.flags):
        left_out = f" (they gave no value for {run.names(missing)} and are left out there)"
        causes = [f"{message} [{count} times]" for message, count in tally.messages.most_common(3)]
        causes = causes or ["the rows drawn lacked a level, or showed separation"]
        yield Finding(
            "replicate_trouble",
            f"Of {total} replicates, {n_failed} failed{left_out * bool(n_failed)} and "
            f"{tally.n_unconverged} did not converge. Reported: {'; '.join(causes)}. The SEs may "
            "be off if this was more than a few. Merge rare levels or classes, scale the columns, "
            "or raise max_iter or subsample_size.",
            named=missing,
            unknown=hopeless,
        )


def check_movement(run: Evidence) -> Iterator[Finding]:
    """Warn of parameters that no replicate moved, or that many replicates left unchanged."""
    errors, tally = np.sqrt(np.diag(run.replicates.covariance)), run.replicates.tally
    is_still = ~(errors > 1e-14 * np.abs(run.problem.params)) & ~run.unknown
    if is_still.any():
        yield Finding(
            "no_movement",
            f"No replicate moved {run.names(is_still)}. That is not certainty: a "
            "penalty, a bound or ties hold the estimate in place. These SEs are NaN. Lift the "
            "constraint to measure the uncertainty.",
            named=is_still,
            unknown=is_still,
        )
    is_about_own_fit = run.route.resamples_about_own_fit
    limit = _MOST_TIES_ABOUT_OWN_FIT if is_about_own_fit else _MOST_TIES_ABOUT_FULL_FIT
    if (is_tied := ~run.unknown & ~run.explained & ~is_still & (tally.zero_share > limit)).any():
        yield Finding(
            "ties",
            f"Many replicates left {run.names(is_tied)} exactly where it was, so the "
            "estimate sits on a bound or moves in steps, and its SE doesn't describe a normal "
            "error. Use method='tb' and percentile intervals, with caution.",
            named=is_tied,
        )


def check_modes(run: Evidence) -> Iterator[Finding]:
    """Warn of parameters whose replicates fall into two separate groups."""
    params, tally = run.problem.params, run.replicates.tally
    is_split = np.zeros(params.size, dtype=bool)
    for column in np.flatnonzero(~run.unknown & ~run.doubted).tolist():
        is_split[column] = has_two_modes(params[column] + tally.ordered(column), params, column)
    if is_split.any():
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
    equals the SD of a normal distribution.
    """
    tally = run.replicates.tally
    judged = ~run.unknown & ~run.explained & ~run.named_by("ties", "two_modes")
    if (count := len(tally.kept())) < _FEWEST_REPLICATES_FOR_TAILS:
        return
    ratios = np.ones(judged.size)
    for column in np.flatnonzero(judged).tolist():
        values = tally.ordered(column)
        low, high = values[[values.size // 10, -1 - values.size // 10]]
        if high > low:
            ratios[column] = values.std() / ((high - low) / (2 * ndtri(0.9)))
    # For simulated normal replicates the ratio's SD is 0.55 / sqrt(count), so this is 4.5 SDs.
    margin = 2.5 / np.sqrt(count)
    if (has_heavy_tails := ratios > _HEAVY_TAILS + margin).any():
        yield Finding(
            "heavy_tails",
            f"The replicates of {run.names(has_heavy_tails)} have heavy tails: their SD is "
            f"up to {ratios.max():.1f} times a robust spread, so a few of them decide the SE. "
            "Use conf_int(method='percentile'), and look for outliers or weak identification.",
            named=has_heavy_tails,
        )
