"""Warn of faults in the data that make SEs unreliable, whatever the replicates show."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from skboot._checks.evidence import Evidence
from skboot._checks.reference_levels import RareReference, columns_of, rare_references
from skboot._engines.cluster_sums import can_store_sums
from skboot._pilot.identification import FEW_UNITS
from skboot._plan.facts import can_keep_sums
from skboot._problem.problem import Problem
from skboot._resampling.freedom import units_by_design
from skboot._warnings import Finding
from skboot._wrapped.penalties import has_penalty

# In simulations on Gaussian columns, the bootstrap's SEs are about 10% too large at these ratios.
# Those of OLS are 20% too large at 0.3 and 70% at 0.5, and those of a logit 35% at 0.15.
_MOST_COLUMNS_PER_ROW = 0.2
_MOST_COLUMNS_PER_LABEL = 0.08
_COLUMNS_NEVER_TOO_MANY = 2  # a straight line, of which no column can be dropped
# The design's number of units over K is the kurtosis of the errors: 3 if they are normal, and 9 if
# exponential. The limit is a judgement above what chance makes of those.
_KURTOSIS_OF_OUTLIERS = 20
_OUTLIERS_FALSE_ALARMS = 0.002  # the chance that Monte Carlo error alone passes the limits


def check_strata(run: Evidence) -> Iterator[Finding]:
    """Note a finite population, and warn of strata that hold a single unit, unless that is all."""
    units = run.problem.units
    if units.unsampled is not None:
        ends = (f"{100 * (1 - end(units.unsampled)):.3g}%" for end in (max, min))
        shares = " to ".join(dict.fromkeys(ends))
        where = "the population" if units.strata is None else "a stratum's population"
        yield Finding(None, f"The SEs allow for the sample being {shares} of {where}.")
    if units.strata is None:
        return
    is_lonely = np.bincount(units.strata, units.multiplicity) == 1
    if n_lonely := (is_lonely & (units.relative_factors > 0)).sum():
        yield Finding(
            "lonely_stratum",
            f"{n_lonely} of the strata hold a single {units.kind}, which can't be resampled "
            "and adds no variance, so every SE may be too small. Merge each such stratum "
            "with a similar one.",
        )


def check_design(run: Evidence) -> Iterator[Finding]:
    """Warn of collinear columns, columns that rest on one or few units, and perfect fits."""
    found, kind = run.pilot.identification, run.problem.units.kind
    params_of = run.problem.params_of
    outcome = "are NaN" if found.drops_directions else "reflect the penalty and not the data"
    if found.collinear.any() and run.problem.absorbed:
        yield Finding(
            "not_identified",
            f"The data don't identify {run.column_names(found.collinear)}: the fixed effects "
            "explain them, or they are collinear with other columns, or they predict counts of "
            "zero perfectly. Their SEs are NaN. Drop such columns, or absorb fewer factors. For "
            "an interaction with a factor, write a * b in place of a:b, to leave out a base level.",
            named=params_of(found.collinear),
        )
    elif found.collinear.any():
        cause = "their columns are constant or collinear, "
        cause += "as a full set of dummies is beside an intercept"
        if found.collinear.size > run.problem.units.ungrouped().total:
            cause = "there are more parameters than rows"
        penalty = "Only the penalty sets their values. " * run.pilot.optimum.is_settled_by_penalty
        yield Finding(
            "not_identified",
            f"The data don't identify {run.column_names(found.collinear)}: {cause}. {penalty}"
            f"Their SEs {outcome}, but identified contrasts can still be tested. Drop the "
            "redundant columns, for example with OneHotEncoder(drop='first').",
            named=params_of(found.collinear),
        )
    if np.any(found.unmeasured) and (found.unmeasured >= params_of(found.lone)).all():
        outcome = "are NaN"
    references = rare_references(run)
    lone, few = (
        found.lone & ~columns_of(references, True),
        found.few & ~columns_of(references, False),
    )
    is_few_harmless = kind != "row" and run.replicates.jackknife.has_design
    for reference in references:
        if reference.is_lone or not is_few_harmless:
            yield _of_rare_reference(run, reference, outcome)
    if lone.any():
        remedy = "Merge such levels, or drop a column that is collinear in all other rows."
        if kind == "cluster" and np.count_nonzero(lone) >= run.problem.units.count / 2:
            remedy = "If these are the clusters' own fixed effects, that is expected and harmless."
        elif kind == "block":
            remedy = "A dummy for a period needs blocks that are much shorter than that period."
        yield Finding(
            "single_unit",
            f"A single {kind} decides {run.column_names(lone)}, as with a level that has one "
            f"{kind}, so resampling can't show the error. Such SEs {outcome}. {remedy}",
            named=params_of(lone),
            unknown=found.unmeasured,
        )
    if few.any() and not is_few_harmless:
        yield Finding(
            "few_units",
            f"Fewer than {FEW_UNITS} {kind}s largely decide "
            f"{run.column_names(few)} (a rare level, an extreme value or a huge weight), so "
            "these SEs are unreliable. Merge rare levels, or transform or trim extreme values.",
            named=params_of(few),
        )
    if found.perfect.any():
        yield Finding(
            "perfect_fit",
            f"The fit is perfect, so there is no error to estimate for {run.names(found.perfect)}, "
            "whose SEs are NaN. Check whether y is constant or computed from the columns of X.",
            named=found.perfect,
        )


def _of_rare_reference(run: Evidence, reference: RareReference, outcome: str) -> Finding:
    kind, flag = run.problem.units.kind, "single_unit" if reference.is_lone else "few_units"
    size = f"a single {kind}" if reference.is_lone else f"effectively under {FEW_UNITS} {kind}s"
    outcome = outcome if reference.is_lone else "are unreliable"
    return Finding(
        flag,
        f"{reference.subject} has {size}. Every other level is compared with it, so the SEs of "
        f"that column's dummies and of the intercept {outcome}. "
        "Correct or merge that level, or make a common level the reference, as with "
        "OneHotEncoder(drop=[level]).",
        named=run.problem.params_of(reference.columns),
    )


def check_width(run: Evidence) -> Iterator[Finding]:
    """Warn if a model without a penalty has so many columns that resampling overstates its SEs."""
    problem, model = run.problem, run.problem.linearisation
    count = problem.n_unread_coefficients
    if model.is_linear and model.index is not None and not has_penalty(problem.parts.model):
        count = run.pilot.overview.geometry.whitener.shape[1]
        if problem.units.kind != "row":  # a cluster's own dummy comes and goes with the cluster
            count -= run.pilot.influence.lone_directions.shape[1]
    is_classifier, n_rows = hasattr(problem.parts.model, "classes_"), _rows_with_weight(problem)
    per_row = _MOST_COLUMNS_PER_LABEL if is_classifier else _MOST_COLUMNS_PER_ROW
    most = max(int(n_rows * per_row), _COLUMNS_NEVER_TOO_MANY)
    is_adjusted = run.replicates.jackknife.has_design and not is_classifier
    if count <= most or is_adjusted or run.unknown.all():
        return
    can_adjust = (
        problem.has_known_scores and model.is_least_squares and can_keep_sums(problem.units)
    )
    other = ", or correction='jackknife'" * (
        can_adjust and can_store_sums(problem.units.count, count)
    )
    yield Finding(
        "few_units",
        f"There are only {n_rows:,} rows for {count:,} coefficients. A resample lacks a third "
        "of the rows, so its fit is less stable than yours, and every SE may be much too large. "
        f"Use at most {most:,} coefficients{other}. If most are the dummies of a factor, keep them "
        "and also pass that factor as clusters.",
    )


def _rows_with_weight(problem: Problem) -> int:
    weight = problem.rows.weight
    if problem.units.kind == "row":
        count = problem.units.total
    elif problem.settings.weight_type == "frequency" and weight is not None:
        return max(round(weight.sum()), problem.n_rows)
    else:
        count = problem.n_rows
    is_whole = weight is not None and weight.size == problem.n_rows  # and not a summary of them
    return count - int(np.count_nonzero(weight == 0)) * is_whole


def check_outliers(run: Evidence) -> Iterator[Finding]:
    """Warn if a few units' extreme values make up most of a parameter's variance.

    Their effective number K must be small, and also far below the number that the design gives the
    parameter, since K is small in any small data set.
    """
    problem, effective = run.problem, run.replicates.effective_units
    if effective is None:
        return
    # Few replicates may understate the variance, and so overstate each unit's share of it.
    freedom = min(run.replicates.freedom, run.replicates.tally.n_replicates)
    upper_bound = freedom / chdtri(freedom, 1 - _OUTLIERS_FALSE_ALARMS)
    counts = effective.count(None, upper_bound * run.replicates.covariance)
    limit = np.minimum(FEW_UNITS, units_by_design(run.pilot) / _KURTOSIS_OF_OUTLIERS)
    if not (is_carried := (counts < limit) & ~run.unknown & ~run.explained).any():
        return
    kind = problem.units.kind
    yield Finding(
        "outliers",
        f"Fewer than {FEW_UNITS} {kind}s supply most of the variance of {run.names(is_carried)}, "
        "as happens with outliers, very skewed values or rare events. Another sample could give "
        f"very different SEs. Check those {kind}s, take logs or use a robust estimator. If the "
        "values are right, use conf_int(method='hall'), which allows for their skewness.",
        named=is_carried,
    )


def check_separation(run: Evidence) -> Iterator[Finding]:
    """Warn of separation, unless the same coefficients were reported as resting on few units."""
    optimum, problem = run.pilot.optimum, run.problem
    if optimum.separated is None or not optimum.separated.any():
        return
    names, separated = "some coefficients", np.zeros_like(run.unknown)
    if problem.tracks_coefficients:
        columns = np.broadcast_to(optimum.separating, run.pilot.identification.lone.shape)
        separated = optimum.separated & problem.params_of(columns)
        separated = separated if separated.any() else optimum.separated
        is_rare = problem.params_of(run.pilot.influence.effective_units < FEW_UNITS)
        if ((run.named_by("single_unit", "few_units") & is_rare) >= separated).all():
            return  # a level of so few rows is bound to be separated
        names = run.names(separated)
    outcome = "only the penalty prevents that" if optimum.is_held_by_penalty else "there is no SE"
    yield Finding(
        "separation",
        f"The data show separation: some outcomes are predicted perfectly, so the best fit "
        f"sends {names} to infinity, and {outcome}. Merge or drop the levels or columns that "
        "predict perfectly.",
        named=separated,
    )
