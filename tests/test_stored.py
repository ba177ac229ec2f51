"""What users stored with an earlier release still opens whole.

Each file in `stored/` was written by `store` in the release that introduced its format.
They are never rewritten.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skboot import BootstrapSE, TwoStageLeastSquares
from tests.support import assert_matches, errors, regression

FOLDER = Path(__file__).parent / "stored"
X, y = regression(20_000)
X[:, 0] += X[:, 2]


def reports(model):
    return {
        "table": model.summary_frame().to_numpy().tolist(),
        "bca": model.conf_int(method="bca").tolist(),
        "band": model.conf_int(method="simultaneous").tolist(),
        "wald": model.wald_test("x0 = x1").statistic,
        "predict": model.predict(X[:2]).tolist(),
        "predict_se": model.predict_se(X[:2]).tolist(),
    }


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_fit_and_its_plan(version):
    model = pickle.loads((FOLDER / f"format{version}.pickle").read_bytes())
    saved = json.loads((FOLDER / f"format{version}.json").read_text())
    for name, value in reports(model).items():
        assert_allclose(value, saved[name])
    assert "BLB" in str(model.summary())
    assert len(model.plot_diagnostics()) == 2
    replay = BootstrapSE(model.estimator, random_state=0, **saved["plan"]).fit(X, y)
    assert replay.plan_ == model.plan_
    assert_matches(replay, errors(model), model.summary_frame()["mc_error"].to_numpy())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore:Too few replicates")
def test_a_stored_fit_with_few_clusters():
    old, new = (pickle.loads((FOLDER / f"clusters{v}.pickle").read_bytes()) for v in (1, 2))
    for version, model in ((1, old), (2, new)):
        saved = json.loads((FOLDER / f"clusters{version}.json").read_text())
        for name, value in reports(model).items():
            assert_allclose(value, saved[name])
    assert (old.params_df_ == 11).all()
    assert old.replicates_ is new.replicates_ is None
    assert old.diagnostics_.flagged == dict.fromkeys(old.param_names_, ("few_clusters",))
    assert_allclose(new.marginal_effects(X)["coef"], new.coef_)
    assert old.get_params()["correction"] == "auto"
    with pytest.raises(ValueError, match="fitted again"):
        old.conf_int(method="wild")
    assert_allclose(new.conf_int(method="wild"), saved["wild"])


def test_a_later_format_is_refused_with_the_remedy():
    model = BootstrapSE(n_resamples=10).fit(X[:200], y[:200])
    model._stored_["format"] += 1
    with pytest.raises(ValueError, match=r"format 3 by a later version.*upgrade skboot"):
        pickle.loads(pickle.dumps(model))


def store(name, model, **extra):
    stem = FOLDER / f"{name}{model._stored_['format']}"
    with stem.with_suffix(".pickle").open("xb") as file:
        pickle.dump(model, file)
    saved = {"plan": model.plan_.params, **reports(model), **extra}
    stem.with_suffix(".json").write_text(json.dumps(saved))


if __name__ == "__main__":
    store("format", BootstrapSE(TwoStageLeastSquares([0], [2]), random_state=0).fit(X, y))
    fitted = BootstrapSE(random_state=0).fit(X, y, clusters=np.arange(len(y)) % 12)
    store("clusters", fitted, wild=fitted.conf_int(method="wild").tolist())
