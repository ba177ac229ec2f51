"""Models' metrics on held-out rows, as an estimator."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from sklearn.metrics import get_scorer

from skboot._data import containers
from skboot._estimators import predictions
from skboot._estimators.held_out import JudgesModels
from skboot._estimators.predictions import GROUP, SHARE, are_predictions
from skboot._estimators.scorers import (
    absent_classes,
    metrics_of,
    range_of,
    scores_of,
    takes_weights,
)
from skboot._own_estimator import Sampled
from skboot._typing import Array
from skboot._warnings import Finding, list_names

Key = tuple[int, str, str]  # a model's position, an entry of `scoring`, and a score's name
# These mean the same in a group that lacks a class.
_NEED_NO_CLASS = ("accuracy", "neg_log_loss", "neg_brier_score")
_FEWEST_CLUSTERS_OF_A_GROUP = 6  # as for a coefficient; with 3, a 95% interval covers about 90%


class ScoreEstimator(JudgesModels):
    """The metrics of models on held-out rows, or by cross-validation.

    `BootstrapSE` resamples the rows and holds the models fixed. Each model predicts only once,
    unless a scorer needs more than its predictions.

    Parameters
    ----------
    models : estimator, or dict of estimators by name
        Without `cv` they must be fitted, and are never refitted or copied, not even by `clone`.
    scoring : str, callable, list, dict or None, default=None
        As in `cross_validate`. None means each model's own `score`. A scorer may also return an
        array, such as a recall for each class.
    by : str, int or list of them, default=None
        Columns of X, by name or position. The rows with each combination of their values are
        scored separately. A model that was fitted without these columns doesn't receive them.
        With `cv`, the models are fitted on all columns of X, including these. With a formula, they
        must be among its terms.
    cv : int, splitter, list of splits or None, default=None
        If given, a clone of each model is fitted once to each fold's training rows, and a score is
        the mean over the folds, as in `cross_validate`. With `clusters`, an integer `cv`
        keeps each cluster within one fold. No row may be tested twice.

    Attributes
    ----------
    coef_ : ndarray of shape (n_scores,)
        The scores. `BootstrapSE` names them `model:metric:group`. It leaves out the model if
        `models` is not a dict, and the group if `by` is None.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> line = LinearRegression().fit([[0.0], [1.0]], [0.0, 1.0])
    >>> ScoreEstimator(line, "neg_mean_absolute_error").fit([[2.0], [3.0]], [2.0, 4.0]).coef_
    array([-0.5])
    """

    _one_sided: Sequence[Any] = ()  # the groups that lack a class
    _lone: Sequence[Any] = ()  # those that lie within one cluster
    _small: Sequence[Any] = ()  # and those that lie within a few
    _compares_models = True
    _why_no_test = "A score of zero is seldom of interest. To compare two scores, use t_test."

    def __init__(self, models: Any, scoring: Any = None, by: Any = None, cv: Any = None) -> None:
        self.models = models
        self.scoring = scoring
        self.by = by
        self.cv = cv

    def _scorers(self, model: Any) -> dict[str, Any]:
        return {name: get_scorer(m) for name, m in metrics_of(self.scoring, model).items()}

    def _scorers_without_weights(self) -> list[str]:
        return [
            name
            for _, model in self._named_models()
            for name, scorer in self._scorers(model).items()
            if not takes_weights(scorer, model)
        ]

    @property
    def _takes_weights(self) -> bool:
        return not self._scorers_without_weights()

    @property
    def _why_no_weights(self) -> str:
        names = ", ".join(map(repr, dict.fromkeys(self._scorers_without_weights())))
        return f"That is because the scorer {names} has no parameter sample_weight."

    def _check_models(self, X: Any, y: Any) -> None:
        super()._check_models(X, y)
        for _, model in self._given_models():
            self._scorers(model)  # which refuses an unknown name before any model is fitted

    def _responses(self, model: Any, X: Any, y: Array | None) -> dict[str, Array] | None:
        scorers = list(self._scorers(model).values())
        return predictions.responses(model, scorers, X, y, containers.count_rows(X) or 0)

    def _prepare(self, X: Any, y: Any, sampled: Sampled) -> Any:
        """Also find the groups that lack a class, and those that lie within few clusters."""
        table, self._one_sided, self._lone = super()._prepare(X, y, sampled), [], []
        self._small = []
        if not self._by:
            return table
        groups = table[GROUP] if are_predictions(table) else self._groups(X)
        classes, target = (
            getattr(self._named_models()[0][1], "classes_", ()),
            containers.as_target(y),
        )
        for (group, _), rows in predictions.rows_by_part(predictions.labelled(groups)).items():
            if absent_classes(classes, containers.take_rows(target, rows)).size:
                self._one_sided.append(group)
            counts = [np.unique(codes[rows]).size for codes in sampled.clusters]
            if counts and min(counts) < _FEWEST_CLUSTERS_OF_A_GROUP:
                (self._lone if min(counts) == 1 else self._small).append(group)
        return table

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Score the models on these rows."""
        X, y, weights = self._table(X, y, sample_weight)
        labels = X if are_predictions(X) else predictions.labelled(self._groups(X))
        scorers = [self._scorers(model) for _, model in self._named_models()]
        found: dict[Key, dict[Any, list[tuple[float, float]]]] = {}
        for (group, _), rows in predictions.rows_by_part(labels).items():
            own, own_y, own_weights = (containers.take_rows(v, rows) for v in (X, y, weights))
            # A fold counts in proportion to its resampled weight, which is 1 in the data. For a
            # mean loss, the mean over the folds is then a plain weighted mean of the rows.
            mass = 1.0
            if self.cv is not None:
                mass = np.sum(own[SHARE] * (1 if own_weights is None else own_weights))
            for key, score in self._scores(scorers, own, own_y, own_weights):
                label = group if self._by else None
                found.setdefault(key, {}).setdefault(label, []).append((mass, score))
        names = [name for name, _ in self._named_models()]
        scored = [(key, label) for key in found for label in found[key]]
        # For each score: its model's position, its entry in `scoring`, and its group.
        self._sources = [(key[0], key[1], label) for key, label in scored]
        self._keys = [_name(names[key[0]], key[2], label) for key, label in scored]
        masses_and_scores = [np.array(found[key][label]).T for key, label in scored]
        self._lacks_a_fold = [bool(np.isnan(pair[1]).any()) for pair in masses_and_scores]
        self.coef_ = np.array([mean_of_folds(*pair) for pair in masses_and_scores])
        return self

    def _scores(
        self, scorers: list[dict[str, Any]], X: Any, y: Array | None, weights: Array | None
    ) -> Iterator[tuple[Key, float]]:
        """The scores of one group in one fold. `scorers` has a dict for each model."""
        is_a_part = self.cv is not None or bool(self._by)
        for position, (_, model) in enumerate(self._named_models()):
            rows = X if are_predictions(X) else self._input_of(model, X)
            for entry, scorer in scorers[position].items():
                made = scores_of(entry, scorer, model, position, rows, y, weights, is_a_part)
                yield from (((position, entry, name), score) for name, score in made.items())

    def _findings(self) -> Iterator[Finding]:
        yield from super()._findings()
        names, is_undefined = self._keys or [], np.isnan(self.coef_)
        if is_undefined.any() and not is_undefined.all():
            yield Finding(
                "not_identified",
                f"There is no value for {list_names(names, is_undefined)}. Those groups lack a "
                "class, have no weight or have too few rows for the metric. Merge small groups, or "
                "use a metric such as accuracy.",
                named=is_undefined,
                unknown=is_undefined,
            )
        groups = [group for _, _, group in self._sources]
        needs_all = [metric not in _NEED_NO_CLASS for metric in self._metrics()]
        if (
            is_doubtful := [group in self._one_sided for group in groups]
            & ~is_undefined
            & needs_all
        ).any():
            yield Finding(
                "few_units",
                f"The groups of {list_names(names, is_doubtful)} lack a class. Where a metric "
                "needs that class, scikit-learn gives 0 or leaves the class out, so these scores "
                "can't be compared with the other groups'. Merge such groups, or use accuracy or "
                "log loss.",
                named=is_doubtful,
                unknown=is_doubtful & (self.coef_ == 0),
            )
        if (is_lone := np.array([group in self._lone for group in groups])).any():
            yield Finding(
                "single_unit",
                f"The groups of {list_names(names, is_lone)} each lie within one cluster, so their "
                "SEs are NaN. If a cluster's rows are independent of each other, pass that column "
                "as strata in place of clusters.",
                named=is_lone,
                unknown=is_lone,
            )
        if (is_small := np.array([group in self._small for group in groups]) & ~is_undefined).any():
            yield Finding(
                "few_units",
                f"The groups of {list_names(names, is_small)} each lie within fewer than "
                f"{_FEWEST_CLUSTERS_OF_A_GROUP} clusters, so their intervals are too short. Merge "
                "such groups.",
                named=is_small,
            )
        is_extreme = (self.coef_[:, None] == self._ranges()).any(axis=1) & ~is_doubtful & ~is_lone
        if is_extreme.any():
            yield Finding(
                "no_movement",
                f"The scores {list_names(names, is_extreme)} are at the very end of their range, "
                "in every resample too, so their SEs are NaN. That doesn't make them certain: no "
                "errors in n rows still allows an error rate of 3/n. Score more rows, or use a "
                "metric such as log loss.",
                named=is_extreme,
                unknown=is_extreme,
            )
        if (is_partial := self._lacks_a_fold & ~is_undefined).any():
            yield Finding(
                None,
                f"Some folds have no value for {list_names(names, is_partial)}, and are left out "
                "of the mean. Use fewer folds, or stratified ones.",
            )

    def _metrics(self) -> list[Any]:
        """Return the scorer, or the scorer's name, behind each entry of `coef_`."""
        models = self._named_models()
        return [metrics_of(self.scoring, models[i][1])[entry] for i, entry, _ in self._sources]

    def _has_binomial_interval(self) -> Array | bool:
        """A symmetric interval covers too seldom near 0 or 1, and small folds make that worse."""
        return self.cv is not None and np.asarray((self._ranges() == [0, 1]).all(axis=1))

    def _ranges(self) -> Array:
        """Return the lowest and highest possible value of each score, with shape (scores, 2)."""
        return np.array([range_of(metric) for metric in self._metrics()], dtype=np.float64)


def mean_of_folds(masses: Array, scores: Array) -> Array:
    """The weighted mean along the first axis, of those scores that aren't NaN."""
    masses = np.where(np.isnan(scores), 0, masses)
    with np.errstate(all="ignore"):
        return np.sum(masses * np.where(masses, scores, 0), axis=0) / masses.sum(axis=0)


def _name(model: str | None, metric: str, group: Any) -> str:
    parts = (model, metric, *(group if isinstance(group, tuple) else [group]))
    return ":".join(str(part) for part in parts if part is not None)
