"""Accumulate batches into a covariance, and estimate that covariance's own error."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from skboot._data.matrices import chunks
from skboot._plan.job import Batch
from skboot._typing import Array

_MOST_KEPT = 20_000  # replicates, for quantiles and control variates; the rest are only summed
_MOST_KEPT_CELLS = 4_000_000
_FEW_GROUPS = 6


@dataclass(frozen=True)
class Estimate:
    covariance: Array
    error: Array  # the relative resampling error of each SE
    used_control: bool = False

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


class Tally:
    def __init__(
        self,
        expected: Array,
        held_to_rtol: Array,
        group_size: int,
        centred: bool,
        between_prior: float,
        fewest_centred: int = 0,
    ) -> None:
        """
        `expected` marks the parameters that a sound replicate gives, and `held_to_rtol` those that
        decide when to stop. `group_size` replicates share a subsample, and
        `between_prior` is the error model's c2 / n. With fewer replicates than `fewest_centred`,
        their mean isn't worth the degree of freedom that it costs.
        """
        self.expected, self.held_to_rtol, n_params = expected, held_to_rtol, expected.size
        self.group_size, self.between_prior = group_size, between_prior
        self._fewest_centred = fewest_centred if centred else np.inf
        self.n_replicates = self.n_failed = self.n_unconverged = 0
        self.messages: Counter[str] = Counter()
        self.influence: Array | None = None
        self._waiting: list[Array] = []
        self._n_waiting = 0
        self._kept: list[Array] = []
        self._kept_controls: list[Array] = []
        self._ordered: Array | None = None
        self._room = _MOST_KEPT
        self._scale: Array | None = None  # keeps fourth powers within the range of floats
        self._powers = np.zeros((5, n_params))
        self._cross = np.zeros((n_params, n_params))
        self._groups = np.zeros((3, n_params))
        self._zeros = np.zeros(n_params)

    def add(self, batch: Batch) -> None:
        count, n_params = batch.deviations.shape
        if not self.n_replicates:
            width = n_params + (0 if batch.controls is None else batch.controls.shape[1])
            self._room = int(np.clip(_MOST_KEPT_CELLS // width, 1000, _MOST_KEPT))
        if self.n_replicates < self._room:
            self._kept.append(batch.deviations)
            if batch.controls is not None:
                self._kept_controls.append(batch.controls)
        self.n_replicates += count
        self.n_unconverged += batch.n_unconverged
        self.messages.update(batch.messages)
        if batch.influence is not None:
            self.influence = batch.influence + (0 if self.influence is None else self.influence)
        self._waiting.append(batch.deviations)
        self._n_waiting += count
        if self._n_waiting >= 2000:
            self._absorb()

    def _absorb(self) -> None:
        if not self._waiting:
            return
        values = np.concatenate(self._waiting)
        self._waiting, self._n_waiting = [], 0
        is_valid = np.isfinite(values)
        self._zeros += (values == 0).sum(axis=0)
        values[~is_valid] = 0
        if self._scale is None:
            self._scale = np.ldexp(1.0, np.frexp(np.abs(values).max(axis=0))[1])
        values /= self._scale
        squares = values**2
        self._powers += [
            p.sum(axis=0) for p in (is_valid, values, squares, squares * values, squares**2)
        ]
        self._cross += values.T @ values
        if self.group_size > 1:
            self._groups += group_moments(squares, is_valid, self.group_size)
        self.n_failed += int((~is_valid[:, self.expected]).any(axis=1).sum())

    @property
    def centred(self) -> bool:
        return self.n_replicates >= self._fewest_centred

    @property
    def counts(self) -> Array:
        self._absorb()
        return self._powers[0]

    @property
    def zero_share(self) -> Array:
        return self._zeros / np.maximum(self.counts, 1)

    def kept(self) -> Array:
        if len(self._kept) > 1:
            self._kept = [np.concatenate(self._kept)]
        return self._kept[0]

    def ordered(self, column: int) -> Array:
        """One parameter's kept deviations, sorted, without failures."""
        if self._ordered is None or self._ordered.shape[1] != len(self.kept()):
            kept, self._ordered = self.kept(), np.empty(self.kept().shape[::-1])
            for rows in chunks(len(kept), 16 * kept.shape[1]):  # which stay in the cache
                self._ordered[:, rows] = kept[rows].T
            self._ordered.sort(axis=1)
        values = self._ordered[column]
        return values[: np.searchsorted(values, np.nan)]

    def kept_controls(self) -> Array:
        self._kept_controls = [np.concatenate(self._kept_controls)]
        return self._kept_controls[0]

    def estimate(self) -> Estimate:
        """Each parameter uses the replicates that gave it, scaled to keep the matrix PSD."""
        counts = self.counts
        assert self._scale is not None
        with np.errstate(all="ignore"):
            first, second, third, fourth = self._powers[1:] / counts
            freedom = np.where(counts > 1, counts, np.nan)
            total = self._powers[1] * self.centred / np.sqrt(self.n_replicates)
            if self.centred:
                fourth = fourth - 4 * third * first + 6 * second * first**2 - 3 * first**4
                second, freedom = second - first**2, freedom - 1
            root = self._scale / np.sqrt(freedom)
            # A few replicates understate the kurtosis, so it leans on the normal value.
            spread = (counts * (fourth / second**2 - 1) + 20 * 2) / (counts + 20)
            effect = design_effect(self._groups, second, spread, self)
            covariance = np.outer(-total, total)  # in place from here: it may be very large
            covariance += self._cross
            covariance *= np.outer(root, root)
            return Estimate(covariance, np.sqrt(spread * effect / freedom) / 2)


def group_moments(values: Array, is_valid: Array, size: int) -> Array:
    """The count, sum and sum of squares of the means of consecutive groups of rows."""
    counts = is_valid.reshape(-1, size, values.shape[1]).sum(axis=1)
    means = values.reshape(-1, size, values.shape[1]).sum(axis=1) / np.maximum(counts, 1)
    return np.array([(counts > 0).sum(axis=0), means.sum(axis=0), (means**2).sum(axis=0)])


def design_effect(groups: Array, variance: Array, spread: Array, tally: Tally) -> Array:
    """How much sharing subsamples inflates the error, beside independent replicates.

    `spread` is the variance of one replicate's contribution, over `variance` squared.
    """
    size = tally.group_size
    if size == 1:
        return np.ones_like(spread)
    count, total, squares = groups
    modelled = 1 + tally.between_prior * size / spread
    measured = (squares - total**2 / count) / (count - 1) / variance**2 * size / spread
    usable = np.isfinite(measured) & (count >= _FEW_GROUPS)
    peers = usable & tally.held_to_rtol
    if not peers.any():
        return modelled
    # Each parameter's own figure is noisy: shrink it to the others', as far as noise explains.
    pooled = measured[peers].mean()
    noise = 2 * pooled**2 / (count - 1)
    excess = np.maximum((measured - pooled) ** 2 - 2 * np.log(4 * peers.sum()) ** 1.5 * noise, 0)
    shrunk = pooled + (measured - pooled) * excess / (excess + 2 * noise)
    return np.where(usable, np.maximum(shrunk, 1), modelled)
