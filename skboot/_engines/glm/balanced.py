"""Resamples of a classifier that balances its classes."""

from dataclasses import replace

import numpy as np

from skboot._data.matrices import group_sums
from skboot._data.noise import Noise
from skboot._data.rows import Sample
from skboot._engines.base import FitLog
from skboot._engines.glm.model import balanced_factors
from skboot._engines.glm.resampler import GLMResampler
from skboot._engines.glm.sample_fit import SampleFit
from skboot._typing import Array


class BalancedResampler:
    """With `class_weight="balanced"`, each resample weights the classes by its own totals.

    The change in the class weights is multiplied into the counts, which `GLMResampler` then fits.
    """

    def __init__(
        self,
        fit: SampleFit,
        exact: bool,
        is_total_fixed: bool = False,
        tolerance: float | None = None,
    ) -> None:
        self._is_total_fixed = is_total_fixed
        assert fit.model.classes is not None
        sample, n_classes = fit.sample, fit.model.classes.size
        units = sample.per_row(np.arange(sample.base.size))
        codes = fit.model.class_codes(sample.rows)
        # A cell holds one unit's rows of one class, so that a single count serves them all.
        cells, cell_of_row = np.unique(units * n_classes + codes, return_inverse=True)
        self._unit, self._class = np.divmod(cells, n_classes)
        self._cell_weights = np.bincount(cell_of_row, sample.rows.weight_or_ones)
        self._base, self._n_classes = sample.base[self._unit, None], n_classes
        self._base_factors, self._sample = self._factors(self._base), sample
        if sample.unit_of_row is not None:
            fit = _regrouped(fit, cell_of_row, self._base[:, 0])
        self._inner = GLMResampler(fit, exact, is_total_fixed=True, tolerance=tolerance)

    def _factors(self, counts: Array) -> Array:
        """Return the class weights, (classes, resamples), for counts (cells, resamples)."""
        weighted = counts * self._cell_weights[:, None]
        return balanced_factors(group_sums(weighted, self._class, self._n_classes))

    def deviations(self, noise: Noise, log: FitLog) -> Array:
        counts = self._sample.base[:, None] + noise.of()
        if not self._is_total_fixed:
            counts = self._sample.with_fixed_total(counts)
        counts = counts[self._unit]
        with np.errstate(invalid="ignore"):
            counts *= (self._factors(counts) / self._base_factors)[self._class]
        return self._inner.deviations(Noise(counts - self._base), log)


def _regrouped(fit: SampleFit, unit_of_row: Array, base: Array) -> SampleFit:
    """Return the same fit with new units, and its rows sorted by them."""
    order = np.argsort(unit_of_row, kind="stable")
    loss = fit.loss[order]
    return replace(
        fit,
        sample=Sample(fit.sample.rows[order], base, unit_of_row[order]),
        loss=loss,
        weights=fit.weights[order],
        minimum=replace(fit.minimum, point=loss.at(fit.minimum.point.theta)),
    )
