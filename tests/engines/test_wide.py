"""Wide models, against the engine that forms every Hessian, and against statsmodels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model as lm

from tests.engines.test_batched import MODELS, data
from tests.support import (
    assert_matches,
    errors,
    exact_logistic,
    fit,
    fit_warned,
    ols_hc0,
    regression,
)


@pytest.fixture
def all_are_wide(monkeypatch):
    from skboot._engines.glm.wide import WideEngine

    def treat_as_wide():
        for module in (
            "_engines.glm.batched",
            "_data.geometry",
            "_pilot.leave_one_out",
            "_engines.influence",
        ):
            monkeypatch.setattr(f"skboot.{module}.WIDE", 0)
        monkeypatch.delattr(WideEngine, "block_size")  # so that both draw the same counts

    return treat_as_wide


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "name",
    [
        "ols",
        "through the origin",
        "ridge, two outputs",
        "l2, class weights",
        "multinomial",
        "poisson",
    ],
)
def test_the_same_replicates_as_newtons_method(all_are_wide, name, container):
    estimator, kind = MODELS[name]
    X, y, weights = data(600, kind, width=12)
    settings = {"sample_weight": weights, "n_resamples": 16, "correction": None}
    expected = errors(fit(estimator, container(X), y, **settings))
    all_are_wide()
    # Iterations end within 2% of an SE of the optimum, and then take one more step.
    assert_allclose(errors(fit(estimator, container(X), y, **settings)), expected, rtol=0.02)


@pytest.mark.parametrize("method", ["blb", "sb"])
def test_subsamples(all_are_wide, method):
    all_are_wide()
    X, y = regression(40_000)
    assert_matches(fit(None, X, y, method=method, rtol=0.03), ols_hc0(X, y))


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
def test_a_separated_level_is_named(all_are_wide):
    all_are_wide()
    X, y, _ = data(2000, "binary")
    X[:, 2], y[:40] = np.arange(2000) < 40, y.min()
    model, message = fit_warned("separation", exact_logistic(), X, y, n_resamples=40)
    assert "sends 'x2' to" in message
    assert np.isnan(model.coef_se_[0]).tolist() == [False, False, True]


def test_seven_hundred_columns_with_a_level_of_one_row():
    X, y = regression(3500, 700)
    X[:, -1] = np.arange(3500) == 0
    model, message = fit_warned("single_unit", lm.LinearRegression(), X, y, n_resamples=64)
    assert "decides 'x699'," in message
    design, rng = np.column_stack([np.ones(3499), X[1:, :-1]]), np.random.default_rng(0)
    draws = rng.integers(3499, size=(6, 3499))
    refits = [np.linalg.solve(design[d].T @ design[d], design[d].T @ y[1:][d]) for d in draws]
    ratio = np.mean(errors(model)[:-1] ** 2) / np.var(refits, axis=0, ddof=1).mean()
    assert abs(ratio - 1) < 4.5 * np.sqrt(2 / 5 / 350)  # half the parameters count as independent


def test_a_short_pilot_that_misses_a_level_is_drawn_again(monkeypatch):
    monkeypatch.setattr("skboot._pilot.overview.pilot_size", lambda width: 2 * width)
    levels = np.arange(12_000) % 120
    X, y = np.eye(120)[levels, 1:], np.random.default_rng(0).normal(size=12_000)
    model = fit(None, X, y, n_resamples=40)
    assert model.diagnostics_.flags == ()
    assert np.isfinite(errors(model)).all()
