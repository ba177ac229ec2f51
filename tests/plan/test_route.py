"""The table of routes in docs/architecture.md, against the function that it describes."""

import re
from dataclasses import fields
from functools import cached_property
from math import inf
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from skboot._plan.facts import Facts
from skboot._plan.route import Route, choose_route
from tests.black_boxes import Deaf, Median
from tests.support import fit, fit_warned, regression

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/architecture.md").read_text("utf-8")
SCHEMES = ("tb", "blb", "sdb", "sb")


def table_under(header):
    lines = PAGE.split(header)[1].split("\n\n")[0].splitlines()[2:]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]


RULES, decision = [], None
for name, condition, choice in table_under("| decision | if | choice |"):
    decision = name.strip("`") or decision
    code = "True" if condition == "otherwise" else condition.strip("`")
    RULES.append((decision, compile(code, "if", "eval"), compile(choice.strip("`"), "is", "eval")))
FACTS = [n for row in table_under("| fact | meaning |") for n in re.findall(r"`(\w+)`", row[0])]


def test_the_table_is_the_code():
    rng, used = np.random.default_rng(0), set()
    for _ in range(4000):
        facts = dict(
            zip(FACTS, (rng.random(len(FACTS)) < rng.uniform(0.1, 0.7)).tolist(), strict=True)
        )
        facts["method"] = SCHEMES[rng.integers(4)] if facts["method"] else None
        scheme, thinned = SCHEMES[rng.integers(4)], rng.random() < 0.1
        route = choose_route(SimpleNamespace(fault="", trials_verdict="", **facts), scheme, thinned)
        known = facts | {"scheme": scheme, "thinned": thinned, "never": inf}
        known |= {name: name == scheme for name in SCHEMES}
        for number, (decision, condition, choice) in enumerate(RULES):
            if decision not in known and eval(condition, {}, known):
                known[decision] = eval(choice, {}, known)
                known["refit"] = known["engine"] == "refit"
                used.add(number)
        assert {name: known[name] for name in route.reasons} == {
            name: getattr(route, name) for name in route.reasons
        }
    assert len(used) == len(RULES)
    assert {f.name for f in fields(Route)} - {"scheme", "is_paper", "reasons"} == set(route.reasons)


def test_the_manual_explains_every_fact():
    found = {name for name, v in vars(Facts).items() if isinstance(v, property | cached_property)}
    details = {"batched_engine", "control_seconds", "fault", "trials_verdict"}
    public = {name for name in found if not name.startswith("_")} - details
    assert public | {"failed_trials"} == set(FACTS)


def test_later_stages_decide_nothing_again():
    later = [*ROOT.glob("skboot/_resampling/*.py"), *ROOT.glob("skboot/_checks/*.py")]
    for path in [*later, ROOT / "skboot/_stored.py"]:
        assert not re.findall(r'"tb"|"batched"|is_paper|paper_exact', path.read_text("utf-8")), path


@pytest.mark.parametrize(
    ("estimator", "settings", "cause"),
    [
        (Deaf(), {"sampling": "leverage"}, "Deaf accepts sample_weight but ignores it"),
        (Median(), {"sampling": "leverage"}, "Median doesn't move smoothly"),
        (Deaf(), {"subsample_size": 2000, "n_resamples": 5}, "ignores it"),
    ],
)
def test_a_setting_that_cannot_be_followed_is_named(estimator, settings, cause):
    X, y = regression(20_000)
    model, message = fit_warned("invalid_scheme", estimator, X, y, rtol=0.1, **settings)
    name = list(settings)[-1]
    assert message.startswith(f"{name}={settings.pop(name)!r} can't be followed")
    assert cause in message
    assert model.plan_.method == "sb"
    assert not fit(estimator, X, y, rtol=0.1, **settings).diagnostics_.flags
