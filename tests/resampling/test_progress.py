import re

from sklearn.callback import ProgressBar

from skboot import BootstrapSE
from tests.support import fit, regression


class Counter:
    def __init__(self, stop_after=None):
        self.events, self.stop_after = [], stop_after

    def setup(self, estimator, context):
        self.events.append("setup")

    def teardown(self, estimator, context):
        self.events.append("teardown")

    def on_fit_task_begin(self, estimator, context):
        pass

    def on_fit_task_end(self, estimator, context):
        self.events.append(context.task_name)
        return self.stop_after is not None and self.events.count("resample") >= self.stop_after


def test_the_default_is_silent_and_verbose_shows_time_and_error(capsys):
    fit(None, *regression(500))
    assert capsys.readouterr() == ("", "")
    fit(None, *regression(500), verbose=1)
    assert re.search(r"100%.*s left, error \d\.\d%", capsys.readouterr().err)


def test_callbacks_are_told_and_can_stop_the_run():
    X, y = regression(500)
    watching, stopping = Counter(), Counter(stop_after=1)
    BootstrapSE().set_callbacks(watching).fit(X, y)
    assert watching.events == ["setup", *["resample"] * 50, "fit", "teardown"]
    model = BootstrapSE(method="tb", n_resamples=50_000).set_callbacks(stopping).fit(X, y)
    assert model.diagnostics_.stopped_by == "callback"
    assert model.plan_.n_resamples < 50_000


def test_scikit_learns_progress_bar(capsys):
    BootstrapSE().set_callbacks(ProgressBar()).fit(*regression(500))
    assert "100%" in capsys.readouterr().out
