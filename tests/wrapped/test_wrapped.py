"""Pipelines, searches and fit parameters inside `BootstrapSE`."""

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import linear_model as lm
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder

from skboot import BootstrapSE, StatsmodelsEstimator
from skboot._own_estimator import ReducesInput
from tests import support
from tests.black_boxes import Plain
from tests.support import assert_matches, errors, fit, fit_warned, regression


def raw_frame(n_rows):
    X, y = regression(n_rows, 2)
    return pd.DataFrame(
        {"size": X[:, 0], "kind": np.array(["a", "b", "c"])[np.digitize(X[:, 1], [-1, 1])]}
    ), y


def encoding_pipeline(model):
    steps = [("num", StandardScaler(), ["size"]), ("cat", OneHotEncoder(drop="first"), ["kind"])]
    return make_pipeline(ColumnTransformer(steps), model)


def test_a_pipeline_on_a_raw_frame():
    frame, y = raw_frame(3000)
    weights = np.linspace(1, 2, 3000)
    model = fit(encoding_pipeline(lm.LinearRegression()), frame, y, sample_weight=weights)
    assert list(model.param_names_) == ["intercept", "num__size", "cat__kind_b", "cat__kind_c"]
    assert model.plan_.engine == "batched"
    design = support.with_constant(model.estimator_[:-1].transform(frame))
    assert_matches(model, sm.WLS(y, design, weights).fit(cov_type="HC0").bse, bias=0.005)
    by_step = BootstrapSE(encoding_pipeline(lm.LinearRegression()), random_state=0)
    by_step.fit(frame, y, linearregression__sample_weight=weights)
    assert_allclose(by_step.coef_se_, model.coef_se_)


def test_refitted_preprocessing_matches_a_simulation():
    def draw(seed):
        x, noise, chance = np.random.default_rng(seed).normal(size=(3, 1000))
        return np.where(chance > 1, np.nan, x)[:, None], 3 * x + noise

    pipeline = make_pipeline(SimpleImputer(), StandardScaler(), lm.LinearRegression())
    truth, noise = support.spread(
        [support.params_of(pipeline.fit(*draw(seed))[-1]) for seed in range(1, 501)]
    )
    refitted = fit(pipeline, *draw(0), preprocessing="refit", rtol=0.03)
    assert_matches(refitted, truth, np.hypot(noise, 0.03))  # one data set's SE is itself random
    assert (errors(fit(pipeline, *draw(0))) < 0.7 * truth).all()


def test_refitted_columns_are_tracked_by_name():
    frame, y = raw_frame(300)
    frame.loc[:1, "kind"] = "aa"  # sorts before the others, and many replicates lack it
    model, _ = fit_warned(
        "few_units",
        encoding_pipeline(lm.LinearRegression()),
        frame,
        y,
        preprocessing="refit",
        n_resamples=150,
    )
    assert any("no value for 'cat__kind_aa', and" in note for note in model.diagnostics_.notes)
    with pytest.warns(UserWarning, match="cat__kind_aa"):
        frozen = fit(encoding_pipeline(lm.LinearRegression()), frame, y)
    assert_allclose(model.coef_se_[2:], frozen.coef_se_[2:], rtol=4.5 * model.mc_error_[2:].max())


@pytest.mark.parametrize("preprocessing", ["frozen", "refit"])
def test_a_statistic_sees_the_pipeline(preprocessing):
    frame, y = raw_frame(300)
    pipeline, plan = (
        encoding_pipeline(lm.Ridge()),
        {"n_resamples": 10, "sampling": "uniform", "preprocessing": preprocessing},
    )
    by_function = fit(pipeline, frame, y, statistic=lambda fitted: fitted["ridge"].coef_, **plan)
    assert_allclose(by_function.coef_se_, fit(pipeline, frame, y, **plan).coef_se_, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:The model selects")
@pytest.mark.parametrize(
    ("search", "chosen"),
    [
        (GridSearchCV(lm.Ridge(), {"alpha": [1, 30]}), lambda s: lm.Ridge(**s.best_params_)),
        (lm.RidgeCV(alphas=[20, 30]), lambda s: lm.Ridge(s.alpha_)),
        (lm.LassoCV(), lambda s: lm.Lasso(s.alpha_)),
        (
            lm.LogisticRegressionCV(tol=1e-8),
            lambda s: lm.LogisticRegression(C=np.ravel(s.C_)[0], tol=1e-8),
        ),
    ],
)
def test_a_search_runs_once(search, chosen):
    X, y = support.classification(400)
    model = fit(search, X, y, n_resamples=50)
    assert_allclose(
        errors(model), errors(fit(chosen(model.estimator_), X, y, n_resamples=50)), rtol=1e-3
    )
    assert "conditional on" in str(model.summary())


@pytest.mark.parametrize("wrapping", ["bare", "pipeline", "routed"])
def test_an_exposure_follows_its_rows(wrapping):
    rng = np.random.default_rng(0)
    X, exposure = rng.normal(size=(1000, 2)), rng.lognormal(size=1000)
    y = rng.poisson(exposure * np.exp(X @ [0.3, -0.3]))
    family = sm.families.Poisson()
    estimator, name = StatsmodelsEstimator(sm.GLM, {"family": family}), "exposure"
    with sklearn.config_context(enable_metadata_routing=wrapping == "routed"):
        if wrapping == "routed":
            estimator = make_pipeline("passthrough", estimator.set_fit_request(exposure=True))
        elif wrapping == "pipeline":
            estimator, name = (
                make_pipeline("passthrough", estimator),
                "statsmodelsestimator__exposure",
            )
        model = BootstrapSE(estimator, n_resamples=300, random_state=0).fit(
            X, y, **{name: exposure}
        )
    reference = sm.GLM(y, support.with_constant(X), family, exposure=exposure).fit(cov_type="HC0")
    assert_matches(model, reference.bse, bias=0.02)  # HC0 is low by about the largest leverage


def test_target_encoding_warns():
    frame, y = raw_frame(300)
    encoder = ColumnTransformer([("cat", TargetEncoder(), ["kind"])])
    fit_warned("target_encoding", make_pipeline(encoder, lm.Ridge()), frame, y)


@pytest.mark.parametrize("name", [name for name in dir(ReducesInput) if not name.startswith("__")])
def test_a_users_private_attribute_is_not_taken_for_one_of_ours(name):
    X, y = regression(300)
    own = type("Plain", (Plain,), {name: "of the user's"})
    model, plain = (fit(kind(), X, y, n_resamples=5) for kind in (own, Plain))
    assert model.summary_frame().equals(plain.summary_frame())
    assert model.diagnostics_ == plain.diagnostics_
