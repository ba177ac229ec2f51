"""`at`, `by`, `discrete`, elasticities and mean predictions, on real data against peers."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.compose import make_column_transformer
from sklearn.inspection import partial_dependence
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler
from statsmodels.miscmodels.ordinal_model import OrderedModel

from skboot import BootstrapSE, BootstrapWarning, StatsmodelsEstimator
from tests.inference.test_effects import VISITS, assert_same_effects
from tests.support import SIGMAS, exact_logistic, fit, with_constant

X = VISITS[["lncoins", "disea", "idp"]]
COUNTS, ANY = VISITS["mdvis"], np.sign(VISITS["mdvis"])
HEALTH = VISITS[["hlthg", "hlthf", "hlthp"]].astype(bool)
TABLE = X.assign(health=np.select(list(HEALTH.T.to_numpy()), ["good", "fair", "poor"], "best"))
POISSON = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10)


def encoded(model, numeric=None):
    levels = OneHotEncoder(drop="first", sparse_output=False), ["health"]
    steps = make_column_transformer(
        levels, (numeric or StandardScaler(), list(X)[:2]), ("passthrough", ["idp"])
    )
    return make_pipeline(steps, model)


@pytest.fixture(scope="module")
def logit():
    return fit(make_pipeline(StandardScaler(), exact_logistic()), X, ANY)


@pytest.fixture(scope="module")
def peer():
    return sm.Logit(ANY, with_constant(X)).fit(cov_type="HC0", disp=0)


@pytest.fixture(scope="module")
def with_levels():
    return pickle.loads(pickle.dumps(fit(encoded(exact_logistic()), TABLE, ANY)))


def test_at_matches_statsmodels(logit, peer):
    frame = logit.marginal_effects(X, at={"disea": [5, 20.5], "idp": 1})
    assert frame.index.names == ["disea", "idp", None]
    for value in (5, 20.5):
        assert_same_effects(frame.loc[value, 1], peer.get_margeff(atexog={2: value, 3: 1}))


def test_by_matches_statsmodels_on_each_group(logit, peer):
    frame = logit.marginal_effects(TABLE, by="health")
    params = np.asarray(peer.params)
    for level, rows in TABLE.groupby("health"):
        design = with_constant(rows[list(X)])

        def effects(params, design=design):
            return peer.model._derivative_exog(params, design).mean(axis=0)[1:]

        jacobian = sm.tools.numdiff.approx_fprime(params, effects, centered=True)
        errors, own = np.sqrt(np.diag(jacobian @ peer.cov_params() @ jacobian.T)), frame.loc[level]
        assert_allclose(own["coef"], effects(params), rtol=1e-5)
        assert (np.abs(own["std_err"] / errors - 1) < SIGMAS * own["mc_error"]).all()


def test_discrete_matches_statsmodels(logit, peer):
    frame = logit.marginal_effects(X, discrete="idp")
    assert_same_effects(frame, peer.get_margeff(dummy=True))
    assert (frame.index[-1], frame.attrs["base_levels"]) == ("idp[1]", {"idp": 0})


@pytest.mark.parametrize(
    ("estimator", "family", "y"),
    [
        (exact_logistic(), sm.Logit, ANY),
        (POISSON, sm.Poisson, COUNTS),
        (StatsmodelsEstimator(sm.Probit), sm.Probit, ANY),
    ],
)
def test_elasticities_match_statsmodels(estimator, family, y):
    rows, y = X[::5], y[::5]
    model = fit(make_pipeline(StandardScaler(), estimator), rows, y, rtol=0.04)
    reference = family(y, with_constant(rows)).fit(cov_type="HC0", disp=0)
    assert_same_effects(
        model.marginal_effects(rows, elasticity=True), reference.get_margeff(method="eyex")
    )


def test_elasticities_of_several_classes_match_theory():
    model = fit(exact_logistic(), X, COUNTS.clip(upper=2), rtol=0.05)

    def of_disea(params):
        slopes = params.to_numpy()[3:].reshape(3, 3)
        chances = softmax(params.to_numpy()[:3] + X.to_numpy() @ slopes.T, axis=1)
        return X["disea"].to_numpy() @ (slopes[:, 1] - chances @ slopes[:, [1]]) / len(X)

    frame = model.marginal_effects(X, elasticity=True).loc[["0:disea", "1:disea", "2:disea"]]
    assert_allclose(frame.iloc[:, :2], model.derive(of_disea).iloc[:, :2], rtol=1e-4)


def test_a_model_with_nuisance_parameters_and_one_with_an_exposure():
    rows, levels = X[::40], COUNTS[::40].clip(upper=2)
    model = fit(StatsmodelsEstimator(OrderedModel), rows, levels, n_resamples=5)
    up, down = (model.predict(rows.assign(disea=rows["disea"] + h)) for h in (1e-4, -1e-4))
    frame = model.marginal_effects(rows)
    assert_allclose(frame["coef"].iloc[1::3], (up - down).mean(axis=0) / 2e-4, rtol=1e-5)
    assert (frame[["std_err", "mc_error"]] > 0).all(axis=None)
    model = BootstrapSE(StatsmodelsEstimator(sm.Poisson), n_resamples=5, random_state=0)
    with pytest.warns(BootstrapWarning, match="one unit of exposure"):
        model.fit(rows, levels, exposure=np.full(len(rows), 3)).mean_predictions(rows)


def test_a_contrast_of_logs_is_a_poisson_models_coefficient():
    model = fit(encoded(POISSON), TABLE, COUNTS, rtol=0.05)
    frame = model.marginal_effects(TABLE, elasticity=True)
    assert_allclose(frame.iloc[3:, :2].T, [model.coef_[:3], model.coef_se_[:3]], rtol=1e-6)


def test_mean_predictions_match_partial_dependence():
    model = fit(
        encoded(exact_logistic(), PolynomialFeatures(include_bias=False)), TABLE, ANY, rtol=0.1
    )
    options = {"categorical_features": ["health"], "grid_resolution": 4}
    theirs = partial_dependence(model.estimator_, TABLE, ["disea", "health"], **options)
    at = dict(zip(["disea", "health"], theirs["grid_values"], strict=True))
    frame = model.mean_predictions(TABLE, at=at)
    assert_allclose(frame["coef"], theirs["average"].ravel(), rtol=1e-9)
    assert list(frame.columns) == list(model.summary_frame().columns)


def test_mean_predictions_match_statsmodels(logit, peer):
    weights = 1 + VISITS["lpi"]
    frame = logit.mean_predictions(X, weights, at={"disea": [3, 30]}, by="idp")
    for (disea, idp), row in frame.iterrows():
        own = X["idp"] == idp
        design, shares = (
            with_constant(X[own].assign(disea=disea)),
            weights[own] / weights[own].mean(),
        )
        theirs = peer.get_prediction(design, average=True, agg_weights=shares.to_numpy())
        assert_allclose(row["coef"], theirs.predicted, rtol=1e-7)
        assert abs(row["std_err"] / theirs.se - 1) < SIGMAS * row["mc_error"]
    assert logit.mean_predictions(X).loc["mean", "coef"] == pytest.approx(ANY.mean())


def test_each_class_gets_a_mean():
    labels = COUNTS.clip(upper=2).map({0: "none", 1: "one", 2: "more"})
    frame = fit(exact_logistic(), X, labels, rtol=0.1).mean_predictions(X, by="idp")
    assert_allclose(
        frame["coef"], labels.groupby(X["idp"]).value_counts(normalize=True).sort_index()
    )


def test_groups_may_have_gaps_and_be_set_too(with_levels):
    table = TABLE.assign(side=np.resize(["b", None, "a"], len(X)))
    frame = with_levels.mean_predictions(table, at={"idp": [0, 1]}, by=["idp", "side"])
    assert frame.index.names == ["idp", "observed idp", "side"]
    rows = TABLE[(X["idp"] == 1) & table["side"].isna()].assign(idp=0)
    assert_allclose(frame["coef"].iloc[5], with_levels.predict_proba(rows)[:, 1].mean())


@pytest.mark.parametrize("reader", ["dask", "polars"])
def test_on_disk_as_in_memory(with_levels, reader, tmp_path):
    table = TABLE.assign(w=VISITS["lpi"], site=np.resize(list("xyz"), len(X))).sort_values("health")
    for number, start in enumerate(range(0, len(table), 7000)):
        table[start : start + 7000].to_parquet(tmp_path / f"{number}.parquet", index=False)
    source = dd.read_parquet(tmp_path) if reader == "dask" else pl.scan_parquet(tmp_path)
    calls = [
        ("marginal_effects", {"at": {"disea": [4, 9]}, "by": "site", "discrete": ["idp"]}),
        ("marginal_effects", {"by": "health", "elasticity": True}),
        ("mean_predictions", {"at": {"health": ["poor", "best"]}, "by": "idp"}),
    ]
    for name, options in calls:
        near, far = (getattr(with_levels, name)(rows, "w", **options) for rows in (table, source))
        pd.testing.assert_frame_equal(near, far, rtol=1e-5)


def test_a_dask_array():
    model = fit(exact_logistic(), X.to_numpy(), ANY, rtol=0.1)
    near, far = (
        model.marginal_effects(rows, by=2)
        for rows in (X.to_numpy(), da.from_array(X.to_numpy(), (7000, 3)))
    )
    pd.testing.assert_frame_equal(near, far, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"at": {"desease": 3}}, "'desease' is not a column of X. Did you mean 'disea'"),
        ({"by": "region"}, "'region' is not a column"),
        ({"discrete": ["idp", "age"]}, "'age' is not a column"),
        ({"at": {"health": ["good", "bad"]}}, "level 'bad', which the column 'health' lacks"),
        ({"at": {"disea": "high"}}, "numbers for the column 'disea', not 'high'"),
        ({"at": {"disea": []}}, "one or more values for 'disea'"),
        ({"at": ["disea"]}, "must be a dict"),
        ({"by": TABLE["health"]}, "by takes the names of columns"),
        ({"discrete": True}, "discrete takes the names of columns"),
        ({"alpha": 5}, "alpha must be"),
    ],
)
def test_bad_arguments_are_named(with_levels, options, cause):
    with pytest.raises(ValueError, match=cause):
        with_levels.marginal_effects(TABLE, **options)


def test_an_unknown_code_is_refused_though_the_encoder_ignores_it():
    encoder = OneHotEncoder(drop="first", handle_unknown="ignore")
    model = fit(make_pipeline(encoder, LinearRegression()), X[["idp"]], COUNTS, rtol=0.1)
    with pytest.raises(ValueError, match="level 2, which the column 'idp' lacks"):
        model.mean_predictions(X[["idp"]], at={"idp": [1, 2]})


def test_rows_far_from_the_fit_are_warned_of(logit):
    outer = make_pipeline(StandardScaler(), BootstrapSE(exact_logistic(), rtol=0.1))
    outer.set_output(transform="pandas").fit(X + 5, ANY)
    with pytest.warns(BootstrapWarning, match="far from the rows.*BootstrapSE.pipeline"):
        outer[-1].marginal_effects(X + 5)
    with pytest.warns(BootstrapWarning, match="far from the rows.*'disea'"):
        logit.mean_predictions(X, at={"disea": [10, 200]})
    logit.mean_predictions(X, at={"disea": [0, X["disea"].max()]})  # a warning would be an error
    logit.marginal_effects(X.nlargest(20, "disea"))


def test_dummies_of_one_factor_are_warned_of():
    table = X.join(HEALTH)
    model = fit(exact_logistic(), table, ANY, rtol=0.1)
    with pytest.warns(BootstrapWarning, match="'hlthg', 'hlthf', 'hlthp' look like dummies"):
        model.marginal_effects(table)
    with pytest.warns(BootstrapWarning, match="look like dummies"):
        model.mean_predictions(table, at={"hlthp": True})
    model.mean_predictions(table, at={"hlthp": True, "hlthf": False, "hlthg": False})
    linear = fit(None, table, COUNTS, rtol=0.1)  # in which flipping them separately is right
    assert_allclose(linear.marginal_effects(table)["coef"], linear.coef_)


def test_a_weighted_fit_asks_for_weights():
    model = fit(None, X, COUNTS, sample_weight=1 + VISITS["lpi"], rtol=0.1)
    for method in (model.marginal_effects, model.mean_predictions):
        with pytest.warns(BootstrapWarning, match="fitted with sample_weight") as caught:
            warned = method(X)
        assert caught[0].filename == __file__
        assert method(X, sample_weight=1).equals(warned)


def test_weights_in_another_order_are_warned_of(logit):
    with pytest.warns(BootstrapWarning, match="in another order"):
        logit.mean_predictions(X[::-1], VISITS["lpi"])


def test_elasticities_of_predictions_that_cross_zero_are_warned_of():
    model = fit(None, X, COUNTS - COUNTS.mean(), rtol=0.1)
    with pytest.warns(BootstrapWarning, match="both signs"):
        model.marginal_effects(X, elasticity=True)
