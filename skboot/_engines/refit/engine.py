"""The engine for any estimator: a fresh clone is fitted for each replicate."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import sklearn
from sklearn.exceptions import ConvergenceWarning

from skboot._data.geometry import Geometry, column_scales
from skboot._data.matrices import as_float, stored_width, weighted_gram
from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._engines.base import Behaviour, Deleter, Engine, FitLog, Resampler, without_each
from skboot._engines.linearisation import Linearisation
from skboot._engines.refit.whitening import Whitening
from skboot._recording import recorded_warnings
from skboot._typing import Array
from skboot._wrapped import fitting
from skboot._wrapped.alignment import Components, align_when_fitted
from skboot._wrapped.cluster_ids import IdSource, repeat_clusters
from skboot._wrapped.target import Target
from skboot.tuning._costs import Costs, nominal_refit_costs

# A direction is absent from rows that hold less than this share of its sum of squares in the full
# data. A judgement: far above rounding error, and far below the share of one row in a million.
_WEIGHT_SHARE_OF_AN_ABSENT_DIRECTION = 1e-9
# A count is base + noise with the noise in float32, so a zero count comes out as about 1e-7 of the
# base. A judgement: above that error for bases up to 1,000, and far below a count of 1.
_COUNT_OF_AN_ABSENT_ROW = 1e-4


@dataclass(frozen=True)
class Directions:
    """The directions of the coefficients that a fit's rows leave undetermined.

    A solver returns arbitrary values along them, as for the dummy of a level that a resample lacks.
    Those values must not count as variation between replicates.
    """

    linearisation: Linearisation
    geometry: Geometry
    index: Array  # (outputs, design columns): the position of each coefficient
    can_be_lost: bool  # whether a resample can lack a direction that the data span

    def absent(self, rows: Rows, weights: Array) -> Array:
        """Return the centred directions (columns) that the full data span but these rows don't."""
        basis = self.geometry.whitener
        gram = weighted_gram(self.geometry.augment(self.linearisation.design(rows)), weights)
        values, vectors = np.linalg.eigh(basis.T @ gram @ basis)
        return basis @ vectors[:, values < _WEIGHT_SHARE_OF_AN_ABSENT_DIRECTION]

    def mask(self, params: Array, rows: Rows, weights: Array) -> None:
        """Set to NaN, in place, the parameters that change along an absent direction."""
        touched = self.geometry.raw_directions(self.absent(rows, weights)).any(axis=0)
        params[self.index[:, touched]] = np.nan

    def clean(self, deviation: Array, rows: Rows, weights: Array) -> None:
        """Remove from a deviation, in place, its parts along null and absent directions."""
        geometry = self.geometry
        if not np.isfinite(deviation).all() or not (self.can_be_lost or geometry.null.size):
            return
        blocks = geometry.to_centred(deviation[self.index])
        blocks -= (blocks * column_scales(geometry.gram) ** 2) @ geometry.null @ geometry.null.T
        if self.can_be_lost:
            absent = self.absent(rows, weights)
            blocks -= blocks @ geometry.gram @ absent @ absent.T
        deviation[self.index] = geometry.to_raw(blocks)


@dataclass(frozen=True)
class RefitEngine(Engine):
    template: Any  # unfitted
    target: Target
    n_params: int
    classes: Array | None
    fit_params: dict[str, Any] = field(default_factory=dict)  # the same for every row
    is_pipeline: bool = False
    repeats_rows: bool = False  # rather than passing counts as weights
    behaviour: Behaviour = Engine.behaviour
    directions: Directions | None = None
    whitening: Whitening | None = None
    cluster_ids: tuple[IdSource, ...] = ()  # renumbered in each copy of a cluster
    components: tuple[Components, ...] = ()
    iteration_limits: dict[str, int] = field(default_factory=dict)  # for solvers that have none
    config: dict[str, Any] = field(default_factory=sklearn.get_config)  # workers don't inherit it

    solves_singly = True

    def behaving(self, **traits: Any) -> "RefitEngine":
        """Return a copy in whose `behaviour` these fields are replaced."""
        return replace(self, behaviour=replace(self.behaviour, **traits))

    def nominal_costs(self, rows: Rows, n_units: int, n_params: int, paper_draws: bool) -> Costs:
        return nominal_refit_costs(n_units, len(rows) / n_units * (stored_width(rows.X) + 1))

    def fit_counts(
        self, rows: Rows, counts: Array, log: FitLog, unit_of_row: Array | None = None
    ) -> Array:
        """Return the parameters of a fit in which row i counts `counts[i]` times.

        If the fit fails they are all NaN. Its errors and warnings go to `log`.
        """
        rows, weights = self._expand(rows, counts, unit_of_row)
        with recorded_warnings() as caught:
            try:
                params = self._fit(rows, weights, log)
            except Exception as error:
                log.messages[_first_line(error)] += 1
                params = np.full(self.n_params, np.nan)
        noted = [w for w in caught if not isinstance(w, _WARNINGS_GIVEN_BY_THE_FULL_FIT)]
        is_unconverged = any(type(w).__name__ in _CONVERGENCE_WARNING_NAMES for w in noted)
        if is_unconverged and self.iteration_limits:  # the user asked for a finished fit
            limit = max(self.iteration_limits.values())
            log.messages[f"the solver was still going after {limit:,} iterations"] += 1
            return np.full(self.n_params, np.nan)
        log.n_unconverged += is_unconverged
        log.messages.update({_first_line(w) for w in noted})
        return params

    def _expand(
        self, rows: Rows, counts: Array, unit_of_row: Array | None
    ) -> tuple[Rows, Array | None]:
        """Return the rows and weights that stand for the counts, by repeating or by weighting.

        The rows are a copy, which the estimator is free to overwrite.
        """
        if rows.weight is not None and not self.is_pipeline:
            # Rows of zero weight were kept only to count as members of their stratum.
            counts = counts * (rows.weight > 0)
        if not self.repeats_rows:
            kept = np.flatnonzero(counts > _COUNT_OF_AN_ABSENT_ROW)
            rows = rows[kept]
            return rows, counts[kept] * rows.weight_or_ones
        counts = np.rint(counts).astype(np.intp)
        if unit_of_row is not None:
            rows = repeat_clusters(rows, unit_of_row, counts, self.cluster_ids)
        else:
            rows = rows[np.repeat(np.arange(len(rows)), counts)]
        return rows, rows.weight

    @cached_property
    def _seed_names(self) -> list[str]:
        return list(fitting.settings_named(fitting.fresh_copy(self.template), "random_state"))

    def fitted(self, rows: Rows, weights: Array | None, log: FitLog) -> Any:
        """Return a clone with new random seeds, fitted to rows that it may overwrite."""
        model = fitting.fresh_copy(self.template)
        seeds = {name: int(log.rng.integers(2**31)) for name in self._seed_names}
        fitting.apply_settings(model, seeds)
        fitting.apply_settings(model, self.iteration_limits)
        align_when_fitted(model, self.components)
        X = as_float(rows.X) if rows.native is None else rows.native
        X = X if self.whitening is None else self.whitening.columns(X)
        y = rows.y if rows.native_y is None else rows.native_y
        params = self.fit_params | rows.fit_params
        if self.is_pipeline:  # `rows.weight` is the last step's; the pipeline gets the user's own
            weights = params.pop("sample_weight", None)
        fitting.fit(model, X, y, weights, params)
        if self.classes is not None and not np.array_equal(model.classes_, self.classes):
            raise ValueError("a class was missing")
        return model

    def _fit(self, rows: Rows, weights: Array | None, log: FitLog) -> Array:
        quick = {"assume_finite": not self.is_pipeline, "skip_parameter_validation": True}
        with sklearn.config_context(**self.config | quick):
            values = self.target.read(self.fitted(rows, weights, log))
        if values.size != self.n_params:
            raise ValueError(f"it gave {values.size} parameters, not {self.n_params}")
        values = np.where(np.isfinite(values), values, np.nan)
        return values if self.whitening is None else self.whitening.raw(values)

    def fit(self, sample: Sample, log: FitLog) -> Array:
        counts = np.ones(len(sample.rows)) if self.repeats_rows else sample.per_row(sample.base)
        params = self.fit_counts(sample.rows, counts, log, sample.unit_of_row)
        return params + self._lost(sample)

    def own_fit(self, sample: Sample, log: FitLog) -> Array:
        return self.fit_counts(sample.rows, sample.per_row(sample.base), log, sample.unit_of_row)

    def deleter(self, sample: Sample, log: FitLog) -> Deleter:
        # Shifts are taken from a refit of all units. Taken from the user's fit, any gap between
        # those two would enter the jackknife once for each unit.
        seed, own_fit = int(log.rng.integers(2**63)), self.own_fit(sample, log)
        return _RefitDeleter(self.resampler(sample, log, True, own_fit), sample.base.size, seed)

    def deletions_at_once(self, n_units: int) -> int:
        return 1

    def n_rows_fitted(self, counts: Array) -> int:
        return round(counts.sum()) if self.repeats_rows else counts.size

    def _lost(self, sample: Sample) -> Array:
        """Return NaN for each parameter that the sample can't estimate, and 0 for the others."""
        lost = np.zeros(self.n_params)
        if self.directions is not None:
            self.directions.mask(lost, sample.rows, sample.row_weights)
        return lost

    def resampler(
        self, sample: Sample, log: FitLog, exact: bool, own_fit: Array | None = None
    ) -> Resampler:
        if own_fit is not None:
            return _RefitResampler(self, sample, own_fit, np.zeros(self.n_params))
        return _RefitResampler(self, sample, self.own_fit(sample, log), self._lost(sample))


@dataclass(frozen=True)
class _RefitResampler:
    engine: RefitEngine
    sample: Sample
    own_fit: Array
    lost: Array

    def deviations(self, noise: Noise, log: FitLog) -> Array:
        engine, sample = self.engine, self.sample
        deviations = np.empty((noise.n_resamples, engine.n_params))
        for deviation, column in zip(deviations, noise.of().T, strict=True):
            counts = sample.per_row(sample.with_fixed_total(sample.base + column))
            deviation[:] = (
                engine.fit_counts(sample.rows, counts, log, sample.unit_of_row) - self.own_fit
            )
            if engine.directions is not None:
                engine.directions.clean(deviation, sample.rows, counts * sample.rows.weight_or_ones)
        return deviations + self.lost


@dataclass(frozen=True)
class _RefitDeleter:
    resampler: Resampler
    n_units: int
    seed: int  # the same for every fit, on any worker

    def __call__(self, units: slice) -> Array:
        log = FitLog(np.random.default_rng(self.seed))
        return self.resampler.deviations(without_each(self.n_units, units), log)


_WARNINGS_GIVEN_BY_THE_FULL_FIT = (FutureWarning, DeprecationWarning, PendingDeprecationWarning)
# By name, since statsmodels has its own and needn't be imported for this.
_CONVERGENCE_WARNING_NAMES = (ConvergenceWarning.__name__, "IterationLimitWarning")


def _first_line(problem: BaseException | str) -> str:
    text = str(problem).strip().partition("\n")[0][:160]
    return f"{type(problem).__name__}: {text}"
