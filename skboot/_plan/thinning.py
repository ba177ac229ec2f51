"""Plan TB for refits of very large clusters on a weighted sample of each cluster's rows.

A subsample of enough clusters is still a good part of the data. Keeping every cluster and few of
its rows is cheaper, but adds noise, which `_resampling/thinning.py` takes out again.
"""

import math
from dataclasses import replace

import numpy as np

from skboot._budget import Stage
from skboot._data.matrices import chunks
from skboot._data.rows import Rows
from skboot._engines.base import FitLog
from skboot._pilot.pilot import Pilot
from skboot._pilot.proxy import Proxy
from skboot._plan.assembly import make_job
from skboot._plan.facts import Facts, thinned_rows
from skboot._plan.job import ThinnedJob
from skboot._plan.route import choose_route
from skboot._plan.run_plan import RunPlan
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.samplers import FullSampler
from skboot._typing import Array
from skboot.tuning._planner import Sizes

# A loss's mean squared curvature over its squared mean: 3 if a third of the rows have any.
_CURVATURE_SPREAD = 3
_ERROR_WORTH_THINNING = 0.03  # of whole clusters; thinning itself leaves about 2%


def fewest_thinned_replicates(proxy: Proxy) -> int:
    """Twice the regressors that take the noise out, and 24 more for the residual's variance."""
    return 4 * proxy.mixed_width + 24


def with_thinning(facts: Facts, plan: RunPlan, is_short_of_time: bool) -> RunPlan:
    """The thinned plan if it is asked for; else `plan`, with a thinned one to try if that helps."""
    pilot, problem, n_kept = facts.pilot, facts.pilot.problem, thinned_rows(facts.pilot)
    if plan.route.thinning == "asked":
        return _thinned(facts, plan)
    if problem.request.asks_for_thinning:
        raise ValueError(
            "method='tb' with sampling='leverage' thins the rows of large clusters. It needs "
            f"the refit engine, {2 * n_kept:,} rows or more in memory, and "
            "a smooth linear model that honours weights. Use sampling='auto'."
        )
    is_poor = is_short_of_time and plan.sizes.error(plan.errors) > _ERROR_WORTH_THINNING
    saves_rows = 2 * n_kept <= len(problem.rows) * plan.sizes.n / problem.units.count
    if plan.route.thinning == "never" or not (is_poor and saves_rows and facts.affords_control):
        return plan
    each = plan.costs.resample(problem.units.count * n_kept / len(problem.rows))
    price = (fewest_thinned_replicates(pilot.proxy) + 1) * each / plan.workers.count
    if not problem.budget.would_allow(Stage.THINNING, price):
        return plan
    return replace(plan, thinned=_thinned(facts, plan))


def _thinned(facts: Facts, plan: RunPlan) -> RunPlan:
    pilot, problem = facts.pilot, facts.pilot.problem
    rng, route = generator(problem.settings.seed, Stream.THINNING), choose_route(facts, "tb", True)
    draw = pilot.overview.draw_rows(thinned_rows(pilot), rng)
    rows, units = problem.rows[draw.ids], problem.units.with_rows(draw.ids)
    rows = replace(rows, weight=rows.weight_or_ones * draw.base)
    sizes = Sizes("tb", units.count, 1, fewest_thinned_replicates(pilot.proxy))
    whole, every = make_job(pilot, route, sizes, with_control=True), FullSampler(units).draw()
    full_fit = whole.engine.fit(units.sample(rows, every.ids, every.base), FitLog(rng))
    job = ThinnedJob(**vars(replace(whole, rows=rows, units=units, full_fit=full_fit)))
    seconds = plan.costs.resample(units.count * len(rows) / len(problem.rows))
    return replace(
        plan,
        route=route,
        sizes=sizes,
        job=job,
        costs=replace(plan.costs, full_resample=seconds),
        shared_error=_hessian_error(pilot, rows, draw.base),
        bias=0 * plan.bias,
        is_settled=True,
    )


def _hessian_error(pilot: Pilot, rows: Rows, base: Array) -> float:
    """The largest relative error that the kept rows' Hessian gives an SE.

    All replicates share those rows, so this error doesn't average out.
    """
    influence = pilot.overview.by_design
    totals, variances = np.zeros((2, len(influence.basis)))
    for chunk in chunks(len(rows), totals.size):
        found = influence.of_rows(rows[chunk])
        shares = found.sensitivity**2 * found.weights[:, None]
        totals += shares.sum(axis=0)
        variances += np.maximum(1 - 1 / base[chunk], 0) @ shares**2
    is_used = totals > 0
    return math.sqrt(_CURVATURE_SPREAD * (variances[is_used] / totals[is_used] ** 2).max())
