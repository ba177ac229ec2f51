"""A pipeline with SEs on a folder of Parquet, beside one pass that reads it. Needs 5 GB of disk."""

import multiprocessing
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import psutil
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from examples.benchmarks.measure import timed
from examples.tables import is_quick, print_table
from skboot import BootstrapSE

NUMBERS, LEVELS = [f"x{i}" for i in range(8)], {"shop": 30, "product": 20}
COLUMNS = [*NUMBERS, *LEVELS]
HEADER = ["rows", "reader", "model", "one pass (s)", "fit (s)", "in passes", "resident MB", "error"]
# About the most files that pyfixest can fit in 24 GB, by how the levels enter its formula.
PYFIXEST_FILES = {"+": 15, "|": 50}


def write(folder, n_files, size):
    for number in range(n_files):
        rng = np.random.default_rng(number)
        table = pd.DataFrame(rng.normal(size=(size, 8)), columns=NUMBERS)
        for name, count in LEVELS.items():
            labels = pd.array([f"{name} {i:02}" for i in range(count)], dtype="string[pyarrow]")
            table[name] = labels.take(rng.integers(count, size=size))
        signal = table[NUMBERS].sum(axis=1) / 4
        table["y"], table["event"] = (
            signal + rng.normal(size=size),
            signal > rng.logistic(size=size),
        )
        table.to_parquet(folder / f"{number:03}.parquet")


def with_peak(function):
    """Its seconds, its result, and the process's peak of resident megabytes meanwhile."""
    process, peak, done = psutil.Process(), [0], threading.Event()

    def watch():
        while not done.wait(0.02):
            peak[0] = max(peak[0], process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    seconds, result = timed(function)
    done.set()
    return seconds, result, peak[0] / 1e6


def true_errors(name, n_rows):
    """Of the numeric columns' coefficients, from the information matrix of the simulation."""
    if name == "OLS":
        return 1 / np.sqrt(n_rows)
    X = np.random.default_rng(0).normal(size=(10**6, 8))
    curvature = 1 / (2 + 2 * np.cosh(X.sum(axis=1) / 4))
    return np.sqrt(np.diag(np.linalg.inv((X.T * curvature) @ X / 10**6)) / n_rows)


def read_once(files, reader, columns):
    if reader == "Dask":
        # A function of each partition keeps Dask from counting rows in the files' footers.
        return (
            dd.read_parquet(files, columns=columns)
            .map_partitions(lambda t: t.shape[0])
            .sum()
            .compute()
        )
    return sum(batch.height for batch in pl.scan_parquet(files).select(columns).collect_batches())


def measure(files, reader, name):
    model, target = (LinearRegression(), "y") if name == "OLS" else (LogisticRegression(), "event")
    encode = make_column_transformer(
        (StandardScaler(), NUMBERS), (OneHotEncoder(drop="first"), list(LEVELS))
    )
    table = dd.read_parquet(files) if reader == "Dask" else pl.scan_parquet(files)
    fitted = BootstrapSE(make_pipeline(encode, model), time_budget=60, random_state=0)
    seconds, _, peak = with_peak(lambda: fitted.fit(table, target))
    once = np.median(
        [timed(lambda: read_once(files, reader, [*COLUMNS, target]))[0] for _ in range(3)]
    )
    n_rows = fitted.diagnostics_.n_rows
    error = np.sqrt(np.mean((fitted.coef_se_.ravel()[:8] / true_errors(name, n_rows) - 1) ** 2))
    times = (f"{value:.1f}" for value in (once, seconds, seconds / once))
    return [f"{n_rows:,}", reader, name, *times, f"{peak:,.0f}", f"{error:.1%}"]


def measure_pyfixest(files, formula):
    import pyfixest

    def run(files):
        table = pd.read_parquet(files, columns=[*COLUMNS, "y"]).astype(
            dict.fromkeys(LEVELS, "category")
        )
        return len(table), pyfixest.feols(
            formula, table, vcov="hetero", lean=True, copy_data=False
        ).se()

    run(files[:1])  # it may compile on its first call
    seconds, (n_rows, _), peak = with_peak(lambda: run(files))
    kind = "levels absorbed" if "|" in formula else "all coefficients"
    return [
        f"{n_rows:,}",
        "pyfixest",
        f"OLS, {kind}",
        "",
        f"{seconds:.1f}",
        "",
        f"{peak:,.0f}",
        "closed form",
    ]


def in_fresh_process(function, *arguments):
    """So that the resident memory is this work's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def table_rows(files, quick):
    if quick:
        yield measure(files, "Dask", "OLS")
        return
    for reader in ("Dask", "polars"):
        for name in ("OLS", "logistic"):
            for part in (files[: len(files) // 10], files):
                yield in_fresh_process(measure, part, reader, name)
    if find_spec("pyfixest"):
        for sign, count in PYFIXEST_FILES.items():
            formula = f"y ~ {' + '.join(NUMBERS)} {sign} shop + product"
            yield in_fresh_process(measure_pyfixest, files[:count], formula)


if __name__ == "__main__":
    quick = is_quick(__doc__)
    with tempfile.TemporaryDirectory() as name:
        write(Path(name), *((3, 15_000) if quick else (100, 500_000)))
        print_table(HEADER, table_rows(sorted(map(str, Path(name).iterdir())), quick))
