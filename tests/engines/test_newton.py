"""The shared Newton iteration, through each of its callers, against statsmodels' weighted fits."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import fsolve
from scipy.special import expit
from sklearn import linear_model as lm
from sklearn.base import clone

from skboot._data.geometry import Geometry
from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._engines.base import FitLog
from skboot._engines.glm.engine import GLMEngine
from skboot._engines.glm.in_passes import _PREDICTOR_TOLERANCE_ON_DISK, fit_glm
from skboot._engines.glm.model import read_glm
from skboot._engines.glm.newton import Problems, iterate
from skboot._engines.glm.wide import WideEngine
from tests.support import exact_logistic, params_of, with_constant

FAMILIES = {
    "normal": (lm.LinearRegression(), sm.families.Gaussian()),
    "logistic": (exact_logistic(), sm.families.Binomial()),
    "poisson": (lm.PoissonRegressor(alpha=0, solver="newton-cholesky"), sm.families.Poisson()),
}
N_ROWS, N_RESAMPLES = 600, 3


class Case:
    """Weighted rows whose last column is a level of 40 rows, and some resamples of them."""

    def __init__(self, family, seed, width=3):
        rng = np.random.default_rng(seed)
        self.X = np.column_stack([rng.normal(size=(N_ROWS, width - 1)), np.arange(N_ROWS) < 40])
        signal = self.X @ rng.uniform(-1, 1, width) / np.sqrt(width)
        self.y = {
            "normal": rng.normal(signal),
            "logistic": rng.binomial(1, expit(signal)),
            "poisson": rng.poisson(np.exp(signal)),
        }[family]
        self.weights = rng.uniform(0.5, 2, N_ROWS)
        self.noise = rng.multinomial(N_ROWS, np.full(N_ROWS, 1 / N_ROWS), N_RESAMPLES).T - 1.0
        self.sample = Sample(Rows(self.X, self.y, self.weights), np.ones(N_ROWS))
        self.log = FitLog(rng)
        estimator, self.family = FAMILIES[family]
        self.estimator = clone(estimator).fit(self.X, self.y, self.weights)
        reference = self.reference()
        self.optimum, self.errors = reference.params, reference.bse

    def reference(self, counts=1):
        weights = self.weights * counts
        model = sm.GLM(self.y, with_constant(self.X), self.family, freq_weights=weights)
        return model.fit(tol=1e-11)

    def engine(self):
        model = read_glm(self.estimator, self.sample.rows, None)
        return GLMEngine.build(model, Geometry.of(self.X, self.weights, True), self.sample)

    def assert_replicates_match(self, resampler, within_ses):
        found = self.optimum + resampler.deviations(Noise(self.noise), self.log)
        expected = [self.reference(1 + noise).params for noise in self.noise.T]
        assert np.abs((found - expected) / self.errors).max() < within_ses


families, seeds = st.sampled_from(list(FAMILIES)), st.integers(0, 999)


@given(families, seeds, st.floats(-6, 6))
def test_one_fit_from_a_distant_start(family, seed, shift):
    case = Case(family, seed)
    engine = case.engine()
    found = replace(engine, start=engine.start + shift).fit(case.sample, case.log)
    assert_allclose(found, case.optimum, atol=1e-9)


@settings(max_examples=15)
@given(families, seeds, st.sampled_from([3, 42]))  # explicit Hessians, and conjugate gradients
def test_replicates(family, seed, width):
    case = Case(family, seed, width)
    resampler = case.engine().resampler(case.sample, case.log, exact=True)
    assert resampler.rows.has_explicit_hessians == (width == 3)
    case.assert_replicates_match(resampler, within_ses=3e-3)  # the solver's tolerance


@settings(max_examples=9)
@given(families, seeds)
def test_recentred_replicates_solve_the_tilted_equations(family, seed):
    case = Case(family, seed)
    centre, design, engine = case.optimum + case.errors, with_constant(case.X), case.engine()

    def score(params, counts=1):
        return design.T @ (counts * case.weights * (case.y - case.family.fitted(design @ params)))

    engine = replace(engine, centre=engine.geometry.to_centred(centre[None]))
    found = engine.resampler(case.sample, case.log, True).deviations(Noise(case.noise), case.log)
    for deviation, noise in zip(found, case.noise.T, strict=True):
        root = fsolve(lambda params, n=noise: score(params, 1 + n) - score(centre), centre)
        assert np.abs((centre + deviation - root) / case.errors).max() < 3e-3


@settings(max_examples=15)
@given(families, seeds, st.sampled_from([np.float32, np.float64]))
def test_replicates_with_a_fixed_preconditioner(family, seed, dtype):
    case = Case(family, seed, width=8)
    engine = case.engine()
    minimum = engine.sample_fit(case.sample, exact=True).minimum
    inverse, lost = (minimum.basis @ minimum.basis.T).astype(dtype), np.zeros(9, dtype=bool)
    wide = WideEngine(engine.model, engine.geometry, minimum.theta, inverse, lost, True)
    case.assert_replicates_match(wide.resampler(case.sample, case.log, True), within_ses=0.1)


@given(families, seeds)
def test_passes_over_data_on_disk(family, seed):
    case = Case(family, seed)
    engine, rows = case.engine(), case.sample.rows
    quarter = Sample(rows[::4], np.full(N_ROWS // 4, 4.0))
    passes = SimpleNamespace(
        geometry=engine.geometry,
        sketch=quarter,
        total_weight=case.weights.sum(),
        lowest_y=case.y.min(),
        pool=lambda function: (quarter, function(rows)),
        reduce=lambda function, is_only: function(rows[:250]) + function(rows[250:]),
    )
    case.estimator.fit(quarter.rows.X, quarter.rows.y)
    fit_glm(read_glm(case.estimator, quarter.rows, None), case.estimator, passes)
    # A pool of 150 rows may misjudge the last step wholly, so only the stopping rule holds.
    assert_allclose(params_of(case.estimator), case.optimum, atol=_PREDICTOR_TOLERANCE_ON_DISK)


def test_a_separated_replicate_loses_only_its_infinite_coefficient():
    case = Case("logistic", seed=0)
    case.noise[(case.X[:, -1] == 1) & (case.y == 1), 0] = -1
    resampler = case.engine().resampler(case.sample, case.log, exact=True)
    is_lost = np.isnan(resampler.deviations(Noise(case.noise), case.log))
    assert np.argwhere(is_lost).tolist() == [[0, 3]]
    assert case.log.messages == {"the fit ran off to infinity (separation)": 1}


@dataclass
class LogMeans(Problems):
    """The losses exp(x) - mean * x, whose minima are at log(mean)."""

    means: np.ndarray
    position: np.ndarray

    def descent_at(self, position, fraction):
        self.position = position
        return self.means - np.exp(position)

    def newton_step(self, descent):
        step = descent / np.exp(self.position)
        return step, np.abs(step[0]) / 1e-8

    def keep(self, is_kept):
        self.means = self.means[is_kept]


@pytest.mark.parametrize("stop_together", [False, True])
def test_a_step_that_overflows_is_halved_and_an_endless_one_is_reported(stop_together):
    means, start = np.array([1, 3, 1e4, 0]), np.zeros((1, 4))
    with np.errstate(over="ignore"):  # the third problem's first step ends at exp(9999)
        found, remaining = iterate(
            LogMeans(means, start), start, means - start - 1, 20, stop_together
        )
    assert_allclose(found[0, :3], np.log(means[:3]), atol=1e-12)
    assert remaining.tolist() == [[0, 0, 0, -1]]
