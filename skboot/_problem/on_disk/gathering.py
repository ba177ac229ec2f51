"""Read data into memory: all of them if they are small, or what an estimator reduces them to."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skboot._data.containers import InputError, join_rows, table_columns
from skboot._data.partitions import hash_labels
from skboot._data.sources import ROLES, Raw, Source, open_source
from skboot._problem.problem import FitInputs


def source_of(inputs: FitInputs, columns: list[Any] | None = None) -> Source:
    """Open the data on disk. By default, X has the columns that no other argument names."""
    own = [name for name in table_columns(inputs.X) if name not in inputs.withheld]
    if table_columns(inputs.X) and not own:
        raise ValueError("Every column of X is named by another argument; none is left to fit on.")
    return open_source(inputs.X, columns or own, **{role: getattr(inputs, role) for role in ROLES})


def gather_whole(source: Source, inputs: FitInputs) -> FitInputs:
    """Return the inputs with all partitions read into memory."""
    return replace(inputs, **source.reduce(_itself, Raw.merged).parts())


def _itself(raw: Raw) -> Raw:
    return raw


def gather_reduced(estimator: Any, inputs: FitInputs) -> FitInputs:
    """Return the inputs in memory, with X replaced by the few values that the estimator needs."""
    parts = source_of(inputs).gather(partial(_reduce, estimator))
    return replace(inputs, **{name: join_rows([part[name] for part in parts]) for name in parts[0]})


def _reduce(estimator: Any, raw: Raw) -> dict[str, Any]:
    """Reduce one partition's X, for example to predictions, and its labels to hashes."""
    if (reduced := estimator._reduced(raw.X, raw.y)) is raw.X:
        estimator.__sklearn_clone__().fit(raw.X, raw.y)  # which raises, if the fault is the model's
        raise InputError("On disk, the scorers may ask for nothing but the models' predictions.")
    return {
        "X": reduced,
        "y": None if raw.y is None else np.asarray(raw.y),
        "sample_weight": None if raw.sample_weight is None else np.asarray(raw.sample_weight),
        "clusters": _hashed(raw, "clusters"),
        "strata": _hashed(raw, "strata"),
    }


def _hashed(raw: Raw, role: str) -> Any:
    """Hash a partition's "clusters" or "strata", in the shape (rows, columns of labels)."""
    if (labels := getattr(raw, role)) is None:
        return None
    return np.column_stack(
        [hash_labels(raw.number, v, role)[0] for _, v in pd.DataFrame(labels).items()]
    )
