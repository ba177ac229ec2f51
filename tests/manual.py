"""Run the manual's pages, and compare what they print and draw with what they show.

A `text` block directly after a `python` block is that block's output, and so is an image directly
after either. `python -m tests.manual [PAGE ...]` writes those outputs and images afresh.
"""

import contextlib
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from PIL import Image

ROOT = Path(__file__).parents[1]
CELL = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>[^)]*)\))?",
    re.DOTALL,
)
NUMBER = re.compile(r"-?\d+\.(\d+)(?:e([-+]\d+))?")
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if CELL.search(page.read_text("utf-8"))
]


def run(page):
    """For each block of code: its match in the page, what it printed, and its figure or None."""
    names = {"__name__": "__main__"}
    for cell in CELL.finditer(page.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(cell["code"], names)
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        yield cell, lines, pyplot.gcf() if cell["image"] else None
        pyplot.close("all")


def agree(shown, printed):
    """Times may differ, and another machine's rounding may move a number's last digit."""
    texts = [re.sub(r"(?m)^Time:.*", "", text) for text in (shown, printed)]
    words = [NUMBER.sub("#", text).split() for text in texts]
    return words[0] == words[1] and all(
        abs(float(a[0]) - float(b[0])) < 1.5 * 10.0 ** (int(a[2] or 0) - len(a[1]))
        for a, b in zip(*map(NUMBER.finditer, texts), strict=True)
    )


def contents(figure):
    """The size of each line and band, which unlike pixels doesn't depend on the fonts."""
    shapes = []
    for ax in figure.axes:
        if "Seconds" not in ax.get_xlabel():
            shapes += [line.get_xydata() for line in ax.lines]
            shapes += [path.vertices for band in ax.collections for path in band.get_paths()]
    return [float(np.nansum(np.abs(shape))) for shape in shapes]


def stored_contents(path):
    with Image.open(path) as image:
        return json.loads(image.info["Comment"])


def refresh(page):
    text, parts, position = page.read_text("utf-8"), [], 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for cell, printed, figure in run(page):
            if cell["output"] is not None:
                parts += [text[position : cell.start("output")], printed]
                position = cell.end("output")
            if figure is not None:
                metadata = {"Comment": json.dumps(contents(figure))}
                figure.savefig(page.parent / cell["image"], dpi=110, metadata=metadata)
    page.write_text("".join(parts) + text[position:], "utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(page)
