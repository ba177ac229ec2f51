"""Measure each row's importance, and draw a pilot sample that holds every rare direction."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from skboot._data.containers import take_rows
from skboot._data.geometry import Geometry, column_scales
from skboot._data.matrices import chunks, stored_width
from skboot._data.rows import Sample
from skboot._engines.importance import (
    PROJECTED_WIDTH,
    ROWS_PER_COLUMN,
    ImportanceMeter,
    pilot_rows,
    pilot_size,
)
from skboot._engines.influence import Influence
from skboot._problem.problem import Problem
from skboot._sampling.importance import mix_importance, unit_importance
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.samplers import Draw, FullSampler, LeverageSampler, UniformSampler
from skboot._sampling.units import Units
from skboot._typing import Array
from skboot._workers import on_threads

# Importance is a third of the sum of three shares. Times the number of parameters, it exceeds this
# for a unit that can move some coefficient by sqrt(3 x 0.002), about a thirteenth of its SE.
_INFLUENTIAL_IMPORTANCE = 2e-3
# A uniform sample must expect this many rows of each rare level. It misses one with chance e^-5.
_ROWS_SEEN_OF_A_DIRECTION = 5
# This is the leverage in a level of 200 rows. It is a judgement: a uniform sample measures rarer
# levels too roughly, and a lower limit would cost ordinary data a second pass.
_LEVERAGE_NEEDING_SECOND_PASS = 5e-3
# A direction is in the data if its relative sum of squares exceeds this. Rounding alone leaves
# about 1e-16 times the number of columns.
_SQUARES_SHOWING_MISSED_LEVEL = 1e-10


@dataclass(frozen=True)
class RowImportance:
    importance: Array  # (rows,), adding up to 1
    highest_leverage: float
    descent: Array  # (outputs, 1 + columns): the sum of the rows' scores, residual times [1, x]


@dataclass(frozen=True)
class Overview:
    """The pilot sample, the geometry of its design, and the importance of all rows."""

    units: Units
    sample: Sample  # of rows
    sample_ids: Array
    geometry: Geometry
    by_design: Influence  # with the sample's Gram matrix in place of the Hessian
    influential_above: float  # a unit of greater importance counts as influential
    descent: Array | None  # as in `RowImportance`; None when the sample holds all rows
    row_importance: Callable[[], RowImportance]  # computed on first use: it takes a pass

    @cached_property
    def importance(self) -> Array:
        """Each unit's share of the draws under leverage sampling, (units,). They add up to 1."""
        return unit_importance(self.units, self.row_importance().importance)

    def draw_rows(self, size: int, rng: np.random.Generator) -> Draw:
        """Draw a leverage sample of about `size` rows, or take all if there are no more."""
        return _draw(self.units.ungrouped(), lambda: self.row_importance().importance, size, rng)

    def draw_units(self, size: int, rng: np.random.Generator) -> Draw:
        """Draw a leverage sample of about `size` units, or take all. Strata are ignored."""
        units = Units(self.units.count, multiplicity=self.units.multiplicity)
        return _draw(units, lambda: self.importance, size, rng)


def _draw(
    units: Units, importance: Callable[[], Array], size: int, rng: np.random.Generator
) -> Draw:
    if units.count <= size:
        return FullSampler(units).draw()
    return LeverageSampler(units, importance(), size).draw(rng)


def take_overview(problem: Problem, n_threads: int) -> Overview:
    """Draw the pilot sample. A wide design gets a small one, unless that misses a level."""
    width = problem.rows.X.shape[1]
    overview = _from_sample(problem, n_threads, pilot_size(width))
    if pilot_size(width) < ROWS_PER_COLUMN * width and _misses_a_level(problem, overview):
        return _from_sample(problem, n_threads, ROWS_PER_COLUMN * width)
    return overview


def _misses_a_level(problem: Problem, overview: Overview) -> bool:
    """Whether the data span a direction that the pilot sample doesn't.

    One pass tests all of the sample's null directions, through one linear combination of them. Its
    coefficients cos(0), cos(1), ... are irregular, so that the directions don't cancel.
    """
    geometry, rows = overview.geometry, problem.rows
    if overview.descent is None or not geometry.null.size:
        return False
    direction = geometry.null @ np.cos(np.arange(geometry.null.shape[1]))
    designs = (
        problem.linearisation.design(rows[part]) for part in chunks(len(rows), stored_width(rows.X))
    )
    squares = sum(np.square(geometry.augment(X) @ direction).sum() for X in designs)
    return bool(
        squares
        > _SQUARES_SHOWING_MISSED_LEVEL * np.square(direction * column_scales(geometry.gram)).sum()
    )


def _from_sample(problem: Problem, n_threads: int, size: int) -> Overview:
    """Draw a pilot sample of about `size` rows by importance, or take all if there are no more.

    The importance is first measured with the Hessian of a uniform sample. If some row has a high
    leverage, that Hessian is unreliable, so the step is repeated with the sample just drawn.
    """
    rows, units, seed = problem.rows, problem.units.ungrouped(), problem.settings.seed

    def meter(
        draw: Draw, is_rough: bool, known: Geometry | None = None
    ) -> Callable[[], RowImportance]:
        sample = units.sample(rows, draw.ids, draw.base)
        return cache(
            partial(_measure_rows, problem, sample, units.multiplicity, is_rough, n_threads, known)
        )

    if pilot_rows(len(rows), size) == len(rows):
        draw = FullSampler(units).draw()
        descent = None
    else:
        draw = UniformSampler(units, size).draw(generator(seed, Stream.OVERVIEW, 1))
        for attempt in (2, 3):
            measured, rng = meter(draw, attempt == 2), generator(seed, Stream.OVERVIEW, attempt)
            draw, descent = (
                LeverageSampler(units, measured().importance, size).draw(rng),
                measured().descent,
            )
            if measured().highest_leverage < min(
                size / units.total / _ROWS_SEEN_OF_A_DIRECTION, _LEVERAGE_NEEDING_SECOND_PASS
            ):
                break
    sample, model = units.sample(rows, draw.ids, draw.base), problem.linearisation
    X = model.design(sample.rows)
    geometry = Geometry.of(X, sample.row_weights, model.intercept)
    if descent is None:
        measured = meter(draw, False, geometry if model.is_least_squares else None)
    n_params = len(geometry.gram) * model.terms(sample.rows[:1], X[:1])[0].shape[1]
    influential_above = _INFLUENTIAL_IMPORTANCE / max(n_params, 1)
    return Overview(
        problem.units,
        sample,
        draw.ids,
        geometry,
        Influence.of_design(model, geometry),
        influential_above,
        descent,
        measured,
    )


def _measure_rows(
    problem: Problem,
    sample: Sample,
    multiplicity: Array | None,
    is_rough: bool,
    n_threads: int,
    known: Geometry | None,
) -> RowImportance:
    """Compute every row's importance in one pass, with the Hessian estimated from `sample`."""
    rows = problem.rows
    meter = ImportanceMeter.build(
        problem.linearisation, sample, problem.settings.seed, is_rough, known
    )
    leverage, influence = np.empty((2, len(rows)), dtype=np.float32)

    def measure(chunk: slice) -> Array:
        leverage[chunk], influence[chunk], descent = meter.with_score(
            rows[chunk], take_rows(multiplicity, chunk)
        )
        return descent

    width = max(stored_width(rows.X) // 2, PROJECTED_WIDTH)
    descent = np.sum(list(on_threads(measure, chunks(len(rows), width), n_threads)), axis=0)
    highest = float(leverage.max())
    return RowImportance(mix_importance(leverage, influence, multiplicity), highest, descent)
