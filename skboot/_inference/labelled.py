"""statsmodels' results of a t test, printed with each row's hypothesis."""

import html
from collections.abc import Callable
from typing import Any

from statsmodels.iolib.table import SimpleTable
from statsmodels.stats.contrast import ContrastResults

from skboot._inference.layout import as_latex_text


class LabelledResults(ContrastResults):
    """Results whose `summary` labels each row with its hypothesis.

    `summary_frame` keeps statsmodels' own index, since other programs rely on it.
    """

    hypotheses: list[str]

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Any:
        names = self.hypotheses if xname is None else list(xname)
        summarise = super().summary
        table = summarise(names, alpha, title)

        def escaped(escape: Callable[[str], str]) -> SimpleTable:
            return summarise([escape(str(name)) for name in names], alpha, title)

        def as_latex(*args: Any, **format: Any) -> str:
            return escaped(as_latex_text).as_latex_tabular(
                *args, **{"replacements": _BARS, **format}
            )

        table.as_html, table.as_latex_tabular = escaped(html.escape).as_html, as_latex
        return table


_BARS = {">": "$>$", "|": "$|$"}  # for the header P>|z|; the names are escaped already
