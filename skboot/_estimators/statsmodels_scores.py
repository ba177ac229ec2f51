"""Each row's score, the gradient of its log-likelihood, from a statsmodels model class."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from skboot._estimators.statsmodels_classes import is_a
from skboot._typing import Array


def has_row_scores(model_class: type) -> bool:
    """Whether `fit` finds a root of the sum of `score_obs`, whose rows are independent.

    A user's subclass may add a penalty, which those scores would lack.
    """
    is_own = model_class.__module__.startswith("statsmodels.")
    return is_own and is_a(model_class, "DiscreteModel", "GenericLikelihoodModel", "GLM")


def dispersion_positions(model: Any) -> list[int]:
    """The parameters that mustn't cross 0. A fit stops there, but the scores' formulas go on."""
    names = getattr(model, "exog_names", None) or ()
    return [position for position, name in enumerate(names) if name.endswith("alpha")]


def score_function(
    model_class: type, endog: Array, exog: Array, arguments: dict[str, Any], scale: float
) -> Callable[[Array], Array]:
    """Return the model's `score_obs` for these rows, or a faster equal of it.

    `arguments` are the class's further ones, and `scale` is that of a GLM's full fit. Two classes
    differentiate numerically, which is 10 to 40 times as slow as a formula.
    """
    from statsmodels.discrete.discrete_model import NegativeBinomial, NegativeBinomialP

    arguments = copy.copy(arguments)
    if model_class is NegativeBinomial:
        variant = arguments.pop("loglike_method", None)
        model_class, arguments["p"] = NegativeBinomialP, 1 if variant == "nb1" else 2
        if variant == "geometric":  # whose dispersion is 1
            with_dispersion = model_class(endog, exog, **arguments).score_obs
            return lambda params: with_dispersion(np.r_[params, 1.0])[:, :-1]
    if is_a(model_class, "OrderedModel"):  # which would refuse rows in which a column is constant
        return partial(_ordered_scores, model_class(endog, exog, **arguments | {"hasconst": False}))
    if is_a(model_class, "HurdleCountModel"):  # whose first equation lists the rows of zeros first
        order = np.argsort(endog != 0, kind="stable")
        return _of_rows(order, model_class, endog, exog, arguments)
    if is_a(model_class, "TruncatedLFGeneric"):  # which leaves out the rows below its limit
        kept = np.flatnonzero(endog > arguments.get("truncation", 0))
        return _of_rows(kept, model_class, endog, exog, arguments)
    scores = model_class(endog, exog, **arguments).score_obs
    return partial(scores, scale=scale) if is_a(model_class, "GLM") else scores


def _of_rows(
    rows: Array, model_class: type, endog: Array, exog: Array, arguments: dict[str, Any]
) -> Callable[[Array], Array]:
    """Give the model only these rows, in this order. Any others get a score of 0."""
    by_row = {name: v[rows] for name, v in arguments.items() if np.shape(v)[:1] == endog.shape}
    model = model_class(endog[rows], exog[rows], **arguments | by_row)

    def scores(params: Array) -> Array:
        found = np.zeros((endog.size, params.size))
        found[rows] = model.score_obs(params)
        return found

    return scores


def _ordered_scores(model: Any, params: Array) -> Array:
    """A row of level k has the likelihood F(c_k - xb) - F(c_(k-1) - xb), for cut points c.

    The parameters are b, the first cut point, and the logs of the gaps between the cut points.
    """
    width, level = model.exog.shape[1], model.endog
    predictor = model.exog @ params[:width] + (0 if model.offset is None else model.offset)
    bounds = model.transform_threshold_params(params)[[level, level + 1]] - predictor
    lower, upper = np.nan_to_num(model.pdf(bounds)) / model.prob(*bounds)
    by_shift = upper - lower  # the score for moving both cut points
    # The parameter j moves the cut points from the j-th on.
    cuts, level = np.arange(params.size - width), level[:, None]
    by_cut = upper[:, None] * (cuts <= level) - lower[:, None] * (cuts < level)
    by_cut[:, 1:] *= np.exp(params[width + 1 :])
    return np.hstack([model.exog * -by_shift[:, None], by_cut])
