"""Describe a survey's design, and warn where its replicates can't give an SE."""

from collections.abc import Iterator

import numpy as np

from skboot._checks.evidence import Evidence
from skboot._warnings import Finding, list_names

# The scales add up to 1 for BRR and the bootstrap, to 4 for Fay's method and SDR, and to about R
# for a jackknife. A fit's own noise adds that many times its variance to the result.
_TOTAL_SCALE_OF_A_JACKKNIFE = 5


def check_replicate_weights(run: Evidence) -> Iterator[Finding]:
    given, tally = run.problem.replicate_weights, run.replicates.tally
    assert given is not None
    yield Finding(
        None,
        f"The SEs come from the survey's {len(given.names)} replicate weights. Tests and intervals "
        f"have {given.totals.freedom} degrees of freedom.",
    )
    is_missing = ~np.isfinite(tally.kept()) & ~run.unknown
    causes = "; ".join(text for text, _ in tally.messages.most_common(3))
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
    behaviour, is_jackknife = run.behaviour, given.scales.sum() > _TOTAL_SCALE_OF_A_JACKKNIFE
    if behaviour.needs_all_rows or behaviour.weights_fault or (is_jackknife and behaviour.fault):
        yield Finding(
            "invalid_scheme",
            f"{run.estimator_name} {behaviour.fault}, so the SEs from replicate weights may be far "
            "off. Those of a jackknife suffer most. Use a smooth estimator, or the survey's "
            "clusters and strata in place of its replicate weights.",
        )
