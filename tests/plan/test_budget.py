"""Slow fits, on a clock that only fits advance."""

import re

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import SGDRegressor

from examples.studies import few_replicates
from skboot._budget import Budget
from tests.black_boxes import Meter, Metered, Plain
from tests.support import SIGMAS, errors, fit, fit_warned, regression


@pytest.mark.filterwarnings("ignore::skboot.BootstrapWarning")
@pytest.mark.parametrize("n_rows", [300, 40_000])
@pytest.mark.parametrize(
    ("overhead", "per_row"),
    [(2.5, 0), (1, 0), (0.3, 0), (0.1, 0), (0.03, 1e-5), (0.01, 1e-4), (0, 1e-3)],
)
def test_the_budget_binds(meter, monkeypatch, n_rows, overhead, per_row):
    monkeypatch.setattr(Meter, "overhead", overhead)
    monkeypatch.setattr(Meter, "per_row", per_row)
    model = fit(Metered(), *regression(n_rows), time_budget=10)
    run = model.diagnostics_
    assert model.calibration_.spent_time <= 11.5
    assert run.n_replicates >= 3
    assert run.stopped_by == "rtol" or model.calibration_.spent_time >= 7
    assert "small_budget" in run.flags or model.mc_error_.max() <= 0.05
    if not run.control_variate:
        assert (model.params_df_ <= run.n_replicates).all() or run.n_replicates > 200


def test_three_replicates_run_whatever_they_take_and_say_what_would_do(meter, monkeypatch):
    monkeypatch.setattr(Meter, "overhead", 20)
    X, y = regression(300)
    model, message = fit_warned("small_budget", Metered(), X, y, time_budget=10)
    assert model.diagnostics_.n_replicates == 3
    assert model.calibration_.spent_time == pytest.approx(60, abs=0.01)
    assert "no time to test" in message
    enough = float(re.search(r"about (\S+) s would do", message)[1])
    assert fit(Metered(), X, y, time_budget=enough).mc_error_.max() <= 0.05
    replay = fit_warned("small_budget", Metered(), X, y, **model.plan_.params)[0]
    assert replay.plan_ == model.plan_


def test_the_cheap_bootstrap_is_lams():
    fits = []

    class Recording(Plain):
        def fit(self, X, y, sample_weight=None):
            fits.append(super().fit(X, y, sample_weight).coef_)
            return self

    model = fit(Recording(), *regression(5000), method="tb", n_resamples=3)
    expected = np.sqrt(np.mean((fits[-3:] - model.coef_) ** 2, axis=0))
    assert_allclose(errors(model), expected)
    assert_allclose(np.ptp(model.conf_int(), axis=1), 2 * stats.t(3).isf(0.025) * expected)
    assert model.t_test("x0 = x1").df_denom == 3
    with pytest.raises(ValueError, match="can't test 3 restrictions"):
        fit(Plain(), *regression(5000), method="tb", n_resamples=2).wald_test(np.eye(3))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", few_replicates.SCHEMES)
@pytest.mark.parametrize("count", few_replicates.COUNTS)
def test_coverage(scheme, count):
    assert abs(few_replicates.coverage(scheme, count, 500) - 0.95) < SIGMAS * np.sqrt(0.0475 / 1000)


@pytest.mark.filterwarnings("ignore::skboot.BootstrapWarning")
def test_two_way_clusters_share_the_budget(meter, monkeypatch):
    monkeypatch.setattr(Meter, "per_row", 2e-5)
    X, y = regression(60_000, 2)
    both = np.random.default_rng(0).integers([8000, 9000], size=(60_000, 2))
    model = fit(Metered(), X, y, clusters=both, time_budget=10)
    assert 8 < model.calibration_.spent_time <= 11.5


@pytest.mark.parametrize(
    ("n_rows", "n_clusters"), [(12_000, [30]), (12_000, [30, 400]), (900, []), (900, [30, 40])]
)
def test_a_plan_replays_on_disk(n_rows, n_clusters):
    X, y = regression(n_rows, 2)
    clusters = np.squeeze(np.arange(n_rows)[:, None] % n_clusters) if n_clusters else None
    model = fit(None, da.from_array(X, chunks=(4000, 2)), y, clusters=clusters, rtol=0.05)
    assert model.plan_.method == "tb"
    again = fit(
        None, da.from_array(X, chunks=(4000, 2)), y, clusters=clusters, **model.plan_.params
    )
    assert_allclose(errors(again), errors(model))


def test_saved_clauses_stay_readable():
    X, y = regression(3000)
    both = np.random.default_rng(0).integers([60, 90], size=(3000, 2))
    engine = "refit; skip tests; then tb auto auto 7 auto; then sb 200 9 auto auto; skip control"
    saved = {"method": "tb", "n_resamples": 5, "engine": engine}
    model, message = fit_warned("small_budget", Plain(), X, y, clusters=both, **saved)
    assert "This saved plan comes from a run without time" in message
    assert model.plan_.params["engine"] == engine
    with pytest.raises(ValueError, match="the clause 'skip all'"):
        fit(Plain(), X, y, engine="refit; skip all")


class SlowLabels:
    """Labels that take 4 s to read."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        Meter.now += 4
        return self.values

    def __getitem__(self, positions):
        return self.values[positions]

    def __len__(self):
        return len(self.values)

    shape = property(lambda self: self.values.shape)


def test_reading_the_labels_is_not_booked_as_the_fit(meter):
    started, labels = Meter.now, SlowLabels(np.arange(3000) % 300)
    times = fit(Metered(), *regression(3000), clusters=labels, rtol=0.1).calibration_
    assert times.point_fit_time == pytest.approx(Meter.overhead + 3000 * Meter.per_row)
    assert times.spent_time == pytest.approx(Meter.now - started - times.point_fit_time)
    assert times.spent_time > 4


def test_the_remedy_for_a_scheme_drops_the_settings_that_clash_with_it():
    estimator, data = SGDRegressor(), regression(3000)
    settings = {"sampling": "leverage", "subsample_size": 500, "rtol": 0.1}
    message = fit_warned("invalid_scheme", estimator, *data, **settings)[1]
    assert "Use method='tb' without sampling='leverage' and subsample_size." in message
    assert not fit(estimator, *data, method="tb", rtol=0.1).diagnostics_.flags


def test_cheap_replicates_get_a_little_time_after_the_budget_is_used_up():
    budget = Budget(1, lambda: Meter.now)
    Meter.now += 0.5  # the point fit
    budget.start()
    budget.leave_some_time()
    assert budget.left == pytest.approx(1)
    for spent, left in [(2, 0.25), (8, 0.5)]:
        Meter.now = budget.started + spent
        budget.leave_some_time()
        assert budget.left == pytest.approx(left)
