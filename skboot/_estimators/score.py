"""Fitted models' metrics on held-out rows, as an estimator."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.metrics import get_scorer
from sklearn.utils import Tags, check_consistent_length
from sklearn.utils.validation import check_is_fitted

from skboot._data import containers
from skboot._estimators import predictions
from skboot._estimators.predictions import GROUP, PlaceholderX, are_predictions
from skboot._estimators.scorers import metrics_of, range_of, takes_weights
from skboot._own_estimator import ReducesInput
from skboot._typing import Array


class ScoreEstimator(ReducesInput, BaseEstimator):
    """The metrics of fitted models on the rows given to `fit`.

    `BootstrapSE` resamples these rows and holds the models fixed. Each model predicts only once,
    unless a scorer needs more than its predictions.

    Parameters
    ----------
    models : fitted estimator, or dict of them by name
        The models are never refitted or copied, not even by `clone`.
    scoring : str, callable, list, dict or None, default=None
        As in `cross_validate`. None means each model's own `score`.
    by : str or int, default=None
        A column of X, by name or position. The rows with each of its values are scored separately.
        A model that was fitted without this column is not given it.

    Attributes
    ----------
    coef_ : ndarray of shape (n_scores,)
        The scores. `BootstrapSE` names them `model:metric:group`, and leaves out the model if
        `models` is not a dict, and the group if `by` is None.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> line = LinearRegression().fit([[0.0], [1.0]], [0.0, 1.0])
    >>> ScoreEstimator(line, "neg_mean_absolute_error").fit([[2.0], [3.0]], [2.0, 4.0]).coef_
    array([-0.5])
    """

    _has_free_coefficients = True  # the entries of `coef_` belong to no column of X
    _note = "The SEs describe the sampling of these rows; the models are held fixed."

    def __init__(self, models: Any, scoring: Any = None, by: str | int | None = None) -> None:
        self.models = models
        self.scoring = scoring
        self.by = by

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the three parameters, without those of the models, which are already fitted."""
        return super().get_params(deep=False)

    def __sklearn_clone__(self) -> Self:
        twin = copy.copy(self)
        for name in ("coef_", "_keys", "_sources"):
            twin.__dict__.pop(name, None)
        return twin

    def _named_models(self) -> list[tuple[str | None, Any]]:
        if not isinstance(self.models, Mapping):
            return [(None, self.models)]
        return [(str(name), model) for name, model in self.models.items()]

    def _scorers(self, model: Any) -> dict[str, Any]:
        return {name: get_scorer(m) for name, m in metrics_of(self.scoring, model).items()}

    @property
    def _takes_weights(self) -> bool:
        return all(
            takes_weights(scorer, model)
            for _, model in self._named_models()
            for scorer in self._scorers(model).values()
        )

    def _reduced(self, X: Any, y: Any) -> Any:
        """Return the predictions, which `fit` accepts in place of X, or X if a scorer needs it."""
        if are_predictions(X):
            return X
        self._check_models()
        check_consistent_length(X, y)
        groups, columns = self._groups(X), dict[str, Array]()
        for position, (_, model) in enumerate(self._named_models()):
            scorers = list(self._scorers(model).values())
            made = predictions.responses(
                model, scorers, self._input_of(model, X), containers.as_target(y), len(groups)
            )
            if made is None:
                return X
            columns |= {predictions.field(position, name): made[name] for name in made}
        return predictions.packed(groups, columns)

    def _models_with_inputs(self, X: Any) -> list[tuple[Any, Any]]:
        return [(model, self._input_of(model, X)) for _, model in self._named_models()]

    def _check_models(self) -> None:
        named = self._named_models()
        if not named or not all(hasattr(model, "fit") for _, model in named):
            raise ValueError(
                f"models must be a fitted estimator or a dict of them, not {self.models!r:.80}."
            )
        for _, model in named:
            if hasattr(model, "__sklearn_tags__"):
                check_is_fitted(
                    model, msg="ScoreEstimator takes fitted models; fit %(name)s first."
                )

    def _groups(self, X: Any) -> Array:
        """Return each row's label in the column `by`, or zeros if there is no such column."""
        import pandas as pd

        if self.by is None:
            return np.zeros(containers.count_rows(X) or 0, np.int8)
        groups = containers.column(X, self.by, "by")
        if (n_missing := int(pd.isna(groups).sum())) > 0:
            raise ValueError(
                f"by={self.by!r} has {n_missing} missing labels. Drop those rows or label them."
            )
        return groups

    def _input_of(self, model: Any, X: Any) -> Any:
        """Return X, without the column `by` if the model was fitted on one column fewer.

        Gaps in text get the form that the model knows.
        """
        if containers.is_frame(X):
            from skboot._data.frames import Form  # which imports pandas

            X = form(X) if (form := Form.guessed(model, X)) else X
        if self.by is None or getattr(model, "n_features_in_", None) != X.shape[1] - 1:
            return X
        if not containers.is_frame(X):
            return np.delete(X, int(self.by), axis=1)
        names = containers.table_columns(X)
        return containers.without_columns(X, [self.by if self.by in names else names[int(self.by)]])

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Score the models on these rows."""
        X = containers.indexable(self._reduced(X, y))
        y = containers.as_target(y)
        weights = containers.as_weights(sample_weight, X.shape[0])
        groups = None
        if self.by is not None:
            groups = X[GROUP] if are_predictions(X) else self._groups(X)
        scorers = [self._scorers(model) for _, model in self._named_models()]
        found: dict[tuple[int, str, str], dict[Any, float]] = {}
        for label, rows in predictions.rows_by_group(groups).items():
            of_group = (containers.take_rows(values, rows) for values in (X, y, weights))
            for key, score in self._scores(scorers, *of_group):
                found.setdefault(key, {})[label] = score
        names = [name for name, _ in self._named_models()]
        # For each score: its model's position, its entry in `scoring`, and its group.
        self._sources = [(key[0], key[1], label) for key in found for label in found[key]]
        self._keys = [
            ":".join(str(part) for part in (names[key[0]], key[2], label) if part is not None)
            for key in found
            for label in found[key]
        ]
        self.coef_ = np.array([score for scores in found.values() for score in scores.values()])
        return self

    def _scores(
        self, scorers: list[dict[str, Any]], X: Any, y: Array | None, weights: Array | None
    ) -> Iterator[tuple[tuple[int, str, str], float]]:
        """Yield ((model's position, entry in `scoring`, score's name), score) for one group.

        `scorers` has a dict for each model. The name differs from the entry only if a scorer
        returns a dict of several scores.
        """
        arguments = {} if weights is None else {"sample_weight": weights}
        for position, (_, model) in enumerate(self._named_models()):
            if are_predictions(X):
                scored, rows = predictions.replaying(model, X, position), PlaceholderX(len(X))
            else:
                scored, rows = model, self._input_of(model, X)
            for entry, scorer in scorers[position].items():
                result = scorer(scored, rows, y, **arguments)
                scores = result if isinstance(result, Mapping) else {entry: result}
                for name, score in scores.items():
                    yield (position, entry, str(name)), float(score)

    def _metrics(self) -> list[Any]:
        """Return the scorer, or the scorer's name, behind each entry of `coef_`."""
        models = self._named_models()
        return [metrics_of(self.scoring, models[i][1])[entry] for i, entry, _ in self._sources]

    def _ranges(self) -> Array:
        """Return the lowest and highest possible value of each score, with shape (scores, 2)."""
        return np.array([range_of(metric) for metric in self._metrics()], dtype=np.float64)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags
