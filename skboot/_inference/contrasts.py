"""Linear hypotheses, parsed by patsy and tested by statsmodels."""

import re
from types import SimpleNamespace
from typing import Any

import numpy as np

from skboot._inference.estimates import Estimates, warn_of_unknown
from skboot._typing import Array
from skboot._warnings import list_names


def t_test(estimates: Estimates, hypotheses: Any) -> Any:
    matrix, targets = parse(hypotheses, estimates.names)
    variances = estimates.variances_of(matrix)
    warn_of_unknown("contrasts", variances)
    effects = matrix @ estimates.values
    # One row at a time needs no covariances; a NaN would spread through their product.
    results = _results(effects, np.diag(np.nan_to_num(variances, nan=1.0)), estimates)
    test = results.t_test((np.eye(len(matrix)), targets))
    unknown = np.isnan(variances)
    for name in ("sd", "tvalue", "statistic", "pvalue"):
        value = np.asarray(getattr(test, name))
        setattr(test, name, np.where(unknown.reshape(value.shape), np.nan, value))
    return test


def wald_test(estimates: Estimates, hypotheses: Any) -> Any:
    matrix, targets = parse(hypotheses, estimates.names)
    variances = estimates.variances_of(matrix)
    if np.isnan(variances).any():
        involved = np.count_nonzero(matrix[np.isnan(variances)], axis=0)
        raise ValueError(
            f"The hypothesis on {list_names(estimates.names, involved)} can't be tested: the data "
            "don't identify it, or it has no SE. Among a full set of dummies, test differences."
        )
    # In units of their SEs, so that statsmodels' rank check doesn't mistake scale for rank.
    spread = np.sqrt(variances)
    scaled = matrix / spread[:, None]
    results = _results(
        scaled @ estimates.values,
        scaled @ np.nan_to_num(estimates.covariance) @ scaled.T,
        estimates,
    )
    return results.wald_test((np.eye(len(matrix)), targets / spread), scalar=True)


def _results(effects: Array, covariance: Array, estimates: Estimates) -> Any:
    from statsmodels.base.model import LikelihoodModelResults

    names = [f"c{i}" for i in range(effects.size)]
    model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
    freedom = estimates.degrees_of_freedom
    results = LikelihoodModelResults(model, effects, covariance, use_t=freedom is not None)
    results.df_resid = np.inf if freedom is None else freedom
    return results


def parse(hypotheses: Any, names: list[str]) -> tuple[Array, Array]:
    """The matrix and the right-hand sides. Names are swapped for plain ones, so any will do."""
    from patsy import DesignInfo, PatsyError

    plain = [f"b{i}_" for i in range(len(names))]
    longest_first = sorted(set(names), key=len, reverse=True)
    pattern = re.compile(r"(?<![\w.])(?:" + "|".join(map(re.escape, longest_first)) + r")(?![\w.])")

    def swap(match: re.Match[str]) -> str:
        if names.count(match[0]) > 1:
            raise ValueError(f"Several parameters are named {match[0]!r}; use a matrix instead.")
        return plain[names.index(match[0])]

    constraints: Any = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    if hasattr(constraints, "columns"):
        constraints = np.asarray(constraints)
    elif np.iterable(constraints) and all(isinstance(text, str) for text in constraints):
        constraints = [pattern.sub(swap, text) for text in constraints]
    try:
        parsed = DesignInfo(plain).linear_constraint(constraints)
    except (PatsyError, ValueError) as error:
        raise ValueError(
            f"Can't read the hypothesis {hypotheses!r:.200}: {getattr(error, 'message', error)}. "
            f"Give linear constraints on {list_names(names, [True] * len(names))}, or a matrix "
            f"with {len(names)} columns."
        ) from None
    return parsed.coefs, parsed.constants.ravel()
