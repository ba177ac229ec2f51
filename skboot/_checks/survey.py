"""Describe a survey's design, and warn where its replicates can't give an SE."""

from collections.abc import Iterator

import numpy as np

from skboot._checks.evidence import Evidence
from skboot._warnings import Finding, list_names

# The scales add up to 1 for BRR and the bootstrap, to 4 for Fay's method and SDR, and to about R
# for a jackknife. A fit's own noise adds that many times its variance to the result.
_TOTAL_SCALE_OF_A_JACKKNIFE = 5
# Of 10 or more independent normal replicates, one gives over 90% of the sum of squares less than
# once in 10,000 times.
_SHARE_OF_A_DECISIVE_REPLICATE = 0.9
_FEWEST_REPLICATES_TO_JUDGE_SHARES = 10  # see above


def check_replicate_weights(run: Evidence) -> Iterator[Finding]:
    given, tally = run.problem.replicate_weights, run.replicates.tally
    assert given is not None
    yield Finding(
        None,
        f"The SEs come from the survey's {len(given.names)} replicate weights. Tests and intervals "
        f"have {given.totals.freedom} degrees of freedom.",
    )
    is_missing = ~np.isfinite(tally.kept()) & ~run.unknown
    causes = "; ".join(text.rstrip(".") for text, _ in tally.messages.most_common(3))
    failed, lost = (np.asarray(is_missing.any(axis=axis)) for axis in (1, 0))
    if lost.any():
        yield Finding(
            "replicate_trouble",
            f"The replicates {list_names(given.names, failed)} gave no value for "
            f"{run.names(lost)}, so these SEs are NaN. The cause: "
            f"{causes or 'their rows lack a level or a group'}. Merge rare levels or classes.",
            named=lost,
            unknown=lost,
        )
    if tally.n_unconverged:
        yield Finding(
            "replicate_trouble",
            f"{tally.n_unconverged} of the replicates did not converge, so the SEs may be off. "
            "Scale the columns, or raise max_iter.",
        )


def check_scheme(run: Evidence) -> Iterator[Finding]:
    """The weights are passed on as they are, so they needn't act like repeated rows."""
    given, behaviour = run.problem.replicate_weights, run.behaviour
    assert given is not None
    is_jackknife = given.scales.sum() > _TOTAL_SCALE_OF_A_JACKKNIFE
    if behaviour.needs_all_rows or (is_jackknife and not behaviour.is_smooth):
        rough = not behaviour.is_smooth and "doesn't move smoothly with its weights"
        cause = (rough or str(behaviour.needs_all_rows)).partition(",")[0]
        yield Finding(
            "invalid_scheme",
            f"{run.estimator_name} {cause}, so the SEs from replicate weights may be far "
            "off. Those of a jackknife suffer most. Use a smooth estimator, or the survey's "
            "clusters and strata in place of its replicate weights.",
        )


def check_decisive_replicates(run: Evidence) -> Iterator[Finding]:
    given, squares = run.problem.replicate_weights, np.nan_to_num(run.replicates.tally.kept()) ** 2
    assert given is not None
    is_decisive = (squares > _SHARE_OF_A_DECISIVE_REPLICATE * squares.sum(axis=0)) & ~run.unknown
    is_judged = (
        len(squares) >= _FEWEST_REPLICATES_TO_JUDGE_SHARES and "invalid_scheme" not in run.flags
    )
    if is_judged and (named := np.asarray(is_decisive.any(axis=0))).any():
        yield Finding(
            "outliers",
            f"One replicate gives over {_SHARE_OF_A_DECISIVE_REPLICATE:.0%} of the variance of "
            f"{run.names(named)} (see {list_names(given.names, is_decisive.any(axis=1))}). So "
            "these SEs rest on very few clusters, and are unreliable. Look for an outlier, or "
            "for a rare level that should be merged with another.",
            named=named,
        )
