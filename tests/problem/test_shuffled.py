"""Dask frames whose rows come in another order each time."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from tests.support import errors, fit, params_of

rng = np.random.default_rng(0)
SHOPS = pd.DataFrame({"shop": np.arange(600), "b": rng.normal(size=600)})
SALES = pd.DataFrame({"shop": rng.integers(600, size=12_000), "a": rng.normal(size=12_000)})
SALES["y"] = 2 * SALES["a"] - SHOPS["b"].to_numpy()[SALES["shop"]] + rng.normal(size=12_000)
SALES["w"] = 1 + np.abs(SALES["y"])
TABLE = SALES.merge(SHOPS).assign(id=rng.permutation(12_000))


def lazy(table):
    return dd.from_pandas(table, npartitions=4)


def shuffled_at_random(part):
    return part.sample(frac=1).reset_index(drop=True)


OPERATIONS = {
    "merge": lambda: lazy(SALES).merge(lazy(SHOPS), on="shop", broadcast=False),
    "set_index": lambda: lazy(TABLE).set_index("id"),
    "sort": lambda: lazy(TABLE).sort_values("shop").reset_index(drop=True),
    "groupby": lambda: lazy(TABLE).groupby("id").mean(split_out=3).reset_index(),
    "shuffle": lambda: lazy(TABLE).shuffle("id", ignore_index=True),
    "drop_duplicates": lambda: lazy(TABLE).drop_duplicates(split_out=3, ignore_index=True),
    "filtered merge": lambda: OPERATIONS["merge"]().query("w > 0").repartition(npartitions=2),
    "a function": lambda: lazy(TABLE).map_partitions(shuffled_at_random),
}


def check(name):
    frame = OPERATIONS[name]()
    arguments = {"sample_weight": frame["w"], "clusters": frame["shop"], "rtol": 0.05}
    model = fit(None, frame[["a", "b"]], frame["y"], **arguments)
    expected = LinearRegression().fit(TABLE[["a", "b"]], TABLE["y"], TABLE["w"])
    assert_allclose(model.params_, params_of(expected), atol=1e-9)
    assert model.diagnostics_.n_units == 600


@pytest.mark.parametrize("name", OPERATIONS)
def test_rows_stay_together(name):
    check(name)


def test_rows_stay_together_on_worker_processes(cluster):
    with Client(cluster):
        for name in OPERATIONS.keys() - {"a function"}:  # which workers can't import
            check(name)


def test_the_same_seed_gives_the_same_digits():
    frames = [OPERATIONS["merge"]() for _ in range(2)]
    assert_allclose(*(errors(fit(None, f[["a", "b"]], f["y"])) for f in frames), rtol=1e-6)


@pytest.mark.parametrize(
    "convert", [lambda column: column.compute().to_numpy(), lambda c: c.values]
)
def test_a_target_that_does_not_share_the_shuffle_is_refused(convert):
    frame = OPERATIONS["merge"]()
    with pytest.raises(ValueError, match="can't be paired"):
        fit(None, frame[["a", "b"]], convert(frame["y"]))


def test_columns_are_read_by_name(tmp_path):
    TABLE[["a", "b"]][:6000].to_csv(tmp_path / "0.csv", index=False)
    TABLE[["b", "a"]][6000:].to_csv(tmp_path / "1.csv", index=False)
    model = fit(None, dd.read_csv(tmp_path / "*.csv")[["a", "b"]], TABLE["y"].to_numpy())
    assert_allclose(model.coef_, LinearRegression().fit(TABLE[["a", "b"]], TABLE["y"]).coef_)
