"""Give a slow solver uncorrelated columns of unit variance, and map its coefficients back.

On dummies and unscaled columns a solver can take ten times as many iterations, and still stop a
good part of an SE from its optimum. A linear model's fit is the same in any basis of its columns,
if its penalty is negligible.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skboot._data.geometry import Geometry, whiten
from skboot._typing import Array
from skboot._wrapped import fitting

# A quasi-Newton solver takes under 20 iterations on whitened columns, so above twice that,
# whitening should at least halve them.
_ITERATIONS_WORTH_WHITENING = 40
# Whitening n rows of p columns takes n p^2 multiplications, and an iteration 2 n p. At 200 columns
# it therefore counts as 100 iterations, and is unlikely to save more than it costs.
_MOST_COLUMNS_WHITENED = 200


@dataclass(frozen=True)
class Whitening:
    """The change of columns Z = (X - centre) @ basis, which gives Z mean 0 and covariance I."""

    centre: Array
    basis: Array  # (columns, columns)
    index: Array  # (outputs, 1 + columns): where each intercept and slope is in the parameters

    @classmethod
    def for_model(cls, model: Any, geometry: Geometry, index: Array) -> "Whitening | None":
        """Return the whitening of a design, or None if it wouldn't help or can't be checked.

        The full fit must have been slow, and its penalty must be set by `alpha` or `C`. The design
        must have an intercept, full rank, and not too many columns.
        """
        settings, iterations = fitting.all_settings(model), getattr(model, "n_iter_", None)
        is_slow = iterations is not None and np.max(iterations) > _ITERATIONS_WORTH_WHITENING
        is_known = "alpha" in settings or "C" in settings
        is_suited = (
            geometry.intercept
            and not geometry.null.size
            and len(geometry.gram) <= _MOST_COLUMNS_WHITENED
        )
        if not (is_slow and is_known and is_suited):
            return None
        total = geometry.gram[0, 0]
        basis = whiten(geometry.covariance_sums() / total)[0]
        centre = geometry.centre + geometry.gram[0, 1:] / total
        return cls(centre, basis, index) if basis.shape[0] == basis.shape[1] else None

    def with_stronger_penalty(self, template: Any) -> Any:
        """Return a copy with a stronger penalty, to test whether the penalty matters at all.

        On the raw columns, a ridge penalty shrinks most the direction of least variance v.
        Multiplied by 1/v, it shrinks every whitened direction that much. The factor is at least 4,
        so that the copy always differs from the original.
        """
        factor = max(np.linalg.norm(self.basis, 2) ** 2, 4)
        settings = fitting.all_settings(template)
        changed = (
            {"C": settings["C"] / factor}
            if "C" in settings
            else {"alpha": settings["alpha"] * factor}
        )
        return fitting.apply_settings(fitting.fresh_copy(template), changed)

    def columns(self, X: Array) -> Array:
        return (X - self.centre) @ self.basis

    def raw(self, params: Array) -> Array:
        """Convert the parameters of a fit on the whitened columns to those of X itself."""
        slopes, raw = params[self.index[:, 1:]] @ self.basis.T, np.empty_like(params)
        raw[self.index] = np.column_stack([params[self.index[:, 0]] - slopes @ self.centre, slopes])
        return raw
