"""Learn from a few little fits which schemes are valid for an estimator."""

from dataclasses import replace

import numpy as np

from skboot._budget import Stage
from skboot._data.rows import Sample
from skboot._engines.base import FitLog
from skboot._engines.refit.engine import RefitEngine
from skboot._engines.refit.pace import FITS_TO_TEST, Pace
from skboot._engines.refit.whitening import Whitening
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array
from skboot._wrapped import fitting
from skboot._wrapped.solvers import tightened

_PAIRS = 3
_LARGEST_NUDGE = 0.05  # of a weight: enough to see steps, too little to see curvature
_MOST_LOPSIDED = 0.15  # the mean of two opposite moves, over their size
_COPIES = 4
# Limits on a gap between two fits, as shares of the move that a change of the counts causes.
_LOOSE_SOLVER = 0.1  # the tight fit and the user's; it adds half a percent to an SE
_UNLIKE_ROWS = 0.05  # weights and repeated rows
_OWN_RANDOMNESS = 0.01  # two seeds
_SHIFT_BY_DOUBLING = 0.5  # each row once and twice
_NEGLIGIBLE_PENALTY = 0.003  # fits with two strengths of it
_FADING = 0.7  # between 1/2 for an effect of order 1/n and 1 for one that lasts
_MOST_COMPOUNDED = 0.1  # the change in an SE, between the probe's size and the data's
_TIGHTENINGS = (1e-6, 1e-2)  # of tol; the second for solvers that can't reach the first
_COUNTS_VARIANCE = 1 / 6  # of counts from 1 to 3, over their squared mean
_LARGEST_SOLVER_ERROR = 0.25  # in SEs; it then adds 3% to one


class _Prober:
    def __init__(
        self, sample: Sample, identified: Array, seed: int, n_rows: int, pace: Pace
    ) -> None:
        self.pace = pace
        self.n_doublings = max(np.log2(n_rows / len(sample.rows)), 1)  # from here to the data
        self.sample, self.identified, self.seed = sample, identified, seed
        self.base = sample.per_row(sample.base)
        self.n_unconverged = 0
        rng = generator(seed, Stream.PROBE, 1)
        size = np.minimum(np.sqrt(self.base), _LARGEST_NUDGE * self.base)
        self.nudges = size * rng.choice([-1, 1], (_PAIRS, self.base.size))
        # As in a resample, the total stays: a fit that scales with it would look smooth otherwise.
        self.nudges -= np.outer(self.nudges.sum(axis=1), self.base / self.base.sum())
        self.counts = rng.integers(1, 4, (2, self.base.size)).astype(np.float64)
        y = sample.rows.y
        if y is not None and y.size == len(y):  # tilts the classes, for "balanced" weights
            self.counts[0, y.ravel() == y.ravel()[0]] += 1

    def fit(self, engine: RefitEngine, counts: Array, seed: int = 0) -> Array:
        log = FitLog(generator(self.seed, Stream.PROBE, 2, seed))
        with self.pace.timing(Stage.TESTS, engine.n_rows_fitted(counts), FITS_TO_TEST):
            params = engine.fit_counts(self.sample.rows, counts, log)
        self.n_unconverged += log.n_unconverged
        if engine.directions is not None:
            replace(engine.directions, are_fragile=False).clean(params, self.sample.rows, counts)
        return params[self.identified]

    def smoothness(self, engine: RefitEngine) -> tuple[bool, Array, Array]:
        """A smooth fit answers opposite nudges with opposite moves."""
        centre = self.fit(engine, self.base)
        up = np.array([self.fit(engine, self.base + n, 1 + i) for i, n in enumerate(self.nudges)])
        down = np.array([self.fit(engine, self.base - n, 9 + i) for i, n in enumerate(self.nudges)])
        movement = _rms((up - down) / 2)
        lopsidedness = _ratios((up + down) / 2 - centre, movement)
        is_stuck = (movement == 0) & (centre != 0)
        is_smooth = not is_stuck.any() and (
            _is_below(lopsidedness, _MOST_LOPSIDED) or self._is_curved(engine, centre)
        )
        return is_smooth, centre, movement

    def _is_curved(self, engine: RefitEngine, centre: Array) -> bool:
        """A lopsidedness that comes from curvature is in proportion to the nudge."""

        def lopsidedness(shrinkage: int) -> Array:
            nudge = self.nudges[0] / shrinkage
            up, down = self.fit(engine, self.base + nudge), self.fit(engine, self.base - nudge)
            return shrinkage * _ratios(up + down - 2 * centre, np.abs(up - down))

        small = lopsidedness(16)
        if not _MOST_LOPSIDED / 10 < np.median(small) < np.inf:  # it is straight between corners
            return False
        return _is_below(_ratios(lopsidedness(32) - small, small), 0.1)

    def is_smooth_in_rows(self, engine: RefitEngine) -> bool:
        """Without weights, the smallest nudge is one of several copies of a row."""
        copies = np.full(self.base.size, _COPIES)
        centre = self.fit(engine, copies)
        nudges = [np.roll(np.r_[1, -1, np.zeros(copies.size - 2)], 2 * i) for i in range(2)]
        up, down = ([self.fit(engine, copies + s * nudge) for nudge in nudges] for s in (1, -1))
        movement = _rms(np.subtract(up, down) / 2)
        lopsidedness = _ratios(np.add(up, down) / 2 - centre, movement)
        return bool(movement.all()) and _is_below(lopsidedness, 2 * _MOST_LOPSIDED)

    def tighten(self, engine: RefitEngine) -> tuple[RefitEngine, Array] | None:
        """The most precise solver that finishes, and its fit, which is NaN if none does."""
        # Without `coef_`, as in boosting, `tol` and `max_iter` are part of the model.
        if not hasattr(engine.target.parts_of(engine.target.wrapped).model, "coef_"):
            return None
        for factor in _TIGHTENINGS:
            if (template := tightened(engine.template, factor)) is None:
                return None
            tight = replace(engine, template=template)
            if not _has_failed(optimum := self.fit(tight, self.base)):
                break
        return tight, optimum

    def rough_errors(self, engine: RefitEngine) -> Array:
        """About the full data's SEs, from moves that are large enough for a fit with steps."""
        first, second = (self.fit(engine, counts * self.base / 2) for counts in self.counts)
        return np.abs(first - second) / np.sqrt(2 * _COUNTS_VARIANCE * self.base.mean())

    def weights_fault(self, engine: RefitEngine) -> str | None:
        plain = self.fit(engine, np.ones(self.base.size))
        weighted = np.array([self.fit(engine, counts) for counts in self.counts])
        repeating = replace(engine, repeats_rows=True)
        repeated = np.array([self.fit(repeating, counts) for counts in self.counts])
        if _is_below(_ratios(weighted - repeated, _rms(repeated - plain)), _UNLIKE_ROWS):
            return None
        if (weighted == plain).all():
            return "accepts sample_weight but ignores it"
        return "treats sample_weight unlike repeated rows"

    def needs_all_rows(self, engine: RefitEngine) -> str | None:
        """SB compares fits of different sizes, so neither size nor chance may matter."""
        ones = np.ones(self.base.size)
        plain = self.fit(engine, ones)
        movement = self._movement(engine, plain, 1)
        is_random = bool(fitting.settings_named(engine.template, "random_state"))
        # Such noise shrinks more slowly than sampling error, so even a little of it here counts.
        if is_random and not _is_below(
            _ratios(self.fit(engine, ones, 1) - plain, movement), _OWN_RANDOMNESS
        ):
            return "has randomness of its own, which doesn't shrink as sampling error does"
        if not engine.repeats_rows:
            return None
        doubled = self.fit(engine, 2 * ones)
        is_in_place = _is_below(_ratios(doubled - plain, movement), _SHIFT_BY_DOUBLING)
        if not is_in_place or self._compounds(engine, movement, self._movement(engine, doubled, 2)):
            return "gives another answer when every row is doubled, as a penalty on the sum does"
        return None

    def _compounds(self, engine: RefitEngine, single: Array, double: Array) -> bool:
        """Whether the spread changes with every doubling up to N, as with a shrinking bandwidth."""
        if _is_below(_ratios(double - single, single) * self.n_doublings, _MOST_COMPOUNDED):
            return False
        fourfold = self._movement(engine, self.fit(engine, np.full(self.base.size, 4)), 4)
        # An effect of order 1/n halves each time, and so fades as subsamples grow.
        first, second = (
            _rms(_ratios(step, single)[:, None]) for step in (double - single, fourfold - double)
        )
        return not second < _FADING * first

    def _movement(self, engine: RefitEngine, centre: Array, copies: int) -> Array:
        return _rms(
            np.array([self.fit(engine, copies * counts) for counts in self.counts]) - centre
        )


def probe(
    engine: RefitEngine,
    sample: Sample,
    point: Array,
    identified: Array,
    seed: int,
    n_rows: int,
    pace: Pace,
    whitening: Whitening | None,
) -> RefitEngine:
    """The engine with its behaviour. The fits depend on the data and the seed alone."""
    prober = _Prober(sample, identified, seed, n_rows, pace)
    if engine.repeats_rows:
        centre = prober.fit(engine, np.ones(len(sample.rows)))
        is_smooth = prober.is_smooth_in_rows(engine)
        engine = engine.behaving(weights_fault="doesn't take sample_weight", is_smooth=is_smooth)
    else:
        engine, centre = _whitened(prober, engine, whitening) or _probe_weighted(prober, engine)
    if (point[identified] == 0).any() or (centre == 0).any():
        selects = "sets coefficients to exactly zero, and a subsample would zero different ones"
        return engine.behaving(needs_all_rows=selects)
    if engine.behaviour.fault:
        return engine.behaving(needs_all_rows=prober.needs_all_rows(engine))
    return engine


def _whitened(
    prober: _Prober, engine: RefitEngine, whitening: Whitening | None
) -> tuple[RefitEngine, Array] | None:
    """If it is smooth on whitened columns, and neither its penalty nor its fit depends on them."""
    if whitening is None:
        return None
    plain, strong = (
        replace(engine, template=template, whitening=whitening)
        for template in (engine.template, whitening.with_stronger_penalty(engine.template))
    )
    fits, penalised = (
        np.array([prober.fit(each, counts * prober.base / 2) for counts in prober.counts])
        for each in (plain, strong)
    )
    move = np.abs(fits[0] - fits[1])
    if not _is_below(_ratios(penalised - fits, move), _NEGLIGIBLE_PENALTY):
        return None
    found, optimum = _probe_weighted(prober, plain)
    centre, gap = prober.fit(engine, prober.base), np.zeros(prober.identified.size)
    errors = move / np.sqrt(2 * _COUNTS_VARIANCE * prober.base.mean())
    if found.behaviour.fault or not np.median(_ratios(centre - optimum, errors)) < 1:
        return None
    gap[prober.identified] = np.nan_to_num(optimum - centre)
    return found.behaving(is_tightened=True, solver_gap=gap), centre


def _probe_weighted(prober: _Prober, engine: RefitEngine) -> tuple[RefitEngine, Array]:
    """For an estimator that takes weights. Also returns its fit on the probe's sample."""
    is_smooth, centre, movement = prober.smoothness(engine)
    loose = engine.behaving(is_smooth=is_smooth)
    tight, optimum = prober.tighten(engine) or (None, centre)
    if tight is None or _has_failed(optimum):
        is_stuck = tight is not None and bool(engine.iteration_limits)
        return _with_weights_checked(prober, loose.behaving(is_solver_stuck=is_stuck)), centre

    gap = np.zeros(prober.identified.size)
    gap[prober.identified] = np.nan_to_num(optimum - centre)
    tight = tight.behaving(is_tightened=True, solver_gap=gap, is_smooth=is_smooth)
    if not (is_smooth and _is_below(_ratios(optimum - centre, movement), _LOOSE_SOLVER)):
        n_unconverged = prober.n_unconverged
        if prober.smoothness(tight)[0]:
            return _with_weights_checked(prober, tight.behaving(is_smooth=True)), centre
        if prober.n_unconverged > n_unconverged:  # no better a guide than the user's solver
            return _with_weights_checked(prober, loose), centre
        # A tighter tol doesn't end SGD's noise, which TB measures as part of the estimator.
        is_near = _is_near(centre, optimum, prober.rough_errors(tight))
        if not is_near and not prober.needs_all_rows(tight):
            return _with_weights_checked(prober, tight.behaving(is_smooth=False)), centre
    loose = _with_weights_checked(prober, loose)
    is_solver_at_fault = loose.behaviour.weights_fault and not prober.weights_fault(tight)
    return tight if is_solver_at_fault else loose, centre


def _with_weights_checked(prober: _Prober, engine: RefitEngine) -> RefitEngine:
    fault = prober.weights_fault(engine)
    return replace(engine.behaving(weights_fault=fault), repeats_rows=True) if fault else engine


def _is_near(params: Array, optimum: Array, errors: Array) -> bool:
    """By the median, since a piecewise-linear loss can leave one parameter's optimum open."""
    ratios = _ratios(params - optimum, errors)
    return not ratios.size or bool(np.median(ratios) < _LARGEST_SOLVER_ERROR)


def _has_failed(params: Array) -> bool:
    return bool(params.size and np.isnan(params).all())


def _rms(values: Array) -> Array:
    return np.sqrt((np.atleast_2d(values) ** 2).mean(axis=0))


def _ratios(errors: Array, movement: Array) -> Array:
    size = _rms(errors)
    with np.errstate(all="ignore"):
        return np.where(size == 0, 0, size / movement)


def _is_below(ratios: Array, limit: float) -> bool:
    """A few parameters may have moved little by chance. A failed fit (NaN) is not below."""
    if not ratios.size:
        return True
    return bool(np.median(ratios) < limit and np.quantile(np.minimum(ratios, 1e9), 0.9) < 3 * limit)
