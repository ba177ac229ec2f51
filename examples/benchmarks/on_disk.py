"""A pipeline with SEs on a folder of Parquet, beside one pass that reads it. Needs 5 GB of disk."""

import itertools
import multiprocessing
import subprocess
import sys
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
from distributed import Client
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from examples.benchmarks.measure import timed
from examples.tables import command_line, print_table
from skboot import BootstrapSE

NUMBERS, LEVELS = [f"x{i}" for i in range(8)], {"shop": 30, "product": 20}
COLUMNS = [*NUMBERS, *LEVELS]
HEADER = ["rows", "reader", "model", "one read (s)", "fit (s)", "resident MB", "error"]
SECONDS, MEGABYTES = HEADER.index("fit (s)"), HEADER.index("resident MB")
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
        table["firm"], table["day"] = rng.integers([[1000], [365]], size=(2, size))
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


def bootstrap_of(model, levels=tuple(LEVELS)):
    encode = make_column_transformer(
        (StandardScaler(), NUMBERS), (OneHotEncoder(drop="first"), list(levels))
    )
    return BootstrapSE(make_pipeline(encode, model), time_budget=60, random_state=0)


def measure(files, reader, name):
    model, target = (LinearRegression(), "y") if name == "OLS" else (LogisticRegression(), "event")
    table = dd.read_parquet(files) if reader == "Dask" else pl.scan_parquet(files)
    fitted = bootstrap_of(model)
    seconds, _, peak = with_peak(lambda: fitted.fit(table, target))
    once = min(timed(lambda: read_once(files, reader, [*COLUMNS, target]))[0] for _ in range(2))
    n_rows = fitted.diagnostics_.n_rows
    error = np.sqrt(np.mean((fitted.coef_se_.ravel()[:8] / true_errors(name, n_rows) - 1) ** 2))
    return [f"{n_rows:,}", reader, name, once, seconds, peak, f"{error:.1%}"]


def count_passes(files, clusters):
    """The times that OLS on the numeric columns reads each file, and its seconds."""
    table, reads = dd.read_parquet(files), itertools.count()
    counted = table.map_partitions(lambda part: (next(reads), part)[1], meta=table.head(0))
    fitted = bootstrap_of(LinearRegression(), ())
    seconds, _ = timed(lambda: fitted.fit(counted, "y", clusters=clusters))
    return f"{next(reads) / table.npartitions:.0f} in {seconds:.1f} s"


def time_on_workers(files, count):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with Client(n_workers=count, threads_per_worker=1, **settings):
        fitted = bootstrap_of(LinearRegression())
        fitted.fit(dd.read_parquet(files[:count]), "y")  # so that each worker has imported skboot
        return timed(lambda: fitted.fit(dd.read_parquet(files), "y"))[0]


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
    return [f"{n_rows:,}", "pyfixest", f"OLS, {kind}", "", seconds, peak, "closed form"]


def in_fresh_process(function, *arguments, package=None):
    """So that the resident memory is this work's alone. `package` holds another skboot."""
    paths = list(sys.path)
    sys.path[:0] = [package] if package else []  # the new process inherits the list
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, *arguments).result()
    finally:
        sys.path[:] = paths


def check_out(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit, "skboot"])
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    return folder


def formatted(row):
    digits = {MEGABYTES: 0, len(HEADER): 2, len(HEADER) + 1: 2}
    return [v if isinstance(v, str) else f"{v:,.{digits.get(i, 1)}f}" for i, v in enumerate(row)]


def fit_rows(files, other):
    for reader, name in itertools.product(("Dask", "polars"), ("OLS", "logistic")):
        for part in (files[: len(files) // 10], files):
            row = in_fresh_process(measure, part, reader, name)
            if other:
                theirs = in_fresh_process(measure, part, reader, name, package=other)
                row += [row[i] / theirs[i] for i in (SECONDS, MEGABYTES)]
            yield row
    if find_spec("pyfixest"):
        for sign, count in PYFIXEST_FILES.items():
            formula = f"y ~ {' + '.join(NUMBERS)} {sign} shop + product"
            yield in_fresh_process(measure_pyfixest, files[:count], formula)


def main(files, commit, other):
    ratios = [f"{what}, over {commit}'s" for what in ("time", "memory") if other]
    print_table(HEADER + ratios, map(formatted, fit_rows(files, other)))
    packages, few = [None, other] if other else [None], files[: len(files) // 10]
    print_table(
        ["clusters", "passes", f"passes of {commit}"][: 1 + len(packages)],
        (
            [name, *(in_fresh_process(count_passes, few, labels, package=p) for p in packages)]
            for name, labels in (("one-way", "firm"), ("two-way", ["firm", "day"]))
        ),
    )
    print_table(
        ["worker processes", "OLS (s)"],
        ([count, f"{time_on_workers(files, count):.1f}"] for count in (1, 2)),
    )


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="also run this commit's skboot")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as data, tempfile.TemporaryDirectory() as package:
        write(Path(data), *((3, 15_000) if options.quick else (100, 500_000)))
        files = sorted(map(str, Path(data).iterdir()))
        if options.quick:
            print_table(HEADER, [formatted(measure(files, "Dask", "OLS"))])
            print_table(["clusters", "passes"], [["one-way", count_passes(files, "firm")]])
        else:
            main(files, options.against, options.against and check_out(options.against, package))
