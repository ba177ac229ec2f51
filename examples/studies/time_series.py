"""What blocks of the automatic size achieve on series whose memory is hard to see."""

import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.signal import lfilter
from sklearn.linear_model import PoissonRegressor

from examples.tables import is_quick, print_table
from skboot import BootstrapSE

N_SETS = 1000
HEADER = ["series", "rows", "block size", "coverage", "warned", "missed without a warning"]


def autoregression(rng, r, n_rows, lag=1):
    """A stationary series of variance 1, whose correlation at `lag` is r."""
    noise = rng.normal(size=n_rows + 3000) * np.sqrt(1 - r**2)
    return lfilter([1], [1, *[0] * (lag - 1), -r], noise)[-n_rows:]


def two_series(r, lag=1):
    return lambda rng, n: (None, *(autoregression(rng, r, n, lag) for _ in "xy"))


def trend(r, noise_sd):
    def draw(rng, n):
        return None, np.linspace(0, 1, n), autoregression(rng, r, n) + rng.normal(0, noise_sd, n)

    return draw


def counts(rng, n):
    means = np.exp(1 + autoregression(rng, 0.97, n) / 2)
    return PoissonRegressor(alpha=0), np.linspace(0, 1, n), rng.poisson(means)


# Each draws the estimator, x and y. The true slope is 0.
DESIGNS = {
    ("x and y independent over time", 200): two_series(0),
    ("x and y with a correlation of 0.7", 1000): two_series(0.7),
    ("x and y with 0.8 at a lag of 12", 600): two_series(0.8, 12),
    ("a trend; errors with 0.9", 200): trend(0.9, 0),
    ("a trend; errors with 0.98, plus noise of SD 1.5", 500): trend(0.98, 1.5),
    ("a trend; errors with 0.99, plus noise of SD 5", 5000): trend(0.99, 5),
    ("a trend; Poisson counts whose log mean has 0.97", 200): counts,
}


def trial(design, seed):
    estimator, x, y = DESIGNS[design](np.random.default_rng(seed), design[1])
    model = BootstrapSE(estimator, block_size="auto", rtol=0.05, random_state=seed, n_jobs=1)
    with warnings.catch_warnings(action="ignore"):
        model.fit(x[:, None], y)
    (lower, upper), run = model.conf_int()[1], model.diagnostics_
    return run.block_size, lower <= 0 <= upper, bool(run.flags)


def table_row(design, n_sets):
    results = Parallel(-1)(delayed(trial)(design, seed) for seed in range(n_sets))
    sizes, covered, warned = np.array(results).T
    shares = (covered.mean(), warned.mean(), np.mean((covered == 0) & (warned == 0)))
    return [design[0], f"{design[1]:,}", f"{np.median(sizes):.0f}", *(f"{s:.1%}" for s in shares)]


if __name__ == "__main__":
    n_sets = 2 if is_quick(__doc__) else N_SETS
    print_table(HEADER, (table_row(design, n_sets) for design in DESIGNS))
