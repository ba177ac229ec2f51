"""The wild cluster bootstrap, against `wildboottest` and a loop of real refits."""

import pickle
import warnings
from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import linear_model as lm

from examples.studies.few_clusters import Clusters, response
from tests import support
from tests.black_boxes import Plain
from tests.support import SIGMAS, exact_logistic, fit, with_constant

OLS = lm.LinearRegression()


def data(count, seed=0, model="linear"):
    X, noise, clusters = Clusters(count, count // 2).draw(np.random.default_rng(seed))
    return X, response(model, X @ [0.3, 0.05], noise), clusters


@pytest.mark.filterwarnings("ignore:2\\^G")
@pytest.mark.parametrize(
    ("count", "is_weighted"), [(8, False), (10, True), (12, False), (13, True)]
)
@pytest.mark.filterwarnings("ignore:.*upper bound")
def test_enumerated_p_values_equal_wildboottest(count, is_weighted):
    from wildboottest.wildboottest import wildboottest

    X, y, clusters = data(count, seed=count)
    weights = np.random.default_rng(0).lognormal(size=len(y)) if is_weighted else np.ones(len(y))
    model = fit(OLS, X, y, clusters=clusters, sample_weight=weights, n_resamples=2)
    peer = sm.OLS(y * weights**0.5, with_constant(X) * weights[:, None] ** 0.5)
    theirs = wildboottest(peer, 9999, clusters, bootstrap_type="31", parallel=False, show=False)
    ours = model.t_test(np.eye(3), method="wild")
    assert_allclose(ours.pvalue, np.maximum(theirs["p-value"], 2.0 ** (1 - count)), atol=1e-12)
    assert_allclose(ours.tvalue, np.ravel(list(theirs["statistic"])))


def test_a_joint_test_equals_refits_on_wild_responses():
    X, y, clusters = data(8)
    y = (
        y - 0.7 * (X - X.mean(axis=0)) @ np.linalg.lstsq(with_constant(X), y)[0][1:]
    )  # so that the p-value can be resolved
    # Under the null only the mean is fitted; WCR-S takes each cluster's residuals from the others'.
    residuals = y - np.array([y[clusters != g].mean() for g in range(8)])[clusters]

    def statistic(response):
        peer = sm.OLS(response, with_constant(X))
        fitted = peer.fit(cov_type="cluster", cov_kwds={"groups": clusters})
        return fitted.wald_test(np.eye(3)[1:], scalar=True, use_f=True).statistic

    draws = [statistic(residuals * np.array(v)[clusters]) for v in product((-1, 1), repeat=8)]
    test = fit(OLS, X, y, clusters=clusters, n_resamples=2).wald_test("x0, x1", method="wild")
    assert_allclose(test.statistic, statistic(y))
    assert test.pvalue == np.mean(np.array(draws) > statistic(y))


@pytest.mark.parametrize(("count", "name"), [(6, "linear"), (12, "linear"), (30, "logistic")])
def test_intervals_invert_the_test_after_a_pickle_round_trip(count, name):
    X, y, clusters = data(count, model=name)
    estimator = OLS if name == "linear" else exact_logistic()
    model = pickle.loads(pickle.dumps(fit(estimator, X, y, clusters=clusters, n_resamples=2)))
    ends = model.conf_int(0.1, method="wild")
    inwards = np.outer(np.ptp(ends, axis=1), [1e-4, -1e-4])
    for inside, outside in zip((ends + inwards).T, (ends - inwards).T, strict=True):
        assert (model.t_test((np.eye(3), inside), method="wild").pvalue > 0.1).all()
        assert (model.t_test((np.eye(3), outside), method="wild").pvalue <= 0.1).all()
    assert_allclose(model.t_test(np.eye(3), method="wild").conf_int(0.1), ends)


def test_with_many_clusters_a_glm_agrees_with_the_sandwich():
    X, y, clusters = data(400, model="logistic")
    peer = sm.Logit(1.0 * y, with_constant(X))
    error = peer.fit(cov_type="cluster", cov_kwds={"groups": clusters}, disp=0).bse
    ends = fit(exact_logistic(), X, y, clusters=clusters, n_resamples=20).conf_int(method="wild")
    quantile_error = np.sqrt(0.05 * 0.95 / 9999) / (2 * 0.0584) / 1.96
    assert_allclose(np.ptp(ends, axis=1) / 2, 1.96 * error, rtol=SIGMAS * quantile_error)


def test_other_fits_are_pointed_to_the_jackknife():
    X, y, clusters = data(10)
    for estimator, labels, words in (
        (lm.HuberRegressor(), clusters, "correction='jackknife'"),
        (OLS, None, "no clusters"),
    ):
        model = fit(estimator, X, y, clusters=labels, n_resamples=20)
        with pytest.raises(ValueError, match=words):
            model.conf_int(method="wild")
    with pytest.raises(ValueError, match="method must be one of"):
        model.t_test("x0", method="Wild")


@pytest.mark.parametrize(("count", "resolution"), [(3, 1 / 36), (8, 1 / 128), (40, 1e-4)])
def test_no_more_is_reported_than_the_draws_resolve(count, resolution):
    X, y = support.regression(30 * count, 1)
    with warnings.catch_warnings(action="ignore"):
        model = fit(None, X, y + 50 * X[:, 0], clusters=np.arange(len(y)) % count)
        assert model.t_test("x0 = 0", method="wild").pvalue >= resolution
        assert model.wald_test("x0 = 0", method="wild").pvalue >= resolution
    with pytest.warns(UserWarning, match=f"below 1/{1 / resolution:,.0f}.*unbounded"):
        assert np.isinf(model.conf_int(0.9 * resolution, "wild")).all()
    if count == 8:
        with pytest.warns(UserWarning, match="upper bound"):
            model.t_test("x0 = 0", method="wild")


def test_a_refusal_gives_the_true_cause():
    (X, y), clusters = support.regression(120), np.arange(120) % 12
    causes = {
        "no clusters": fit(None, X, y),
        "has strata": fit(None, X, y, clusters=np.arange(120) // 2, strata=np.arange(120) // 60),
        "loss of this Plain": fit(Plain(), X, y, clusters=clusters, rtol=0.2),
    }
    for cause, model in causes.items():
        with pytest.raises(ValueError, match=cause):
            model.conf_int(method="wild")
