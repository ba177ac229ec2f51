"""Run every check in turn. docs/warnings.md lists their flags."""

from dataclasses import replace

from skboot._checks import clusters, data, estimator, precision, replicates, scheme, survey
from skboot._checks.evidence import Evidence
from skboot._pilot.pilot import Pilot
from skboot._resampling.run import Replicates

# The order matters: a check sees earlier findings, and doesn't report their symptoms again.
CHECKS = (
    estimator.check_wrappers,
    estimator.check_solver,
    precision.check_reading,
    clusters.check_few_clusters,
    clusters.check_jackknife,
    data.check_strata,
    estimator.check_penalty,
    data.check_design,
    data.check_width,
    data.check_outliers,
    data.check_separation,
    scheme.check_validity,
    replicates.check_failures,
    replicates.check_stillness,
    replicates.check_ties,
    replicates.check_modes,
    replicates.check_tails,
    estimator.check_centre,
    replicates.check_location,
    scheme.check_selection,
    scheme.check_subsample,
    scheme.check_steps,
    scheme.check_rate,
    scheme.check_thinning,
    precision.check_precision,
)
# A survey's replicates are no random draws, so the checks of their distribution don't apply.
CHECKS_OF_REPLICATE_WEIGHTS = (
    estimator.check_wrappers,
    estimator.check_solver,
    estimator.check_penalty,
    data.check_design,
    data.check_separation,
    survey.check_replicate_weights,
    survey.check_scheme,
    replicates.check_stillness,
    survey.check_decisive_replicates,
    estimator.check_centre,
)
# These judge SEs that come from the replicates, so they are skipped if the jackknife gave the SEs.
_CHECKS_OF_BOOTSTRAP_SES = {
    replicates.check_modes,
    replicates.check_tails,
    scheme.check_selection,
    scheme.check_subsample,
    scheme.check_steps,
    scheme.check_rate,
    scheme.check_thinning,
    precision.check_precision,
}
# A share near 0 or 1 moves in a few skewed steps. Its interval doesn't assume a normal error.
_FLAGS_THAT_BINOMIAL_INTERVALS_ALLOW_FOR = ("outliers", "ties", "two_modes", "heavy_tails")


def check(pilot: Pilot, made: Replicates) -> Evidence:
    run = Evidence(pilot.problem, pilot, made, pilot.problem.findings)
    harmless = () if pilot.problem.trials is None else _FLAGS_THAT_BINOMIAL_INTERVALS_ALLOW_FOR
    for find in CHECKS_OF_REPLICATE_WEIGHTS if pilot.problem.replicate_weights else CHECKS:
        is_skipped = made.is_jackknifed and find in _CHECKS_OF_BOOTSTRAP_SES
        found = () if is_skipped else tuple(f for f in find(run) if f.flag not in harmless)
        if found:
            run = replace(run, findings=run.findings + found)
    return run
