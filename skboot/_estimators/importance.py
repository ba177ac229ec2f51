"""A fitted model's permutation importances, as an estimator."""

import copy
from collections.abc import Iterator
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.metrics import get_scorer

from skboot._data import containers
from skboot._estimators import predictions
from skboot._estimators.held_out import JudgesModels
from skboot._estimators.predictions import GROUP, field, packed
from skboot._estimators.scorers import metrics_of, scores_of, takes_weights
from skboot._estimators.shuffling import (
    Formula,
    Responses,
    choose_donors,
    formula_of,
    row_values,
    shuffled,
    table_of_pairs,
)
from skboot._own_estimator import Sampled
from skboot._typing import Array
from skboot._warnings import Finding, list_names
from skboot._wrapped.fitting import copy_if_overwritten

VALUES = "values"  # the field (importances,) whose weighted means are the importances


class ImportanceEstimator(JudgesModels):
    """A fitted model's permutation importances on held-out rows.

    A column's importance is how much the score falls when that column is shuffled. `BootstrapSE`
    resamples the rows, so its SEs show how the importances would vary with other test rows and
    other shuffles. The model is held fixed. With `sample_weight`, a row that receives another
    row's value counts with the product of both rows' weights.

    Parameters
    ----------
    model : fitted estimator
        It is never refitted or copied, not even by `clone`.
    scoring : str, callable, list, dict or None, default=None
        As for `ScoreEstimator`. A scorer may use nothing but the model's predictions.
    n_repeats : int, default=5
        How many times each column is shuffled.
    random_state : int, RandomState, Generator or None, default=None
        The seed of the shuffles. None means that of `BootstrapSE`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_scores * n_columns,)
        The importances. `BootstrapSE` names them by column, or `metric:column` for several metrics.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> X = np.random.default_rng(0).normal(size=(5000, 2))
    >>> line = LinearRegression().fit(X, X @ [3.0, 1.0])
    >>> ImportanceEstimator(line, "r2", random_state=0).fit(X, X @ [3.0, 1.0]).coef_.round(1)
    array([1.8, 0.2])
    """

    _why_all_rows = "Shuffling a column"
    _n_columns: int
    _full_scores: Array | None  # the importances in the data; None if the table holds `VALUES`

    def __init__(
        self, model: Any, scoring: Any = None, n_repeats: int = 5, random_state: Any = None
    ) -> None:
        self.model = model
        self.scoring = scoring
        self.n_repeats = n_repeats
        self.random_state = random_state

    def _given_models(self) -> list[tuple[str | None, Any]]:
        return [(None, self.model)]

    def _scorers(self) -> dict[str, Any]:
        return {name: get_scorer(m) for name, m in metrics_of(self.scoring, self.model).items()}

    @property
    def _takes_weights(self) -> bool:
        return all(takes_weights(scorer, self.model) for scorer in self._scorers().values())

    def _prepare(self, X: Any, y: Any, sampled: Sampled) -> Any:
        self._check_models(X, y)
        if not isinstance(self.n_repeats, Integral) or self.n_repeats < 1:
            raise ValueError(f"n_repeats must be a positive integer, not {self.n_repeats!r}.")
        if containers.is_frame(X):
            X = self._input_of(self.model, X)
        elif sparse.issparse(X) or (X := np.array(X)).ndim != 2:  # a copy, to shuffle in place
            raise ValueError("To shuffle its columns, X must be a data frame or a dense matrix.")
        y, seed = containers.as_target(y), copy.deepcopy(self.random_state)
        if isinstance(seed, np.random.RandomState):
            seed = seed.randint(2**31)
        weights = np.ones(len(X)) if sampled.weights is None else sampled.weights
        rng = sampled.rng if seed is None else np.random.default_rng(seed)
        donors, own = choose_donors(weights, self.n_repeats, rng), self._predictions(X, y)
        table = packed({GROUP: self._groups(X)} | {field("own", k): v for k, v in own.items()})
        scores = self._scores(table, "own", y, sampled.weights)
        self._n_columns, self._full_scores, self._cautions = X.shape[1], None, ()
        columns = containers.table_columns(X) or [f"x{i}" for i in range(X.shape[1])]
        self._keys = [f"{k}:" * (len(scores) > 1) + str(c) for k in scores for c in columns]

        def variants(position: int) -> Iterator[Responses]:
            for rows in shuffled(X, position, donors):
                rows = copy_if_overwritten(rows, self.model)
                yield {name: np.array(getattr(self.model, name)(rows)) for name in own}

        if formulas := self._formulas(y, weights, own, list(scores.values())):
            clusters = sampled.clusters[0] if sampled.clusters else None
            values = row_values(
                formulas, own, map(variants, range(X.shape[1])), donors, weights, clusters
            )
            return packed({GROUP: table[GROUP], VALUES: values})
        table = table_of_pairs(own, map(variants, range(X.shape[1])), donors, y, weights)
        self._full_scores = self._mean_falls(table, "", y, sampled.weights)
        self._cautions = ((None, _COUNTED_TWICE),)
        return table

    def _predictions(self, X: Any, y: Array | None) -> Responses:
        rows, scorers = copy_if_overwritten(X, self.model), list(self._scorers().values())
        if (made := predictions.responses(self.model, scorers, rows, y, len(X))) is None:
            for scorer in scorers:
                scorer(self.model, rows, y)  # which raises, if the fault is the model's
            raise ValueError(f"For importances, {predictions.ONLY_PREDICTIONS}")
        return made

    def _scores(self, table: Array, position: str, y: Any, weights: Any) -> dict[str, float]:
        found: dict[str, float] = {}
        for entry, scorer in self._scorers().items():
            found |= scores_of(entry, scorer, self.model, position, table, y, weights)
        return found

    def _formulas(
        self, y: Any, weights: Array, own: Responses, scores: list[float]
    ) -> list[Formula]:
        """One for each metric, or none unless all are known and give scikit-learn's scores."""
        names = list(metrics_of(self.scoring, self.model).values())
        if y is None or y.size != len(y) or not all(isinstance(name, str) for name in names):
            return []
        classes = np.asarray(self.model.classes_) if hasattr(self.model, "classes_") else None
        found = [formula_of(name, classes, y.ravel(), own) for name in names]
        formulas = [formula for formula in found if formula]
        is_complete = len(formulas) == len(scores)
        return formulas * (
            is_complete and np.allclose([f(own, weights)[0] for f in formulas], scores, atol=1e-6)
        )

    def _mean_falls(self, table: Array, of: str, y: Any, weights: Any) -> Array:
        """The importances (scores, columns) of the rows, or of the rows that they gave to."""
        falls = []
        for repeat in range(self.n_repeats):
            if of:
                y = None if y is None else table[f"{repeat} y"]
            own = None if weights is None else weights * table[f"{repeat} weight{of}"]
            names = [f"{repeat} own{of}" if of else "own"]
            names += [f"{repeat} {column}{of}" for column in range(self._n_columns)]
            before, *after = (list(self._scores(table, name, y, own).values()) for name in names)
            falls.append(np.subtract(before, after).T)
        return np.asarray(np.mean(falls, axis=0))

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Compute the importances on these rows."""
        table, y, weights = self._table(X, y, sample_weight)
        if self._full_scores is None:
            self.coef_ = np.average(table[VALUES], axis=0, weights=weights)
            self._is_unused = ~table[VALUES].any(axis=0)
            return self
        falls = [self._mean_falls(table, of, y, weights) for of in ("", " given")]
        self.coef_ = np.ravel(sum(falls) - self._full_scores)
        self._is_unused = np.zeros(self.coef_.size, dtype=bool)
        return self

    def _findings(self) -> Iterator[Finding]:
        yield from super()._findings()
        if self._is_unused.any():
            yield Finding(
                None,
                f"Shuffling {list_names(self._keys or [], self._is_unused)} changed no row's "
                "score, so these importances are 0 and have no SE. To compare another column "
                "with them, test it against zero.",
                unknown=self._is_unused,
            )


_COUNTED_TWICE = (
    "With this scorer, the SEs count the noise of the shuffles twice, which makes some of them "
    "too large: by up to a quarter with n_repeats=5. More repeats lessen that."
)
