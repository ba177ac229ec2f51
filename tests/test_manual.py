"""The manual's snippets and the example scripts run, and the manual keeps up with the code."""

import inspect
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import skboot
from examples import moments
from tests import manual, support
from tests.manual import ROOT

SCRIPTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("examples/**/*.py"))
    if "__main__" in path.read_text("utf-8")
]


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    n_outputs = 0
    for cell, printed, figure in manual.run(page):
        if cell["output"] is not None:
            assert manual.agree(cell["output"], printed), printed
            n_outputs += 1
        if figure is not None:
            stored = manual.stored_contents(page.parent / cell["image"])
            assert manual.contents(figure) == pytest.approx(stored, rel=1e-3)
    assert n_outputs == page.read_text("utf-8").count("```text")


def test_an_outdated_output_is_noticed():
    assert manual.agree("age  0.123\nTime: 1.0 s", "age 0.124\nTime: 2.0 s")
    assert not manual.agree("age 0.123", "age 0.125")
    assert not manual.agree("age 0.123", "sex 0.123")
    assert not manual.agree("age 1.23e-05", "age 1.23e-06")


def test_the_reference_has_examples_and_one_parameter_in_an_entry():
    classes = [getattr(skboot, name) for name in skboot.__all__ if name != "tuning"]
    functions = [getattr(skboot.tuning, name) for name in skboot.tuning.__all__]
    methods = [
        method
        for name, method in inspect.getmembers(skboot.BootstrapSE, inspect.isfunction)
        if name == "fit" or (method.__module__.startswith("skboot._inference") and name[0] != "_")
    ]
    index = (ROOT / "docs/api.md").read_text("utf-8")
    for public in (*classes, *functions, *methods):
        assert ">>>" in public.__doc__, public
        assert f"`{public.__name__}`" in index, public
        assert not re.search(r"(?m)^ *\w+, .* : ", public.__doc__.split("Returns")[0]), public


@pytest.mark.scripts
@pytest.mark.parametrize("module", SCRIPTS)
def test_scripts(module, tmp_path):
    command = [sys.executable, "-m", module, "--quick"]
    settings = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1"}
    result = subprocess.run(
        command, cwd=tmp_path, env=settings, capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stderr
    assert re.search(r"\d\.\d|\d%", result.stdout)


def test_every_flag_is_in_the_manual():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("skboot/**/*.py"))
    flags = set(re.findall(r'Finding\(\s*"(\w+)"', source))
    listed = re.findall(r"(?m)^### `(\w+)`$", (ROOT / "docs/warnings.md").read_text("utf-8"))
    assert flags == set(listed)


@pytest.mark.parametrize("name", ["mean", "skewness", "correlation", "lift"])
def test_the_moment_examples_against_the_delta_method(name):
    estimator, X, y = moments.cases()[name]
    model = support.fit(estimator, X, y)
    if name == "lift":
        arms = [X[y == arm] / X[y == arm].mean(axis=0) for arm in (0, 1)]
        expected = (1 + model.coef_) * np.sqrt(
            sum(np.var(a[:, 0] - a[:, 1]) / len(a) for a in arms)
        )
    else:
        variance = {"mean": 1, "skewness": 6, "correlation": (1 - 0.6**2) ** 2 / 0.8**2}[name]
        expected = np.sqrt(variance / len(X))
    assert support.worst(model, expected) < 0.03
