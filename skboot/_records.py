"""The public records of a fit. They are stored in pickles: add fields only with defaults."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Plan:
    """The scheme and the sizes that a fit ran, as stored in `BootstrapSE.plan_`.

    Attributes
    ----------
    method : {"blb", "sdb", "sb", "tb"}
        The scheme.
    subsample_size : int
        The number of rows, clusters or blocks in a subsample, n. Under leverage sampling it is the
        mean size, and under TB it is the size of the data.
    n_subsamples : int
        The number of subsamples, R. It is 1 under TB.
    n_resamples : int
        The number of resamples of each subsample, B. It is 1 under SB and SDB.
    sampling : {"leverage", "uniform"}
        How units were chosen. SB and TB choose uniformly; TB with "leverage" resampled all
        clusters, but fitted on a sample of their rows.
    engine : {"batched", "refit"}
        What computed the replicates.
    paper_exact : bool
        Whether `sampling="uniform"` was asked for, which rules out every refinement of the
        paper's estimators.
    seed : int or None
        The seed that was drawn, when `random_state` was not an integer.
    params : dict
        Arguments for `set_params` that repeat this run on the same model and data. They don't
        include your own settings, such as `block_size` or `statistic`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from skboot import BootstrapSE
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = BootstrapSE(random_state=0).fit(X, y)
    >>> model.plan_.method, model.plan_.engine
    ('tb', 'batched')
    >>> from sklearn.base import clone
    >>> replay = clone(model).set_params(**model.plan_.params).fit(X, y)
    >>> replay.plan_ == model.plan_
    True
    """

    method: str
    subsample_size: int
    n_subsamples: int
    n_resamples: int
    sampling: str
    engine: str
    paper_exact: bool = False
    seed: int | None = None
    _correction: str | None = field(default="auto", repr=False, compare=False)
    _replay: str = field(default="", repr=False, compare=False)  # see _problem/request.py

    @property
    def params(self) -> dict[str, Any]:
        """Arguments for `set_params` that replay this run on the same model and data.

        With two-way clusters, or if the run skipped a stage for lack of time, the value of
        "engine" has further clauses that say so. Pass it on unchanged.
        """
        is_refined = self.sampling == "uniform" and not self.paper_exact
        return {
            "method": self.method,
            "subsample_size": "auto" if self.method == "tb" else self.subsample_size,
            "n_subsamples": "auto" if self.method == "tb" else self.n_subsamples,
            "n_resamples": "auto" if self.method in ("sb", "sdb") else self.n_resamples,
            "sampling": "auto" if is_refined else self.sampling,
            "engine": self.engine + self._replay,
            **({} if self._correction == "auto" else {"correction": self._correction}),
            **({} if self.seed is None else {"random_state": self.seed}),
        }


@dataclass(frozen=True)
class Calibration:
    """The time that a fit spent, and the models of cost and error from which it chose its plan.

    It is stored in `BootstrapSE.calibration_`. Times are in seconds. At the subsample size n, one
    resample costs `fit_overhead + alpha1 * n**gamma`, and one subsample with its own fit costs
    `subsample_overhead + alpha2 * n**gamma`. With R subsamples and B resamples of each, a
    variance has the squared relative error `c1/(R*B) + c2/(n*R) + c3/n**2`.

    Attributes
    ----------
    pilots : tuple of (int, float, float)
        For each pilot: its size n, the time of the subsample, and the time of one resample.
    fit_overhead : float
        The fixed cost of a resample.
    alpha1 : float
        The factor of the cost of a resample that grows with n.
    gamma : float
        The power of n with which the cost of a fit grows.
    subsample_overhead : float
        The fixed cost of a subsample.
    alpha2 : float
        The factor of the cost of a subsample that grows with n.
    c1 : float
        The weight of the error that comes from making few resamples.
    c2 : float
        The weight of the error that comes from seeing only some of the rows.
    c3 : float
        The weight of the squared bias that comes from small subsamples.
    predicted_error : float
        The relative error of the SEs that the error model gives for the plan.
    predicted_time : float
        What the cost model predicted for `spent_time`.
    spent_time : float
        The time spent beyond the fit on all rows. Two-way clusters take three runs. This time and
        `predicted_time` then cover all three, and the other fields describe the first.
    pilot_time : float
        The part of `spent_time` that went on probing the estimator and timing the pilots.
    point_fit_time : float
        The full-data fit with the checks of its input, which doesn't count against the budget.
    read_time : float
        One pass over data that stay on disk; 0 for data in memory.
    n_workers : int
        The threads, processes or Dask threads that shared the work.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from skboot import BootstrapSE
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = BootstrapSE(random_state=0).fit(X, y)
    >>> model.calibration_.pilot_time <= model.calibration_.spent_time
    True
    """

    pilots: tuple[tuple[int, float, float], ...]
    fit_overhead: float
    alpha1: float
    gamma: float
    subsample_overhead: float
    alpha2: float
    c1: float
    c2: float
    c3: float
    predicted_error: float
    predicted_time: float
    spent_time: float
    pilot_time: float
    point_fit_time: float
    read_time: float
    n_workers: int


@dataclass(frozen=True)
class Diagnostics:
    """The warnings, notes and counts of a fit, as stored in `BootstrapSE.diagnostics_`.

    Attributes
    ----------
    n_replicates : int
        Replicates attempted.
    n_failed : int
        Those that gave no value for some or all parameters.
    n_unconverged : int
        Those whose solver said that it had not converged.
    flags : tuple of str
        A short name for each warning, as listed in the manual.
    warnings : tuple of str
        The warnings' texts, in the order of `flags`.
    notes : tuple of str
        What the SEs do and don't describe, as printed by `summary()`.
    stopped_by : {"rtol", "time_budget", "plan", "limit", "callback"}
        What ended the run; "limit" means that the error had stopped falling as it should.
    control_variate : bool
        Whether a control variate sharpened the covariance.
    n_rows : int
        The number of rows that were fitted.
    n_units : int
        The number of rows, clusters or blocks that were resampled.
    unit : {"row", "cluster", "block"}
        The kind of unit.
    block_size : int or None
        The rows in a block.
    degrees_of_freedom : int or None
        If the clusters or blocks are few, it is their number minus the number of strata. With
        replicate weights it is the design's degrees of freedom, and otherwise it is None. It widens
        percentile intervals. Tests and the table use `params_df_`.
    flagged : dict
        From a parameter's name to the tuple of the flags that concern it. A warning that names no
        parameter concerns them all. Parameters without a flag are left out.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from skboot import BootstrapSE
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = BootstrapSE(random_state=0).fit(X, y)
    >>> model.diagnostics_.stopped_by, model.diagnostics_.flags
    ('rtol', ())
    """

    n_replicates: int
    n_failed: int
    n_unconverged: int
    flags: tuple[str, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    stopped_by: str
    control_variate: bool
    n_rows: int
    n_units: int
    unit: str
    block_size: int | None
    degrees_of_freedom: int | None
    flagged: dict[str, tuple[str, ...]] = field(default_factory=dict, hash=False, repr=False)
