"""The transformer that turns a raw table into the columns of a formula's terms.

It keeps only plain values: the terms' text, each factor's levels, and what transforms such as
`center` have learnt. So a pickle holds none of formulaic's classes.
"""

import copy
import importlib
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin, clone

from skboot._data import containers
from skboot._data.containers import InputError
from skboot._formula.syntax import FactorText, Terms, columns_in, factors_of, unknown_name
from skboot._recording import recorded_warnings
from skboot._typing import Array

_LEVELS_NAMED_IN_AN_ERROR = 5  # enough to show a pattern
_ROWS_TRANSFORMED_ALONE = 7  # so few that their mean, ranks and groups differ from the table's


class _FormulaEncoder(TransformerMixin, BaseEstimator):
    """`columns`, `values` and `modules` are the fields of `Names`. It gives no constant column.

    The `absorbed` factors follow the terms' columns, as they are, for `FixedEffects`.
    """

    def __init__(
        self,
        terms: Terms,
        has_intercept: bool,
        columns: list[str],
        values: dict[str, Any],
        modules: dict[str, str],
        absorbed: tuple[FactorText, ...] = (),
    ) -> None:
        self.terms = terms
        self.has_intercept = has_intercept
        self.columns = columns
        self.values = values
        self.modules = modules
        self.absorbed = absorbed

    def __repr__(self, N_CHAR_MAX: int = 0) -> str:
        terms = [":".join(text for text, _ in term) for term in self.terms]
        return f"Formula({' + '.join(['0'] * (not self.has_intercept) + terms)!r})"

    def fit(self, X: Any, y: Any = None) -> Self:
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        self.levels_: dict[FactorText, list[Any]] = {}
        self.states_: dict[str, Any] = {}
        self.feature_names_in_ = np.array(self.columns, dtype=object)
        self.n_features_in_ = len(self.columns)
        design = self._design(X, is_fitting=True)
        self.names_ = list(design.columns)
        self.reads_other_rows_ = self._reads_other_rows(X, design)
        return design

    def _reads_other_rows(self, X: Any, design: Any) -> str | None:
        """Name a column that comes out differently when a few rows are transformed alone."""
        if not any(is_code for _, is_code in (*factors_of(self.terms), *self.absorbed)):
            return None
        rows = np.linspace(len(design) - 1, 0, _ROWS_TRANSFORMED_ALONE).astype(np.intp)
        try:
            alone = self.transform(containers.take_rows(X, rows))
        except ValueError:
            return "one of its terms"
        for (name, own), (_, whole) in zip(alone.items(), design.iloc[rows].items(), strict=True):
            is_same = np.allclose if own.dtype.kind == "f" else np.array_equal
            if not is_same(np.asarray(own), np.asarray(whole)):
                return str(name)
        return None

    def check_row_wise(self, consequence: str) -> None:
        if self.reads_other_rows_:
            raise InputError(
                f"The formula computes {self.reads_other_rows_} from other rows too, "
                f"{consequence}. Use center() or scale(), which remember what they learn in fit, "
                "or compute that column in the table beforehand."
            )

    def transform(self, X: Any) -> Any:
        return self._design(X, is_fitting=False)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        return np.array(self.names_, dtype=object)

    def factor_values(self, X: Any, factors: Sequence[FactorText] = ()) -> list[Any]:
        """Each factor's values in the rows of X, unencoded, as a fit to these rows finds them."""
        found: dict[int, Any] = {}

        def keep(number: int, values: Any) -> Array:
            found[number] = values
            return np.zeros(len(X))

        additive = tuple((factor,) for factor in factors or factors_of(self.terms))
        if not any(is_code for ((_, is_code),) in additive):
            table = plain_table(X, [name for ((name, _),) in additive])
            return [column for _, column in table.items()]
        clone(self).set_params(terms=additive)._evaluate(X, keep, {}, {})
        return [found[number] for number in sorted(found)]

    def _design(self, X: Any, is_fitting: bool) -> Any:
        import pandas as pd
        from formulaic.parser.types import Factor

        factors = factors_of(self.terms)
        encoders = {
            _alias(number, factor): (Factor.Kind.CATEGORICAL, {"categories": self.levels_[factor]})
            for number, factor in enumerate(factors)
            if factor in self.levels_
        }
        prepare = partial(self._prepared, factors, is_fitting)
        matrix = self._evaluate(X, prepare, copy.deepcopy(self.states_), encoders)
        spec, names = matrix.model_spec, list(matrix.model_spec.column_names)
        for number, factor in enumerate(factors):
            names = [name.replace(_alias(number, factor), factor[0]) for name in names]
            _, state = spec.encoder_state.get(_alias(number, factor), (None, {}))
            if is_fitting and "categories" in state:
                self.levels_[factor] = list(state["categories"])
        if is_fitting:
            self.states_ = {key: state for key, state in spec.transform_state.items() if state}
        first = int(self.has_intercept)
        if is_fitting:  # for each column of the design, the table's columns that it comes from
            spans = zip(self.terms, list(spec.term_indices.values())[first:], strict=True)
            self.sources_ = [columns_in(term, self.columns) for term, own in spans for _ in own]
        values = np.asarray(matrix, dtype=np.float64)[:, first:]
        design = pd.DataFrame(values, columns=names[first:], copy=False)
        for name in [] if np.isfinite(values.sum()) else design:
            check_finite(name, design[name])
        if self.absorbed:
            labels = self.factor_values(X, self.absorbed)
            for factor, own in zip(self.absorbed, labels, strict=True):
                design[absorbed_name(factor, self.terms)] = getattr(own, "__wrapped__", own)
        return design

    def _evaluate(self, X: Any, prepare: Any, states: Any, encoders: Any) -> Any:
        """formulaic's matrix, after `prepare(number, values)` has seen each factor's values."""
        from formulaic import ModelSpec, SimpleFormula
        from formulaic.errors import DataMismatchWarning, FormulaicError
        from formulaic.parser.types import Factor, Term

        table, by_text = plain_table(X, self.columns, is_copied=bool(self.values)), {}
        context = {name: importlib.import_module(path) for name, path in self.modules.items()}
        context |= self.values | {_PREPARE: prepare}
        for number, factor in enumerate(factors_of(self.terms)):
            (text, is_code), alias = factor, _alias(number, factor)
            by_text[factor] = Factor(alias, eval_method="python" if is_code else "lookup")
            if not is_code:  # so a column's name never becomes a part of code
                context[alias] = prepare(number, table[text])
        terms = [Term([Factor("1", eval_method="literal")])] * self.has_intercept
        terms += [Term([by_text[factor] for factor in term]) for term in self.terms]
        spec = ModelSpec(
            SimpleFormula(terms, _ordering="none"),
            na_action="ignore",
            output="numpy",
            transform_state=states,
            encoder_state=encoders,
        )
        with recorded_warnings() as caught:
            try:
                matrix = spec.get_model_matrix(table, context=context)
            except FormulaicError as error:
                cause = error.__cause__ or error
                if isinstance(cause, InputError):
                    raise cause from None
                failed = [f[0] for f, own in by_text.items() if own.expr in str(error)] or [""]
                reason = f"{type(cause).__name__}: {cause}"
                raise ValueError(f"The formula's term {failed[0]} failed. {reason}") from cause
        if any(isinstance(warning, DataMismatchWarning) for warning in caught):
            raise InputError("A column has values that the formula's C(..., levels=) leaves out.")
        return matrix

    def _prepared(self, factors: Any, is_fitting: bool, number: int, values: Any) -> Any:
        """Make text and booleans categorical, as statsmodels does, and refuse unknown levels."""
        import pandas as pd

        text, known = factors[number][0], self.levels_.get(factors[number])
        if (labels := labels_of(text, values)) is None and known is None:
            return values
        if labels is not None and known is None and not is_fitting:
            raise ValueError(f"{text} held numbers in fit, but now holds {labels.dtype} values.")
        labels = pd.Series(np.asarray(values)) if labels is None else labels
        codes, present = pd.factorize(labels)
        if (codes < 0).any():
            raise ValueError(f"{text} has no value in {np.count_nonzero(codes < 0):,} of the rows.")
        if known is not None and (unseen := [v for v in present.tolist() if v not in set(known)]):
            shown = ", ".join(map(repr, unseen[:_LEVELS_NAMED_IN_AN_ERROR]))
            raise InputError(f"{text} has levels that the fit didn't see: {shown}.")
        if _is_marked(values):
            return values
        if known is None:
            known = [False, True] if labels.dtype == bool else _in_order(labels)
        places = {level: place for place, level in enumerate(known)}  # in which 1 finds True
        positions = np.array([places[level] for level in present.tolist()], dtype=np.intp)
        return pd.Series(pd.Categorical.from_codes(positions[codes], known))


_PREPARE = "_prepare_factor"


def absorbed_name(factor: FactorText, terms: Terms) -> str:
    """The name of an absorbed factor's column, which must differ from that of a term."""
    return factor[0] + " (absorbed)" * ((factor,) in terms)


def _alias(number: int, factor: FactorText) -> str:
    """What formulaic knows a factor as."""
    text, is_code = factor
    return f"{_PREPARE}({number}, {text})" if is_code else f"<factor {number}>"


def _is_marked(values: Any) -> bool:
    """Whether C() has marked the values as levels, and will encode them in its own way."""
    from formulaic import FactorValues

    return isinstance(values, FactorValues) and values.__formulaic_metadata__.encoder is not None


def labels_of(text: str, values: Any) -> Any:
    """A factor's values as a Series if they are levels, or None if they are numbers."""
    import pandas as pd

    if isinstance(values, dict) or np.ndim(values) != 1:
        return None
    inner = getattr(values, "__wrapped__", values)
    series = inner if isinstance(inner, pd.Series) else pd.Series(inner)
    if _is_marked(values) or series.dtype.kind in "bO":
        return series
    if series.dtype.kind in "Mm":
        raise InputError(
            f"{text} holds dates or durations, which a formula can't use as numbers. Write "
            f"C({text}) for a dummy for each, or compute a number from them, such as a year."
        )
    return None


def _in_order(labels: Any) -> list[Any]:
    """The levels that occur, in their declared order or else sorted."""
    return list(labels.astype("category").cat.remove_unused_categories().cat.categories)


def check_finite(name: str, values: Any) -> None:
    if values.dtype.kind == "f" and (count := np.count_nonzero(~np.isfinite(values))):
        raise ValueError(
            f"The formula's {name} is NaN or infinite in {count:,} of the rows. Leave those out, "
            "or change the term. If it is a lag, compute it in the table, so its gaps are dropped."
        )


def check_formula_columns(X: Any, columns: list[str]) -> None:
    if not (known := containers.table_columns(X)):
        raise InputError(f"The model has a formula, so X must be a data frame with {columns}.")
    for name in columns:
        if name not in known:
            raise unknown_name(name, known)


def plain_table(X: Any, columns: list[str], is_copied: bool = False) -> Any:
    """These columns of any data frame, as a pandas frame of NumPy's types, text and categoricals.

    A categorical keeps only the levels that occur, since the others would give columns of zeros.
    """
    import pandas as pd

    from skboot._data.frames import Form

    check_formula_columns(X, columns)
    X = containers.columns_at(X, columns)
    declared, table = containers.declared_by_schema(X), {}
    for name, column in Form(is_plain=True)(X).reset_index(drop=True).items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            if declared.get(name) == []:  # polars' Categorical declares no order
                column = column.cat.reorder_categories(column.cat.categories.sort_values())
            column = column.cat.remove_unused_categories()
        elif column.dtype.kind in "iu" and column.dtype.itemsize < 8:
            column = column.astype(np.int64)  # in int8, age ** 2 would overflow
        table[name] = column.infer_objects() if column.dtype == object else column
    return pd.DataFrame(table, copy=is_copied)
