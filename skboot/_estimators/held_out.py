"""What the estimators that judge models share: they predict once, and then fit to predictions."""

import copy
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_consistent_length
from sklearn.utils.validation import check_is_fitted

from skboot._data import containers
from skboot._estimators import folds, predictions
from skboot._estimators.predictions import GROUP, are_predictions
from skboot._estimators.stability import check_stability
from skboot._own_estimator import ReducesInput, Sampled
from skboot._typing import Array
from skboot._warnings import Finding


class JudgesModels(ReducesInput, BaseEstimator):
    """Subclasses have the parameter `models`, and may have `cv` and `by`."""

    models: Any
    cv: Any = None
    by: Any = None
    _has_free_coefficients = True  # the entries of `coef_` belong to no column of X
    # With `cv`: each model's fit to one fold, which shows its classes and its methods.
    _fold_models: list[Any] | None = None
    _cautions: tuple[tuple[str | None, str], ...] = ()  # a flag and a message for each
    _compares_models = False  # whether its main use is to test differences between the models

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the estimator's own parameters, without those of its models."""
        return super().get_params(deep=False)

    def __sklearn_clone__(self) -> Self:
        twin = copy.copy(self)
        for name in [name for name in vars(twin) if name.endswith("_")]:
            delattr(twin, name)
        return twin

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def _responses(self, model: Any, X: Any, y: Array | None) -> dict[str, Array] | None:
        """What `fit` needs of a fitted model's output, by name; None if it needs X itself."""
        raise NotImplementedError

    def _findings(self) -> Iterator[Finding]:
        for flag, message in self._cautions:
            yield Finding(flag, message)
        if self.cv is None:
            yield Finding(
                None, "The SEs describe the sampling of these rows; the models are held fixed."
            )
        else:
            yield Finding(
                None,
                "The intervals are for how the models that were fitted to the folds do on new "
                "rows, on average.",
            )

    @property
    def _why_all_rows(self) -> str | None:
        return None if self.cv is None else "Cross-validation"

    def _given_models(self) -> list[tuple[str | None, Any]]:
        if not isinstance(self.models, Mapping):
            return [(None, self.models)]
        return [(str(name), model) for name, model in self.models.items()]

    def _named_models(self) -> list[tuple[str | None, Any]]:
        """The fitted models, with their names."""
        given = self._given_models()
        if self.cv is None or self._fold_models is None:
            return given
        return [(name, model) for (name, _), model in zip(given, self._fold_models, strict=True)]

    def _table(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Array | None, Array | None]:
        """The arguments of `fit`, with the predictions in place of X."""
        weights = containers.as_weights(sample_weight, containers.count_rows(X) or 0)
        if not are_predictions(X):
            X = self._prepare(X, y, Sampled(weights))
        return containers.indexable(X), containers.as_target(y), weights

    def _prepare(self, X: Any, y: Any, sampled: Sampled) -> Any:
        self._fold_models, self._cautions = None, ()
        if self.cv is None:
            return self._reduced(X, y)
        self._check_models(X, y)
        groups = self._groups(X)
        found = folds.cross_validated(
            self._given_models(),
            containers.without_columns(containers.indexable(X), sampled.hidden),
            y,
            self.cv,
            sampled,
            self._responses,
        )
        self._fold_models, self._cautions = found.models, found.cautions
        self._cautions += tuple(check_stability(found.stabilities, self._compares_models))
        if fitted_on := [key for key in self._by if key not in sampled.hidden]:
            self._cautions += (
                (None, f"The models were fitted on the columns of by={fitted_on} too."),
            )
        parts = {GROUP: groups, predictions.FOLD: found.fold_of_row}
        shares = predictions.shares_of_parts(predictions.packed(parts), sampled.weights)
        return predictions.packed(parts | {predictions.SHARE: shares} | found.columns)

    def _reduced(self, X: Any, y: Any) -> Any:
        if are_predictions(X):
            return X
        self._check_models(X, y)
        columns = {GROUP: self._groups(X)}
        for position, (model, rows) in enumerate(self._models_with_inputs(X)):
            if (made := self._responses(model, rows, containers.as_target(y))) is None:
                return X
            columns |= {predictions.field(position, name): made[name] for name in made}
        return predictions.packed(columns)

    def _models_with_inputs(self, X: Any) -> list[tuple[Any, Any]]:
        return [(model, self._input_of(model, X)) for _, model in self._named_models()]

    def _check_models(self, X: Any, y: Any) -> None:
        named = self._given_models()
        if not named or not all(hasattr(model, "fit") for _, model in named):
            name = "model" if "model" in self.get_params() else "models"
            wanted = "one fitted estimator" + " or a dict of them" * (name == "models")
            raise ValueError(f"{name} must be {wanted}, not {getattr(self, name)!r:.80}.")
        remedy = ", or set cv" * ("cv" in self.get_params())
        message = f"{type(self).__name__} takes fitted models. Fit %(name)s first{remedy}."
        for _, model in named:
            if self.cv is None and hasattr(model, "__sklearn_tags__"):
                check_is_fitted(model, msg=message)
        check_consistent_length(X, y)

    def _needed_columns(self) -> list[Any]:
        fitted = [model for _, model in self._given_models() if self.cv is None]
        return self._by + [
            name for model in fitted for name in getattr(model, "feature_names_in_", ())
        ]

    @property
    def _by(self) -> list[Any]:
        is_listed = isinstance(self.by, list | tuple)
        return list(self.by) if is_listed else [self.by] * (self.by is not None)

    def _groups(self, X: Any) -> Array:
        """Each row's label in `by`: a tuple if that has several columns, and 0 if it has none."""
        import pandas as pd

        if not (keys := self._by):
            return np.zeros(containers.count_rows(X) or 0, np.int8)
        columns = list(map(partial(containers.column, X, argument="by"), keys))
        for key, column in zip(keys, columns, strict=True):
            if n_missing := int(pd.isna(column).sum()):
                raise ValueError(
                    f"by={key!r} has {n_missing} missing labels. Drop those rows or label them."
                )
        if len(columns) == 1:
            return columns[0]
        codes, combinations = pd.MultiIndex.from_arrays(columns).factorize()
        return np.asarray(combinations.to_numpy()[codes])

    def _input_of(self, model: Any, X: Any) -> Any:
        """Return X, without those columns of `by` that the model wasn't fitted on.

        Gaps in text get the form that the model knows.
        """
        if containers.is_frame(X):
            from skboot._data.frames import Form  # which imports pandas

            X = form(X) if (form := Form.guessed(model, X)) else X
        keys, width = self._by, getattr(model, "n_features_in_", None)
        if not keys or width is None or width == X.shape[1]:
            return X
        if not (names := containers.table_columns(X)):
            return X[:, np.delete(np.arange(X.shape[1]), keys)]
        fitted_on = list(getattr(model, "feature_names_in_", ()))
        keys = [key if key in names else names[int(key)] for key in keys]
        return containers.without_columns(X, [key for key in keys if key not in fitted_on])
