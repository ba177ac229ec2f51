"""What every engine offers, and the order of the parameters."""

from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import numpy as np

from skboot._data.matrices import stored_width
from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._typing import Array, Matrix
from skboot.tuning._costs import Costs, nominal_batched_costs

if TYPE_CHECKING:
    from skboot._engines.cluster_sums import ClusterSums

NOISE_CELLS = 2**22  # drawn at once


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
    """How an estimator answers its weights. The defaults are those of a smooth, exact fit."""

    weights_fault: str | None = None  # why weights can't stand for repeated rows
    is_smooth: bool = True
    needs_all_rows: str | None = None  # why a subsample can't stand for the data
    is_tightened: bool = False  # whether replicates get a smaller tol than the user's
    solver_gap: Array | None = None  # the tight fit minus the user's, on the probe's sample
    is_solver_stuck: bool = False  # it finishes at no tighter tol, so its error is unknown
    untested_fit: tuple[int, float] | None = None  # rows and seconds, if too slow to be probed

    @property
    def methods(self) -> list[str]:
        """The valid schemes, the cheapest first."""
        if self.needs_all_rows:
            return ["tb"]
        is_rough = self.weights_fault or not self.is_smooth
        return ["sb", "tb"] if is_rough else ["blb", "sdb", "sb", "tb"]


class Engine:
    """Turns a sample and its counts into parameters. The defaults suit a batched engine."""

    is_batched = True  # whether many replicates cost little more than one, on threads
    repeats_rows = False  # rather than passing counts as weights
    behaviour = Behaviour()

    @property
    def has_cheap_deletions(self) -> bool:
        """Whether all of `deletions` cost about one pass over the rows."""
        return False

    @property
    def is_recentred(self) -> bool:
        """Whether resamples are solved about the full data's fit, not the subsample's."""
        return False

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

    def deletions(self, sample: Sample, units: range, own_fit: Array | None, log: FitLog) -> Array:
        """(units, params): the shift of the fit when one unit at a time is left out."""
        noise = -1.0 * (np.arange(sample.base.size)[:, None] == np.array(units))
        return self.resampler(sample, log, True, own_fit).deviations(Noise(noise), log)

    def cluster_sums(self, sample: Sample) -> "ClusterSums | None":
        """With scores, if the engine knows its loss and they aren't too many to keep."""
        return None

    def block_size(self, n_units: int) -> int:
        """The resamples that TB draws at once."""
        return int(np.clip(2**17 // n_units, np.clip(NOISE_CELLS // n_units, 1, 8), 250))

    def nominal_costs(self, rows: Rows, n_units: int, n_params: int, paper_draws: bool) -> Costs:
        """From operation counts, so that the plan needn't depend on the clock."""
        width = stored_width(rows.X) + 1
        return nominal_batched_costs(n_units, len(rows) / n_units, width, n_params, paper_draws)


def coefficient_index(n_outputs: int, n_columns: int, intercept: bool) -> Array:
    """Positions in a vector that lists all intercepts first, then the coefficients by output."""
    slopes = np.arange(n_outputs * n_columns).reshape(n_outputs, n_columns)
    if not intercept:
        return slopes
    return np.column_stack([np.arange(n_outputs), slopes + n_outputs])


def by_position(blocks: Array, index: Array) -> Array:
    """(..., outputs, design columns) as (..., params)."""
    params = np.empty((*blocks.shape[:-2], index.size), dtype=blocks.dtype)
    params[..., index] = blocks
    return params


def linear_predictor(X: Matrix, blocks: Array, intercept: bool) -> Array:
    """(outputs, rows), from coefficients of shape (outputs, design columns)."""
    predictor = (X @ blocks[:, int(intercept) :].T).T
    return predictor + blocks[:, :1] if intercept else predictor
