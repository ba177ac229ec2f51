"""Arguments of `fit` that name columns of X, which are then withheld from the estimator."""

from collections import Counter
from dataclasses import replace
from typing import Any

from skboot._data import containers
from skboot._own_estimator import described
from skboot._problem.problem import FitInputs
from skboot._wrapped.fit_params import is_groups

_ROLES = ("y", "sample_weight", "clusters", "strata", "replicate_weights", "population_size")
# A longer list of strings for `clusters` is read as the rows' labels. Clusters have at most two
# ways, but three names are still read as names, so that the user gets the error that says so.
_MOST_CLUSTER_COLUMN_NAMES = 3


def names_in(value: Any, X: Any, role: str) -> str | list[str] | None:
    """Return the column or columns of X that `value` names, or None if it holds data itself.

    `role` is the argument of `fit` that `value` was given for. An unknown name raises an error.
    """
    if role == "sample_weight" and _are_names(value, containers.table_columns(X)):
        if len(value) > 1:
            raise containers.several_weights(len(value))
        return str(value[0])
    if role == "y" and _are_names(value, containers.table_columns(X)) and containers.is_on_disk(X):
        raise ValueError(
            f"y takes the name of one column, not the list {value!r}. For several targets, pass "
            "those columns of a Dask DataFrame themselves."
        )
    is_list = (
        role == "clusters"
        and isinstance(value, list | tuple)
        and 0 < len(value) <= _MOST_CLUSTER_COLUMN_NAMES
        and all(isinstance(name, str) for name in value)
        and (containers.is_on_disk(X) or len(value) != containers.count_rows(X))
    )
    if (
        role == "replicate_weights"
        and (isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1)
        and not containers.is_on_disk(value)
        and len(value)
    ):
        is_list = all(isinstance(name, str) for name in value)
    if not (is_list or isinstance(value, str)):
        return None
    if not (columns := containers.table_columns(X)):
        raise ValueError(
            f"{role}={value!r} names a column, but X is not a data frame. Pass the column itself."
        )
    for name in (names := [str(name) for name in value] if is_list else [value]):
        containers.check_column(name, columns, role)
    return names if len(names) > 1 or role == "replicate_weights" else names[0]


def _are_names(value: Any, columns: list[Any]) -> bool:
    is_listed = isinstance(value, list | tuple) and len(value) > 0
    return is_listed and all(isinstance(name, str) and name in columns for name in value)


def _needed_by(estimator: Any) -> list[Any]:
    """The columns that one of our estimators within this one needs, even if they are clusters."""
    is_nested = hasattr(estimator, "get_params") and not isinstance(estimator, type)
    parts = [estimator, *estimator.get_params().values()] if is_nested else []
    return [name for part in parts for name in described(part)._needed_columns()]


def with_named_columns(inputs: FitInputs, estimator: Any = None) -> FitInputs:
    """Replace each argument that names a column by that column.

    In memory the column is removed from X. On disk the argument becomes a `Named` marker and X
    stays whole, since the columns are split when a partition is read.
    """
    X, roles = inputs.X, {role: getattr(inputs, role) for role in _ROLES}
    groups = {name: value for name, value in inputs.params.items() if is_groups(name)}
    keys = {role: key for role, v in (roles | groups).items() if (key := names_in(v, X, role))}
    if not keys:
        return inputs
    replicates = keys.get("replicate_weights")
    counts = Counter([keys.get("sample_weight"), *replicates] if replicates else [])
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(
            f"The column {repeated[0]!r} is named twice in sample_weight and replicate_weights. "
            "List each replicate once, and leave the full-sample weight out of that list."
        )
    listed = [[key] if isinstance(key, str) else key for key in keys.values()]
    withheld = tuple(dict.fromkeys(name for names in listed for name in names))
    needed = _needed_by(estimator)
    shared = tuple(name for name in withheld if name in needed)
    withheld = tuple(name for name in withheld if name not in needed)
    if containers.is_on_disk(X):
        from skboot._data.sources import Named

        found: dict[str, Any] = {role: Named(key) for role, key in keys.items()}
    else:
        found = {role: containers.columns_at(X, key) for role, key in keys.items()}
        X = containers.without_columns(X, withheld)
    params = inputs.params | {name: found.pop(name) for name in groups if name in found}
    return replace(inputs, X=X, params=params, withheld=withheld, shared=shared, **found)
