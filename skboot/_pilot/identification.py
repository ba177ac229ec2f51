"""Find the parameters that the data don't identify, and those that rest on very few units."""

from dataclasses import dataclass

import numpy as np

from skboot._data.geometry import Geometry, column_scales, whiten
from skboot._engines.linearisation import Optimum
from skboot._pilot.influence import UnitInfluence
from skboot._pilot.overview import Overview
from skboot._problem.problem import Problem
from skboot._typing import Array

FEW_UNITS = 6  # an SE that rests on fewer has an error above 1 / sqrt(2 x 6) = 29%
# A column lies in a span if its projection leaves less than this share of its sum of squares. That
# is far above rounding, and is the tolerance with which `whiten` finds a wide design's rank.
_RESIDUAL_SHARE_OF_SPANNED_COLUMN = 1e-9
# A fit is perfect if its root mean square residual is below these shares of y's SD.
_PERFECT_FIT_RESIDUAL_IN_FLOAT32 = 1e-6  # about 8 times the rounding unit of 1.2e-7
_PERFECT_FIT_RESIDUAL_IN_FLOAT64 = 1e-10  # rounding of 2e-16, times a condition number up to 5e5


@dataclass(frozen=True)
class Identification:
    """What the data leave undetermined. All arrays but `unidentified` are boolean masks."""

    collinear: Array  # (design columns,): those in a direction that the data don't span
    lone: Array  # (design columns,): those in a direction that one unit decides
    few: Array  # (design columns,): those that effectively rest on under `FEW_UNITS` units
    perfect: Array  # (params,): those of an output without residuals
    drops_directions: bool  # whether the `collinear` and `lone` directions lose their SEs
    # (directions, params): those without an SE. A contrast orthogonal to all of them has one.
    unidentified: Array
    doubted: Array  # (params,): those that a warning will name
    # (params,): those of a column that only one unit has, where a penalty keeps them finite.
    unmeasured: Array | bool = False

    @property
    def unknown(self) -> Array:
        """The mask (params,) of the parameters that have no SE."""
        return np.asarray(self.unidentified.any(axis=0))


def axes_of(selected: Array) -> Array:
    """Return a unit vector for each parameter in the mask, in the shape (selected, params)."""
    return 1.0 * (np.flatnonzero(selected)[:, None] == np.arange(selected.size))


def identify(
    problem: Problem,
    overview: Overview,
    influence: UnitInfluence,
    optimum: Optimum,
) -> Identification:
    """Find collinear columns, columns that rest on few units, perfect fits and separation."""
    model, geometry, n_params = problem.linearisation, overview.geometry, problem.params.size
    without_se = axes_of(np.zeros(n_params, dtype=bool) | problem.target.without_se)
    if model.index is None:
        none, perfect = np.zeros(len(geometry.gram), dtype=bool), np.zeros(n_params, dtype=bool)
        return Identification(none, none, none, perfect, False, without_se, perfect)
    null, lone = map(geometry.raw_directions, (geometry.null, influence.lone_directions))
    few = influence.effective_units < FEW_UNITS
    if problem.units.kind == "row":  # a level of k rows has an inflation of k / (k - 1)
        rows = influence.rows
        few |= (rows.effective_rows < FEW_UNITS) & (rows.inflation > FEW_UNITS / (FEW_UNITS - 1))
    drops = problem.tracks_coefficients and model.is_linear and not optimum.is_settled_by_penalty
    directions = [without_se]
    for positions in model.index if drops else ():
        directions.append(np.zeros((len(null) + len(lone), n_params)))
        directions[-1][:, positions] = np.vstack([null, lone])
    perfect = _perfect_fits(problem, overview) & ~np.vstack(directions).any(axis=0).all()
    directions.append(axes_of(perfect))
    collinear, is_lone = np.asarray(null.any(axis=0)), np.asarray(lone.any(axis=0))
    doubted = problem.params_of(collinear | is_lone | few) | perfect
    if problem.tracks_coefficients and optimum.separated is not None:
        doubted |= optimum.separated
        directions.append(axes_of(optimum.separated & (not optimum.is_held_by_penalty)))
    unmeasured = np.zeros(n_params, dtype=bool)
    if optimum.is_settled_by_penalty:
        within = _within_one_unit(problem, geometry, influence.lone_directions)
        unmeasured = problem.params_of(within)
    named = geometry.fewest_columns(lone)
    return Identification(
        collinear,
        named,
        few & ~named & (collinear | ~is_lone),
        perfect,
        drops,
        np.vstack(directions),
        doubted,
        unmeasured,
    )


def _within_one_unit(problem: Problem, geometry: Geometry, lone: Array) -> Array:
    """Return the mask (design columns,) of the columns that vary only within single units.

    Such a column is a constant plus a combination of the `lone` directions (design columns,
    directions), each of which one unit decides. Constant columns don't count.
    """
    width, shift = len(geometry.gram), int(geometry.intercept)
    if not lone.size or width > len(problem.rows):
        return np.zeros(width, dtype=bool)
    candidates = np.flatnonzero(geometry.raw_directions(lone).any(axis=0))
    columns, constant, spanned = (  # in orthonormal coordinates
        geometry.whitener.T @ part
        for part in (geometry.gram[:, candidates], geometry.gram[:, :shift], geometry.gram @ lone)
    )

    def share_outside(span: Array) -> Array:
        """Return 1 - R^2, uncentred, of each candidate column's regression on `span`."""
        basis = span @ whiten(span.T @ span)[0]
        rest = columns - basis @ (basis.T @ columns)
        return (rest**2).sum(axis=0) / column_scales(geometry.gram)[candidates] ** 2

    is_inside = share_outside(np.hstack([constant, spanned])) < _RESIDUAL_SHARE_OF_SPANNED_COLUMN
    return np.isin(
        np.arange(width),
        candidates[is_inside & (share_outside(constant) > _RESIDUAL_SHARE_OF_SPANNED_COLUMN)],
    )


def _perfect_fits(problem: Problem, overview: Overview) -> Array:
    """Return the mask (params,) of least-squares outputs whose residuals are only rounding."""
    model, rows = problem.linearisation, overview.sample.rows
    if not model.is_least_squares or rows.y is None:
        return np.zeros(problem.params.size, dtype=bool)
    y = rows.y.reshape(len(rows), -1).astype(np.float64)
    residual = model.terms(rows, model.design(rows))[0]
    is_float32 = np.float32 in (rows.X.dtype, rows.y.dtype)
    precision = _PERFECT_FIT_RESIDUAL_IN_FLOAT32 if is_float32 else _PERFECT_FIT_RESIDUAL_IN_FLOAT64
    # The second term is the rounding of y itself, which matters if y is far from zero.
    rounding = precision * y.std(axis=0) + 1e-14 * np.abs(y).max(axis=0)
    is_perfect = np.sqrt((residual**2).mean(axis=0)) <= rounding
    selected = np.full(problem.params.size, is_perfect.any())
    if problem.tracks_coefficients and model.index is not None:
        selected[model.index[~is_perfect]] = False
    return selected
