"""The constants of a variance's squared relative error, c1/(RB) + c2/(nR) + c3/n^2."""

import numpy as np

from skboot._engines.linearisation import HasSingleIndex
from skboot._pilot.pilot import Pilot
from skboot._plan.assembly import make_engine
from skboot._plan.route import Route
from skboot._plan.stability import Stability
from skboot._typing import Array
from skboot.tuning._planner import Errors, Options

_NORMAL_C1 = 2.0  # the variance of a squared standard normal deviation
# What a control variate leaves of c1. A judgement on the safe side: for Huber's loss it leaves
# about 0.06 (docs/benchmarks.md), and the run stops by the measured error anyway.
_C1_LEFT_BY_CONTROL = 0.15
_FEWEST_PARAMS_THAT_POOL = 12  # a judgement; more pool what they learn of the proxy, and gain more
# Under leverage sampling, n times a variance's relative bias for each design column, as
# simulated with 3 to 31 columns.
_LEAST_SQUARES_BIAS = 1.8
_NONLINEAR_BIAS = 2.5  # the same simulation, for logistic regression
_RECENTRED_BIAS = 2.2  # likewise about the full fit: 1.5 for logistic, up to 2.5 for least squares
# The replicates' excess kurtosis, times the effective number of units behind a coefficient.
_LEAST_SQUARES_TAILS = 3.0  # a judgement: a sum of k Poisson counts has 1 / k, and leverage adds
_NONLINEAR_TAILS = 14.0  # likewise, with the skewness of a rare level's log-odds
# A judgement: more bias for each column where only some rows have curvature, as under Huber's loss.
_PARTIAL_CURVATURE_BIAS = 2.0
_NON_SMOOTH_BIAS_FACTOR = 2.0  # a judgement; trials of the subsamples measure any more
_KURTOSIS_OF_NORMAL_SCORES = 9  # of a product of two independent normals, 3 x 3
# The smallest subsamples, in units. Below these, a subsample's fixed costs (tuning/_costs.py)
# exceed those of its rows. An SE from 100 clusters has an error of 7%, which R then averages.
_FEWEST_LARGE_UNITS = 100
_SMALLEST_FOR_REFITS = 400
_SMALLEST_FOR_BATCHES = 1000
_ROWS_OF_A_LARGE_UNIT = 10  # so that 100 such units hold the 1,000 rows above


def has_large_units(pilot: Pilot) -> bool:
    return len(pilot.problem.rows) >= _ROWS_OF_A_LARGE_UNIT * pilot.problem.units.count


def column_bias(pilot: Pilot, route: Route) -> Array:
    """For each design column, about n times the relative bias of its variance."""
    influence, model = pilot.influence, pilot.problem.linearisation
    width = influence.kurtosis.size + pilot.problem.n_unread_coefficients
    if route.sampling == "leverage":
        per_column = _LEAST_SQUARES_BIAS if model.is_least_squares else _NONLINEAR_BIAS
        if route.solved_about == "own fit":
            bias = per_column * width + influence.rows.own_fit_bias
        else:
            bias = np.full(influence.kurtosis.size, _RECENTRED_BIAS * width)
        bias += influence.leverage_noise
    else:  # rare outcomes bias a nonlinear fit as rare levels bias any fit
        rarity = np.maximum(influence.kurtosis / _KURTOSIS_OF_NORMAL_SCORES, 1)
        bias = pilot.problem.units.total / influence.effective_units
        bias += width * (1 if model.is_least_squares else rarity)
    if route.engine == "refit" and not pilot.trials.refits.behaviour.is_smooth:
        return bias * _NON_SMOOTH_BIAS_FACTOR
    return bias + _PARTIAL_CURVATURE_BIAS * width * isinstance(model, HasSingleIndex)


def param_bias(pilot: Pilot, route: Route, stability: Stability | None = None) -> Array:
    """The same for each parameter: what the design predicts, and what trials found beyond it."""
    problem = pilot.problem
    if route.scheme == "tb":
        return np.zeros(problem.params.size)
    by_column = column_bias(pilot, route)
    bias = np.full(problem.params.size, by_column.max())
    if problem.tracks_coefficients:
        bias[problem.linearisation.index] = by_column
    return bias if stability is None else bias + stability.bias_constants


def options_of(pilot: Pilot, routes: dict[str, Route], stability: Stability | None) -> Options:
    """What the planner chooses from, given a route for each scheme that may run."""
    request, units, route = pilot.problem.request, pilot.problem.units, next(iter(routes.values()))
    is_batched = route.engine == "batched" and not route.is_paper
    smallest = _SMALLEST_FOR_BATCHES if is_batched else _SMALLEST_FOR_REFITS
    return Options(
        n_units=units.count if "tb" in routes else units.total,
        errors={scheme: _errors(pilot, own, stability) for scheme, own in routes.items()},
        smallest_size=_FEWEST_LARGE_UNITS if route.is_paper or has_large_units(pilot) else smallest,
        paper_draws=route.is_paper,
        subsample_size=request.subsample_size,
        n_subsamples=request.n_subsamples,
        n_resamples=request.n_resamples,
        are_resamples_cheap=is_batched and not make_engine(pilot, route).solves_singly,
    )


def _errors(pilot: Pilot, route: Route, stability: Stability | None) -> Errors:
    problem, kurtosis = pilot.problem, pilot.influence.kurtosis.max()
    c1, fewest = _NORMAL_C1, 0
    if route.control_from == 0:
        assert pilot.proxy_form is not None
        pooling = min(_FEWEST_PARAMS_THAT_POOL / pilot.proxy_form.mixed_width, 1) ** 0.5
        c1, fewest = c1 * _C1_LEFT_BY_CONTROL * pooling, pilot.proxy_form.fewest
    elif not route.is_paper:
        tails = _LEAST_SQUARES_TAILS if problem.linearisation.is_least_squares else _NONLINEAR_TAILS
        c1 += min(tails * kurtosis / problem.units.total, 2 * _NORMAL_C1)
    is_uniform = route.is_paper or route.sampler == "uniform"
    c2 = max(kurtosis - 1, 0.1) if is_uniform else pilot.influence.c2_leverage
    c3 = param_bias(pilot, route, stability).max() ** 2
    return Errors(c1, float(c2), float(c3), fewest)
