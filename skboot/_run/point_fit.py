"""Fit the estimator on data in memory, and state the problem to resample."""

import copy
import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sklearn
from sklearn.preprocessing import TargetEncoder
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import get_routing_for_object

from skboot._data import containers
from skboot._data.rows import Rows
from skboot._engines import fitting
from skboot._engines.base import Linearisation
from skboot._engines.registry import linearise
from skboot._engines.target import Target, param_labels
from skboot._engines.unwrap import Unwrapped, unwrap
from skboot._estimators.one_step import OneStepLogisticRegression
from skboot._estimators.two_stage import TwoStageLeastSquares
from skboot._run.dependence import Labels, choose_units, read_labels
from skboot._run.study import Clock, Settings, Study, Timeline
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.units import Units
from skboot._typing import Array
from skboot._warnings import Finding

MOST_PARAMS = 5000
_WIDEST_FOR_A_STATISTIC = 1000  # beyond, a Gram matrix costs more than leverage is worth


@dataclass(frozen=True)
class FitInputs:
    X: Any
    y: Any
    sample_weight: Any
    clusters: Any
    strata: Any
    params: dict[str, Any]


def study_in_memory(
    estimator: Any, inputs: FitInputs, settings: Settings, clock: Clock
) -> tuple[Study, Timeline]:
    n_rows = containers.count_rows(inputs.X)
    if n_rows is None:
        raise ValueError(
            f"X must be an array, a data frame or a list of rows, not {inputs.X!r:.80}."
        )
    weights = containers.as_weights(inputs.sample_weight, n_rows)
    if weights is not None and settings.weight_type == "frequency":
        containers.check_frequencies(weights)
    labels = read_labels(inputs.clusters, inputs.strata, n_rows, settings)
    check_before_fit(
        estimator, np.shape(inputs.X)[1:] if hasattr(inputs.X, "shape") else (), settings
    )

    before = clock()
    fitted = fit_copy(estimator, inputs.X, inputs.y, weights, inputs.params, settings.seed)
    started = clock()
    study = _state_problem(fitted, inputs, weights, labels, settings)
    return study, Timeline(clock, started, started - before)


def check_before_fit(estimator: Any, row_shape: tuple[int, ...], settings: Settings) -> None:
    if hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).input_tags.pairwise:
        raise ValueError("The estimator takes a precomputed kernel, whose rows can't be resampled.")
    inner = estimator.estimator if fitting.is_search(estimator) else estimator
    is_plain = type(inner).__module__.startswith(("sklearn.linear_model", "sklearn.svm"))
    if is_plain and settings.statistic is None and row_shape:
        check_size(row_shape[0])


def check_size(n_params: int) -> None:
    if n_params > MOST_PARAMS:
        raise ValueError(
            f"The covariance of {n_params:,} parameters takes {8 * n_params**2 / 1e9:.1f} GB of "
            f"memory, and several are needed; the limit is {MOST_PARAMS:,} parameters. Track "
            "fewer with statistic=, for example statistic=lambda model: model.coef_[..., :10]."
        )


def fit_copy(
    estimator: Any, X: Any, y: Any, weights: Any, params: dict[str, Any], seed: int
) -> Any:
    """Fit a clone, leaving the caller's data and NumPy's global generator as they were."""
    model = fitting.fresh_copy(estimator)
    if not all(fitting.settings_named(model, "copy", "copy_X").values()):
        X, y, weights = copy.deepcopy((X, y, weights))
    unseeded = {k: v for k, v in fitting.settings_named(model, "random_state").items() if v is None}
    rng = generator(seed, Stream.POINT_FIT)
    fitting.apply_settings(model, {name: int(rng.integers(2**31)) for name in unseeded})
    fitting.fit(model, X, y, weights, params)
    return fitting.apply_settings(model, unseeded)


def describe(
    fitted: Any,
    rows: Rows,
    units: Units,
    input_names: list[str] | None,
    width: int,
    settings: Settings,
    view: Linearisation | None = None,
) -> Study:
    """The parts of a study that are the same wherever the data are."""
    parts = unwrap(fitted)
    refits = settings.refits_transformers_of(parts)
    features = parts.feature_names(input_names)
    target = Target(fitted, settings.statistic, features if refits else None, input_names)
    params = target.read(parts.model)
    if not params.size or not np.isfinite(params).all():
        raise ValueError(
            "The full-data fit gave no parameters to track, or some that aren't finite."
        )
    check_size(params.size)
    columns = features if features and len(features) == width else [f"x{i}" for i in range(width)]
    view = view or linearise(parts.model, rows, units.ungrouped().multiplicity)
    study = Study(
        parts,
        target,
        params,
        param_labels(target, parts.model, width),
        columns,
        rows,
        units,
        view,
        refits_transformers=refits,
        notes=_notes(parts, refits),
        findings=(*_check_convergence(parts.model), *_check_encoders(parts)),
    )
    name = type(parts.model).__name__
    if settings.engine == "batched" and not study.is_batchable:
        what = "preprocessing='refit'" if refits else f"{name} with these settings"
        raise ValueError(f"engine='batched' doesn't serve {what}; use engine='auto' or 'refit'.")
    needs_weights = settings.method in ("blb", "sdb") or settings.sampling == "leverage"
    if needs_weights and (refits or fitting.weight_keyword(parts.model) is None):
        what = "a refitted transformer" if refits else name
        raise ValueError(
            f"BLB, SDB and leverage sampling pass counts as sample_weight, which {what} "
            "doesn't take. Use method='auto', 'sb' or 'tb', with sampling='auto'."
        )
    return study


def _state_problem(
    fitted: Any, inputs: FitInputs, weights: Array | None, labels: Labels, settings: Settings
) -> Study:
    parts = unwrap(fitted)
    refits = settings.refits_transformers_of(parts)
    X = parts.transform(inputs.X)
    matrix, n_rows = containers.as_matrix(X), containers.count_rows(X) or 0
    width = getattr(parts.model, "n_features_in_", 0 if matrix is None else matrix.shape[1])
    is_too_wide = width > (MOST_PARAMS if settings.statistic is None else _WIDEST_FOR_A_STATISTIC)
    if matrix is None or is_too_wide:
        matrix = np.empty((n_rows, 0))
    native = None
    if refits or not matrix.shape[1] or needs_own_container(parts.model, settings):
        native = containers.indexable(inputs.X if refits else X)

    by_row, shared = _model_params(parts, inputs.params, n_rows, refits)
    if "sample_weight" in by_row:  # given by its step's name
        weights = containers.as_weights(by_row.pop("sample_weight"), n_rows)
    if refits:
        by_row, shared = ({f"model__{k}": v for k, v in part.items()} for part in (by_row, shared))
    rows = Rows(matrix, containers.as_target(inputs.y), weights, by_row, native)
    if weights is not None and not weights.all():
        kept = np.flatnonzero(weights)
        rows, labels = rows[kept], labels.of_rows(kept)
    if len(rows) < 2:
        raise ValueError("There is only 1 sample to resample; standard errors need at least 2.")

    rows, units, block_size = choose_units(rows, labels, parts.model, settings)
    if (settings.subsample_size or 0) > units.total:
        raise ValueError(
            f"subsample_size={settings.subsample_size} is more than the {units.total} "
            f"{units.kind}s in the data."
        )
    study = describe(fitted, rows, units, containers.column_names(inputs.X), width, settings)
    return replace(study, shared_fit_params=shared, block_size=block_size)


def needs_own_container(model: Any, settings: Settings) -> bool:
    """Whether users' code may look at names or types, which a float array would lose."""
    if callable(settings.statistic):
        return True
    if type(model) is TwoStageLeastSquares:
        return settings.engine == "refit" or settings.statistic is not None
    is_ours = type(model) is OneStepLogisticRegression
    return not is_ours and (
        hasattr(model, "estimator") or not type(model).__module__.startswith("sklearn.")
    )


def _model_params(
    parts: Unwrapped, params: dict[str, Any], n_rows: int, refits: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fit parameters that reached the innermost model: those by row, and the others."""
    model, reaching = parts.model, {}
    is_wrapped = bool(parts.prefix or parts.chosen)
    if is_wrapped and sklearn.get_config()["enable_metadata_routing"]:
        requests = getattr(getattr(get_routing_for_object(model), "fit", None), "requests", {})
        sources = {
            name: name if alias is True else alias for name, alias in requests.items() if alias
        }
        reaching = {name: params[source] for name, source in sources.items() if source in params}
    else:
        signature = inspect.signature(model.fit).parameters
        takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.values())
        for name, value in params.items():
            own = name.removeprefix(parts.prefix)
            is_for_splitter = bool(parts.chosen) and name == "groups"
            if (
                name.startswith(parts.prefix)
                and not is_for_splitter
                and (own in signature or takes_any)
            ):
                reaching[own] = value
    if refits and len(reaching) < len(params.keys() - {"groups"}):
        raise ValueError("preprocessing='refit' passes fit parameters to the last step only.")
    by_row = {
        k: containers.indexable(v)
        for k, v in reaching.items()
        if containers.count_rows(v) == n_rows
    }
    return by_row, {name: value for name, value in reaching.items() if name not in by_row}


def _notes(parts: Unwrapped, refits: bool) -> tuple[str, ...]:
    notes = []
    if parts.chosen:
        chosen = ", ".join(f"{name}={value}" for name, value in parts.chosen.items())
        notes.append(f"The SEs are conditional on the setting that the search chose: {chosen}.")
    if parts.transformers:
        notes.append(
            "The transformers were refitted in each replicate."
            if refits
            else "The transformers keep their full-data fit; the SEs ignore its uncertainty."
        )
    return tuple(notes)


def _check_encoders(parts: Unwrapped) -> tuple[Finding, ...]:
    steps = [
        step
        for _, outer in parts.transformers
        for step in (outer, *fitting.all_settings(outer).values())
    ]
    if not any(isinstance(step, TargetEncoder) for step in steps):
        return ()
    message = (
        "TargetEncoder builds its columns from y, and differently in fit and in transform, so "
        "no SE here is that of the fitted model. Encode with other rows, or use one-hot columns."
    )
    return (Finding("target_encoding", message),)


def _check_convergence(model: Any) -> tuple[Finding, ...]:
    limit, used = getattr(model, "max_iter", None), getattr(model, "n_iter_", None)
    if (
        not (hasattr(model, "coef_") and isinstance(limit, int))
        or used is None
        or not 1 < limit <= np.max(used)
    ):
        return ()
    message = (
        f"The full-data fit stopped at max_iter={limit}, so all its coefficients may be short of "
        "the optimum, and tests and intervals off centre. Raise max_iter or scale the columns."
    )
    return (Finding("point_fit_unconverged", message),)
