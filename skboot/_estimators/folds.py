"""Cross-validate models once, and keep each row's prediction by the model that didn't see it.

The mean of the folds' scores estimates the fitted models' mean score on new rows. For a stable
learner its error is that of a mean over independent rows (Bayle and others, 2020).
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import GroupKFold, check_cv
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import get_routing_for_object

from skboot._data import containers
from skboot._data.containers import take_by_row
from skboot._estimators.predictions import ONLY_PREDICTIONS, field
from skboot._estimators.stability import Stability
from skboot._own_estimator import Sampled
from skboot._typing import Array
from skboot._wrapped import fitting

Split = tuple[Array, Array]  # the positions of the training rows, and of the test rows
Responses = Callable[[Any, Any, Array | None], dict[str, Array] | None]


@dataclass(frozen=True)
class CrossValidated:
    fold_of_row: Array  # -1 for a row that is never tested
    columns: dict[str, Array]  # the out-of-fold predictions, by field
    models: list[Any]  # each model's fit to one of the folds
    cautions: tuple[tuple[str | None, str], ...]  # a flag and a message for each
    stabilities: dict[str, Stability]  # by the models' names


def cross_validated(
    models: list[tuple[str | None, Any]], X: Any, y: Any, cv: Any, sampled: Sampled, read: Responses
) -> CrossValidated:
    """`read(fitted, X, y)` gives what is kept of a fold's model and its test rows."""
    tagged = [model for _, model in models if hasattr(model, "__sklearn_tags__")]
    if any(get_tags(model).input_tags.pairwise for model in tagged):
        raise ValueError("cv can't split a precomputed kernel. Give the model its columns.")
    splits = _splits(cv, X, y, any(map(is_classifier, tagged)), sampled)
    fold_of_row = _fold_of_row(splits, X.shape[0])
    columns: dict[str, Array] = {}
    examples, stabilities, cautions = [], {}, tuple(_check_clusters(splits, sampled.clusters))
    for position, (name, model) in enumerate(models):
        made, example, stability = _out_of_fold(model, X, y, splits, fold_of_row, sampled, read)
        columns |= {field(position, method): values for method, values in made.items()}
        examples.append(example)
        stabilities[name or type(model).__name__] = stability
    return CrossValidated(fold_of_row, columns, examples, cautions, stabilities)


def _splits(cv: Any, X: Any, y: Any, has_classes: bool, sampled: Sampled) -> list[Split]:
    clusters = sampled.clusters[0] if sampled.clusters else None
    if isinstance(cv, Integral) and clusters is not None:
        if int(cv) > (count := clusters.max() + 1):
            raise ValueError(f"cv={cv} needs a cluster for each fold, but there are only {count}.")
        cv = GroupKFold(int(cv))
    splitter = check_cv(cv, y, classifier=has_classes)
    if hasattr(splitter, "random_state"):  # the caller's generator and NumPy's must stay unchanged
        splitter = copy.deepcopy(splitter)
        if splitter.random_state is None:
            splitter.random_state = int(sampled.rng.integers(2**31))
    if not get_routing_for_object(splitter).consumes("split", ["groups"]):
        clusters = None
    elif clusters is None:
        raise ValueError(
            f"{type(cv).__name__} needs groups. Give them to BootstrapSE.fit as clusters."
        )
    positions = np.arange(X.shape[0])  # through which masks become positions too
    return [(positions[train], positions[test]) for train, test in splitter.split(X, y, clusters)]


def _fold_of_row(splits: list[Split], n_rows: int) -> Array:
    if not splits or not all(test.size for _, test in splits):
        raise ValueError("cv gave no test rows. If it is a generator, make it a list first.")
    folds = np.full(n_rows, -1, np.int32)
    for number, (train, test) in enumerate(splits):
        is_retested = (folds[test] >= 0).any()
        folds[test] = number
        if is_retested or (folds[train] == number).any():
            raise ValueError(
                "cv must test each row at most once, and never on a model that was fitted to it. "
                "In place of ShuffleSplit or a repeated splitter, use KFold or StratifiedKFold, "
                "with shuffle=True."
            )
    return folds


def _check_clusters(splits: list[Split], ways: tuple[Array, ...]) -> Iterator[tuple[str, str]]:
    def is_divided(codes: Array) -> bool:
        return any(np.isin(codes[test], codes[train]).any() for train, test in splits)

    if any(map(is_divided, ways)):
        remedy = "Use an integer cv, or GroupKFold."
        if len(ways) > 1:
            remedy = "With two-way clusters, the folds follow only the way that has fewer."
        yield (
            "invalid_scheme",
            "cv puts rows of one cluster in both the training and the test rows. So the scores may "
            f"be better than they would be for new clusters, and their SEs may be wrong. {remedy}",
        )


def _out_of_fold(
    model: Any, X: Any, y: Any, splits: list[Split], folds: Array, sampled: Sampled, read: Responses
) -> tuple[dict[str, Array], Any, Stability]:
    """Return the predictions for all rows, the last fold's fit, and the model's stability."""
    n_rows, target = len(folds), containers.as_target(y)
    stability, classes = Stability(X, target, folds), []
    made: list[dict[str, Array]] = []
    for number, (train, test) in enumerate(splits):
        own_X, own_y, weights = (take_by_row(v, train, n_rows) for v in (X, y, sampled.weights))
        fitted = fitting.fit_copy(model, own_X, own_y, weights, {}, sampled.rng)
        found = read(fitted, take_by_row(X, test, n_rows), containers.take_rows(target, test))
        if found is None:
            read_errors = getattr(fitted, "predict", lambda rows: None)
            read_errors(take_by_row(X, test, n_rows))  # which raises, if the fault is the model's
            raise ValueError(f"With cv, {ONLY_PREDICTIONS}")
        made.append(found)
        classes.append(np.ravel(getattr(fitted, "classes_", [])).tolist())
        if classes[-1] != classes[0] or found.keys() != made[0].keys():
            raise ValueError(
                "The folds' models differ in their classes or methods. A class may be too rare to "
                "occur in each fold's training rows. Merge rare classes, or use StratifiedKFold."
            )
        stability.add(fitted, number, train)
    order = np.zeros(n_rows, np.intp)  # a row that is never tested gets any valid prediction
    tested = np.concatenate([test for _, test in splits])
    order[tested] = np.arange(tested.size)
    joined = {name: np.concatenate([each[name] for each in made])[order] for name in made[0]}
    return joined, fitted, stability
