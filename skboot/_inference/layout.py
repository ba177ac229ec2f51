"""Lay out a summary as text, HTML or LaTeX, escaping any markup in users' names."""

import html
import re
import textwrap
from dataclasses import dataclass

_NARROWEST_TEXT_WIDTH = 78  # in characters, for wrapped prose; it fits an 80-column terminal
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}
    | {
        character: f"\\text{name}{{}}"
        for character, name in zip(
            "\\~^<>|",
            ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"),
            strict=True,
        )
    }
)
# These sizes are for LaTeX's standard article class, in the font size of a footnote.
_LINE_EMS = 40  # the width of a line of text
_DIGIT_EMS = 0.5  # the width of a digit in Computer Modern
_LETTER_EMS = 0.62  # a judgement of a letter's mean width, with room for capitals
_GAP_EMS = 0.95  # between columns: twice the `tabcolsep` of 0.4 em set below, and a margin
_MOST_LINES_IN_TABULAR = 40  # a page holds about 55; the rest is left for the header and remarks


def as_latex_text(text: str) -> str:
    return text.translate(_LATEX)


def _breakable(text: str, longest: int = 40) -> str:
    """Escape text for LaTeX, and allow line breaks in words of over `longest` characters.

    Such a word may break after `_` or `:`, and otherwise after every `longest` characters.
    """

    def broken(word: re.Match[str]) -> str:
        pieces = re.findall(rf"[^_:]{{1,{longest}}}[_:]*|[_:]+", word[0])
        return "\0".join(pieces) if len(word[0]) > longest else word[0]

    return as_latex_text(re.sub(r"\S+", broken, text)).replace("\0", r"\allowbreak{}")


def _at_the_point(number: str) -> tuple[str, str]:
    """Split a number before its decimal point."""
    whole, point, rest = number.partition(".")
    return whole, point + rest


@dataclass(frozen=True, repr=False)
class Summary:
    """A coefficient table that prints as text, shows as HTML in a notebook, and exports LaTeX."""

    facts: list[tuple[str, str]]
    headers: list[str]
    names: list[str]
    cells: list[list[str]]
    marks: list[str]  # for each row, the numbers of the warnings about it
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    flags: tuple[str, ...]  # of the warnings, by which the manual lists them

    def _columns(self) -> list[list[str]]:
        """Return the cells by column, padded so that right-justifying aligns the decimal points."""
        columns = []
        for numbers in zip(*self.cells, strict=True):
            places = [len(_at_the_point(number)[1]) for number in numbers]
            columns.append(
                [
                    number if number.isalpha() else number + " " * (max(places) - own)
                    for number, own in zip(numbers, places, strict=True)
                ]
            )
        return columns

    def _remarks(self) -> list[tuple[str, str]]:
        numbered = [
            (f"Warning {i}", f"{text} (See {flag} in the manual.)")
            for i, (text, flag) in enumerate(zip(self.warnings, self.flags, strict=True), start=1)
        ]
        return numbered + [("Note", text) for text in self.notes]

    def as_text(self) -> str:
        columns = [[h, *cells] for h, cells in zip(self.headers, self._columns(), strict=True)]
        columns = [[cell.rjust(max(map(len, cells))) for cell in cells] for cells in columns]
        names = ["", *(name.replace("\n", " ") for name in self.names)]
        longest, marks = max(map(len, names)), ["warning" * any(self.marks), *self.marks]
        header, *rows = (
            "  ".join([name.ljust(longest), *cells]).rstrip()
            for name, *cells in zip(names, *columns, marks, strict=True)
        )
        rule = max(map(len, [header, *rows]))
        width = max(rule, _NARROWEST_TEXT_WIDTH)
        facts = [
            textwrap.fill(f"{label + ':':<11}{text}", width, subsequent_indent=" " * 11)
            for label, text in self.facts
        ]
        remarks = [
            textwrap.fill(f"{label}: {text}", width, subsequent_indent="  ")
            for label, text in self._remarks()
        ]
        if self.warnings and self.notes:
            remarks.insert(len(self.warnings), "")
        return "\n".join([*facts, "=" * rule, header, "-" * rule, *rows, "-" * rule, *remarks])

    def as_html(self) -> str:
        """Return HTML whose styles are inline, so that it needs no style sheet."""

        def row(tag: str, name: str, cells: list[str], mark: str) -> str:
            rule = "#888" if tag == "th" else "#8883"
            box = f"padding:0.2em 0.7em;border-bottom:1px solid {rule}"
            left, right = f"{box};text-align:left", f"{box};text-align:right;white-space:pre"
            # Browsers shrink the font if "monospace" is the only family that is named.
            right += ";font-family:monospace,monospace" * (tag == "td")
            numbers = "".join(f'<{tag} style="{right}">{html.escape(c)}</{tag}>' for c in cells)
            last = f'<th style="{left}">{mark}</th>' * any(self.marks)
            return f'<tr><th style="{left}">{html.escape(name)}</th>{numbers}{last}</tr>'

        lines = zip(self.names, *self._columns(), self.marks, strict=True)
        body = "".join(row("td", name, cells, mark) for name, *cells, mark in lines)
        head = row("th", "", self.headers, "warning")
        facts = "<br>".join(f"<b>{label}:</b> {html.escape(text)}" for label, text in self.facts)
        boxed = ' style="border-left:4px solid #d9822b;padding-left:0.6em"'
        remarks = "".join(
            f"<p{boxed * (label != 'Note')}><b>{label}:</b> {html.escape(text)}</p>"
            for label, text in self._remarks()
        )
        # The classes tell MathJax that a dollar sign here starts no formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{facts}</p>'
            '<table style="border-collapse:collapse">'
            f"<thead>{head}</thead><tbody>{body}</tbody></table>{remarks}</div>"
        )

    def as_latex(self) -> str:
        """Return LaTeX that needs the package booktabs, and longtable if it exceeds a page."""
        ems = sum(
            _GAP_EMS + max(_ems(header) + 0.5, _ems_of_column(numbers))
            for header, *numbers in zip(self.headers, *self.cells, strict=True)
        )
        room = max(int((_LINE_EMS - ems) / _LETTER_EMS) - 1, 4)
        lengths = [len(name) + len(mark) for name, mark in zip(self.names, self.marks, strict=True)]
        wraps = max(lengths) > room
        first = rf"p{{\dimexpr\linewidth-{ems:.1f}em\relax}}" if wraps else "l"
        is_long = sum(-(-length // room) for length in lengths) > _MOST_LINES_IN_TABULAR
        kind = "longtable" if is_long else "tabular"
        header = "".join(rf" & \multicolumn{{2}}{{c}}{{{as_latex_text(h)}}}" for h in self.headers)
        rows = [
            r"\raggedright " * wraps
            + _breakable(name, room)
            + rf"\textsuperscript{{{mark}}}" * bool(mark)
            + "".join(f" & {_latex_number(cell)}" for cell in cells)
            + r" \\"
            for name, cells, mark in zip(self.names, self.cells, self.marks, strict=True)
        ]
        facts = [(label, text) for label, text in self.facts if label != "Time"]
        lines = [
            r"{\footnotesize\setlength{\tabcolsep}{0.4em}" + r"\noindent" * (not is_long),
            rf"\begin{{{kind}}}{{@{{}}{first}{'r@{}l' * len(self.headers)}@{{}}}}",
            r"\toprule",
            header + r" \\",
            r"\midrule" + r"\endhead" * is_long,
            *rows,
            r"\bottomrule",
            rf"\end{{{kind}}}\par\smallskip\raggedright",
            *(rf"\textbf{{{k}:}} {_breakable(text)}\par" for k, text in facts + self._remarks()),
            "}",
        ]
        return "\n".join(lines) + "\n"

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _ems(text: str) -> float:
    """Estimate the typeset width in ems. Signs are wider than digits, and points narrower."""
    return _DIGIT_EMS * len(text) + 0.3 * sum(map(text.count, "+-<>")) - 0.2 * text.count(".")


def _ems_of_column(numbers: list[str]) -> float:
    """Estimate the width in ems of a column that is aligned at the decimal point."""
    parts = [_at_the_point(number) for number in numbers if not number.isalpha()]
    return sum(max(map(_ems, side)) for side in zip(*parts, strict=True))


def _latex_number(number: str) -> str:
    """Write a number as two LaTeX columns, which meet at the decimal point."""
    text = number.replace("-", "$-$").replace("<", "$<$")
    return (
        rf"\multicolumn{{2}}{{c}}{{{text}}}"
        if number.isalpha()
        else " & ".join(_at_the_point(text))
    )
