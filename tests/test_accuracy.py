"""The product's main promise, against statsmodels and against real refits."""

import warnings
from functools import partial

import numpy as np
import pytest
from scipy.special import expit
from sklearn.base import is_classifier
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from examples.flights import air_time_model, late_arrival_model
from tests import support
from tests.quick_fits import least_squares, logistic
from tests.support import classification, errors, exact_logistic, fit, regression, rms, worst


@pytest.mark.parametrize("width", [10, pytest.param(50, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["ols", "logistic"])
def test_a_million_rows(kind, width):
    if kind == "ols":
        X, y = regression(10**6, width)
        model, reference = fit(LinearRegression(), X, y), support.ols_hc0(X, y)
    else:
        X, y = classification(10**6, width)
        model, reference = fit(LogisticRegression(), X, y), support.logit_hc0(X, y)
    assert (model.plan_.method, model.plan_.sampling, model.plan_.engine) == (
        "blb",
        "leverage",
        "batched",
    )
    assert rms(model, reference) <= 0.015
    assert model.mc_error_.max() <= 0.01


def test_flights_air_time(flights):
    X, y = air_time_model(flights)
    assert (len(X), X["carrier_OO"].sum()) == (327_346, 29)
    model, reference = fit(LinearRegression(), X, y), support.ols_hc0(X, y)
    assert rms(model, reference) <= 0.025
    assert worst(model, reference) <= 0.08


def test_flights_late_arrival(flights):
    X, y = late_arrival_model(flights)
    model, reference = fit(exact_logistic(), X, y), support.logit_hc0(X, y)
    # A few late flights carry one coefficient, for which HC0 is too small.
    late = y[X["carrier_OO"] == 1]
    reference[1 + X.columns.get_loc("carrier_OO")] = support.rare_level_errors(
        late.sum(), len(late)
    )
    assert rms(model, reference) <= 0.025
    assert worst(model, reference) <= 0.08


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_badly_scaled_columns():
    X, y = classification(10**6, 5)
    X = (X + 2) * [1, 30, 300, 0.02, 1]
    model, _ = support.fit_warned("point_fit_unconverged", LogisticRegression(), X, y)
    assert worst(model, support.logit_hc0(X, y)) <= 0.08


def test_rare_events():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10**6, 5))
    y = rng.random(10**6) < expit(0.3 * X.sum(axis=1) - 8.05)
    assert 330 < y.sum() < 470
    model, message = support.fit_warned("point_fit_short", LogisticRegression(), X, y)
    assert "'intercept'" in message
    assert worst(model, support.logit_hc0(X, y)) <= 0.08


def in_numpy(estimator):
    if is_classifier(estimator):
        return partial(logistic, C=estimator.C, balanced=estimator.class_weight == "balanced")
    return partial(least_squares, alpha=getattr(estimator, "alpha", 0))


@pytest.mark.parametrize("n_rows", [50, 300, 2000])
@pytest.mark.parametrize(
    ("estimator", "make"), [(LinearRegression(), regression), (exact_logistic(C=1), classification)]
)
def test_small_data_equal_an_ordinary_bootstrap(estimator, make, n_rows):
    X, y = make(n_rows, 2)
    model = fit(estimator, X, y)
    assert model.plan_.method == "tb"
    reference = support.ordinary_bootstrap(estimator, X, y, 1500, shortcut=in_numpy(estimator))
    support.assert_matches(model, *reference)


@pytest.mark.parametrize("sampling", ["uniform", "auto"])
@pytest.mark.parametrize(
    "plan",
    [
        {"method": "blb", "subsample_size": 1000, "n_subsamples": 40, "n_resamples": 40},
        {"method": "sdb", "subsample_size": 1000, "n_subsamples": 600},
        {"method": "sb", "subsample_size": 1000, "n_subsamples": 600},
        {"method": "tb", "n_resamples": 600},
    ],
    ids=lambda plan: plan["method"],
)
def test_every_scheme(plan, sampling):
    X, y = regression(20_000)
    model = fit(None, X, y, sampling=sampling, **plan)
    assert all(getattr(model.plan_, name) == value for name, value in plan.items())
    support.assert_matches(model, support.ols_hc0(X, y), bias=0.005)  # of order p / n


class Subclass(LinearRegression):
    """Goes to the refit engine."""


@pytest.mark.parametrize(
    ("estimator", "n_rows", "settings"),
    [
        (None, 60_000, {}),
        (None, 400, {}),
        (None, 20_000, {"sampling": "uniform", "method": "blb", "rtol": 0.04}),
        (Subclass(), 20_000, {"subsample_size": 800, "n_subsamples": 16, "n_resamples": 6}),
    ],
    ids=["blb", "tb", "paper", "control"],
)
@pytest.mark.usefixtures("quick_refits")
def test_mc_error_matches_the_spread_over_seeds(estimator, n_rows, settings):
    X, y = regression(n_rows, 5)
    with warnings.catch_warnings(action="ignore"):
        models = [fit(estimator, X, y, random_state=seed, **settings) for seed in range(30)]
    values = np.array([errors(model)[1:] for model in models])
    seen = np.sqrt(np.mean((values.std(axis=0, ddof=1) / values.mean(axis=0)) ** 2))
    stated = np.sqrt(np.mean([model.mc_error_**2 for model in models]))
    assert 1 / 1.5 < stated / seen < 1.5


@pytest.mark.parametrize(
    "estimator",
    [
        Ridge(20_000),
        support.exact_logistic(C=1e-4),
        support.exact_logistic(C=1e-4, class_weight="balanced"),
    ],
    ids=["ridge", "logistic", "balanced"],
)
def test_a_strong_penalty_under_subsampling(estimator):
    """The scores don't sum to zero, so a resample's total must not vary."""
    X, noise = np.hsplit(np.random.default_rng(0).normal(size=(20_000, 3)), [2])
    y = X[:, 0] + 0.2 * noise[:, 0]
    y = y > 0.5 if is_classifier(estimator) else y
    model = fit(estimator, X, y)
    assert model.plan_.method == "blb"
    reference = support.ordinary_bootstrap(estimator, X, y, 400, shortcut=in_numpy(estimator))
    support.assert_matches(model, *reference)
