"""Stopping, reproducibility, workers and faults."""

import os
import signal
import subprocess
import sys
import time
import warnings
from itertools import islice

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import HuberRegressor, LinearRegression, LogisticRegression

from skboot import BootstrapSE
from skboot._workers import Workers
from tests.black_boxes import Meter, Metered
from tests.support import classification, errors, fit, fit_warned, regression


@pytest.fixture
def metered(meter, quick_refits):
    return Metered()


@pytest.mark.parametrize("method", ["auto", "blb", "sdb", "sb"])
def test_the_budget_is_spent_and_the_plan_replays(metered, method):
    X, y = regression(100_000)
    model = fit(metered, X, y, time_budget=2, rtol=None, method=method)
    costs = model.calibration_
    assert 0.85 <= costs.spent_time / 2 <= 1.1
    assert costs.pilot_time <= 0.1 * 2
    assert (costs.fit_overhead, costs.alpha1, costs.gamma) == pytest.approx(
        (2e-3, 1e-6, 1), rel=0.2
    )
    assert model.diagnostics_.stopped_by == "time_budget"
    replay = clone(model).set_params(**model.plan_.params, time_budget=1e-3).fit(X, y)
    assert_allclose(errors(replay), errors(model), rtol=1e-9)


def test_workers_that_finish_together_keep_to_the_budget(metered, monkeypatch):
    def in_pairs(self, function, shared, tasks, hurry):
        while pair := list(islice(tasks, 2)):
            yield from [function(shared, task) for task in pair]

    monkeypatch.setattr(Workers, "map", in_pairs)
    settings = {"method": "blb", "subsample_size": 1000, "n_resamples": 5, "n_jobs": 2}
    model = fit(metered, *regression(100_000), time_budget=2, rtol=None, **settings)
    assert 0.85 <= model.calibration_.spent_time / 2 <= 1.1


def test_a_reachable_rtol_makes_the_clock_irrelevant(metered, monkeypatch):
    X, y = regression(50_000)
    quick = fit(metered, X, y, time_budget=600, rtol=0.02)
    monkeypatch.setattr(Meter, "overhead", 0.05)
    slow = fit(metered, X, y, time_budget=600, rtol=0.02)
    assert (quick.plan_, quick.diagnostics_.stopped_by) == (slow.plan_, "rtol")
    assert_allclose(errors(quick), errors(slow), rtol=1e-9)


def test_a_tiny_budget_runs_the_least_and_says_what_would_do(metered):
    X, y = regression(50_000)
    settings = {"sampling": "uniform", "method": "sdb"}
    model, message = fit_warned("small_budget", metered, X, y, time_budget=1e-3, **settings)
    assert model.diagnostics_.n_replicates == 3
    assert f"{model.summary_frame()['mc_error'].max():.1%}" in message
    enough = float(message.split("about ")[1].split()[0])
    assert fit(metered, X, y, time_budget=enough, **settings).mc_error_.max() <= 0.05


@pytest.mark.parametrize(
    "given", [{"subsample_size": 1234}, {"n_subsamples": 33}, {"n_resamples": 77, "method": "blb"}]
)
def test_given_sizes_are_kept_and_the_rest_tuned(given):
    model = fit(None, *regression(60_000), **given)
    assert all(getattr(model.plan_, name) == value for name, value in given.items())
    assert model.mc_error_.max() < 0.011


def test_the_papers_recipe():
    model = fit(None, *regression(100_000), method="blb", sampling="uniform", rtol=0.05)
    assert model.plan_.subsample_size == 3162


@pytest.mark.parametrize(
    ("estimator", "n_rows", "rtol"),
    [
        (LogisticRegression(), 500, 0.01),
        (LogisticRegression(), 80_000, 0.01),
        (HuberRegressor(), 500, 0.06),
        (HuberRegressor(), 30_000, 0.06),
    ],
)
def test_same_digits_for_any_workers_and_replay(estimator, n_rows, rtol):
    X, y = (classification if isinstance(estimator, LogisticRegression) else regression)(n_rows)
    one = fit(estimator, X, y, n_jobs=1, rtol=rtol)
    two = fit(estimator, X, y, n_jobs=2, rtol=rtol)
    assert one.plan_ == two.plan_
    assert_allclose(errors(two), errors(one), rtol=1e-9)
    assert_allclose(errors(fit(estimator, X, y, **one.plan_.params)), errors(one), rtol=1e-9)
    assert (errors(fit(estimator, X, y, random_state=1, rtol=rtol)) != errors(one)).all()


def test_a_plan_without_a_seed_replays():
    X, y = regression(300)
    model = BootstrapSE().fit(X, y)
    assert_allclose(errors(BootstrapSE(**model.plan_.params).fit(X, y)), errors(model), rtol=1e-9)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_failures_and_warnings_become_one_warning(n_jobs):
    from sklearn.exceptions import ConvergenceWarning

    class Moody(LinearRegression):
        def fit(self, X, y, sample_weight=None):
            if y.max() < highest:
                raise RuntimeError("out of sorts")
            if y.min() > lowest:
                warnings.warn("not there yet", ConvergenceWarning, stacklevel=1)
            return super().fit(X, y, sample_weight)

    X, y = regression(300)
    lowest, highest = y.min(), y.max()
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = fit(Moody(), X, y, n_resamples=200, n_jobs=n_jobs)
    run = model.diagnostics_
    assert len(caught) == 1
    assert f"{run.n_failed} gave no value" in str(caught[0].message)
    assert "out of sorts" in str(caught[0].message)
    for count, chance in ((run.n_failed, 0.367), (run.n_unconverged, 0.367 * 0.633)):
        assert abs(count - 200 * chance) < 4.5 * np.sqrt(200 * chance * (1 - chance))
    assert np.isfinite(model.coef_se_).all()


ENDLESS = """
import sys, numpy as np
from skboot import BootstrapSE

class Announce:
    def setup(self, estimator, context): pass
    def teardown(self, estimator, context): pass
    def on_fit_task_begin(self, estimator, context): pass
    def on_fit_task_end(self, estimator, context): print("running", flush=True)

X = np.random.default_rng(0).normal(size=(50_000, 3))
model = BootstrapSE(time_budget=200, rtol=None, n_jobs=2, engine=sys.argv[1])
model.set_callbacks(Announce())
try:
    model.fit(X[:, 1:], X[:, 0])
except KeyboardInterrupt:
    print("interrupted", hasattr(model, "coef_"), flush=True)
"""


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("engine", ["batched", "refit"])
def test_ctrl_c_stops_the_workers(engine):
    def hear_interrupts():  # a background shell passes them on as ignored
        signal.signal(signal.SIGINT, signal.default_int_handler)

    command = [sys.executable, "-c", ENDLESS, engine]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, preexec_fn=hear_interrupts
    ) as child:
        assert child.stdout.readline() == "running\n"
        workers = psutil.Process(child.pid).children()
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=30)[0].endswith("interrupted False\n")
    deadline = time.monotonic() + 2
    while any(map(is_alive, workers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not [w for w in workers if is_alive(w) and w.status() == psutil.STATUS_RUNNING]


def test_resamples_alone_without_limits_mean_the_ordinary_bootstrap():
    plan = fit(None, *regression(50_000), n_resamples=40, rtol=None).plan_
    assert (plan.method, plan.n_resamples) == ("tb", 40)
