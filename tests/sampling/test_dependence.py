import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter
from sklearn.linear_model import Ridge

from examples.flights import air_time_model, late_arrival_model
from tests import support
from tests.support import assert_matches, errors, fit, fit_warned, regression, with_constant, worst

ENGINES = pytest.mark.parametrize("engine", ["batched", "refit"])
SUBSAMPLED = {"method": "blb", "subsample_size": 1500}


def clustered(n_clusters, seed=0):
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(n_clusters), rng.geometric(0.15, n_clusters)))
    X = rng.normal(size=(codes.size, 2)) + rng.normal(size=(n_clusters, 2))[codes]
    return (
        X,
        X.sum(axis=1) + rng.normal(size=codes.size) + rng.normal(size=n_clusters)[codes],
        codes,
    )


def cluster_errors(model, codes, **settings):
    return model.fit(cov_type="cluster", cov_kwds={"groups": codes}, **settings).bse


@ENGINES
@pytest.mark.parametrize(("n_clusters", "settings"), [(500, {}), (20_000, SUBSAMPLED)])
@pytest.mark.usefixtures("quick_refits")
def test_clusters(engine, n_clusters, settings):
    X, y, codes = clustered(n_clusters)
    model = fit(None, X, y, clusters=codes, engine=engine, **settings)
    assert worst(model, cluster_errors(sm.OLS(y, with_constant(X)), codes)) < 0.05
    assert (model.diagnostics_.n_units, model.diagnostics_.unit) == (n_clusters, "cluster")


def test_flights_by_plane(flights):
    codes = pd.factorize(flights["tailnum"])[0]
    X, y = air_time_model(flights)
    model = fit(None, X, y, clusters=flights["tailnum"])
    assert worst(model, cluster_errors(sm.OLS(y.to_numpy(), with_constant(X)), codes)) < 0.05
    X, y = late_arrival_model(flights)
    model = fit(support.exact_logistic(), X, y, clusters=flights["tailnum"])
    reference = cluster_errors(sm.Logit(y.to_numpy(), with_constant(X)), codes, disp=0)
    support.assert_matches_by_plane(model, reference, flights)


def test_the_spelling_of_labels_changes_nothing():
    X, y, codes = clustered(100)
    expected = errors(fit(None, X, y, clusters=codes))
    for labels in ([f"c{-code}" for code in codes], pd.Categorical(99 - codes), codes * 0.5):
        assert_allclose(errors(fit(None, X, y, clusters=labels)), expected)


@ENGINES
def test_copying_each_row_within_its_cluster_changes_nothing(engine):
    X, y = regression(200)
    plan = {"engine": engine, "n_resamples": 40, "sampling": "uniform"}
    rows = np.repeat(np.arange(200), 3)
    assert_allclose(
        errors(fit(None, X[rows], y[rows], clusters=rows, **plan)), errors(fit(None, X, y, **plan))
    )


def test_without_correction_few_clusters_warn_and_use_t():
    X, y = regression(1200)
    codes = np.arange(1200) % 12
    model, message = fit_warned("few_clusters", None, X, y, clusters=codes, correction=None)
    assert "11 degrees" in message
    assert_allclose(np.ptp(model.conf_int(), axis=1), 2 * stats.t.ppf(0.975, 11) * errors(model))
    assert_allclose(model.t_test("x0").pvalue, model.summary_frame().loc["x0", "p_value"])


def test_a_dummy_for_one_cluster_has_no_error():
    X, y, codes = clustered(200)
    X = np.column_stack([X, codes == np.bincount(codes).argmax()])
    model, message = fit_warned("single_unit", None, X, y, clusters=codes)
    assert "cluster decides 'x2'" in message
    assert np.isnan(model.coef_se_).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("engine", "block_size"), [("batched", "auto"), ("batched", 150), ("refit", "auto")]
)
@pytest.mark.usefixtures("quick_refits")
def test_blocks(engine, block_size):
    x, noise = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(2, 100_000)))
    truth = np.sqrt(np.array([1 / 0.3**2, 1.49 / 0.51]) / 100_000)
    model = fit(None, x[:, None], x + noise, block_size=block_size, engine=engine)
    assert worst(model, truth) < 0.1
    assert model.diagnostics_.block_size > 30


def stratified_errors(X, y, strata, units):
    """Taylor linearisation, as survey software computes it."""
    design = with_constant(X)
    scores = pd.DataFrame(
        design * sm.OLS(y, design).fit().resid[:, None] @ np.linalg.inv(design.T @ design)
    )
    by_stratum = scores.groupby([strata, units]).sum().groupby(level=0)
    return np.sqrt((by_stratum.var() * by_stratum.count()).sum()).to_numpy()


@ENGINES
@pytest.mark.parametrize(
    ("n_rows", "n_strata", "cluster_size", "settings"),
    [
        (1200, 4, 1, {}),
        (3000, 250, 6, {}),
        (40_000, 4, 1, {**SUBSAMPLED, "rtol": 0.02}),
        (40_000, 4, 1, {**SUBSAMPLED, "rtol": 0.02, "sampling": "uniform"}),
    ],
    ids=["rows", "two clusters each", "subsampled", "uniform"],
)
@pytest.mark.usefixtures("quick_refits")
def test_strata(engine, n_rows, n_strata, cluster_size, settings):
    X, y = regression(n_rows, 2)
    units = np.arange(n_rows) // cluster_size
    strata = units % n_strata
    y += 6 * (strata % 2)  # ignoring the strata would double the intercept's SE
    clusters = units if cluster_size > 1 else None
    model = fit(None, X, y, strata=strata, clusters=clusters, engine=engine, **settings)
    assert_matches(model, stratified_errors(X, y, strata, units), bias=0.01)


def test_a_stratum_of_one_warns():
    X, y = regression(200)
    assert (
        "1 of the strata" in fit_warned("lonely_stratum", None, X, y, strata=np.arange(200) > 0)[1]
    )


@ENGINES
@pytest.mark.parametrize(("n_rows", "skew", "rtol"), [(3000, 0.5, 0.01), (100_000, 1.5, 0.02)])
@pytest.mark.usefixtures("quick_refits")
def test_sampling_weights(engine, n_rows, skew, rtol):
    X, y = regression(n_rows)
    weights = np.random.default_rng(1).lognormal(0, skew, n_rows)
    model = fit(None, X, y, sample_weight=weights, engine=engine, rtol=rtol)
    assert_matches(model, sm.WLS(y, with_constant(X), weights).fit(cov_type="HC0").bse, bias=0.01)


@ENGINES
@pytest.mark.parametrize(
    ("n_rows", "settings"),
    [
        (500, {}),
        (30_000, {"rtol": 0.02}),
        (3000, {"method": "sb", "subsample_size": 1000, "rtol": 0.03}),
    ],
)
@pytest.mark.usefixtures("quick_refits")
def test_frequency_weights(engine, n_rows, settings):
    X, y = regression(n_rows)
    counts = np.random.default_rng(1).integers(0, 9, n_rows)
    model = fit(
        None, X, y, sample_weight=counts, weight_type="frequency", engine=engine, **settings
    )
    assert_matches(model, support.ols_hc0(X.repeat(counts, 0), y.repeat(counts)), bias=0.005)
    assert model.diagnostics_.n_units == counts.sum()


@ENGINES
def test_zero_weights_equal_dropped_rows(engine):
    X, y, codes = clustered(200)
    kept = np.random.default_rng(1).random(len(y)) < 0.6
    plan = {"engine": engine, "n_resamples": 60}
    weighted = fit(Ridge(), X, y, sample_weight=kept, clusters=codes, **plan)
    dropped = fit(Ridge(), X[kept], y[kept], clusters=codes[kept], **plan)
    assert_allclose(errors(weighted), errors(dropped), rtol=1e-6)
