"""`BootstrapSE` as a scikit-learn meta-estimator."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
import threadpoolctl
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.decomposition import PCA
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge, SGDRegressor
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import skboot
from skboot import BootstrapSE
from tests.support import SKLEARN, classification, errors, fit, regression

X, y = regression(300)


@pytest.mark.filterwarnings("ignore")  # the checks' tiny data sets deserve their warnings
@parametrize_with_checks([BootstrapSE(), BootstrapSE(LogisticRegression(), rtol=0.05)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_public_surface():
    assert set(skboot.__all__) == {name for name in vars(skboot) if not name.startswith("_")}


def test_import_is_light():
    heavy = "{'statsmodels', 'matplotlib', 'dask', 'tqdm', 'patsy'}"
    code = f"import sys, skboot; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("estimator", "target"),
    [
        (Ridge(), y),
        (Ridge(), np.column_stack([y, y**2])),
        (LogisticRegression(), y > 1),
        (LogisticRegression(), np.digitize(y, [0, 2])),
    ],
)
def test_attributes(estimator, target):
    model, bare = fit(estimator, X, target), clone(estimator).fit(X, target)
    assert_array_equal(model.coef_, bare.coef_)
    assert_array_equal(model.predict(X), bare.predict(X))
    assert_array_equal(model.params_, np.r_[np.ravel(bare.intercept_), bare.coef_.ravel()])
    assert model.coef_se_.shape == model.mc_error_.shape == bare.coef_.shape
    assert np.shape(model.intercept_se_) == np.shape(bare.intercept_)
    assert_allclose(np.diag(model.coef_cov_), model.coef_se_.ravel() ** 2)
    assert_allclose(errors(model), np.r_[np.ravel(model.intercept_se_), model.coef_se_.ravel()])
    assert len(set(model.param_names_)) == model.params_.size
    assert model.estimator_.get_params() == bare.get_params()


def test_no_intercept():
    model = fit(LinearRegression(fit_intercept=False), X, y)
    assert list(model.param_names_) == ["x0", "x1", "x2"]
    assert np.isnan(model.intercept_se_)


def test_methods_and_tags_follow_the_estimator():
    assert not hasattr(BootstrapSE(), "predict_proba")
    assert hasattr(BootstrapSE(LogisticRegression()), "predict_proba")
    assert is_regressor(BootstrapSE())
    assert is_classifier(BootstrapSE(LogisticRegression()))


def test_statistic():
    by_name = fit(Ridge(), X, y, statistic="intercept_", n_resamples=50, sampling="uniform")
    plain = fit(Ridge(), X, y, n_resamples=50, sampling="uniform")
    assert_allclose(by_name.coef_se_, plain.intercept_se_, rtol=1e-6)
    assert not hasattr(by_name, "intercept_")
    doubled = fit(
        Ridge(), X, y, statistic=lambda m: 2 * m.coef_, n_resamples=50, sampling="uniform"
    )
    assert_allclose(doubled.coef_se_, 2 * plain.coef_se_, rtol=1e-6)


def test_a_transformer_without_y():
    scaled = X * [3, 2, 1]
    model = fit(PCA(1), scaled, statistic="explained_variance_", n_resamples=400)
    assert model.transform(scaled).shape == (300, 1)
    squares = model.transform(scaled) ** 2  # the delta method
    assert_allclose(model.coef_se_, squares.std() / np.sqrt(300), rtol=4.5 * model.mc_error_[0])


@pytest.mark.parametrize("routing", [False, True])
def test_in_a_pipeline_in_a_search(routing):
    if routing and SKLEARN < (1, 7):
        pytest.skip("its searches can't route weights to a pipeline's own score")
    features, labels = classification(600)
    clusters, weights = np.arange(600) // 2, np.linspace(1, 2, 600)
    with sklearn.config_context(enable_metadata_routing=routing):
        inner, scaler = LogisticRegression(), StandardScaler()
        if routing:
            inner.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
            scaler.set_fit_request(sample_weight=False)
        pipeline = make_pipeline(scaler, BootstrapSE(inner, rtol=0.05, random_state=0))
        prefix = "" if routing else "bootstrapse__"
        params = {f"{prefix}clusters": clusters, f"{prefix}sample_weight": weights}
        search = GridSearchCV(pipeline, {"bootstrapse__estimator__C": [1e-4, 1]}, cv=2)
        best = search.fit(features, labels, **params).best_estimator_[-1]
        folds = cross_validate(
            pipeline, features, labels, params=params, cv=2, return_estimator=True
        )
    scaled = StandardScaler().fit_transform(features)
    direct = fit(
        LogisticRegression(), scaled, labels, clusters=clusters, sample_weight=weights, rtol=0.05
    )
    assert_allclose(best.coef_se_, direct.coef_se_, rtol=1e-9)
    assert all(fold[-1].diagnostics_.unit == "cluster" for fold in folds["estimator"])


def test_weights_can_be_requested_on_the_wrapper_or_inside_a_wrapped_pipeline():
    weights = np.linspace(1, 9, 300)
    with sklearn.config_context(enable_metadata_routing=True):
        outer = BootstrapSE(Ridge()).set_fit_request(sample_weight=True)
        steps = make_pipeline("passthrough", Ridge().set_fit_request(sample_weight=True))
        for model in (outer, BootstrapSE(steps)):
            last = make_pipeline(model).fit(X, y, sample_weight=weights)[-1]
            assert_allclose(last.coef_, Ridge().fit(X, y, weights).coef_)


def test_pickles_name_only_public_classes_and_do_not_grow():
    small, large = (pickle.dumps(fit(None, *regression(n))) for n in (500, 200_000))
    assert b"skboot._" not in large
    assert len(large) < 1.05 * len(small) + 2000 * 4 * 8  # the most that `replicates_` can take
    assert pickle.loads(large).plan_.method == "blb"


@pytest.mark.parametrize("estimator", [LinearRegression(copy_X=False), SGDRegressor()])
def test_nothing_of_the_callers_changes(estimator):
    def state():
        generator = np.random.get_state()[1].tobytes()  # noqa: NPY002
        threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        own = pickle.dumps((features, target, weights, estimator))
        return generator, threads, sklearn.get_config(), list(warnings.filters), np.geterr(), own

    features, target, weights = X.copy(), y.copy(), np.linspace(1, 2, 300)
    before = state()
    fit(estimator, features, target, sample_weight=weights, n_resamples=40, random_state=None)
    assert state() == before


def test_a_failed_fit_keeps_the_old_attributes_and_a_new_fit_none():
    model = fit(None, pd.DataFrame(X, columns=list("abc")), y)
    before = pickle.dumps(vars(model))
    with pytest.raises(ValueError, match="NaN"):
        model.fit(np.full((9, 2), np.nan), y[:9])
    assert pickle.dumps(vars(model)) == before
    assert not hasattr(model.fit(X, y), "feature_names_in_")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"time_budget": 0}, "time_budget"),
        ({"time_budget": float("nan")}, "time_budget"),
        ({"rtol": 2}, "rtol"),
        ({"rtol": None}, "nothing ends the run"),
        ({"method": "jackknife"}, "method"),
        ({"n_resamples": 2.5}, "n_resamples"),
        ({"n_subsamples": True}, "n_subsamples"),
        ({"method": "tb", "n_resamples": 1}, "One replicate"),
        ({"method": "tb", "subsample_size": 10}, "subsample_size"),
        ({"method": "sb", "n_resamples": 10}, "n_resamples"),
        ({"method": "sb", "sampling": "leverage"}, "leverage"),
        ({"subsample_size": 301}, "more than the 300 rows"),
        ({"statistic": 3}, "statistic"),
        ({"statistic": "nothing_"}, "nothing_"),
        ({"statistic": lambda model: "text"}, "numeric"),
        ({"statistic": "singular_", "engine": "batched"}, "statistic"),
        ({"estimator": Lasso(positive=True), "engine": "batched"}, "Lasso"),
        ({"estimator": Ridge}, "instance"),
        ({"estimator": KNeighborsRegressor()}, "statistic="),
        ({"estimator": PCA(), "statistic": "mean_", "method": "blb"}, "sample_weight"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": "a"}, "random_state"),
        ({"block_size": 200}, "block_size"),
        ({"sample_weight": -np.ones(300)}, "negative"),
        ({"sample_weight": np.ones(3)}, "300 rows"),
        ({"sample_weight": np.full(300, 0.5), "weight_type": "frequency"}, "whole numbers"),
        ({"clusters": np.zeros(300)}, "one cluster"),
        ({"clusters": ["a", "b", None] * 100}, "missing"),
        ({"clusters": ["a", "b", np.nan] * 100}, "missing"),
        ({"clusters": np.arange(300), "block_size": 3}, "block_size"),
        ({"clusters": np.arange(300) // 2, "strata": np.arange(300) % 2}, "more than one stratum"),
    ],
)
def test_bad_input_names_its_cause(settings, cause):
    settings = dict(settings)
    with pytest.raises(ValueError, match=cause):
        fit(settings.pop("estimator", None), X, y, **settings)


def test_a_huge_covariance_is_refused_before_the_fit():
    wide = np.full((5, 50_000), np.nan)  # which the fit would refuse
    with pytest.raises(ValueError, match=r"20\.0 GB.*statistic="):
        fit(Ridge(), wide, y[:5])


def test_a_statistic_is_the_way_out_for_very_wide_data():
    wide = sparse.hstack([X, sparse.csr_array((300, 50_000))], format="csr")
    plan = {"n_resamples": 20, "sampling": "uniform"}
    model = fit(Ridge(tol=1e-10), wide, y, statistic=lambda fitted: fitted.coef_[:3], **plan)
    assert_allclose(model.coef_se_, fit(Ridge(), X, y, **plan).coef_se_, rtol=1e-6)
