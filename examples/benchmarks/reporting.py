"""What held-out metrics and marginal effects cost, in calls of the metric and in predictions."""

from functools import partial

import numpy as np
import pandas as pd
import rapidstats
from scipy import stats
from sklearn import metrics
from sklearn.compose import make_column_transformer
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from examples.benchmarks import cases
from examples.benchmarks.measure import median_times, timed
from examples.benchmarks.peers import FOR_ONE_PERCENT, MEASURED
from examples.tables import is_quick, print_table
from skboot import BootstrapSE, CurveEstimator, ImportanceEstimator, ScoreEstimator

METRICS = {
    "roc_auc": (metrics.roc_auc_score, "decision_function"),
    "average_precision": (metrics.average_precision_score, "decision_function"),
    "neg_log_loss": (metrics.log_loss, "predict_proba"),
    "f1": (metrics.f1_score, "predict"),
    "neg_root_mean_squared_error": (metrics.root_mean_squared_error, "predict"),
}


def metric_row(name, n_rows, repeats):
    metric, method = METRICS[name]
    is_classifier = "error" not in name
    X, y = cases.gaussian(n_rows, 2, is_classifier)
    model = (LogisticRegression if is_classifier else LinearRegression)().fit(X[:999], y[:999])
    predicted = getattr(model, method)(X)
    scores = BootstrapSE(ScoreEstimator(model, name), random_state=0)
    once, ours = median_times([lambda: metric(y, predicted), lambda: scores.fit(X, y)], repeats)
    theirs, _ = timed(
        lambda: stats.bootstrap(
            (np.arange(n_rows),),
            lambda rows: metric(y[rows], predicted[rows]),
            n_resamples=MEASURED,
            batch=1,
            method="percentile",
        )
    )
    extrapolated = theirs / (MEASURED + 1) * FOR_ONE_PERCENT / once
    error = scores.mc_error_[0]
    return [
        f"`{name}`",
        f"{once:.3f}",
        f"{ours / once:.1f}",
        f"{error:.1%}",
        f"{extrapolated:,.0f}†",
    ]


def judging_rows(n_rows, repeats):
    """Each task beside scikit-learn's function for it, which gives no SEs."""
    X, y = cases.gaussian(n_rows, 10, True)
    logistic, line = (
        kind().fit(X[:999], y[:999]) for kind in (LogisticRegression, LinearRegression)
    )
    response = logistic.decision_function(X)
    tasks = {
        "a ROC band; `roc_curve`": (
            CurveEstimator(logistic),
            partial(metrics.roc_curve, y, response),
        ),
        "AUC in 5 folds; `cross_validate`": (
            ScoreEstimator(logistic, "roc_auc", cv=5),
            partial(cross_validate, logistic, X, y, scoring="roc_auc"),
        ),
    }
    for model, name in [(line, "r2"), (logistic, "accuracy"), (logistic, "roc_auc")]:
        peer = partial(permutation_importance, model, X, y, scoring=name)
        tasks[f"importances by `{name}`; `permutation_importance`"] = (
            ImportanceEstimator(model, name),
            peer,
        )
    for name, (estimator, peer) in tasks.items():
        model = BootstrapSE(estimator, random_state=0)
        theirs, ours = median_times([peer, partial(model.fit, X, y)], repeats)
        yield [name, f"{theirs:.2f}", f"{ours / theirs:.2f}", f"{np.nanmax(model.mc_error_):.1%}"]


def auc_row(n_rows, repeats):
    """rapidstats' time is scaled to the 1 / (2 e^2) replicates that give skboot's error e."""
    X, y = cases.gaussian(n_rows, 2, True)
    model = LogisticRegression().fit(X[:999], y[:999])
    scores = BootstrapSE(ScoreEstimator(model, "roc_auc"), random_state=0).fit(X, y)
    needed = 0.5 / scores.mc_error_[0] ** 2
    count = 10 if repeats == 1 else 100  # with 1,000 Poisson resamples, rapidstats 0.4.2 crashes

    def peer(sampling):
        bootstrap = rapidstats.Bootstrap(count, method="standard", sampling_method=sampling, seed=0)
        return bootstrap.roc_auc(y.astype(bool), model.decision_function(X))

    calls = [lambda: scores.fit(X, y), lambda: peer("multinomial"), lambda: peer("poisson")]
    ours, *theirs = median_times(calls, repeats)
    return [f"{n_rows:,}", f"{ours:.2f}", *(f"{each * needed / count:.1f}†" for each in theirs)]


def effect_rows(n_rows, repeats):
    X, y = cases.gaussian(n_rows, 10, True)
    frame = pd.DataFrame(X).add_prefix("x")
    encode = make_column_transformer(
        (OneHotEncoder(drop="first"), ["shop"]), remainder=StandardScaler()
    )
    for name, estimator, rows in (
        ("logistic, array", LogisticRegression(), X),
        ("logistic, frame", LogisticRegression(), frame),
        ("linear, array", LinearRegression(), X),
        (
            "logistic after a scaler, array",
            make_pipeline(StandardScaler(), LogisticRegression()),
            X,
        ),
        (
            "logistic in a pipeline, with a column of 4 levels",
            make_pipeline(encode, LogisticRegression()),
            frame.assign(shop=np.array(list("abcd"))[np.arange(n_rows) % 4]),
        ),
    ):
        model = BootstrapSE(estimator, random_state=0).fit(rows[:10_000], y[:10_000])
        predict = getattr(model, "predict_proba", model.predict)
        calls = [lambda f=f, rows=rows: f(rows) for f in (predict, model.marginal_effects)]
        once, effects = median_times(calls, repeats)
        yield [name, f"{once:.3f}", f"{effects / once / rows.shape[1]:.1f}"]


if __name__ == "__main__":
    n_rows, repeats = (10_000, 1) if is_quick(__doc__) else (10**6, 3)
    print_table(
        ["scorer", "one call (s)", "skboot, in calls", "`mc_error_`", "SciPy, in calls"],
        (metric_row(name, n_rows, repeats) for name in METRICS),
    )
    print_table(
        ["task and peer", "the peer (s)", "skboot over the peer", "`mc_error_`"],
        judging_rows(n_rows, repeats),
    )
    print_table(
        ["rows", "skboot (s)", "rapidstats (s)", "with Poisson counts (s)"],
        (auc_row(size, repeats) for size in (n_rows // 100, n_rows)),
    )
    print_table(
        ["model", "one prediction (s)", "`marginal_effects`, in predictions for each column"],
        effect_rows(n_rows, repeats),
    )
