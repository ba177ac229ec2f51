import os
import tracemalloc

import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from distributed import Client
from numpy.testing import assert_allclose
from sklearn import linear_model as lm
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from examples.flights import air_time_model
from skboot import MomentEstimator, OneStepLogisticRegression, TwoStageLeastSquares
from tests import support
from tests.support import errors, exact_logistic, fit, fit_warned, regression, with_constant

CHUNKS = (25_000, 0, 100, 34_900)
FIXED = {"method": "blb", "subsample_size": 1500, "n_subsamples": 40, "n_resamples": 5}


def lazy(values):
    return None if values is None else da.from_array(values, chunks=(CHUNKS, *values.shape[1:]))


@pytest.fixture(scope="module")
def sorted_flights(flights, tmp_path_factory):
    ordered = flights.sort_values("carrier", ignore_index=True)
    X, y = air_time_model(ordered)
    table = X.assign(air_time=y, plane=ordered["tailnum"], late=ordered["arr_delay"] > 15)
    path = tmp_path_factory.mktemp("flights")
    dd.from_pandas(table, npartitions=9).to_parquet(path)
    return table, dd.read_parquet(path), list(X.columns)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("target", ["air_time", "late"])
def test_flights_sorted_by_carrier(flights, sorted_flights, target, clustered):
    table, on_disk, columns = sorted_flights
    estimator, peer = lm.LinearRegression(), sm.OLS
    if target == "late":
        estimator, peer, columns = (
            exact_logistic(),
            sm.Logit,
            [c for c in columns if c != "log_delay"],
        )
    model = fit(
        estimator,
        on_disk[columns],
        on_disk[target],
        clusters=on_disk["plane"] if clustered else None,
    )
    bare = clone(estimator).fit(table[columns], table[target])
    assert_allclose(model.params_, support.params_of(bare), atol=1e-6, rtol=0)
    assert_allclose(model.predict(table[columns][:9]), bare.predict(table[columns][:9]))
    kind = {"cov_type": "HC0"}
    if clustered:
        kind = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(table["plane"])[0]}}
        assert model.diagnostics_.n_units == table["plane"].nunique()
    reference = peer(table[target].to_numpy(float), with_constant(table[columns])).fit(**kind).bse
    if target == "late" and not clustered:  # HC0 is too small for a level with 7 events
        late = table["late"][table["carrier_OO"] == 1]
        reference[1 + columns.index("carrier_OO")] = support.rare_level_errors(
            late.sum(), len(late)
        )
    if target == "late" and clustered:
        support.assert_matches_by_plane(model, reference, flights)
    else:
        assert support.rms(model, reference) <= 0.025
        assert support.worst(model, reference) <= (0.05 if clustered else 0.08)
    assert list(model.param_names_[1:]) == columns
    assert model.diagnostics_.n_rows == 327_346
    assert model.calibration_.read_time > 0


def sorted_data(kind):
    X, y = regression(60_000)
    X[:, 0] += X[:, 1]
    order = np.argsort(y)
    X, y = X[order], y[order]
    targets = {
        "real": y,
        "pair": np.column_stack([y, np.abs(y)]),
        "three": np.array(["a", "b", "c"])[np.digitize(y, [0, 2])],
        "count": np.floor(np.abs(y)),
    }
    return X, targets[kind]


@pytest.mark.parametrize("n_clusters", [None, 600, 20_000])
@pytest.mark.parametrize(
    ("estimator", "kind"),
    [
        (lm.Ridge(5000), "pair"),
        (lm.LinearRegression(fit_intercept=False), "real"),
        (exact_logistic(C=0.01, class_weight="balanced"), "three"),
        (lm.PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12), "count"),
        (TwoStageLeastSquares([0], [1]), "real"),
        (MomentEstimator(lambda X, y: X * y[:, None], np.cumsum), "real"),
    ],
)
def test_batched_models_equal_their_fit_in_memory(estimator, kind, n_clusters):
    X, y = sorted_data(kind)
    rng = np.random.default_rng(0)
    weights = rng.integers(0, 4, 60_000).astype(float)
    clusters = None if n_clusters is None else rng.integers(n_clusters, size=60_000)
    memory = fit(estimator, X, y, sample_weight=weights, clusters=clusters, rtol=0.02)
    disk = fit(
        estimator, lazy(X), lazy(y), sample_weight=lazy(weights), clusters=lazy(clusters), rtol=0.02
    )
    assert_allclose(disk.params_, memory.params_, atol=1e-6, rtol=0)
    support.assert_matches(
        disk, errors(memory), memory.summary_frame()["mc_error"].to_numpy(), bias=0.01
    )


def test_a_penalty_on_the_mean_loss_follows_the_sizes_of_the_clusters_drawn():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60_000, 2))
    y = rng.poisson(np.exp(0.7 * X[:, 0]))
    clusters = rng.choice(600, 60_000, p=rng.dirichlet(np.full(600, 2)))
    estimator = lm.PoissonRegressor(solver="newton-cholesky")
    disk = fit(estimator, lazy(X), lazy(y), clusters=lazy(clusters), rtol=0.02)
    counts = rng.multinomial(600, np.full(600, 1 / 600), size=150)[:, clusters]
    refits = [support.params_of(estimator.fit(X, y, sample_weight=row)) for row in counts]
    support.assert_matches(disk, *support.spread(refits))


def test_frequency_weights_unknown_chunks_and_a_numpy_target():
    X, y = sorted_data("real")
    counts, kept = 1.0 + np.arange(60_000) % 3, X[:, 2] > -1
    model = fit(
        None, lazy(X)[lazy(kept)], y[kept], sample_weight=counts[kept], weight_type="frequency"
    )
    rows = np.flatnonzero(kept).repeat(counts[kept].astype(int))
    support.assert_matches(model, support.ols_hc0(X[rows], y[rows]), bias=0.007)


def test_one_step_runs_on_to_the_optimum():
    X, y = support.classification(60_000)
    model = fit(OneStepLogisticRegression(), lazy(X), lazy(y))
    assert_allclose(model.coef_, exact_logistic().fit(X, y).coef_, atol=1e-6)


def test_csv_files_that_are_small_are_simply_read(tmp_path):
    X, y = regression(900)
    table = pd.DataFrame(X, columns=list("abc")).assign(y=y)
    dd.from_pandas(table, npartitions=3).to_csv(tmp_path / "*.csv", index=False)
    frame = dd.read_csv(tmp_path / "*.csv")
    assert_allclose(errors(fit(None, frame[list("abc")], frame["y"])), errors(fit(None, X, y)))


def test_a_memory_map_is_not_loaded_whole(tmp_path):
    X, y = regression(4_000_000, 8)
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    tracemalloc.start()
    try:
        model = fit(None, mapped, y, n_jobs=2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes / 2
    assert_allclose(model.coef_, lm.LinearRegression().fit(X, y).coef_)


def test_other_estimators_are_averaged_over_random_parts():
    X, y = sorted_data("real")
    memory = fit(lm.HuberRegressor(), X, y, **FIXED)
    disk = fit(lm.HuberRegressor(), lazy(X), lazy(y), **FIXED)
    assert (np.abs(disk.params_ - memory.params_) < 0.25 * errors(memory)).all()
    assert "disjoint random parts" in str(disk.summary())
    assert_allclose(disk.predict(X[:5]), X[:5] @ disk.coef_ + disk.intercept_)
    support.assert_matches(disk, errors(memory), memory.mc_error_.max(), bias=0.01)


class Biased:
    def fit(self, X, y=None, sample_weight=None):
        self.coef_ = np.average(X, axis=0, weights=sample_weight) + 300 / len(X)
        return self


@pytest.mark.parametrize("statistic", [None, "coef_", lambda model: 7 * model.coef_[:2]])
def test_a_bias_of_averaging_warns(statistic):
    X = lazy(sorted_data("real")[0])
    fit_warned("averaging_bias", Biased(), X, statistic=statistic, **FIXED)


def test_a_statistic_is_never_that_of_the_sketch():
    X, y = sorted_data("real")
    with pytest.raises(ValueError, match="nothing else"):
        fit(lm.Lasso(0.1), lazy(X), lazy(y), statistic="dual_gap_", **FIXED)
    disk = fit(lm.LinearRegression(), lazy(X), lazy(y), statistic="singular_", **FIXED)
    assert_allclose(disk.params_, np.linalg.svd(X - X.mean(axis=0), compute_uv=False))


def test_a_pass_longer_than_the_budget_is_reported():
    X, y = sorted_data("real")
    assert "One pass" in fit_warned("slow_read", None, lazy(X), lazy(y), time_budget=1e-4)[1]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (
            {"estimator": make_pipeline(StandardScaler(), lm.Ridge()), "preprocessing": "refit"},
            "frozen",
        ),
        ({"estimator": lm.RidgeCV()}, "search"),
        ({"strata": np.arange(60_000) // 10}, "more than 500 strata"),
        ({"block_size": 10}, "block_size"),
        ({"method": "tb"}, "tb"),
        ({"y": da.zeros(60_000, chunks=30_000)}, "line up"),
        ({"y": da.zeros(60_000, chunks=15_000)}, "line up"),
        ({"y": lazy(np.full(60_000, np.nan))}, "y holds missing values"),
        ({"sample_weight": lazy(np.full(60_000, -1))}, "negative"),
        ({"clusters": lazy(np.zeros(60_000))}, "one cluster"),
    ],
)
def test_refusals(settings, cause):
    X, y = sorted_data("real")
    settings = {"estimator": None, "y": lazy(y), **settings}
    with pytest.raises(ValueError, match=cause):
        fit(settings.pop("estimator"), lazy(X), **settings)


@pytest.mark.parametrize("damage", ["missing", "corrupt"])
def test_damaged_files(tmp_path, damage):
    X, y = regression(900)
    dd.from_pandas(pd.DataFrame(X, columns=list("abc")).assign(y=y), npartitions=3).to_parquet(
        tmp_path
    )
    frame, victim = dd.read_parquet(tmp_path), tmp_path / "part.1.parquet"
    victim.unlink() if damage == "missing" else victim.write_bytes(b"not parquet")
    with pytest.raises((FileNotFoundError, ValueError), match="missing, corrupt or"):
        fit(None, frame[list("abc")], frame["y"])


def test_a_cluster_gives_the_same_digits_also_when_a_worker_dies(cluster, tmp_path):
    X, y = sorted_data("real")
    parent, marker = os.getpid(), tmp_path / "killed"

    def die_once(block):
        if os.getpid() != parent and len(block) == 100 and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    estimators = (lm.LinearRegression(), lm.HuberRegressor())
    local = [fit(estimator, lazy(X), lazy(y), **FIXED) for estimator in estimators]
    with Client(cluster):
        for estimator, expected in zip(estimators, local, strict=True):
            model = fit(estimator, lazy(X), lazy(y), **FIXED)
            assert_allclose(errors(model), errors(expected), rtol=1e-9)
            assert model.calibration_.n_workers == 2
        survivor = fit(None, lazy(X).map_blocks(die_once, dtype=float), lazy(y), **FIXED)
    assert marker.exists()
    assert_allclose(errors(survivor), errors(local[0]), rtol=1e-9)


@pytest.mark.usefixtures("quick_refits")
def test_joblibs_dask_backend_sends_the_data_once(cluster, tmp_path, monkeypatch):
    from skboot._plan.job import Job

    class Signing(lm.LinearRegression):
        def fit(self, X, y, sample_weight=None):
            (tmp_path / str(os.getpid())).touch()
            return super().fit(X, y, sample_weight)

    Signing.__module__ = "__main__"  # as in a notebook; else workers import this whole file
    X, y = regression(60_000)
    plan = {**FIXED, "n_subsamples": 400}
    expected = errors(fit(Signing(), X, y, **plan))
    sent, original = [], Job.__getstate__
    monkeypatch.setattr(Job, "__getstate__", lambda job: sent.append(1) or original(job))
    with Client(cluster), joblib.parallel_config(backend="dask"):
        fit(Signing(), X, y, **{**plan, "n_subsamples": 2})
        sent_for_one_task = len(sent)
        model = fit(Signing(), X, y, **plan)
    assert_allclose(errors(model), expected, rtol=1e-9)
    assert len(list(tmp_path.iterdir())) == 3
    assert len(sent) == 2 * sent_for_one_task
