"""Measure how far an estimate's response to its rows depends on the rest of the subsample.

Subsampling works when the estimate is close to a sum over the rows. Then reweighting one half
of a subsample moves it in the same way, whatever the other half holds. So the same half is
reweighted beside two other halves, for moves d1 and d2, and over several rounds

    instability = var(d1 - d2) / (var(d1) + var(d2)).

That falls as 1/n for a smooth estimate, from a height that is great when it divides by something
small. It falls as 1/sqrt(n) for a quantile, and not at all for a tree or an isotonic fit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri

from skboot._budget import Budget, Stage
from skboot._data.rows import Rows
from skboot._engines.base import Engine, FitLog
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.samplers import Sampler
from skboot._sampling.units import Units
from skboot._typing import Array

_STEP = 4  # between the sizes tried
_FEWEST_ROUNDS, _MOST_ROUNDS = 8, 48  # of 4 fits each
_FEWEST_TELLING_ROUNDS = 3
FEWEST_FITS = 4 * _FEWEST_ROUNDS
_ROUNDS_TO_OVERTURN = 20  # once a size has failed, a larger one mustn't pass by luck
_REPLICATES_PER_ROUND = 40  # so that the rounds cost a tenth of the run
# A variance's relative bias over the instability: 4 for a ratio of means by a second-order
# expansion, and 6 where only the denominator varies.
_BIAS_PER_INSTABILITY = 6
_SETTLED_BIAS = 0.1  # of a variance; below, it falls as 1/n, so larger sizes needn't be tried
_HOPELESS = 0.3  # an instability that more rounds won't bring down to the settled level


@dataclass(frozen=True)
class Allowance:
    """The instability that an estimator of this kind has anyway: smooth/n + rough/sqrt(n)."""

    smooth: float
    rough: float

    def at(self, size: int) -> float:
        return self.smooth / size + self.rough / np.sqrt(size)


@dataclass(frozen=True)
class Stability:
    bias_constants: Array  # for each parameter: n times its variance's relative bias, or 0
    is_settled: bool  # whether some size was found at which subsamples stand for the data


@dataclass(frozen=True)
class Trials:
    """Paired fits, which depend on the data and the seed alone."""

    engine: Engine
    rows: Rows
    units: Units
    make_sampler: Callable[[int], Sampler]
    seed: int
    n_replicates: int  # that the run is expected to make
    budget: Budget
    started: float
    fit_seconds: Callable[[int], float]  # the price of one fit, by its size

    def rounds(self, size: int, identified: Array, hopeless: float, fewest: int) -> Array:
        """(rounds, 3, params): the two moves, and the gap between the two unmoved fits."""
        sampler = self.make_sampler(max(size // 2, 2))
        made: list[list[Array]] = []
        began, each = self.budget.clock(), 4 * self.fit_seconds(size)

        def extend_to(count: int, stage: Stage) -> None:
            nonlocal each
            while len(made) < count and self.budget.would_allow(
                stage, each, self.budget.clock() - self.started
            ):
                made.append(self._round(sampler, size, len(made)))
                each = (self.budget.clock() - began) / len(made)

        extend_to(_FEWEST_ROUNDS, Stage.TRIALS)
        if len(made) < _FEWEST_TELLING_ROUNDS:
            self.budget.skip(Stage.TRIALS, began - self.started + fewest * each)
        elif _instability(np.array(made))[identified].max() <= hopeless:
            extend_to(fewest, Stage.TRIALS)
            extend_to(
                min(self.n_replicates // _REPLICATES_PER_ROUND, _MOST_ROUNDS), Stage.REFINEMENT
            )
        return np.array(made)

    def _round(self, sampler: Sampler, size: int, index: int) -> list[Array]:
        rng = generator(self.seed, Stream.STABILITY, size, index)
        log, shared = FitLog(rng), sampler.draw(rng)
        signs = rng.permutation(shared.ids.size) % 2 * 2 - 1
        fits = []
        for other in (sampler.draw(rng), sampler.draw(rng)):
            ids, base = np.r_[shared.ids, other.ids], np.r_[shared.base, other.base] / 2
            # Shared units are doubled or dropped, which moves a fit as far as the other half does.
            moved = np.r_[np.repeat(np.arange(signs.size), 1 + signs), signs.size : ids.size]
            for chosen in (slice(None), moved):
                sample = self.units.sample(self.rows, ids[chosen], base[chosen])
                fits.append(self.engine.fit(sample, log))
        return [fits[1] - fits[0], fits[3] - fits[2], fits[2] - fits[0]]


def measure_stability(
    trials: Trials, allowance: Allowance, identified: Array, first_size: int, last_size: int
) -> Stability:
    """Try growing sizes until the bias is small, or until the next would exceed `last_size`."""
    size, constants = first_size, np.zeros(identified.size)
    while True:
        allowed = allowance.at(size)
        fewest = _FEWEST_ROUNDS if size == first_size else _ROUNDS_TO_OVERTURN
        rounds = trials.rounds(size, identified, allowed + _HOPELESS, fewest)
        if len(rounds) < _FEWEST_TELLING_ROUNDS:  # the time is up, and nothing is shown
            return Stability(constants, is_settled=False)
        instability = np.where(identified, _instability(rounds), 0)
        # Among many parameters, one exceeds the allowance by chance.
        chance = fdtri(len(rounds), 2 * len(rounds), 1 - 0.5 / identified.sum())
        is_excessive = instability > min(chance * allowed, allowed + _HOPELESS)
        bias = _BIAS_PER_INSTABILITY * np.maximum(instability - allowed, 0) * is_excessive
        # What a smaller size showed still holds, as far as the allowance may hide it here.
        hidden = np.minimum(constants, _BIAS_PER_INSTABILITY * allowed * size)
        constants = np.maximum(bias * size, hidden)
        is_settled = bool(bias.max() <= _SETTLED_BIAS)
        if is_settled or _STEP * size > last_size:
            return Stability(constants, is_settled)
        size *= _STEP


def _instability(rounds: Array) -> Array:
    """1, as for unrelated moves, where nothing moved or a quarter of the rounds failed."""
    is_valid = np.asarray(np.isfinite(rounds).all(axis=1))
    first, second, gap = np.where(is_valid[:, None], rounds, 0).transpose(1, 0, 2)
    moved = (first**2 + second**2).sum(axis=0)
    # The gap measures the same variance anew, which steadies a denominator that came out small.
    total = moved + np.clip(((gap**2).sum(axis=0) - moved) / 2, 0, moved)
    is_telling = (moved > 0) & (is_valid.mean(axis=0) > 0.75)
    return np.where(is_telling, ((first - second) ** 2).sum(axis=0) / np.where(total, total, 1), 1)
