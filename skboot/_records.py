"""The public records of a fit. They are stored in pickles: add fields only with defaults."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Plan:
    """What ran.

    Attributes
    ----------
    method : {"blb", "sdb", "sb", "tb"}
        The scheme.
    subsample_size : int
        n, in units (rows, clusters or blocks). It is the mean size under leverage sampling,
        and the size of the data under TB.
    n_subsamples : int
        R; 1 under TB.
    n_resamples : int
        B; 1 under SB and SDB.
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
    """What the pilots measured, and how the prediction turned out. Times are in seconds.

    Attributes
    ----------
    pilots : tuple of (int, float, float)
        For each pilot: its size n, the time of the subsample, and the time of one resample.
    fit_overhead, alpha1, gamma : float
        One resample costs `fit_overhead + alpha1 * n**gamma`.
    subsample_overhead, alpha2 : float
        One subsample, with its own fit, costs `subsample_overhead + alpha2 * n**gamma`.
    c1, c2, c3 : float
        A variance's squared relative error is `c1/(RB) + c2/(nR) + c3/n**2`.
    predicted_error : float
        The SEs' relative error under that model, for the plan that ran.
    predicted_time, spent_time : float
        The time beyond the point fit, as predicted for the plan that ran and as measured. With
        two-way clusters both cover all three runs, and the other fields describe the first.
    pilot_time : float
        The part of `spent_time` that went on probing the estimator and timing the pilots.
    point_fit_time : float
        The full-data fit with the checks of its input, which doesn't count against the budget.
    read_time : float
        One pass over data that stay on disk; 0 for data in memory.
    n_workers : int
        The threads, processes or Dask threads that shared the work.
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
    """How the run went.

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
    n_rows, n_units : int
        The size of the data, and the number of units resampled.
    unit : {"row", "cluster", "block"}
        The kind of unit.
    block_size : int or None
        The rows in a block.
    degrees_of_freedom : int or None
        With few clusters or blocks, their number less that of the strata; else None. It widens
        percentile intervals. Tests and the table use `params_df_`.
    flagged : dict
        From a parameter's name to the tuple of the flags that concern it. A warning that names no
        parameter concerns them all. Parameters without a flag are left out.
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
