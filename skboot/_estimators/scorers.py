"""Parse `scoring` as `cross_validate` does, call a scorer, and find its range."""

import ast
import inspect
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline

from skboot._data.containers import is_pandas
from skboot._estimators.predictions import (
    PlaceholderX,
    ReplayedModel,
    are_predictions,
    is_made_scorer,
    replaying,
)
from skboot._recording import recorded_warnings
from skboot._typing import Array
from skboot._wrapped.fitting import is_search

# The range of each metric, by the name of its scikit-learn function, before a loss is negated.
_RANGES = {
    r"(balanced_)?accuracy_score|top_k_accuracy_score|(precision|recall|f1|fbeta|jaccard)_score"
    r"|(roc_auc|average_precision|rand|fowlkes_mallows|normalized_mutual_info)_score"
    r"|(homogeneity|completeness|v_measure)_score|(zero_one|hamming)_loss": (0, 1),
    r"matthews_corrcoef|cohen_kappa_score": (-1, 1),
    r"(r2|d2_\w+|explained_variance|adjusted_(rand|mutual_info))_score": (-math.inf, 1),
    r"(root_)?(mean|median|max)_\w+|(log|brier_score|hinge)_loss|mutual_info_score"
    r"|(posi|nega)tive_likelihood_ratio": (0, math.inf),
}


def metrics_of(scoring: Any, model: Any) -> dict[str, Any]:
    """Map the name under which each metric is reported to its scorer, or its scorer's name."""
    if scoring is None:
        return {"score": _own_metric(model)}
    if isinstance(scoring, str) or callable(scoring):
        return {scoring if isinstance(scoring, str) else "score": scoring}
    is_listed = isinstance(scoring, list | tuple | set) and all(isinstance(s, str) for s in scoring)
    if is_listed and scoring:
        return {name: name for name in (sorted(scoring) if isinstance(scoring, set) else scoring)}
    if isinstance(scoring, dict) and scoring:
        return {str(name): metric for name, metric in scoring.items()}
    raise ValueError(
        "scoring must be None, a scorer or its name, a list of names, or a dict of scorers, not "
        f"{scoring!r:.80}."
    )


def _own_metric(model: Any) -> Any:
    """Return a scorer for the model's own `score` method.

    The default methods become "accuracy" and "r2", since the batched engine knows metrics by name.
    """
    last = model
    while isinstance(last, Pipeline) or is_search(last):
        if isinstance(last, Pipeline):
            last = last[-1]
        elif (own := getattr(last, "scoring", None)) is None:
            last = getattr(last, "best_estimator_", last.estimator)
        elif isinstance(own, str) or is_made_scorer(own):
            return own
        else:
            break
    known = {ClassifierMixin.score: "accuracy", RegressorMixin.score: "r2"}
    if not hasattr(model, "score"):
        raise ValueError(f"{type(last).__name__} has no score method, so scoring must be given.")
    if name := known.get(getattr(type(last), "score", None)):
        return name
    return _weighted_score if _has_weights(last.score) else _plain_score


def _plain_score(model: Any, X: Any, y: Any) -> Any:
    return model.score(X, y)


def _weighted_score(model: Any, X: Any, y: Any, sample_weight: Any = None) -> Any:
    return model.score(X, y, **({} if sample_weight is None else {"sample_weight": sample_weight}))


def _has_weights(function: Any) -> bool:
    return "sample_weight" in inspect.signature(function).parameters


def takes_weights(scorer: Any, model: Any) -> bool:
    """Tell whether the scorer accepts `sample_weight`.

    A scorer from `make_scorer` passes any argument on to its metric, so its signature doesn't tell.
    It is called on a made-up row, to see whether it objects to that argument.
    """
    if not is_made_scorer(scorer):
        return _has_weights(scorer)
    shape = (1, len(getattr(model, "classes_", ())))
    try:
        with recorded_warnings():
            scorer(
                ReplayedModel(model, lambda _: np.zeros(shape)),
                PlaceholderX(1),
                None,
                sample_weight=[1],
            )
    except Exception as error:
        return not (isinstance(error, TypeError) and "'sample_weight'" in str(error))
    return True


def range_of(metric: Any) -> tuple[float, float]:
    """Return the lowest and highest value of a scikit-learn metric, or (-inf, inf) if unknown."""
    text = repr(get_scorer(metric))
    if not re.search("adjusted=True|normalize=False", text):
        for functions, (low, high) in _RANGES.items():
            if re.match(rf"make_scorer\(({functions})[,)]", text):
                return (-high, -low) if "greater_is_better=False" in text else (low, high)
    return -math.inf, math.inf


def scores_of(
    entry: str,
    scorer: Any,
    model: Any,
    position: int | str,
    X: Any,
    y: Array | None,
    weights: Array | None,
    may_be_nan: bool = False,
) -> dict[str, float]:
    """Call a scorer, on X or on the predictions at `position` in it.

    The scores are named after `entry`, unless they come as a dict. If the rows have no weight, or
    lack a class and make the scorer fail, the score is NaN if it `may_be_nan`.
    """

    def call(X: Any, y: Array | None, weights: Array | None) -> Any:
        arguments = {} if weights is None else {"sample_weight": weights}
        if are_predictions(X):
            return scorer(replaying(model, X, position), PlaceholderX(len(X)), y, **arguments)
        return scorer(model, X, y, **arguments)

    if may_be_nan and weights is not None and not weights.any():
        return {entry: np.nan}
    classes, failure = getattr(model, "classes_", ()), None
    try:
        result = call(X, y, weights)
    except ValueError as error:
        result, failure = np.nan, error
    is_short = failure or (
        isinstance(result, np.ndarray | list) and np.ndim(result) > 0 and len(result) < len(classes)
    )
    if is_short and (absent := absent_classes(classes, y)).size:
        # A row of weight zero for each absent class tells the metric of all classes.
        assert y is not None
        try:
            if not (are_predictions(X) and takes_weights(scorer, model)):
                raise ValueError(f"The scorer needs every class, but these rows lack {absent}.")
            rows = np.r_[: len(y), np.zeros(absent.size, np.intp)]
            padded = np.r_[np.ones(len(y)) if weights is None else weights, np.zeros(absent.size)]
            result = call(X[rows], np.concatenate([y.ravel(), absent]), padded)
        except ValueError:
            if not may_be_nan:
                raise
            result = np.nan
    elif failure:
        raise failure
    return _named(entry, result, repr(scorer) if np.ndim(result) else "", classes)


def _named(entry: str, result: Any, scorer: str, classes: Any) -> dict[str, float]:
    """An array's entries are named by class if the text of a `make_scorer` shows that they are."""
    if isinstance(result, Mapping):
        return {str(name): float(score) for name, score in result.items()}
    if is_pandas(result):
        return {f"{entry}:{label}": float(score) for label, score in result.items()}
    if len(scores := np.ravel(result).tolist()) == 1:
        return {entry: float(scores[0])}
    labels = list(classes) if "average=None" in scorer else []
    if "labels=" in scorer:
        labels, listed = [], re.search(r"labels=([\[(].*?[\])])", scorer)
        with suppress(ValueError, SyntaxError):
            labels = list(ast.literal_eval(listed[1])) if listed else []
    names = [f":{label}" for label in labels]
    names = names if len(names) == len(scores) else [f"[{i}]" for i in range(len(scores))]
    return {entry + name: float(score) for name, score in zip(names, scores, strict=True)}


def absent_classes(classes: Any, y: Array | None) -> Array:
    """The classes that y lacks; none unless it is one column of them."""
    if not isinstance(classes, np.ndarray) or y is None or y.size != len(y):
        return np.empty(0)
    return classes[~np.isin(classes, y)] if np.isin(y, classes).all() else classes[:0]
