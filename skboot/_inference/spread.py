"""The variance and the degrees of freedom of any contrast, from what a fit has stored."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skboot._data.geometry import whiten
from skboot._engines.cluster_sums import ClusterSums
from skboot._resampling.freedom import EffectiveUnits
from skboot._resampling.run import AS_GOOD_AS_NORMAL
from skboot._typing import Array


@dataclass(frozen=True)
class Way:
    """The covariance from one way of clustering, and what its degrees of freedom rest on.

    A fit stores these fields in a dict, so their names must not change. In the methods, `contrasts`
    has shape (contrasts, params), and None stands for each parameter in turn.
    """

    covariance: Array  # (params, params), before Hansen's adjustment
    most_freedom: float = np.inf  # the limit that the number of units sets
    # "Carriers" are the influential units, which make up most of a variance. This holds the fields
    # of `EffectiveUnits`, from which their effective number is found for any contrast.
    carriers: dict[str, Any] | None = None
    sums: dict[str, Any] | None = None  # the fields of `ClusterSums`
    is_jackknife: bool = False
    replicates_freedom: float = np.inf  # of the Monte Carlo error, when replicates are few

    @cached_property
    def cluster_sums(self) -> ClusterSums | None:
        return None if self.sums is None else ClusterSums(**self.sums)

    @property
    def adjustment(self) -> ClusterSums | None:
        """The sums for Hansen's adjustment, which applies only to the jackknife."""
        return self.cluster_sums if self.is_jackknife else None

    def padded(self, contrasts: Array) -> Array:
        """Return the contrasts with a column of zeros for each nuisance parameter."""
        return np.pad(contrasts, ((0, 0), (0, len(self.covariance) - contrasts.shape[1])))

    def variances(self, contrasts: Array | None) -> Array:
        """Return c'Vc for each contrast c, divided by Hansen's a^2 if that applies."""
        variances = _quadratic(self.covariance, contrasts)
        if self.adjustment is None:
            return variances
        return variances / self.adjustment.inflation(self._matrix(contrasts))

    def freedom(self, contrasts: Array | None) -> Array:
        """Return each contrast's degrees of freedom, which are infinite where the normal serves.

        The data allow the least of `most_freedom`, Hansen's figure, and twice the effective number
        of units. Few replicates lower that d to 1 / (1 / d + 1 / `replicates_freedom`).
        """
        freedom = np.full(
            len(self.covariance if contrasts is None else contrasts), self.most_freedom
        )
        if self.adjustment is not None:
            freedom = np.minimum(
                freedom, self.adjustment.degrees_of_freedom(self._matrix(contrasts))
            )
        if self.carriers is not None:
            freedom = np.minimum(
                freedom, 2 * EffectiveUnits(**self.carriers).count(contrasts, self.covariance)
            )
        freedom = np.where(freedom > AS_GOOD_AS_NORMAL, np.inf, freedom)
        if (own := self.replicates_freedom) > AS_GOOD_AS_NORMAL:
            return freedom
        return own / (1 + own / freedom)  # 1 / df adds up over a variance's independent errors

    def _matrix(self, contrasts: Array | None) -> Array:
        return np.eye(len(self.covariance)) if contrasts is None else contrasts


@dataclass(frozen=True)
class Spread:
    """The variances of contrasts, from one `Way` or from the three of two-way clusters.

    Those three are A, B and their intersections AB, in that order.
    """

    ways: tuple[Way, ...]

    @classmethod
    def of(cls, stored: list[dict[str, Any]]) -> "Spread":
        return cls(tuple(Way(**way) for way in stored))

    def variances(self, contrasts: Array | None = None) -> Array:
        """Return each contrast's variance: for two ways, max(V_A + V_B - V_AB, V_A, V_B).

        The first of these alone may be too small, or even negative.
        """
        each = [way.variances(self._padded(contrasts)) for way in self.ways]
        return (
            each[0] if len(each) == 1 else np.max([each[0] + each[1] - each[2], *each[:2]], axis=0)
        )

    def freedom(self, contrasts: Array | None = None) -> Array:
        """Return each contrast's degrees of freedom: for two ways, the fewer of A's and B's."""
        return np.min([way.freedom(self._padded(contrasts)) for way in self.ways[:2]], axis=0)

    def covariance(self, contrasts: Array | None = None) -> Array:
        """Return a positive semi-definite covariance that has `variances` on its diagonal."""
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
    """Return c' matrix c for each row c of `contrasts`, or the diagonal for None."""
    if contrasts is None:
        return np.diag(matrix)
    return np.einsum("ij,ij->i", contrasts @ np.nan_to_num(matrix), contrasts)


def _correlation(covariance: Array) -> Array:
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf))
    return covariance / np.outer(scale, scale)


def _two_way(first: Array, second: Array, both: Array) -> Array:
    """Return V_A + V_B - V_AB, raised along each principal axis to at least V_A and V_B.

    The axes are found in coordinates in which V_A + V_B is the identity.
    """
    basis, total = whiten(first + second)[0], first + second
    values, vectors = np.linalg.eigh(basis.T @ (total - both) @ basis)
    share = _quadratic(first, (basis @ vectors).T)
    root = total @ basis @ vectors * np.sqrt(np.maximum(values, np.maximum(share, 1 - share)))
    return root @ root.T
