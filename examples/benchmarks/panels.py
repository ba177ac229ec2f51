"""Three absorbed factors and 10 columns, clustered by worker, beside pyfixest and fereg."""

import warnings

import fereg
import numpy as np
import pandas as pd
import pyfixest

from examples.benchmarks.measure import median_times, peak_megabytes
from examples.tables import is_quick, print_table
from skboot import BootstrapSE

HEADER = ["firms", "rows", "skboot (s)", "of which the fit", "/ pyfixest", "/ fereg", "peak MB"]
FORMULA = f"y ~ {' + '.join(f'x{j}' for j in range(10))} | worker + year + firm"


def workers_and_firms(n_rows, is_random):
    """Each worker has 10 years. Firms in row order are linked by few workers, which is hard."""
    rng = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(n_rows), 10)
    n_firms = max(n_rows // 230, 2)
    firm = rng.integers(n_firms, size=n_rows) if is_random else np.arange(n_rows) % n_firms
    table = pd.DataFrame(rng.normal(size=(n_rows, 10))).add_prefix("x")
    effects = sum(rng.normal(size=own.max() + 1)[own] for own in (worker, year, firm))
    y = table.sum(axis=1) + effects + rng.normal(size=n_rows)
    return table.assign(y=y, worker=worker, year=year, firm=firm)


def table_row(n_rows, is_random, repeats):
    table, model = workers_and_firms(n_rows, is_random), BootstrapSE(random_state=0)
    # Each design gets pyfixest's quicker demeaner. Its default takes minutes on the hard one.
    demeaner = pyfixest.MapDemeaner() if is_random else pyfixest.LsmrDemeaner()
    functions = [
        lambda: model.fit(table, FORMULA, clusters="worker"),
        lambda: pyfixest.feols(FORMULA, table, vcov={"CRV1": "worker"}, demeaner=demeaner),
        lambda: fereg.feols(FORMULA, table, vcov={"CRV1": "worker"}),
    ]
    ours, *peers = median_times(functions, repeats)
    return [
        "at random" if is_random else "in row order",
        f"{n_rows:,}",
        *(
            f"{value:.2f}"
            for value in (ours, model.calibration_.point_fit_time, *ours / np.array(peers))
        ),
        f"{peak_megabytes(functions[0]):,.0f}",
    ]


if __name__ == "__main__":
    runs = [(5000, 1)] if is_quick(__doc__) else [(10**6, 3), (10**7, 1)]
    warnings.simplefilter("ignore")
    print_table(HEADER, (table_row(n, way, k) for n, k in runs for way in (True, False)))
