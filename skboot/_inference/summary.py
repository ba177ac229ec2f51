"""What a summary says: the coefficient table, and the facts of its run."""

from typing import Any

import numpy as np

from skboot._inference.layout import Summary
from skboot._records import Calibration, Diagnostics, Plan
from skboot._typing import Array

# Below this many degrees of freedom, t's 95% interval is over 2% longer than the normal one.
_FREEDOM_WORTH_SHOWING = 60


def summarise(
    frame: Any,
    alpha: float,
    estimator: str,
    target: str | None,
    formula: str | None,
    plan: Plan,
    calibration: Calibration,
    run: Diagnostics,
    exponentiate: bool,
    marked: list[Array],
    method: str,
    why_no_test: str | None,
    is_survey: bool,
    jackknifed: list[bool],
) -> Summary:
    """Build the summary from the coefficient table `frame` and the records of the run.

    `marked` has, for each warning, the positions of the table's rows that it is about.
    `jackknifed` says for each term of the variance whether the jackknife gave it.
    """
    data = f"{run.n_rows:,} rows"
    if run.unit != "row":
        data += f" in {run.n_units:,} {run.unit}s" + (
            f" of {run.block_size}" if run.block_size else ""
        )
        data += ", by the first of two groupings" * (len(jackknifed) > 1)
    elif run.n_units != run.n_rows:
        data += f" that stand for {run.n_units:,}"
    errors = frame["mc_error"].dropna()
    error = (
        f"{errors.median():.2%} of an SE (median), {errors.max():.2%} at most"
        if len(errors)
        else "none"
    )
    ran = f"{plan.n_resamples:,} replicate weights" if is_survey else _describe_plan(plan, run)
    if all(jackknifed):
        ran = f"the jackknife; {ran} for checks"
    facts = [
        ("Estimator", " ".join(estimator.split())),
        *([("Formula", " ".join(formula.split()))] if formula else []),
        *([("Target", target)] if target else []),
        ("Data", data),
        ("Plan", ran),
        (
            "Time",
            f"{calibration.point_fit_time:.2f} s for the fit, {calibration.spent_time:.2f} s for "
            "the SEs",
        ),
        (
            "MC error",
            "none, since the SEs don't come from random resamples"
            if len(errors) and not errors.any()
            else error,
        ),
    ]
    if method != "normal":
        tests = "; the tests still use the SE" * (not why_no_test)
        facts.append(("Intervals", f"method='{method}'{tests}"))
    freedom = frame["df"][frame["std_err"].notna()]
    letter = "z" if np.isinf(freedom).all() else "t"
    first = "exp(coef)" if exponentiate else "coef"
    headers = [first, "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    cells = [
        [
            _number(row.coef, row.std_err),
            _number(row.std_err, row.std_err),
            f"{row.z:.2f}",
            "<0.001" if row.p_value < 0.001 else f"{row.p_value:.3f}",
            _number(row.ci_lower, row.std_err),
            _number(row.ci_upper, row.std_err),
        ]
        for row in frame.itertuples()
    ]
    if (freedom < _FREEDOM_WORTH_SHOWING).any() and (freedom != run.degrees_of_freedom).any():
        headers.append("df")
        for cell, row in zip(cells, frame.itertuples(), strict=True):
            cell.append("nan" if np.isnan(row.std_err) else f"{row.df:.1f}")
    notes = run.notes
    if why_no_test:
        headers, *cells = (row[:2] + row[4:] for row in (headers, *cells))
        notes = (*notes, f"No tests against zero are shown. {why_no_test}")
    marks = [
        ",".join(str(number) for number, rows in enumerate(marked, start=1) if row in rows)
        for row in range(len(frame))
    ]
    return Summary(facts, headers, list(frame.index), cells, marks, run.warnings, notes, run.flags)


def _describe_plan(plan: Plan, run: Diagnostics) -> str:
    about = "about " * (plan.sampling == "leverage")
    subsamples = f"{plan.n_subsamples:,} subsamples of {about}{plan.subsample_size:,} {run.unit}s"
    words = {
        "tb": f"{plan.n_resamples:,} resamples of all {run.unit}s",
        "blb": f"{subsamples}, each resampled {plan.n_resamples:,} times",
        "sdb": f"{subsamples}, each resampled once",
        "sb": f"{subsamples}, each fitted once",
    }
    return f"{words[plan.method]} ({plan.method.upper()})"


def _number(value: float, error: float) -> str:
    """Format a value to the third significant digit of its SE, beyond which digits mean little."""
    if not np.isfinite(value) or not error > 0:
        return f"{value:.4g}"
    decimals = 2 - int(np.floor(np.log10(error)))
    if -6 <= decimals <= 7:
        return f"{value:.{max(decimals, 0)}f}"
    digits = 2 + int(np.floor(np.log10(max(abs(value), error))) - np.floor(np.log10(error)))
    return f"{value:.{min(digits, 8)}e}"
