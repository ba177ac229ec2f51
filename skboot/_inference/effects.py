"""Average marginal effects on the predicted mean, in the units of the raw columns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skboot._data.containers import (
    as_matrix,
    as_weights,
    is_frame,
    is_on_disk,
    is_pandas,
    take_rows,
)
from skboot._data.matrices import chunks
from skboot._inference.derived import from_gradients
from skboot._inference.estimates import Estimates
from skboot._inference.prediction import evenly_spaced, reads_numbers, totaller
from skboot._typing import Array

# The step of forward differences, as a share of the column's SD. A slope's relative error is about
# the step itself, plus 1e-16 / step from rounding.
_MARGINAL_EFFECT_STEP = 1e-6
# Each level of a column costs a prediction for all rows, and a row of the table. The limit is a
# judgement: it admits columns such as states, and refuses ids and finely binned numbers.
MOST_LEVELS_CONTRASTED = 100

# Takes a table and its rows' weights, and returns (outputs, 1 + params): for each output, the
# weighted sum of the predictions, followed by its gradient by the parameters.
Total = Callable[[Any, Array], Array]


class Table:
    """Rows in the caller's kind of container, in which one column at a time can be replaced."""

    def __init__(self, X: Any) -> None:
        import pandas as pd

        if is_frame(X) and not is_pandas(X):
            self.X, self.columns = X, nw.from_native(X).columns
        elif is_pandas(X):
            narrow = X.select_dtypes([np.float32, np.float16])  # too coarse for a small step
            self.X = X.astype(dict.fromkeys(narrow.columns, np.float64)) if narrow.size else X
            self.columns = list(X.columns)
        else:
            X = X if isinstance(X, np.ndarray) else pd.DataFrame(X).to_numpy()
            self.X = np.array(X, np.float64 if X.dtype.kind in "fiu" else X.dtype, order="F")
            self.columns = list(range(X.shape[1]))

    def values(self, column: Any) -> Any:
        """Return the column as a pandas Series."""
        import pandas as pd

        if is_pandas(self.X):
            return self.X[column]
        if is_frame(self.X):
            return pd.Series(nw.from_native(self.X, eager_only=True)[column].to_numpy())
        return pd.Series(self.X[:, column], copy=True).infer_objects()

    def total_with(self, total: Total, weights: Array, column: Any, values: Any) -> Array:
        """Return `total` with the column set to `values`: a number for each row, or one level."""
        X = self.X
        if is_pandas(X):
            changed = X.copy(deep=False)
            changed[column] = values if np.ndim(values) else _constant(X[column], values)
            return total(changed, weights)
        if is_frame(X):
            frame = nw.from_native(X, eager_only=True)
            if np.ndim(values):
                new: Any = nw.new_series(column, np.asarray(values), backend=frame.implementation)
                new = (
                    new.fill_nan(None)
                    if frame[column].null_count() and new.dtype.is_float()
                    else new
                )
            else:
                new = nw.lit(np.asarray(values).item()).cast(frame.schema[column]).alias(column)
            return total(frame.with_columns(new).to_native(), weights)
        own = X[:, column].copy()
        try:
            X[:, column] = values
            return total(X, weights)
        finally:
            X[:, column] = own


def _constant(like: Any, level: Any) -> Any:
    """Return a Series with the index and type of `like`, in which every row holds `level`."""
    if like.dtype == "category" and level not in like.cat.categories:  # a partition may lack it
        like = like.cat.add_categories([level])
    return type(like)(level, like.index, like.dtype)


@dataclass(frozen=True)
class Column:
    """How one column is varied: by a small step, or through its levels."""

    key: Any
    step: float = 0.0
    levels: tuple[Any, ...] = ()

    @property
    def names(self) -> list[str]:
        name = self.key if isinstance(self.key, str) else f"x{self.key}"
        return [name] if self.step else [f"{name}[{level}]" for level in self.levels[1:]]

    def changes(
        self, total: Total, table: Table, weights: Array, baseline: Array
    ) -> Iterator[tuple[Array, float]]:
        """Yield, for each of `names`, the change in `total` and the weight of the rows changed.

        The first divided by the second is the average effect. A slope is averaged over the rows in
        which the column isn't missing, and a level is contrasted with the first level.
        """
        if self.step:  # a forward step, since a backward one from 0 would break a square root
            numbers = _numbers(table.values(self.key))
            moved = table.total_with(total, weights, self.key, numbers + self.step)
            yield (moved - baseline) / self.step, float(weights @ ~np.isnan(numbers))
            return
        first, *others = (table.total_with(total, weights, self.key, v) for v in self.levels)
        yield from ((other - first, weights.sum()) for other in others)


def marginal_effects(estimates: Estimates, fitted: Any, X: Any, sample_weight: Any) -> Estimates:
    """Return each column's effect on the predicted mean, averaged over the rows of X in memory."""
    if sparse.issparse(X) or is_on_disk(X) or np.ndim(X) != 2:
        raise ValueError(
            "marginal_effects needs the raw columns, as a data frame or as a dense 2-D array in "
            "memory. A random sample of the rows will do."
        )
    X = X if is_frame(X) or isinstance(X, np.ndarray) else Table(X).X
    weights = as_weights(1.0 if sample_weight is None else sample_weight, len(X))
    assert weights is not None
    total, few = totaller(estimates, fitted, X), Table(take_rows(X, evenly_spaced(len(X))))
    is_numeric = not is_frame(X) and X.dtype.kind in "fiu"
    whole = None if is_numeric else Table(X)
    columns = [
        read_column(total, few, key, whole.values(key) if whole else X[:, key])
        for key in few.columns
    ]
    columns = varied = [column for column in columns if column.names]
    if reads_numbers(fitted) and is_frame(X):
        varied = [replace(column, key=few.columns.index(column.key)) for column in columns]
        X, whole = as_matrix(X), None
    # A numeric matrix is faster in chunks that stay in the cache. Other tables go whole, since
    # transformers have a cost for each call.
    pieces = [slice(None)] if whole else chunks(*X.shape)
    parts = [all_changes(total, varied, whole or Table(X[rows]), weights[rows]) for rows in pieces]
    return as_estimates(estimates, fitted, columns, parts)


def all_changes(
    total: Total, columns: list[Column], table: Table, weights: Array
) -> list[tuple[Array, float]]:
    """Collect `Column.changes` of all columns, for one part of the rows."""
    baseline = total(table.X, weights)
    return [pair for column in columns for pair in column.changes(total, table, weights, baseline)]


def as_estimates(
    estimates: Estimates,
    fitted: Any,
    columns: list[Column],
    parts: list[list[tuple[Array, float]]],
) -> Estimates:
    """Sum `all_changes` over the `parts` of the rows; return the average effects with SEs."""
    found = {}
    for name, *pairs in zip([n for column in columns for n in column.names], *parts, strict=True):
        change, weight = (np.sum(terms, axis=0) for terms in zip(*pairs, strict=True))
        if change.any():  # else the model doesn't use the column
            found[name] = change / weight
    if not found:
        raise ValueError("No column of X moves the model's predictions.")
    effects = np.stack(list(found.values()), axis=1)
    outputs = getattr(fitted, "classes_", [f"y{i}" for i in range(len(effects))])
    prefixes = [f"{output}:" for output in outputs] if len(effects) > 1 else [""]
    names = [prefix + name for prefix in prefixes for name in found]
    effects = effects.reshape(len(names), -1)
    return from_gradients(estimates, effects[:, 0], names, effects[:, 1:], "marginal effects")


def _numbers(values: Any) -> Array:
    if isinstance(values, np.ndarray):
        return values.astype(np.float64, copy=False)
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def read_column(total: Total, few: Table, key: Any, values: Any) -> Column:
    """Decide whether the column gets a slope, contrasts between its levels, or nothing.

    `values` holds the column for all rows. `few` holds some rows, on which the model is tried.
    """
    import pandas as pd

    own = few.values(key)
    unequal = np.linspace(1, 2, len(own))  # so that reordering a column changes the total

    def at(values: Any) -> Array:
        return few.total_with(total, unequal, key, values)[:, 0]

    if values.dtype.kind in "fiu":
        numbers = _numbers(own)
        spread = np.nanstd(numbers) if np.isfinite(numbers).any() else 0
        step = _MARGINAL_EFFECT_STEP * (
            spread or np.nanstd(_numbers(values)) or np.nanmax(np.abs(_numbers(values))) or 1.0
        )
        if _is_smooth(at, numbers, step):
            return Column(key, step)
    levels = pd.Series(values).dropna().drop_duplicates().sort_values()
    if len(levels) <= MOST_LEVELS_CONTRASTED:
        return Column(key, levels=tuple(levels))
    if (at(own.array[::-1]) == at(own.array)).all():
        return Column(key)  # an id, which the pipeline drops
    raise ValueError(
        f"Column {key!r} enters the model by its levels or bins, and has more than the "
        f"{MOST_LEVELS_CONTRASTED} values for which contrasts are given. Bin it before the "
        "pipeline."
    )


def _is_smooth(at: Callable[[Array], Array], numbers: Array, step: float) -> bool:
    """Tell whether the predictions have a slope in this column; `at(values)` gives their total.

    They have none if the pipeline bins the numbers or encodes them as categories. Then a small step
    raises an error, makes a single jump, or changes nothing although the column is used.
    """
    start = at(numbers)
    try:
        once, twice = at(numbers + step) - start, at(numbers + 2 * step) - start
    except ValueError:  # an encoder's unknown category
        return False
    if not twice.any():
        return bool((at(numbers[::-1]) == start).all())
    return bool(np.abs(twice - once).max() > np.abs(once).max() / 2)  # a jump happens only once
