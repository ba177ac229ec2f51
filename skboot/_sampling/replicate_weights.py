"""A survey's replicate weights: their scales, and the totals that check them.

The covariance is the sum over the replicates r of scale_r (t_r - t)(t_r - t)', where t is the
estimate with the full-sample weight.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from skboot._data.containers import InputError
from skboot._data.matrices import chunks
from skboot._typing import Array
from skboot._warnings import Finding, list_names

_SCALES: dict[str, Callable[[int], float]] = {
    "brr": lambda count: 1 / count,
    "fay": lambda count: 4 / count,  # 1 / (R (1 - rho)^2), for rho = 0.5
    "jk1": lambda count: (count - 1) / count,
    "jk2": lambda count: 1.0,
    "sdr": lambda count: 4 / count,
    "bootstrap": lambda count: 1 / (count - 1),
}
# A smaller share of the largest eigenvalue adds no rank. It is the square of the tolerance in R's
# survey, and far above rounding.
_EIGENVALUE_OF_NO_RANK = 1e-10
# The replicates' mean weight of a row is its full weight, but for a bootstrap's noise of up to
# 1 / sqrt(R). A judgement: a gap of this much more has another cause.
_GAP_OF_MISMATCHED_WEIGHTS = 0.3
# In every kind of design, the factors that multiply a row's weight have a variance of about 1 on
# the right scale. A judgement: Fay's weights on the scale of BRR are off by a factor of 4.
_FACTOR_OF_A_WRONG_SCALE = 3.5


def scales_of(scale: Any, names: list[str]) -> Array:
    """(replicates,), from the parameter `replicate_scale`."""
    count = len(names)
    if hasattr(scale, "loc") and sorted(map(str, scale.index)) == sorted(names):
        scale = scale.rename(index=str).loc[names]
    wanted = f"one of {tuple(_SCALES)}, a positive number, or a number for each replicate"
    if scale is None:
        raise InputError(
            f"replicate_weights need BootstrapSE(replicate_scale=...), which is {wanted}. The "
            "survey's documentation says which."
        )
    if isinstance(scale, str) and scale.lower() in _SCALES:
        return np.full(count, _SCALES[scale.lower()](count))
    scales = np.asarray(scale)
    if scales.dtype.kind not in "fiu" or not (
        np.isfinite(scales).all() and scales.min() >= 0 and scales.any()
    ):
        raise InputError(f"replicate_scale must be {wanted}, not {scale!r:.80}.")
    if scales.shape not in ((), (count,)):
        raise InputError(
            f"replicate_scale has the shape {scales.shape}, but there are {count} replicates."
        )
    return np.broadcast_to(scales, count).astype(np.float64)


def as_matrix(weights: Any) -> Array:
    """(rows, replicates) as floats, with NaN for any gap."""
    try:
        if hasattr(weights, "iloc"):
            return np.asarray(weights.to_numpy(np.float64, na_value=np.nan))
        return np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"replicate_weights must be numbers: {error}") from None


@dataclass(frozen=True)
class WeightTotals:
    """Sums over some rows, whose replicate weights are W and whose full-sample weights are w."""

    gram: Array  # W'W
    by_replicate: Array  # (3, replicates): the total weight, and the counts of gaps and negatives
    gaps_of_means: Array  # (3,): the sums of |mean of W - w|, of |mean of W - 1|, and of w
    squares: Array  # (1 + replicates,): the sum of w^2, and each replicate's sum of (W - w)^2
    n_orphans: int  # rows that only the replicates give any weight

    @classmethod
    def of(cls, weights: Array, full: Array) -> "WeightTotals":
        first, *rest = (cls._of_chunk(weights[part], full[part]) for part in chunks(*weights.shape))
        return sum(rest, first)

    @classmethod
    def _of_chunk(cls, weights: Array, full: Array) -> "WeightTotals":
        counts = [(~np.isfinite(weights)).sum(axis=0), (weights < 0).sum(axis=0)]
        with np.errstate(invalid="ignore"):
            means = weights.mean(axis=1)
            gaps = [np.abs(means - full).sum(), np.abs(means - 1)[full > 0].sum(), full.sum()]
            by_replicate = np.array([weights.sum(axis=0), *counts])
            orphans = int(weights[full == 0].any(axis=1).sum())
            gram, own = weights.T @ weights, full @ full
            squares = np.r_[own, np.diag(gram) - 2 * full @ weights + own]
            return cls(gram, by_replicate, np.array(gaps), squares, orphans)

    def __add__(self, other: "WeightTotals") -> "WeightTotals":
        return WeightTotals(*(own + getattr(other, name) for name, own in vars(self).items()))

    @property
    def has_negatives(self) -> bool:
        return bool(self.by_replicate[2].any())

    @property
    def freedom(self) -> int:
        """The rank of the weights, less one."""
        values = np.linalg.eigvalsh(self.gram)
        return max(int((values > _EIGENVALUE_OF_NO_RANK * values[-1]).sum()) - 1, 1)

    def check(self, names: list[str]) -> None:
        totals, n_gaps, _ = self.by_replicate
        if n_gaps.any():
            raise InputError(
                f"The replicate weights {list_names(names, n_gaps)} have missing or infinite "
                "values. Drop those rows, or give them the weight 0 if they aren't in a replicate."
            )
        if (totals <= 0).any():
            raise InputError(
                f"The replicate weights {list_names(names, totals <= 0)} add up to 0 or less in "
                "these rows, so those replicates have no estimate. Use a larger group of rows."
            )
        if self.n_orphans:
            raise InputError(
                f"{self.n_orphans:,} rows have a sample_weight of 0, but replicate weights that "
                "aren't 0. To study a subpopulation, drop the other rows."
            )

    def findings(self, has_full_weight: bool, scales: Array, is_named: bool) -> Iterator[Finding]:
        """A scale that isn't given by name may be small because of a finite population."""
        variance = scales @ self.squares[1:] / self.squares[0]
        to_full, to_one, total = self.gaps_of_means
        if not has_full_weight:
            message = (
                "replicate_weights were given without sample_weight, so the estimate is unweighted "
                "and the SEs may be far too large. Pass the full-sample weight as sample_weight."
            )
        elif to_one < to_full / 2:
            message = (
                "The replicate weights average about 1 in each row, so they look like multipliers, "
                "and all SEs may be wrong. Multiply each by the full-sample weight."
            )
        elif to_full / total > _GAP_OF_MISMATCHED_WEIGHTS + len(self.gram) ** -0.5:
            message = (
                "A row's mean replicate weight differs from its sample_weight by "
                f"{to_full / total:.0%} on average, so all SEs may be wrong. Check that both are "
                "for the same kind of unit, on the same scale, and in the same order of rows."
            )
        elif variance > _FACTOR_OF_A_WRONG_SCALE or (
            is_named and variance < 1 / _FACTOR_OF_A_WRONG_SCALE
        ):
            message = (
                "The replicate weights vary far more or less than replicate_scale implies, so all "
                f"SEs may be about {np.sqrt(max(variance, 0)):.2g} times what they should be. "
                "Check the scale in the survey's documentation, and that all replicates are listed."
            ) + bool(variance < 1) * (
                " If most of the population was sampled, the SEs may be right. Give the scale as a "
                "number to confirm it."
            )
        else:
            return
        yield Finding("suspect_column", message)


@dataclass(frozen=True)
class ReplicateWeights:
    names: list[str]
    scales: Array
    totals: WeightTotals
    # In memory: the weights (rows, replicates), and the full-sample weights (rows,).
    weights: Array | None = None
    full: Array | None = None
    # Or else each replicate's sums, from which the model can be fitted, and their centre.
    sums: Array | None = None
    centre: Array | None = None

    def counts(self, replicates: slice) -> Array:
        """(rows, replicates): the factors by which these replicates multiply a row's weight."""
        assert self.weights is not None
        assert self.full is not None
        return np.asarray(self.weights[:, replicates] / self.full[:, None])
