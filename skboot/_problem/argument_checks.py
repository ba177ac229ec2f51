"""Find arguments of `fit` that the estimator accepts, but that make the SEs wrong."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skboot._data import containers
from skboot._data.rows import Rows
from skboot._own_estimator import described
from skboot._problem.problem import FitInputs
from skboot._problem.settings import Settings
from skboot._warnings import Finding
from skboot._wrapped import fit_params, fitting
from skboot._wrapped.cluster_ids import as_codes
from skboot._wrapped.unwrap import Unwrapped

# With few rows, an array among the estimator's settings may have as many entries by chance. The
# limit is a judgement: a lower one gives false warnings, and a higher one misses small data.
_FEWEST_ROWS_TO_CHECK_SETTINGS = 20


def check_indexes(inputs: FitInputs) -> tuple[Finding, ...]:
    """Warn if pandas arguments have the same index labels in different orders."""
    arguments = {name: value for name, value in vars(inputs).items() if name != "params"}
    if not (reordered := containers.reordered_indexes(arguments | inputs.params)):
        return ()
    first = next(
        name for name, value in (arguments | inputs.params).items() if containers.is_pandas(value)
    )
    message = (
        f"The index of {' and '.join(reordered)} has the labels of {first}'s in another order. "
        "Rows are paired by position, so all coefficients and SEs may be wrong. Pass "
        f"{reordered[0]}.loc[{first}.index], or {reordered[0]}.to_numpy() if the order is right."
    )
    return (Finding("index_order", message),)


def check_arguments(
    fitted: Any, parts: Unwrapped, inputs: FitInputs, rows: Rows, settings: Settings
) -> Iterator[Finding]:
    """Yield findings on proportions, per-row settings, ignored weights and unclustered groups.

    `rows` are those that the final model was fitted on, with the weights that it received.
    """
    name = type(parts.model).__name__
    yield from check_proportions(parts.model, rows, settings)
    yield from _check_settings(parts, inputs)
    if inputs.sample_weight is not None and rows.weight is None:
        if settings.weight_type == "frequency" or fitting.declines_weights(fitted):
            message = (
                f"Metadata routing keeps sample_weight from {name}, so all coefficients and SEs "
                "are unweighted. Call its set_fit_request(sample_weight=True), or pass no weights."
            )
            yield (Finding("weights_ignored", message))
        else:
            yield Finding(None, f"{name} declined sample_weight, so it was fitted without.")
    if any(key.endswith("freq_weights") for key in rows.fit_params):
        yield Finding(
            "counts_not_rows",
            f"{name} was given freq_weights, but the bootstrap counts each row as one unit, so "
            "every SE is too large. Pass them as sample_weight, and set weight_type='frequency'.",
        )
    is_independent = inputs.clusters is None and settings.block_size is None
    if is_independent and (kind := described(parts.model)._dependent_covariance()):
        yield Finding(
            "groups_without_clusters",
            f"cov_type={kind!r} doesn't reach the bootstrap, which treats the rows as independent, "
            "so every SE may be too small. Pass clusters= to fit, or set block_size for a time "
            "series.",
        )
    if inputs.strata is not None and described(parts.model)._takes_strata():
        yield Finding(
            "refit_differs",
            "strata= only stratifies the resampling, so this model was fitted without strata. For "
            "a stratified model, make the strata a column of X, and fit it inside a "
            "StatisticEstimator.",
        )
    if inputs.clusters is not None and _splits_groups(inputs, rows):
        yield Finding(
            "groups_without_clusters",
            f"{name} was given groups that the clusters split, so resampling breaks them up and "
            "every SE may be too small. Pass clusters that each hold whole groups.",
        )
    if inputs.clusters is None and any(map(fit_params.is_groups, inputs.params)):
        if any(map(fit_params.is_groups, rows.fit_params)):
            message = (
                f"{name} was given groups, but the bootstrap no clusters, which breaks the "
                "groups up and makes every SE wrong. Pass the same labels as clusters too."
            )
            yield (Finding("groups_without_clusters", message))
        else:
            yield Finding(
                None,
                "The search was given groups, but the bootstrap no clusters, so the SEs treat "
                "the rows as independent. Pass the groups as clusters too if they are not.",
            )


def _splits_groups(inputs: FitInputs, rows: Rows) -> bool:
    """Whether some group of the model's lies in several clusters."""
    given = [value for key, value in inputs.params.items() if fit_params.is_groups(key)]
    if not (given and any(map(fit_params.is_groups, rows.fit_params))):
        return False
    if np.ndim(given[0]) != 1 or np.ndim(inputs.clusters) != 1:
        return False
    groups, clusters = (as_codes(np.asarray(labels)) for labels in (given[0], inputs.clusters))
    return bool(np.unique(groups * (clusters.max() + 1) + clusters).size > groups.max() + 1)


def check_proportions(model: Any, rows: Rows, settings: Settings) -> tuple[Finding, ...]:
    """Warn if y seems to be successes over trials, with the trials as frequency weights.

    Binomial models often take their data so. Resampling would treat a row as that many copies of
    one proportion, and miss the variation between successes and failures.
    """
    y, counts = rows.y, rows.weight
    if settings.weight_type != "frequency" or y is None or counts is None or y.dtype.kind != "f":
        return ()
    y = y.ravel()
    if y.size != counts.size or y.min() < 0 or y.max() > 1 or (y == np.rint(y)).all():
        return ()
    are_ratios = np.allclose(y * counts, np.rint(y * counts), rtol=0, atol=1e-3)
    if not are_ratios and "binomial" not in str(fitting.all_settings(model)).lower():
        return ()
    message = (
        "y holds proportions, and frequency weights would make each a row that is repeated, "
        "not so many successes and failures. Every SE is then far too small. Use "
        "weight_type='sampling', or one row for the successes and one for the failures."
    )
    return (Finding("proportions", message),)


def _check_settings(parts: Unwrapped, inputs: FitInputs) -> tuple[Finding, ...]:
    """Warn if a setting of the model has a value for each row, since it can't be resampled."""
    n_rows, model = containers.count_rows(inputs.X) or 0, parts.model
    settings = model.get_params(deep=False) if hasattr(model, "get_params") else {}
    by_row = [
        name
        for name, value in settings.items()
        if hasattr(value, "shape") and containers.count_rows(value) == n_rows
    ]
    # With as many coefficients as rows, the setting may have a value for each coefficient instead.
    is_square = containers.count_rows(getattr(parts.model, "coef_", None)) == n_rows
    if not by_row or n_rows < _FEWEST_ROWS_TO_CHECK_SETTINGS or is_square:
        return ()
    message = (
        f"The setting {by_row[0]!r} of {type(model).__name__} has a value for each row, which "
        "can't follow its row into a resample, so every SE may be wrong. Pass it to fit."
    )
    return (Finding("refit_differs", message),)
