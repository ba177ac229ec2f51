"""Little fits that show how the estimator can be resampled."""

from dataclasses import replace

from scipy import sparse

from skboot._data.rows import Sample
from skboot._engines.base import Engine
from skboot._engines.refit.engine import Directions, RefitEngine
from skboot._engines.refit.grouping import find_cluster_ids
from skboot._engines.refit.pace import Pace, TooSlow
from skboot._engines.refit.probe import probe, trusting
from skboot._engines.refit.whitening import Whitening
from skboot._engines.statistic import statistic_engine
from skboot._pilot.identification import Identification
from skboot._pilot.overview import Overview
from skboot._problem.problem import Problem
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array
from skboot.tuning._planner import FEWEST_IN_A_HURRY

_WIDEST_CHECKED = 300  # checking each little fit's rank costs more than the fit beyond this
_PROBE_ROWS, _PROBE_ROWS_PER_COLUMN = 400, 20


def probed_refits(
    problem: Problem, overview: Overview, identification: Identification, is_fragile: bool
) -> Engine:
    model, seed, geometry = problem.linearisation, problem.settings.seed, overview.geometry
    engine = problem.refit_engine()
    if identification.drops_directions and len(geometry.gram) <= _WIDEST_CHECKED:
        assert model.index is not None
        engine = replace(engine, directions=Directions(model, geometry, model.index, is_fragile))
    if ids := find_cluster_ids(engine, problem.rows, problem.units, seed):
        engine = engine.behaving(weights_fault="groups rows by an id within the clusters")
        engine = replace(engine, repeats_rows=True, cluster_ids=ids)
    else:
        try:
            engine = _probed(problem, overview, engine, ~identification.unknown)
        except TooSlow as slow:
            engine = _untested(problem, engine, slow.args)
    if problem.settings.method in ("blb", "sdb"):  # their counts are too large to repeat
        return replace(engine, repeats_rows=False)
    return engine


def _little_sample(problem: Problem, overview: Overview, number: int) -> Sample:
    size = max(_PROBE_ROWS, _PROBE_ROWS_PER_COLUMN * len(overview.geometry.gram))
    draw = overview.draw_rows(size, generator(problem.settings.seed, Stream.PROBE, number))
    has_weight = problem.rows.weight_or_ones[draw.ids] > 0
    return problem.units.ungrouped().sample(
        problem.rows, draw.ids[has_weight], draw.base[has_weight]
    )


def _probed(
    problem: Problem, overview: Overview, engine: RefitEngine, identified: Array
) -> RefitEngine:
    model, settings, timeline, rows = (
        problem.linearisation,
        problem.settings,
        problem.timeline,
        problem.rows,
    )
    if timeline.slow_little_fit:
        raise TooSlow(*timeline.slow_little_fit)
    whitening = None
    is_plain = rows.native is None and not sparse.issparse(rows.X) and not model.is_exact
    if is_plain and problem.tracks_coefficients and model.is_linear and model.index is not None:
        whitening = Whitening.for_model(problem.parts.model, overview.geometry, model.index)
    pace = Pace(timeline.clock, settings.seconds_for_tests)
    sample, total = _little_sample(problem, overview, 0), problem.units.ungrouped().total
    engine = probe(
        engine, sample, problem.params, identified, settings.seed, total, pace, whitening
    )
    is_honoured = model.weights_are_rows or not engine.behaviour.weights_fault
    if problem.is_batchable and model.refits_smoothly and is_honoured:
        return trusting(engine, model.is_always_smooth)
    return engine


def _untested(problem: Problem, engine: RefitEngine, little_fit: tuple[int, float]) -> RefitEngine:
    """TB on repeated rows assumes nothing. Where not even that fits, SB assumes the least."""
    units, timeline = problem.units, problem.timeline
    left = timeline.started + problem.settings.budget - timeline.clock()
    is_affordable = timeline.point_fit_seconds <= max(left / FEWEST_IN_A_HURRY, 2 * little_fit[1])
    reason = "is too slow to be tested within the budget"
    if is_affordable or units.strata is not None or problem.settings.method == "tb":
        engine = replace(engine, repeats_rows=engine.repeats_rows or units.multiplicity is None)
        return engine.behaving(needs_all_rows=reason, untested_fit=little_fit)
    return engine.behaving(weights_fault=reason, untested_fit=little_fit)


def batched_statistic(problem: Problem, overview: Overview, inner: Engine) -> Engine | None:
    samples = [_little_sample(problem, overview, number) for number in (0, 6)]
    rng = generator(problem.settings.seed, Stream.PROBE, 7)
    # Clusters can move the coefficients much further than the rows that test for straightness.
    pilot = overview.sample if problem.units.kind == "row" else None
    return statistic_engine(inner, problem.refit_engine(), samples, pilot, rng)
