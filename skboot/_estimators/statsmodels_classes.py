"""What sets statsmodels' model classes apart: their arguments, their y and their parameters.

Classes are listed by name, so that importing skboot doesn't import statsmodels.
"""

import inspect
from typing import Any

import numpy as np

from skboot._typing import Array

ORDERED = ("OrderedModel", "OrdinalGEE")
WITH_LEVELS = (*ORDERED, "MNLogit", "ConditionalMNLogit")  # y is a label, and not a number
BINARY = ("Logit", "Probit")  # y is a number, or one of two labels
WITHOUT_CONSTANT = (*ORDERED, "PHReg", "_ConditionalModel")
WITH_NUISANCE = (*ORDERED, "HurdleCountModel", "GenericZeroInflated")

_READS_ORDER = (
    "it reads the order of the rows, which resampling destroys. For a time series, put the lags "
    "in X, and use OLS with BootstrapSE(block_size='auto')"
)
_NO_REGRESSION = (
    "it doesn't give one coefficient for each column of X. Fit it inside a StatisticEstimator, "
    "whose function returns the values that you need"
)
_REFUSED = {
    "TimeSeriesModel": _READS_ORDER,
    "RollingWLS": _READS_ORDER,
    "LocalProjections": _READS_ORDER,
    "NominalGEE": "its equations can't be told apart. Use MNLogit, with the groups as clusters",
    "GLMGam": "its smoother holds rows of its own. Use SplineTransformer before a GLM",
    "_BayesMixedGLM": _NO_REGRESSION,
    "_DimReductionRegression": _NO_REGRESSION,
    "_MultivariateOLS": _NO_REGRESSION,
    "CanCorr": _NO_REGRESSION,
    "MANOVA": _NO_REGRESSION,
    "ProcessMLE": _NO_REGRESSION,
}


def is_a(model_class: type, *names: str) -> bool:
    return any(base.__name__ in names for base in model_class.__mro__)


def check_class(model_class: Any) -> None:
    """Refuse a class that isn't a regression of y on X whose rows can be resampled."""
    if not inspect.isclass(model_class):
        raise ValueError(
            "model must be a statsmodels model class, such as sm.OLS without brackets, not "
            f"{model_class!r:.80}."
        )
    if is_a(model_class, "RecursiveLS"):  # whose last estimate is least squares, in any order
        return
    for name, reason in _REFUSED.items():
        if is_a(model_class, name):
            raise _refusal(model_class, reason)
    if model_class.__module__.startswith("statsmodels.") and not (
        is_a(model_class, "Model") and "exog" in list(inspect.signature(model_class).parameters)[:2]
    ):
        raise _refusal(model_class, _NO_REGRESSION)


def check_model(model: Any) -> None:
    """Refuse a model whose settings make it read the order of the rows."""
    if is_a(type(model), "GLSAR") and np.any(model.rho):
        raise _refusal(type(model), _READS_ORDER)


def _refusal(model_class: type, reason: str) -> ValueError:
    return ValueError(f"StatsmodelsEstimator can't serve {model_class.__name__}: {reason}.")


def start_of_coefficients(model: Any, endog: Array, exog: Array) -> int:
    """Return the position among the fitted model's parameters of the first column's coefficient.

    It is found by the names that statsmodels gives the columns and the parameters. A user's own
    class that lacks those names is taken to list the coefficients first.
    """
    from statsmodels.base.model import Model

    columns = Model(endog, exog, hasconst=False).exog_names
    names = list(getattr(model, "exog_names", None) or ())
    for start in range(len(names)):
        if names[start : start + len(columns)] == columns:
            return start
    if type(model).__module__.startswith("statsmodels."):
        raise _refusal(type(model), _NO_REGRESSION)
    return 0


def fit_defaults(model: Any) -> dict[str, Any]:
    """Return the arguments of the model's `fit` that differ from statsmodels' own defaults."""
    defaults: dict[str, Any] = {}
    if "disp" in inspect.signature(model.fit).parameters:
        defaults["disp"] = False
    if is_a(type(model), "OrderedModel"):  # Nelder-Mead stops short of the optimum
        defaults["method"] = "bfgs"
    if is_a(type(model), "ConditionalMNLogit"):  # which would start at random
        defaults["start_params"] = np.zeros(model.exog.shape[1] * (model.k_cat - 1))
    return defaults


def silent_fault(model: Any, results: Any) -> str | None:
    """What went wrong in a GLM's fit, as a clause. statsmodels gives no warning of these."""
    if not is_a(type(model), "GLM"):
        return None
    if not getattr(results, "converged", True):
        return "didn't converge"
    is_impossible = not is_a(type(model.family), "Gaussian") and (results.mu < 0).any()
    return "predicts a negative mean, which its family can't have" if is_impossible else None


def arguments_of(model_class: type) -> set[str]:
    hidden = {"groups"} if is_a(model_class, "_ConditionalModel") else set()  # in its **kwargs
    return {*inspect.signature(model_class).parameters, *hidden}


def needs_groups(model_class: type) -> bool:
    parameter = inspect.signature(model_class).parameters.get("groups")
    is_required = parameter is not None and parameter.default is parameter.empty
    return is_required or is_a(model_class, "_ConditionalModel")


def weight_argument(model_class: Any) -> str | None:
    """Return the class's name for frequency weights, or None if it doesn't honour any."""
    import statsmodels.api as sm

    if model_class is sm.GLM:
        return "freq_weights"
    return "weights" if model_class is sm.OLS or model_class is sm.WLS else None
