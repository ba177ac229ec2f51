"""The polynomial that stands in for a statistic, against calls of the statistic."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, ndtr

from skboot import StatsmodelsEstimator
from skboot._engines import statistic
from skboot._engines.surrogate import fit_surrogate
from tests.support import SIGMAS, classification, errors, exact_logistic, fit, regression

ROWS = np.random.default_rng(0).normal(size=(5, 4))
SMOOTH = {
    "predictions": lambda b: expit(b @ ROWS.T),
    "odds ratios": np.exp,
    "difference": lambda b: expit(b @ ROWS[0])[:, None] - expit(b @ ROWS[1])[:, None],
    "ratio and product": lambda b: np.column_stack([b[:, 0] / b[:, 1], b[:, 2] * b[:, 3]]),
}
ROUGH = {
    "kink": lambda b: np.maximum(b[:, :1], 1.02),
    "step": lambda b: np.round(b[:, :1], 1),
}


def surrogate_of(function, seed, spread):
    rng = np.random.default_rng(seed)
    mixing = spread * np.linalg.qr(rng.normal(size=(4, 4)))[0] * [1, 1, 0.5, 0.1]

    def changes(deviations):
        return function(1 + deviations) - function(np.ones((1, 4)))

    tried, fresh = np.split(rng.normal(size=(3128, 4)) @ mixing.T, [128])
    return fit_surrogate(changes, tried, lambda *calls: True), changes, fresh


@settings(max_examples=60)
@given(st.sampled_from([*SMOOTH, *ROUGH]), st.integers(0, 999), st.sampled_from([0.01, 0.1, 0.3]))
def test_it_gives_the_statistics_spread_and_quantiles_or_is_declined(name, seed, spread):
    surrogate, changes, fresh = surrogate_of((SMOOTH | ROUGH)[name], seed, spread)
    if surrogate is None:
        assert name in ROUGH or spread > 0.01
        return
    (found, is_far), exact = surrogate(fresh), changes(fresh)
    found[is_far] = exact[is_far]
    assert (np.abs(found.std(axis=0) - exact.std(axis=0)) <= 0.005 * exact.std(axis=0)).all()
    gaps = np.quantile(found, [0.025, 0.975], axis=0) - np.quantile(exact, [0.025, 0.975], axis=0)
    assert (np.abs(gaps) <= 0.03 * exact.std(axis=0)).all()


def test_a_jump_in_one_tail_is_found():
    def is_missed(seed):
        def changes(deviations):
            return deviations[:, :1] + (deviations[:, 1:] > 2.7)

        tried = np.random.default_rng(seed).normal(size=(144, 2))
        return fit_surrogate(changes, tried, lambda *calls: True) is not None

    expected = 300 * ndtr(2.7 / 3) ** 32
    assert sum(map(is_missed, range(300))) <= expected + SIGMAS * np.sqrt(expected)


@pytest.mark.parametrize("clusters", [None, np.arange(20_000) // 10])
def test_predictions_take_few_calls_and_give_the_same_errors(clusters, monkeypatch):
    (X, y), calls = classification(20_000), []
    frame = pd.DataFrame({"year": 2000 + X[:, 0], "group": X[:, 1] > 1})

    def predictions(fitted):
        calls.append(1)
        return expit(frame[:4].to_numpy(float) @ fitted.coef_[0] + fitted.intercept_)

    plan = {"subsample_size": 1000, "n_subsamples": 2, "n_resamples": 200, "clusters": clusters}
    quick = fit(exact_logistic(), frame, y, statistic=predictions, **plan)
    assert len(calls) < 80
    monkeypatch.setattr(statistic, "fit_surrogate", lambda *arguments: None)
    plain = fit(exact_logistic(), frame, y, statistic=predictions, **plan)
    assert np.abs(errors(quick) / errors(plain) - 1).max() < 1e-3


@pytest.mark.filterwarnings("ignore::skboot.BootstrapWarning")  # of the ties at the kink
@pytest.mark.parametrize("estimator", [None, StatsmodelsEstimator(sm.NegativeBinomial)])
def test_only_a_smooth_statistic_gets_the_jackknife(estimator):
    X, clusters = regression(1200)[0], np.arange(1200) % 30
    y = np.random.default_rng(0).negative_binomial(2, expit(X[:, 0] / 3))
    plain = fit(estimator, X, y, clusters=clusters, rtol=0.1)
    kinked, smooth = (
        fit(estimator, X, y, clusters=clusters, rtol=0.1, statistic=function)
        for function in (lambda m: max(m.coef_[0], plain.coef_[0]), lambda m: np.exp(m.coef_[0]))
    )
    assert kinked.mc_error_.all()
    assert not smooth.mc_error_.any()
