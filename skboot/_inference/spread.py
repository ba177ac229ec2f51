"""The variance and the degrees of freedom of any contrast, from what a fit has stored."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skboot._data.geometry import whiten
from skboot._engines.cluster_sums import ClusterSums
from skboot._resampling.run import AS_GOOD_AS_NORMAL
from skboot._typing import Array


@dataclass(frozen=True)
class Way:
    """What one way of clustering gave. It is stored as a dict of these fields."""

    covariance: Array  # (params, params), before any adjustment
    most_freedom: float = np.inf
    carriers: dict[str, Any] | None = None  # the fields of `EffectiveUnits`
    sums: dict[str, Any] | None = None  # the fields of `ClusterSums`
    is_jackknife: bool = False
    replicates_freedom: float = np.inf

    @cached_property
    def cluster_sums(self) -> ClusterSums | None:
        return None if self.sums is None else ClusterSums(**self.sums)

    @property
    def adjustment(self) -> ClusterSums | None:
        return self.cluster_sums if self.is_jackknife else None

    def padded(self, contrasts: Array) -> Array:
        """With zeros for any nuisance parameters."""
        return np.pad(contrasts, ((0, 0), (0, len(self.covariance) - contrasts.shape[1])))

    def variances(self, contrasts: Array | None) -> Array:
        """None stands for each parameter in turn, here and below."""
        variances = _quadratic(self.covariance, contrasts)
        if self.adjustment is None:
            return variances
        return variances / self.adjustment.inflation(self._matrix(contrasts))

    def freedom(self, contrasts: Array | None) -> Array:
        freedom = np.full(
            len(self.covariance if contrasts is None else contrasts), self.most_freedom
        )
        if self.adjustment is not None:
            freedom = np.minimum(
                freedom, self.adjustment.degrees_of_freedom(self._matrix(contrasts))
            )
        if self.carriers is not None:
            freedom = np.minimum(freedom, 2 * self._carriers(contrasts, **self.carriers))
        freedom = np.where(freedom > AS_GOOD_AS_NORMAL, np.inf, freedom)
        if (own := self.replicates_freedom) > AS_GOOD_AS_NORMAL:
            return freedom
        return own / (1 + own / freedom)  # the two noises in a variance add up

    def _matrix(self, contrasts: Array | None) -> Array:
        return np.eye(len(self.covariance)) if contrasts is None else contrasts

    def _carriers(
        self, contrasts: Array | None, largest: Array, gram: Array | None, rest: Array
    ) -> Array:
        gram = self.covariance if gram is None else gram
        with np.errstate(all="ignore"):
            if contrasts is not None:
                shares = contrasts**2 * np.nan_to_num(np.diag(gram))
                largest, rest = largest @ contrasts.T, shares @ rest / shares.sum(axis=1)
            variances = np.maximum(_quadratic(gram, contrasts), (largest**2).sum(axis=0))
            inverse = np.nan_to_num(((largest**2 / variances) ** 2).sum(axis=0)) + np.nan_to_num(
                rest
            )
            return np.maximum(1 / inverse, 1)


@dataclass(frozen=True)
class Spread:
    """One way, or for two-way clusters three: A, B and their intersections."""

    ways: tuple[Way, ...]

    @classmethod
    def of(cls, stored: list[dict[str, Any]]) -> "Spread":
        return cls(tuple(Way(**way) for way in stored))

    def variances(self, contrasts: Array | None = None) -> Array:
        """V_A + V_B - V_AB may be too small or negative, so V_A and V_B bound it from below."""
        each = [way.variances(self._padded(contrasts)) for way in self.ways]
        return (
            each[0] if len(each) == 1 else np.max([each[0] + each[1] - each[2], *each[:2]], axis=0)
        )

    def freedom(self, contrasts: Array | None = None) -> Array:
        return np.min([way.freedom(self._padded(contrasts)) for way in self.ways[:2]], axis=0)

    def covariance(self, contrasts: Array | None = None) -> Array:
        """Positive semi-definite, with `variances` on its diagonal."""
        padded = self._padded(contrasts)
        each = [
            way.covariance if padded is None else padded @ np.nan_to_num(way.covariance) @ padded.T
            for way in self.ways
        ]
        if len(each) == 1 and self.ways[0].adjustment is None:
            return each[0]
        errors = np.sqrt(np.nan_to_num(self.variances(contrasts)))
        combined = each[0] if len(each) == 1 else _two_way(*map(np.nan_to_num, each))
        return _correlation(combined) * np.outer(errors, errors)

    def _padded(self, contrasts: Array | None) -> Array | None:
        return None if contrasts is None else self.ways[0].padded(contrasts)


def _quadratic(matrix: Array, contrasts: Array | None) -> Array:
    if contrasts is None:
        return np.diag(matrix)
    return np.einsum("ij,ij->i", contrasts @ np.nan_to_num(matrix), contrasts)


def _correlation(covariance: Array) -> Array:
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf))
    return covariance / np.outer(scale, scale)


def _two_way(first: Array, second: Array, both: Array) -> Array:
    """first + second - both, raised along each principal axis to the larger of the first two."""
    basis, total = whiten(first + second)[0], first + second
    values, vectors = np.linalg.eigh(basis.T @ (total - both) @ basis)
    share = _quadratic(first, (basis @ vectors).T)
    root = total @ basis @ vectors * np.sqrt(np.maximum(values, np.maximum(share, 1 - share)))
    return root @ root.T
