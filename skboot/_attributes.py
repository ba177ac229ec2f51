"""What a fitted `BootstrapSE` keeps of a run: arrays and public records, without the data."""

import math
from dataclasses import astuple, fields
from typing import Any

import numpy as np

from skboot._checks.clusters import degrees_of_freedom, design_freedom
from skboot._checks.evidence import Evidence, merged
from skboot._data.containers import is_on_disk, names_of, table_columns, without_columns
from skboot._data.named_values import as_numbers
from skboot._inference.spread import Spread
from skboot._own_estimator import described
from skboot._plan.schemes import sampling_of
from skboot._problem.problem import FitInputs
from skboot._records import Calibration, Diagnostics, Plan
from skboot._resampling.quantiles import at_full_size, distribution_of
from skboot._typing import Array

_FORMAT = 2  # of `_stored_`; raise it, with a migration, whenever its meaning changes
_MOST_TRACED, _CHECKPOINTS = 20, 16


def fitted_attributes(runs: list[Evidence], inputs: FitInputs, keeps_seed: bool) -> dict[str, Any]:
    """`runs` has one for each way of clustering. The first gives the plan and the quantiles."""
    run = merged(runs)
    problem, statistic = run.problem, run.problem.settings.statistic
    fitted, model = problem.target.wrapped, problem.parts.model
    stored = _stored(run, runs)
    X, stored["target"] = without_columns(inputs.X, inputs.withheld), inputs.target_name
    stored["withheld"], stored["reads_pandas"] = inputs.withheld, is_on_disk(X)
    shown, first = slice(len(stored["labels"])), problem.target.intercepts(model).size
    unknown = run.unknown[shown]
    covariance = stored["covariance"]  # one array serves both, unless some SEs are NaN
    if unknown.any():
        covariance = np.where(unknown[:, None] | unknown, np.nan, covariance)
    errors, coef = np.sqrt(np.diag(covariance)), problem.target.value(fitted)
    shape = as_numbers(coef).shape
    attributes = {
        "estimator_": fitted,
        "coef_": coef if statistic is None else as_numbers(coef),
        "coef_se_": errors[first:].reshape(shape),
        "coef_cov_": covariance[first:, first:].copy(),
        "params_": problem.params[shown],
        "params_cov_": covariance,
        "params_df_": Spread.of(stored["ways"]).freedom()[shown],
        "param_names_": np.array(problem.names[shown], dtype=object),
        "mc_error_": stored["mc_error"][first:].reshape(shape),
        "plan_": _plan(run, keeps_seed),
        "calibration_": _calibration(run),
        "diagnostics_": _diagnostics(run),
        "_stored_": stored,
    }
    if statistic is None and getattr(model, "intercept_", None) is not None:
        shape = np.shape(model.intercept_)
        attributes["intercept_"] = model.intercept_
        attributes["intercept_se_"] = (
            errors[:first].reshape(shape) if first else np.full(shape, np.nan)
        )[()]
    for name in ("classes_", "n_features_in_", "feature_names_in_"):
        if hasattr(fitted, name):
            attributes[name] = getattr(fitted, name)
    columns = table_columns(X)
    if columns or len(getattr(X, "shape", ())) == 2:
        attributes.setdefault("n_features_in_", len(columns) or X.shape[1])
    if names := names_of(columns):
        attributes.setdefault("feature_names_in_", np.array(names, dtype=object))
    return attributes


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a pickled `BootstrapSE` of any format, in the present one."""
    state, stored = {"correction": "auto", **state}, state.get("_stored_")
    if stored is not None and stored["format"] == 1:
        freedom = float(state["diagnostics_"].degrees_of_freedom or np.inf)
        way = {"covariance": stored["covariance"], "most_freedom": freedom}
        state["_stored_"] = {**stored, "format": _FORMAT, "ways": [way]}
        state["params_df_"] = np.full(state["params_"].size, freedom)
    return state


def _way(run: Evidence) -> dict[str, Any]:
    """The fields of a `Way`."""
    problem, made, left_out = run.problem, run.replicates, run.replicates.jackknife
    most_freedom = float(degrees_of_freedom(problem) or np.inf)
    if problem.settings.is_corrected:
        most_freedom = design_freedom(problem)
    return {
        "covariance": made.covariance,
        "most_freedom": most_freedom,
        "carriers": made.carriers and _fields(made.carriers),
        "sums": left_out.sums and _fields(left_out.sums),
        "is_jackknife": made.is_jackknifed,
        "replicates_freedom": made.freedom if problem.settings.is_corrected else np.inf,
    }


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _stored(run: Evidence, runs: list[Evidence]) -> dict[str, Any]:
    problem, replicates, sizes = run.problem, run.replicates, run.replicates.plan.sizes
    n_nuisance = len(problem.target.nuisance(problem.parts.model))
    shown, ways = slice(problem.params.size - n_nuisance), [_way(each) for each in runs]
    spread = Spread.of(ways)
    covariance = spread.covariance()
    errors = np.where(run.unknown, np.nan, replicates.estimate.standard_errors)
    # The jackknife leaves the replicates their own spread; one of two ways has too little.
    mc_error, widths = replicates.mc_error, errors
    if len(runs) > 1:
        pairs = zip(spread.ways, runs, strict=True)
        noise = [way.variances(None) * each.replicates.mc_error for way, each in pairs]
        with np.errstate(all="ignore"):
            mc_error = np.linalg.norm(noise, axis=0) / np.diag(covariance)
        widths = np.where(run.unknown, np.nan, np.sqrt(np.diag(covariance)))
    scale = math.sqrt(sizes.n / problem.units.total) if sizes.method == "sb" else 1.0
    distribution = distribution_of(replicates.tally, widths[shown], scale)
    if sizes.method == "sb" and not problem.settings.paper_exact:
        distribution = at_full_size(distribution, widths[shown], scale)
    stored = {
        "format": _FORMAT,
        "labels": problem.labels[shown],
        "columns": problem.column_names,
        "covariance": covariance[shown, shown] if n_nuisance else covariance,
        "ways": ways,
        "marks": [
            np.flatnonzero((finding.marked | np.zeros_like(run.unknown))[shown])
            for finding in run.findings
            if finding.flag
        ],
        "seed": problem.settings.seed,
        "blind": run.unidentified[:, shown],
        "mc_error": np.where(run.unknown, np.nan, mc_error)[shown],
        "distribution": distribution,
        "trace": _trace(replicates.trace, problem.timeline.started, errors),
        "predicts": problem.settings.statistic is None and not problem.target.has_steps,
    }
    ranges = described(problem.parts.model)._ranges()
    if problem.settings.statistic is None and ranges is not None:
        stored["ranges"] = ranges
    # Predictions need any nuisance parameters, and can use what only a penalty settles.
    is_settled = (run.unidentified * run.pilot.identification.unmeasured).any(axis=1)
    if n_nuisance or is_settled.any():
        stored["with_nuisance"] = {
            "values": problem.params,
            "covariance": covariance,
            "unidentified": run.unidentified[~is_settled],
        }
    return stored


def _trace(trace: list[tuple[float, Array]], started: float, final: Array) -> dict[str, Array]:
    """Some SEs, over their final values, at a fixed number of checkpoints."""
    shown = np.flatnonzero(np.isfinite(final))[:_MOST_TRACED]
    picks = np.linspace(0, len(trace) - 1, _CHECKPOINTS).round().astype(int)
    return {
        "seconds": np.array([trace[i][0] - started for i in picks]),
        "ratios": np.array([trace[i][1][shown] for i in picks]) / final[shown],
        "shown": shown,
    }


def _plan(run: Evidence, keeps_seed: bool) -> Plan:
    plan, settings = run.replicates.plan, run.problem.settings
    # Whether "auto" has time for a jackknife of refits depends on the clock.
    is_timed = (
        run.replicates.is_jackknifed
        and not run.pilot.engine.has_cheap_deletions
        and settings.budget_share == 1
    )
    return Plan(
        plan.sizes.method,
        plan.sizes.n,
        plan.sizes.R,
        plan.sizes.B,
        sampling="leverage" if plan.job.is_thinned else sampling_of(run.problem, plan.sizes.method),
        engine="batched" if run.pilot.engine.is_batched else "refit",
        paper_exact=settings.paper_exact,
        seed=settings.seed if keeps_seed else None,
        _correction="jackknife" if is_timed else settings.correction,
    )


def _calibration(run: Evidence) -> Calibration:
    plan, timeline, on_disk = run.replicates.plan, run.problem.timeline, run.problem.on_disk
    costs, n_workers = plan.costs, run.pilot.workers.count
    return Calibration(
        pilots=tuple(astuple(timing) for timing in plan.timings),
        **{name: value for name, value in vars(costs).items() if name != "full_resample"},
        c1=plan.errors.c1,
        c2=plan.errors.c2_at(plan.sizes.n),
        c3=plan.errors.c3,
        predicted_error=plan.sizes.error(plan.errors),
        predicted_time=run.replicates.began
        - timeline.started
        + plan.sizes.seconds(costs) / n_workers,
        spent_time=timeline.clock() - timeline.started,
        pilot_time=plan.pilot_seconds,
        point_fit_time=timeline.point_fit_seconds,
        read_time=on_disk.read_seconds if on_disk else 0.0,
        n_workers=on_disk.n_readers if on_disk else n_workers,
    )


def _diagnostics(run: Evidence) -> Diagnostics:
    problem, tally, on_disk = run.problem, run.replicates.tally, run.problem.on_disk
    return Diagnostics(
        n_replicates=tally.n_replicates,
        n_failed=tally.n_failed,
        n_unconverged=tally.n_unconverged,
        flags=run.flags,
        warnings=tuple(finding.message for finding in run.findings if finding.flag),
        notes=tuple(finding.message for finding in run.findings if not finding.flag),
        stopped_by=run.replicates.stopped_by,
        control_variate=run.replicates.estimate.used_control,
        n_rows=problem.n_rows,
        n_units=on_disk.n_units if on_disk else problem.units.total,
        unit=problem.units.kind,
        block_size=problem.block_size,
        degrees_of_freedom=degrees_of_freedom(problem),
    )
