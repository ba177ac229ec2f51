"""Measure how far an estimate's response to its rows depends on the rest of the subsample.

Subsampling works when the estimate is close to a sum over the rows. Then reweighting one half
of a subsample moves it in the same way, whatever the other half holds. So the same half is
reweighted beside two other halves, for moves d1 and d2, and over several rounds

    instability = var(d1 - d2) / (var(d1) + var(d2)).

That falls as c/n for a smooth estimate, where c is large if the estimate divides by something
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

# Each size tried is this many times the last, which halves even a quantile's instability.
_TRIAL_SIZE_FACTOR = 4
# A round is 4 fits, and a variance from k rounds has a relative error of sqrt(2 / k). These counts
# are judgements that weigh that error against the time.
_FEWEST_TRIAL_ROUNDS = 8  # 50%: enough to tell a tree from a smooth fit
_MOST_TRIAL_ROUNDS = 48  # 20%
_FEWEST_ROUNDS_FOR_VERDICT = 3  # 82%: if time allows fewer, the trials count as skipped
_ROUNDS_AFTER_FAILED_SIZE = 20  # 32%: once a size has failed, a larger one mustn't pass by luck
FEWEST_TRIAL_FITS = 4 * _FEWEST_TRIAL_ROUNDS  # in the trials of one size
_REPLICATES_PER_TRIAL_ROUND = 40  # so that the rounds' 4 fits cost a tenth of the run
# A variance's relative bias is taken as this many times the instability. A second-order expansion
# gives 4 for a ratio of means, and 6 where only the denominator varies.
_BIAS_PER_INSTABILITY = 6
# Below this relative bias of a variance, which is 5% of an SE, the bias is taken to fall as 1/n, so
# larger sizes needn't be tried.
_SETTLED_VARIANCE_BIAS = 0.1
# A size that exceeds its allowance by this much gets no more rounds. It is a judgement: this is 18
# times the 0.1 / 6 that would pass, which chance can't explain.
_HOPELESS_INSTABILITY = 0.3


@dataclass(frozen=True)
class Allowance:
    """The instability that is expected of this kind of estimator: smooth/n + non_smooth/sqrt(n)."""

    smooth: float
    non_smooth: float

    def at(self, size: int) -> float:
        return self.smooth / size + self.non_smooth / np.sqrt(size)


@dataclass(frozen=True)
class Stability:
    bias_constants: Array  # for each parameter: n times its variance's relative bias, or 0
    is_settled: bool  # whether some size was found at which subsamples stand for the data


@dataclass(frozen=True)
class Trials:
    """Makes the rounds of fits. Each round depends only on the data, the seed and its number."""

    engine: Engine
    rows: Rows
    units: Units
    make_sampler: Callable[[int], Sampler]
    seed: int
    n_replicates: int  # that the run is expected to make
    budget: Budget
    started: float
    fit_seconds: Callable[[int], float]  # predicts the time of one fit from its size

    def rounds(self, size: int, identified: Array, hopeless: float, fewest: int) -> Array:
        """Make rounds on subsamples of `size` units, and return them as (rounds, 3, params).

        If the first rounds show an instability above `hopeless`, no more are made. Otherwise there
        are `fewest`, or more before a long run, as far as the budget allows.
        """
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

        extend_to(_FEWEST_TRIAL_ROUNDS, Stage.TRIALS)
        if len(made) < _FEWEST_ROUNDS_FOR_VERDICT:
            self.budget.skip(Stage.TRIALS, began - self.started + fewest * each)
        elif _instability(np.array(made))[identified].max() <= hopeless:
            extend_to(fewest, Stage.TRIALS)
            extend_to(
                min(self.n_replicates // _REPLICATES_PER_TRIAL_ROUND, _MOST_TRIAL_ROUNDS),
                Stage.REFINEMENT,
            )
        return np.array(made)

    def _round(self, sampler: Sampler, size: int, index: int) -> list[Array]:
        """Return the moves d1 and d2, and the gap between the two fits before reweighting."""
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
    """Try growing sizes until the bias is small, or until the next would exceed `last_size`.

    A variance's relative bias is estimated from the instability beyond the `allowance`. Only the
    parameters in the mask `identified` are judged.
    """
    size, constants = first_size, np.zeros(identified.size)
    while True:
        allowed = allowance.at(size)
        fewest = _FEWEST_TRIAL_ROUNDS if size == first_size else _ROUNDS_AFTER_FAILED_SIZE
        rounds = trials.rounds(size, identified, allowed + _HOPELESS_INSTABILITY, fewest)
        if len(rounds) < _FEWEST_ROUNDS_FOR_VERDICT:  # the time is up, and nothing is shown
            return Stability(constants, is_settled=False)
        instability = np.where(identified, _instability(rounds), 0)
        # The instability is a ratio of variances, so chance alone takes it above the allowance.
        # Only half a parameter is expected to exceed this quantile of the F distribution.
        chance = fdtri(len(rounds), 2 * len(rounds), 1 - 0.5 / identified.sum())
        is_excessive = instability > min(chance * allowed, allowed + _HOPELESS_INSTABILITY)
        bias = _BIAS_PER_INSTABILITY * np.maximum(instability - allowed, 0) * is_excessive
        # A bias that a smaller size showed is kept, up to what the allowance could hide here.
        hidden = np.minimum(constants, _BIAS_PER_INSTABILITY * allowed * size)
        constants = np.maximum(bias * size, hidden)
        is_settled = bool(bias.max() <= _SETTLED_VARIANCE_BIAS)
        if is_settled or _TRIAL_SIZE_FACTOR * size > last_size:
            return Stability(constants, is_settled)
        size *= _TRIAL_SIZE_FACTOR


def _instability(rounds: Array) -> Array:
    """Return sum (d1 - d2)^2 / sum (d1^2 + d2^2) over the rounds, for each parameter.

    If nothing moved, or a quarter of the rounds failed, the result is 1, as for unrelated moves.
    """
    is_valid = np.asarray(np.isfinite(rounds).all(axis=1))
    first, second, gap = np.where(is_valid[:, None], rounds, 0).transpose(1, 0, 2)
    moved = (first**2 + second**2).sum(axis=0)
    # The squared gap is a second estimate of the denominator. If it is larger, the two are
    # averaged, so that a denominator that is small by chance doesn't inflate the ratio.
    total = moved + np.clip(((gap**2).sum(axis=0) - moved) / 2, 0, moved)
    is_measured = (moved > 0) & (is_valid.mean(axis=0) > 0.75)
    return np.where(is_measured, ((first - second) ** 2).sum(axis=0) / np.where(total, total, 1), 1)
