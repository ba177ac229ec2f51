"""Any estimator, size, width, dependence and budget, on a clock that only users' code advances."""

import json
import re
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skboot import BootstrapSE, MomentEstimator
from tests.black_boxes import Median, Meter, Plain
from tests.support import errors, regression

pytestmark = pytest.mark.filterwarnings("ignore::skboot.BootstrapWarning")
BUDGET = 10
RTOL = 0.12  # so that a run which isn't short of time ends after a few dozen replicates


class Smooth(Meter, Plain, BaseEstimator):
    def __init__(self, unused=0):
        self.unused = unused

    def score(self, X, y):
        return -np.var(y - X @ self.coef_)


class WithoutWeights(Smooth):
    def fit(self, X, y):
        return super().fit(X, y)


class Noisy(Smooth):
    def __init__(self, random_state=None):
        self.random_state = random_state

    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight)
        self.coef_ += np.random.default_rng(self.random_state).normal(0, 0.05, X.shape[1])
        return self


class NonSmooth(Meter, Median):
    pass


def slowly(values):
    Meter.now += Meter.overhead
    return np.tanh(values)


MODELS = {
    "smooth": {"estimator": Smooth()},
    "without weights": {"estimator": WithoutWeights()},
    "noisy": {"estimator": Noisy()},
    "non-smooth": {"estimator": NonSmooth()},
    "search": {"estimator": GridSearchCV(Smooth(), {"unused": [0, 1]}, cv=2)},
    "refitted steps": {
        "estimator": make_pipeline(StandardScaler(), Smooth()),
        "preprocessing": "refit",
    },
    "slow statistic": {"statistic": lambda model: slowly(model.coef_)},
    "slow function of means": {"estimator": MomentEstimator(lambda X, y: X, slowly)},
    "jackknife": {"estimator": Smooth(), "correction": "jackknife"},
}
DEPENDENCE = {
    "none": lambda rng, n: {},
    "few clusters": lambda rng, n: {"clusters": rng.integers(12, size=n)},
    "many clusters": lambda rng, n: {"clusters": rng.integers(n // 4, size=n)},
    "two-way": lambda rng, n: {"clusters": rng.integers([15, n // 4], size=(n, 2))},
    "strata": lambda rng, n: {"strata": rng.integers(4, size=n)},
    "blocks": lambda rng, n: {"block_size": 10},
}


@dataclass(frozen=True)
class Case:
    model: str
    dependence: str
    n_rows: int
    width: int
    fit_seconds: float  # of one fit of all rows
    overhead_share: float  # of that time, which doesn't fall with the rows

    def fit(self, **changes):
        Meter.overhead = self.overhead_share * self.fit_seconds
        Meter.per_row = (1 - self.overhead_share) * self.fit_seconds / self.n_rows
        arguments = DEPENDENCE[self.dependence](np.random.default_rng(1), self.n_rows)
        model = BootstrapSE(time_budget=BUDGET, rtol=RTOL, random_state=0, **MODELS[self.model])
        model.set_params(block_size=arguments.pop("block_size", None), **changes)
        started = Meter.now
        model.fit(*regression(self.n_rows, self.width), **arguments)
        return model, Meter.now - started


cases = st.builds(
    Case,
    st.sampled_from(list(MODELS)),
    st.sampled_from(list(DEPENDENCE)),
    st.sampled_from([200, 1500, 7000]),
    st.sampled_from([1, 3, 12]),
    st.sampled_from([0.02, 0.1, 0.3, 1, 2.5, 6, 30]),
    st.sampled_from([0.001, 0.03, 0.3, 1]),
)
checks = {"suppress_health_check": [HealthCheck.function_scoped_fixture]}


@pytest.fixture(autouse=True)
def own_meter(meter, monkeypatch):
    """Puts back the costs that the cases change."""
    monkeypatch.setattr(Meter, "overhead", Meter.overhead)
    monkeypatch.setattr(Meter, "per_row", Meter.per_row)


@settings(max_examples=150, **checks)
@given(cases)
def test_the_budget_binds_and_the_time_is_told(case):
    model, seconds = case.fit()
    times, run = model.calibration_, model.diagnostics_
    assert times.point_fit_time + times.spent_time == pytest.approx(seconds, abs=1e-6)
    n_runs = 3 if case.dependence == "two-way" else 1
    assert times.spent_time <= 1.15 * BUDGET + n_runs * 3 * case.fit_seconds
    for took in re.findall(r"the run took (\S+) s", " ".join(run.warnings)):
        assert float(took) == pytest.approx(times.spent_time, rel=0.05)
    if run.stopped_by == "time_budget" and np.nanmin(model.mc_error_) > 1.25 * RTOL:
        assert "small_budget" in run.flags


@settings(max_examples=40, **checks)
@given(cases)
def test_the_saved_plan_replays(case):
    first = case.fit()[0]
    saved = json.loads(json.dumps(first.plan_.params))
    again = case.fit(**saved, time_budget=1e-3, rtol=0.01)[0]
    assert again.plan_ == first.plan_
    assert_allclose(errors(again), errors(first), rtol=1e-9)
    assert_allclose(again.params_df_, first.params_df_, rtol=1e-6)


@settings(max_examples=40, **checks)
@given(cases)
def test_a_recommended_budget_works(case):
    def complaints(model):
        texts = (*model.diagnostics_.warnings, *model.diagnostics_.notes)
        return [text for text in texts if "A time_budget of" in text]

    for text in complaints(case.fit()[0]):
        enough = float(re.search(r"A time_budget of about (\S+) s", text)[1])
        assert enough > BUDGET
        if "if subsamples then pass" in text and case.model == "noisy":
            continue
        again = complaints(case.fit(time_budget=enough)[0])
        assert not [other for other in again if other[:12] == text[:12]], text
