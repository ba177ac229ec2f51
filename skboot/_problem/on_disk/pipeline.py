"""Take a pipeline apart for data on disk, and put it together again."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from skboot._data.containers import declared_by_schema, names_of
from skboot._data.frames import Form
from skboot._data.partitions import AsNumbers
from skboot._data.schema import Witness
from skboot._data.sources import Source, witness_of
from skboot._problem.on_disk.encoding import Dummies, Encoder
from skboot._problem.on_disk.gathering import is_small, source_of
from skboot._problem.on_disk.transformers import columns_used, first_survey, fit_transformers
from skboot._problem.problem import FitInputs
from skboot._wrapped import fitting
from skboot._wrapped.unwrap import Unwrapped


def split_pipeline(estimator: Any) -> tuple[Pipeline | None, Any]:
    """Flatten nested pipelines into one of the steps before the model (or None), and the model."""
    steps: list[Any] = []
    while isinstance(estimator, Pipeline):
        *earlier, estimator = (step for _, step in estimator.steps)
        steps += [step for step in earlier if hasattr(step, "fit")]
    return Pipeline(
        [(f"step{i}", step) for i, step in enumerate(steps)]
    ) if steps else None, estimator


def around_model(estimator: Any, steps: Pipeline | None, model: Any) -> Any:
    """Undo `split_pipeline`: copy the user's pipeline, with these fitted steps and model in it."""
    fitted = [] if steps is None else [step for _, step in steps.steps]

    def rebuilt(own: Any) -> Any:
        if not isinstance(own, Pipeline):
            return model
        whole = copy.copy(own)
        whole.steps = [
            (name, fitted.pop(0) if hasattr(step, "fit") else step) for name, step in own.steps[:-1]
        ]
        whole.steps.append((own.steps[-1][0], rebuilt(own.steps[-1][1])))
        return whole

    return rebuilt(estimator)


def has_samplers(estimator: Any) -> bool:
    steps = split_pipeline(estimator)[0]
    return steps is not None and any(hasattr(step, "fit_resample") for _, step in steps.steps)


def routes_weights_to_steps(estimator: Any) -> bool:
    steps = split_pipeline(estimator)[0]
    return steps is not None and fitting.routes(steps, "sample_weight")


@dataclass(frozen=True)
class Encoded:
    """A source, and how its partitions become the model's rows."""

    source: Source
    encode: AsNumbers
    names: list[str] | None  # of the model's columns
    steps: Pipeline | None = None  # fitted
    sample: Any = None  # some raw rows, as the steps get them
    notes: tuple[str, ...] = ()


def encoded_by_steps(steps: Pipeline, inputs: FitInputs, form: Form, seed: int) -> Encoded | None:
    """Fit the steps on the data on disk. Return None if the rows are so few as to be read whole."""
    source = source_of(inputs)
    if used := columns_used(steps, replace(source.splitter, form=form)):
        source = source_of(inputs, used)
    splitter = source.settle(form).splitter
    if splitter.template is None:
        no_rows = np.empty((0, inputs.X.shape[1]))
    else:
        no_rows = splitter.typed(splitter.template[splitter.columns])
    first = first_survey(source, steps, no_rows, seed)
    if is_small(first.n_rows):
        return None
    assert first.sample is not None
    fitted, sampled = fit_transformers(source, steps, first, seed)
    names = Unwrapped(None, None, None, fitted.steps).feature_names(
        names_of(splitter.columns or ())
    )
    sample = splitter.schema.padded(first.sample.X)
    encode = Encoder.of([step for _, step in fitted.steps], splitter.schema, names, sample)
    note = f"{' and '.join(sampled)} learnt from a random sample of {len(first.sample.X):,} rows."
    is_noted = bool(sampled) and first.n_rows > len(first.sample.X)
    return Encoded(source, encode, names, fitted, sample, (note,) * is_noted)


def encoded_without_steps(model: Any, inputs: FitInputs) -> Encoded:
    """Another library's model may give each level of a categorical column a coefficient."""
    source = source_of(inputs)
    names, plain = names_of(source.splitter.columns or ()), Form(is_plain=True)
    is_foreign = type(model).__module__.partition(".")[0] not in ("sklearn", "skboot")
    template = plain(source.splitter.template[names]) if names and is_foreign else pd.DataFrame()
    if not (categorical := list(template.select_dtypes("category"))):
        return Encoded(source, AsNumbers(names), names)
    found = source.narrowed(categorical).settle(plain).reduce_once(witness_of, Witness.merged)
    levels = dict(found.row.dtypes)
    for name, declared in declared_by_schema(inputs.X).items():
        if name in levels and not declared:  # polars' Categorical declares no order
            levels[name] = pd.CategoricalDtype(levels[name].categories.sort_values())
    encode = Dummies(names, levels, int(bool(getattr(model, "drop_first", False))))
    return Encoded(source.settle(plain), encode, encode.names)
