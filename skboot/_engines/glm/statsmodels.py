"""Read a statsmodels model as a GLM, where its class and settings allow that."""

from typing import Any

import numpy as np

from skboot._data.rows import Rows
from skboot._engines.glm import families
from skboot._estimators.statsmodels_model import StatsmodelsEstimator
from skboot._typing import Array

# The classes that are a GLM of one family and link, by statsmodels' names for those.
_FAMILY_AND_LINK_OF_CLASS = {
    "OLS": ("Gaussian", "Identity"),
    "WLS": ("Gaussian", "Identity"),
    "Logit": ("Binomial", "Logit"),
    "Probit": ("Binomial", "Probit"),
    "Poisson": ("Poisson", "Log"),
}
_VARIANCE_POWER_OF_FAMILY = {"Gaussian": 0.0, "Poisson": 1.0, "Gamma": 2.0, "InverseGaussian": 3.0}
_BINOMIAL_OF_LINK = {"Logit": families.Binomial, "Probit": families.Probit}
_HARMLESS_MODEL_SETTINGS = {"family", "hasconst", "check_rank"}


def family_of_statsmodels(estimator: Any, rows: Rows) -> families.Family | None:
    """Return the family of a `StatsmodelsEstimator`, or None if the batched engine has none."""
    if type(estimator) is not StatsmodelsEstimator or rows.y is None:
        return None
    settings, name = estimator.model_kwargs or {}, _name_in_statsmodels(estimator.model)
    by_row = set(getattr(estimator, "_shapes", ())) - set(estimator._weight_arguments())
    if not (
        settings.keys() <= _HARMLESS_MODEL_SETTINGS
        and by_row == rows.fit_params.keys() <= {"offset", "exposure"}
    ):
        return None
    own = settings.get("family")
    if name != "GLM":
        family, link = _FAMILY_AND_LINK_OF_CLASS.get(name, ("", ""))
    elif own is None:
        family, link = _FAMILY_AND_LINK_OF_CLASS["OLS"]
    else:
        family, link = _name_in_statsmodels(type(own)), _name_in_statsmodels(type(own.link))
    if family == "Binomial" and link in _BINOMIAL_OF_LINK:
        classes = _classes(estimator, rows)
        # On shares, the class Probit solves other equations than a GLM with its link does.
        is_served = name != "Probit" if classes is None else classes.size == 2
        return _BINOMIAL_OF_LINK[link](classes) if is_served else None
    power = getattr(own, "var_power", None) if family == "Tweedie" else None
    power = _VARIANCE_POWER_OF_FAMILY.get(family, power)
    if power is None or link not in ("Log", "Identity"):
        return None
    return families.Tweedie(power, link == "Log") if power or link == "Log" else families.Gaussian()


def _name_in_statsmodels(kind: type) -> str:
    """Empty for a user's subclass, which may fit something else."""
    return kind.__name__ if kind.__module__.startswith("statsmodels.") else ""


def _classes(estimator: StatsmodelsEstimator, rows: Rows) -> Array | None:
    """The labels of failure and success, or None if y holds shares."""
    assert rows.y is not None
    if hasattr(estimator, "_labels"):
        return np.array(estimator._labels, dtype=object)
    return np.array([0, 1]) if ((rows.y == 0) | (rows.y == 1)).all() else None
