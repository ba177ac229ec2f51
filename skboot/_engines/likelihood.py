"""The engine for a likelihood model that gives each row's score s_i(theta) at any parameters.

A replicate solves sum_i count_i s_i(theta) = tilt by a quasi-Newton method, which starts from the
full fit and its Hessian. The tilt is that same sum with the base counts, at the full fit. For the
whole data it is 0. In a subsample, it makes the full fit the solution for the base counts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skboot._data.matrices import as_float, chunks, dense, stored_width
from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._engines.base import Engine, FitLog, Resampler, lost_along
from skboot._engines.glm.newton import Problems, iterate
from skboot._engines.glm.sample_fit import COUNT_OF_ABSENT_CLASS
from skboot._engines.linearisation import Linearisation
from skboot._own_estimator import HasRowScores
from skboot._recording import recorded_warnings
from skboot._typing import Array, Matrix
from skboot.tuning._costs import Costs, nominal_refit_costs

# A replicate has converged at a step of this size, relative to its first. That step is still taken,
# and leaves an error of about a tenth of itself.
_LIKELIHOOD_TOLERANCE = 2e-2
# A replicate that still moves then has no optimum, or none near. A judgement: 2 to 8 are usual.
_MOST_QUASI_NEWTON_STEPS = 25
_LONGEST_STEP_IN_FIRST_STEPS = 4  # a judgement: a nearly flat direction would ask for far more
# The point fit may be this many SEs from the root of its scores. Separation and a row that decides
# a coefficient alone both give 1 or more, and an interval that is 0.3 off centre still covers 94%.
_LARGEST_SCORE_IN_SDS = 0.3
# The scores' Gram matrix, scaled to a unit diagonal, must have no smaller eigenvalue. Numerical
# scores have a relative error of up to 1e-6, whose square is what a collinear column would show.
_LEAST_EIGENVALUE_OF_SCORES = 1e-10
_SCORE_ROUNDING = 1e-6  # of a numerical score, as a share of the SD of all rows' sum
_HESSIAN_STEP_IN_SES = 0.1  # short enough for the curvature to stay, and far above rounding error
# Parameters such as a dispersion must be able to move this many SEs each way. If a boundary is
# nearer, more than 1 in 1,000 replicates would have their optimum on it, where no score is 0.
_SES_TO_A_BOUNDARY = 3.0


class RowScores(Linearisation):
    """Hands the control variate a model's scores, in the place where it expects residuals."""

    def __init__(self, estimator: HasRowScores, basis: Array) -> None:
        self.estimator, self.basis = estimator, basis

    def design(self, rows: Rows) -> Matrix:
        return np.empty((len(rows), 0))

    def terms(self, rows: Rows, X: Matrix) -> tuple[Array, Array]:
        scores = _score_function(self.estimator, rows)(self.estimator._all_params())
        return scores @ self.basis, np.ones(len(rows))


@dataclass(frozen=True)
class LikelihoodEngine(Engine):
    """Its parameters are all of the model's, in the order of `HasRowScores._all_params`."""

    estimator: HasRowScores
    basis: Array  # (params, params), with basis' H basis = I for about the full data's Hessian H

    solves_singly = True

    def recentred(self) -> "LikelihoodEngine":
        return self

    def deletions_at_once(self, n_units: int) -> int:
        return 1

    def nominal_costs(self, rows: Rows, n_units: int, n_params: int, paper_draws: bool) -> Costs:
        return nominal_refit_costs(n_units, len(rows) / n_units * (stored_width(rows.X) + 1))

    def fit(self, sample: Sample, log: FitLog) -> Array:
        solver = _Solver(self, sample, is_tilted=False)
        return solver.centre + solver.deviation(sample.base, log)

    def resampler(
        self, sample: Sample, log: FitLog, exact: bool, own_fit: Array | None = None
    ) -> Resampler:
        return _Solver(self, sample, is_tilted=True)

    def first_steps(self, sample: Sample, noise: Noise) -> Array:
        """(resamples, params): the deviations to first order, which take no further scores."""
        scores = (
            _Solver(self, sample, is_tilted=True).at_centre * sample.rows.weight_or_ones[:, None]
        )
        return noise.sums(sample.per_unit(scores)).T @ self.basis @ self.basis.T


class _Solver:
    """The scores of one sample, and the root of their sum under any counts."""

    def __init__(self, engine: LikelihoodEngine, sample: Sample, is_tilted: bool) -> None:
        self.sample, self.basis, self.centre = sample, engine.basis, engine.estimator._all_params()
        self.scores = _score_function(engine.estimator, sample.rows)
        self.at_centre = self.scores(self.centre)
        self.tilt = sample.row_weights @ self.at_centre * is_tilted
        self.classes = None
        if engine.estimator._has_labels_in_y():
            self.classes = np.unique(np.ravel(np.asarray(sample.rows.y)), return_inverse=True)[1]

    def deviations(self, noise: Noise, log: FitLog) -> Array:
        counts = self.sample.base + noise.of().T
        return np.array([self.deviation(each, log) for each in counts])

    def deviation(self, counts: Array, log: FitLog) -> Array:
        """The root less the full fit. It is NaN for the parameters that didn't settle."""
        weights = self.sample.per_row(counts) * self.sample.rows.weight_or_ones
        totals = 1 if self.classes is None else np.bincount(self.classes, weights)
        if np.min(totals) < COUNT_OF_ABSENT_CLASS:
            log.messages["a class was missing"] += 1
            return np.full(self.centre.size, np.nan)

        def descent(move: Array) -> Array:
            return (weights @ self.scores(self.centre + self.basis @ move) - self.tilt) @ self.basis

        first = ((weights @ self.at_centre - self.tilt) @ self.basis)[:, None]
        with np.errstate(all="ignore"):
            problem = _QuasiNewton(descent, first[:, 0])
            move, drift = iterate(problem, 0 * first, first, _MOST_QUASI_NEWTON_STEPS)
        deviation = self.basis @ move[:, 0]
        if drift.any():
            deviation[lost_along(drift, self.basis.T)[0]] = np.nan
            log.messages["the fit ran off to infinity or to a boundary"] += 1
        return deviation


class _QuasiNewton(Problems):
    """One replicate for `iterate`. BFGS updates its inverse Hessian, from the identity."""

    def __init__(self, descent: Callable[[Array], Array], first: Array) -> None:
        self._descent, self._inverse = descent, np.eye(first.size)
        self._position = self._last_position = np.zeros(first.size)
        self._last_descent, self._scale = first, float(np.linalg.norm(first)) or 1.0

    def newton_step(self, descent: Array) -> tuple[Array, Array]:
        move, fall = self._position - self._last_position, self._last_descent - descent[:, 0]
        if (curvature := move @ fall) > 0:
            projection = np.eye(move.size) - np.outer(move, fall) / curvature
            self._inverse = projection @ self._inverse @ projection.T
            self._inverse += np.outer(move, move) / curvature
        self._last_position, self._last_descent = self._position, descent[:, 0]
        step = self._inverse @ descent
        length = np.linalg.norm(step) / self._scale
        step /= max(length / _LONGEST_STEP_IN_FIRST_STEPS, 1)
        return step, np.array([length / _LIKELIHOOD_TOLERANCE if np.isfinite(length) else np.inf])

    def descent_at(self, position: Array, fraction: Array) -> Array:
        self._position = position[:, 0]
        return self._descent(self._position)[:, None]


def _score_function(estimator: HasRowScores, rows: Rows) -> Callable[[Array], Array]:
    """From the parameters to the rows' scores, (rows, params), without the model's warnings."""
    with recorded_warnings():
        function = estimator._row_scores(dense(as_float(rows.X)), rows.y, rows.fit_params)

    def scores(params: Array) -> Array:
        with recorded_warnings(), np.errstate(all="ignore"):
            return function(params)

    return scores


def passes_to_start(estimator: HasRowScores, n_rows: int, n_pilot_rows: int) -> float:
    """The rough cost of `likelihood_engine`, in passes over the pilot sample."""
    n_boundary_tests = 2 * estimator._bounded_positions().size
    return n_rows / n_pilot_rows + estimator._all_params().size + 2 + 5 * n_boundary_tests


def time_scores(estimator: HasRowScores, rows: Rows, clock: Callable[[], float]) -> float:
    scores, before = _score_function(estimator, rows), clock()
    scores(estimator._all_params())
    return clock() - before


def likelihood_engine(
    estimator: Any, rows: Rows, multiplicity: Array | None, pilot: Sample
) -> LikelihoodEngine | None:
    """Return the engine, or None unless the point fit is an optimum with room on all sides."""
    total, gram = _score_sums(estimator, rows, multiplicity)
    scale = np.sqrt(np.diag(gram))
    if not (np.isfinite(gram).all() and scale.all() and _are_own(estimator, pilot.rows, scale)):
        return None
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    if values[0] < _LEAST_EIGENVALUE_OF_SCORES:
        return None
    axes = vectors / np.sqrt(values) / scale[:, None]  # along which the summed scores have SD 1
    if np.linalg.norm(total @ axes) > _LARGEST_SCORE_IN_SDS:
        return None
    if (basis := _whitened_hessian(estimator, pilot, axes)) is None:
        return None
    engine = LikelihoodEngine(estimator, basis)
    return engine if _is_far_from_boundaries(engine, pilot) else None


def _are_own(estimator: Any, rows: Rows, scale: Array) -> bool:
    """Whether every second row, taken in reverse, gets the score that it has among all rows."""
    some, params = np.arange(len(rows))[::-2], estimator._all_params()
    among_all, among_some = (
        _score_function(estimator, each)(params) * each.weight_or_ones[:, None]
        for each in (rows, rows[some])
    )
    return bool((np.abs(among_all[some] - among_some) <= _SCORE_ROUNDING * scale).all())


def _score_sums(estimator: Any, rows: Rows, multiplicity: Array | None) -> tuple[Array, Array]:
    """The sum of all rows' weighted scores, and of their outer products."""
    params = estimator._all_params()
    total, gram = np.zeros(params.size), np.zeros((params.size, params.size))
    for chunk in chunks(len(rows), params.size):
        part, copies = rows[chunk], 1.0 if multiplicity is None else multiplicity[chunk]
        scores = _score_function(estimator, part)(params).T * part.weight_or_ones
        total += (scores * copies).sum(axis=1)
        gram += (scores * copies) @ scores.T
    return total, gram


def _whitened_hessian(estimator: Any, pilot: Sample, axes: Array) -> Array | None:
    """The basis that whitens the pilot's Hessian, or None if that isn't positive definite.

    statsmodels' own Hessians take no weights, so this one comes from differences of the scores.
    """
    scores, centre = _score_function(estimator, pilot.rows), estimator._all_params()
    # By the information equality, an SE along an axis is about the mean weight.
    step = _HESSIAN_STEP_IN_SES * np.average(pilot.rows.weight_or_ones, weights=pilot.base)
    here = pilot.row_weights @ scores(centre)
    falls = [here - pilot.row_weights @ scores(centre + step * axis) for axis in axes.T]
    hessian = np.array(falls) @ axes / step
    if not np.isfinite(hessian).all():
        return None
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return axes @ vectors / np.sqrt(values) if values[0] > 0 else None


def _is_far_from_boundaries(engine: LikelihoodEngine, pilot: Sample) -> bool:
    """Solve resamples that push each parameter with a boundary by `_SES_TO_A_BOUNDARY` each way.

    With the influence values v, the counts base (1 + z v / SE) move it by about z SEs.
    """
    solver, log = _Solver(engine, pilot, is_tilted=True), FitLog(np.random.default_rng(0))
    for position in engine.estimator._bounded_positions():
        influence = solver.at_centre @ (engine.basis @ engine.basis[position])
        influence *= pilot.rows.weight_or_ones
        push = _SES_TO_A_BOUNDARY * influence / np.sqrt(pilot.base @ influence**2)
        for factors in (1 + push, 1 - push):
            if not np.isfinite(solver.deviation(pilot.base * np.maximum(factors, 0), log)).all():
                return False
    return True
