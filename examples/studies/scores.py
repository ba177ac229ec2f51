"""Held-out metrics: the coverage of their intervals, and every scorer beside real resamples."""

import warnings

import numpy as np
from joblib import Parallel, delayed
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.multiclass import OneVsRestClassifier

from examples.tables import is_quick, print_table
from skboot import BootstrapSE, ScoreEstimator

COVERED = ["roc_auc", "f1", "average_precision"]
DESIGNS = [
    (200, -1.6),
    (1000, -4.0),
    (2000, -1.6),
]  # rows, and the intercept that sets the positives


def draw(rng, n_rows, intercept):
    X = rng.normal(size=(n_rows, 1))
    return X, (rng.logistic(size=n_rows) < intercept + 2 * X[:, 0]).astype(int)


def coverage(n_rows, intercept, n_sets):
    """The mean number of positives, and each metric's coverage. The truth is that of 2e6 rows."""
    rng = np.random.default_rng(0)
    model = LogisticRegression(class_weight="balanced").fit(*draw(rng, 5000, intercept))
    scores = ScoreEstimator(model, COVERED)
    truth, hits, positives = scores.fit(*draw(rng, 1000 * n_sets, intercept)).coef_, [], []
    for seed in range(n_sets):
        X, y = draw(rng, n_rows, intercept)
        with warnings.catch_warnings(action="ignore"):
            ends = BootstrapSE(scores, rtol=0.05, random_state=seed, n_jobs=1).fit(X, y).conf_int()
        hits.append((ends[:, 0] <= truth) & (truth <= ends[:, 1]))
        positives.append(y.sum())
    return np.mean(positives), np.mean(hits, axis=0)


def problem_for(name, n_rows=400):
    """A fitted model and test rows of the kind that the scorer takes."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2 * n_rows, 2))
    signal = X.sum(axis=1) + rng.logistic(size=2 * n_rows)
    if any(word in name for word in ("deviance", "log_error", "percentage")):
        model, y = PoissonRegressor(alpha=0), 1 + np.abs(signal + 3)
    elif any(word in name for word in ("error", "r2", "variance")):
        model, y = LinearRegression(), signal
    elif name.endswith("samples"):
        model, y = OneVsRestClassifier(LogisticRegression()), 1 * (signal[:, None] > [-9, 0, 1])
        y[:, 0] = ~y[:, 2].astype(bool)
    elif any(word in name for word in ("macro", "micro", "weighted", "_ov", "top_k", "matthews")):
        model, y = LogisticRegression(), np.digitize(signal, [-1, 1])
    else:
        model, y = LogisticRegression(), 1 * (signal > 0.5)
    return model.fit(X[:n_rows], y[:n_rows]), X[n_rows:], y[n_rows:]


def beside_resamples(name, n_resamples):
    """The SE over an ordinary bootstrap's, that ratio's Monte Carlo error, and the fit."""
    (model, X, y), rng = problem_for(name), np.random.default_rng(1)
    with warnings.catch_warnings(action="ignore"):
        draws = rng.integers(len(y), size=(n_resamples, len(y)))
        values = np.array([get_scorer(name)(model, X[rows], y[rows]) for rows in draws])
        fitted = BootstrapSE(ScoreEstimator(model, name), n_resamples=n_resamples, random_state=0)
        fitted.fit(X, y)
    squares = (values - values.mean()) ** 2
    noise = squares.std() / squares.mean() / np.sqrt(n_resamples) / 2
    return fitted.coef_se_[0] / values.std(ddof=1), np.hypot(noise, fitted.mc_error_[0]), fitted


def scorer_rows(names, n_resamples):
    found = Parallel(-1 if len(names) > 9 else 1)(
        delayed(beside_resamples)(n, n_resamples) for n in names
    )
    for engine in ("batched", "refit"):
        runs = [
            (n, *run) for n, run in zip(names, found, strict=True) if run[2].plan_.engine == engine
        ]
        name, ratio, error, _ = max(runs, key=lambda run: abs(run[1] - 1))
        warned = ", ".join(f"`{run[0]}`" for run in runs if run[3].diagnostics_.flags)
        yield [engine, len(runs), f"`{name}`: {ratio - 1:+.1%} ± {error:.1%}", warned]


if __name__ == "__main__":
    quick = is_quick(__doc__)
    runs = Parallel(1 if quick else -1)(
        delayed(coverage)(*d, 5 if quick else 2000) for d in DESIGNS
    )
    print_table(
        ["rows", "positives", *(f"`{name}`" for name in COVERED)],
        (
            [f"{design[0]:,}", f"{positives:.0f}", *(f"{share:.1%}" for share in shares)]
            for design, (positives, shares) in zip(DESIGNS, runs, strict=True)
        ),
    )
    names = ["f1", "rand_score"] if quick else get_scorer_names()
    print_table(
        ["engine", "scorers", "largest gap", "warned"], scorer_rows(names, 50 if quick else 1000)
    )
