"""Refits of very large clusters on a sample of their rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.svm import LinearSVC

from skboot import BootstrapSE
from tests.black_boxes import Curved, Median, Meter, Plain
from tests.support import assert_matches, errors, fit, fit_warned, with_constant

N_ROWS, N_CLUSTERS = 200_000, 300
THINNED = {"method": "tb", "sampling": "leverage"}
SHORT = 1.5  # seconds of the meter, or 7 full fits


class MeteredPlain(Meter, Plain):
    pass


class MeteredCurved(Meter, Curved):
    pass


def clustered(effect):
    """Unequal clusters. With no effect, thinning's noise is ten times the variance sought."""
    rng = np.random.default_rng(0)
    clusters = rng.choice(N_CLUSTERS, N_ROWS, p=rng.dirichlet(np.full(N_CLUSTERS, 3)))
    X = rng.normal(size=(N_ROWS, 2))
    X[:, 0] += rng.normal(size=N_CLUSTERS)[clusters]
    noise = rng.normal(size=N_ROWS) + effect * rng.normal(size=N_CLUSTERS)[clusters]
    return X, X.sum(axis=1) / 2 + noise, clusters


def cluster_errors(design, y, clusters, weights=1.0):
    options = {"groups": clusters, "use_correction": False}
    return sm.WLS(y, design, weights).fit(cov_type="cluster", cov_kwds=options).bse


@pytest.mark.parametrize("effect", [0, 0.1, 1])
def test_against_statsmodels(effect):
    X, y, clusters = clustered(effect)
    X = np.column_stack([X, np.arange(N_ROWS) < 2000])
    weights = np.random.default_rng(1).uniform(0.5, 2, N_ROWS)
    model = fit(
        LinearRegression(),
        sparse.csr_array(X) if effect == 1 else X,
        y,
        clusters=clusters,
        sample_weight=weights,
        engine="refit",
        n_resamples=100,
        **THINNED,
    )
    assert_matches(model, cluster_errors(with_constant(X), y, clusters, weights))
    assert "10% of the rows" in str(model.summary())


def test_a_classifier_against_its_sandwich():
    X, y, clusters = clustered(0.1)
    model = fit(LinearSVC(), X, y > 0, clusters=clusters, n_resamples=100, **THINNED)
    sign, design = np.where(y > 0, 1, -1), with_constant(X)
    slack = np.maximum(1 - sign * model.decision_function(X), 0)
    pulls = design * (sign * slack)[:, None] @ np.linalg.inv((design.T * (slack > 0)) @ design)
    assert_matches(model, [np.linalg.norm(np.bincount(clusters, pull)) for pull in pulls.T])


@pytest.mark.usefixtures("quick_refits")
def test_strata_and_percentile_intervals_lose_the_noise_too():
    X, y, clusters = clustered(0)
    strata = clusters % 3
    y = y + 0.3 * strata
    exact = fit(None, X, y, clusters=clusters, strata=strata)
    model = fit(
        None, X, y, clusters=clusters, strata=strata, engine="refit", n_resamples=500, **THINNED
    )
    assert_matches(model, errors(exact), 0.01)
    shift = (model.conf_int(method="percentile") - model.conf_int()) / errors(model)[:, None]
    assert np.abs(shift).max() < 4.5 * 0.12  # the error of a 2.5% quantile of 500 normals


def test_a_short_budget_thins_and_the_plan_replays(meter):
    X, y, clusters = clustered(0.1)
    model = fit(MeteredPlain(), X, y, clusters=clusters, time_budget=SHORT)
    assert (model.plan_.method, model.plan_.sampling) == ("tb", "leverage")
    assert_matches(model, cluster_errors(X, y, clusters))
    replay = BootstrapSE(Plain(), random_state=0, n_jobs=2, **model.plan_.params)
    assert_allclose(errors(replay.fit(X, y, clusters=clusters)), errors(model), rtol=1e-9)


def test_blocks_of_a_frame_on_two_workers():
    X, y, _ = clustered(0)
    settings = {"block_size": 1000, "n_resamples": 40, "n_jobs": 2, **THINNED}
    model = fit(Ridge(), pd.DataFrame(X), y, engine="refit", **settings)
    assert "from all blocks" in str(model.summary())
    assert_matches(model, cluster_errors(with_constant(X), y, np.arange(N_ROWS) // 1000))


def test_with_time_to_spare_no_rows_are_left_out():
    X, y, clusters = clustered(0.1)
    model = fit(Plain(), X, y, clusters=clusters, rtol=0.1)
    assert "of the rows" not in str(model.summary())


def test_noise_that_the_proxy_cannot_follow_is_avoided_or_reported(meter):
    X, y, clusters = clustered(0)
    model, _ = fit_warned(
        "small_budget", MeteredCurved(), X, y, clusters=clusters, time_budget=SHORT
    )
    assert "of the rows" not in str(model.summary())
    _, message = fit_warned(
        "thinned_rows", Curved(), X, y, clusters=clusters, n_resamples=50, **THINNED
    )
    assert "'x0'" in message


def test_too_few_replicates_to_remove_the_noise_are_reported():
    X, y, clusters = clustered(0)
    fit_warned("thinned_rows", Plain(), X, y, clusters=clusters, n_resamples=10, **THINNED)


@pytest.mark.parametrize(
    ("estimator", "n_rows", "has_clusters"),
    [(Plain(), 1000, False), (Plain(), 1000, True), (None, N_ROWS, True), (Median(), 50_000, True)],
    ids=["no clusters", "few rows", "batched", "steps"],
)
def test_refusals(estimator, n_rows, has_clusters):
    X, y, clusters = (values[:n_rows] for values in clustered(0))
    with pytest.raises(ValueError, match="sampling='auto'"):
        fit(estimator, X, y, clusters=clusters if has_clusters else None, **THINNED)


def test_deletions_are_priced_as_the_full_fits_that_they_are(meter):
    X, y, clusters = clustered(1)
    model = fit(MeteredPlain(), X, y, clusters=clusters, time_budget=3, **THINNED)
    assert model.calibration_.spent_time <= 1.15 * 3
    assert "no time to measure the degrees of freedom" in str(model.summary())
