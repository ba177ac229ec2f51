"""The constants of a variance's squared relative error, c1/(RB) + c2/(nR) + c3/n^2."""

import numpy as np

from skboot._pilot.pilot import Pilot
from skboot._plan.schemes import (
    candidate_methods,
    has_cheap_replicates,
    has_control,
    has_many_strata,
    sampling_of,
)
from skboot._plan.stability import Stability
from skboot._sampling.counts import SIGN_SEQUENCES
from skboot._typing import Array
from skboot.tuning._planner import FEWEST_IN_A_HURRY, Errors
from skboot.tuning._planner import Problem as Options

_C1 = 2.0  # the variance of a squared standard normal deviation
_CONTROL_GAIN = 0.15  # what a control variate typically leaves of c1
_FEW_FOR_POOLING = 12
# Under leverage sampling, n times a variance's relative bias for each design column, as
# simulated for least squares and logistic regression with 3 to 31 columns.
_LINEAR_BIAS, _NONLINEAR_BIAS = 1.8, 2.5
# The replicates' excess kurtosis, times the effective number of units that carry a coefficient.
_LINEAR_TAILS, _NONLINEAR_TAILS = 3.0, 14.0
_CURVATURE_BIAS = 2.0  # more, where only some rows bend the loss, as for Huber's and the hinge
_ROUGH_BIAS = 2.0  # how much more slowly a non-smooth estimator reaches its limit
_NORMAL_KURTOSIS = 9  # of influence values that are a product of two normals
# The smallest subsamples, below which fixed costs decide: of the paper's recipe or of large
# clusters, on the refit engine, and on the batched one.
_FEWEST_UNITS, _FEWEST_FOR_REFITS, _FEWEST_FOR_BATCHES = 100, 400, 1000
_LARGE_UNIT = 10  # rows


def has_large_units(pilot: Pilot) -> bool:
    return len(pilot.problem.rows) >= _LARGE_UNIT * pilot.problem.units.count


def column_bias(pilot: Pilot, method: str) -> Array:
    """For each design column, about n times the relative bias of its variance."""
    influence, is_linear = pilot.influence, pilot.problem.linearisation.is_least_squares
    width = influence.kurtosis.size
    if sampling_of(pilot.problem, method) == "leverage":
        bias = (_LINEAR_BIAS if is_linear else _NONLINEAR_BIAS) * width + influence.leverage_noise
        if not pilot.engine.is_recentred:
            bias += pilot.leave_one_out.own_fit_bias
    else:  # rare outcomes bias a nonlinear fit as rare levels bias any fit
        outcomes = 1 if is_linear else np.maximum(influence.kurtosis / _NORMAL_KURTOSIS, 1)
        bias = width * outcomes + pilot.problem.units.total / influence.effective_units
    if not pilot.engine.behaviour.is_smooth:
        return bias * _ROUGH_BIAS
    return bias + _CURVATURE_BIAS * width * pilot.problem.linearisation.has_single_index


def param_bias(pilot: Pilot, method: str, stability: Stability | None = None) -> Array:
    """For each parameter: what the design predicts, and what the trials found beyond that."""
    problem = pilot.problem
    if method == "tb":
        return np.zeros(problem.params.size)
    by_column = column_bias(pilot, method)
    bias = np.full(problem.params.size, by_column.max())
    if problem.tracks_coefficients:
        bias[problem.linearisation.index] = by_column
    return bias if stability is None else bias + stability.bias_constants


def options_of(pilot: Pilot, stability: Stability | None = None) -> Options:
    """What the planner chooses from."""
    problem, methods = pilot.problem, candidate_methods(pilot)
    settings, units = problem.settings, problem.units
    if stability is not None and not stability.is_settled and "tb" in methods:
        full = problem.timeline.point_fit_seconds  # with too little time, subsamples stay and warn
        if FEWEST_IN_A_HURRY * full <= settings.budget or settings.has_fixed_count:
            methods = ["tb"]
    smallest = _FEWEST_FOR_BATCHES if pilot.engine.is_batched else _FEWEST_FOR_REFITS
    return Options(
        n_units=units.count if "tb" in methods else units.total,
        errors={method: _errors(pilot, method, stability) for method in methods},
        smallest_size=_FEWEST_UNITS if settings.paper_exact or has_large_units(pilot) else smallest,
        paper_draws=settings.paper_exact,
        subsample_size=settings.subsample_size,
        n_subsamples=settings.n_subsamples,
        n_resamples=settings.n_resamples,
    )


def _errors(pilot: Pilot, method: str, stability: Stability | None) -> Errors:
    problem, kurtosis = pilot.problem, pilot.influence.kurtosis.max()
    c1, paper_exact, fewest = _C1, problem.settings.paper_exact, 0
    if has_control(pilot, method) and not has_cheap_replicates(pilot):
        assert pilot.proxy_form is not None
        # Many parameters pool what they learn of the proxy.
        c1 *= _CONTROL_GAIN * min(_FEW_FOR_POOLING / pilot.proxy_form.mixed_width, 1) ** 0.5
        fewest = pilot.proxy_form.fewest
    elif not paper_exact:
        per_carrier = _LINEAR_TAILS if problem.linearisation.is_least_squares else _NONLINEAR_TAILS
        c1 += min(per_carrier * kurtosis / problem.units.total, 2 * _C1)
    is_uniform = paper_exact or method == "sb"
    c2 = max(kurtosis - 1, 0.1) if is_uniform else pilot.influence.c2_leverage
    c3 = param_bias(pilot, method, stability).max() ** 2
    is_folded = (
        method != "tb"
        and not is_uniform
        and (problem.units.strata is None or has_many_strata(problem))
    )
    return Errors(c1, float(c2), float(c3), SIGN_SEQUENCES if is_folded else np.inf, fewest)
