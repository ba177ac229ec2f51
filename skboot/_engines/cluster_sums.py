"""Each cluster's Hessian and score, and Hansen's adjustment of the jackknife from them.

Let H_g be the Hessian of cluster g, H the sum of all H_g, and c a contrast. Put u_g = (H - H_g)^+
c, let Z have the rows z_g = H_g u_g, and put L = diag(u_g'z_g) - Z H^-1 Z'.

Under independent errors of one variance, the jackknife's variance of c is on average a^2 = tr L /
c'H^-1 c times the true one. It has (tr L)^2 / tr L^2 degrees of freedom.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skboot._data.geometry import Geometry, whiten
from skboot._data.matrices import unpack_pairs
from skboot._data.rows import Sample
from skboot._engines.influence import deletion_steps, inverses_without
from skboot._engines.linearisation import Linearisation
from skboot._typing import Array

# Up to this many clusters, their sums are stored with the fit. A judgement: with more, the ordinary
# bootstrap seldom needs the jackknife or the wild bootstrap, and pickles would grow.
MOST_CLUSTERS_WITH_SUMS = 2000
_MOST_STORED_HESSIAN_CELLS = 10_000_000  # 80 MB in the pickle
_CONTRASTS_AT_ONCE = 32  # a judgement: enough for a matrix product to run at full speed


@dataclass(frozen=True)
class ClusterSums:
    """The clusters' Hessians and scores, in k coordinates in which H is the identity.

    A fit stores these fields in a dict, so their names must not change.
    """

    hessians: Array  # (clusters, k, k)
    to_params: Array  # (outputs, k, params); all outputs share the Hessians
    scores: Array | None = None  # (clusters, k), adding up to zero; known for GLMs

    @cached_property
    def _inverses(self) -> Array:
        return inverses_without(self.hessians)

    @cached_property
    def _trace_form(self) -> Array:
        """The (k, k) matrix Q = sum (H - H_g)^+ H_g, with which tr L = c'Qc."""
        return (self._inverses @ self.hessians).sum(axis=0)

    def deletions(self) -> Array:
        """Return the fit without each cluster less the full fit, of shape (clusters, params)."""
        assert self.scores is not None
        return deletion_steps(self._inverses, self.scores) @ self.to_params[0]

    def _coordinates(self, contrasts: Array) -> Array:
        """Return each contrast's c for each output, of shape (outputs, contrasts, k)."""
        n_outputs, k, n_params = self.to_params.shape
        flat = self.to_params.reshape(-1, n_params) @ contrasts.T
        return flat.reshape(n_outputs, k, len(contrasts)).transpose(0, 2, 1)

    def inflation(self, contrasts: Array) -> Array:
        """Return a^2, but at least 1, for each row of `contrasts` (contrasts, params)."""
        c = self._coordinates(contrasts)
        with np.errstate(all="ignore"):
            ratios = ((c @ self._trace_form) * c).sum(axis=(0, 2)) / (c * c).sum(axis=(0, 2))
        return np.where(ratios > 1, ratios, 1.0)

    def independent(self, contrasts: Array) -> Array:
        """Return contrasts with the same span, whose covariance under H^-1 is the identity.

        They are the principal axes of the inflation a^2, so they depend only on that span.
        """
        c = self._coordinates(contrasts)
        basis = whiten(np.einsum("oik,ojk->ij", c, c))[0]
        inflated = basis.T @ np.einsum("oik,ojk->ij", c @ self._trace_form, c) @ basis
        return (basis @ np.linalg.eigh(inflated)[1]).T @ contrasts

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """Return (tr L)^2 / tr L^2 for each row of `contrasts` (contrasts, params)."""
        c = self._coordinates(contrasts).T  # (k, contrasts, outputs)
        # Among several outputs, a contrast mostly concerns one, and the others can be dropped.
        step = _CONTRASTS_AT_ONCE if len(self.to_params) == 1 else 1
        parts = (c[:, start : start + step] for start in range(0, len(contrasts), step))
        found = (self._freedom(part[:, :, part.any(axis=(0, 1))]) for part in parts)
        return np.concatenate([np.empty(0), *found])

    def _freedom(self, c: Array) -> Array:
        u = self._inverses @ c.reshape(len(c), -1)
        shape = (len(u), *c.shape)
        u, z = (v.reshape(shape).transpose(2, 0, 1, 3) for v in (u, self.hessians @ u))
        u, z = (v.reshape(c.shape[1], shape[0], -1) for v in (u, z))  # (contrasts, clusters, .)
        diagonal, lengths = (u * z).sum(axis=2), (z * z).sum(axis=2)
        # Z'Z and ZZ' have the same sum of squares, so the smaller one serves.
        cross = [
            ((each.T @ each if len(each) > each.shape[1] else each @ each.T) ** 2).sum()
            for each in z
        ]
        squares = (diagonal * (diagonal - 2 * lengths)).sum(axis=1) + cross
        with np.errstate(all="ignore"):
            ratios = (diagonal - lengths).sum(axis=1) ** 2 / squares
        return np.where(squares > 0, np.maximum(ratios, 1), np.inf)


def can_store_sums(n_clusters: int, width: int) -> bool:
    """Return whether a fit may store so many clusters' Hessians, each of `width` columns."""
    return (
        n_clusters <= MOST_CLUSTERS_WITH_SUMS
        and n_clusters * width**2 <= _MOST_STORED_HESSIAN_CELLS
    )


def design_sums(
    model: Linearisation, geometry: Geometry, sample: Sample, n_params: int
) -> ClusterSums:
    """Return the Hessians H_g = X_g' diag(weight * curvature) X_g, without any scores.

    This serves any model whose coefficients are tracked, even if its loss is unknown.
    """
    assert model.index is not None
    X = model.design(sample.rows)
    weights = sample.rows.weight_or_ones * model.terms(sample.rows, X)[1]
    grams = unpack_pairs(sample.unit_grams(geometry.augment(X), weights), len(geometry.gram))
    basis = whiten(grams.sum(axis=0))[0]
    to_params = np.zeros((len(model.index), basis.shape[1], n_params))
    for block, positions in zip(to_params, model.index, strict=True):
        block[:, positions] = geometry.to_raw(basis.T)
    return ClusterSums(basis.T @ grams @ basis, to_params)


def size_sums(sample: Sample, n_params: int) -> ClusterSums:
    """Treat each parameter as a mean, so that H_g is the cluster's share of the total weight.

    This serves estimators whose design is unknown.
    """
    sizes = sample.per_unit(sample.rows.weight_or_ones)
    return ClusterSums((sizes / sizes.sum())[:, None, None], np.eye(n_params)[:, None, :])
