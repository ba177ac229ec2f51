"""The coverage of 95% intervals when there is time for only a few replicates."""

import warnings

import numpy as np
from joblib import Parallel, delayed

from examples.tables import is_quick, print_table
from skboot import BootstrapSE

COUNTS = (3, 6, 12)
SCHEMES = ("tb", "blb", "sb")


class Line:
    """Least squares, as a black box."""

    def fit(self, X, y, sample_weight=None):
        weighted = X.T if sample_weight is None else X.T * sample_weight
        self.coef_ = np.linalg.solve(weighted @ X, weighted @ y)
        return self


def coverage(scheme, count, n_sets):
    """Both slopes of each data set count. They have independent errors."""
    sizes = {
        "tb": {"n_resamples": count},
        "blb": {"subsample_size": 500, "n_subsamples": count // 3, "n_resamples": 3},
        "sb": {"subsample_size": 500, "n_subsamples": count},
    }[scheme]
    hits = []
    for seed in range(n_sets):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(2000, 2))
        y = (0.5 + np.abs(X[:, 0])) * rng.normal(size=2000)
        with warnings.catch_warnings(action="ignore"):
            ends = (
                BootstrapSE(Line(), method=scheme, random_state=seed, **sizes).fit(X, y).conf_int()
            )
        hits.append(ends.prod(axis=1) < 0)
    return np.mean(hits)


if __name__ == "__main__":
    quick = is_quick(__doc__)
    cases = [(scheme, count, 2 if quick else 500) for scheme in SCHEMES for count in COUNTS]
    shares = np.reshape(Parallel(1 if quick else -1)(delayed(coverage)(*c) for c in cases), (3, -1))
    print_table(
        ["scheme", *(f"{count} replicates" for count in COUNTS)],
        ([s.upper(), *(f"{v:.1%}" for v in row)] for s, row in zip(SCHEMES, shares, strict=True)),
    )
