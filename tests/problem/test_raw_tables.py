"""Pipelines on raw tables on disk, against the same fit in memory."""

import pickle
import warnings
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import preprocessing as pre
from sklearn.base import clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.linear_model import HuberRegressor, Lasso, LinearRegression, Ridge
from sklearn.pipeline import make_pipeline, make_union

from examples.flights import load_flights
from skboot import ScoreEstimator
from skboot._data.coded import Coded
from skboot._data.columns import Columns
from skboot._data.matrices import dense
from skboot._data.schema import Schema
from skboot._problem.on_disk.encoding import Encoder
from tests.support import assert_matches, errors, exact_logistic, fit

EXACT = Ridge(1e-9, solver="cholesky")
ENCODE = make_column_transformer(
    (pre.OneHotEncoder(drop="first"), ["carrier", "origin"]),
    (make_pipeline(SimpleImputer(), pre.StandardScaler()), ["distance", "hour"]),
    sparse_threshold=1,
)
DENSE = clone(ENCODE).set_params(sparse_threshold=0)


def write(table, folder, n_files, suffix="parquet"):
    for number, rows in enumerate(np.array_split(np.arange(len(table)), n_files)):
        getattr(table.iloc[rows], f"to_{suffix}")(folder / f"{number}.{suffix}", index=False)


def readers(folder, suffix="parquet"):
    pattern = str(folder / f"*.{suffix}")
    if suffix == "csv":
        return {"dask": lambda: dd.read_csv(pattern), "polars": lambda: pl.scan_csv(pattern)}
    return {"dask": lambda: dd.read_parquet(pattern), "polars": lambda: pl.scan_parquet(pattern)}


def assert_same(model, expected, bias=0.01):
    assert list(model.param_names_) == list(expected.param_names_)
    assert_allclose(model.params_, expected.params_, atol=1e-6, rtol=0)
    assert_matches(model, errors(expected), expected.summary_frame()["mc_error"].to_numpy(), bias)


@pytest.fixture(scope="module")
def raw_flights(tmp_path_factory):
    table = load_flights("origin", "hour").sort_values("carrier", ignore_index=True)
    table["late"] = table["arr_delay"] > 15
    table.loc[::50, "hour"] = np.nan
    folder = tmp_path_factory.mktemp("raw")
    write(table, folder, 6)
    return table, folder


@pytest.fixture(scope="module")
def in_memory(raw_flights):
    return fit(
        make_pipeline(DENSE, exact_logistic()),
        raw_flights[0],
        "late",
        clusters="tailnum",
        rtol=0.02,
    )


@pytest.mark.parametrize("kind", ["dask", "polars", "shuffled polars", "eager polars", "processes"])
def test_the_flights_model_from_any_table(raw_flights, in_memory, kind, request):
    table, folder = raw_flights
    lazy = readers(folder)["polars" if "polars" in kind else "dask"]()
    if kind == "shuffled polars":  # in another order on each pass
        lazy = lazy.map_batches(lambda part: part.sample(fraction=1, shuffle=True), streamable=True)
    steps, settings = make_pipeline(ENCODE, exact_logistic()), {"clusters": "tailnum", "rtol": 0.02}
    if kind == "processes":
        with Client(request.getfixturevalue("cluster")):
            model = fit(steps, lazy, "late", **settings)
    else:
        model = fit(steps, lazy.collect() if kind == "eager polars" else lazy, "late", **settings)
    assert_same(model, in_memory)
    assert model.diagnostics_.n_units == table["tailnum"].nunique()
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(
        model.predict_proba(table[::999]), in_memory.predict_proba(table[::999]), atol=1e-6
    )


@pytest.fixture(scope="module")
def small(raw_flights, tmp_path_factory):
    """One row in 16, less the rarest carriers."""
    table = raw_flights[0][::16].groupby("carrier").filter(lambda rows: len(rows) > 100)
    table = table.drop(columns="arr_delay").reset_index(drop=True)
    table["w"] = 1.0 + table.index % 3
    folder = tmp_path_factory.mktemp("small")
    write(table, folder, 4)
    return table, readers(folder)


@pytest.mark.parametrize("kind", ["dask", "polars"])
def test_predictions_effects_and_scores(small, kind):
    table, lazy = small[0], small[1][kind]()
    steps = make_pipeline(DENSE, exact_logistic())
    model = fit(steps, lazy, "late", sample_weight="w", rtol=0.03)
    assert_same(model, fit(steps, table, "late", sample_weight="w", rtol=0.03))
    for method in ("predict", "predict_proba", "predict_se"):
        assert_allclose(1.0 * getattr(model, method)(lazy), 1.0 * getattr(model, method)(table))
    far, near = (model.marginal_effects(rows, "w") for rows in (lazy, table))
    pd.testing.assert_frame_equal(far, near, rtol=1e-4)
    scores = ScoreEstimator(model, ["roc_auc", "accuracy"], by="origin")
    assert_same(
        *(fit(scores, rows, "late", clusters="tailnum", rtol=0.03) for rows in (lazy, table))
    )


@pytest.mark.parametrize(
    "design", [{"strata": "carrier"}, {"strata": "carrier", "clusters": "plane"}]
)
def test_strata(small, tmp_path, design):
    table = small[0].assign(plane=lambda t: t["carrier"] + t["tailnum"])
    table["air_time"] += 40 * (pd.factorize(table["carrier"])[0] % 2)
    write(table, tmp_path, 4)
    steps = make_pipeline(make_column_transformer((pre.StandardScaler(), ["distance"])), EXACT)
    near = fit(steps, table, "air_time", rtol=0.02, **design)
    assert_same(fit(steps, readers(tmp_path)["dask"](), "air_time", rtol=0.02, **design), near)
    without = fit(steps, table, "air_time", clusters=design.get("clusters"), rtol=0.02)
    assert near.intercept_se_ < 0.7 * without.intercept_se_


def test_two_way_clusters_a_statistic_and_a_lasso(small):
    table, lazy = small[0], small[1]["polars"]()
    tight = Lasso(0.001, tol=1e-12, max_iter=10**5)
    for last, options in (
        (EXACT, {"clusters": ["tailnum", "w"]}),
        (EXACT, {"statistic": lambda fitted: fitted.predict(table[:2])}),
        (tight, {}),
    ):
        with warnings.catch_warnings(action="ignore"):
            steps = make_pipeline(DENSE, last)
            assert_same(
                *(fit(steps, rows, "air_time", rtol=0.03, **options) for rows in (lazy, table))
            )


@pytest.mark.parametrize("kind", ["dask", "polars"])
def test_a_black_box_with_a_statistic(small, kind):
    steps = make_pipeline(clone(DENSE).set_params(onehotencoder="drop"), HuberRegressor())
    plan = {"method": "blb", "subsample_size": 1500, "n_subsamples": 10, "n_resamples": 6}
    tables, doubled = (small[1][kind](), small[0]), lambda fitted: 2 * fitted[-1].coef_
    far, near = (fit(steps, rows, "air_time", statistic=doubled, **plan) for rows in tables)
    assert (np.abs(far.params_ - near.params_) < 0.5 * errors(near)).all()
    with pytest.raises(ValueError, match="nothing else"):
        fit(steps, tables[0], "air_time", statistic="scale_", **plan)


def texts(*steps):
    return make_column_transformer(
        (make_pipeline(*steps), ["carrier", "gappy"]), sparse_threshold=0
    )


def numbers(*steps):
    return make_column_transformer(
        (make_pipeline(*steps), make_column_selector(dtype_include="number"))
    )


STEPS = {
    "rare levels": texts(pre.OneHotEncoder(drop="first", min_frequency=0.03, max_categories=6)),
    "the mode": texts(
        SimpleImputer(strategy="most_frequent"), pre.OrdinalEncoder(), pre.MinMaxScaler()
    ),
    "a constant": texts(SimpleImputer(strategy="constant"), pre.OneHotEncoder(drop="first")),
    "indicators": numbers(SimpleImputer(add_indicator=True), pre.MaxAbsScaler()),
    "powers": numbers(
        pre.StandardScaler(),
        SimpleImputer(),
        pre.PolynomialFeatures(include_bias=False),
        pre.StandardScaler(),
    ),
    "a union, as frames": make_pipeline(
        make_column_transformer(("drop", ["carrier", "gappy"]), remainder=SimpleImputer()),
        make_union(
            pre.StandardScaler(),
            make_pipeline(
                pre.FunctionTransformer(np.log, feature_names_out="one-to-one"), pre.MinMaxScaler()
            ),
        ),
    ).set_output(transform="pandas"),
}


@pytest.mark.parametrize("name", STEPS)
def test_steps_learn_from_all_rows(small, name):
    table = small[0].assign(gappy=lambda t: t["origin"].where(t.index % 7 > 0))
    table = table[["carrier", "gappy", "distance", "hour", "air_time"]]
    steps, before = make_pipeline(STEPS[name], EXACT), pickle.dumps(STEPS[name])
    model = fit(steps, dd.from_pandas(table, npartitions=5), "air_time", rtol=0.1)
    X = table.drop(columns="air_time")
    expected = clone(steps).fit(X, table["air_time"])
    assert_allclose(model.estimator_[:-1].transform(X), expected[:-1].transform(X), atol=1e-9)
    assert list(model.param_names_[1:]) == list(expected[:-1].get_feature_names_out())
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-5)
    assert "random sample" not in str(model.summary())
    assert pickle.dumps(STEPS[name]) == before
    assert pickle.loads(pickle.dumps(model)).n_features_in_ == model.n_features_in_


def test_other_steps_learn_from_a_sample_and_the_summary_says_so(raw_flights):
    steps = make_column_transformer(
        (make_pipeline(SimpleImputer(strategy="median"), PCA(1)), ["distance", "hour"])
    )
    model = fit(
        make_pipeline(steps, LinearRegression()),
        readers(raw_flights[1])["dask"](),
        "air_time",
        rtol=0.1,
    )
    assert (
        "SimpleImputer and PCA learnt from a random sample of 20,000 rows."
        in model.diagnostics_.notes
    )


def test_a_level_of_one_row_in_the_last_file_is_seen(small):
    table = small[0].copy()
    table.loc[len(table) - 1, "origin"] = "ZZZ"
    with pytest.warns(UserWarning, match="single row decides 'onehotencoder__origin_ZZZ'"):
        fit(
            make_pipeline(ENCODE, LinearRegression()),
            pl.from_pandas(table).lazy(),
            "air_time",
            rtol=0.1,
        )


def test_a_read_that_fails_late_is_never_taken_for_the_end(monkeypatch):
    table = pl.LazyFrame({"x": ["1", "2"] * 900_000 + ["?"]}).with_row_index("y")
    table = table.cast({"x": pl.Int64})
    with pytest.raises(ValueError, match="A pass over the data failed"):
        fit(None, table, "y")
    monkeypatch.setattr(pl, "__version__", "1.36.1")  # whose streams just stop
    with pytest.raises(ImportError, match="rows could be lost"):
        fit(None, table, "y")


def test_a_lazy_frame_takes_only_names(small):
    with pytest.raises(ValueError, match="y must be the name"):
        fit(make_pipeline(ENCODE, EXACT), small[1]["polars"](), small[0]["air_time"])


def changed(number, **columns):
    return lambda i, part: part.assign(**columns) if i == number else part


ORDINARY = {  # how the files are written, and a column that an error may name
    "as they are": (lambda i, part: part, None),
    "an empty one": (lambda i, part: part[:0] if i == 1 else part, None),
    "integers, then floats": (
        lambda i, p: p.assign(distance=p["distance"] + 0.5) if i == 2 else p,
        "distance",
    ),
    "all missing in one": (changed(2, hour=None), "hour"),
    "all missing in the first": (changed(0, hour=None), "hour"),
    "categories": (lambda i, part: part.astype({"carrier": "category"}), None),
    "decimals": (
        lambda i, p: p.assign(distance=p["distance"].map(lambda v: Decimal(v + 1000))),
        None,
    ),
    "unused dates": (lambda i, part: part.assign(day=pd.Timestamp("2013-01-01")), None),
}


@pytest.mark.parametrize("kind", ["dask", "polars"])
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_files(small, tmp_path, name, suffix, kind):
    change, column = ORDINARY[name]
    pieces = np.array_split(np.arange(len(small[0])), 4)
    parts = [change(i, small[0].iloc[rows]) for i, rows in enumerate(pieces)]
    for number, part in enumerate(parts):
        getattr(part, f"to_{suffix}")(tmp_path / f"{number}.{suffix}", index=False)
    steps = make_pipeline(DENSE, EXACT)
    try:
        outcome = fit(steps, readers(tmp_path, suffix)[kind](), "air_time", rtol=0.2)
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert column is not None, outcome
        assert column in outcome
    else:
        table = pd.concat(
            [part.astype({"hour": float, "distance": float, "carrier": str}) for part in parts]
        )
        assert_allclose(outcome.coef_, steps.fit(table, table["air_time"])[-1].coef_, atol=1e-6)


@pytest.mark.parametrize("kind", ["dask", "polars"])
@pytest.mark.parametrize(
    ("step", "fault", "cause"),
    [
        (
            "passthrough",
            {"air_time": lambda t: t["air_time"].where(t.index > 0)},
            "y .the column 'air_time'. holds missing values",
        ),
        (
            "passthrough",
            {"distance": lambda t: t["distance"].where(t.index > 0)},
            "'distance' holds missing values",
        ),
        ("passthrough", {"distance": pd.Timestamp("2013-01-01")}, "'distance' holds dates"),
        (
            pre.StandardScaler(),
            {"distance": pd.Timestamp("2013-01-01")},
            "'distance' holds dates",
        ),
        ("passthrough", {"air_time": "n/a"}, "column 'air_time'. holds text"),
        (None, {"distance": "far"}, "'distance' holds text"),
    ],
)
def test_faults_name_their_column(small, tmp_path, kind, step, fault, cause):
    write(small[0][["distance", "air_time"]].assign(**fault), tmp_path, 2)
    steps = step and make_pipeline(make_column_transformer((step, ["distance"])), EXACT)
    with pytest.raises(ValueError, match=cause):
        fit(steps, readers(tmp_path)[kind](), "air_time")


@settings(max_examples=10)
@given(st.integers(0, 99), st.integers(1, 60))
def test_coded_rows_act_as_their_matrix(seed, n_levels):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({name: rng.integers(n_levels, size=80).astype(str) for name in "abc"})
    table["x"], weights = rng.normal(size=80), rng.random(30)
    encode = make_column_transformer(
        (pre.OneHotEncoder(), ["a", "b"]), ("passthrough", ["x"]), (pre.OneHotEncoder(), ["c"])
    ).fit(table)
    coded = Encoder.of([encode], Schema(), None, table)(Columns(table))[10:40].with_constant()
    matrix = np.column_stack([np.ones(30), dense(encode.transform(table))[10:40]])
    assert isinstance(coded, Coded)
    assert_allclose(coded.gram(weights), (matrix.T * weights) @ matrix, atol=1e-12)
    assert_allclose(coded @ matrix.T, matrix @ matrix.T, atol=1e-12)
    norms = np.square(matrix @ matrix.T + weights).sum(axis=1)
    assert_allclose(coded.squared_norms(matrix.T, weights), norms)
    assert_allclose(coded.T.dot(matrix), matrix.T @ matrix, atol=1e-12)
