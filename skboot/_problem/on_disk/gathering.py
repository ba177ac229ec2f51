"""Read data into memory: all of them if they are small, or what an estimator reduces them to."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skboot._data.containers import InputError, join_rows, table_columns, take_rows
from skboot._data.frames import Form, in_either_form
from skboot._data.hashing import hash_labels
from skboot._data.labels import LabelSample, merge_samples
from skboot._data.schema import Schema, first_rows
from skboot._data.sources import ROLES, Raw, Source, open_source
from skboot._problem.problem import FitInputs
from skboot._problem.untidy import check_labels
from skboot._warnings import Finding
from skboot._wrapped.row_wise import ON_DISK, check_row_wise, ends_of, steps_before_model

# Up to this many rows are simply read into memory. Streaming would hold as many, as its sketch.
MOST_ROWS_READ_WHOLE = 10_000


def is_small(n_rows: int) -> bool:
    return n_rows <= MOST_ROWS_READ_WHOLE


def source_of(inputs: FitInputs, columns: list[Any] | None = None) -> Source:
    """Open the data on disk. By default, X has the columns that no other argument names."""
    own = [name for name in table_columns(inputs.X) if name not in inputs.withheld]
    if table_columns(inputs.X) and not own:
        raise ValueError("Every column of X is named by another argument; none is left to fit on.")
    return open_source(inputs.X, columns or own, **{role: getattr(inputs, role) for role in ROLES})


def gather_whole(source: Source, inputs: FitInputs) -> FitInputs:
    """Return the inputs with all partitions read into memory."""
    return replace(inputs, **source.reduce_once(_itself, Raw.merged).parts())


def first_partition(source: Source, inputs: FitInputs) -> FitInputs:
    return replace(inputs, **source.reduce_once(_itself, _first).parts())


def _first(first: Raw, second: Raw) -> Raw:
    return first


def _itself(raw: Raw) -> Raw:
    return raw


def gather_reduced(estimator: Any, inputs: FitInputs) -> tuple[FitInputs, tuple[Finding, ...]]:
    """Return the inputs in memory, with X replaced by the few values that the estimator needs.

    The labels become hashes, so the findings on them are returned too.
    """

    def attempt(form: Form) -> Reduced:
        source = source_of(inputs).settle(form)
        schema = source.splitter.schema
        parts, samples = source.reduce_once(partial(_reduce, estimator, schema), _merge_reduced)
        ends = [part.pop("ends") for part in parts]
        if len(ends) > 1:
            _check_models(estimator, schema.padded(join_rows(ends)))
        return parts, samples

    parts, samples = in_either_form(attempt, Form())
    joined = {name: join_rows([part[name] for part in parts]) for name in parts[0]}
    return replace(inputs, **joined), check_samples(samples)


def check_samples(samples: dict[str, LabelSample]) -> tuple[Finding, ...]:
    """Each key starts with "clusters" or "strata"."""
    checked = (check_labels(own.labels, key.split()[0]) for key, own in samples.items())
    return tuple(finding for found in checked for finding in found)


Reduced = tuple[list[dict[str, Any]], dict[str, LabelSample]]


def _merge_reduced(first: Reduced, second: Reduced) -> Reduced:
    return first[0] + second[0], merge_samples(first[1], second[1])


def _check_models(estimator: Any, X: Any) -> None:
    for model, own in estimator._models_with_inputs(X):
        check_row_wise(steps_before_model(model), own, Schema(), ON_DISK)


def _reduce(estimator: Any, schema: Schema, raw: Raw) -> Reduced:
    """Reduce one partition's X, for example to predictions, and its labels to hashes."""
    X = schema.padded(raw.X)
    y = raw.y if X is raw.X else take_rows(raw.y, np.arange(len(X)) % len(raw.X))
    if (reduced := estimator._reduced(X, y)) is X:
        estimator.__sklearn_clone__().fit(X, y)  # which raises, if the fault is the model's
        raise InputError("On disk, the scorers may ask for nothing but the models' predictions.")
    if raw.number:  # a table of one partition is whole, and then any step is right
        _check_models(estimator, X)
    part = {"X": first_rows(reduced, raw.X.shape[0]), "clusters": None, "strata": None}
    part["ends"] = ends_of(raw.X)
    samples: dict[str, LabelSample] = {}
    for role in ("y", "sample_weight", "replicate_weights"):
        part[role] = None if getattr(raw, role) is None else np.asarray(getattr(raw, role))
    for role in ("clusters", "strata"):
        if ways := hash_labels(raw.columns.get(role), role):
            part[role] = np.column_stack([way.of_rows for way in ways])
            samples |= {f"{role} {i}": LabelSample.of(way.labels) for i, way in enumerate(ways)}
    return [part], samples
