"""Give a replicate's components the signs and the order that they have in the full fit.

A principal component's sign and a k-means cluster's label are arbitrary, and may change from fit to
fit. Without alignment, an SE would measure those changes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline

from skboot._typing import Array
from skboot._wrapped import fitting
from skboot._wrapped.unwrap import Unwrapped


@dataclass(frozen=True)
class Layout:
    """Where one kind of estimator stores its components.

    `axes` maps each attribute to the axis along which its components lie. The first attribute is
    the one that is compared with the full fit's.
    """

    axes: dict[str, int]
    has_signs: bool
    unsigned: tuple[str, ...] = ()  # attributes that are reordered (on axis 0), but never negated

    def vectors(self, model: Any) -> Array:
        """Return the model's components as an array of shape (components, features)."""
        name, axis = next(iter(self.axes.items()))
        return np.moveaxis(np.array(getattr(model, name), dtype=np.float64), axis, 0)


_PLS = ("x_weights_", "y_weights_", "x_loadings_", "y_loadings_", "x_rotations_", "y_rotations_")
_MIXTURE = ("weights_", "covariances_", "precisions_", "precisions_cholesky_")
_LAYOUTS = (
    Layout({"components_": 0, "mixing_": 1}, True, ("exp_dirichlet_component_",)),
    Layout(dict.fromkeys(_PLS, 1), True),
    Layout({"scalings_": 1}, True),
    Layout({"cluster_centers_": 0}, False),
    Layout({"means_": 0}, False, _MIXTURE),
)
# For these packages and classes of scikit-learn, the layouts list every attribute that `transform`
# and `predict` read, so an aligned model is still consistent.
_KNOWN_PACKAGES = ("decomposition", "cross_decomposition", "discriminant_analysis")
_KNOWN_CLASSES = ("KMeans", "MiniBatchKMeans", "GaussianMixture")
# A model with one of these attributes ranks its components itself, so only their signs are aligned.
_RANKED_BY = ("explained_variance_", "explained_variance_ratio_", "x_weights_", "scalings_")


@dataclass(frozen=True)
class Components:
    """The components of one estimator within the full fit, with which replicates are aligned."""

    path: str  # as in `get_params`; "" is the estimator itself
    layout: Layout
    vectors: Array  # (components, features)

    def align(self, model: Any) -> None:
        """Reorder and negate the components of `model`, in place, to match the full fit's.

        The order is the assignment of least total distance. A component is negated if its inner
        product with its match is negative.
        """
        layout, found = self.layout, self.layout.vectors(model)
        if found.shape != self.vectors.shape or not np.isfinite(found).all():
            return
        order = np.arange(len(found))
        if not any(hasattr(model, name) for name in _RANKED_BY):
            order = linear_sum_assignment(self._distances(found, model))[1]
        signs = np.ones(len(found))
        if layout.has_signs:
            signs[np.einsum("ij,ij->i", found[order], self.vectors) < 0] = -1
        for name, axis in layout.axes.items():
            if (value := vars(model).get(name)) is not None:
                moved = np.moveaxis(value, axis, -1)[..., order] * signs.astype(value.dtype)
                setattr(model, name, np.ascontiguousarray(np.moveaxis(moved, -1, axis)))
        is_tied = getattr(model, "covariance_type", None) == "tied"  # one matrix serves all
        for name in layout.unsigned[: 1 if is_tied else None]:
            if np.shape(vars(model).get(name, 0))[:1] == order.shape:
                setattr(model, name, getattr(model, name)[order])
        if not layout.has_signs and hasattr(model, "labels_"):
            model.labels_ = np.argsort(order)[model.labels_].astype(model.labels_.dtype)

    def _distances(self, found: Array, model: Any) -> Array:
        """Return the cost of matching each of the full fit's components (rows) with each found one.

        It is -|cosine| where signs are arbitrary, and otherwise the squared distance.
        """
        if self.layout.has_signs:
            return np.nan_to_num(-np.abs(1 - cdist(self.vectors, found, "cosine")))
        scale = np.ones(1)
        if np.ndim(getattr(model, "precisions_", 0)) > 1:  # scale by a mixture's own precisions
            is_matrix = getattr(model, "covariance_type", "full") != "diag"
            diagonals = model.precisions_.diagonal(0, -2, -1) if is_matrix else model.precisions_
            scale = np.sqrt(np.atleast_2d(diagonals).mean(axis=0))
        return cdist(self.vectors * scale, found * scale, "sqeuclidean")


def find_components(parts: Unwrapped, is_pipeline: bool, statistic: Any) -> tuple[Components, ...]:
    """Find the components of every estimator that a replicate refits.

    Their paths start from `parts.whole` if the pipeline is refitted, and otherwise from the model.
    """
    root = parts.whole if is_pipeline else parts.model
    found = (
        _components(path.removeprefix("__"), part, statistic if part is parts.model else None)
        for path, part in _walk("", root)
    )
    return tuple(components for components in found if components is not None)


def _walk(path: str, fitted: Any) -> Iterator[tuple[str, Any]]:
    """Yield a fitted estimator and all those nested in it, with their paths, unless frozen."""
    if isinstance(fitted, FrozenEstimator):
        return
    yield path, fitted
    if isinstance(fitted, TransformedTargetRegressor) and fitted.regressor is not None:
        yield from _walk(f"{path}__regressor", fitted.regressor_)
    if isinstance(fitted, Pipeline | ColumnTransformer | FeatureUnion):
        for attribute in ("steps", "transformers_", "transformer_list"):
            for name, inner, *_ in getattr(fitted, attribute, ()):
                yield from _walk(f"{path}__{name}", inner)


def _components(path: str, model: Any, statistic: Any) -> Components | None:
    """Return the components of one estimator, or None if it has none that are safe to align.

    An unknown class is aligned only if `statistic` names one of the layout's attributes, because
    its methods may rely on attributes that alignment would miss.
    """
    is_known = any(
        kind.__module__.startswith("sklearn.")
        and (kind.__module__.split(".")[1] in _KNOWN_PACKAGES or kind.__name__ in _KNOWN_CLASSES)
        for kind in type(model).__mro__
    )
    for layout in _LAYOUTS:
        value = getattr(model, next(iter(layout.axes)), None)
        is_tracked = isinstance(statistic, str) and statistic in (*layout.axes, *layout.unsigned)
        has_own_labels = not layout.has_signs and hasattr(model, "classes_")
        is_matrix = isinstance(value, np.ndarray) and value.ndim == 2
        if is_matrix and (is_known or is_tracked) and not has_own_labels:
            return Components(path, layout, layout.vectors(model))
    return None


def align_when_fitted(unfitted: Any, all_components: tuple[Components, ...]) -> None:
    """Make the parts of a fresh copy align themselves, before any later step sees their output."""
    for components in all_components:
        part = fitting.all_settings(unfitted)[components.path] if components.path else unfitted
        part.__class__ = _aligning(type(part), components)


def _aligning(kind: type[Any], components: Components) -> type:
    """Return a subclass of `kind` that aligns its components at the end of `fit`.

    A method set on the instance wouldn't do, because pipelines clone their steps before fitting.
    """

    def fit(self: Any, *args: Any, **kwargs: Any) -> Any:
        self.__class__ = kind
        self.fit(*args, **kwargs)
        components.align(self)
        return self

    def fit_transform(self: Any, X: Any, y: Any = None, **kwargs: Any) -> Any:
        return fit(self, X, y, **kwargs).transform(X)

    methods = {"fit": wraps(kind.fit)(fit), "fit_transform": fit_transform}
    return type(kind.__name__, (kind,), {"__module__": kind.__module__, **methods})
