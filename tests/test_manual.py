"""The manual's snippets and the example scripts run, and the manual keeps up with the code."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from examples import moments
from tests import support

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if SNIPPET.search(page.read_text("utf-8"))
]
SCRIPTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("examples/**/*.py"))
    if "__main__" in path.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    exec("\n".join(SNIPPET.findall(text)), {"__name__": "__main__"})
    printed = capsys.readouterr().out.splitlines()
    for shown in re.findall(r"```text\n(.*?)```", text, re.DOTALL):
        assert [
            line for line in shown.splitlines() if line not in printed and "Time:" not in line
        ] == []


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
    listed = re.findall(
        r"^\| `(\w+)` \|",
        (ROOT / "docs/warnings.md").read_text("utf-8").split("## Without")[0],
        re.MULTILINE,
    )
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
