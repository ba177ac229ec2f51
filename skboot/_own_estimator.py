"""What skboot's own estimators tell `BootstrapSE` about themselves."""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skboot._typing import Array
from skboot._warnings import Finding


class OwnEstimator:
    """The base of skboot's estimators. Its defaults describe any other estimator.

    Read these members through `described`, never from a user's estimator, which may have
    private attributes of the same names.
    """

    _has_free_coefficients = False  # True if the entries of `coef_` belong to no column of X
    _keys: list[str] | None = None  # the names of such entries
    _why_no_test: str | None = None  # sentences, if a test against zero would mean nothing
    _fault: str | None = None  # what went wrong in the fit, as a clause

    @property
    def _takes_weights(self) -> bool:
        """False if `fit` lists `sample_weight`, but a user's function behind it doesn't."""
        return True

    @property
    def _moves_in_steps(self) -> bool:
        """True if the fit finds thresholds among its rows, so that the jackknife isn't valid."""
        return False

    @property
    def _reads_levels_of_y(self) -> bool:
        """True if the fit depends on the order in which a categorical y declares its levels."""
        return False

    @property
    def _why_no_weights(self) -> str:
        """Sentences to add to the error if `fit` doesn't take `sample_weight`."""
        return ""

    def _findings(self) -> Iterator[Finding]:
        """Notes and warnings on the fit. What they leave `unknown` may be NaN in `coef_`."""
        yield from ()

    def _needed_columns(self) -> list[Any]:
        """The columns of X that it must get even if they are also the clusters or the strata."""
        return []

    def _trials(self, is_counted: bool) -> Array | None:
        """If the coefficients are shares of rows: the effective number of rows behind each.

        `is_counted` says whether a weight stands for that many rows.
        """
        return None

    def _has_binomial_interval(self) -> Array | bool:
        """The mask of the coefficients that get a share's interval, although `_trials` is None."""
        return False

    def _weight_arguments(self) -> tuple[str, ...]:
        """Further arguments of `fit` that act on the estimate as `sample_weight` does."""
        return ()

    def _has_labels_in_y(self) -> bool:
        """True if the fit took y for labels, although the estimator has no `classes_`."""
        return False

    def _dependent_covariance(self) -> str | None:
        """The name of a covariance for dependent rows that the user asked the model itself for."""
        return None

    def _takes_strata(self) -> bool:
        """True if the model has strata of its own, which `BootstrapSE.fit` can't pass on."""
        return False

    def _coefficient_columns(self) -> Array | None:
        """The positions of the columns of X that have a coefficient; None means all."""
        return None

    def _equation_names(self) -> list[str] | None:
        """A name for each row of a two-dimensional `coef_`."""
        return None

    def _nuisance(self) -> dict[str, float]:
        """The parameters besides `intercept_` and `coef_` on which predictions depend."""
        return {}

    def _adopt_coefficients(self) -> None:
        """Update whatever follows from `intercept_` and `coef_`, which have just been replaced."""

    def _ranges(self) -> Array | None:
        """(coefficients, 2): the lowest and the highest value that each can take."""
        return None


@dataclass(frozen=True)
class Sampled:
    """What an estimator may need to know of its rows, to split or shuffle them."""

    weights: Array | None = None
    clusters: tuple[Array, ...] = ()  # each way's codes
    hidden: tuple[Any, ...] = ()  # the columns that it needs, but that no model may be fitted on
    rng: np.random.Generator = field(default_factory=np.random.default_rng)


class ReducesInput(OwnEstimator):
    """An estimator that needs only a few values for each row, such as a model's predictions."""

    @property
    def _why_all_rows(self) -> str | None:
        """The step, if any, that makes a row's values depend on other rows, such as "Shuffling"."""
        return None

    def _prepare(self, X: Any, y: Any, sampled: Sampled) -> Any:
        """Return what `_reduced` does, for all rows. Keep what fits to resamples must share."""
        return self._reduced(X, y)

    def _reduced(self, X: Any, y: Any) -> Any:
        """Those values, which `fit` takes in place of X; or X itself, if `fit` needs more."""
        raise NotImplementedError

    def _models_with_inputs(self, X: Any) -> list[tuple[Any, Any]]:
        """The fitted models that `_reduced` calls, each with what it is given of X."""
        return []


class HasRowScores(OwnEstimator):
    """An estimator that may maximise a sum of its rows' log-likelihoods, and give their gradients.

    Such a fit is described in full by one flat vector of parameters.
    """

    def _has_row_scores(self) -> bool:
        """Whether this fit is of that kind. The other methods serve only if it is."""
        raise NotImplementedError

    def _row_scores(self, X: Array, y: Any, by_row: dict[str, Any]) -> Callable[[Array], Array]:
        """The function from the parameters to these rows' scores, of shape (rows, params)."""
        raise NotImplementedError

    def _all_params(self) -> Array:
        raise NotImplementedError

    def _set_all_params(self, params: Array) -> None:
        raise NotImplementedError

    def _tracked_positions(self) -> Array:
        """The positions of the intercepts, then of `coef_`, and then of those in `_nuisance`."""
        raise NotImplementedError

    def _bounded_positions(self) -> Array:
        """The positions of all but intercepts and `coef_`: those that may have a boundary."""
        raise NotImplementedError


@dataclass(frozen=True)
class WithinRows:
    """The least-squares problem that is left of a model once its fixed effects are removed."""

    fitted: Any  # to X, y and the weights, without an intercept
    X: Any  # a column that the effects explain is 0
    y: Array
    weights: Array | None
    rows: Array  # their positions among the rows that `fit` was given
    n_rows: int  # that it was given
    codes: list[Array]  # each factor's levels in these rows
    n_singletons: int
    n_separated: int
    mu: Array | None  # a Poisson model's means, by whose roots X and y have been multiplied


# While this is set, a model that absorbs factors keeps its `WithinRows` as `_within`.
KEEPS_WITHIN_ROWS = ContextVar("KEEPS_WITHIN_ROWS", default=False)


class AbsorbsFactors(OwnEstimator):
    """An estimator with fixed effects, whose slopes are resampled on its demeaned rows."""

    absorb: Any
    coef_: Array

    def _needed_columns(self) -> list[Any]:
        return [name for key in self.absorb for name in (key if isinstance(key, tuple) else [key])]

    @property
    def _factor_names(self) -> list[str]:
        raise NotImplementedError

    def _lost_without(self, within: WithinRows, is_left: Array) -> Array:
        """(slopes,): those that the effects would explain if only these rows were left."""
        raise NotImplementedError


def described(estimator: Any) -> OwnEstimator:
    """The estimator itself if it is one of skboot's, and otherwise the defaults."""
    return estimator if isinstance(estimator, OwnEstimator) else OwnEstimator()
