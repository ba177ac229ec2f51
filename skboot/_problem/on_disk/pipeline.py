"""Take a pipeline apart for data on disk, and put it together again."""

import copy
from dataclasses import replace
from typing import Any

from sklearn.pipeline import Pipeline

from skboot._data.containers import column_names, names_of
from skboot._data.partitions import Partitions
from skboot._problem.on_disk.encoding import Encoder
from skboot._problem.on_disk.gathering import source_of
from skboot._problem.on_disk.scan import SKETCH_ROWS
from skboot._problem.on_disk.transformers import (
    TRANSFORMER_SAMPLE_ROWS,
    columns_used,
    fit_transformers,
    survey,
)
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


def encode_partitions(
    steps: Pipeline, partitions: Partitions, inputs: FitInputs, seed: int
) -> tuple[Pipeline, Partitions, list[str] | None, list[str]] | None:
    """Fit the steps on the data on disk, and make the partitions yield their output.

    Returns the fitted steps, the new partitions, the names of their columns, and notes for the
    summary. Returns None if the rows are so few that they should be read into memory.
    """
    splitter, source = partitions.source.splitter, partitions.source
    if splitter.template is not None and (
        used := columns_used(steps, splitter.template[splitter.columns])
    ):
        source = source_of(inputs, used)
    first = survey(source, steps, {}, seed)
    if first.n_rows <= SKETCH_ROWS:
        return None
    assert first.sample is not None
    fitted, sampled = fit_transformers(source, steps, first, seed)
    parts = Unwrapped(None, None, None, fitted.steps)
    names = parts.feature_names(names_of(source.splitter.columns or ()))
    encode = Encoder.checked([step for _, step in fitted.steps], names, first.sample.X)
    frame_names = column_names(parts.transform(first.sample.X[:2]))
    notes = []
    if sampled and first.n_rows > TRANSFORMER_SAMPLE_ROWS:
        notes.append(
            f"{' and '.join(sampled)} learnt from a random sample of "
            f"{TRANSFORMER_SAMPLE_ROWS:,} rows."
        )
    return (
        fitted,
        replace(partitions, source=source, names=frame_names, encode=encode),
        names,
        notes,
    )
