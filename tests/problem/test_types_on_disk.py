"""Steps and types that the drawn tables of `test_same_as_in_memory` don't reach."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.cross_decomposition import PLSRegression
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from skboot import ScoreEstimator
from tests.support import fit, fit_warned, params_of

pytestmark = pytest.mark.usefixtures("streams")
rng = np.random.default_rng(0)
TABLE = pl.DataFrame(
    {
        "x": np.sort(rng.normal(size=2000)),
        "kind": rng.choice(np.array(["10", "20", None]), 2000).tolist(),
    }
).with_columns(y=pl.col("x") + 5 * pl.col("kind").is_null() + rng.normal(size=2000))


def lazily(table, reader):
    return table.lazy() if reader == "polars" else dd.from_pandas(table.to_pandas(), npartitions=3)


def centred(X):
    return np.asarray(X) - np.asarray(X).mean()


def in_last_year(X):
    """Within a file of one year, this looks like a step that works row by row."""
    years = np.asarray(X["year"])
    return (np.asarray(X["x"]) * (years == years.max()))[:, None]


@pytest.mark.parametrize("reader", ["dask", "polars"])
@pytest.mark.parametrize("call", ["fit", "predict", "marginal_effects", "score"])
@pytest.mark.parametrize("function", [centred, in_last_year])
def test_a_step_that_reads_other_rows_is_refused_by_name(reader, call, function):
    table = TABLE.select("x", "y", year=pl.int_range(2000) // 667)
    estimator = make_pipeline(FunctionTransformer(function), LinearRegression())
    model, lazy = fit(estimator, table.to_pandas(), "y"), lazily(table, reader)
    calls = {
        "fit": lambda: fit(estimator, lazy, "y"),
        "score": lambda: fit(ScoreEstimator(model.estimator_, "r2"), lazy, "y"),
    }
    with pytest.raises(ValueError, match=rf"Transformer\({function.__name__}\).* other rows"):
        calls.get(call, lambda: getattr(model, call)(lazy))()


def test_a_step_that_needs_pandas_gets_it_from_a_lazy_frame():
    steps = FunctionTransformer(lambda X: X.loc[:, ["x"]].assign(square=X["x"].pow(2)))
    estimator, table = make_pipeline(steps, LinearRegression()), TABLE.to_pandas()
    model = fit(estimator, TABLE.lazy(), "y")
    expected = estimator.fit(table.drop(columns="y"), table["y"])
    assert_allclose(model.params_, params_of(expected[-1]))
    assert_allclose(model.predict(TABLE.lazy()), expected.predict(table.drop(columns="y")))


@pytest.mark.parametrize("reader", ["dask", "polars"])
def test_a_level_for_gaps_is_known_whichever_reader_scores(reader):
    encode = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), ["kind"]))
    model = make_pipeline(encode, Ridge()).fit(TABLE.drop("y"), TABLE["y"])
    score = fit(ScoreEstimator(model, "r2"), lazily(TABLE, reader), "y", rtol=0.1)
    assert_allclose(score.coef_, model.score(TABLE.drop("y"), TABLE["y"]))


def test_polars_output_whose_type_differs_between_partitions():
    """The imputer's output is of type Object in a partition that starts with a gap."""
    encode = make_pipeline(SimpleImputer(strategy="most_frequent"), OneHotEncoder(drop="first"))
    encode.set_params(onehotencoder__sparse_output=False)
    estimator = make_pipeline(make_column_transformer((encode, ["kind", "k"])), LinearRegression())
    table = TABLE.with_columns(k=pl.int_range(2000) % 2).sort("kind")
    estimator.set_output(transform="polars")
    far, near = (fit(estimator, rows, "y") for rows in (table.lazy(), table))
    assert list(far.param_names_) == list(near.param_names_)
    assert_allclose(far.params_, near.params_)


@pytest.mark.parametrize("reader", ["dask", "polars"])
def test_a_model_that_encodes_categories_itself(reader):
    glum = pytest.importorskip("glum")
    table = TABLE.with_columns(pl.col("kind").fill_null("30").cast(pl.Enum(["30", "10", "20"])))
    estimator = glum.GeneralizedLinearRegressor(drop_first=True, gradient_tol=1e-10)
    tables = lazily(table, reader), table.to_pandas()
    far, near = (fit(estimator, rows, "y", rtol=0.15) for rows in tables)
    assert list(far.param_names_) == list(near.param_names_)
    assert_allclose(far.params_, near.params_, atol=1e-6)


@pytest.mark.parametrize("reader", ["dask", "polars"])
@pytest.mark.parametrize("kind", [pl.UInt64, pl.Decimal(38, 0)])
def test_long_labels_are_never_rounded(tmp_path, reader, kind):
    first = 2**63 if kind == pl.UInt64 else Decimal(10**25)
    labels = pl.Series("id", [first + number % 100 for number in range(2000)], kind)
    TABLE.drop("kind").with_columns(labels).write_parquet(path := tmp_path / "table.parquet")
    lazy = pl.scan_parquet(path) if reader == "polars" else dd.read_parquet(path)
    assert fit(None, lazy, "y", clusters="id", rtol=0.1).diagnostics_.n_units == 100


def test_records_as_labels_are_refused():
    table = TABLE.select("x", "y", id=pl.struct("kind", pl.col("x") > 0))
    with pytest.raises(ValueError, match=r"clusters \(the column 'id'\) must hold one number"):
        fit(None, table.lazy(), "y", clusters="id")


def test_a_constant_column_with_clusters_has_no_coefficient_of_its_own():
    table = TABLE.select("x", "y", one=0.1, id=pl.int_range(2000) % 100)
    with pytest.warns(match="one"):
        far, near = (fit(None, rows, "y", clusters="id") for rows in (table.lazy(), table))
    assert np.isnan(far.coef_se_).tolist() == np.isnan(near.coef_se_).tolist() == [False, True]


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_labels_in_memory_beside_rows_on_disk_are_never_rounded(container):
    numbers = np.arange(2000)
    labels = container({"firm": 2**60 + numbers % 100, "day": numbers % 101 * 1.0})
    model = fit(None, lazily(TABLE.drop("kind"), "dask"), "y", clusters=labels, rtol=0.1)
    assert model.diagnostics_.n_units == 100


@pytest.mark.parametrize("ordering", ["sort_values", "set_index"])
def test_predictions_keep_the_order_of_a_sorted_frame(ordering):
    table = TABLE.drop("kind").with_columns(id=np.random.default_rng(1).permutation(2000))
    model = fit(None, table.drop("id").to_pandas(), "y")
    lazy = getattr(lazily(table, "dask"), ordering)("id")[["x"]]
    for method in (model.predict, model.predict_se):
        assert_allclose(method(lazy), method(lazy.compute()))


def test_a_step_that_counts_a_group_is_refused_though_no_partition_reaches_its_threshold():
    table = TABLE.select("x", "y", firm=pl.int_range(2000) % 10)
    steps = FunctionTransformer(
        lambda X: X[["x"]].where(X.groupby("firm").x.transform("size") > 99, 0)
    )
    with pytest.raises(ValueError, match=r"the lambda on line \d+.* other rows"):
        fit(make_pipeline(steps, Ridge()), lazily(table, "dask"), "y")


@pytest.mark.parametrize("dtype", ["Int64", "int64[pyarrow]"])
def test_long_codes_in_new_rows_are_never_rounded(dtype):
    table = TABLE.select("y", code=2**60 + (pl.col("x") > 0).cast(int)).to_pandas()
    model = fit(make_pipeline(OneHotEncoder(drop="first"), Ridge()), table, "y")
    assert_allclose(model.predict(table.astype({"code": dtype})), model.predict(table))


@pytest.mark.parametrize("estimator", [Ridge(), PoissonRegressor(tol=1e-10)])
def test_a_target_of_numbers_as_text(estimator):
    table = TABLE.select("x", pl.col("y").abs(), id=pl.int_range(2000) % 1000)
    texts = table.cast({"y": str})
    expected = fit(estimator, table, "y", clusters="id", rtol=0.1)
    for rows in (texts, texts.lazy()):
        found = fit(estimator, rows, "y", clusters="id", rtol=0.1)
        assert_allclose(found.params_, expected.params_, atol=1e-4)


def test_errors_name_the_cause():
    encode = make_pipeline(make_column_transformer((OneHotEncoder(), ["kind"])), Ridge())
    with pytest.raises(ValueError, match=r"asks for the column 'kind'.*second name"):
        fit(encode, TABLE.lazy(), "y", strata="kind")
    with pytest.raises(ValueError, match="y takes the name of one column"):
        fit(None, lazily(TABLE, "dask"), ["x", "y"])
    with pytest.raises(ValueError, match=r"'kind' holds missing values.*fillna"):
        fit(encode, TABLE.to_pandas().astype({"kind": "string"}), "y")


def test_an_error_blames_no_column_that_is_dropped():
    table = TABLE.with_columns(dropped=pl.date(2020, 1, 1), kept=pl.date(2020, 1, 2))
    steps = make_column_transformer(("passthrough", ["x", "kept"]))
    with pytest.raises(ValueError, match=r"^The column 'kept' holds dates(?!.*dropped)"):
        fit(make_pipeline(steps, Ridge()), table.to_pandas(), "y")


def test_arrow_categories_with_gaps_in_new_rows():
    table = TABLE.cast({"kind": pl.Categorical})
    encode = make_column_transformer((OneHotEncoder(drop="first"), ["kind"]))
    model = fit(make_pipeline(encode, Ridge()), table.to_pandas(), "y")
    arrow = table.to_pandas(use_pyarrow_extension_array=True)
    assert_allclose(model.predict(arrow), model.predict(table.to_pandas()))


def test_an_averaged_model_whose_predictions_need_more_than_its_coefficients_warns():
    table = TABLE.select("x", "y").lazy()
    _, message = fit_warned("averaging_bias", PLSRegression(1), table, "y", rtol=0.15)
    assert "predictions are biased" in message


def test_a_series_in_another_order_than_the_sorted_frame_warns():
    table = TABLE.to_pandas().sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match=r"paired by position. Pass y.sort_index"):
        fit(None, dd.from_pandas(table[["x"]], npartitions=3), table["y"])
