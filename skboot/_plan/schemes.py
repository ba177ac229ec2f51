"""Which schemes may run, and the job that runs one."""

from dataclasses import replace

import numpy as np

from skboot._pilot.pilot import Pilot
from skboot._pilot.proxy import WIDEST
from skboot._plan.job import Job
from skboot._problem.problem import Problem
from skboot._sampling.pairs import PairedSampler, in_heavy_strata
from skboot._sampling.samplers import (
    UNITS_PER_STRATUM,
    FullSampler,
    LeverageSampler,
    Sampler,
    UniformSampler,
)
from skboot._typing import Array
from skboot.tuning._planner import Sizes

# Where replicates are cheap, the answer must rest on this many of them, not on the formula.
_FEWEST_CHEAP_FOR_CONTROL = 500
_LARGE_SUBSAMPLE, _MOST_IN_WHOLE_STRATA = 10_000, 60_000  # units


def candidate_methods(pilot: Pilot) -> list[str]:
    problem, cheapest = pilot.problem, pilot.engine.behaviour.methods[0]
    settings, units = problem.settings, problem.units
    if settings.method is not None:
        return [settings.method]
    # SDB is BLB with B = 1, and where BLB is valid SB costs as much for no less error.
    valid = list(dict.fromkeys([cheapest, "tb"]))
    if units.total <= problem.linearisation.most_units_for_tb:
        valid = ["tb"]
    if units.strata is not None:
        # Uniform subsamples can't hold small strata in proportion.
        is_uniform = settings.paper_exact or "sb" in valid
        if is_uniform or (has_many_strata(problem) and not _can_pair(pilot)):
            valid = ["tb"]
    is_sampled = problem.on_disk is not None and units.multiplicity is not None
    if (
        settings.subsample_size
        or settings.n_subsamples
        or settings.sampling == "leverage"
        or is_sampled
    ):
        return ["blb" if cheapest == "blb" else "sb"]
    return ["tb"] if settings.n_resamples and "sb" in valid else valid


def has_many_strata(problem: Problem) -> bool:
    """Too many for a subsample to hold a good number of units of each."""
    strata = problem.units.strata
    return strata is not None and 4 * UNITS_PER_STRATUM * (strata.max() + 1) > strata.size


def _can_pair(pilot: Pilot) -> bool:
    units = pilot.problem.units
    if units.multiplicity is not None or units.count <= 4 * _LARGE_SUBSAMPLE:
        return False
    n_whole = np.count_nonzero(in_heavy_strata(units, pilot.overview.importance, _LARGE_SUBSAMPLE))
    return bool(n_whole <= np.clip(units.count / 10, _LARGE_SUBSAMPLE, _MOST_IN_WHOLE_STRATA))


def sampling_of(problem: Problem, method: str) -> str:
    return "uniform" if problem.settings.paper_exact or method in ("sb", "tb") else "leverage"


def has_control(pilot: Pilot, method: str) -> bool:
    """A batched model's subsample replicates are nearly linear. A control variate would turn
    them into the sandwich formula, so those models get one only under TB."""
    problem, form = pilot.problem, pilot.proxy_form
    if form is None:
        return False
    is_stratified = problem.units.strata is not None
    if method != "tb":
        return not (problem.is_batchable or pilot.engine.is_batched or is_stratified)
    return form.can_cache(len(problem.rows)) and not (is_stratified and pilot.engine.repeats_rows)


def has_cheap_replicates(pilot: Pilot) -> bool:
    return (
        pilot.problem.is_batchable or pilot.engine.is_batched
    ) and pilot.problem.units.kind == "row"


def make_job(pilot: Pilot, sizes: Sizes, with_control: bool = False) -> Job:
    problem, settings, method = pilot.problem, pilot.problem.settings, sizes.method
    per_task, proxy = sizes.B, None
    if method == "tb":
        per_task = pilot.engine.block_size(problem.units.count) if pilot.engine.is_batched else 1
    if with_control and has_control(pilot, method):
        proxy = pilot.proxy
        if has_cheap_replicates(pilot):
            proxy = replace(proxy, fewest=_FEWEST_CHEAP_FOR_CONTROL)
    return Job(
        method,
        per_task,
        problem.rows,
        problem.units,
        make_sampler(pilot, method, sizes.n),
        pilot.engine,
        _full_fit(pilot) if method in ("sb", "tb") else problem.params,
        settings.seed,
        exact=settings.paper_exact or (method == "tb" and problem.params.size <= WIDEST),
        proxy=proxy,
        n_replicates=settings.n_resamples if method == "tb" else None,
    )


def make_sampler(pilot: Pilot, method: str, size: int) -> Sampler:
    units, overview = pilot.problem.units, pilot.overview
    if method == "tb":
        return FullSampler(units, whole_counts=pilot.engine.repeats_rows)
    if sampling_of(pilot.problem, method) == "uniform":
        return UniformSampler(units, size)
    if has_many_strata(pilot.problem) and _can_pair(pilot):
        return PairedSampler(units, overview.importance, size)
    return LeverageSampler(units, overview.importance, size, overview.heavy_importance)


def _full_fit(pilot: Pilot) -> Array:
    """What SB and TB deviate from: the optimum, if replicates are fitted to theirs."""
    problem, engine = pilot.problem, pilot.engine
    is_tightened = engine.behaviour.is_tightened
    if pilot.gap is not None and (engine.is_batched or is_tightened):
        return problem.params + pilot.gap
    # Outside the paper's recipe, deviations are centred anyway.
    return pilot.tight_fit if is_tightened and problem.settings.paper_exact else problem.params
