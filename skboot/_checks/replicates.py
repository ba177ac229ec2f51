"""Failures among the replicates, and shapes that an SE doesn't describe."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from skboot._checks.evidence import Evidence
from skboot._checks.modes import has_two_modes
from skboot._warnings import Finding

_FEW_FAILURES = 0.01  # of the replicates; rare levels and events are lost so often in any bootstrap
_FEWEST_VALUES = 0.1  # of the replicates, for a parameter to have an SE
# The share of replicates that may equal the estimate: whole counts tie often, weights seldom.
_TIES_OF_COUNTS, _TIES_OF_WEIGHTS = 0.5, 0.05
_FEWEST_FOR_TAILS = 30
_HEAVY_TAILS = 1.25  # the SD over a robust spread; Student's t with 3 degrees of freedom has 1.36


def check_failures(run: Evidence) -> Iterator[Finding]:
    tally = run.replicates.tally
    total, n_failed = tally.n_replicates, tally.n_failed
    missing = (tally.counts < total) & tally.expected
    hopeless = missing & (tally.counts < max(_FEWEST_VALUES * total, 2))
    is_harmless = n_failed < _FEW_FAILURES * total or run.replicates.is_jackknifed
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
    is_faithful = not run.route.resamples_about_own_fit
    limit = _TIES_OF_COUNTS if is_faithful else _TIES_OF_WEIGHTS
    if (is_tied := ~run.unknown & ~run.explained & ~is_still & (tally.zero_share > limit)).any():
        yield Finding(
            "ties",
            f"Many replicates left {run.names(is_tied)} exactly where it was, so the "
            "estimate sits on a bound or moves in steps, and its SE doesn't describe a normal "
            "error. Use method='tb' and percentile intervals, with caution.",
            named=is_tied,
        )


def check_modes(run: Evidence) -> Iterator[Finding]:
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
    tally = run.replicates.tally
    judged = ~run.unknown & ~run.explained & ~run.named_by("ties", "two_modes")
    if (count := len(tally.kept())) < _FEWEST_FOR_TAILS:
        return
    ratios = np.ones(judged.size)
    for column in np.flatnonzero(judged).tolist():
        values = tally.ordered(column)
        low, high = values[[values.size // 10, -1 - values.size // 10]]
        if high > low:
            ratios[column] = values.std() / ((high - low) / (2 * ndtri(0.9)))
    noise = 2.5 / np.sqrt(count)  # about five SDs of that ratio for normal replicates
    if (is_heavy := ratios > _HEAVY_TAILS + noise).any():
        yield Finding(
            "heavy_tails",
            f"The replicates of {run.names(is_heavy)} have heavy tails: their SD is "
            f"up to {ratios.max():.1f} times a robust spread, so a few of them decide the SE. "
            "Use conf_int(method='percentile'), and look for outliers or weak identification.",
            named=is_heavy,
        )
