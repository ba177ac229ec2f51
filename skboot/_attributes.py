"""What a fitted `BootstrapSE` keeps of a run: arrays and public records, without the data."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np

from skboot._checks.budget import check_time
from skboot._checks.clusters import degrees_of_freedom
from skboot._checks.evidence import Evidence, merged
from skboot._data.containers import is_on_disk, names_of, table_columns, without_columns
from skboot._data.named_values import as_numbers
from skboot._inference.effects.fitted_ranges import levels_of_raw_columns, ranges_of_raw_columns
from skboot._inference.new_rows import describe_frames
from skboot._problem.problem import FitInputs, RawRows
from skboot._problem.request import replay_text
from skboot._records import Calibration, Diagnostics, Plan
from skboot._resampling.published import published_deviations
from skboot._stored import stored_of, with_flagged
from skboot._typing import Array
from skboot._wrapped.unwrap import unwrap


def fitted_attributes(runs: list[Evidence], inputs: FitInputs, keeps_seed: bool) -> dict[str, Any]:
    """`runs` has one for each variance term. The first gives the plan and the quantiles."""
    run = merged(runs)
    problem, statistic = run.problem, run.problem.settings.statistic
    fitted, model = problem.target.wrapped, problem.parts.model
    stored, mc_error, freedom = stored_of(run)
    params, coef, parts = problem.params, problem.target.value(fitted), problem.parts
    if problem.target.without_se.any():
        params = np.ravel(coef)  # with the NaN that the problem holds as 0
    if problem.absorbed:
        parts = unwrap(fitted := problem.absorbed.fitted)
        params = coef = (model := parts.model).coef_
        stored["absorbed"] = {"level": problem.absorbed.level, "held": problem.absorbed.held}
    X, stored["target"] = without_columns(inputs.X, inputs.withheld), inputs.target_name
    stored["withheld"], raw = inputs.withheld, problem.raw_rows or RawRows(X, is_plain=False)
    stored |= describe_frames(raw, fitted, bool(parts.transformers), is_on_disk(X))
    if inputs.formula:
        stored["formula"] = inputs.formula
    stored["has_weights"] = inputs.sample_weight is not None
    stored["has_offset"] = any(key.endswith(("offset", "exposure")) for key in inputs.params)
    if stored["predicts"] and (parts.transformers or problem.absorbed) and raw.X is not None:
        stored["raw_ranges"] = ranges_of_raw_columns(raw.X)
        stored["raw_levels"] = levels_of_raw_columns(raw.X)
    shown, first = slice(len(stored["labels"])), problem.target.intercepts(model).size
    unknown = run.unknown[shown]
    covariance = stored["covariance"]  # one array serves both, unless some SEs are NaN
    if unknown.any():
        covariance = np.where(unknown[:, None] | unknown, np.nan, covariance)
    errors, shape = np.sqrt(np.diag(covariance)), as_numbers(coef).shape
    attributes = {
        "estimator_": fitted,
        "coef_": coef if statistic is None else as_numbers(coef),
        "coef_se_": errors[first:].reshape(shape),
        "coef_cov_": covariance[first:, first:].copy(),
        "params_": params[shown],
        "params_cov_": covariance,
        "params_df_": freedom[shown],
        "param_names_": np.array(problem.names[shown], dtype=object),
        "mc_error_": stored["mc_error"][first:].reshape(shape),
        "replicates_": None if run.others else _replicates(run, covariance),
        "plan_": _plan(runs, keeps_seed),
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
    # All costly work is done, so the time that is reported from here on is the true one.
    spent = problem.budget.spent
    run = replace(run, findings=(*run.findings, *check_time(run, mc_error, spent)))
    marks = (
        finding.marked | np.zeros_like(run.unknown) for finding in run.findings if finding.flag
    )
    stored["marks"] = [np.flatnonzero(marked[shown]) for marked in marks]
    return attributes | {
        "calibration_": _calibration(run, spent),
        "diagnostics_": with_flagged(_diagnostics(run), attributes["param_names_"], stored),
    }


def _replicates(run: Evidence, covariance: Array) -> Array:
    deviations = published_deviations(run.replicates, covariance)
    return run.problem.params[: len(covariance)] + deviations


def _plan(runs: list[Evidence], keeps_seed: bool) -> Plan:
    """That of the first variance term, with what else a replay needs."""
    plans = []
    for run in runs:
        sizes, route = run.replicates.plan.sizes, run.route
        plans.append(
            Plan(
                route.scheme,
                sizes.n,
                sizes.R,
                sizes.B,
                route.sampling,
                route.engine,
                route.is_paper,
            )
        )
    made, settings = runs[0].replicates, runs[0].problem.settings
    # A saved plan of one term runs a costly jackknife only if it names it.
    is_named = (
        made.is_jackknifed and not made.plan.job.engine.has_cheap_deletions and len(runs) == 1
    )
    return replace(
        plans[0],
        seed=settings.seed if keeps_seed else None,
        _correction="jackknife" if is_named else settings.correction,
        _replay=replay_text(plans, [run.replicates.skipped for run in runs]),
    )


def _calibration(run: Evidence, spent: float) -> Calibration:
    plan, on_disk = run.replicates.plan, run.problem.on_disk
    terms = [each.replicates for each in (run, *run.others)]
    surplus = sum(
        term.plan.sizes.seconds(term.plan.costs) / term.plan.workers.count
        - (term.ended - term.began)
        for term in terms
    )
    return Calibration(
        pilots=tuple(astuple(timing) for timing in plan.timings),
        **{name: value for name, value in vars(plan.costs).items() if name != "full_resample"},
        c1=plan.errors.c1,
        c2=plan.errors.c2,
        c3=plan.errors.c3,
        predicted_error=plan.sizes.error(plan.errors),
        predicted_time=terms[-1].ended - run.problem.budget.started + surplus,
        spent_time=spent,
        pilot_time=sum(term.plan.pilot_seconds for term in terms),
        point_fit_time=run.problem.budget.point_fit_seconds,
        read_time=on_disk.read_seconds if on_disk else 0.0,
        n_workers=on_disk.n_readers if on_disk else plan.workers.count,
    )


def _diagnostics(run: Evidence) -> Diagnostics:
    problem, tally = run.problem, run.replicates.tally
    endings = [each.replicates.stopped_by for each in (run, *run.others)]
    return Diagnostics(
        n_replicates=tally.n_replicates,
        n_failed=tally.n_failed,
        n_unconverged=tally.n_unconverged,
        flags=run.flags,
        warnings=tuple(finding.message for finding in run.findings if finding.flag),
        notes=tuple(finding.message for finding in run.findings if not finding.flag),
        stopped_by="time_budget" if "time_budget" in endings else endings[0],
        control_variate=run.replicates.estimate.used_control,
        n_rows=problem.n_rows,
        n_units=problem.n_units,
        unit=problem.units.kind,
        block_size=problem.block_size,
        degrees_of_freedom=degrees_of_freedom(problem),
    )
