"""Hand a slow solver uncorrelated columns of one scale, and map its coefficients back.

On dummies and raw units a solver can take ten times the iterations, and still end a good part of
an SE from its optimum. A linear model's fit is the same on any basis of its columns, if its penalty
is negligible.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skboot._data.geometry import Geometry, whiten
from skboot._typing import Array
from skboot._wrapped import fitting

_MANY_ITERATIONS = 40  # a quasi-Newton solver takes under 20 on whitened columns
_WIDEST = 200  # beyond, the product costs as much as those iterations


@dataclass(frozen=True)
class Whitening:
    centre: Array
    basis: Array  # (columns, columns)
    index: Array  # (outputs, 1 + columns): the positions of the parameters

    @classmethod
    def for_model(cls, model: Any, geometry: Geometry, index: Array) -> "Whitening | None":
        """None unless the model took long, and its penalty can be read."""
        settings, iterations = fitting.all_settings(model), getattr(model, "n_iter_", None)
        is_slow = iterations is not None and np.max(iterations) > _MANY_ITERATIONS
        is_known = "alpha" in settings or "C" in settings
        is_suited = geometry.intercept and not geometry.null.size and len(geometry.gram) <= _WIDEST
        if not (is_slow and is_known and is_suited):
            return None
        total = geometry.gram[0, 0]
        basis = whiten(geometry.covariance_sums() / total)[0]
        centre = geometry.centre + geometry.gram[0, 1:] / total
        return cls(centre, basis, index) if basis.shape[0] == basis.shape[1] else None

    def at_strongest(self, template: Any) -> Any:
        """A copy whose penalty holds every whitened direction as it holds the weakest raw one."""
        factor, settings = (
            max(np.linalg.norm(self.basis, 2) ** 2, 4),
            fitting.all_settings(template),
        )
        changed = (
            {"C": settings["C"] / factor}
            if "C" in settings
            else {"alpha": settings["alpha"] * factor}
        )
        return fitting.apply_settings(fitting.fresh_copy(template), changed)

    def columns(self, X: Array) -> Array:
        return (X - self.centre) @ self.basis

    def raw(self, params: Array) -> Array:
        slopes, raw = params[self.index[:, 1:]] @ self.basis.T, np.empty_like(params)
        raw[self.index] = np.column_stack([params[self.index[:, 0]] - slopes @ self.centre, slopes])
        return raw
