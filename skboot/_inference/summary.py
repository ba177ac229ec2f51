"""The coefficient table with the facts of its run, as text, HTML and LaTeX."""

import html
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skboot._records import Calibration, Diagnostics, Plan

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}
    | {
        character: f"\\text{name}{{}}"
        for character, name in zip(
            "\\~^<>|",
            ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"),
            strict=True,
        )
    }
)
_NARROWEST = 78
_SMALL_FREEDOM = 60  # from which t's 95% interval is over 2% longer than the normal's


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, shows as HTML in a notebook, and exports LaTeX (with booktabs)."""

    facts: list[tuple[str, str]]
    headers: list[str]
    names: list[str]
    cells: list[list[str]]
    remarks: list[str]

    def _table(self, escape: Callable[[str], str]) -> Any:
        from statsmodels.iolib.table import SimpleTable

        return SimpleTable(
            [[escape(cell) for cell in row] for row in self.cells],
            [escape(header) for header in self.headers],
            [escape(name) for name in self.names],
            txt_fmt={"colsep": "  ", "data_aligns": "r", "header_align": "r"},
            ltx_fmt={"replacements": {}, "data_aligns": "r", "header_align": "r", "stub": "%s"},
        )

    def as_text(self) -> str:
        table = self._table(lambda text: text.replace("\n", " ")).as_text()
        width = max(len(table.partition("\n")[0]), _NARROWEST)
        facts = [
            textwrap.fill(f"{label + ':':<11}{text}", width, subsequent_indent=" " * 11)
            for label, text in self.facts
        ]
        remarks = [textwrap.fill(remark, width, subsequent_indent="  ") for remark in self.remarks]
        return "\n".join([*facts, table, *remarks])

    def as_html(self) -> str:
        facts = "<br>".join(f"<b>{label}:</b> {html.escape(text)}" for label, text in self.facts)
        remarks = "".join(f"<p>{html.escape(remark)}</p>" for remark in self.remarks)
        # The classes tell MathJax that a dollar sign here starts no formula.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<p>{facts}</p>{self._table(html.escape).as_html()}{remarks}</div>"

    def as_latex(self) -> str:
        table = self._table(lambda text: text.translate(_LATEX)).as_latex_tabular()
        lines = [f"{label}: {text}" for label, text in self.facts] + self.remarks
        notes = "\\\\\n".join(line.translate(_LATEX) for line in lines)
        return f"{table}\n{{\\footnotesize\\noindent\n{notes}\\par}}\n"

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def summarise(
    frame: Any,
    alpha: float,
    estimator: str,
    target: str | None,
    plan: Plan,
    calibration: Calibration,
    run: Diagnostics,
    exponentiate: bool,
) -> Summary:
    data = f"{run.n_rows:,} rows"
    if run.unit != "row":
        data += f" in {run.n_units:,} {run.unit}s" + (
            f" of {run.block_size}" if run.block_size else ""
        )
    elif run.n_units != run.n_rows:
        data += f" that stand for {run.n_units:,}"
    errors = frame["mc_error"].dropna()
    error = (
        f"{errors.median():.2%} of an SE (median), {errors.max():.2%} at most"
        if len(errors)
        else "none"
    )
    facts = [
        ("Estimator", " ".join(estimator.split())),
        *([("Target", target)] if target else []),
        ("Data", data),
        ("Plan", _describe_plan(plan, run)),
        (
            "Time",
            f"{calibration.spent_time:.2f} s, after {calibration.point_fit_time:.2f} s for the fit",
        ),
        ("MC error", "none" if (errors == 0).all() else error),
    ]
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
    if (freedom < _SMALL_FREEDOM).any() and (freedom != run.degrees_of_freedom).any():
        headers.append("df")
        for cell, row in zip(cells, frame.itertuples(), strict=True):
            cell.append("nan" if np.isnan(row.std_err) else f"{row.df:.1f}")
    remarks = [f"Note: {note}" for note in run.notes] + [
        f"Warning: {text}" for text in run.warnings
    ]
    return Summary(facts, headers, list(frame.index), cells, remarks)


def _describe_plan(plan: Plan, run: Diagnostics) -> str:
    sizes = [f"n={plan.subsample_size:,}", f"R={plan.n_subsamples:,}", f"B={plan.n_resamples:,}"]
    used = {"tb": sizes[2:], "blb": sizes}.get(plan.method, sizes[:2])
    extras = ["control variate"] * run.control_variate
    details = [*used, f"{plan.sampling} sampling", f"{plan.engine} engine", *extras]
    return f"{plan.method.upper()}, {', '.join(details)}"


def _number(value: float, error: float) -> str:
    """To the third digit of the SE: later digits are noise."""
    if not np.isfinite(value) or not error > 0:
        return f"{value:.4g}"
    decimals = 2 - int(np.floor(np.log10(error)))
    if -6 <= decimals <= 7:
        return f"{value:.{max(decimals, 0)}f}"
    digits = 2 + int(np.floor(np.log10(max(abs(value), error))) - np.floor(np.log10(error)))
    return f"{value:.{min(digits, 8)}e}"
