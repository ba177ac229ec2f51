"""The plain dict `_stored_` of a fitted `BootstrapSE`, and how older formats of it are read."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from skboot._budget import Stage
from skboot._checks.clusters import degrees_of_freedom, design_freedom
from skboot._checks.evidence import Evidence
from skboot._engines.cluster_sums import MOST_CLUSTERS_WITH_SUMS
from skboot._inference.effects.fitted_ranges import ranges_of_features
from skboot._inference.spread import Spread
from skboot._own_estimator import described
from skboot._problem.problem import Problem
from skboot._records import Diagnostics
from skboot._resampling.quantiles import at_full_size, distribution_of, normal_distribution
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array
from skboot.tuning._planner import FEWEST_REPLICATES

_FORMAT = 2  # of `_stored_`; raise it, with a migration, whenever its meaning changes
_MOST_TRACED_PARAMS = 20  # lines in the plot of convergence; more would not be told apart
_TRACE_CHECKPOINTS = 16  # points on each line; a run that doubles between them has no more


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a pickled `BootstrapSE` of any format, in the present one."""
    state, stored = {"correction": "auto", "replicate_scale": None, **state}, state.get("_stored_")
    if stored is not None and stored.get("format") not in range(1, _FORMAT + 1):
        raise ValueError(
            f"This fit was stored in format {stored.get('format')} by a later version of skboot. "
            f"This version reads formats 1 to {_FORMAT}; upgrade skboot to open it."
        )
    if stored is not None and stored["format"] == 1:
        freedom = float(state["diagnostics_"].degrees_of_freedom or np.inf)
        way = {"covariance": stored["covariance"], "most_freedom": freedom}
        state["_stored_"] = {**stored, "format": _FORMAT, "ways": [way]}
        state["params_df_"] = np.full(state["params_"].size, freedom)
    if stored is not None and "replicates_" not in state:
        state["replicates_"] = None
        state["diagnostics_"] = with_flagged(state["diagnostics_"], state["param_names_"], stored)
    return state


def with_flagged(run: Diagnostics, names: Array, stored: dict[str, Any]) -> Diagnostics:
    """Fill in `flagged`. Format 1 has no marks, so there the warnings' texts give the names."""
    flagged: dict[str, dict[str, None]] = {name: {} for name in names}
    for number, (flag, text) in enumerate(zip(run.flags, run.warnings, strict=True)):
        marks = stored.get("marks")
        named = names[marks[number] if marks else [f"'{name}'" in text for name in names]]
        for name in named if named.size or flag == "slow_read" else names:
            flagged[name][flag] = None
    return replace(run, flagged={name: tuple(flags) for name, flags in flagged.items() if flags})


def _way(run: Evidence) -> dict[str, Any]:
    """The fields of a `Way`."""
    problem, made, left_out = run.problem, run.replicates, run.replicates.jackknife
    most_freedom = float(degrees_of_freedom(problem) or np.inf)
    effective = None
    if run.route.correction != "none":
        most_freedom = design_freedom(problem)
        # Hansen's adjustment counts the units itself, and so does a binomial interval.
        if not left_out.has_design and problem.trials is None:
            effective = made.effective_units
    sums = left_out.sums
    if sums is not None and problem.units.unsampled is not None:  # which the wild bootstrap ignores
        sums = replace(sums, scores=None)
    return {
        "covariance": made.covariance,
        "most_freedom": most_freedom,
        "carriers": effective and _fields(effective),
        "sums": sums and _fields(sums),
        "is_jackknife": made.is_jackknifed,
        "replicates_freedom": made.freedom,
    }


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def stored_of(run: Evidence) -> tuple[dict[str, Any], Array, Array]:
    """What inference needs of a run, and each SE's Monte Carlo error and degrees of freedom."""
    problem, replicates, runs = run.problem, run.replicates, (run, *run.others)
    n_nuisance = len(problem.target.nuisance(problem.parts.model))
    shown, ways = slice(problem.params.size - n_nuisance), [_way(each) for each in runs]
    spread = Spread.of(ways)
    covariance = spread.covariance()
    errors = np.where(run.unknown, np.nan, replicates.estimate.standard_errors)
    # The jackknife leaves the replicates their own spread; one of two ways has too little.
    mc_error, widths = replicates.mc_error, errors
    if len(runs) > 1:
        mc_error = _error_of_sum(spread, runs, np.diag(covariance))
        widths = np.where(run.unknown, np.nan, np.sqrt(np.diag(covariance)))
    scale = replicates.plan.subsample_scale
    distribution = distribution_of(replicates.tally, widths[shown], scale)
    if problem.replicate_weights:
        rng = generator(problem.settings.seed, Stream.RUN)
        distribution = normal_distribution(replicates.tally.kept()[:, shown] / widths[shown], rng)
    if run.route.rescales_quantiles:
        distribution = at_full_size(distribution, widths[shown], scale)
    if replicates.effective_units and replicates.effective_units.skewness is not None:
        distribution["skewness"] = replicates.effective_units.skewness[shown]
    stored = {
        "format": _FORMAT,
        "labels": problem.labels[shown],
        "columns": problem.column_names,
        "covariance": covariance[shown, shown] if n_nuisance else covariance,
        "ways": ways,
        "seed": problem.settings.seed,
        "why_not_wild": _why_not_wild(run),
        "blind": run.unidentified[:, shown],
        "mc_error": np.where(run.unknown, np.nan, mc_error)[shown],
        "distribution": distribution,
        "trace": _trace(replicates.trace, problem.budget.started, errors),
        "predicts": problem.settings.statistic is None and not problem.target.has_steps,
    }
    if stored["predicts"]:  # the pilot's sample favours extreme rows
        stored["fitted_ranges"] = ranges_of_features(run.pilot.overview.sample.rows.X)
    ranges = described(problem.parts.model)._ranges()
    if problem.settings.statistic is None and ranges is not None:
        stored["ranges"] = ranges
    if problem.trials is not None:
        stored["trials"] = _effective_trials(run, np.diag(covariance))
    elif (
        np.any(is_share := described(problem.parts.model)._has_binomial_interval())
        and "ranges" in stored
    ):
        stored["trials"] = np.where(
            is_share, _trials_of(problem.params, np.diag(covariance)), np.nan
        )
    if reason := _why_no_test(problem):
        stored["why_no_test"] = reason
    # Predictions need any nuisance parameters, and can use what only a penalty settles.
    found = run.pilot.identification
    by_penalty = found.unmeasured | (problem.params_of(found.collinear) & ~found.unknown)
    is_settled = (run.unidentified * by_penalty).any(axis=1)
    if n_nuisance or is_settled.any():
        stored["with_nuisance"] = {
            "values": problem.params,
            "covariance": covariance,
            "unidentified": run.unidentified[~is_settled],
        }
    return stored, mc_error, spread.freedom()


def _trials_of(shares: Array, variances: Array) -> Array:
    """The n at which a binomial share has this variance; NaN if there is none."""
    return shares * (1 - shares) / np.where(variances > 0, variances, np.nan)


def _effective_trials(run: Evidence, variances: Array) -> Array:
    """For each share: the trials that give its variance, but no more than its rows.

    A share without an SE gets its rows, over the typical design effect if they are dependent.
    """
    rows, trials = run.problem.trials, _trials_of(run.problem.params, variances)
    assert rows is not None
    with np.errstate(all="ignore"):
        kept = np.where(run.unknown, np.nan, np.minimum(trials / rows, 1))
    is_measured = kept > 0
    is_dependent = run.problem.units.kind != "row" and is_measured.any()
    return np.where(is_measured, kept, np.median(kept[is_measured]) if is_dependent else 1) * rows


def _why_no_test(problem: Problem) -> str | None:
    """Sentences that say why a test against zero would mean nothing, if that is so."""
    model, statistic = problem.parts.model, problem.settings.statistic
    if statistic is None:
        return described(model)._why_no_test
    is_impurity = statistic == "feature_importances_" or (
        callable(statistic)
        and np.array_equal(getattr(model, "feature_importances_", ()), problem.params)
    )
    return (
        "Impurity importances are positive even for a column of noise. To test whether a column "
        "matters, use ImportanceEstimator on held-out rows."
    ) * is_impurity


def _why_not_wild(run: Evidence) -> str:
    """The reason that is given if the fit has no clusters' scores, as a clause."""
    problem, units = run.problem, run.problem.units
    reasons = {
        "its replicates come from a survey's weights": problem.replicate_weights is not None,
        "it has a population_size": units.unsampled is not None,
        "it has no clusters or blocks": units.kind == "row",
        "its clusters are two-way": bool(run.others),
        "it has strata": units.strata is not None,
        "it tracks a statistic, and not coefficients": problem.settings.statistic is not None,
        "it refits the transformers": problem.target.has_steps,
        f"skboot doesn't know the loss of this {run.estimator_name}. It knows those of least "
        "squares, ridge and the GLMs that the batched engine lists": not problem.has_known_loss,
        f"it has over {MOST_CLUSTERS_WITH_SUMS:,} {units.kind}s": (
            problem.n_units > MOST_CLUSTERS_WITH_SUMS
        ),
        "time_budget was too small for it": Stage.SUMS in run.replicates.skipped,
    }
    found = (reason for reason, holds in reasons.items() if holds)
    return next(found, f"its {units.kind}s' scores and Hessians were too large to keep")


def _error_of_sum(spread: Spread, runs: tuple[Evidence, ...], total: Array) -> Array:
    """The Monte Carlo error of two-way SEs, from each term's relative error and its size.

    Few replicates may make a term look far smaller than it is, so it counts as the whole variance.
    """
    noise = []
    for way, run in zip(spread.ways, runs, strict=True):
        size, made = way.variances(None), run.replicates
        is_rough = not made.is_jackknifed and made.tally.n_replicates < FEWEST_REPLICATES
        noise.append((total if is_rough else size) * made.mc_error)
    with np.errstate(all="ignore"):
        return np.asarray(np.linalg.norm(noise, axis=0) / total)


def _trace(trace: list[tuple[float, Array]], started: float, final: Array) -> dict[str, Array]:
    """Some SEs, over their final values, at a fixed number of checkpoints."""
    shown = np.flatnonzero(np.isfinite(final))[:_MOST_TRACED_PARAMS]
    picks = np.linspace(0, len(trace) - 1, _TRACE_CHECKPOINTS).round().astype(int)
    return {
        "seconds": np.array([trace[i][0] - started for i in picks]),
        "ratios": np.array([trace[i][1][shown] for i in picks]) / final[shown],
        "shown": shown,
    }
