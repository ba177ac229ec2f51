"""Turn `fit(table, formula)` into a pipeline, and inputs without the rows that have gaps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import Pipeline

from skboot._data import containers
from skboot._data.containers import InputError
from skboot._estimators.fixed_effects import FixedEffects
from skboot._formula.encoder import (
    _FormulaEncoder,
    absorbed_name,
    check_finite,
    check_formula_columns,
)
from skboot._formula.gaps import has_gap
from skboot._formula.syntax import Parsed, Terms, callers_scope, factors_of, find_names, parse
from skboot._own_estimator import ReducesInput
from skboot._problem.argument_checks import check_indexes
from skboot._problem.named_columns import with_named_columns
from skboot._problem.problem import FitInputs
from skboot._problem.settings import Settings
from skboot._typing import Array
from skboot._warnings import Finding
from skboot._wrapped import fitting


@dataclass(frozen=True)
class Outcome:
    """The left side of a formula. A fit stores the fields of this in a dict."""

    terms: Terms
    columns: list[str]
    values: dict[str, Any]
    modules: dict[str, str]

    @property
    def name(self) -> str:
        return " + ".join(text for ((text, _),) in self.terms)

    @property
    def is_column(self) -> bool:
        return self.terms == (((self.name, False),),)

    def __call__(self, X: Any) -> Any:
        """y for the rows of X. A column keeps its type, so that it may hold labels."""
        import pandas as pd

        if self.is_column:
            return containers.columns_at(X, self.name)
        encoder = _FormulaEncoder(self.terms, False, self.columns, self.values, self.modules)
        outcomes = []
        for ((text, _),), values in zip(self.terms, encoder.factor_values(X), strict=True):
            if np.shape(values) != (len(X),):
                raise InputError(f"The formula's outcome {text} must have one value for each row.")
            outcomes.append(pd.Series(getattr(values, "__wrapped__", values), name=text))
            check_finite(f"outcome {text}", outcomes[-1])
        return outcomes[0] if len(outcomes) == 1 else pd.concat(outcomes, axis=1)


def with_formula(estimator: Any, given: FitInputs, settings: Settings) -> tuple[Any, FitInputs]:
    """`given.y` is the formula, and `estimator` may be None for least squares."""
    X, columns = given.X, containers.table_columns(given.X)
    if not columns:
        raise InputError(f"y={given.y!r} is a formula, so X must be a data frame.")
    inputs = with_named_columns(replace(given, y=None))
    available = [name for name in columns if isinstance(name, str) and name not in inputs.withheld]
    parsed = parse(given.y, available)
    if absorbed := tuple(factors_of(parsed.absorbed)):  # which a "." doesn't stand for either
        parsed = parse(given.y, [name for name in available if (name, False) not in absorbed])
    if any(len(term) > 1 for term in parsed.outcomes):
        raise InputError("For a product on the left of a formula, write I(a * b).")
    scope, n_rows = callers_scope(), None if containers.is_on_disk(X) else containers.count_rows(X)
    names = find_names(parsed.terms + parsed.absorbed, columns, scope, n_rows)
    outcome = Outcome(parsed.outcomes, **vars(find_names(parsed.outcomes, columns, scope, n_rows)))
    if not names.columns:
        raise InputError(f"The right side of the formula {given.y!r} uses no column of X.")
    if parsed.absorbed and given.params:
        raise InputError(
            f"With fixed effects, fit takes no {', '.join(given.params)}. In place of an offset, "
            "give the count over the exposure as the outcome, and the exposure as sample_weight. "
            "In place of groups, put the search around FixedEffects, without a formula."
        )
    if parsed.absorbed:
        estimator = _absorbing(estimator, parsed, is_on_disk=n_rows is None)
    elif estimator is None:
        estimator = LinearRegression(fit_intercept=parsed.has_intercept)
    _check_intercept(estimator, parsed.has_intercept)

    if n_rows is None:
        from skboot._problem.on_disk.formula import complete_on_disk

        inputs, gaps = complete_on_disk(replace(inputs, X=X), outcome, names.columns)
    else:
        inputs, gaps = _complete(replace(inputs, X=X), outcome, names.columns)
    inputs = replace(inputs, findings=(*inputs.findings, *_note(*gaps)))
    inputs = _with_usable_drops(inputs, gaps[0], bool(parsed.absorbed), settings)
    if not fitting.is_routed(estimator, inputs.sample_weight is not None):
        inputs = replace(inputs, params={f"model__{k}": v for k, v in inputs.params.items()})
    encoder = _FormulaEncoder(parsed.terms, parsed.has_intercept, **vars(names), absorbed=absorbed)
    if isinstance(estimator, ReducesInput) and estimator._why_all_rows and n_rows is not None:
        return estimator, replace(inputs, X=encoder.fit_transform(inputs.X))
    formula: dict[str, Any] = {"text": given.y, "columns": names.columns, "outcome": vars(outcome)}
    formula["absorbed"] = find_names(parsed.absorbed, columns, scope, n_rows).columns
    inputs = replace(inputs, formula=formula)
    return Pipeline([("formula", encoder), ("model", estimator)]), inputs


def _absorbing(estimator: Any, parsed: Parsed, is_on_disk: bool) -> FixedEffects:
    if is_on_disk:
        raise InputError(
            "Fixed effects can't be absorbed on disk, since that takes many passes over all rows. "
            "Write a small factor as C(year), or pass X.compute() or X.collect()."
        )
    if isinstance(estimator, FixedEffects) and estimator.absorb:
        raise InputError("List the fixed effects in the formula or in absorb, but not in both.")
    keys = [tuple(absorbed_name(f, parsed.terms) for f in term) for term in parsed.absorbed]
    inner = estimator.estimator if isinstance(estimator, FixedEffects) else estimator
    return FixedEffects(inner, [key if len(key) > 1 else key[0] for key in keys])


def _check_intercept(estimator: Any, has_intercept: bool) -> None:
    while not hasattr(estimator, "fit_intercept"):
        if isinstance(estimator, Pipeline):
            estimator = estimator.steps[-1][1]
        elif (estimator := getattr(estimator, "regressor", None) or _inner(estimator)) is None:
            return
    if bool(estimator.fit_intercept) != has_intercept:
        remedy = "add '- 1' to the formula" if has_intercept else "leave out its '- 1' or '0 +'"
        raise InputError(
            f"The formula has {'an' if has_intercept else 'no'} intercept, but "
            f"{type(estimator).__name__} has fit_intercept={estimator.fit_intercept}. Set "
            f"fit_intercept={has_intercept}, or {remedy}."
        )


def _inner(estimator: Any) -> Any:
    is_wrapper = fitting.is_search(estimator) or isinstance(estimator, fitting.THRESHOLDS)
    return estimator.estimator if is_wrapper else None


# The number of rows that were dropped, and the number of gaps in each column or argument.
Gaps = tuple[int, dict[str, int]]


def _complete(inputs: FitInputs, outcome: Outcome, columns: list[str]) -> tuple[FitInputs, Gaps]:
    used, n_rows = list(dict.fromkeys(outcome.columns + columns)), len(inputs.X)
    inputs = replace(inputs, X=containers.columns_at(inputs.X, used), withheld=())
    roles = {name: getattr(inputs, name) for name in ("sample_weight", "clusters", "strata")}
    masks = {name: has_gap(containers.columns_at(inputs.X, [name])) for name in used}
    for role, values in (roles | inputs.params).items():
        if containers.count_rows(values) == n_rows:
            name = own if isinstance(own := getattr(values, "name", None), str) and own else role
            masks[name] = masks.get(name, False) | has_gap(values)
    kept = np.flatnonzero(~np.any(list(masks.values()), axis=0))
    gaps = n_rows - kept.size, {name: int(mask.sum()) for name, mask in masks.items()}
    if not kept.size:
        raise no_complete_rows(gaps)
    if kept.size < n_rows:  # taking rows loses their index, so that is checked first
        roles |= {name: getattr(inputs, name) for name in ("replicate_weights", "unsampled")}
        labels = {name: containers.take_by_row(v, kept, n_rows) for name, v in roles.items()}
        if inputs.strata is not None or inputs.unsampled is not None:
            labels["n_dropped"] = _count_dropped_units(inputs, kept, n_rows)
        inputs = replace(inputs.take(kept), findings=check_indexes(inputs), **labels)
    y = outcome(inputs.X)
    if containers.is_pandas(inputs.X):
        y = y.set_axis(inputs.X.index)
    return replace(inputs, X=containers.columns_at(inputs.X, columns), y=y), gaps


def _count_dropped_units(inputs: FitInputs, kept: Array, n_rows: int) -> Array | None:
    """For each kept row, how many of its stratum's rows or clusters have no complete row."""
    import pandas as pd

    given = [np.ravel(np.asarray(v, dtype=object)) for v in (inputs.strata, inputs.clusters)]
    if any(own.size not in (1, n_rows) for own in given):  # which is refused later
        return None
    strata, units = (
        pd.factorize(own)[0] if own.size == n_rows else default
        for own, default in zip(given, (np.zeros(n_rows, np.intp), np.arange(n_rows)), strict=True)
    )
    lost = np.flatnonzero((strata >= 0) & (units >= 0) & ~np.isin(units, units[kept]))
    firsts = lost[np.unique(units[lost], return_index=True)[1]]
    return np.bincount(strata[firsts], minlength=strata.max() + 1)[strata[kept]]


def _with_usable_drops(
    inputs: FitInputs, n_dropped: int, is_absorbed: bool, settings: Settings
) -> FitInputs:
    """Dropped units stay in a survey's design as rows of weight zero, if the fit can take such."""
    is_weighted = inputs.sample_weight is not None and settings.weight_type == "sampling"
    is_refitted = settings.preprocessing == "refit"
    if inputs.n_dropped is not None and is_weighted and not (is_absorbed or is_refitted):
        note = "The dropped rows stay in the survey's design, with a weight of zero."
        return replace(inputs, findings=(*inputs.findings, Finding(None, note)))
    note = (
        "The SEs take the number of complete rows in each stratum as fixed. If many rows were "
        "dropped and the strata differ much, the SEs are too small."
    )
    notes = (Finding(None, note),) if n_dropped and inputs.strata is not None else ()
    return replace(inputs, n_dropped=None, findings=inputs.findings + notes)


def rows_to_score(given: FitInputs, formula: dict[str, Any]) -> FitInputs:
    """Drop the rows with gaps, as `fit` did. Unless y is given, it is the formula's outcome."""
    outcome = Outcome(**formula["outcome"])
    if given.y is not None and not (isinstance(given.y, str) and given.y in ("", outcome.name)):
        return with_named_columns(given)
    check_formula_columns(given.X, outcome.columns + formula["columns"])
    inputs = replace(with_named_columns(replace(given, y=None)), X=given.X)
    return _complete(inputs, outcome, formula["columns"])[0]


def no_complete_rows(gaps: Gaps) -> InputError:
    if not gaps[0]:
        return InputError("X has no rows.")
    return InputError(f"Every row lacks a value that the fit needs: {_counts(gaps[1])}.")


def _note(n_dropped: int, counts: dict[str, int]) -> tuple[Finding, ...]:
    rows = "1 row was" if n_dropped == 1 else f"{n_dropped:,} rows were"
    note = f"{rows} dropped for missing values: {_counts(counts)}."
    return (Finding(None, note),) if n_dropped else ()


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} in {name!r}" for name, count in counts.items() if count)
