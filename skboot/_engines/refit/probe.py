"""Learn from a few fits to a small sample which schemes are valid for an estimator.

A nudge is a small random change of the rows' weights. A parameter's movement is the root mean
square change that nudges or random counts cause in it, and is the scale on which gaps between fits
are judged. The asymmetry of fits f at opposite nudges is |f(+) + f(-) - 2 f(0)| over |f(+) - f(-)|,
which is near zero if the fit is a smooth function of the weights.
"""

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

# A judgement: each pair costs two fits, and with fewer a parameter may barely move by chance.
_NUDGE_PAIRS = 3
# As a share of the weight. A judgement: a smaller nudge may cross no kink of a non-smooth fit, and
# a larger one makes a smooth fit's curvature look like a kink.
_LARGEST_RELATIVE_NUDGE = 0.05
# A judgement: three times the nudge, which is the order of the asymmetry that curvature causes. A
# lower limit rejects smooth fits, and a higher one passes non-smooth ones.
_LARGEST_SMOOTH_ASYMMETRY = 0.15
# Curvature gives a nudge and its half the same asymmetry for their size, to within this share. A
# judgement: a lower limit trips on the solver's error, and a higher one passes kinks.
_LARGEST_CHANGE_IN_SCALED_ASYMMETRY = 0.1
# Without weights, a nudge adds or removes one of about so many copies of a row. A judgement: more
# copies make the nudge finer, but every fit larger.
_ROW_COPIES_FOR_NUDGES = 4
# Such a nudge moves a median by sqrt(24) / 2 = 2.4 copies, so it mostly crosses a row or two.
_ROWS_IN_A_NUDGE = 24
# A judgement: a lower limit takes a solver's error for a step, and a higher one misses steps that
# are small beside a little sample's error, but not beside that of all rows.
_SMALLEST_STEP_PER_MOVEMENT = 0.05

# The next five limit the gap between two fits that should agree, as a share of the movement.
_LARGEST_GAP_TO_TIGHT_FIT = 0.1  # an independent error of this size adds 0.1^2 / 2 = 0.5% to an SE
# These four are judgements. Lower limits would take a solver's error for a fault, which costs time;
# higher ones would allow a scheme or a shortcut that biases the SEs.
_LARGEST_GAP_TO_REPEATED_ROWS = 0.05
_LARGEST_GAP_BETWEEN_SEEDS = 0.01
_LARGEST_GAP_TO_DOUBLED_ROWS = 0.5
_LARGEST_GAP_TO_STRONGER_PENALTY = 0.003

# The relative change in an SE over all doublings from the probe's size to the data's. A judgement:
# a lower limit sends more estimators to TB, and a higher one lets SB be that far off.
_LARGEST_COMPOUNDED_SE_CHANGE = 0.1
# The second doubling's effect over the first's is 1/2 for an effect of order 1/n, and 1 for one
# that lasts. This is about their geometric mean.
_LARGEST_RATIO_OF_A_FADING_EFFECT = 0.7
# A judgement: the first takes a usual tol of 1e-4 to 1e-10, which leaves no error that matters. The
# second is for solvers that can't finish at the first.
_TOL_FACTORS_TRIED = (1e-6, 1e-2)
_PROBE_COUNTS_RELATIVE_VARIANCE = 1 / 6  # counts of 1, 2 or 3 have variance 2/3 and mean 2
_LARGEST_SOLVER_ERROR_IN_SES = 0.25  # an independent error of this size adds 3% to an SE
_IGNORES_WEIGHTS = "accepts sample_weight but ignores it"


class _Prober:
    """One small sample with fixed nudges and random counts, on which engines are tested."""

    def __init__(
        self, sample: Sample, identified: Array, seed: int, n_rows: int, pace: Pace
    ) -> None:
        self.pace = pace
        self.n_doublings = max(np.log2(n_rows / len(sample.rows)), 1)  # from here to the data
        self.sample, self.identified, self.seed = sample, identified, seed
        self.base = sample.per_row(sample.base)
        self.n_unconverged = 0
        rng = generator(seed, Stream.PROBE, 1)
        size = np.minimum(np.sqrt(self.base), _LARGEST_RELATIVE_NUDGE * self.base)
        self.nudges = size * rng.choice([-1, 1], (_NUDGE_PAIRS, self.base.size))
        # The total weight stays fixed, as in a resample. Otherwise a non-smooth fit that also
        # scales with the total would look smooth.
        self.nudges -= np.outer(self.nudges.sum(axis=1), self.base / self.base.sum())
        self.counts = rng.integers(1, 4, (2, self.base.size)).astype(np.float64)
        y = sample.rows.y
        # One class is made more frequent, which shows if "balanced" class weights ignore counts.
        if y is not None and y.size == len(y):
            self.counts[0, y.ravel() == y.ravel()[0]] += 1

    def fit(self, engine: RefitEngine, counts: Array, seed: int = 0) -> Array:
        """Return the identified parameters at these counts. Equal seeds give equal randomness."""
        log = FitLog(generator(self.seed, Stream.PROBE, 2, seed))
        with self.pace.timing(Stage.TESTS, engine.n_rows_fitted(counts), FITS_TO_TEST):
            params = engine.fit_counts(self.sample.rows, counts, log)
        self.n_unconverged += log.n_unconverged
        if engine.directions is not None:
            replace(engine.directions, can_be_lost=False).clean(params, self.sample.rows, counts)
        return params[self.identified]

    def smoothness(self, engine: RefitEngine) -> tuple[bool, Array, Array]:
        """Return whether the fit is smooth, the fit at the base weights, and its movement.

        A smooth fit changes by opposite amounts under opposite nudges. A nonzero parameter that
        doesn't change at all, as a median may not, shows that the fit is non-smooth.
        """
        centre = self.fit(engine, self.base)
        up = np.array([self.fit(engine, self.base + n, 1 + i) for i, n in enumerate(self.nudges)])
        down = np.array([self.fit(engine, self.base - n, 9 + i) for i, n in enumerate(self.nudges)])
        movement = _rms((up - down) / 2)
        asymmetry = _ratios((up + down) / 2 - centre, movement)
        is_stuck = (movement == 0) & (centre != 0)
        is_smooth = not is_stuck.any() and (
            _is_below(asymmetry, _LARGEST_SMOOTH_ASYMMETRY) or self._is_curved(engine, centre)
        )
        return is_smooth, centre, movement

    def _is_curved(self, engine: RefitEngine, centre: Array) -> bool:
        """Return whether the asymmetry is in proportion to the nudge, as curvature makes it.

        It is measured at 1/16 and at 1/32 of a nudge, and scaled back to a whole one.
        """

        def asymmetry(shrinkage: int) -> Array:
            nudge = self.nudges[0] / shrinkage
            up, down = self.fit(engine, self.base + nudge), self.fit(engine, self.base - nudge)
            return shrinkage * _ratios(up + down - 2 * centre, np.abs(up - down))

        small = asymmetry(16)
        # If the asymmetry vanishes for a small nudge, the fit is linear between kinks.
        if not _LARGEST_SMOOTH_ASYMMETRY / 10 < np.median(small) < np.inf:
            return False
        return _is_below(_ratios(asymmetry(32) - small, small), _LARGEST_CHANGE_IN_SCALED_ASYMMETRY)

    def is_smooth_in_rows(self, engine: RefitEngine) -> bool:
        """Return whether a fit that takes no weights is smooth in the counts of repeated rows.

        Each nudge adds a copy of some rows and removes a copy of as many others. A median that
        lies between two rows moves symmetrically, so the asymmetry is also measured about the
        nudged fit.
        """
        rng = generator(self.seed, Stream.PROBE, 8)
        copies = _ROW_COPIES_FOR_NUDGES + rng.integers(-1, 2, self.base.size)
        signs = np.resize([1, -1], min(_ROWS_IN_A_NUDGE, copies.size) // 2 * 2)
        signs = np.pad(signs, (0, copies.size - signs.size))
        centre, nudges = self.fit(engine, copies), [rng.permutation(signs) for _ in self.nudges]
        down, up, further = (
            np.array([self.fit(engine, copies + size * nudge) for nudge in nudges])
            for size in (-1, 1, 2)
        )
        movement = _rms((up - down) / 2)
        gaps = np.maximum(np.abs((up + down) / 2 - centre), np.abs((further + centre) / 2 - up))
        return bool(movement.all()) and _is_below(
            _ratios(gaps, movement), _LARGEST_SMOOTH_ASYMMETRY
        )

    def has_steps(self, engine: RefitEngine) -> bool:
        """Return whether some parameter has a part that moves in steps, such as a median.

        Nudges may never take a quantile off a heap of equal values. So the counts change by much
        more here, at five points along a line. A smooth fit's third and fourth differences are
        then far below its second, and a step makes them larger.
        """
        rng, scale = (
            generator(self.seed, Stream.PROBE, 9),
            1 if engine.repeats_rows else self.base / 3,
        )
        centre, lines = self.fit(engine, np.full(self.base.size, 3) * scale), []
        for signs in rng.choice([-1, 1], (_NUDGE_PAIRS, self.base.size)):
            lines.append(
                [self.fit(engine, (3 + t * signs) * scale) if t else centre for t in range(-2, 3)]
            )
        first, second, *higher = (
            _rms(np.diff(lines, order, axis=1).reshape(-1, centre.size)) for order in (1, 2, 3, 4)
        )
        return bool(
            (np.array(higher) > np.maximum(second, _SMALLEST_STEP_PER_MOVEMENT * first)).any()
        )

    def tighten(self, engine: RefitEngine) -> tuple[RefitEngine, Array] | None:
        """Return the engine with the smallest `tol` tried at which it finishes, and its fit.

        The fit is NaN if it finishes at none. The result is None if there is no `tol` to tighten.
        """
        # Without `coef_`, as in boosting, `tol` and `max_iter` are part of the model.
        if not hasattr(engine.target.parts_of(engine.target.wrapped).model, "coef_"):
            return None
        for factor in _TOL_FACTORS_TRIED:
            if (template := tightened(engine.template, factor)) is None:
                return None
            tight = replace(engine, template=template)
            if not _has_failed(optimum := self.fit(tight, self.base)):
                break
        return tight, optimum

    def rough_errors(self, engine: RefitEngine) -> Array:
        """Return rough SEs for the full data, from the gap between fits at two sets of counts.

        The counts vary far more than the nudges do, so that even a fit that jumps will change.
        """
        first, second = (self.fit(engine, counts * self.base / 2) for counts in self.counts)
        return np.abs(first - second) / np.sqrt(
            2 * _PROBE_COUNTS_RELATIVE_VARIANCE * self.base.mean()
        )

    def weights_fault(self, engine: RefitEngine) -> str | None:
        """Return how the estimator's weights differ from repeated rows, or None if they don't."""
        plain = self.fit(engine, np.ones(self.base.size))
        weighted = np.array([self.fit(engine, counts) for counts in self.counts])
        repeating = replace(engine, repeats_rows=True)
        repeated = np.array([self.fit(repeating, counts) for counts in self.counts])
        if _is_below(
            _ratios(weighted - repeated, _rms(repeated - plain)), _LARGEST_GAP_TO_REPEATED_ROWS
        ):
            return None
        if (weighted == plain).all():
            return _IGNORES_WEIGHTS
        return "treats sample_weight unlike repeated rows"

    def needs_all_rows(self, engine: RefitEngine) -> str | None:
        """Return why a subsample can't stand for the data, or None if it can.

        SB compares fits of different sizes, so a fit must depend neither on the number of rows as
        such nor on its seed.
        """
        ones = np.ones(self.base.size)
        plain = self.fit(engine, ones)
        movement = self._movement(engine, plain, 1)
        is_random = bool(fitting.settings_named(engine.template, "random_state"))
        # A fit's own randomness shrinks more slowly than sampling error, so even a little counts.
        if is_random and not _is_below(
            _ratios(self.fit(engine, ones, 1) - plain, movement), _LARGEST_GAP_BETWEEN_SEEDS
        ):
            return "has randomness of its own, which doesn't shrink as sampling error does"
        if not engine.repeats_rows:
            return None
        doubled = self.fit(engine, 2 * ones)
        is_in_place = _is_below(_ratios(doubled - plain, movement), _LARGEST_GAP_TO_DOUBLED_ROWS)
        if not is_in_place or self._compounds(engine, movement, self._movement(engine, doubled, 2)):
            return "gives another answer when every row is doubled, as a penalty on the sum does"
        return None

    def _compounds(self, engine: RefitEngine, single: Array, double: Array) -> bool:
        """Return whether the movement would keep changing as the rows are doubled up to N.

        A bandwidth that shrinks with the number of rows does that. `single` and `double` are the
        movements with one and with two copies of each row.
        """
        if _is_below(
            _ratios(double - single, single) * self.n_doublings, _LARGEST_COMPOUNDED_SE_CHANGE
        ):
            return False
        fourfold = self._movement(engine, self.fit(engine, np.full(self.base.size, 4)), 4)
        # An effect of order 1/n halves each time, and so fades as subsamples grow.
        first, second = (
            _rms(_ratios(step, single)[:, None]) for step in (double - single, fourfold - double)
        )
        return not second < _LARGEST_RATIO_OF_A_FADING_EFFECT * first

    def _movement(self, engine: RefitEngine, centre: Array, copies: int) -> Array:
        """Return the root mean square change from `centre` at `copies` times the random counts."""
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
    is_linear: bool,
) -> RefitEngine:
    """Return the engine with the behaviour that the tests found, and the settings that it needs.

    It may get a smaller `tol`, whitened columns, or repeated rows in place of weights. The tests'
    fits depend only on the data and the seed. `point` holds the full fit's parameters.
    `is_linear` says that this is a linear model, whose one loss is smooth or not as a whole.
    """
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
    if engine.behaviour.is_smooth and not is_linear and centre.size and prober.has_steps(engine):
        engine = engine.behaving(is_smooth=False)
    if engine.behaviour.fault:
        return engine.behaving(needs_all_rows=prober.needs_all_rows(engine))
    return engine


def _whitened(
    prober: _Prober, engine: RefitEngine, whitening: Whitening | None
) -> tuple[RefitEngine, Array] | None:
    """Return the engine on whitened columns, and the user's own fit to the probe's sample.

    The result is None unless whitening is safe: a stronger penalty must hardly matter, the whitened
    fit must have no fault, and it must lie within about an SE of the user's own.
    """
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
    if not _is_below(_ratios(penalised - fits, move), _LARGEST_GAP_TO_STRONGER_PENALTY):
        return None
    found, optimum = _probe_weighted(prober, plain)
    centre, gap = prober.fit(engine, prober.base), np.zeros(prober.identified.size)
    errors = move / np.sqrt(2 * _PROBE_COUNTS_RELATIVE_VARIANCE * prober.base.mean())
    if found.behaviour.fault or not np.median(_ratios(centre - optimum, errors)) < 1:
        return None
    gap[prober.identified] = np.nan_to_num(optimum - centre)
    return found.behaving(is_tightened=True, solver_gap=gap), centre


def _probe_weighted(prober: _Prober, engine: RefitEngine) -> tuple[RefitEngine, Array]:
    """Test an estimator that takes weights; return its engine, and its fit to the probe's sample.

    A loose solver can make a sound estimator look non-smooth, or its weights look faulty. So the
    engine gets a smaller `tol` if that cures either, or if the user's solver stops far from the
    optimum.
    """
    is_smooth, centre, movement = prober.smoothness(engine)
    loose = engine.behaving(is_smooth=is_smooth)
    tight, optimum = prober.tighten(engine) or (None, centre)
    if tight is None or _has_failed(optimum):
        is_stuck = tight is not None and bool(engine.iteration_limits)
        return _with_weights_checked(prober, loose.behaving(is_solver_stuck=is_stuck)), centre

    gap = np.zeros(prober.identified.size)
    gap[prober.identified] = np.nan_to_num(optimum - centre)
    tight = tight.behaving(is_tightened=True, solver_gap=gap, is_smooth=is_smooth)
    if not (
        is_smooth and _is_below(_ratios(optimum - centre, movement), _LARGEST_GAP_TO_TIGHT_FIT)
    ):
        n_unconverged = prober.n_unconverged
        if prober.smoothness(tight)[0]:
            return _with_weights_checked(prober, tight.behaving(is_smooth=True)), centre
        if prober.n_unconverged > n_unconverged:  # no better a guide than the user's solver
            return _with_weights_checked(prober, loose), centre
        # A tighter tol doesn't end SGD's randomness, which TB measures as part of the estimator.
        is_near = _is_near(centre, optimum, prober.rough_errors(tight))
        if not is_near and not prober.needs_all_rows(tight):
            return _with_weights_checked(prober, tight.behaving(is_smooth=False)), centre
    loose = _with_weights_checked(prober, loose)
    is_solver_at_fault = loose.behaviour.weights_fault and not prober.weights_fault(tight)
    return tight if is_solver_at_fault else loose, centre


def _with_weights_checked(prober: _Prober, engine: RefitEngine) -> RefitEngine:
    """Return the engine, switched to repeated rows if its weights don't act like them."""
    if not (fault := prober.weights_fault(engine)):
        return engine
    engine = replace(engine.behaving(weights_fault=fault), repeats_rows=True)
    if fault == _IGNORES_WEIGHTS:  # so nudges of the weights showed nothing
        return engine.behaving(is_smooth=prober.is_smooth_in_rows(engine))
    return engine


def _is_near(params: Array, optimum: Array, errors: Array) -> bool:
    """Return whether the median parameter is near the optimum, in terms of the SEs `errors`.

    The median is used because a piecewise-linear loss can leave some parameters undetermined.
    """
    ratios = _ratios(params - optimum, errors)
    return not ratios.size or bool(np.median(ratios) < _LARGEST_SOLVER_ERROR_IN_SES)


def _has_failed(params: Array) -> bool:
    return bool(params.size and np.isnan(params).all())


def _rms(values: Array) -> Array:
    return np.sqrt((np.atleast_2d(values) ** 2).mean(axis=0))


def _ratios(errors: Array, movement: Array) -> Array:
    """Return each parameter's root mean square error over its movement, taking 0 / 0 as 0."""
    size = _rms(errors)
    with np.errstate(all="ignore"):
        return np.where(size == 0, 0, size / movement)


def _is_below(ratios: Array, limit: float) -> bool:
    """Return whether the median ratio is below the limit, and 90% are below three times it.

    A few ratios may be large only because their parameters barely moved. A failed fit gives NaN,
    which is not below.
    """
    if not ratios.size:
        return True
    return bool(np.median(ratios) < limit and np.quantile(np.minimum(ratios, 1e9), 0.9) < 3 * limit)
