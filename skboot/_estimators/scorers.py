"""Read `scoring` as `cross_validate` does, and what is known of each scorer."""

import inspect
import math
import re
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline

from skboot._estimators.predictions import StandIn, Unread, is_made_scorer
from skboot._recording import recorded_warnings

# By the name of scikit-learn's function, before the sign of a loss is turned.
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
    """By the name that each is reported under: a scorer's name, or a function."""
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
    last = model
    while isinstance(last, Pipeline):
        last = last[-1]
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
    """A made scorer passes any argument on, so only a call shows whether its metric takes it."""
    if not is_made_scorer(scorer):
        return _has_weights(scorer)
    shape = (1, len(getattr(model, "classes_", ())))
    try:
        with recorded_warnings():
            scorer(StandIn(model, lambda _: np.zeros(shape)), Unread(1), None, sample_weight=[1])
    except Exception as error:
        return not (isinstance(error, TypeError) and "'sample_weight'" in str(error))
    return True


def range_of(metric: Any) -> tuple[float, float]:
    """The lowest and the highest value, for scikit-learn's own metrics."""
    text = repr(get_scorer(metric))
    if not re.search("adjusted=True|normalize=False", text):
        for functions, (low, high) in _RANGES.items():
            if re.match(rf"make_scorer\(({functions})[,)]", text):
                return (-high, -low) if "greater_is_better=False" in text else (low, high)
    return -math.inf, math.inf
