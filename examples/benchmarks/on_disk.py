"""OLS with SEs from Parquet, beside one Dask pass that sums the columns. Needs 5 GB of disk."""

import multiprocessing
import tempfile
import threading
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil

from examples.benchmarks.measure import timed
from examples.tables import is_quick, print_table
from skboot import BootstrapSE

COLUMNS = [f"x{i}" for i in range(10)]


def write(folder, n_files, rows_per_file):
    for number in range(n_files):
        values = np.random.default_rng(number).normal(size=(rows_per_file, 11))
        values[:, 10] += values[:, :10].sum(axis=1)
        pd.DataFrame(values, columns=[*COLUMNS, "y"]).to_parquet(folder / f"{number:03}.parquet")


def measure(files):
    """In a fresh process, whose resident memory is this work's alone."""
    frame, process, peak, done = dd.read_parquet(files), psutil.Process(), [0], threading.Event()

    def watch():
        while not done.wait(0.02):
            peak[0] = max(peak[0], process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    seconds, model = timed(
        lambda: BootstrapSE(time_budget=60, random_state=0).fit(frame[COLUMNS], frame["y"])
    )
    done.set()
    one_pass = np.median([timed(frame.sum().compute)[0] for _ in range(3)])
    n_rows, times = model.diagnostics_.n_rows, model.calibration_
    error = np.sqrt(
        np.mean((model.coef_se_ * np.sqrt(n_rows) - 1) ** 2)
    )  # the truth is 1 / sqrt(N)
    return [
        f"{n_rows:,}",
        f"{one_pass:.1f}",
        f"{seconds:.1f}",
        f"{seconds / one_pass:.1f}",
        f"{times.read_time:.1f}",
        f"{peak[0] / 1e6:.0f}",
        f"{error:.1%}",
    ]


if __name__ == "__main__":
    quick = is_quick(__doc__)
    header = [
        "rows",
        "Dask sum (s)",
        "skboot (s)",
        "ratio",
        "first pass (s)",
        "resident MB",
        "RMS error",
    ]
    with tempfile.TemporaryDirectory() as name:
        n_files = 10 if quick else 100
        write(Path(name), n_files, 15_000 if quick else 500_000)
        files = sorted(map(str, Path(name).iterdir()))
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            print_table(header, pool.imap(measure, [files[: n_files // 10], files]))
