"""Untidy tables: similar labels, suspect columns, rare reference levels and unusable values."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from skboot import BootstrapSE, BootstrapWarning, ScoreEstimator
from skboot._data.labels import LabelSample, similar_groups
from tests.support import fit, fit_warned

N_ROWS = 12_000  # enough to stay on disk
CONTAINERS = {
    "pandas": lambda table: table,
    "polars": pl.from_pandas,
    "dask": lambda table: dd.from_pandas(table, npartitions=3),
    "lazy": lambda table: pl.from_pandas(table).lazy(),
}
ANYWHERE = pytest.mark.parametrize("held", CONTAINERS.values(), ids=CONTAINERS)


def table_with(**columns):
    x, noise = np.random.default_rng(0).normal(size=(2, N_ROWS))
    repeated = {name: np.resize(values, N_ROWS) for name, values in columns.items()}
    return pd.DataFrame({"x": x, "y": x + noise, **repeated})


def encoding(*later, **options):
    encoder = OneHotEncoder(**{"drop": "first", "sparse_output": False, **options})
    encode = make_column_transformer((encoder, ["kind"]), remainder="passthrough")
    return make_pipeline(encode, *later, LinearRegression())


@pytest.mark.parametrize(
    ("labels", "are_similar"),
    [
        (["Firm 1", "firm 1"], True),
        (["a", "a\u00a0"], True),
        (["Firm 1", "Firm1"], True),
        ([7, "7"], True),
        ([7, "007"], True),
        (["7.0", "7"], True),
        (["07", "007"], False),
        (["1 12", "11 2"], False),
        (["1.1", "1.10"], False),
        ([("a", 1), ("a", 2)], False),
    ],
)
def test_which_labels_are_similar(labels, are_similar):
    assert similar_groups(pd.Series(labels, dtype=object).to_numpy()) == [labels] * are_similar


@given(st.lists(st.lists(st.integers(0, 30), min_size=1), min_size=1, max_size=4), st.data())
def test_samples_of_partitions_find_what_all_labels_show(parts, data):
    forms = st.sampled_from([int, str, "{} ".format, "id{}".format, "ID {}".format])
    parts = [pd.unique(np.array(list(map(data.draw(forms), part)))) for part in parts]
    merged = LabelSample.of(parts[0])
    for part in parts[1:]:
        merged = merged.merged(LabelSample.of(part))
    whole = pd.unique(np.concatenate([part.astype(object) for part in parts]))
    found, expected = (set(map(frozenset, similar_groups(v))) for v in (merged.labels, whole))
    assert found == expected


@ANYWHERE
@pytest.mark.parametrize(("role", "count"), [("clusters", 5000), ("strata", 5)])
def test_similar_labels_are_named_and_not_merged(held, role, count):
    labels = [f"{stem} {i}" for stem in ("Firm", "firm") for i in range(count)]
    table = held(table_with(firm=labels))
    model, message = fit_warned("similar_labels", None, table, "y", rtol=0.1, **{role: "firm"})
    assert f"labels of the {role}" in message
    assert "'Firm " in message
    assert "'firm " in message
    assert model.diagnostics_.n_units == (2 * count if role == "clusters" else N_ROWS)


def test_labels_whose_type_differs_between_files(tmp_path):
    table = table_with(shop=np.arange(3001))
    for number, kind in enumerate([int, str]):
        table[number::2].astype({"shop": kind}).to_parquet(tmp_path / f"{number}.parquet")
    line = ScoreEstimator(LinearRegression().fit(table[["x"]], table["y"]), "r2")
    for estimator in (None, line):
        files = dd.read_parquet(tmp_path)
        fit_warned("similar_labels", estimator, files, "y", clusters="shop", rtol=0.1)


def test_either_of_two_ways_is_checked_before_any_replicate(monkeypatch):
    table = table_with(firm=np.arange(100), year=["a", "b", "c", "d", "e", "f", "F"])
    monkeypatch.setattr("skboot._stages.run_pilot", None)
    with pytest.raises(BootstrapWarning, match="'f' and 'F'"):
        fit(None, table, "y", clusters=["firm", "year"])


@ANYWHERE
def test_similar_levels_and_numbers_as_text(held):
    table = held(table_with(kind=["north", "south", "South "]))
    _, message = fit_warned("similar_labels", encoding(), table, "y", rtol=0.1)
    assert "'kind'" in message
    assert "'South ' and 'south'" in message
    table = held(table_with(kind=[*map(str, range(30)), "n/a"]))
    message = fit_warned("suspect_column", encoding(), table, "y", rtol=0.1)[1]
    assert "'kind' holds numbers as text, because of 'n/a'" in message


def test_encoders_behind_other_steps_and_users_own_dummies():
    table = table_with(kind=["north", "south", "South"])[:300]
    nested = make_pipeline(SimpleImputer(strategy="most_frequent"), OneHotEncoder(drop="first"))
    pipeline = make_pipeline(make_column_transformer((nested, ["kind"])), LinearRegression())
    assert "'kind'" in fit_warned("similar_labels", pipeline, table, "y")[1]
    dummies = pd.get_dummies(table[::-1], columns=["kind"]).drop(columns="kind_north")
    assert "'kind'" in fit_warned("similar_labels", None, dummies, "y")[1]


@pytest.mark.parametrize("levels", [["0", "1", "2", "3+"], [f"{i:05d}" for i in range(30)]])
def test_codes_are_not_suspect(levels):
    assert not fit(encoding(), table_with(kind=levels), "y", rtol=0.1).diagnostics_.flags


def test_an_id_is_named():
    table = table_with(kind=[f"id{i}" for i in range(N_ROWS)])[:60]
    assert "'kind' looks like an id" in fit_warned("suspect_column", encoding(), table, "y")[1]


def test_a_refusal_for_width_names_the_stray_value():
    table = table_with(kind=[*map(str, range(6000)), "n/a"])
    with pytest.raises(ValueError, match="'kind' holds numbers as text, because of 'n/a'"):
        fit(encoding(sparse_output=True), CONTAINERS["dask"](table), "y")


@ANYWHERE
@pytest.mark.parametrize(("flag", "n_rare"), [("single_unit", 1), ("few_units", 3)])
@pytest.mark.parametrize("later", [(), (StandardScaler(),)], ids=["plain", "scaled"])
def test_a_rare_reference_level_is_named_and_no_other(held, flag, n_rare, later):
    table = table_with(kind=["east", "north", "west"])
    table.loc[: n_rare - 1, "kind"] = "???"
    model, message = fit_warned(flag, encoding(*later), held(table), "y", rtol=0.1)
    assert "The reference level '???' of the column 'kind'" in message
    assert model.diagnostics_.flags.count(flag) == 1
    assert "north" not in str(model.diagnostics_.warnings)


def test_a_rare_level_beside_a_rare_reference_is_named_too():
    table = table_with(kind=["east", "north"], firm=np.arange(40))[:400]
    table.loc[:1, "kind"] = "???", "zzz"
    with warnings.catch_warnings(action="ignore"):
        both = str(fit(encoding(), table, "y", clusters="firm").diagnostics_.warnings)
        only = str(fit(encoding(), table[1:], "y", clusters="firm").diagnostics_.warnings)
    assert ("reference level" in both, "kind_zzz" in both, "east" in both) == (True, True, False)
    assert ("reference level" in only, "kind_zzz" in only) == (False, True)


BAD_COLUMNS = {
    "text.*'yes'.*OneHotEncoder": ["yes", "no"],
    "text among its numbers.*'n/a'.*to_numeric": ["1", "2", "3", "n/a"],
    "dates.*Convert": pd.to_datetime(["2020-01-01", "2021-01-01"]),
    "missing values.*SimpleImputer": [1.0, 2.0, np.nan],
    "infinity.*Drop": [1.0, 2.0, np.inf],
}
WRAPPED = {
    "bare": LinearRegression(),
    "scaled": make_pipeline(StandardScaler(), LinearRegression()),
    "passed through": encoding(),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("container", ["pandas", "dask"])
@pytest.mark.parametrize("wrapper", WRAPPED)
@pytest.mark.parametrize("pattern", BAD_COLUMNS, ids=lambda pattern: pattern.split(".")[0])
def test_unusable_values_name_their_column_and_a_remedy(pattern, wrapper, container):
    table = table_with(kind=[0, 1], odd=BAD_COLUMNS[pattern])
    with pytest.raises(ValueError, match=f"The column 'odd' holds {pattern}"):
        fit(WRAPPED[wrapper], CONTAINERS[container](table), "y")


def test_only_the_cause_of_the_failure_is_blamed():
    table = table_with(gaps=[1.0, np.nan], size=[1.0, 0.0])[:100]
    logs = FunctionTransformer(np.log, feature_names_out="one-to-one")
    steps = make_column_transformer((SimpleImputer(), ["gaps"]), (logs, ["size"]))
    search = GridSearchCV(make_pipeline(steps, Ridge()), {"ridge__alpha": [1, 2]}, cv=2)
    with np.errstate(all="ignore"), pytest.raises(ValueError, match="'size' holds infinity"):
        fit(search, table, "y")
    with pytest.raises(ValueError, match="max_depth"):
        fit(HistGradientBoostingRegressor(max_depth=-1), table, "y")
    with pytest.raises(ValueError, match=r"y \(the column 'gaps'\) holds missing values"):
        fit(None, table[["x"]], table["gaps"])
    with pytest.raises(ValueError, match="The column 1 holds missing"):
        fit(None, table[["x", "gaps"]].to_numpy(), table["y"])


@pytest.mark.parametrize(
    ("settings", "arguments", "pattern"),
    [
        ({"estimator": sm.OLS([1, 2.0], [1, 1])}, {}, r"StatsmodelsEstimator\(OLS\)"),
        ({"estimator": sm.Probit}, {}, r"StatsmodelsEstimator\(Probit\)"),
        ({"statistic": lambda X, y: y.mean()}, {}, r"StatisticEstimator\(func\)"),
        ({"statistic": "slope_"}, {}, "Its attributes are .*'coef_'"),
        (
            {"estimator": GridSearchCV(Ridge(), {"alpha": [1]}), "statistic": "best_score_"},
            {},
            "ScoreEstimator",
        ),
        ({}, {"sample_weight": ["v", "w"]}, "replicate_weights"),
        ({}, {"sample_weight": np.ones((50, 2))}, "replicate_weights"),
    ],
)
def test_first_attempts_are_told_the_way(settings, arguments, pattern):
    with pytest.raises(ValueError, match=pattern):
        BootstrapSE(**settings).fit(table_with(v=[1, 2], w=[2, 3, 4])[:50], "y", **arguments)
