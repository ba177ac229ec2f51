"""The batched engine for least squares, ridge and generalised linear models."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from skboot._data.geometry import Geometry, whiten
from skboot._data.matrices import as_float
from skboot._data.noise import Noise
from skboot._data.rows import Sample
from skboot._engines.base import Deleter, Engine, FitLog, Resampler, undetermined_by
from skboot._engines.cluster_sums import ClusterSums, can_store_sums
from skboot._engines.glm.balanced import BalancedResampler
from skboot._engines.glm.deletions import UnitSums, newton_deleter
from skboot._engines.glm.loss import Loss
from skboot._engines.glm.minimum import Minimum, minimise, tilted_to
from skboot._engines.glm.model import GLM, balanced_factors
from skboot._engines.glm.resampler import GLMResampler
from skboot._engines.glm.sample_fit import SampleFit
from skboot._typing import Array

# A sample's own fit stops when a step changes no predictor by more than these. Both are judgements:
# the first is far below any SE. The second saves steps where replicates are linearised, and the
# step that remains is still allowed for, which leaves an error of the order of its square.
_EXACT_FIT_TOLERANCE = 1e-7
_LINEARISED_FIT_TOLERANCE = 5e-2
# A direction involves a parameter if it changes it by this share of its typical spread. A
# judgement: a lower value would count rounding error, and a higher one miss lost parameters.
_LEAST_SHARE_OF_A_LOST_PARAM = 1e-3


def loss_of(model: GLM, geometry: Geometry, sample: Sample) -> tuple[Loss, Array]:
    """Return the sample's loss at its base counts, and each row's weight for a count of one.

    That weight is the user's sample weight times the row's class weight.
    """
    rows = sample.rows
    factors = model.class_weights(rows)
    if model.balanced and model.classes is not None:
        codes = model.class_codes(rows)
        totals = np.bincount(codes, sample.row_weights, model.classes.size)
        factors = balanced_factors(totals)[codes]
    weights = rows.weight_or_ones * factors
    base_weights = sample.per_row(sample.base) * weights
    design, response = geometry.augment(rows.X), model.response(rows)
    return Loss(model.family, design, response, base_weights, model.offset(rows)), weights


@dataclass(frozen=True)
class GLMEngine(Engine):
    """The engine that solves a GLM's resamples by Newton's method, from the sample's own fit.

    Its coefficients are centred as in `Geometry`, and have shape (outputs, design columns).
    """

    model: GLM
    geometry: Geometry
    start: Array  # centred coefficients near the full data's optimum
    typical_basis: Array  # whitens a typical Hessian; spans the directions that can be estimated
    optimum: Array | None = None  # the full data's, in centred coefficients, if it is known
    centre: Array | None = None  # the full data's optimum, if subsamples are resampled about it
    is_precise: bool = False  # whether counts are taken as they are, and solved to more digits

    @classmethod
    def build(cls, model: GLM, geometry: Geometry, pilot: Sample) -> "GLMEngine":
        """Build the engine, whose typical Hessian is mean curvature * Gram matrix + penalty."""
        weights = pilot.row_weights
        rows = pilot.rows
        if model.classes is None:
            curvature = np.average(model.terms(rows, as_float(rows.X))[1], weights=weights)
        else:  # not the fitted curvature, which is zero under separation
            shares = np.bincount(model.class_codes(rows), weights) / weights.sum()
            curvature = max((shares * (1 - shares)).mean(), 1e-12)
            curvature *= np.average(model.class_weights(rows) * np.ones(len(rows)), weights=weights)
        penalties = model.penalties(weights.sum()).reshape(model.theta.shape)
        bases = [whiten(curvature * geometry.gram + np.diag(row))[0] for row in penalties]
        return cls(model, geometry, geometry.to_centred(model.theta), linalg.block_diag(*bases))

    def recentred(self) -> "GLMEngine | None":
        return None if self.optimum is None else replace(self, centre=self.optimum)

    def precise(self) -> "GLMEngine":
        return replace(self, is_precise=True)

    def loss(self, sample: Sample) -> tuple[Loss, Array]:
        return loss_of(self.model, self.geometry, sample)

    def minimum(self, loss: Loss, exact: bool = True) -> Minimum:
        penalty = self.model.penalties(loss.weights.sum())
        with np.errstate(all="ignore"):
            tolerance = _EXACT_FIT_TOLERANCE if exact else _LINEARISED_FIT_TOLERANCE
            return minimise(loss, penalty, self.start, self.typical_basis, tolerance)

    def params(self, theta: Array) -> Array:
        """Convert centred coefficients (..., outputs, design columns) to (..., params)."""
        return self.model.params(self.geometry.to_raw(theta))

    def params_changed_by(self, directions: Array) -> Array:
        """Return a mask of the parameters that change along any of the directions (columns)."""
        if not directions.shape[1]:
            return np.zeros(self.model.positions.size, dtype=bool)
        moved = np.abs(self.params(directions.T.reshape(-1, *self.start.shape)))
        spread = np.linalg.norm(
            self.params(self.typical_basis.T.reshape(-1, *self.start.shape)), axis=0
        )
        return (moved > _LEAST_SHARE_OF_A_LOST_PARAM * spread).any(axis=0)

    def fit(self, sample: Sample, log: FitLog) -> Array:
        minimum = self.minimum(self.loss(sample)[0])
        return np.where(self.params_changed_by(minimum.flat), np.nan, self.params(minimum.theta))

    def sample_fit(self, sample: Sample, exact: bool) -> SampleFit:
        """Fit the sample or, if recentred, tilt its loss to have its minimum at `centre`."""
        loss, weights = self.loss(sample)
        penalty = self.model.penalties(loss.weights.sum())
        if self.centre is None:
            minimum = self.minimum(loss, exact)
        else:
            minimum = tilted_to(self.centre, loss, penalty, self.typical_basis)
        basis_in_params = self.params(minimum.basis.T.reshape(-1, *self.start.shape))
        lost = self.params_changed_by(minimum.flat)
        return SampleFit(
            self.model,
            sample,
            loss,
            weights,
            penalty,
            minimum,
            basis_in_params,
            lost,
            self.geometry.is_well_conditioned,
        )

    def resampler(
        self, sample: Sample, log: FitLog, exact: bool, own_fit: Array | None = None
    ) -> Resampler:
        fit = self.sample_fit(sample, exact)
        kind = BalancedResampler if self.model.balanced else GLMResampler
        if not self.is_precise:
            return kind(fit, exact)
        return _WithoutLostLevels(kind(fit, exact, True, _EXACT_FIT_TOLERANCE), fit)

    @property
    def has_cheap_deletions(self) -> bool:
        return not self.model.balanced  # balanced class weights change with each deletion

    def deleter(self, sample: Sample, log: FitLog) -> Deleter:
        if self.model.balanced:
            return Engine.deleter(self, sample, log)
        return newton_deleter(self.sample_fit(sample, exact=True))

    def cluster_sums(self, sample: Sample) -> ClusterSums | None:
        if not can_store_sums(sample.base.size, self.start.size):
            return None
        fit = self.sample_fit(sample, exact=True)
        hessians, scores = map(np.concatenate, zip(*UnitSums(fit).of(slice(None)), strict=True))
        return ClusterSums(hessians, fit.basis_in_params[None], scores)


@dataclass(frozen=True)
class _WithoutLostLevels:
    """Gives NaN for the coefficients that only a replicate's rows of weight zero determine."""

    inner: Resampler
    fit: SampleFit

    def deviations(self, noise: Noise, log: FitLog) -> Array:
        fit, deviations = self.fit, self.inner.deviations(noise, log)
        basis = fit.minimum.basis
        for deviation, own in zip(deviations, noise.of().T, strict=True):
            if (rows := np.flatnonzero(fit.sample.per_row(fit.sample.base + own) == 0)).size:
                part = fit.loss[rows]
                lost = basis.T @ part.hessian(part.at(fit.minimum.point.theta)) @ basis
                deviation[undetermined_by(np.eye(len(lost)) - lost, fit.basis_in_params)] = np.nan
        return deviations
