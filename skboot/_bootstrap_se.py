"""The scikit-learn face: validate, fit, plan, run, publish."""

import time
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from skboot._attributes import fitted_attributes
from skboot._delegation import Delegating
from skboot._formula.syntax import is_formula
from skboot._inference.plot_methods import PlotMethods
from skboot._inference.prediction_methods import PredictionMethods
from skboot._problem.formula import with_formula
from skboot._problem.named_columns import with_named_columns
from skboot._problem.population import with_unsampled_shares
from skboot._problem.problem import FitInputs
from skboot._problem.settings import is_integer, read_settings
from skboot._problem.time_order import with_order_checked
from skboot._resampling.progress import (
    CALLBACK_TASKS_PER_RUN,
    CallbackSupportMixin,
    observing,
    with_callbacks,
)
from skboot._stages import run_stages
from skboot._stored import migrated
from skboot._warnings import BootstrapWarning, Finding


class BootstrapSE(PredictionMethods, PlotMethods, CallbackSupportMixin, Delegating):
    """Standard errors for any estimator, from a subsampling bootstrap tuned to a time budget.

    `fit` fits the estimator once on all rows, and that fit gives the estimates and the predictions.
    It then fits the estimator to many resamples. The spread of those replicates gives the standard
    errors (SEs).

    Parameters
    ----------
    estimator : estimator, default=None
        Any estimator, pipeline or search. None means `LinearRegression()`.
    time_budget : float or None, default=10.0
        The most seconds to spend on the SEs. The fit on all rows doesn't count against it. None
        means no limit.
    rtol : float or None, default=0.01
        The run stops once every SE in `coef_se_` has a relative Monte Carlo error of at most
        `rtol`. None spends the whole budget.
    method : {"auto", "blb", "sdb", "sb", "tb"}, default="auto"
        The resampling scheme.

        - "auto": skboot chooses among the schemes that are valid for the estimator.
        - "tb": the traditional bootstrap, which resamples all rows.
        - "blb": the bag of little bootstraps, which reweights each of a few subsamples many times.
        - "sdb": the subsampled double bootstrap, which reweights each of many subsamples once.
        - "sb": the subsampled (n-out-of-N) bootstrap, which fits each subsample as it is.

        If you set the method and every size that it needs, skboot runs exactly those sizes and
        ignores `time_budget` and `rtol`.
    subsample_size : int or "auto", default="auto"
        The number of rows or clusters in a subsample, n. It doesn't apply to "tb".
    n_subsamples : int or "auto", default="auto"
        The number of subsamples, R. It doesn't apply to "tb".
    n_resamples : int or "auto", default="auto"
        The number of resamples, B: of all rows for "tb", and of each subsample for "blb". It
        doesn't apply to "sdb" or "sb".
    sampling : {"auto", "leverage", "uniform"}, default="auto"
        How the rows of a subsample are drawn.

        - "leverage": influential rows get a larger chance, and a smaller weight to make up for it.
        - "uniform": all rows get the same chance. This gives the estimators of Ma, Leng and Wang's
          paper, without a control variate or a jackknife.
        - "auto": "leverage" for "blb" and "sdb". When time is short, it also lets "tb" use a
          leverage sample of the rows of very large clusters.
    engine : {"auto", "batched", "refit"}, default="auto"
        What fits the replicates.

        - "batched": skboot's own solvers, which usually fit many replicates at once.
        - "refit": a clone of the estimator for each replicate.
        - "auto": "batched" if skboot has a solver for the model, and otherwise "refit".
    statistic : str or callable, default=None
        What to give SEs for, in place of `coef_` and `intercept_`. A string names an attribute of
        the fitted model, such as `"feature_importances_"`.

        A function receives one argument: a fitted copy of `estimator`. For a pipeline or a formula
        that is the whole pipeline. It doesn't receive the rows; for a function of those, use
        `StatisticEstimator`. It may return a number, an array, a dict, a Series or a data frame.
        Keys and index labels become the parameters' names. An array must have the same shape in
        every replicate.
    weight_type : {"sampling", "frequency"}, default="sampling"
        What `sample_weight` means.

        - "sampling": each row is one observation, and keeps its weight when it is resampled.
        - "frequency": a row of weight 3 stands for three identical observations.
    block_size : int, "auto" or None, default=None
        For rows in time order, the number of consecutive rows that are resampled together. "auto"
        estimates it from the data. None treats the rows as independent.
    preprocessing : {"frozen", "refit"}, default="frozen"
        What happens to a pipeline's transformers.

        - "frozen": they are fitted once, on all rows.
        - "refit": they are fitted again in each replicate, so the SEs include their uncertainty.
    n_jobs : int or None, default=None
        The number of workers that fit the replicates; -1 uses all cores. With None, the batched
        engine uses as many threads as BLAS does. The refit engine then uses one worker, unless
        joblib is configured otherwise.
    random_state : int, RandomState, Generator or None, default=None
        The seed. The same seed gives the same digits for any `n_jobs`, unless the time budget ends
        the run.
    verbose : int, default=0
        1 shows a progress bar.
    correction : {"auto", "jackknife"} or None, default="auto"
        How to allow for coefficients that rest on few rows or clusters.

        - "auto": each coefficient gets its own degrees of freedom. If there are few clusters or
          blocks, the SEs come from the jackknife, provided that the budget allows it.
        - "jackknife": the SEs always come from leaving out one row or cluster at a time.
        - None: neither of these corrections.
    replicate_scale : str, float, array-like or None, default=None
        The kind of a survey's `replicate_weights`. It gives the factor by which each of the R
        replicates' squared deviations is multiplied.

        - "brr": 1/R.
        - "fay" or "sdr": 4/R.
        - "jk1": (R - 1)/R.
        - "jk2": 1.
        - "bootstrap": 1/(R - 1).
        - A number, or an array with a number for each replicate: that factor.

    Attributes
    ----------
    estimator_ : estimator
        The estimator, fitted on all rows.
    coef_ : ndarray
        Its coefficients or, if `statistic` is set, the statistic's value.
    intercept_ : float or ndarray
        Its intercept. It is absent if `statistic` is set.
    coef_se_ : ndarray
        The SEs, shaped like `coef_`. An SE that can't be estimated is NaN.
    intercept_se_ : float or ndarray
        The SEs of `intercept_`.
    coef_cov_ : ndarray of shape (coef_.size, coef_.size)
        The covariance of `coef_.ravel()`.
    params_ : ndarray of shape (n_params,)
        The intercepts, followed by the coefficients.
    params_cov_ : ndarray of shape (n_params, n_params)
        The covariance of `params_`.
    params_df_ : ndarray of shape (n_params,)
        The degrees of freedom of each parameter's test and interval; `inf` means the normal
        distribution. They are low if the replicates are few, or if few rows or clusters decide the
        parameter.
    param_names_ : ndarray of shape (n_params,)
        The names of `params_`.
    mc_error_ : ndarray
        Each SE's relative Monte Carlo error, shaped like `coef_`. At 0.01, another seed would move
        the SE by about 1%. It includes any bias from the size of the subsamples.
    replicates_ : ndarray of shape (n_replicates, n_params) or None
        The first 2,000 replicates of `params_`, or fewer so as to stay under 8 MB. They are scaled
        to the spread of the SEs. A failed replicate or a parameter without an SE has NaN. It is
        None for two-way clusters.
    plan_ : Plan
        The scheme and the sizes that ran.
    calibration_ : Calibration
        The time spent, and the measurements from which the plan was chosen.
    diagnostics_ : Diagnostics
        The warnings and notes, and the counts of failed replicates.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(40_000, 2))
    >>> y = X @ [1.0, -1.0] + rng.normal(size=40_000)
    >>> BootstrapSE(random_state=0).fit(X, y).coef_se_.round(3)
    array([0.005, 0.005])
    """

    _clock = staticmethod(time.perf_counter)

    def __init__(
        self,
        estimator: Any = None,
        *,
        time_budget: float | None = 10.0,
        rtol: float | None = 0.01,
        method: str = "auto",
        subsample_size: int | str = "auto",
        n_subsamples: int | str = "auto",
        n_resamples: int | str = "auto",
        sampling: str = "auto",
        engine: str = "auto",
        statistic: str | Callable[[Any], Any] | None = None,
        weight_type: str = "sampling",
        block_size: int | str | None = None,
        preprocessing: str = "frozen",
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        verbose: int = 0,
        correction: str | None = "auto",
        replicate_scale: Any = None,
    ) -> None:
        self.estimator = estimator
        self.time_budget = time_budget
        self.rtol = rtol
        self.method = method
        self.subsample_size = subsample_size
        self.n_subsamples = n_subsamples
        self.n_resamples = n_resamples
        self.sampling = sampling
        self.engine = engine
        self.statistic = statistic
        self.weight_type = weight_type
        self.block_size = block_size
        self.preprocessing = preprocessing
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.correction = correction
        self.replicate_scale = replicate_scale

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state))

    @with_callbacks
    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        clusters: Any = None,
        strata: Any = None,
        *,
        replicate_weights: Any = None,
        population_size: Any = None,
        **params: Any,
    ) -> Self:
        """Fit the estimator on all rows, then bootstrap it.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or data on disk of shape (n_rows, n_features)
            Whatever the estimator takes. Memory maps, Dask collections and polars LazyFrames are
            read in parts. If another argument names a column, the estimator doesn't get that
            column, here or in `predict`. A formula may use any column.
        y : array-like of shape (n_rows,) or (n_rows, n_outputs), or str, default=None
            The target, the name of its column, or a formula such as `"wage ~ age + C(region)"`.
            Factors after a `|` are absorbed, as in `"wage ~ age | firm + year"`.
            With a formula, rows with missing values are dropped, and `estimator_` is a pipeline
            of the formula and the estimator. A formula is run as Python code.
        sample_weight : array-like of shape (n_rows,), or str, default=None
            Non-negative weights, or the name of their column. `weight_type` says what they mean.
        clusters : array-like of shape (n_rows,) or (n_rows, 2), str or list of str, default=None
            Each row's cluster, or the name of that column. The rows of a cluster are resampled
            together. Two columns, two names or a MultiIndex of two levels give two-way clusters.
        strata : array-like of shape (n_rows,), or str, default=None
            Each row's stratum, or the name of that column. Rows or clusters are resampled within
            their stratum.
        replicate_weights : array-like of shape (n_rows, n_replicates), or list of str, default=None
            A survey's replicate weights, which take the place of random resamples. Each column is
            a complete set of weights, and `sample_weight` is the full-sample weight.
        population_size : float, array-like of shape (n_rows,), or str, default=None
            The number of units in the population, for the finite-population correction. With
            `strata`, give each row the number for its own stratum. With `clusters`, count clusters.
        **params : dict
            Passed to the estimator's `fit`. One that has a value for each row is resampled with the
            rows. `groups` may name a column.

        Returns
        -------
        self : BootstrapSE
            Fitted. If `fit` raises, the attributes stay as they were.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> patients = load_diabetes(as_frame=True, scaled=False).frame
        >>> model = BootstrapSE(random_state=0).fit(patients, "target ~ bmi + bp")
        >>> model.coef_se_.round(1)
        array([0.7, 0.2])
        """
        settings = read_settings(self.get_params(deep=False))
        inputs = FitInputs(
            X, y, sample_weight, clusters, strata, params, replicate_weights, population_size
        )
        inputs = with_unsampled_shares(inputs, settings)
        if is_formula(y, X):
            estimator, inputs = with_formula(self.estimator, inputs, settings)
        else:
            estimator, inputs = self._unfitted(), with_named_columns(inputs, self.estimator)
        inputs = with_order_checked(inputs, X, settings)
        context = self._init_callback_context(max_subtasks=CALLBACK_TASKS_PER_RUN)
        context.call_on_fit_task_begin(estimator=self, X=X, y=y)
        announced = []

        def announce(finding: Finding) -> None:
            """Tell of a fault in the inputs at once, so that a user needn't wait for the run."""
            if finding.flag and finding.message not in announced:
                announced.append(finding.message)
                warnings.warn(finding.message, BootstrapWarning, stacklevel=5)

        with observing(self, context, self.verbose) as observer:
            runs = run_stages(estimator, inputs, settings, self._clock, observer, announce)

        attributes = fitted_attributes(runs, inputs, keeps_seed=not is_integer(self.random_state))
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        for name, value in attributes.items():
            setattr(self, name, value)
        context.call_on_fit_task_end(estimator=self, X=X, y=y, reconstruction_attributes={})
        for message in self.diagnostics_.warnings:
            if message not in announced:
                warnings.warn(message, BootstrapWarning, stacklevel=3)
        return self
