"""Have an estimator that judges models predict once, before any rows are resampled."""

from dataclasses import replace
from typing import Any

from skboot._data import containers
from skboot._own_estimator import ReducesInput, Sampled
from skboot._problem.problem import FitInputs
from skboot._problem.settings import Settings
from skboot._problem.two_way import labels_of_terms
from skboot._sampling.randomness import Stream, generator
from skboot._warnings import Finding
from skboot._wrapped.fitting import all_settings, fresh_copy


def predicted_once(
    estimator: ReducesInput, inputs: FitInputs, settings: Settings
) -> tuple[Any, FitInputs, tuple[Finding, ...]]:
    """Return a prepared copy of the estimator, and inputs whose X holds only what it reads."""
    estimator, sampled = fresh_copy(estimator), Sampled()
    findings: tuple[Finding, ...] = ()
    if inputs.params:
        raise ValueError(
            f"{type(estimator).__name__} takes no {', '.join(inputs.params)}. Pass any groups of "
            "dependent rows as clusters."
        )
    if step := estimator._why_all_rows:
        sampled = _sampled(step, inputs, settings)
    elif containers.is_on_disk(inputs.X):
        from skboot._problem.on_disk.gathering import gather_reduced  # which imports pandas

        inputs, findings = gather_reduced(estimator, inputs)
    return estimator, replace(inputs, X=estimator._prepare(inputs.X, inputs.y, sampled)), findings


def _sampled(step: str, inputs: FitInputs, settings: Settings) -> Sampled:
    if containers.is_on_disk(inputs.X):
        raise ValueError(f"{step} needs all rows in memory. Pass X.collect() or X.compute().")
    if settings.weight_type == "frequency" and inputs.sample_weight is not None:
        raise ValueError(
            f"{step} would keep a row's copies together, so it can't take frequency weights. "
            "Repeat each row as often as its weight says."
        )
    n_rows = containers.count_rows(inputs.X) or 0
    ways = labels_of_terms(inputs, n_rows, settings)[1][:2]
    return Sampled(
        containers.as_weights(inputs.sample_weight, n_rows),
        tuple(way.clusters for way in ways if way.clusters is not None),
        inputs.shared,
        generator(settings.seed, Stream.POINT_FIT, 1),
    )


def check_not_nested(estimator: Any) -> None:
    """Within a pipeline, such an estimator would split or shuffle each resample afresh."""
    is_nested = hasattr(estimator, "get_params") and not isinstance(estimator, type)
    for part in all_settings(estimator).values() if is_nested else ():
        if isinstance(part, ReducesInput) and (step := part._why_all_rows):
            raise ValueError(
                f"{step} needs {type(part).__name__} to be the outermost estimator, with its rows "
                "in memory. Put the other steps in a pipeline with the model that it judges."
            )
