"""A GLM's fit to one sample at its base weights, from which all its resamples start."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skboot._data.rows import Sample
from skboot._engines.glm.loss import Loss
from skboot._engines.glm.minimum import Minimum
from skboot._engines.glm.model import GLM
from skboot._typing import Array, Matrix

# A unit's count is zero with probability about 1/2 at the most, so a resample loses a class that
# this many units hold with probability about 2^-40, or 1e-12, at the most.
_UNITS_THAT_KEEP_A_CLASS = 40
# A class whose counts add up to less is absent. Counts in float32 miss zero by about 1e-7 of their
# base, and one that is present has a count of about 1 or more.
COUNT_OF_ABSENT_CLASS = 1e-3


@dataclass(frozen=True)
class SampleFit:
    model: GLM
    sample: Sample
    loss: Loss
    weights: Array  # of each row, for a count of one
    penalty: Array
    minimum: Minimum
    basis_in_params: Array  # (k, params): the change in the parameters along each basis vector
    lost: Array  # parameters that this sample can't estimate
    is_well_conditioned: bool

    @cached_property
    def float32_design(self) -> Matrix:
        return self.loss.design.astype(np.float32)


def penalty_shares(fit: SampleFit, is_total_fixed: bool) -> Array | None:
    """Return the units' shares s, such that a resample multiplies the penalty by 1 + s'noise.

    None means that every resample has the sample's own penalty.
    """
    sample = fit.sample
    if not fit.penalty.any():
        return None
    weights = fit.weights if fit.model.penalty_per_weight else sample.rows.penalty_weight
    if weights is not None:
        totals = sample.per_unit(weights)
        return totals / (sample.base @ totals)
    # Scaling the penalty up has the effect of `Sample.with_fixed_total`, without dense counts.
    return None if is_total_fixed else np.full(sample.base.size, 1 / sample.base.sum())


def rare_class_members(model: GLM, sample: Sample) -> list[Array]:
    """For each class that a resample might lose, return the units that hold it."""
    if model.classes is None:
        return []
    codes, units = model.class_codes(sample.rows), sample.per_row(np.arange(sample.base.size))
    rare = np.arange(model.classes.size)
    if sample.unit_of_row is None:
        rare = rare[np.bincount(codes, minlength=rare.size) < _UNITS_THAT_KEEP_A_CLASS]
    holders = [np.bincount(units[codes == code]).nonzero()[0] for code in rare]
    return [members for members in holders if members.size < _UNITS_THAT_KEEP_A_CLASS]
