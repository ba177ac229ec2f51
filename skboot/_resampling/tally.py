"""Accumulate the replicates' deviations into a covariance, and estimate its Monte Carlo error."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from skboot._data.matrices import chunks
from skboot._plan.job import Batch
from skboot._typing import Array

# This many replicates are kept for quantiles and control variates, and later ones are only summed.
# A normal 2.5% quantile then has a Monte Carlo error of sqrt(0.025 * 0.975 / 20,000) / 0.058, or
# 0.02 SEs.
_MOST_REPLICATES_KEPT = 20_000
# Fewer are kept if they would take more than 32 MB of float64.
_MOST_REPLICATE_CELLS_KEPT = 4_000_000
# There is always room for this many, which puts the error of that quantile at 0.08 SEs.
_LEAST_ROOM_FOR_REPLICATES = 1000
# Replicates are added to the sums this many at a time. This is a judgement: fewer cost more calls
# of NumPy, and more take more memory.
_REPLICATES_SUMMED_AT_ONCE = 2000
# A few replicates understate the kurtosis, so it is averaged with the normal value, weighted as
# this many replicates. This is a judgement: with less a run may stop early by luck, and with more
# it notices heavy tails late.
_KURTOSIS_PRIOR_REPLICATES = 20
# With fewer subsamples, the design effect comes from the error model. This is a judgement: even
# from 6, the variance between subsamples has a relative error of sqrt(2 / 5), or 63%.
_FEWEST_SUBSAMPLES_FOR_DESIGN_EFFECT = 6


@dataclass(frozen=True)
class Estimate:
    covariance: Array
    error: Array  # (params,): the relative Monte Carlo error of each SE
    used_control: bool = False  # whether the control variate was used

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


class Tally:
    """Running sums of the deviations, their powers and their cross-products.

    `expected` marks the parameters that every replicate should give: one that lacks any of them has
    failed. `held_to_rtol` marks those whose Monte Carlo error decides when to stop.

    Each `group_size` consecutive replicates share a subsample. `between_prior` is the error model's
    c2 / n, the predicted relative variance between the subsamples' variances.

    From `fewest_centred` replicates on, deviations are taken about their mean.
    """

    def __init__(
        self,
        expected: Array,
        held_to_rtol: Array,
        group_size: int,
        between_prior: float,
        fewest_centred: float = 0,
    ) -> None:
        self.expected, self.held_to_rtol, n_params = expected, held_to_rtol, expected.size
        self.group_size, self.between_prior = group_size, between_prior
        self._fewest_centred = fewest_centred
        self.n_replicates = self.n_failed = self.n_unconverged = 0
        self.messages: Counter[str] = Counter()
        self.influence: Array | None = None
        self._waiting: list[Array] = []
        self._n_waiting = 0
        self._kept: list[Array] = []
        self._kept_controls: list[Array] = []
        self._ordered: Array | None = None
        self._room = _MOST_REPLICATES_KEPT
        self._scale: Array | None = None  # keeps fourth powers within the range of floats
        self._powers = np.zeros((5, n_params))  # the sums of the powers 0 to 4
        self._cross = np.zeros((n_params, n_params))
        self._groups = np.zeros((3, n_params))  # `group_moments` of the squared deviations
        self._zeros = np.zeros(n_params)

    def add(self, batch: Batch) -> None:
        count, n_params = batch.deviations.shape
        if not self.n_replicates:
            width = n_params + (0 if batch.controls is None else batch.controls.shape[1])
            self._room = room_for_replicates(width)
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
        if self._n_waiting >= _REPLICATES_SUMMED_AT_ONCE:
            self._absorb()

    def _absorb(self) -> None:
        """Add the waiting deviations to the sums. One that isn't finite counts as missing."""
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
        """The number of replicates that gave each parameter a finite value."""
        self._absorb()
        return self._powers[0]

    @property
    def zero_share(self) -> Array:
        """For each parameter, the share of its finite deviations that equal zero."""
        return self._zeros / np.maximum(self.counts, 1)

    def kept(self) -> Array:
        """Return the deviations that were kept, in the shape (replicates, params)."""
        if len(self._kept) > 1:
            self._kept = [np.concatenate(self._kept)]
        return self._kept[0]

    def ordered(self, column: int) -> Array:
        """Return one parameter's kept deviations in ascending order, without the NaNs."""
        if self._ordered is None or self._ordered.shape[1] != len(self.kept()):
            kept, self._ordered = self.kept(), np.empty(self.kept().shape[::-1])
            # Transposing is quicker in small chunks, which stay in the processor's cache.
            for rows in chunks(len(kept), 16 * kept.shape[1]):
                self._ordered[:, rows] = kept[rows].T
            self._ordered.sort(axis=1)
        values = self._ordered[column]
        return values[: np.searchsorted(values, np.nan)]

    def kept_controls(self) -> Array:
        self._kept_controls = [np.concatenate(self._kept_controls)]
        return self._kept_controls[0]

    def estimate(self) -> Estimate:
        """Return the covariance of the deviations, and the Monte Carlo error of each SE.

        Parameter j has f_j degrees of freedom: the replicates that gave it, less 1 if centred.
        Entry (j, k) is the sum of products over sqrt(f_j f_k), which keeps the matrix positive
        semi-definite when some values are missing. An SE's relative error is
        sqrt((kurtosis - 1) * design effect / f_j) / 2.
        """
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
            # The relative variance of a squared deviation is kurtosis - 1, which is 2 if normal.
            prior = _KURTOSIS_PRIOR_REPLICATES
            spread = (counts * (fourth / second**2 - 1) + prior * 2) / (counts + prior)
            effect = design_effect(self._groups, second, spread, self)
            covariance = np.outer(-total, total)  # in place from here: it may be very large
            covariance += self._cross
            covariance *= np.outer(root, root)
            return Estimate(covariance, np.sqrt(spread * effect / freedom) / 2)


def room_for_replicates(width: int) -> int:
    """How many replicates of so many values each are kept."""
    room = _MOST_REPLICATE_CELLS_KEPT // width
    return int(np.clip(room, _LEAST_ROOM_FOR_REPLICATES, _MOST_REPLICATES_KEPT))


def group_moments(values: Array, is_valid: Array, size: int) -> Array:
    """Average each `size` consecutive rows, and return the count, sum and sum of squares.

    The result has the shape (3, columns). `values` must be 0 wherever `is_valid` is False.
    """
    counts = is_valid.reshape(-1, size, values.shape[1]).sum(axis=1)
    means = values.reshape(-1, size, values.shape[1]).sum(axis=1) / np.maximum(counts, 1)
    return np.array([(counts > 0).sum(axis=0), means.sum(axis=0), (means**2).sum(axis=0)])


def design_effect(groups: Array, variance: Array, spread: Array, tally: Tally) -> Array:
    """Return the factor by which sharing subsamples inflates the Monte Carlo variance, (params,).

    Each replicate contributes a value, such as its squared deviation, to an estimate of `variance`.
    `spread` is the variance of one such value over `variance` squared, and `groups` holds their
    `group_moments`. With B replicates in a subsample, the factor is
    B var(subsample means) / var(values). With too few subsamples to measure that, it is the error
    model's 1 + B (c2 / n) / spread.
    """
    size = tally.group_size
    if size == 1:
        return np.ones_like(spread)
    count, total, squares = groups
    modelled = 1 + tally.between_prior * size / spread
    measured = (squares - total**2 / count) / (count - 1) / variance**2 * size / spread
    usable = np.isfinite(measured) & (count >= _FEWEST_SUBSAMPLES_FOR_DESIGN_EFFECT)
    peers = usable & tally.held_to_rtol
    if not peers.any():
        return modelled
    # Each parameter's measured factor is imprecise, so it is shrunk to the mean over the
    # parameters. It keeps a difference only beyond what chance would give the most extreme of that
    # many.
    pooled = measured[peers].mean()
    sampling_variance = 2 * pooled**2 / (count - 1)
    by_chance = 2 * np.log(4 * peers.sum()) ** 1.5 * sampling_variance
    excess = np.maximum((measured - pooled) ** 2 - by_chance, 0)
    shrunk = pooled + (measured - pooled) * excess / (excess + 2 * sampling_variance)
    return np.where(usable, np.maximum(shrunk, 1), modelled)
