"""Least squares and logistic regression with 80 replicate weights, beside 80 refits."""

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression

from examples.benchmarks import cases
from examples.benchmarks.measure import median_times, peak_megabytes
from examples.tables import is_quick, print_table
from skboot import BootstrapSE

N_REPLICATES = 80  # as in the American Community Survey
HEADER = ["model", "skboot (s)", "over 80 refits", "peak memory over the data and weights"]


def table_row(estimator, n_rows, repeats):
    X, y = cases.gaussian(n_rows, 10, isinstance(estimator, LogisticRegression))
    rng = np.random.default_rng(0)
    full = rng.uniform(20, 200, n_rows)
    weights = full[:, None] * rng.choice([0.29, 1, 1, 1.71], (n_rows, N_REPLICATES))

    def ours():
        model = BootstrapSE(estimator, replicate_scale="sdr")
        return model.fit(X, y, full, replicate_weights=weights)

    def refits():
        return [estimator.fit(X, y, own).coef_ for own in weights.T]

    seconds, theirs = median_times([ours, refits], repeats)
    given = sum(values.nbytes for values in (X, y, full, weights)) / 1e6
    memory = 1 + peak_megabytes(ours) / given
    name = f"`{type(estimator).__name__}`"
    return [name, f"{seconds:.2f}", f"{seconds / theirs:.2f}", f"{memory:.2f}"]


if __name__ == "__main__":
    n_rows = 5000 if is_quick(__doc__) else 10**6
    models = (LinearRegression(), LogisticRegression())
    print_table(HEADER, (table_row(model, n_rows, 1) for model in models))
