"""Every tuning constant has a name of its own, and a comment that says where it comes from."""

import ast
import re
from collections import Counter
from pathlib import Path

SOURCES = sorted((Path(__file__).parents[1] / "skboot").rglob("*.py"))


def numeric_constants():
    """For each: its name, and whether a comment stands above it or at the end of its line."""
    for path in SOURCES:
        text = path.read_text("utf-8")
        lines = text.splitlines()
        for node in ast.parse(text).body:
            if not isinstance(node, ast.Assign):
                continue
            names = [n.id for n in ast.walk(node.targets[0]) if isinstance(n, ast.Name)]
            values = [n.value for n in ast.walk(node.value) if isinstance(n, ast.Constant)]
            if not values or not all(type(value) in (int, float) for value in values):
                continue
            first = node.lineno - 1
            while re.match(r"[A-Z_0-9]+ = [^#]*$", lines[first - 1]):  # a comment may serve a few
                first -= 1
            is_explained = lines[first - 1].startswith("#") or "  # " in lines[node.end_lineno - 1]
            yield from (
                (name, is_explained and len(names) == 1) for name in names if name.isupper()
            )


def test_constants_are_unique_and_explained():
    constants = list(numeric_constants())
    assert len(constants) > 200
    counts = Counter(name.lstrip("_") for name, _ in constants)
    assert [name for name, count in counts.items() if count > 1] == []
    assert [name for name, is_explained in constants if not is_explained] == []


def test_no_private_jargon():
    jargon = re.compile(
        r"(?<![a-z])(pulls?|stiffness|bend|corners|bumps?|stand.ins?)(?![a-z])", re.I
    )
    assert {path.name for path in SOURCES if jargon.search(path.read_text("utf-8"))} == set()
