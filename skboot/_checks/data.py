"""Warn of faults in the data that make SEs unreliable, whatever the replicates show."""

from collections.abc import Iterator

import numpy as np

from skboot._checks.evidence import Evidence
from skboot._engines.linearisation import HasKnownScores
from skboot._pilot.identification import FEW_UNITS
from skboot._warnings import Finding
from skboot._wrapped.penalties import has_penalty

# In simulations of OLS on Gaussian columns, the bootstrap's SEs are 15% too large at this ratio,
# and 70 to 90% at 0.5.
_MOST_COLUMNS_PER_ROW = 0.3


def check_strata(run: Evidence) -> Iterator[Finding]:
    """Warn of strata that hold a single unit."""
    units = run.problem.units
    if units.strata is not None and (
        n_lonely := (np.bincount(units.strata, units.multiplicity) == 1).sum()
    ):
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
    outcome = "are NaN" if found.drops_directions else "don't measure the data's evidence"
    if found.collinear.any():
        cause = "their columns are constant or collinear, "
        cause += "as a full set of dummies is beside an intercept"
        if found.collinear.size > run.problem.units.ungrouped().total:
            cause = "there are more parameters than rows"
        penalty = "Only the penalty settles them. " * run.pilot.optimum.is_settled_by_penalty
        yield Finding(
            "not_identified",
            f"The data don't identify {run.column_names(found.collinear)}: {cause}. {penalty}"
            f"Their SEs {outcome}, but identified contrasts can still be tested. Drop the "
            "redundant columns, for example with OneHotEncoder(drop='first').",
            named=params_of(found.collinear),
        )
    if found.lone.any():
        if np.any(found.unmeasured) and (found.unmeasured >= params_of(found.lone)).all():
            outcome = "are NaN"
        yield Finding(
            "single_unit",
            f"A single {kind} decides {run.column_names(found.lone)}, as with a level that has one "
            f"{kind}, so resampling can't show the error. Their SEs {outcome}. Merge such "
            "levels with others, drop columns, or collect more data.",
            named=params_of(found.lone),
            unknown=found.unmeasured,
        )
    if found.few.any() and not (kind != "row" and run.replicates.jackknife.has_design):
        yield Finding(
            "few_units",
            f"Fewer than {FEW_UNITS} {kind}s carry most of the weight for "
            f"{run.column_names(found.few)} (a rare level, an extreme value or a huge weight), so "
            "these SEs are unreliable. Merge rare levels, or transform or trim extreme values.",
            named=params_of(found.few),
        )
    if found.perfect.any():
        yield Finding(
            "perfect_fit",
            f"The fit is perfect, so there is no error to estimate for {run.names(found.perfect)}, "
            "whose SEs are NaN. Check whether y is constant or computed from the columns of X.",
            named=found.perfect,
        )


def check_width(run: Evidence) -> Iterator[Finding]:
    """Warn if a model without a penalty has so many columns that resampling overstates its SEs."""
    problem, geometry = run.problem, run.pilot.overview.geometry
    rank, n_rows = geometry.whitener.shape[1], problem.units.total
    is_free = problem.linearisation.is_linear and not has_penalty(problem.parts.model)
    if not (is_free and problem.units.kind == "row") or run.unknown.all():
        return
    if rank > _MOST_COLUMNS_PER_ROW * n_rows and problem.linearisation.index is not None:
        yield Finding(
            "few_units",
            f"There are only {n_rows:,} rows for {rank:,} coefficients. A resample lacks a third "
            "of the rows, so its fit is far less stable than yours, and every SE may be much too "
            f"large. Use at most {int(_MOST_COLUMNS_PER_ROW * n_rows):,} coefficients. If most "
            "are the dummies of a factor, pass that factor as clusters.",
        )


def check_outliers(run: Evidence) -> Iterator[Finding]:
    """Warn if a few residuals r of least squares make up most of the squared error.

    Their effective number is (sum r^2)^2 / sum r^4. It must also be under 1% of the rows, since it
    is small in any small data set.
    """
    model, sample = run.problem.linearisation, run.pilot.overview.sample
    if not (isinstance(model, HasKnownScores) and model.is_least_squares) or run.unknown.all():
        return
    residual = model.terms(sample.rows, model.design(sample.rows))[0]
    shares = (residual / (np.abs(residual).max(axis=0) + 1e-300)) ** 2
    with np.errstate(all="ignore"):
        effective_rows = (sample.base @ shares) ** 2 / (sample.base @ shares**2)
    if (effective_rows < min(FEW_UNITS, sample.base.sum() / 100)).any():
        yield Finding(
            "outliers",
            f"Fewer than {FEW_UNITS} outliers in y carry most of the squared error, so they "
            "decide every SE, and with tails this heavy the true SEs may not exist. Check those "
            "rows, transform y, or use a robust estimator such as HuberRegressor.",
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
    outcome = (
        "only the penalty keeps them finite" if optimum.is_held_by_penalty else "they have no SE"
    )
    yield Finding(
        "separation",
        f"The data show separation: some outcomes are predicted perfectly, so the best fit "
        f"sends {names} to infinity, and {outcome}. Merge or drop the levels or columns that "
        "predict perfectly.",
        named=separated,
    )
