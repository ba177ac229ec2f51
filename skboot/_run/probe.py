"""Learn from a few little fits which schemes are valid for an estimator."""

from dataclasses import dataclass, replace

import numpy as np

from skboot._data.rows import Sample
from skboot._engines import fitting
from skboot._engines.base import FitLog
from skboot._engines.refit import RefitEngine
from skboot._engines.unwrap import unwrap
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array

_PAIRS = 3
_LARGEST_NUDGE = 0.05  # of a weight: enough to see steps, too little to see curvature
_TIGHTENING = 1e-6


@dataclass(frozen=True)
class Behaviour:
    engine: RefitEngine
    is_tightened: bool = False
    solver_gap: Array | None = None  # the tight fit minus the user's, on the probe's sample
    weights_fault: str | None = None  # why weights can't stand for repeated rows
    is_smooth: bool = True
    needs_all_rows: str | None = None  # why a subsample can't stand for the data

    @property
    def methods(self) -> list[str]:
        if self.needs_all_rows:
            return ["tb"]
        return (
            ["sb", "tb"] if self.weights_fault or not self.is_smooth else ["blb", "sdb", "sb", "tb"]
        )


class _Prober:
    def __init__(self, sample: Sample, watched: Array, seed: int) -> None:
        self.sample, self.watched, self.seed = sample, watched, seed
        self.base = sample.per_row(sample.base)
        rng = generator(seed, Stream.PROBE, 1)
        size = np.minimum(np.sqrt(self.base), _LARGEST_NUDGE * self.base)
        self.nudges = size * rng.choice([-1, 1], (_PAIRS, self.base.size))
        self.counts = rng.integers(1, 4, (2, self.base.size)).astype(np.float64)
        y = sample.rows.y
        if y is not None and y.size == len(y):  # tilts the classes, for "balanced" weights
            self.counts[0, y.ravel() == y.ravel()[0]] += 1

    def fit(self, engine: RefitEngine, counts: Array, seed: int = 0) -> Array:
        log = FitLog(generator(self.seed, Stream.PROBE, 2, seed))
        params = engine.fit_counts(self.sample.rows, counts, log)
        if engine.directions is not None:
            replace(engine.directions, are_fragile=False).clean(params, self.sample.rows, counts)
        return params[self.watched]

    def smoothness(self, engine: RefitEngine) -> tuple[bool, Array, Array]:
        """A smooth fit answers opposite nudges with opposite moves."""
        centre = self.fit(engine, self.base)
        up = np.array([self.fit(engine, self.base + n, 1 + i) for i, n in enumerate(self.nudges)])
        down = np.array([self.fit(engine, self.base - n, 9 + i) for i, n in enumerate(self.nudges)])
        movement = _rms((up - down) / 2)
        lopsidedness = _ratios((up + down) / 2 - centre, movement)
        is_stuck = (movement == 0) & (centre != 0)
        is_smooth = not is_stuck.any() and _is_below(lopsidedness, 0.15)
        return is_smooth, centre, movement

    def weights_fault(self, engine: RefitEngine) -> str | None:
        plain = self.fit(engine, np.ones(self.base.size))
        weighted = np.array([self.fit(engine, counts) for counts in self.counts])
        repeating = replace(engine, repeats_rows=True)
        repeated = np.array([self.fit(repeating, counts) for counts in self.counts])
        if _is_below(_ratios(weighted - repeated, _rms(repeated - plain)), 0.05):
            return None
        if (weighted == plain).all():
            return "accepts sample_weight but ignores it"
        return "treats sample_weight unlike repeated rows"

    def needs_all_rows(self, engine: RefitEngine) -> str | None:
        """SB compares fits of different sizes, so neither size nor chance may matter."""
        ones = np.ones(self.base.size)
        plain = self.fit(engine, ones)
        movement = _rms(np.array([self.fit(engine, counts) for counts in self.counts]) - plain)
        is_random = bool(fitting.settings_named(engine.template, "random_state"))
        # Such noise shrinks more slowly than sampling error, so even a little of it here counts.
        if is_random and not _is_below(_ratios(self.fit(engine, ones, 1) - plain, movement), 0.01):
            return "has randomness of its own, which doesn't shrink as sampling error does"
        if engine.repeats_rows and not _is_below(
            _ratios(self.fit(engine, 2 * ones) - plain, movement), 0.5
        ):
            return "gives another answer when every row is doubled, as a penalty on the sum does"
        return None


def probe(
    engine: RefitEngine, sample: Sample, point: Array, watched: Array, seed: int
) -> Behaviour:
    """The fits depend on the data and the seed alone, so that a saved plan replays."""
    prober = _Prober(sample, watched, seed)
    selects = "sets coefficients to exactly zero, and a subsample would zero different ones"
    behaviour = Behaviour(engine, needs_all_rows=selects if (point[watched] == 0).any() else None)
    if engine.repeats_rows:
        centre = prober.fit(engine, np.ones(len(sample.rows)))
        behaviour = replace(behaviour, weights_fault="doesn't take sample_weight")
    else:
        is_smooth, centre, movement = prober.smoothness(engine)
        # Elsewhere, as in boosting, `tol` and `max_iter` are part of the model.
        if (
            tight := _tightened(engine)
            if hasattr(unwrap(engine.target.wrapped).model, "coef_")
            else None
        ):
            gap = prober.fit(tight, prober.base) - centre
            is_loose = not is_smooth or not _is_below(_ratios(gap, movement), 0.1)
            if is_loose and prober.smoothness(tight)[0]:
                full_gap = np.zeros(point.size)
                full_gap[watched] = np.nan_to_num(gap)
                behaviour = replace(behaviour, engine=tight, is_tightened=True, solver_gap=full_gap)
                is_smooth = True
        fault = prober.weights_fault(behaviour.engine)
        if fault and tight and not behaviour.is_tightened and not prober.weights_fault(tight):
            behaviour, fault = replace(behaviour, engine=tight, is_tightened=True), None
        behaviour = replace(behaviour, is_smooth=is_smooth, weights_fault=fault)
        if fault:
            behaviour = replace(behaviour, engine=replace(behaviour.engine, repeats_rows=True))
    if (centre == 0).any():
        return replace(behaviour, needs_all_rows=selects)
    if behaviour.methods[0] == "sb":
        return replace(behaviour, needs_all_rows=prober.needs_all_rows(behaviour.engine))
    return behaviour


def _tightened(engine: RefitEngine) -> RefitEngine | None:
    tolerances = fitting.settings_named(engine.template, "tol")
    settings = {
        name: tol * _TIGHTENING for name, tol in tolerances.items() if isinstance(tol, float)
    }
    if not any(settings.values()):
        return None
    limits = fitting.settings_named(engine.template, "max_iter")
    settings |= {name: max(limit, 5000) for name, limit in limits.items() if limit and limit > 0}
    template = fitting.apply_settings(fitting.fresh_copy(engine.template), settings)
    return replace(engine, template=template)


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
