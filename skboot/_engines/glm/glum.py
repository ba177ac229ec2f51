"""Read glum's regressor as a GLM, where its settings allow that."""

from typing import Any

import numpy as np

from skboot._data.rows import Rows
from skboot._engines.glm import families

_GLUM_TWEEDIE_POWERS = {"poisson": 1.0, "gamma": 2.0}
# Any of these settings changes the loss or constrains its minimum.
_UNMODELLED_GLUM_SETTINGS = (
    *("formula", "lower_bounds", "upper_bounds", "A_ineq", "b_ineq", "monotonic_constraints"),
    *("alphas", "min_alpha"),
)


def family_of_glum(estimator: Any, rows: Rows) -> families.Family | None:
    """Return the family of a glum regressor, or None if the batched engine can't model it.

    It must be unpenalised and unconstrained, and have its default link. The columns of `rows.X`
    must be those of its coefficients, which for a categorical column are its dummies.
    """
    kind = type(estimator)
    if (kind.__module__.partition(".")[0], kind.__name__) != ("glum", "GeneralizedLinearRegressor"):
        return None
    settings, y = estimator.get_params(), rows.y
    dtypes = getattr(rows.native, "dtypes", ())
    is_plain = (
        all(settings.get(name) is None for name in _UNMODELLED_GLUM_SETTINGS)
        and not (np.any(settings["alpha"]) or settings["alpha_search"] or rows.fit_params)
        and settings["link"] == "auto"
        and isinstance(settings["family"], str)
        and np.shape(estimator.coef_) == rows.X.shape[1:]
        and (
            all(getattr(t, "kind", "O") in "fiub" for t in dtypes) or _has_dummies(estimator, rows)
        )
    )
    if not is_plain or y is None:
        return None
    if settings["family"] == "binomial":
        return families.Binomial(np.array([0, 1])) if ((y == 0) | (y == 1)).all() else None
    if settings["family"] in _GLUM_TWEEDIE_POWERS:
        return families.Tweedie(_GLUM_TWEEDIE_POWERS[settings["family"]], log_link=True)
    return families.Gaussian() if settings["family"] in ("normal", "gaussian") else None


def _has_dummies(estimator: Any, rows: Rows) -> bool:
    predictor = rows.X @ estimator.coef_ + estimator.intercept_
    return np.allclose(estimator.linear_predictor(rows.native), predictor, rtol=1e-9, atol=1e-12)
