"""`replicates_`, `diagnostics_.flagged`, and other intervals in the tables."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from skboot import MomentEstimator, StatisticEstimator
from tests.black_boxes import Plain, Unweighted
from tests.support import SIGMAS, errors, exact_logistic, fit, fit_warned, regression
from tests.support import classification as labelled

X, y = regression(6000)
CLUSTERS = np.arange(6000) // 300


@pytest.mark.parametrize(
    ("estimator", "settings"),
    [
        (None, {"method": "tb"}),
        (None, {"method": "blb", "subsample_size": 1000}),
        (None, {"method": "blb", "sampling": "uniform", "subsample_size": 1000}),
        (None, {"method": "sdb", "subsample_size": 1000}),
        (None, {"clusters": CLUSTERS}),
        (None, {"block_size": 20}),
        (Plain(), {"method": "blb", "subsample_size": 1000}),
        (Unweighted(), {"method": "sb", "subsample_size": 1000}),
        (Unweighted(), {"method": "tb", "n_resamples": 300}),
    ],
)
def test_the_spread_agrees_with_the_errors(estimator, settings):
    model = fit(estimator, X, y, rtol=0.02, **settings)
    replicates, count = model.replicates_, len(model.replicates_)
    assert replicates.shape == (min(model.diagnostics_.n_replicates, 2000), model.params_.size)
    assert_allclose(replicates.std(axis=0), errors(model), rtol=SIGMAS / np.sqrt(2 * count))
    gaps = (replicates.mean(axis=0) - model.params_) / errors(model)
    assert np.abs(gaps).max() < SIGMAS / np.sqrt(count) + 0.05  # and a bias of order 1 / sqrt(n)


def test_a_function_of_strongly_correlated_replicates():
    model = fit(None, X + 2000, y, method="blb", subsample_size=1000, rtol=0.02)
    point = np.r_[1, np.full(3, 2000)]
    assert_allclose((model.replicates_ @ point).std(ddof=1), model.t_test(point).sd, rtol=1e-3)


def test_the_ordinary_bootstraps_replicates_are_untouched():
    whole = np.rint(5 * X[:201, :1])
    model, _ = fit_warned(
        "ties", StatisticEstimator(lambda X, y: np.median(X)), whole, n_resamples=2500
    )
    assert len(model.replicates_) == 2000
    assert np.isin(model.replicates_, whole).all()


def test_subsamples_do_not_lend_their_skewness():
    values = np.random.default_rng(0).exponential(size=(40_000, 1))
    mean = StatisticEstimator(lambda X, y: X.mean())
    model, _ = fit_warned(
        "small_subsample", mean, values, method="sb", subsample_size=30, n_subsamples=2000
    )
    assert abs(stats.skew(model.replicates_[:, 0]) - 2 / 200) < SIGMAS * np.sqrt(6 / 2000)


def test_they_stay_under_8_mb_and_lack_what_has_no_error():
    wide = np.random.default_rng(0).normal(size=(300, 700))
    model = fit(MomentEstimator(lambda X, y: X), wide, method="tb", n_resamples=1500)
    assert 7.9e6 < model.replicates_.nbytes < 8e6
    model, _ = fit_warned("not_identified", None, np.c_[X, X[:, 2]], y, rtol=0.05)
    assert (np.isnan(model.replicates_) == np.isnan(errors(model))).all()
    two_way = np.c_[np.arange(6000) // 60, np.arange(6000) % 60]
    assert fit(None, X, y, clusters=two_way, rtol=0.05).replicates_ is None


def test_flagged_and_its_marks_in_the_plot():
    table = pd.DataFrame(X[:500]).add_prefix("x").assign(rare=np.arange(500) < 3)
    model, _ = fit_warned("few_units", None, table, y[:500], rtol=0.05)
    assert model.diagnostics_.flagged == {"rare": ("few_units",)}
    ax = model.plot_coefficients(feature_names=list("abcd"))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["warned: few_units"]
    assert ax.lines[-1].get_ydata().tolist() == [3]
    pyplot.close(ax.figure)
    model, _ = fit_warned("few_clusters", None, X, y, clusters=CLUSTERS, correction=None, rtol=0.05)
    assert model.diagnostics_.flagged == dict.fromkeys(model.param_names_, ("few_clusters",))
    assert fit(None, X, y, rtol=0.05).diagnostics_.flagged == {}


@pytest.mark.parametrize("method", ["hall", "percentile", "basic", "bca", "simultaneous", "wild"])
def test_the_tables_take_any_interval(method):
    model = fit(exact_logistic(), *labelled(6000), clusters=CLUSTERS, n_resamples=2000)
    ends, plain = model.conf_int(0.1, method), model.summary_frame(0.1, exponentiate=True)
    frame = model.summary_frame(0.1, exponentiate=True, method=method)
    assert_allclose(frame[["ci_lower", "ci_upper"]], np.exp(ends))
    assert frame.drop(columns=["ci_lower", "ci_upper"]).equals(
        plain.drop(columns=["ci_lower", "ci_upper"])
    )
    text = str(model.summary(0.1, method=method))
    assert f"method='{method}'" in text
    assert f"{ends[1, 0]:.4f}" in text
