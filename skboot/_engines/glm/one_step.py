"""The batched engine for one-step logistic regression."""

from dataclasses import dataclass, replace

import numpy as np

from skboot._data.matrices import as_float
from skboot._data.noise import Noise
from skboot._data.rows import Sample
from skboot._engines.base import Behaviour, Engine, FitLog, Resampler
from skboot._engines.glm.batched import ConvexGLM
from skboot._engines.glm.engine import GLMEngine
from skboot._engines.glm.families import Binomial
from skboot._engines.glm.model import glm_of
from skboot._engines.glm.optimum import examine_optimum
from skboot._engines.glm.resampler import GLMResampler
from skboot._engines.linearisation import Fitted, Optimum, PilotSample
from skboot._estimators.one_step import OneStepLogisticRegression, pilot_counts, pilot_order
from skboot._typing import Array

# A resample's pilot fit stops at a step of this size, relative to a typical move. A judgement, the
# same as for any exact replicate: that step is still taken, and leaves about its square.
_ONE_STEP_PILOT_TOLERANCE = 3e-3
# For conjugate gradients in the single Newton step. A judgement: no later step corrects its error,
# so it is solved far more precisely than an SE needs.
_ONE_STEP_RELATIVE_RESIDUAL = 1e-6


class OneStep(ConvexGLM):
    """The linearisation of `OneStepLogisticRegression`: an unpenalised logistic regression's."""

    # A judgement: with more units, the error that the pilot fit leaves is negligible beside the SE.
    most_units_for_tb = 20_000
    note_on_disk = "On data on disk, Newton's steps run on to the optimum."

    def examine(self, pilot: PilotSample) -> Optimum:
        found = examine_optimum(self, pilot)
        assert isinstance(found.engine, GLMEngine)
        # The estimator stops short of the optimum by design, so that gap isn't reported.
        return replace(found, engine=OneStepEngine(found.engine), gap=None)

    def behaviour_of_refits(self, probed: Behaviour) -> Behaviour:
        """Call the fit smooth: it jumps when other rows enter its pilot, but only slightly."""
        return probed.of_solver_alone(is_smooth=True)


def read_one_step(fitted: Fitted) -> ConvexGLM | None:
    estimator = fitted.estimator
    if type(estimator) is not OneStepLogisticRegression or not fitted.rows.X.shape[1]:
        return None
    classes = estimator.classes_
    return OneStep.of(glm_of(estimator, Binomial(classes), 0.0, classes=classes))


@dataclass(frozen=True)
class OneStepEngine(Engine):
    """The engine for an estimator that makes a pilot fit and then one Newton step on all rows.

    Under TB on small, unclustered data, each resample repeats both. Otherwise the step is taken to
    end at the optimum, and replicates are those of an ordinary logistic regression.
    """

    optimum: GLMEngine

    def recentred(self) -> "OneStepEngine | None":
        inner = self.optimum.recentred()
        return None if inner is None else OneStepEngine(inner)

    def fit(self, sample: Sample, log: FitLog) -> Array:
        return self.optimum.fit(sample, log)

    def resampler(
        self, sample: Sample, log: FitLog, exact: bool, own_fit: Array | None = None
    ) -> Resampler:
        is_small = sample.base.sum() <= OneStep.most_units_for_tb and sample.unit_of_row is None
        if own_fit is None or not is_small:
            return self.optimum.resampler(sample, log, exact)
        fit = self.optimum.sample_fit(sample, exact=True)
        order = pilot_order(as_float(sample.rows.X), fit.loss.response[0])
        offset = self.optimum.params(fit.minimum.point.theta) - self.optimum.params(
            self.optimum.start
        )
        return _PilotResampler(GLMResampler(fit, exact=True), order, offset)


@dataclass(frozen=True)
class _PilotResampler:
    """For each resample, it fits that resample's own pilot rows, then takes one Newton step."""

    solver: GLMResampler
    order: Array  # the order of the rows in which the pilot's are evenly spaced
    offset: Array  # (params,): the optimum, from which `solver` measures, less the point fit

    def deviations(self, noise: Noise, log: FitLog) -> Array:
        fit = self.solver.fit
        if not fit.minimum.basis.size:
            return self.solver.deviations(noise, log)
        base, row_weights = fit.sample.base[:, None], fit.weights[:, None]
        weights = (base + noise.of()) * row_weights
        pilots = np.empty_like(weights)
        pilots[self.order] = pilot_counts(weights[self.order])
        pilots *= weights.sum(axis=0) / pilots.sum(axis=0) / row_weights
        with np.errstate(all="ignore"):
            start, drift = self.solver.equations(Noise(pilots - base)).solve(
                _ONE_STEP_PILOT_TOLERANCE
            )
            start[:, drift.any(axis=0)] = 0
            equations = self.solver.equations(noise)
            moves = start + equations.newton_step(*equations.at(start), _ONE_STEP_RELATIVE_RESIDUAL)
        deviations = moves.T @ fit.basis_in_params + self.offset
        deviations[:, fit.lost] = np.nan
        if drift.any():
            deviations[drift.any(axis=0)] = np.nan
            log.messages["the pilot's classes were separated"] += int(drift.any(axis=0).sum())
        return deviations
