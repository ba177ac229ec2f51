"""Parse a formula into plain tuples, and find what each name in it stands for."""

import ast
import builtins
import re
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from skboot._data.containers import InputError, close_names, count_rows, table_columns

# A factor is its text and whether that is Python code. If not, it is a column's name.
FactorText = tuple[str, bool]
Terms = tuple[tuple[FactorText, ...], ...]  # each term is the product of its factors

# Strings come first, so that a backtick within one isn't taken for the start of a name.
_STRING_OR_QUOTED_NAME = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_FOR_IV = "For instruments, use TwoStageLeastSquares, and list them among the formula's terms. "
_TERMINAL_COLOURS = re.compile(r"\x1b\[[\d;]*m")


@dataclass(frozen=True)
class Parsed:
    outcomes: Terms
    terms: Terms  # without the intercept
    has_intercept: bool
    absorbed: Terms  # those after "|"


@dataclass(frozen=True)
class Names:
    """What the names in some terms stand for, besides formulaic's own and Python's."""

    columns: list[str]
    values: dict[str, Any]  # the caller's functions and constants
    modules: dict[str, str]  # the caller's modules, by their importable names, which pickle


def is_formula(y: Any, X: Any) -> bool:
    return isinstance(y, str) and "~" in y and y not in table_columns(X)


def parse(text: str, available: list[str]) -> Parsed:
    """`available` are the columns that a "." stands for, less those on the left."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        formula = Formula.from_spec(text, context={"__formulaic_variables_available__": available})
    except (FormulaicError, SyntaxError) as error:
        reason = _TERMINAL_COLOURS.sub("", str(error))
        after_bar = text.partition("|")[2]
        hint = "Write an interaction as a:b. " * ("^" in after_bar) + _FOR_IV * ("~" in after_bar)
        raise InputError(f"The formula {text!r} can't be read. {hint}{reason}") from None
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    right, *absorbed = right if isinstance(right, tuple) else [right]
    if len(absorbed) > 1:
        raise InputError(f"A formula may have one '|', before its fixed effects. {_FOR_IV}")
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula) and len(left)):
        raise InputError(f"A formula has the form 'y ~ x1 + x2', which {text!r} lacks.")
    slopes = [term for term in right if str(term) != "1"]
    if not slopes:
        raise InputError(
            f"The formula {text!r} has no column on its right. For a mean, use MomentEstimator."
        )
    factors = [term for part in absorbed for term in part or () if str(term) != "1"]
    has_intercept = bool(factors) or len(slopes) < len(right)  # the effects hold a constant
    return Parsed(_as_tuples(left), _as_tuples(slopes), has_intercept, _as_tuples(factors))


def _as_tuples(terms: Any) -> Terms:
    return tuple(
        tuple((factor.expr, factor.eval_method.value != "lookup") for factor in term.factors)
        for term in terms
    )


def factors_of(terms: Terms) -> list[FactorText]:
    return list(dict.fromkeys(factor for term in terms for factor in term))


def find_names(terms: Terms, columns: list[Any], scope: Mapping[str, Any], n_rows: Any) -> Names:
    """A name is a column if the table has one, unless it is called. `scope` is the caller's."""
    from formulaic.transforms import TRANSFORMS

    found = Names([], {}, {})
    for text, is_code in factors_of(terms):
        for name, use in _names_in(text) if is_code else [(text, "column")]:
            if name in columns and use != "call":
                found.columns.extend([name] * (name not in found.columns))
            elif use == "column" or (name not in scope and not _is_built_in(name, TRANSFORMS)):
                raise unknown_name(name, columns)
            elif name in TRANSFORMS or name not in scope:
                continue
            elif isinstance(scope[name], ModuleType):
                found.modules[name] = scope[name].__name__
            elif _has_rows(scope[name], n_rows):
                raise InputError(
                    f"The formula uses the variable {name!r}, which has a value for each row. "
                    "Make it a column of X, so that new rows can have it too."
                )
            else:
                found.values[name] = scope[name]
    return found


def columns_in(term: tuple[FactorText, ...], columns: list[str]) -> list[str]:
    """Those of the `columns` that a term reads."""
    used = [_names_in(text) if is_code else [(text, "column")] for text, is_code in term]
    return [name for names in used for name, use in names if name in columns and use != "call"]


def unknown_name(name: str, columns: list[Any]) -> InputError:
    hint = close_names(name, columns)
    if name == "offset":
        hint = "Pass an offset to fit, as offset=."
    elif name.partition(".")[0] in columns:
        hint = f"For an attribute of a column, write I({name})."
    return InputError(f"The formula uses {name!r}, which is not a column of X. {hint}")


def _is_built_in(name: str, transforms: Mapping[str, Any]) -> bool:
    return name in transforms or hasattr(builtins, name)


def _has_rows(value: Any, n_rows: int | None) -> bool:
    return not callable(value) and n_rows is not None and count_rows(value) == n_rows


def _names_in(code: str) -> Iterator[tuple[str, str]]:
    """Each name that the code reads, and its use: as a "column", in a "call" or as a "value"."""
    quoted: dict[str, str] = {}

    def as_identifier(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        quoted[identifier := f"_quoted{len(quoted)}_"] = match[2]
        return identifier

    nodes = list(ast.walk(ast.parse(_STRING_OR_QUOTED_NAME.sub(as_identifier, code), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    variables = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.id for node in variables if isinstance(node.ctx, ast.Store)}
    for node in variables:
        if node.id in quoted:
            yield quoted[node.id], "column"
        elif node.id not in bound:
            yield node.id, "call" if any(call.func is node for call in calls) else "value"
    for call in calls:  # Q("a name") is another way to quote
        if getattr(call.func, "id", None) == "Q":
            yield from ((str(a.value), "column") for a in call.args if isinstance(a, ast.Constant))


def column_behind(factor: FactorText) -> str | None:
    """The column whose own values are the factor's levels, as in `region` or `C(region, ...)`."""
    text, is_code = factor
    if not is_code:
        return text
    match = re.match(r"C\((?:(\w+)|`([^`]*)`)[,)]", text)
    return match and (match[1] or match[2])


def callers_scope() -> Mapping[str, Any]:
    """The variables of the nearest caller outside skboot and scikit-learn."""
    frame = sys._getframe()
    while frame.f_back and _package_of(frame) in ("skboot", "sklearn"):
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}


def _package_of(frame: Any) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
