"""Read from an estimator's settings whether it shrinks or selects its coefficients."""

from typing import Any

import numpy as np
from sklearn import linear_model

from skboot._wrapped.fitting import settings_named


def logistic_penalty(estimator: Any) -> str | None:
    """Return the kind of a logistic regression's penalty, such as "l2", or None if it has none.

    The deprecated setting `penalty` overrides `l1_ratio` when it is given. Without it, any positive
    `l1_ratio` is reported as "l1".
    """
    penalty = getattr(estimator, "penalty", "deprecated")
    if penalty is None or np.inf == estimator.C:
        return None
    if penalty != "deprecated":
        return penalty
    return "l1" if estimator.l1_ratio else "l2"


def has_l1_penalty(model: Any) -> bool:
    """Tell whether the fit can set coefficients to zero, by an L1 penalty or by selection."""
    if isinstance(model, linear_model.LogisticRegression):
        return logistic_penalty(model) in ("l1", "elasticnet")
    if isinstance(model, linear_model.ElasticNet):
        return bool(model.alpha and model.l1_ratio)
    if isinstance(model, linear_model.QuantileRegressor | linear_model.LassoLars):
        return bool(model.alpha)
    if type(model) is linear_model.Lars:
        return not model.coef_.all()
    selectors = (
        linear_model.OrthogonalMatchingPursuit,
        linear_model.ARDRegression,
    )
    return isinstance(model, selectors) or getattr(model, "penalty", None) in ("l1", "elasticnet")


def has_penalty(model: Any) -> bool:
    if isinstance(model, linear_model.LogisticRegression):
        return logistic_penalty(model) is not None
    strengths = settings_named(model, "alpha", "C").values()
    is_set = any(np.any(value) and np.all(value != np.inf) for value in strengths)
    return is_set and getattr(model, "penalty", "l2") is not None
