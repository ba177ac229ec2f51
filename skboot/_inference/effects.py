"""Average marginal effects on the predicted mean, in the units of the raw columns."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from skboot._data.containers import as_weights, is_frame, is_on_disk, is_pandas
from skboot._inference.derived import from_gradients
from skboot._inference.estimates import Estimates
from skboot._inference.prediction import mean_prediction
from skboot._typing import Array

_STEP = 1e-6  # of a column's SD
_PROBED_ROWS, _MOST_LEVELS = 500, 100

# Of a table and its rows' weights: (outputs, 1 + params), each mean and then its gradient.
Mean = Callable[[Any, Array], Array]


def marginal_effects(estimates: Estimates, fitted: Any, X: Any, sample_weight: Any) -> Estimates:
    table, restore = _as_pandas(X)
    narrow = table.select_dtypes([np.float32, np.float16])  # too coarse for a small step
    table = table.astype(dict.fromkeys(narrow.columns, np.float64)) if narrow.size else table
    weights = as_weights(1.0 if sample_weight is None else sample_weight, len(table))
    assert weights is not None

    def mean(rows: Any, weights: Array) -> Array:
        return mean_prediction(estimates, fitted, restore(rows), weights / weights.sum())

    baseline, found = mean(table, weights), {}
    for column in table.columns:
        name = column if isinstance(column, str) else f"x{column}"
        if _is_smooth(mean, table, column):
            found[name] = _slope(mean, table, weights, column, baseline)
        else:
            for level, contrast in _contrasts(mean, table, weights, column):
                found[f"{name}[{level}]"] = contrast
    found = {name: effect for name, effect in found.items() if effect.any()}  # the rest are unused
    if not found:
        raise ValueError("No column of X moves the model's predictions.")
    outputs = getattr(fitted, "classes_", [f"y{i}" for i in range(len(baseline))])
    prefixes = [f"{output}:" for output in outputs] if len(baseline) > 1 else [""]
    names = [prefix + name for prefix in prefixes for name in found]
    effects = np.stack(list(found.values()), axis=1).reshape(len(names), -1)
    return from_gradients(estimates, effects[:, 0], names, effects[:, 1:], "marginal effects")


def _as_pandas(X: Any) -> tuple[Any, Callable[[Any], Any]]:
    """X as a pandas frame, and the way back to the container that the model expects."""
    import narwhals.stable.v2 as nw
    import pandas as pd

    if sparse.issparse(X) or is_on_disk(X) or np.ndim(X) != 2:
        raise ValueError(
            "marginal_effects needs the raw columns, as a data frame or a dense 2-D array in "
            "memory. A random sample of the rows will do."
        )
    if is_pandas(X):
        return X, lambda table: table
    if not is_frame(X):
        return pd.DataFrame(X).infer_objects(), lambda table: table.to_numpy()
    frame = nw.from_native(X, eager_only=True)

    def restore(table: Any) -> Any:
        columns = {
            name: values.to_numpy() if values.dtype.kind in "fiub" else values.tolist()
            for name, values in table.astype(object)
            .where(table.notna(), None)
            .infer_objects()
            .items()
        }
        return nw.from_dict(columns, backend=frame.implementation).to_native()

    return pd.DataFrame({name: frame[name].to_numpy() for name in frame.columns}), restore


def _with(table: Any, column: Any, values: Any) -> Any:
    changed = table.copy(deep=False)
    changed[column] = values
    return changed


def _tilted(table: Any) -> Array:
    """Weights under which the order of a column's values shows in a mean."""
    return np.linspace(1, 2, len(table))


def _numbers_and_step(values: Any) -> tuple[Array, float]:
    numbers = values.to_numpy(dtype=np.float64, na_value=np.nan)
    return numbers, _STEP * (np.nanstd(numbers) or np.nanmax(np.abs(numbers)) or 1.0)


def _is_smooth(mean: Mean, table: Any, column: Any) -> bool:
    """Numbers may be codes that the pipeline encodes or bins, which have no slope."""
    if table[column].dtype.kind not in "fiu":
        return False
    numbers, step = _numbers_and_step(table[column])
    positions = np.unique(np.linspace(0, len(table) - 1, _PROBED_ROWS).astype(int))
    few, numbers = table.iloc[positions], numbers[positions]

    def at(values: Array) -> Array:
        return mean(_with(few, column, values), _tilted(few))[:, 0]

    start = at(numbers)
    try:
        once, twice = at(numbers + step) - start, at(numbers + 2 * step) - start
    except ValueError:  # an encoder's unknown category
        return False
    if not twice.any():
        return bool((at(numbers[::-1]) == start).all())
    return bool(np.abs(twice - once).max() > np.abs(once).max() / 2)  # a jump happens only once


def _slope(mean: Mean, table: Any, weights: Array, column: Any, baseline: Array) -> Array:
    """Over the rows where the column is known. A step forward stays in a root's domain."""
    numbers, step = _numbers_and_step(table[column])
    change = mean(_with(table, column, numbers + step), weights) - baseline
    return change / step * weights.sum() / weights[~np.isnan(numbers)].sum()


def _contrasts(mean: Mean, table: Any, weights: Array, column: Any) -> Iterator[tuple[Any, Array]]:
    import pandas as pd

    values = table[column]
    levels = values.dropna().drop_duplicates().sort_values()
    if len(levels) > _MOST_LEVELS:
        if (
            mean(_with(table, column, values.array[::-1]), _tilted(table))
            == mean(table, _tilted(table))
        ).all():
            return iter(())  # an id, which the pipeline drops
        raise ValueError(
            f"Column {column!r} enters the model by its levels or bins, and has {len(levels):,} "
            f"values; contrasts are given for up to {_MOST_LEVELS}. Bin it before the pipeline."
        )
    means = [
        mean(_with(table, column, pd.Series(level, values.index, values.dtype)), weights)
        for level in levels
    ]
    return zip(levels.iloc[1:], (at_level - means[0] for at_level in means[1:]), strict=True)
