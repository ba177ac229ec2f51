"""The paper's check of its MSE formulas: the formula over the simulated MSE, for a mean."""

import warnings

import numpy as np
from joblib import Parallel, delayed

from examples.tables import is_quick, print_table
from skboot import BootstrapSE, MomentEstimator, tuning

N, N_SETS = 100_000, 1000
SIZES = [(100, 25, 25), (316, 50, 25), (1000, 25, 50)]  # n = N^0.4, N^0.5, N^0.6; then R, B
METHODS = ["analytic", "tb", "blb", "sb", "sdb"]
PAIR = np.array([[1, 0.8], [0.8, 1]])
# A way to draw the data, their covariance, and the sizes to try.
DISTRIBUTIONS = {
    "normal": (lambda rng: rng.normal(size=(N, 1)), np.eye(1), SIZES),
    "exponential": (lambda rng: rng.exponential(size=(N, 1)) - 1, np.eye(1), SIZES),
    "normal pair": (lambda rng: rng.multivariate_normal([0, 0], PAIR, N), PAIR, SIZES[1:2]),
}


def plan_of(method, n, R, B):
    sizes = {"subsample_size": n, "n_subsamples": R, "n_resamples": B}
    used = {"analytic": [], "tb": ["n_resamples"], "blb": list(sizes)}.get(method, list(sizes)[:2])
    return {name: sizes[name] for name in used}


def trial(name, seed):
    """For each size and method, the squared error of the covariance and the formula's value."""
    draw, covariance, sizes = DISTRIBUTIONS[name]
    X = draw(np.random.default_rng([list(DISTRIBUTIONS).index(name), seed]))
    constants, results = tuning.error_constants(X), np.empty((len(sizes), len(METHODS), 2))
    for row, column in np.ndindex(results.shape[:2]):
        method, plan = METHODS[column], plan_of(METHODS[column], *sizes[row])
        estimate = np.cov(X.T, bias=True) / N
        if method != "analytic":
            model = BootstrapSE(
                MomentEstimator(lambda X, y: X), method=method, sampling="uniform", **plan
            )
            with warnings.catch_warnings(action="ignore"):
                estimate = (
                    model.set_params(random_state=len(sizes) * seed + row, n_jobs=1)
                    .fit(X)
                    .coef_cov_
                )
        formula = tuning.mean_squared_error(method, *constants, n_rows=N, **plan)
        results[row, column] = ((estimate - covariance / N) ** 2).sum(), formula
    return results


def simulate(name, n_sets):
    """The ratios and their simulation errors, by size and method."""
    results = np.array(Parallel(-1)(delayed(trial)(name, seed) for seed in range(n_sets)))
    squared, formula = results[..., 0], results[..., 1]
    ratios = formula.mean(axis=0) / squared.mean(axis=0)
    return ratios, ratios * squared.std(axis=0) / squared.mean(axis=0) / np.sqrt(n_sets)


def table_rows(name, ratios, errors):
    for sizes, row, row_errors in zip(DISTRIBUTIONS[name][2], ratios, errors, strict=True):
        yield [name, *sizes, *(f"{r:.2f} ± {e:.2f}" for r, e in zip(row, row_errors, strict=True))]


HEADER = ["data", "n", "R", "B", "analytic", "TB", "BLB", "SB", "SDB"]

if __name__ == "__main__":
    n_sets = 3 if is_quick(__doc__) else N_SETS
    print_table(
        HEADER, (row for name in DISTRIBUTIONS for row in table_rows(name, *simulate(name, n_sets)))
    )
