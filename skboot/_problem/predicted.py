"""Have an estimator that judges models predict once, before any rows are resampled."""

from dataclasses import replace
from typing import Any

import numpy as np

from skboot._data import containers
from skboot._own_estimator import ReducesInput, Sampled
from skboot._problem.dependence import Labels
from skboot._problem.problem import FitInputs
from skboot._problem.settings import Settings
from skboot._problem.two_way import labels_of_terms
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array
from skboot._warnings import Finding
from skboot._wrapped.fitting import all_settings, fresh_copy


def predicted_once(
    estimator: ReducesInput, inputs: FitInputs, settings: Settings
) -> tuple[Any, FitInputs, tuple[Finding, ...]]:
    """Return a prepared copy of the estimator, and inputs whose X holds only what it reads."""
    estimator = fresh_copy(estimator)
    findings: tuple[Finding, ...] = ()
    if inputs.params:
        raise ValueError(
            f"{type(estimator).__name__} takes no {', '.join(inputs.params)}. Pass any groups of "
            "dependent rows as clusters."
        )
    if step := estimator._why_all_rows:
        _check_all_rows(step, inputs, settings)
    elif containers.is_on_disk(inputs.X):
        from skboot._problem.on_disk.gathering import gather_reduced  # which imports pandas

        inputs, findings = gather_reduced(estimator, inputs)
    n_rows = containers.count_rows(inputs.X) or 0
    ways = [] if inputs.clusters is None else labels_of_terms(inputs, n_rows, settings)[1][:2]
    sampled = Sampled(
        containers.as_weights(inputs.sample_weight, n_rows),
        tuple(map(_in_order_of_labels, ways)),
        inputs.shared,
        generator(settings.seed, Stream.POINT_FIT, 1),
    )
    return estimator, replace(inputs, X=estimator._prepare(inputs.X, inputs.y, sampled)), findings


def _check_all_rows(step: str, inputs: FitInputs, settings: Settings) -> None:
    if containers.is_on_disk(inputs.X):
        raise ValueError(f"{step} needs all rows in memory. Pass X.collect() or X.compute().")
    if settings.weight_type == "frequency" and inputs.sample_weight is not None:
        raise ValueError(
            f"{step} would keep a row's copies together, so it can't take frequency weights. "
            "Repeat each row as often as its weight says."
        )


def _in_order_of_labels(way: Labels) -> Array:
    """Codes that sort as the labels do, so that a splitter makes the same folds of both."""
    assert way.clusters is not None
    assert way.names is not None
    try:
        return np.argsort(np.argsort(way.names))[way.clusters]
    except TypeError:  # labels of mixed types have no order
        return way.clusters


def check_not_nested(estimator: Any) -> None:
    """Within a pipeline, such an estimator would split or shuffle each resample afresh."""
    is_nested = hasattr(estimator, "get_params") and not isinstance(estimator, type)
    for part in all_settings(estimator).values() if is_nested else ():
        if isinstance(part, ReducesInput) and (step := part._why_all_rows):
            raise ValueError(
                f"{step} needs {type(part).__name__} to be the outermost estimator, with its rows "
                "in memory. Put the other steps in a pipeline with the model that it judges."
            )
