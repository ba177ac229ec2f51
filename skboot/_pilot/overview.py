"""One look at all rows: sampling scores, and a pilot sample that holds every rare direction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skboot._data.geometry import Geometry
from skboot._data.matrices import chunks, stored_width
from skboot._data.rows import Rows, Sample
from skboot._engines.base import Linearisation
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.samplers import Draw, FullSampler, LeverageSampler, UniformSampler
from skboot._sampling.scores import mix_scores, unit_scores
from skboot._sampling.units import Units
from skboot._typing import Array
from skboot._workers import on_threads

_PROJECTED_WIDTH = 16  # a rough leverage will do: any known sampling probability is unbiased
_RIDGE = 1e-9
# A score is a third of the sum of three shares. Times the number of parameters, it exceeds this for
# a unit that can move some coefficient by about a fifteenth of its SE.
_HEAVY = 2e-3
_CURVATURE_FLOOR = 0.1  # of the mean, so that perfectly predicted rows are still seen


def pilot_size(n_columns: int) -> int:
    return max(8000, 40 * n_columns)


@dataclass(frozen=True)
class Scorer:
    """Scores rows against a Gram matrix; a direction that it lacks gets the highest leverage."""

    linearisation: Linearisation
    slopes: Array
    offset: Array
    curvature_floor: float
    influence_scale: Array  # for each output
    cap: float

    @classmethod
    def build(
        cls,
        linearisation: Linearisation,
        sample: Sample,
        seed: int,
        is_rough: bool,
        known: Geometry | None = None,
    ) -> "Scorer":
        """The Gram matrix is the sample's, unless that of all rows is `known`.

        `is_rough` says that it may have missed rare levels.
        """
        X, weights = linearisation.design(sample.rows), sample.row_weights
        residual, curvature = linearisation.terms(sample.rows, X)
        typical = float(np.average(curvature, weights=weights)) or 1.0
        floor = _CURVATURE_FLOOR * typical
        geometry = known or Geometry.of(X, weights * (curvature + floor), linearisation.intercept)
        gram = geometry.gram * (typical + floor) if known else geometry.gram
        centre = np.r_[[0] * linearisation.intercept, geometry.centre]
        rounding = (1e-20 * centre**2 + 1e-40) * weights.sum() * typical
        scale = np.sqrt(np.maximum(np.diag(gram), rounding))
        root = np.linalg.cholesky(gram / np.outer(scale, scale) + _RIDGE * np.eye(len(gram)))
        basis = np.linalg.inv(root).T / scale[:, None]
        if len(basis) > _PROJECTED_WIDTH:
            width = _PROJECTED_WIDTH // 2 if is_rough else _PROJECTED_WIDTH
            signs = generator(seed, Stream.OVERVIEW, 0).choice([-1, 1], (len(basis), width))
            basis = basis @ signs / np.sqrt(width)
        slopes = np.ascontiguousarray(basis[int(linearisation.intercept) :])
        offset = (
            basis[0] - geometry.centre @ slopes
            if linearisation.intercept
            else np.zeros(basis.shape[1])
        )
        spread = np.sqrt(np.average(residual**2, weights=weights, axis=0))
        # At the cap a row is sure to be in the pilot, yet can't crowd out the others.
        cap = 6 * len(gram) / pilot_size(len(gram)) if is_rough else 1.0
        return cls(
            linearisation, slopes, offset, floor, floor / np.where(spread > 0, spread, 1) ** 2, cap
        )

    def __call__(self, rows: Rows) -> tuple[Array, Array, Array]:
        """Leverage, squared influence, and the rows' sum of residual times [1, x]."""
        X = self.linearisation.design(rows)
        residual, curvature = self.linearisation.terms(rows, X)
        mapped = self.slopes.T @ X.T  # BLAS is a third faster with the long side last
        mapped += self.offset[:, None]
        curvature = curvature + self.curvature_floor
        if rows.weight is not None:
            curvature, residual = curvature * rows.weight, residual * rows.weight[:, None]
        leverage = np.minimum(np.einsum("ij,ij->j", mapped, mapped) * curvature, self.cap)
        influence = np.einsum("ij,ij,j->i", residual, residual, self.influence_scale)
        influence *= leverage
        influence /= curvature
        # `dot` lets other threads run; `@` keeps the GIL when its result is small.
        return leverage, influence, np.column_stack([residual.sum(axis=0), X.T.dot(residual).T])


class Overview:
    def __init__(
        self, rows: Rows, units: Units, linearisation: Linearisation, seed: int, n_threads: int
    ) -> None:
        self._rows, self._units, self._linearisation = rows, units, linearisation
        self._seed, self._n_threads = seed, n_threads
        self._row_units = units.ungrouped()
        self._size = pilot_size(rows.X.shape[1])
        self._row_scores: Array | None = None
        self.descent: Array | None = None  # over all rows; None when the pilot holds them all
        if len(rows) <= self._size:
            self._take_pilot(FullSampler(self._row_units).draw())
        else:
            self._find_pilot()
        X = linearisation.design(self.sample.rows)
        self.geometry = Geometry.of(X, self.sample.row_weights, linearisation.intercept)

    def _find_pilot(self) -> None:
        rng = generator(self._seed, Stream.OVERVIEW, 1)
        self._take_pilot(UniformSampler(self._row_units, self._size).draw(rng))
        for attempt in (2, 3):
            highest = self._score_rows(is_rough=attempt == 2)
            rng = generator(self._seed, Stream.OVERVIEW, attempt)
            self._take_pilot(self.draw_rows(self._size, rng))
            # The uniform sketch is good enough if it saw about 5 rows of every direction.
            if highest < min(0.2 * self._size / self._row_units.total, 5e-3):
                break

    def _take_pilot(self, draw: Draw) -> None:
        self.sample_ids = draw.ids
        self.sample = self._row_units.sample(self._rows, draw.ids, draw.base)

    def _score_rows(self, is_rough: bool = False) -> float:
        rows, multiplicity = self._rows, self._row_units.multiplicity
        scorer = Scorer.build(self._linearisation, self.sample, self._seed, is_rough)
        leverage, influence = np.empty((2, len(rows)), dtype=np.float32)

        def score(chunk: slice) -> Array:
            leverage[chunk], influence[chunk], descent = scorer(rows[chunk])
            return descent

        width = max(stored_width(rows.X) // 2, _PROJECTED_WIDTH)
        descent = np.sum(list(on_threads(score, chunks(len(rows), width), self._n_threads)), axis=0)
        self.descent = descent if multiplicity is None else None
        highest = float(leverage.max())
        self._row_scores = mix_scores(leverage, influence, multiplicity)
        return highest

    @property
    def row_scores(self) -> Array:
        if self._row_scores is None:
            self._score_rows()
        assert self._row_scores is not None
        return self._row_scores

    @cached_property
    def scores(self) -> Array:
        """A sampling score for each unit."""
        return unit_scores(self._units, self.row_scores)

    @property
    def heavy_score(self) -> float:
        rows = self.sample.rows[:1]
        n_outputs = self._linearisation.terms(rows, self._linearisation.design(rows))[0].shape[1]
        return _HEAVY / max(len(self.geometry.gram) * n_outputs, 1)

    def draw_rows(self, size: int, rng: np.random.Generator) -> Draw:
        """All rows, or about `size` that stand for them."""
        if len(self._rows) <= size:
            return FullSampler(self._row_units).draw()
        return LeverageSampler(self._row_units, self.row_scores, size).draw(rng)

    def draw_units(self, size: int, rng: np.random.Generator) -> Draw:
        """All units, or about `size` that stand for them; strata are ignored."""
        units = Units(self._units.count, multiplicity=self._units.multiplicity)
        if units.count <= size:
            return FullSampler(units).draw()
        return LeverageSampler(units, self.scores, size).draw(rng)
