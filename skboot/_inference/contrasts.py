"""Linear hypotheses, parsed by patsy and tested by statsmodels."""

import re
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from skboot._inference.estimates import Estimates, warn_of_unknown
from skboot._inference.spread import Spread
from skboot._inference.wild import Wild
from skboot._typing import Array
from skboot._warnings import list_names

# A hypothesis is cut short after this many terms. It is a judgement of what fits in a table's row.
_MOST_TERMS_SHOWN = 6


def t_test(estimates: Estimates, hypotheses: Any, wild: Wild | None) -> Any:
    """Test each row of Rθ = q separately, and return statsmodels' results with labelled rows.

    A contrast that isn't identified gets NaN. With `wild`, the SEs are CV1's, and the p-values and
    intervals come from the wild cluster bootstrap.
    """
    from skboot._inference.labelled import LabelledResults  # statsmodels is slow to import

    matrix, targets = parse(hypotheses, estimates.names)
    variances = estimates.variances_of(matrix)
    warn_of_unknown("contrasts", variances)
    effects = matrix @ estimates.values
    freedom = estimates.spread.freedom(matrix)
    if wild is not None:
        variances = np.where(np.isnan(variances), np.nan, np.diag(wild.covariance(matrix)))
    # Separate tests need no covariances. A NaN would spread to other rows in statsmodels' matrix
    # products, so it is passed as 1 and restored below.
    results = _results(effects, np.diag(np.nan_to_num(variances, nan=1.0)), freedom)
    test = results.t_test((np.eye(len(matrix)), targets))
    unknown = np.isnan(variances)
    if wild is not None:
        rows = zip(matrix, effects - targets, unknown, strict=True)
        found = [
            np.nan if lost else wild.p_value(row[None], np.array([gap])) for row, gap, lost in rows
        ]
        test.pvalue = np.reshape(found, np.shape(test.pvalue))
        test.conf_int = partial(wild.intervals, matrix, np.where(unknown, np.nan, effects))
    for name in ("sd", "tvalue", "statistic", "pvalue"):
        value = np.asarray(getattr(test, name))
        setattr(test, name, np.where(unknown.reshape(value.shape), np.nan, value))
    labelled = LabelledResults.__new__(LabelledResults)
    hypotheses = [_spell(*row, estimates.names) for row in zip(matrix, targets, strict=True)]
    labelled.__dict__.update(vars(test), hypotheses=hypotheses)
    return labelled


def _spell(factors: Array, target: float, names: list[str]) -> str:
    """Write one hypothesis as text, such as "x0 - 2 * x1 = 0"."""
    terms = [
        f"{'-' if factor < 0 else '+'} {f'{abs(factor):g} * ' * (abs(factor) != 1)}{name}"
        for factor, name in zip(factors.tolist(), names, strict=True)
        if factor
    ]
    shown = " ".join(terms[:_MOST_TERMS_SHOWN]) + " + ..." * (len(terms) > _MOST_TERMS_SHOWN)
    return f"{shown.removeprefix('+ ') or 0} = {target + 0:g}"


def wald_test(estimates: Estimates, hypotheses: Any, wild: Wild | None) -> Any:
    """Test all rows of Rθ = q jointly. With `wild`, the p-value is the wild cluster bootstrap's."""
    matrix, targets = parse(hypotheses, estimates.names)
    variances = estimates.variances_of(matrix)
    if np.isnan(variances).any():
        involved = np.count_nonzero(matrix[np.isnan(variances)], axis=0)
        raise ValueError(
            f"The hypothesis on {list_names(estimates.names, involved)} can't be tested: the data "
            "don't identify it, or it has no SE. Among a full set of dummies, test differences."
        )
    # Each contrast is divided by its SE, or statsmodels would take unequal scales for a low rank.
    spread = np.sqrt(variances)
    scaled = matrix / spread[:, None]
    effects, targets = scaled @ estimates.values, targets / spread
    if len(matrix) > (count := estimates.spread.ways[0].replicates_freedom) and wild is None:
        raise ValueError(
            f"{count:.0f} replicates can't test {len(matrix)} restrictions at once. Raise "
            "time_budget or the number of replicates."
        )
    covariance, freedom = _joint(estimates.spread, scaled)
    results = _results(effects, covariance if wild is None else wild.covariance(scaled), freedom)
    test = results.wald_test((np.eye(len(matrix)), targets), scalar=True)
    if wild is not None:
        test.pvalue = np.float64(wild.p_value(scaled, effects - targets))
    return test


def _joint(spread: Spread, contrasts: Array) -> tuple[Array, Array]:
    """Return the covariance of the contrasts, and the denominator degrees of freedom of F.

    Let v be the harmonic mean of the contrasts' degrees of freedom, and q their rank. Hotelling's
    statistic is v / (v - q + 1) times an F with v - q + 1 degrees of freedom, so the covariance is
    multiplied by that factor. If v comes only from the number of units, as in the plain bootstrap,
    the usual F with v is kept.
    """
    way, rank = spread.ways[0], np.linalg.matrix_rank(contrasts)
    covariance = spread.covariance(contrasts)
    if way.adjustment is not None and len(spread.ways) == 1:
        # All contrasts share one factor of Hansen's adjustment, so that the test doesn't depend on
        # how the hypothesis is written.
        padded = way.padded(contrasts)
        raw = padded @ way.covariance @ padded.T
        contrasts = way.adjustment.independent(padded)
        covariance = raw / way.adjustment.inflation(contrasts).mean()
    with np.errstate(divide="ignore"):
        freedom = 1 / np.mean(1 / spread.freedom(contrasts), keepdims=True)
    is_plain = way.carriers is None and not way.is_jackknife and np.isinf(way.replicates_freedom)
    if np.isinf(freedom).all() or is_plain:
        return covariance, freedom
    reduced = np.maximum(freedom - rank + 1, 1)
    return covariance * freedom / reduced, reduced


def _results(effects: Array, covariance: Array, freedom: Array) -> Any:
    """Wrap estimates and their covariance as statsmodels results, in order to use its tests."""
    from statsmodels.base.model import LikelihoodModelResults

    names = [f"c{i}" for i in range(effects.size)]
    model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
    results = LikelihoodModelResults(model, effects, covariance, use_t=np.isfinite(freedom).any())
    results.df_resid = freedom[0] if (freedom == freedom[0]).all() else freedom
    return results


def parse(hypotheses: Any, names: list[str]) -> tuple[Array, Array]:
    """Return R (hypotheses, params) and q (hypotheses,) of the constraints Rθ = q.

    Parameter names are replaced by plain ones before patsy reads the text, so they may contain
    spaces or operators.
    """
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
