"""Read the containers that users pass: arrays, lists, frames and sparse matrices."""

from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skboot._data.matrices import chunks
from skboot._typing import Array, Matrix

# pandas takes time for each column of each slice, so a wide frame's slices are no shorter.
_WIDTH_FOR_SLICES_OF_PANDAS = 32

# A memory map of up to 32 MB is treated as an array in memory. It would make only about two
# partitions, so reading it in parts would save nothing.
_MEMMAP_BYTES_READ_WHOLE = 2**25


class InputError(ValueError):
    """A fault that skboot found in the data, as opposed to an error from reading the files."""


def is_frame(data: Any) -> bool:
    return not isinstance(data, np.ndarray) and nw.dependencies.is_into_dataframe(data)


def is_pandas(data: Any) -> bool:
    return nw.dependencies.is_pandas_dataframe(data) or nw.dependencies.is_pandas_series(data)


def is_polars(data: Any) -> bool:
    return nw.dependencies.is_polars_dataframe(data) or nw.dependencies.is_polars_series(data)


def count_rows(data: Any) -> int | None:
    """Return the number of rows of a container, or None if `data` isn't one."""
    if hasattr(data, "shape"):
        return int(data.shape[0]) if len(data.shape) else None
    if isinstance(data, list | tuple):
        return len(data)
    return count_rows(np.asarray(data)) if hasattr(data, "__array__") else None


def column_names(data: Any) -> list[str] | None:
    if not is_frame(data):
        return None
    return names_of(data.columns if is_pandas(data) else nw.from_native(data).columns)


def names_of(columns: Any) -> list[str] | None:
    """Return the column names, or None unless all are strings, which is scikit-learn's rule."""
    return (
        list(columns) if len(columns) and all(isinstance(name, str) for name in columns) else None
    )


def check_column(name: Any, columns: list[Any], argument: str) -> None:
    """Raise an error that suggests similar names if `name` isn't among `columns`."""
    if name not in columns:
        hint = close_names(name, columns)
        raise ValueError(f"{argument}={name!r} is not a column of X. {hint}")


def close_names(name: Any, columns: list[Any]) -> str:
    """A sentence that suggests the columns that may be meant, or else lists some."""
    known = [str(column) for column in columns]
    near = get_close_matches(str(name), known) or [k for k in known if k.lower() == name]
    shown = ", ".join(map(repr, near or known[:20])) + ", ..." * (not near and len(known) > 20)
    return f"Did you mean {shown}?" if near else f"Its columns are {shown}."


def columns_at(X: Any, key: str | list[str]) -> Any:
    return X[key] if is_pandas(X) else nw.from_native(X, eager_only=True)[key].to_native()


def column(X: Any, key: str | int, argument: str) -> Array:
    """Return the column of X named `key`. An integer that is no column's name is a position."""
    shape = np.shape(X)
    names = table_columns(X)
    if key not in names and isinstance(key, int) and len(shape) == 2:
        if not -shape[1] <= key < shape[1]:
            raise ValueError(f"{argument}={key} is beyond the {shape[1]} columns of X.")
        if not is_frame(X):
            return np.ravel(X[:, [key]].toarray() if sparse.issparse(X) else np.asarray(X)[:, key])
        key = names[key]
    if not names:
        raise ValueError(f"{argument}={key!r} names a column, but X is not a data frame.")
    check_column(key, names, argument)
    return nw.from_native(X, eager_only=True).get_column(key).to_numpy()


def as_matrix(X: Any) -> Matrix | None:
    """Return X as a 2-D numeric or CSR array, without a copy if possible, or None on failure."""
    if sparse.issparse(X):
        return sparse.csr_array(X)
    if isinstance(X, np.ndarray) and X.dtype.names:
        return None
    try:
        matrix = _floats_of_pandas(X) if is_pandas(X) else np.asarray(X)
        if matrix.dtype.kind not in "fiub":
            matrix = matrix.astype(np.float64)
    except (TypeError, ValueError):
        return None
    if matrix.ndim == 1:
        return matrix[:, None]
    return matrix if matrix.ndim == 2 else None


def _floats_of_pandas(X: Any) -> Array:
    """A view of the values if pandas has one. A copy is stored by row, as subsamples are read."""

    def floats(rows: slice) -> Array:
        return X.iloc[rows].to_numpy(dtype=np.float64, na_value=np.nan)

    if np.may_share_memory(floats(slice(2)), floats(slice(2))):
        return floats(slice(None))
    matrix = np.empty(X.shape)
    for rows in chunks(len(X), _WIDTH_FOR_SLICES_OF_PANDAS):
        matrix[rows] = floats(rows)
    return matrix


def numeric_columns(X: Any) -> Matrix | None:
    """Return a data frame's columns of numbers as a matrix; None for any other X."""
    if is_pandas(X) and X.ndim == 2:
        return as_matrix(X.select_dtypes("number", exclude="timedelta"))
    if not is_frame(X):
        return None
    numbers = nw.from_native(X, eager_only=True).select(nw.selectors.numeric())
    return as_matrix(numbers.to_numpy()) if numbers.columns else None


def as_target(y: Any) -> Array | None:
    if y is None:
        return None
    return y.toarray() if sparse.issparse(y) else np.asarray(y)


def declared_levels(column: Any) -> tuple[Any, bool]:
    """Return a categorical column's levels as a pandas Index, and whether they are ordered.

    For any other column, and for polars' Categorical, which declares none, the levels are None.
    """
    import pandas as pd

    if is_frame(column):
        column = nw.from_native(column, eager_only=True)[:, 0].to_native()
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return dtype.categories, bool(dtype.ordered)
    if nw.dependencies.is_polars_series(column):
        dtype = nw.from_native(column, series_only=True).dtype
    return (pd.Index(dtype.categories), True) if isinstance(dtype, nw.Enum) else (None, False)


def declared_by_schema(X: Any) -> dict[Any, list[Any]]:
    """The order of levels in polars' types, which converting a table to pandas would change.

    An Enum declares an order. A Categorical declares none.
    """
    if hasattr(X, "iloc") or not (is_frame(X) or is_lazy_frame(X)):
        return {}
    schema = nw.from_native(X).collect_schema()
    return {key: list(getattr(dtype, "categories", ())) for key, dtype in schema.items()}


def as_weights(sample_weight: Any, n_rows: int) -> Array | None:
    """Check `sample_weight` and return it as floats."""
    if sample_weight is None:
        return None
    weights = _as_floats(sample_weight)
    if weights.ndim == 2 and weights.shape[1] > 1:
        raise several_weights(weights.shape[1])
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {n_rows} rows.")
    check_weight_values(weights, sample_weight)
    if not weights.any():
        raise ValueError("sample_weight is zero for every row; at least one must be non-zero.")
    return weights


def weights_of_part(sample_weight: Any) -> Array:
    """Like `as_weights`, for one partition, in which all weights may be zero."""
    if np.ndim(sample_weight) == 2 and np.shape(sample_weight)[1] > 1:
        raise several_weights(np.shape(sample_weight)[1])
    weights = _as_floats(sample_weight).ravel()
    check_weight_values(weights, sample_weight)
    return weights


def _as_floats(sample_weight: Any) -> Array:
    try:
        return np.asarray(sample_weight, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"sample_weight{_in_column(sample_weight)} must be numbers: {error}"
        ) from error


def several_weights(n_columns: int) -> InputError:
    return InputError(
        f"sample_weight has {n_columns} columns, but takes one weight for each row. Pass a "
        "survey's full-sample weight as sample_weight, and its other weights as replicate_weights."
    )


def _in_column(data: Any) -> str:
    name = getattr(data, "name", None)
    return f" (the column {name!r})" if name and isinstance(name, str) else ""


def check_weight_values(weights: Array, given: Any) -> None:
    """`given` holds the same weights in the caller's container, which may have a name."""
    if not np.isfinite(weights).all():
        raise InputError(
            f"sample_weight{_in_column(given)} contains NaN or infinity. Drop those rows."
        )
    if (weights < 0).any():
        raise InputError("sample_weight contains negative values; weights must be non-negative.")


def check_frequencies(weights: Array) -> None:
    if (weights != np.rint(weights)).any():
        raise InputError(
            "weight_type='frequency' needs whole numbers in sample_weight, since each counts "
            "rows. For other weights use weight_type='sampling'."
        )


def as_codes(labels: Any, n_rows: int, argument: str) -> Array | None:
    """Number the labels in order of first appearance, so that renaming them changes no result."""
    if labels is None:
        return None
    import pandas as pd

    # NumPy would turn a list's NaN among strings into the label "nan".
    dtype = object if isinstance(labels, list | tuple) else None
    is_series = isinstance(labels, pd.Series)  # whose text pandas numbers faster in its own format
    values = labels if is_series else np.asarray(labels, dtype=dtype)
    if values.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"{argument} must hold one label for each of the {n_rows} rows of X, "
            f"but has shape {values.shape}."
        )
    codes = pd.factorize(values if is_series else values.ravel())[0]
    if (codes < 0).any():
        raise ValueError(
            f"{argument}{_in_column(labels)} has {(codes < 0).sum()} missing labels, the first at "
            f"position {np.argmin(codes)}. Drop those rows or give them a label."
        )
    return codes


def take_rows(data: Any, positions: Array | slice) -> Any:
    """Select rows by position, and return them in the same kind of container."""
    if data is None:
        return None
    if isinstance(data, np.ndarray):
        if not isinstance(positions, slice) and data.ndim == 2 and data.flags.fnc:
            # Values from a data frame are stored by column, so they are read column by column.
            return data.T.take(positions, axis=1).T
        if isinstance(positions, slice) or not data.flags.c_contiguous:
            return data[positions]
        return data.take(positions, axis=0)  # quicker than indexing
    if is_pandas(data):
        return data.iloc[positions].reset_index(drop=True)
    if is_frame(data) and not is_polars(data):
        return nw.from_native(data, eager_only=True)[positions].to_native()
    return data[positions]


def take_by_row(data: Any, positions: Array, n_rows: int | None) -> Any:
    """Select rows of an argument that has a value for each of `n_rows`. Any other stays whole."""
    if count_rows(data) != n_rows:
        return data
    if isinstance(data, list):
        return [data[i] for i in positions]
    if hasattr(data, "get_level_values"):
        return data[positions]
    if hasattr(data, "null_count") and nw.dependencies.is_into_series(data):
        # NumPy would turn integers beside a gap into floats, which rounds long ids.
        data = nw.from_native(data, series_only=True)[positions].to_native()
        return indexable(data)
    return take_rows(indexable(data), positions)


def copy_rows(data: Any, positions: Array) -> Any:
    """Like `take_rows`, for rows that outlive the data. polars would keep all its text for them."""
    rows = take_rows(data, positions)
    if not is_polars(rows):
        return rows
    columns = [
        c + "" if str(c.dtype) == "String" else c for c in (rows if is_frame(rows) else [rows])
    ]
    return type(rows)(columns) if is_frame(rows) else columns[0]


def join_rows(parts: list[Any]) -> Any:
    """Stack arrays, sparse matrices or data frames by row. Parts that are None give None."""
    if parts[0] is None:
        return None
    if is_pandas(parts[0]):
        return _joined_pandas(parts)
    if is_polars(parts[0]):
        return _joined_polars(parts)
    return (
        sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.concatenate(parts)
    )


def _joined_polars(parts: list[Any]) -> Any:
    """A transformer's output can have the type Object in one part and String in another."""
    import polars as pl

    if not is_frame(parts[0]) or all(part.schema == parts[0].schema for part in parts):
        return pl.concat(parts, rechunk=True)
    objects = {name for part in parts for name, dtype in part.schema.items() if dtype.is_object()}
    parts = [
        part.with_columns(pl.Series(name, part[name].to_list(), pl.Object) for name in objects)
        for part in parts
    ]
    return pl.concat(parts, how="vertical_relaxed", rechunk=True)


def _joined_pandas(parts: list[Any]) -> Any:
    """Unite the categories of categorical columns, as Dask does. pandas would drop their type."""
    import pandas as pd

    if parts[0].ndim == 1:
        return _joined_pandas([part.to_frame(0) for part in parts])[0].rename(parts[0].name)
    joined = pd.concat(parts, ignore_index=True)
    for position, dtype in enumerate(parts[0].dtypes):
        if isinstance(dtype, pd.CategoricalDtype) and joined.dtypes.iloc[position] != dtype:
            listed = (declared_levels(part.iloc[:, position])[0] for part in parts)
            levels = [level for own in listed if own is not None for level in own]
            values = joined.iloc[:, position]
            united = pd.Index([*levels, *values.dropna().unique()]).unique()
            joined.isetitem(position, pd.Categorical(values, united, dtype.ordered))
    return joined


def without_columns(X: Any, names: Sequence[Any]) -> Any:
    """Drop those of the named columns that X has. X may be in memory or on disk."""
    if not (names := [name for name in names if name in table_columns(X)]):
        return X
    return (
        X.drop(columns=names) if hasattr(X, "iloc") else nw.from_native(X).drop(names).to_native()
    )


def table_columns(X: Any) -> list[Any]:
    """Return the column labels of a data frame, in memory or on disk, and [] for anything else."""
    if is_lazy_frame(X):
        return X.collect_schema().names()
    if hasattr(X, "iloc"):  # pandas or Dask
        return list(X.columns) if X.ndim == 2 else []
    return column_names(X) or []


def each_column(X: Any) -> Iterator[Any]:
    """Yield the columns of a data frame or an array in memory, and nothing for any other X."""
    if is_pandas(X):
        yield from [X] if X.ndim == 1 else (values for _, values in X.items())
    elif is_frame(X):
        yield from (own.to_numpy() for own in nw.from_native(X, eager_only=True).iter_columns())
    elif isinstance(X, np.ndarray) and X.ndim in (1, 2):
        yield from np.atleast_2d(X.T)


def is_lazy_frame(X: Any) -> bool:
    return nw.dependencies.is_polars_lazyframe(X)


def reordered_indexes(arguments: dict[str, Any]) -> list[str]:
    """Name the pandas arguments whose index has the first one's labels, but in another order."""
    indexes = {name: value.index for name, value in arguments.items() if is_pandas(value)}
    first = next(iter(indexes.values()), None)
    return [
        name
        for name, index in indexes.items()
        if first is not None
        and len(index) == len(first)
        and not index.equals(first)
        and index.nlevels == first.nlevels
        and index.isin(first).all()
        and first.isin(index).all()
    ]


def indexable(data: Any) -> Any:
    """Return a data frame or Series as it is, and anything else as a NumPy or CSR array.

    Other columns that declare their levels become a pandas Series, which keeps those.
    """
    if is_frame(data) or is_pandas(data):
        return data
    if hasattr(getattr(data, "dtype", None), "categories"):
        import pandas as pd

        if (found := declared_levels(data))[0] is not None:
            return pd.Series(pd.Categorical(np.asarray(data), *found))
    return data.tocsr() if sparse.issparse(data) else np.asarray(data)


def is_on_disk(X: Any) -> bool:
    """Tell whether X is a Dask collection, a polars LazyFrame, or a user's large memory map.

    joblib turns large arrays into memory maps on their way to its workers. Those don't count as on
    disk, because the results must be the same for any `n_jobs`.
    """
    if isinstance(X, np.memmap):
        is_mapped = X.filename is not None and "joblib_memmapping_folder" not in str(X.filename)
        return is_mapped and X.ndim == 2 and X.nbytes > _MEMMAP_BYTES_READ_WHOLE
    return is_lazy_frame(X) or hasattr(X, "__dask_graph__")
