"""Estimators of which only the behaviour is known."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import linear_model as lm
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC, LinearSVC, LinearSVR, NuSVC, OneClassSVM

from tests import support
from tests.black_boxes import Curved, Deaf, Maximum, Median, Plain, Squaring, Total, Unweighted
from tests.support import assert_matches, errors, fit, fit_warned, regression


@pytest.mark.parametrize(
    ("estimator", "method"),
    [(Plain(), "blb"), (Unweighted(), "sb"), (Deaf(), "sb"), (Squaring(), "sb")],
)
def test_the_scheme_suits_the_way_weights_are_treated(estimator, method):
    X, y = regression(100_000)
    model = fit(estimator, support.with_constant(X), y)
    assert (model.plan_.method, model.plan_.engine) == (method, "refit")
    assert_matches(model, support.ols_hc0(X, y), bias=0.007)


def test_ignored_weights_and_a_forced_invalid_scheme_warn():
    X, y = regression(2000)
    fit_warned("weights_ignored", Deaf(), X, y, sample_weight=np.linspace(1, 2, 2000))
    _, message = fit_warned("invalid_scheme", Deaf(), X, y, method="blb", rtol=0.1)
    assert "ignores" in message


def test_sgd_gets_the_ordinary_bootstrap_with_a_seed_for_each_replicate():
    assert fit(lm.SGDRegressor(), *regression(100_000), rtol=0.2).plan_.method == "tb"
    X, y = regression(6000)
    model = fit(lm.SGDRegressor(random_state=0), X, y, n_resamples=300)
    assert_matches(model, *support.ordinary_bootstrap(lm.SGDRegressor(), X, y, 300))


def test_a_median_is_found_to_be_non_smooth():
    X = np.random.default_rng(0).normal(size=(200_000, 2))
    model = fit(Median(), X, rtol=0.02)
    assert model.plan_.method == "sb"
    assert_matches(model, np.sqrt(np.pi / 2 / 200_000), bias=0.03)  # its density is estimated too
    assert "smoothly" in fit_warned("invalid_scheme", Median(), X, method="blb", rtol=0.05)[1]


def test_a_rate_other_than_root_n_warns():
    X = np.random.default_rng(0).random((100_000, 1))
    _, message = fit_warned(
        "wrong_rate", Maximum(), X, method="sb", subsample_size=2000, n_subsamples=400
    )
    assert float(message.split("about n^")[1][:5]) == pytest.approx(-1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_quantile_regression_at_defaults(quantile):
    X = np.random.default_rng(0).normal(size=(20_000, 3))
    X, y = X[:, :2], X.sum(axis=1)
    model = fit(lm.QuantileRegressor(quantile=quantile, alpha=0), X, y, time_budget=10.0)
    truth = np.sqrt(quantile * (1 - quantile) / 20_000) / stats.norm.pdf(stats.norm.ppf(quantile))
    assert model.plan_.method == "sb"
    assert support.worst(model, truth) < 0.1


class Loose(lm.LogisticRegression):
    pass


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_loose_solver_is_tightened_and_reported():
    X, y = support.classification(300_000)
    X = (X + 2) * [1, 30, 0.1]
    model, _ = fit_warned("point_fit_short", Loose(C=np.inf, tol=1e-2), X, y, rtol=0.04)
    assert_matches(model, support.logit_hc0(X, y), bias=0.028)


@pytest.mark.filterwarnings("ignore::skboot.BootstrapWarning")
@pytest.mark.parametrize("kind", [NuSVC, OneClassSVM])
def test_libsvm_is_cut_off_where_it_would_cycle_for_ever(kind):
    """On these data the optimum is zero, so the coefficients are solver error."""
    model = fit(kind(kernel="linear"), *support.classification(400), n_resamples=32)
    assert {"solver_stuck", "point_fit_short"} & set(model.diagnostics_.flags)
    assert model.estimator_.max_iter == -1


class Cycling(Plain):
    """Like libsvm, it has no iteration limit, and a tiny tol or a large weight traps it."""

    def __init__(self, finest_tol=0.0, largest_weight=np.inf):
        self.finest_tol, self.largest_weight = finest_tol, largest_weight
        self.tol, self.max_iter = 1e-3, -1

    def fit(self, X, y, sample_weight=None):
        self.n_iter_ = 10
        is_heavy = sample_weight is not None and sample_weight.max() > self.largest_weight
        if is_heavy or self.tol < self.finest_tol:
            assert self.max_iter > 0, "this fit would never end"
            warnings.warn("stopped early", ConvergenceWarning, stacklevel=1)
        return super().fit(X, y, sample_weight)


def test_a_solver_is_stuck_only_if_no_tighter_tol_is_within_reach():
    X, y = regression(1000)
    assert not fit(Cycling(finest_tol=1e-6), X, y, rtol=0.05).diagnostics_.flags
    assert "Cycling" in fit_warned("solver_stuck", Cycling(finest_tol=1e-3), X, y, rtol=0.05)[1]


def test_a_replicate_that_is_cut_off_counts_as_failed():
    X, y = regression(1000)
    estimator = Cycling(largest_weight=6.5)
    model, message = fit_warned("replicate_trouble", estimator, X, y, n_resamples=1000)
    assert "still going after 200,000 iterations" in message
    chance = 1 - stats.binom.cdf(6, 1000, 0.001) ** 1000  # that some row is drawn 7 times
    expected = stats.binom(1000, chance)
    assert abs(model.diagnostics_.n_failed - expected.mean()) < support.SIGMAS * expected.std()


def test_a_loose_solver_with_steps_is_tightened_and_reported():
    X, y = support.classification(1000)
    model, _ = fit_warned("point_fit_short", SVC(kernel="linear", tol=1.5), X, y, n_resamples=150)
    assert_matches(model, *support.ordinary_bootstrap(SVC(kernel="linear"), X, y, 200))


def test_a_solver_that_converges_only_at_its_own_tol_is_left_alone():
    X, y = regression(3000)
    model = fit(LinearSVR(), X, y, n_resamples=200)
    assert_matches(model, *support.ordinary_bootstrap(LinearSVR(), X, y, 200))
    assert "randomness" in fit_warned("invalid_scheme", LinearSVR(), X, y, method="sb", rtol=0.2)[1]


def m_estimator_errors(design, scores, curvatures):
    inverse = np.linalg.inv((design.T * curvatures) @ design)
    return np.linalg.norm(design * scores[:, None] @ inverse, axis=0)


def test_the_control_variate_sharpens_a_black_box():
    X, y = support.classification(200_000, 5)
    plan = {"method": "blb", "subsample_size": 2000, "n_subsamples": 30, "n_resamples": 8}
    model = fit(LinearSVC(), X, y, **plan)
    slack = np.maximum(1 - (2 * y - 1) * model.decision_function(X), 0)
    assert model.diagnostics_.control_variate
    assert_matches(
        model, m_estimator_errors(support.with_constant(X), slack, slack > 0), bias=0.005
    )
    assert model.mc_error_.max() < 0.5 / np.sqrt(2 * 240)
    assert np.linalg.eigvalsh(model.params_cov_).min() > 0
    assert not fit(LinearSVC(), X, y, sampling="uniform", **plan).diagnostics_.control_variate


def test_a_fit_that_grows_with_the_total_weight_is_resampled_at_a_fixed_total():
    X = np.random.default_rng(0).normal(loc=3, size=(50_000, 2))
    model = fit(Total(), X, rtol=0.02)
    assert model.plan_.method == "blb"
    assert_matches(model, X.std(axis=0) * np.sqrt(50_000))


def test_a_useless_proxy_is_left_out():
    X, y = regression(100_000)
    model = fit(Curved(), X, y, method="blb", subsample_size=1000, n_subsamples=60, n_resamples=10)
    assert not model.diagnostics_.control_variate
    assert_matches(model, (np.sin(90 * y)[:, None] * X).std(axis=0) / np.sqrt(100_000))


def test_a_coefficient_that_only_the_full_data_can_select_is_named_under_sb():
    X, y = regression(20_000)
    weak = np.random.default_rng(1).normal(size=20_000)
    plan = {"method": "sb", "subsample_size": 1000, "n_subsamples": 50}
    _, message = fit_warned(
        "small_subsample", lm.ARDRegression(), np.column_stack([X, weak]), y + 0.07 * weak, **plan
    )
    assert "tell 'x3' from zero" in message
    clear, _ = fit_warned("l1_penalty", lm.ARDRegression(), X, y, **plan)
    assert clear.diagnostics_.flags == ("l1_penalty",)


@pytest.mark.parametrize(("engine", "method"), [("auto", "blb"), ("refit", "tb")])
def test_lasso_zeros_are_not_certainty(engine, method):
    X, y = regression(20_000)
    X = np.column_stack([X, np.random.default_rng(1).normal(size=20_000)])
    model, message = fit_warned("no_movement", lm.Lasso(0.1), X, y, rtol=0.05, engine=engine)
    assert "'x3'" in message
    assert "l1_penalty" in model.diagnostics_.flags
    assert model.plan_.method == method
    assert np.isnan(errors(model)).tolist() == [False] * 4 + [True]
    assert "penalised estimate" in str(model.summary())
    assert_allclose(model.coef_[3], 0)
