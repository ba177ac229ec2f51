"""What every engine offers, and the order of the parameters."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np

from skboot._data.matrices import stored_width
from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._typing import Array, Matrix
from skboot.tuning._costs import Costs, nominal_batched_costs

if TYPE_CHECKING:
    from skboot._engines.cluster_sums import ClusterSums

NOISE_CELLS = 2**22  # counts that are drawn at once: 32 MB in double precision
_TB_BLOCK_CELLS = 2**17  # counts in one block of TB's resamples: 1 MB, which stays in the cache
# A judgement: with fewer resamples in a block, the matrix products run far below full speed.
_FEWEST_IN_TB_BLOCK = 8
_MOST_IN_TB_BLOCK = 250  # a twentieth of the 5,000 that rtol=0.01 needs, so a run overshoots little
# A replicate that doesn't converge loses each parameter whose direction has a larger cosine with
# its next step. A judgement: near 0 it would lose finite ones too, and near 1 keep infinite ones.
_MIN_COSINE_WITH_DRIFT = 1e-2
# A judgement: far above rounding error, and far below the share of one row in a million.
_INFORMATION_OF_AN_ABSENT_DIRECTION = 1e-10

Deleter = Callable[[slice], Array]  # from some units to their shifts, of shape (units, params)


@dataclass
class FitLog:
    """Hands fits their seeds, and collects what went wrong in them."""

    rng: np.random.Generator
    n_unconverged: int = 0
    messages: Counter[str] = field(default_factory=Counter)


class Resampler(Protocol):
    def deviations(self, noise: Noise, log: FitLog) -> Array:
        """(resamples, params): each resample's fit minus the sample's own. NaN where it failed."""


@dataclass(frozen=True)
class Behaviour:
    """How an estimator responds to its weights. The defaults describe a smooth, converged fit."""

    weights_fault: str | None = None  # why weights can't stand for repeated rows
    is_smooth: bool = True
    needs_all_rows: str | None = None  # why a subsample can't stand for the data
    is_tightened: bool = False  # whether replicates get a smaller tol than the user's
    solver_gap: Array | None = None  # the tight fit minus the user's, on the probe's sample
    is_solver_stuck: bool = False  # it finishes at no tighter tol, so its error is unknown
    merges_copies: bool = False  # whether it takes the copies of a repeated cluster for one
    is_untested: bool = False  # there was no time for the probe, so none of the above is known

    @property
    def fault(self) -> str | None:
        """Why BLB is not valid for it, as the end of a sentence that starts with its name."""
        rough = "doesn't move smoothly with its weights (a non-smooth loss, or solver noise)"
        return self.needs_all_rows or self.weights_fault or (None if self.is_smooth else rough)

    def of_solver_alone(self, is_smooth: bool) -> "Behaviour":
        """For a model that is known to honour weights: keep only what was found of its solver."""
        return Behaviour(None, is_smooth, None, self.is_tightened, self.solver_gap)


class Engine:
    """Turns a sample and its counts into parameters. The defaults suit a batched engine."""

    repeats_rows = False  # rather than passing counts as weights
    solves_singly = False  # whether each replicate takes a costly fit of its own
    behaviour = Behaviour()

    @property
    def has_cheap_deletions(self) -> bool:
        """Whether leaving out every unit in turn costs about one pass over the rows."""
        return False

    def recentred(self) -> "Engine | None":
        """The engine that solves resamples about the full data's fit, if that fit is known."""
        return None

    def precise(self) -> "Engine":
        """The engine for given weights, whose exact resamplers solve to about seven digits.

        A parameter that a replicate's rows don't determine is NaN. A random resample leaves it at
        the full fit's value.
        """
        return self

    def fit(self, sample: Sample, log: FitLog) -> Array:
        """The parameters on a subsample, as SB compares them with the full fit."""
        raise NotImplementedError

    def own_fit(self, sample: Sample, log: FitLog) -> Array:
        """The parameters at the sample's base counts, from which its resamples deviate."""
        return self.fit(sample, log)

    def resampler(
        self, sample: Sample, log: FitLog, exact: bool, own_fit: Array | None = None
    ) -> Resampler:
        """Unless `exact`, rows of negligible leverage may enter to first order only."""
        raise NotImplementedError

    def deleter(self, sample: Sample, log: FitLog) -> Deleter:
        """A function that gives the shift of the fit when one unit at a time is left out."""
        return partial(_as_resamples, self.resampler(sample, log, True), sample.base.size, log)

    def deletions_at_once(self, n_units: int) -> int:
        """How many units to give the deleter between two looks at the clock."""
        return -(-n_units // 16) if self.has_cheap_deletions else _MOST_IN_TB_BLOCK

    def cluster_sums(self, sample: Sample) -> "ClusterSums | None":
        """Each unit's Hessian and score, if the engine knows its loss and they fit in a pickle."""
        return None

    def block_size(self, n_units: int) -> int:
        """The resamples that TB draws at once."""
        fewest = min(max(NOISE_CELLS // n_units, 1), _FEWEST_IN_TB_BLOCK)
        return int(min(max(_TB_BLOCK_CELLS // n_units, fewest), _MOST_IN_TB_BLOCK))

    def nominal_costs(self, rows: Rows, n_units: int, n_params: int, paper_draws: bool) -> Costs:
        """Costs from operation counts, so that the plan needn't depend on the clock."""
        width = stored_width(rows.X) + 1
        return nominal_batched_costs(n_units, len(rows) / n_units, width, n_params, paper_draws)


def without_each(n_units: int, units: slice) -> Noise:
    """The noise of resamples that each lack one of the `units`."""
    positions = np.arange(n_units)
    return Noise(-1.0 * (positions[:, None] == positions[units]))


def _as_resamples(resampler: Resampler, n_units: int, log: FitLog, units: slice) -> Array:
    return resampler.deviations(without_each(n_units, units), log)


def lost_along(drift: Array, to_params: Array) -> Array:
    """(replicates, params): those that move along the replicates' remaining steps.

    `drift` is (k, replicates) and `to_params` (k, params), in coordinates that whiten the Hessian.
    """
    scale = np.outer(np.linalg.norm(drift, axis=0), np.linalg.norm(to_params, axis=0))
    return ~(np.abs(drift.T @ to_params) <= _MIN_COSINE_WITH_DRIFT * scale)


def undetermined_by(information: Array, to_params: Array) -> Array:
    """(params,): those that change along a direction in which some rows hold no information.

    `information` is (k, k), in coordinates in which that of all rows is about the identity.
    """
    values, vectors = np.linalg.eigh(information)
    absent = vectors[:, np.abs(values) < _INFORMATION_OF_AN_ABSENT_DIRECTION]
    return np.asarray(lost_along(absent, to_params).any(axis=0))


def coefficient_index(n_outputs: int, n_columns: int, intercept: bool) -> Array:
    """Positions in a vector that lists all intercepts first, then the coefficients by output."""
    slopes = np.arange(n_outputs * n_columns).reshape(n_outputs, n_columns)
    if not intercept:
        return slopes
    return np.column_stack([np.arange(n_outputs), slopes + n_outputs])


def by_position(blocks: Array, index: Array) -> Array:
    """Flatten (..., outputs, design columns) to (..., params), in the order of `index`."""
    params = np.empty((*blocks.shape[:-2], index.size), dtype=blocks.dtype)
    params[..., index] = blocks
    return params


def linear_predictor(X: Matrix, blocks: Array, intercept: bool) -> Array:
    """(outputs, rows), from coefficients of shape (outputs, design columns)."""
    predictor = (X @ blocks[:, int(intercept) :].T).T
    return predictor + blocks[:, :1] if intercept else predictor
