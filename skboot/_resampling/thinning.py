"""TB for refits of very large clusters, on a weighted sample of each cluster's rows.

A subsample of enough clusters is still a good part of the data. Keeping every cluster and few of
its rows is cheaper, but adds noise, which `thinning_noise` takes out again.
"""

import math
from dataclasses import replace

import numpy as np

from skboot._data.matrices import chunks
from skboot._data.rows import Rows
from skboot._engines.base import FitLog
from skboot._pilot.pilot import Pilot
from skboot._plan.choice import RunPlan
from skboot._plan.job import Batch, run_tasks
from skboot._plan.schemes import make_job
from skboot._resampling.tally import Tally
from skboot._resampling.thinning_noise import (
    LARGEST_EXCESS,
    fewest_replicates,
    remove_thinning_noise,
)
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.samplers import FullSampler
from skboot._typing import Array
from skboot.tuning._planner import Sizes

_THINNING = 16  # the noise that is left grows with this: 2% of an SE for Huber's loss
_FEWEST_ROWS = 20_000
_ROWS_PER_COLUMN = 2000
_CURVATURE_SPREAD = 3  # allows for a loss's curvature: its mean square over its squared mean
_ERROR_WORTH_THINNING = 0.03


def thin_if_useful(pilot: Pilot, plan: RunPlan, trial: Tally) -> tuple[RunPlan, list[Batch]]:
    """The plan to run, and its first results if a trial made them. `trial` starts empty."""
    problem, settings, sizes = pilot.problem, pilot.problem.settings, plan.sizes
    if settings.asks_for_thinning:
        if not _can_thin(pilot):
            raise ValueError(
                "method='tb' with sampling='leverage' thins the rows of large clusters. It needs "
                f"the refit engine, {2 * _kept_rows(pilot):,} rows or more in memory, and "
                "a smooth linear model that honours weights. Use sampling='auto'."
            )
        return _thinned(pilot, plan), []
    is_poor = sizes.error(plan.errors) > _ERROR_WORTH_THINNING
    rows_per_fit = len(problem.rows) * sizes.n / problem.units.count
    if not (
        settings.leaves_plan_open
        and plan.is_short_of_time
        and is_poor
        and "tb" in plan.options.errors
        and 2 * _kept_rows(pilot) <= rows_per_fit
        and _can_thin(pilot)
    ):
        return plan, []
    seconds = fewest_replicates(pilot.proxy) * plan.costs.full_resample / pilot.workers.count
    if problem.timeline.clock() + seconds * _kept_rows(pilot) / len(problem.rows) > plan.deadline:
        return plan, []
    thinned = _thinned(pilot, plan)
    tasks = (range(index, index + 1) for index in range(thinned.sizes.B))
    batches = [batch for (batch,) in pilot.workers.map(run_tasks, thinned.job, tasks, hurry=True)]
    for batch in batches:
        trial.add(batch)
    doubt = np.hypot(
        remove_thinning_noise(trial, pilot.proxy)[1][trial.expected], thinned.shared_error
    )
    return (thinned, batches) if (doubt <= LARGEST_EXCESS).all() else (plan, [])


def _kept_rows(pilot: Pilot) -> int:
    width = len(pilot.overview.geometry.gram)
    return max(len(pilot.problem.rows) // _THINNING, _FEWEST_ROWS, _ROWS_PER_COLUMN * width)


def _can_thin(pilot: Pilot) -> bool:
    problem, behaviour = pilot.problem, pilot.engine.behaviour
    return (
        not pilot.engine.is_batched
        and "blb" in behaviour.methods  # which asks the same of an estimator's weights
        and problem.units.kind != "row"
        and problem.on_disk is None
        and 2 * _kept_rows(pilot) <= len(problem.rows)
        and pilot.proxy_form is not None
        and pilot.proxy.unit_totals is not None
    )


def _thinned(pilot: Pilot, plan: RunPlan) -> RunPlan:
    problem, rng = pilot.problem, generator(pilot.problem.settings.seed, Stream.THINNING)
    draw = pilot.overview.draw_rows(_kept_rows(pilot), rng)
    rows, units = problem.rows[draw.ids], problem.units.with_rows(draw.ids)
    rows = replace(rows, weight=rows.weight_or_ones * draw.base)
    every = FullSampler(units).draw()
    sizes = Sizes("tb", units.count, 1, fewest_replicates(pilot.proxy))
    job = replace(
        make_job(pilot, sizes),
        rows=rows,
        units=units,
        full_fit=pilot.engine.fit(units.sample(rows, every.ids, every.base), FitLog(rng)),
        proxy=pilot.proxy,
        is_thinned=True,
    )
    seconds = plan.costs.full_resample * len(rows) / len(problem.rows)
    costs = replace(plan.costs, full_resample=seconds)
    error = _curvature_error(pilot, rows, draw.base)
    return replace(plan, sizes=sizes, job=job, costs=costs, shared_error=error, bias=0 * plan.bias)


def _curvature_error(pilot: Pilot, rows: Rows, base: Array) -> float:
    """All replicates share the kept rows, so the error of their Hessian doesn't average out."""
    geometry = pilot.overview.geometry
    inverse = geometry.to_raw(geometry.whitener @ geometry.whitener.T)
    totals, variances = np.zeros((2, len(inverse)))
    for chunk in chunks(len(rows), len(inverse)):
        piece = rows[chunk]
        pull = geometry.augment(pilot.problem.linearisation.design(piece)) @ inverse
        shares = pull**2 * piece.weight_or_ones[:, None]
        totals += shares.sum(axis=0)
        variances += np.maximum(1 - 1 / base[chunk], 0) @ shares**2
    is_used = totals > 0
    return math.sqrt(_CURVATURE_SPREAD * (variances[is_used] / totals[is_used] ** 2).max())
