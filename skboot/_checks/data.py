"""What the data and the point fit say, before any resampling, about which SEs can be trusted."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn import linear_model

from skboot._engines.glm.engine import GLMEngine
from skboot._engines.glm.model import logistic_penalty
from skboot._pilot.influence import Influence
from skboot._pilot.leave_one_out import LeaveOneOut
from skboot._pilot.overview import Overview
from skboot._problem.problem import Problem
from skboot._typing import Array
from skboot._warnings import Finding, list_names
from skboot._wrapped.fitting import settings_named

FEW_CLUSTERS = 50
_FEW_UNITS = 6


@dataclass
class Diagnosis:
    problem: Problem
    findings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        n_params = self.problem.params.size
        # Rows are directions in which the data say nothing; contrasts that avoid them are sound.
        self.unidentified = np.empty((0, n_params))
        self.doubted = np.zeros(n_params, dtype=bool)  # already named in a warning

    @property
    def unknown(self) -> Array:
        return _touched(self.unidentified)

    def warn(self, flag: str, message: str) -> None:
        self.findings.append(Finding(flag, message))

    def name_params(self, selected: Array) -> str:
        self.doubted |= selected
        return list_names(self.problem.names, selected)

    def name_columns(self, selected: Array) -> str:
        """Name the coefficients of some design columns."""
        problem = self.problem
        if problem.tracks_coefficients:
            return self.name_params(self.params_of(selected))
        return list_names(
            ["intercept"] * problem.linearisation.intercept + problem.column_names, selected
        )

    def params_of(self, columns: Array) -> Array:
        assert self.problem.linearisation.index is not None
        selected = np.zeros(self.problem.params.size, dtype=bool)
        selected[self.problem.linearisation.index[:, columns]] = True
        return selected

    def drop_params(self, selected: Array) -> None:
        axes = np.zeros((selected.sum(), selected.size))
        axes[np.arange(len(axes)), np.flatnonzero(selected)] = 1
        self.unidentified = np.vstack([self.unidentified, axes])

    def blind_directions(self, directions: Array) -> None:
        assert self.problem.linearisation.index is not None
        for positions in self.problem.linearisation.index:
            spread = np.zeros((len(directions), self.problem.params.size))
            spread[:, positions] = directions
            self.unidentified = np.vstack([self.unidentified, spread])


def diagnose(
    problem: Problem,
    overview: Overview,
    influence: Influence,
    shifts: LeaveOneOut,
    glm: GLMEngine | None,
) -> Diagnosis:
    diagnosis = Diagnosis(problem, list(problem.findings), list(problem.notes))
    _check_units(diagnosis)
    _check_penalty(diagnosis)
    if problem.linearisation.index is not None:
        _check_design(diagnosis, overview, influence, shifts, glm)
        _check_perfect_fit(diagnosis, overview)
        _check_outliers(diagnosis, overview)
    return diagnosis


def _touched(directions: Array) -> Array:
    return np.asarray(directions.any(axis=0))


def is_ridge_penalised(glm: GLMEngine | None) -> bool:
    """Whether a known penalty settles every direction that the data leave open."""
    return (
        glm is not None
        and bool(glm.model.penalty.all())
        and len(glm.typical) == glm.typical.shape[1]
    )


def count_with_weight(problem: Problem) -> int:
    """The units less those that only hold a place in a stratum."""
    weight, units = problem.rows.weight, problem.units
    if weight is None or units.strata is None or weight.all():
        return units.total
    return int(np.count_nonzero(units.add_up(weight)))


def degrees_of_freedom(problem: Problem) -> int | None:
    units = problem.units
    n_strata = 1 if units.strata is None else np.unique(units.strata).size
    count = count_with_weight(problem) - n_strata
    return max(count, 1) if units.kind != "row" and count < FEW_CLUSTERS - 1 else None


def _check_units(diagnosis: Diagnosis) -> None:
    units = diagnosis.problem.units
    if (freedom := degrees_of_freedom(diagnosis.problem)) is not None:
        diagnosis.warn(
            "few_clusters",
            f"There are only {count_with_weight(diagnosis.problem)} {units.kind}s, so every SE is "
            "noisy and tends to be too small. Tests and intervals use the t distribution with "
            f"{freedom} degrees of freedom. "
            f"Use more, smaller {units.kind}s if they are independent, or confirm the "
            "result with a wild cluster bootstrap.",
        )
    if units.strata is not None:
        n_lonely = (np.bincount(units.strata, units.multiplicity) == 1).sum()
        if n_lonely:
            diagnosis.warn(
                "lonely_stratum",
                f"{n_lonely} of the strata hold a single {units.kind}, which can't be resampled "
                "and adds no variance, so every SE may be too small. Merge each such stratum "
                "with a similar one.",
            )


def _check_penalty(diagnosis: Diagnosis) -> None:
    model = diagnosis.problem.parts.model
    if _has_penalty(model):
        diagnosis.notes.append("The SEs describe the penalised estimate; they ignore its bias.")
    if np.size(getattr(model, "classes_", [])) > 2 and isinstance(
        model, linear_model.LogisticRegression
    ):
        diagnosis.notes.append(
            "Each class's coefficients are relative to the mean over all classes. "
            "To compare two classes, test their difference."
        )
    if has_l1_penalty(model):
        diagnosis.warn(
            "l1_penalty",
            "The model selects its coefficients (an L1 penalty or the like), so intervals and "
            "p-values are not valid for coefficients at or near zero. For inference, fit the "
            "chosen columns without a penalty, on other rows.",
        )


def has_l1_penalty(model: Any) -> bool:
    if isinstance(model, linear_model.LogisticRegression):
        return logistic_penalty(model) in ("l1", "elasticnet")
    if isinstance(model, linear_model.ElasticNet):
        return bool(model.alpha and model.l1_ratio)
    if isinstance(model, linear_model.QuantileRegressor | linear_model.LassoLars):
        return bool(model.alpha)
    if type(model) is linear_model.Lars:
        return not model.coef_.all()
    selectors = (
        linear_model.OrthogonalMatchingPursuit,
        linear_model.ARDRegression,
    )
    return isinstance(model, selectors) or getattr(model, "penalty", None) in ("l1", "elasticnet")


def _has_penalty(model: Any) -> bool:
    if isinstance(model, linear_model.LogisticRegression):
        return logistic_penalty(model) is not None
    strengths = settings_named(model, "alpha", "C").values()
    is_set = any(np.any(value) and np.all(value != np.inf) for value in strengths)
    return is_set and getattr(model, "penalty", "l2") is not None


def _check_design(
    diagnosis: Diagnosis,
    overview: Overview,
    influence: Influence,
    shifts: LeaveOneOut,
    glm: GLMEngine | None,
) -> None:
    problem, geometry = diagnosis.problem, overview.geometry
    kind = problem.units.kind
    is_penalised = is_ridge_penalised(glm)
    can_drop = problem.tracks_coefficients and problem.linearisation.is_linear and not is_penalised
    outcome = "Their SEs are NaN" if can_drop else "Their SEs don't measure the data's evidence"
    null = geometry.raw_directions(geometry.null)
    if null.size:
        is_wide = len(geometry.gram) > problem.units.ungrouped().total
        cause = (
            "there are more parameters than rows"
            if is_wide
            else "their columns are constant or collinear, as a full set of dummies is beside "
            "an intercept"
        )
        diagnosis.warn(
            "not_identified",
            f"The data don't identify {diagnosis.name_columns(_touched(null))}: {cause}. "
            f"{'Only the penalty settles them. ' * is_penalised}{outcome}, but identified "
            "contrasts can still be tested. Drop the redundant columns, for example with "
            "OneHotEncoder(drop='first').",
        )
    lone = geometry.raw_directions(influence.lone_directions)
    if lone.size:
        diagnosis.warn(
            "single_unit",
            f"A single {kind} decides {diagnosis.name_columns(_touched(lone))}, as with a level "
            f"that has one {kind}, so resampling can't show the error. {outcome}. Merge such "
            "levels with others, drop columns, or collect more data.",
        )
    if can_drop:
        diagnosis.blind_directions(np.vstack([null, lone]))
    few = influence.effective_units < _FEW_UNITS
    if kind == "row":  # a level of k rows has k carriers at most, and an inflation of k / (k - 1)
        few |= (shifts.carriers < _FEW_UNITS) & (shifts.inflation > _FEW_UNITS / (_FEW_UNITS - 1))
    few &= ~_touched(lone)
    if few.any():
        diagnosis.warn(
            "few_units",
            f"Fewer than {_FEW_UNITS} {kind}s carry most of the weight for "
            f"{diagnosis.name_columns(few)} (a rare level, an extreme value or a huge weight), so "
            "these SEs are unreliable. Merge rare levels, or transform or trim extreme values.",
        )
    rank = getattr(problem.parts.model, "rank_", None)
    is_least_squares = type(problem.parts.model) is linear_model.LinearRegression
    if (
        is_least_squares
        and rank is not None
        and rank < geometry.whitener.shape[1] - geometry.intercept
    ):
        diagnosis.warn(
            "lost_rank",
            f"LinearRegression lost rank: it kept {rank} directions of X, fewer than the data "
            "span, because the columns' scales differ too much. Its coefficients are not the "
            "least-squares ones, which the SEs describe. Standardise the columns, or lower tol.",
        )


def _check_perfect_fit(diagnosis: Diagnosis, overview: Overview) -> None:
    problem, rows = diagnosis.problem, overview.sample.rows
    if not problem.linearisation.is_least_squares or rows.y is None or diagnosis.unknown.all():
        return
    y = rows.y.reshape(len(rows), -1).astype(np.float64)
    residual = problem.linearisation.terms(rows, problem.linearisation.design(rows))[0]
    precision = 1e-6 if np.float32 in (rows.X.dtype, rows.y.dtype) else 1e-10
    rounding = precision * y.std(axis=0) + 1e-14 * np.abs(y).max(axis=0)
    is_perfect = np.sqrt((residual**2).mean(axis=0)) <= rounding
    if is_perfect.any():
        selected = np.ones(problem.params.size, dtype=bool)
        if problem.tracks_coefficients and problem.linearisation.index is not None:
            selected[problem.linearisation.index[~is_perfect]] = False
        diagnosis.drop_params(selected)
        diagnosis.warn(
            "perfect_fit",
            f"The fit is perfect, so there is no error to estimate for "
            f"{diagnosis.name_params(selected)}, whose SEs are NaN. Check whether y is constant "
            "or computed from the columns of X.",
        )


def _check_outliers(diagnosis: Diagnosis, overview: Overview) -> None:
    problem, pilot = diagnosis.problem, overview.sample
    if (
        not (problem.linearisation.is_exact and problem.linearisation.is_least_squares)
        or diagnosis.unknown.all()
    ):
        return
    residual = problem.linearisation.terms(pilot.rows, problem.linearisation.design(pilot.rows))[0]
    shares = (residual / (np.abs(residual).max(axis=0) + 1e-300)) ** 2
    with np.errstate(all="ignore"):
        carriers = (pilot.base @ shares) ** 2 / (pilot.base @ shares**2)
    if (carriers < min(_FEW_UNITS, pilot.base.sum() / 100)).any():
        diagnosis.warn(
            "outliers",
            f"Fewer than {_FEW_UNITS} outliers in y carry most of the squared error, so they "
            "decide every SE, and with tails this heavy the true SEs may not exist. Check those "
            "rows, transform y, or use a robust estimator such as HuberRegressor.",
        )
