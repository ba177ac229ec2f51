"""Find encoded columns whose reference level is rare.

Every other level is compared with that one, so its rarity shows in their coefficients and in the
intercept. The warning should name the reference level, and not those.
"""

from dataclasses import dataclass

import numpy as np

from skboot._checks.evidence import Evidence
from skboot._data.geometry import whiten
from skboot._data.matrices import dense
from skboot._problem.untidy import is_dummy_of
from skboot._typing import Array
from skboot._wrapped.factors import Factor

_ROUNDING_OF_A_LEVELS_WEIGHT = 1e-6  # relative; the lone directions are known to about 1e-7


@dataclass(frozen=True)
class RareReference:
    factor: Factor
    columns: Array  # the mask (design columns,) of those that are in doubt only through it
    is_lone: bool  # whether it has a single unit

    @property
    def subject(self) -> str:
        level = "" if self.factor.reference is None else f" {self.factor.reference!r}"
        hint = " (the one without a dummy)" * (not level)
        return f"The reference level{level} of the column {self.factor.name!r}{hint}"


def rare_references(run: Evidence) -> list[RareReference]:
    found, problem = run.pilot.identification, run.problem
    if not (problem.linearisation.intercept and (found.lone | found.few).any()):
        return []
    if found.lone.size != 1 + len(problem.column_names):  # the design has other columns than X
        return []
    each = (_judged(run, factor) for factor in problem.factors if factor.dummies)
    return [reference for reference in each if reference is not None]


def columns_of(references: list[RareReference], is_lone: bool) -> Array | bool:
    return np.any([own.columns for own in references if own.is_lone == is_lone], axis=0)


def _judged(run: Evidence, factor: Factor) -> RareReference | None:
    found, geometry = run.pilot.identification, run.pilot.overview.geometry
    positions = 1 + np.flatnonzero(is_dummy_of(factor, run.problem.column_names))
    if not (found.lone | found.few)[positions].any():
        return None
    levels = geometry.to_centred(_indicators(run, positions))
    weights = np.einsum("ij,ij->i", levels @ geometry.gram, levels)
    if weights[0] < _ROUNDING_OF_A_LEVELS_WEIGHT * weights[1:].min():  # every level has a dummy
        return None
    lone = run.pilot.influence.lone_directions
    lone = lone @ whiten(lone.T @ geometry.gram @ lone)[0] if lone.size else lone
    spanned = ((levels @ geometry.gram @ lone) ** 2).sum(axis=1)
    is_lone = spanned > (1 - _ROUNDING_OF_A_LEVELS_WEIGHT) * weights
    if is_lone[0]:
        healthy = positions[~is_lone[1:]]
    else:  # a level with twice the reference's weight gives only a third of their contrast's noise
        healthy = positions[found.few[positions] & (weights[1:] > 2 * weights[0])]
    columns = np.isin(np.arange(found.lone.size), [0, *healthy])
    return RareReference(factor, columns, bool(is_lone[0])) if healthy.size else None


def _indicators(run: Evidence, positions: Array) -> Array:
    """Return the coefficients (1 + dummies, design columns) that give each level's 0/1 indicator.

    The reference level comes first. A later step may have scaled the dummies.
    """
    values = dense(run.pilot.overview.sample.rows.X[:, positions - 1]).astype(np.float64)
    off, on = values.min(axis=0), values.max(axis=0)
    is_known = ((values == off) | (values == on)).all(axis=0) & (on > off)
    off, gap = np.where(is_known, off, 0), np.where(is_known, on - off, 1)
    dummies = np.zeros((positions.size, run.pilot.identification.lone.size))
    dummies[:, 0], dummies[np.arange(positions.size), positions] = -off / gap, 1 / gap
    return np.vstack([np.eye(1, dummies.shape[1]) - dummies.sum(axis=0), dummies])
