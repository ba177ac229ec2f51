"""The scikit-learn face: validate, fit, plan, run, publish."""

import time
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from skboot._attributes import fitted_attributes
from skboot._delegation import Delegating
from skboot._formula.syntax import is_formula
from skboot._inference.reporting import Reporting
from skboot._problem.formula import with_formula
from skboot._problem.named_columns import with_named_columns
from skboot._problem.problem import FitInputs
from skboot._problem.settings import is_integer, read_settings
from skboot._resampling.progress import (
    CALLBACK_TASKS_PER_RUN,
    CallbackSupportMixin,
    observing,
    with_callbacks,
)
from skboot._stages import run_stages
from skboot._stored import migrated
from skboot._warnings import BootstrapWarning, Finding


class BootstrapSE(Reporting, CallbackSupportMixin, Delegating):
    """Standard errors for any estimator, from a subsampling bootstrap tuned to a time budget.

    Parameters
    ----------
    estimator : estimator, default=None
        Any estimator, pipeline or search. None means `LinearRegression()`.
    time_budget : float or None, default=10.0
        The most seconds to spend beyond the point fit, set-up and calibration included.
        None means no limit.
    rtol : float or None, default=0.01
        Stop once the relative resampling error of every SE in `coef_se_` is this small.
        None spends the whole budget.
    method : {"auto", "blb", "sdb", "sb", "tb"}, default="auto"
        The bag of little bootstraps, the subsampled double bootstrap, the subsampled
        (n-out-of-N) bootstrap or the traditional bootstrap. "auto" takes the valid scheme of
        least predicted error, which is TB on small data.
    subsample_size, n_subsamples, n_resamples : int or "auto", default="auto"
        n, R and B. Those given are kept and the rest are tuned. With all that the method uses
        given, exactly that runs, whatever `time_budget` and `rtol` are.
    sampling : {"auto", "leverage", "uniform"}, default="auto"
        "leverage" favours informative rows and weights them back; "auto" uses it for BLB and
        SDB, and under TB for the rows within very large clusters when time is short. "uniform"
        gives the paper's estimators exactly, without a control variate.
    engine : {"auto", "batched", "refit"}, default="auto"
        "batched" fits the replicates with skboot's own solvers, usually many at once. "refit"
        fits a clone of the estimator for each. "auto" is "batched" for the models that allow it.
    statistic : str or callable, default=None
        An attribute name, or a function of the fitted estimator, to track in place of `coef_`
        and `intercept_`.
    weight_type : {"sampling", "frequency"}, default="sampling"
        Whether a row is one unit whatever its weight, or stands for that many rows.
    block_size : int, "auto" or None, default=None
        For rows in time order: how many consecutive rows are resampled together.
    preprocessing : {"frozen", "refit"}, default="frozen"
        Whether a wrapped pipeline's transformers keep their full fit or are refitted in each
        replicate.
    n_jobs : int or None, default=None
        Workers for the replicates. None means one for refits (unless joblib is configured
        otherwise), and as many threads as BLAS uses for the batched engine.
    random_state : int, RandomState, Generator or None, default=None
        The seed. The digits don't depend on `n_jobs`.
    verbose : int, default=0
        1 shows a progress bar.
    correction : {"auto", "jackknife"} or None, default="auto"
        "jackknife" takes the covariance from leaving out one unit at a time. "auto" does so when
        clusters or blocks are effectively few and the budget allows, and otherwise only sets
        `params_df_`. None, and `sampling="uniform"`, give the plain bootstrap.
    replicate_scale : str, float, array-like or None, default=None
        Needed with `replicate_weights`: the factor by which each replicate's squared deviation is
        multiplied. With R replicates, "brr" is 1/R, "fay" and "sdr" are 4/R, "jk1" is (R - 1)/R,
        "jk2" is 1, and "bootstrap" is 1/(R - 1). It may also be a number, or an array of them.

    Attributes
    ----------
    estimator_ : estimator
        The full-data fit.
    coef_, intercept_ : ndarray
        Those of the full-data fit. With `statistic`, `coef_` is its value and there is no
        `intercept_`.
    coef_se_, intercept_se_ : ndarray
        Shaped like `coef_` and `intercept_`. What can't be estimated is NaN.
    coef_cov_ : ndarray of shape (coef_.size, coef_.size)
        In the order of `coef_.ravel()`.
    params_ : ndarray of shape (n_params,)
        The fitted intercepts, then the coefficients.
    params_cov_ : ndarray of shape (n_params, n_params)
        Their covariance.
    params_df_ : ndarray of shape (n_params,)
        The degrees of freedom of their tests and intervals; `inf` means the normal. Few
        replicates lower them, as few units do.
    param_names_ : ndarray of shape (n_params,)
        Their names.
    mc_error_ : ndarray
        Shaped like `coef_`: each SE's estimated relative error from resampling, with any bias
        from the size of the subsamples.
    replicates_ : ndarray of shape (n_replicates, n_params) or None
        The first 2,000 replicates of `params_`, or fewer so as to stay under 8 MB. They are scaled
        to the spread of the SEs. A failed replicate or a parameter without an SE has NaN. It is
        None for two-way clusters.
    plan_ : Plan
        What ran; `plan_.params` replays it.
    calibration_ : Calibration
        Pilot timings, the constants of the cost and error models, and the time spent.
    diagnostics_ : Diagnostics
        Failed and unconverged replicates, warnings and notes.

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
            Non-negative weights, read as `weight_type` says.
        clusters : array-like of shape (n_rows,) or (n_rows, 2), str or list of str, default=None
            Labels; rows with the same label are resampled together. Two columns or names, or a
            MultiIndex of two levels, mean two-way clustering.
        strata : array-like of shape (n_rows,), or str, default=None
            Labels; units are resampled within each stratum.
        replicate_weights : array-like of shape (n_rows, n_replicates), or list of str, default=None
            A survey's replicate weights, which take the place of random resamples. Each column is
            a complete set of weights, and `sample_weight` is the full-sample weight.
        population_size : float, array-like of shape (n_rows,), or str, default=None
            For the finite-population correction: the number of units in the population, or with
            strata, in each row's stratum. The units are the clusters, if there are any.
        **params : dict
            Passed to the estimator's `fit`. Those with a value for each row follow their rows.
            `groups` may name a column.

        Returns
        -------
        self : BootstrapSE
            Fitted. If `fit` raises, the attributes stay as they were.
        """
        settings = read_settings(self.get_params(deep=False))
        inputs = FitInputs(
            X, y, sample_weight, clusters, strata, params, replicate_weights, population_size
        )
        if is_formula(y, X):
            estimator, inputs = with_formula(self.estimator, inputs)
        else:
            estimator, inputs = self._unfitted(), with_named_columns(inputs, self.estimator)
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
