"""Every pass over data on disk must see the same rows."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

from skboot._data import dask_tasks
from skboot._data.checksum import Checksum
from skboot._data.columns import Columns
from skboot._data.sources import Source
from tests.support import fit

pytestmark = pytest.mark.usefixtures("streams")
READERS = {"dask": lambda path: dd.read_csv(path, blocksize=None), "polars": pl.scan_csv}


def table_of(seed, n_rows=1500):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=n_rows), "w": rng.random(n_rows)})
    table["shop"] = [f"shop {i}" for i in rng.integers(50, size=n_rows)]
    return table.assign(y=table["x"] + rng.normal(size=n_rows))


def with_cell(name, value):
    return lambda table: table.assign(**{name: table[name].mask(table.index == 7, value)})


CHANGES = {
    "one pass read 1,500 rows, and a later one 1,501": lambda t: pd.concat([t, t[:1]]),
    "other values in the column 'x'": with_cell("x", 0.0),
    "other values in the column 'w'": with_cell("w", 1.0),
    "other values in the column 'shop'": with_cell("shop", "new"),
    "the column 'x' and the column 'y' were not paired in the same way": (
        lambda t: t.assign(x=np.roll(t["x"], 1))
    ),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("cause", CHANGES)
def test_a_file_that_changes_after_the_first_pass(tmp_path, monkeypatch, reader, cause):
    table, path, confirm = table_of(0), tmp_path / "table.csv", Source.confirm
    table.to_csv(path, index=False)

    def confirm_and_rewrite(source, checksum):
        confirm(source, checksum)
        CHANGES[cause](table).to_csv(path, index=False)

    monkeypatch.setattr(Source, "confirm", confirm_and_rewrite)
    with pytest.raises(ValueError, match=f"The data changed between passes: .*{cause}"):
        fit(None, READERS[reader](path), "y", sample_weight="w", clusters="shop")


def test_a_random_query_is_not_blamed_on_separation():
    table = pl.from_pandas(table_of(0)).lazy().select("x", pl.col("y") > 0)
    half = table.filter(pl.int_range(pl.len()).shuffle() < 750)
    with pytest.raises(ValueError, match="changed between passes"):
        fit(LogisticRegression(), half, "y")


def test_another_order_and_other_last_digits_are_no_change():
    table, passes = table_of(0)[["x", "y"]], itertools.count()

    def read():
        number = next(passes)
        return table.sample(frac=1, random_state=number) * (1 + 2.0**-52 * number)

    lazy = dd.from_pandas(table, npartitions=1).map_partitions(lambda _: read(), meta=table[:0])
    expected = LinearRegression().fit(table[["x"]], table["y"])
    assert_allclose(fit(None, lazy, "y").coef_, expected.coef_)
    assert next(passes) > 1


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([pd.DataFrame, pl.from_pandas]))
def test_the_checksum_ignores_order_and_partitions(seed, container):
    rng, table = np.random.default_rng(seed), table_of(seed, 60)
    table = table.mask(rng.random(table.shape) < 0.1)

    def checksum(rows):
        return Checksum.of({"X": Columns(container(rows.reset_index(drop=True)))})

    shuffled, cut = table.sample(frac=1, random_state=seed), rng.integers(10, 50)
    whole, merged = checksum(table), checksum(shuffled[:cut]).merged(checksum(shuffled[cut:]))
    assert merged.n_rows == 60
    assert_allclose(merged.sums, whole.sums, atol=1e-12)


@pytest.fixture
def renamed_shuffles(monkeypatch):
    monkeypatch.setattr(dask_tasks, "_SHUFFLE_TASK_WORDS", ("a name that Dask doesn't use",))
    dask_tasks.shuffles_are_recognised.cache_clear()
    yield
    dask_tasks.shuffles_are_recognised.cache_clear()


@pytest.mark.usefixtures("renamed_shuffles")
def test_the_shuffle_guard_is_loud_if_dask_renames_its_tasks():
    table = table_of(0)[["x", "y"]]
    lazy = dd.from_pandas(table, npartitions=3)
    with pytest.raises(RuntimeError, match="can't recognise the shuffles of Dask"):
        fit(None, lazy[["x"]], lazy["y"])
    expected = LinearRegression().fit(table[["x"]], table["y"])
    assert_allclose(fit(None, lazy, "y").coef_, expected.coef_)
