"""A replicate is the user's own fit, on the user's own rows, under the right names."""

import pickle
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as lm
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, TunedThresholdClassifierCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from skboot import BootstrapSE, StatsmodelsEstimator
from skboot._engines.base import Engine
from skboot._sampling.counts import multinomial_noise
from skboot._sampling.randomness import Stream, generator
from tests import support
from tests.black_boxes import Plain
from tests.support import (
    assert_matches,
    classification,
    errors,
    fit,
    fit_warned,
    ordinary_bootstrap,
    params_of,
    regression,
)

X, y = regression(300)
WEIGHTS = np.where(np.abs(X[:, 0]) > 1, 8.0, 1.0)
THREE = {"method": "tb", "n_resamples": 3, "sampling": "uniform", "random_state": 0}
LOGISTIC = {"solver": "newton-cholesky", "tol": 1e-10}


def rows_of_three_replicates(n_rows):
    rng = generator(0, Stream.RUN, 0, 2)
    counts = 1 + multinomial_noise(rng, np.ones(n_rows), Engine().block_size(n_rows))[:, :3]
    return [np.repeat(np.arange(n_rows), column.astype(int)) for column in counts.T]


def assert_equals_plain_refits(model, refit, n_rows=300):
    """The paper's covariance is the mean outer product of the replicates' deviations."""
    deviations = (
        np.array([refit(rows) for rows in rows_of_three_replicates(n_rows)]) - model.params_
    )
    assert_allclose(errors(model), np.sqrt((deviations**2).sum(axis=0) / 3), rtol=1e-4)


def as_container(kind, values):
    if kind == "array":
        return values
    frame = pd.DataFrame(values, columns=list("abc"), index=np.arange(len(values))[::-1] + 1000)
    return (
        frame
        if kind == "pandas"
        else pytest.importorskip("polars").DataFrame(frame.to_dict("list"))
    )


@settings(max_examples=80)
@given(
    kind=st.sampled_from([lm.Ridge, lm.BayesianRidge]),
    wrappers=st.lists(st.sampled_from(["pipeline", "search"]), max_size=3),
    has_weights=st.booleans(),
    requests=st.none() | st.tuples(st.booleans(), st.booleans()),
    preprocessing=st.sampled_from(["frozen", "refit"]),
    container=st.sampled_from(["array", "pandas", "polars"]),
)
def test_random_nestings(kind, wrappers, has_weights, requests, preprocessing, container):
    """`requests` is None without routing; else whether the scalers and the model take weights."""
    scalers_ask, model_asks = requests or (False, True)
    model_asks |= not (scalers_ask and "pipeline" in wrappers) and "search" not in wrappers
    if requests is None and "search" in wrappers and "pipeline" in wrappers:
        wrappers = sorted(set(wrappers))  # without routing, searches pass weights on by keyword
    with sklearn.config_context(enable_metadata_routing=requests is not None):

        def asking(estimator, asks):
            return estimator.set_fit_request(sample_weight=asks) if requests else estimator

        estimator = asking(kind(tol=1e-12), model_asks)
        for wrapper in wrappers:
            if wrapper == "pipeline":
                scaler = asking(StandardScaler(), scalers_ask)
                estimator = Pipeline([("scale", scaler), ("last", estimator)])
            else:
                scorer = get_scorer("r2")
                scorer = scorer.set_score_request(sample_weight=True) if requests else scorer
                estimator = GridSearchCV(estimator, {}, scoring=scorer, cv=2)
        weights = WEIGHTS if has_weights else None
        model = BootstrapSE(estimator, preprocessing=preprocessing, **THREE)
        model.fit(as_container(container, X), y, sample_weight=weights)

    def refit(rows):
        features = X
        for _ in range(wrappers.count("pipeline")):
            seen = rows if preprocessing == "refit" else slice(None)
            scaler_weights = WEIGHTS[seen] if has_weights and scalers_ask else None
            features = (
                StandardScaler().fit(features[seen], None, scaler_weights).transform(features)
            )
        model_weights = WEIGHTS[rows] if has_weights and model_asks else None
        return params_of(kind(tol=1e-12).fit(features[rows], y[rows], model_weights))

    assert_allclose(model.params_, refit(np.arange(300)))
    assert_equals_plain_refits(model, refit)


def test_weights_that_everything_declines_are_reported():
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = make_pipeline(lm.Ridge().set_fit_request(sample_weight=False))
        model, _ = fit_warned("weights_ignored", estimator, X, y, sample_weight=WEIGHTS)
    assert_allclose(errors(model), errors(fit(lm.Ridge(), X, y)))


def test_weights_under_an_alias_and_parameters_of_a_transformer():
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight="for_scaler")
        pipeline = make_pipeline(scaler, lm.Ridge().set_fit_request(sample_weight="for_model"))
        model = BootstrapSE(pipeline, preprocessing="refit", **THREE)
        model.fit(X, y, for_scaler=1 / WEIGHTS, for_model=WEIGHTS)

        def refit(rows):
            weights = {"for_scaler": 1 / WEIGHTS[rows], "for_model": WEIGHTS[rows]}
            return params_of(clone(pipeline).fit(X[rows], y[rows], **weights)[-1])

        assert_equals_plain_refits(model, refit)


def test_class_weights_of_labels_that_are_digits():
    features, labels = classification(300)
    estimator = lm.LogisticRegression(class_weight={0: 1, 1: 10}, **LOGISTIC)
    try:
        clone(estimator).fit(features, labels.astype(str))
    except ValueError:
        pytest.skip("this scikit-learn looks labels up as they are")
    assert_allclose(
        errors(fit(estimator, features, labels.astype(str))),
        errors(fit(estimator, features, labels)),
    )


def test_a_gram_matrix_is_not_reused():
    model = BootstrapSE(lm.Lars(precompute=X.T @ X, fit_intercept=False), **THREE).fit(X, y)
    assert_equals_plain_refits(model, lambda rows: np.linalg.lstsq(X[rows], y[rows])[0])


def test_a_frozen_model_is_refused_and_a_frozen_step_stays_frozen():
    search = GridSearchCV(lm.Ridge(), {"alpha": [1]}).fit(X, y)
    for frozen in (search, search.best_estimator_):
        with pytest.raises(ValueError, match="no resample can move"):
            fit(FrozenEstimator(frozen), X, y)
    step = PCA(2).fit(X[:50])
    before, pipeline = pickle.dumps(step), make_pipeline(FrozenEstimator(step), lm.Ridge())
    model = BootstrapSE(pipeline, preprocessing="refit", **THREE).fit(X, y)
    assert_equals_plain_refits(
        model, lambda rows: params_of(lm.Ridge().fit(step.transform(X[rows]), y[rows]))
    )
    assert pickle.dumps(step) == before


@pytest.mark.parametrize("n_rows", [300, 30_000])
def test_a_batched_model_that_is_misread_is_refitted(monkeypatch, n_rows):
    plain_fit = lm.Ridge.fit

    def fit_otherwise(self, X, y, sample_weight=None):
        return plain_fit(self, X, np.tanh(y), sample_weight)

    features, target = regression(n_rows)
    monkeypatch.setattr(lm.Ridge, "fit", fit_otherwise)
    model = fit(lm.Ridge(), features, target, rtol=0.04)
    assert model.plan_.engine == "refit"
    assert_matches(model, support.ols_hc0(features, np.tanh(target)), bias=0.02)


class TwoFaced(TransformerMixin, BaseEstimator):
    def fit_transform(self, X, y=None):
        self.is_fitted_ = True
        return 2 * X

    def transform(self, X):
        return X


class ByIndex:
    def fit(self, X, y):
        is_even = X.index % 3 == 0
        self.coef_ = (X[is_even].mean() - X[~is_even].mean()).to_numpy()
        return self


@pytest.mark.parametrize("n_rows", [300, 30_000])
def test_a_refit_that_is_not_the_users_fit_is_reported(n_rows):
    features, target = regression(n_rows)
    pipeline = make_pipeline(TwoFaced(), lm.LinearRegression())
    assert "'x0'" in fit_warned("refit_differs", pipeline, features, target, rtol=0.1)[1]
    assert not fit(pipeline, features, target, preprocessing="refit", rtol=0.1).diagnostics_.flags


def test_an_estimator_that_reads_the_index_is_reported():
    fit_warned("refit_differs", ByIndex(), pd.DataFrame(X, index=np.arange(300) + 1), y, rtol=0.1)


def test_a_pandas_target_stays_one():
    class ByName(Plain):
        def fit(self, X, y, sample_weight=None):
            return super().fit(X, y.to_frame()["sales"].to_numpy(), sample_weight)

    named = fit(ByName(), X, pd.Series(y, name="sales"), n_resamples=40)
    assert_allclose(errors(named), errors(fit(Plain(), X, y, n_resamples=40)))


class CentresInPlace(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.mean_ = X.mean(axis=0)
        return self

    def transform(self, X):
        X -= self.mean_
        return X


@pytest.mark.parametrize("preprocessing", ["frozen", "refit"])
@pytest.mark.parametrize("step", [StandardScaler(copy=False, with_std=False), CentresInPlace()])
def test_steps_that_overwrite_their_input(step, preprocessing):
    features, plan = X + 5, {"preprocessing": preprocessing, "n_resamples": 40}
    expected = fit(make_pipeline(StandardScaler(with_std=False), lm.Ridge()), features, y, **plan)
    model = fit(make_pipeline(step, lm.Ridge()), features, y, **plan)
    assert_allclose(errors(model), errors(expected))
    if preprocessing == "frozen":
        assert_allclose(model.predict_se(features), expected.predict_se(features))
    assert_array_equal(features, X + 5)


ON_THREADS = """
import warnings, joblib, numpy as np
from sklearn.linear_model import HuberRegressor
from skboot import BootstrapSE
X = np.random.default_rng(0).normal(size=(600, 3))
state = list(warnings.filters), warnings.showwarning
with joblib.parallel_config(backend="threading"):
    model = BootstrapSE(HuberRegressor(), n_resamples=200, method="tb", n_jobs=4)
    model.fit(X[:, 1:], X[:, 0], strata=np.minimum(np.arange(600), 1))
assert state == (list(warnings.filters), warnings.showwarning)
warnings.warn("a later warning")
"""


def test_refits_on_threads_leave_warnings_audible():
    result = subprocess.run(
        [sys.executable, "-c", ON_THREADS], capture_output=True, text=True, check=True
    )
    assert "1 of the strata" in result.stderr
    assert "a later warning" in result.stderr


def test_joblibs_multiprocessing_back_end():
    with joblib.parallel_config(backend="multiprocessing"):
        model = BootstrapSE(lm.HuberRegressor(), n_jobs=2, **THREE).fit(X, y)
    assert_allclose(errors(model), errors(BootstrapSE(lm.HuberRegressor(), **THREE).fit(X, y)))


def test_a_reordered_index_is_reported():
    frame, target = pd.DataFrame(X).sort_values(0), pd.Series(y)
    labels = pd.Series(np.arange(300) // 3)
    assert "index of y has" in fit_warned("index_order", None, frame, target)[1]
    _, message = fit_warned("index_order", None, frame, target[frame.index], clusters=labels)
    assert "clusters.loc[X.index]" in message
    assert not fit(None, frame, target[frame.index].set_axis(np.arange(300) + 5)).diagnostics_.flags


def test_a_class_whose_weights_are_all_zero_is_dropped():
    labels = np.digitize(y, [0, 2])
    kept, estimator = labels < 2, lm.LogisticRegression()
    model = fit(estimator, X, labels, sample_weight=1.0 * kept)
    assert list(model.classes_) == [0, 1]
    assert_allclose(model.coef_se_, fit(estimator, X[kept], labels[kept]).coef_se_)


def test_frequency_weights_on_proportions_are_reported():
    trials = np.random.default_rng(0).integers(5, 40, 300)
    shares = np.random.default_rng(1).binomial(trials, 0.4) / trials
    estimator = StatsmodelsEstimator(sm.GLM, {"family": sm.families.Binomial()})
    counted = {"sample_weight": trials, "weight_type": "frequency", "rtol": 0.2}
    fit_warned("proportions", estimator, X, shares.round(2), **counted)
    fit_warned("proportions", lm.LinearRegression(), X, shares, **counted)
    assert not fit(None, X, np.random.default_rng(2).random(300), **counted).diagnostics_.flags


@pytest.mark.parametrize("n_rows", [200, 3000])
def test_a_point_fit_that_treats_counts_unlike_rows_is_reported(n_rows):
    features, labels = classification(n_rows)
    counted = {"sample_weight": 3 - 2 * labels, "weight_type": "frequency", "rtol": 0.1}
    fit_warned(
        "counts_not_rows", lm.RidgeClassifier(class_weight="balanced"), features, labels, **counted
    )
    assert not fit(lm.RidgeClassifier(), features, labels, **counted).diagnostics_.flags


def test_a_search_with_groups_and_no_clusters_is_noted():
    search, groups = GridSearchCV(lm.Ridge(), {"alpha": [1]}, cv=GroupKFold(3)), np.arange(300) // 3
    alone = BootstrapSE(search).fit(X, y, groups=groups)
    both = BootstrapSE(search).fit(X, y, groups=groups, clusters=groups)
    assert "no clusters" in " ".join(str(alone.summary()).split())
    assert "no clusters" not in " ".join(both.diagnostics_.notes)


def test_glums_own_names():
    glum = pytest.importorskip("glum")
    frame = pd.DataFrame(X[:, :2], columns=["age", "dose"])
    target, plan = y + 5 * frame["dose"], {"n_resamples": 10}
    model = fit(
        glum.GeneralizedLinearRegressor(alpha=0, formula="dose + age"), frame, target, **plan
    )
    expected = fit(None, frame, target, **plan).summary_frame()
    assert list(model.param_names_) == ["intercept", "dose", "age"]
    assert_allclose(
        model.summary_frame()["coef"], expected.loc[model.param_names_, "coef"], rtol=1e-5
    )
    frame["site"] = pd.Categorical(np.array(list("abc"))[np.arange(300) % 3])
    model = fit(glum.GeneralizedLinearRegressor(alpha=0, drop_first=True), frame, target, **plan)
    assert list(model.param_names_[1:]) == model.estimator_.feature_names_


class Backwards(Plain):
    def fit(self, X, y, sample_weight=None):
        return super().fit(np.asarray(X)[:, ::-1], y, sample_weight)

    def predict(self, X):
        return np.asarray(X)[:, ::-1] @ self.coef_


def test_names_are_neutral_where_the_match_is_unknown():
    frame = pd.DataFrame(X, columns=list("abc"))
    assert list(fit(Backwards(), frame, y, rtol=0.2).param_names_) == ["coef0", "coef1", "coef2"]
    variances = fit(PCA(), frame, statistic="explained_variance_", rtol=0.2)
    assert variances.param_names_[0] == "explained_variance_0"
    assert list(fit(PCA(), frame, statistic="mean_", rtol=0.2).param_names_) == list("abc")


@pytest.mark.parametrize("statistic", [None, lambda fitted: params_of(fitted.regressor_)])
def test_a_transformed_target(statistic):
    estimator = TransformedTargetRegressor(lm.LinearRegression(), func=np.log, inverse_func=np.exp)
    model = BootstrapSE(estimator, statistic=statistic, **THREE).fit(
        X, np.exp(y), sample_weight=WEIGHTS
    )
    assert_equals_plain_refits(
        model, lambda rows: params_of(lm.LinearRegression().fit(X[rows], y[rows], WEIGHTS[rows]))
    )
    if statistic is None:
        of_logs = BootstrapSE(**THREE).fit(X, y, sample_weight=WEIGHTS).predict_se(X)
        assert_allclose(model.predict_se(X), of_logs * model.predict(X), rtol=1e-5)


def test_a_fitted_transformer_of_the_target_can_be_refitted():
    estimator = TransformedTargetRegressor(lm.Ridge(), transformer=StandardScaler())
    model = BootstrapSE(estimator, preprocessing="refit", **THREE).fit(X, y)
    assert_equals_plain_refits(
        model, lambda rows: params_of(clone(estimator).fit(X[rows], y[rows]).regressor_)
    )


def test_a_tuned_threshold():
    features, labels = classification(300)
    estimator = TunedThresholdClassifierCV(lm.LogisticRegression(), cv=2, thresholds=20)
    assert_allclose(
        errors(fit(estimator, features, labels)),
        errors(fit(lm.LogisticRegression(), features, labels)),
    )
    model = BootstrapSE(estimator, statistic="best_threshold_", **THREE).fit(features, labels)
    assert_equals_plain_refits(
        model, lambda rows: [clone(estimator).fit(features[rows], labels[rows]).best_threshold_]
    )


def test_a_statistic_of_an_estimator_that_tunes_itself():
    features, labels = classification(300)

    def margin(fitted):
        return [fitted.decision_function(features[:1])[0], fitted.score(features, labels)]

    model = BootstrapSE(lm.RidgeClassifierCV([3.0]), statistic=margin, **THREE).fit(
        features, labels
    )
    assert_equals_plain_refits(
        model, lambda rows: margin(lm.RidgeClassifier(3.0).fit(features[rows], labels[rows]))
    )


def test_set_output():
    inner = PLSRegression(1)
    pipeline = make_pipeline(BootstrapSE(inner, n_resamples=10)).set_output(transform="pandas")
    assert isinstance(clone(pipeline).fit(X, y).transform(X), pd.DataFrame)
    assert isinstance(inner.fit(X, y).transform(X), np.ndarray)


def test_a_pipeline_that_resamples_its_rows():
    imblearn = pytest.importorskip("imblearn")
    features, labels = classification(600)
    labels[features[:, 2] < 0] = 0
    pipeline = imblearn.pipeline.make_pipeline(
        StandardScaler(), imblearn.under_sampling.RandomUnderSampler(), lm.LogisticRegression()
    )
    model = fit(pipeline, features, labels, n_resamples=400)
    assert_matches(
        model, *ordinary_bootstrap(pipeline, features, labels, 400, lambda p: params_of(p[-1]))
    )
