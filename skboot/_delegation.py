"""What `BootstrapSE` passes through to the estimator that it wraps."""

import copy
from collections.abc import Callable
from typing import Any

from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.linear_model import LinearRegression
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, get_routing_for_object
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skboot._data.containers import is_on_disk
from skboot._inference.new_rows import as_fitted, check_formula, for_each_row
from skboot._problem.formula import rows_to_score
from skboot._problem.named_columns import with_named_columns
from skboot._problem.problem import FitInputs

_ROUTED_METHODS = (
    "fit",
    "predict",
    "predict_proba",
    "predict_log_proba",
    "decision_function",
    "transform",
    "inverse_transform",
    "score",
)


def _has(method: str) -> Callable[["Delegating"], bool]:
    """Make the check for `available_if`: whether the wrapped estimator has this method."""

    def check(self: "Delegating") -> bool:
        return hasattr(getattr(self, "estimator_", self._unfitted()), method)

    return check


class Delegating(MetaEstimatorMixin, BaseEstimator):
    estimator: Any
    estimator_: Any
    _stored_: dict[str, Any]

    def _unfitted(self) -> Any:
        return LinearRegression() if self.estimator is None else self.estimator

    def _fitted(self) -> Any:
        check_is_fitted(self)
        return self.estimator_

    def _call(self, method: str, X: Any, params: dict[str, Any]) -> Any:
        fitted = self._fitted()
        return for_each_row(getattr(fitted, method), X, self._stored_, fitted, **params)

    @available_if(_has("predict"))
    def predict(self, X: Any, **params: Any) -> Any:
        """Call `predict` on the full-data fit."""
        return self._call("predict", X, params)

    @available_if(_has("predict_proba"))
    def predict_proba(self, X: Any, **params: Any) -> Any:
        """Call `predict_proba` on the full-data fit."""
        return self._call("predict_proba", X, params)

    @available_if(_has("predict_log_proba"))
    def predict_log_proba(self, X: Any, **params: Any) -> Any:
        """Call `predict_log_proba` on the full-data fit."""
        return self._call("predict_log_proba", X, params)

    @available_if(_has("decision_function"))
    def decision_function(self, X: Any, **params: Any) -> Any:
        """Call `decision_function` on the full-data fit."""
        return self._call("decision_function", X, params)

    @available_if(_has("score_samples"))
    def score_samples(self, X: Any) -> Any:
        """Call `score_samples` on the full-data fit."""
        return self._call("score_samples", X, {})

    @available_if(_has("transform"))
    def transform(self, X: Any, **params: Any) -> Any:
        """Call `transform` on the full-data fit."""
        return self._call("transform", X, params)

    @available_if(_has("transform"))
    def fit_transform(self, X: Any, y: Any = None, **params: Any) -> Any:
        """Call `fit`, then `transform`."""
        return self.fit(X, y, **params).transform(X)

    @available_if(_has("set_output"))
    def set_output(self, *, transform: str | None = None) -> Any:
        """Call `set_output` on a clone of the estimator, and on the full-data fit."""
        self.estimator = clone(self.estimator).set_output(transform=transform)
        if hasattr(self, "estimator_"):
            self.estimator_.set_output(transform=transform)
        return self

    @available_if(_has("inverse_transform"))
    def inverse_transform(self, X: Any, **params: Any) -> Any:
        """Call `inverse_transform` on the full-data fit."""
        return self._fitted().inverse_transform(X, **params)

    @available_if(_has("get_feature_names_out"))
    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Call `get_feature_names_out` on the full-data fit."""
        return self._fitted().get_feature_names_out(input_features)

    @available_if(_has("score"))
    def score(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        """Call `score` on the full-data fit. As in `fit`, y and the weights may name columns."""
        fitted, target = self._fitted(), self._stored_.get("target")
        formula = self._stored_.get("formula")
        if y is None and (formula or target in self._stored_.get("withheld", ())):
            y = target or ""
        if isinstance(y, str) and is_on_disk(X):
            raise ValueError(
                "To score a table on disk, fit BootstrapSE(ScoreEstimator(model)) on it."
            )
        given = FitInputs(X, y, sample_weight, None, None, {})
        if formula:
            check_formula(X, fitted)
        given = rows_to_score(given, formula) if formula else with_named_columns(given)
        if sample_weight is not None:
            params["sample_weight"] = given.sample_weight
        return fitted.score(as_fitted(given.X, self._stored_), given.y, **params)

    def get_metadata_routing(self) -> Any:
        """Request the design's arguments, and whatever the wrapped estimator requests."""
        own = copy.deepcopy(super().get_metadata_routing())
        for name in ("clusters", "strata", "replicate_weights", "population_size"):
            if own.fit.requests.get(name) is None:
                own.fit.add_request(param=name, alias=True)
        inner = get_routing_for_object(self._unfitted())
        if isinstance(inner, MetadataRouter):
            mapping = MethodMapping()
            for method in _ROUTED_METHODS:
                mapping.add(caller=method, callee=method)
                requests = getattr(own, method).requests
                if requests.get("sample_weight", False) is None:
                    del requests["sample_weight"]
            router = MetadataRouter(owner=self).add_self_request(own)
            return router.add(estimator=self._unfitted(), method_mapping=mapping)
        for method in _ROUTED_METHODS:
            for name, alias in getattr(inner, method).requests.items():
                if getattr(own, method).requests.get(name) is None:
                    getattr(own, method).add_request(param=name, alias=alias)
        return own

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        estimator = self._unfitted()
        if hasattr(estimator, "__sklearn_tags__") and not isinstance(estimator, type):
            inner = copy.deepcopy(get_tags(estimator))
            tags.estimator_type = inner.estimator_type
            tags.input_tags, tags.target_tags = inner.input_tags, inner.target_tags
            tags.classifier_tags, tags.regressor_tags = inner.classifier_tags, inner.regressor_tags
            tags.transformer_tags = inner.transformer_tags
        return tags
