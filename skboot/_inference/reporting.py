"""The methods of a fitted `BootstrapSE` that give tables, intervals and tests."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skboot._inference import contrasts, derived
from skboot._inference.estimates import Estimates
from skboot._inference.intervals import METHODS, intervals
from skboot._inference.layout import Summary
from skboot._inference.maketables import MaketablesPlugin
from skboot._inference.spread import Spread
from skboot._inference.summary import summarise
from skboot._inference.wild import Wild
from skboot._records import Calibration, Diagnostics, Plan
from skboot._typing import Array
from skboot._wrapped.names import spell_labels


class Reporting(MaketablesPlugin):
    estimator_: Any
    params_: Array
    param_names_: Array
    params_df_: Array
    coef_se_: Array
    plan_: Plan
    calibration_: Calibration
    diagnostics_: Diagnostics
    _stored_: dict[str, Any]

    def _estimates(self, feature_names: Sequence[str] | None = None) -> Estimates:
        """Gather the stored results, under `feature_names` if these are given."""
        check_is_fitted(self)
        stored = self._stored_
        columns, labels = stored["columns"], stored["labels"]
        is_free = all(column < 0 for _, column in labels)  # no parameter belongs to a column
        if feature_names is not None:
            if is_free and len(feature_names) == len(labels):
                columns, labels = labels, [("", i) for i in range(len(labels))]
            if isinstance(feature_names, str) or len(feature_names) != len(columns):
                raise ValueError(
                    f"feature_names must name each of the model's {len(columns)} columns."
                )
            columns = [str(name) for name in feature_names]
        return Estimates(
            np.nan_to_num(self.params_),  # which has NaN for what can't be estimated
            spell_labels(labels, columns),
            stored["covariance"],
            stored["blind"],
            stored["mc_error"],
            self.params_df_,
            Spread.of(stored["ways"]),
            stored.get("ranges"),
            np.isnan(self.params_),
            stored.get("trials"),
        )

    def _wild(self, method: str, others: tuple[str, ...] = ("normal",)) -> Wild | None:
        """Check `method`, and return the wild cluster bootstrap if it is "wild", or else None."""
        check_is_fitted(self)
        if method not in (*others, "wild"):
            raise ValueError(f"method must be one of {(*others, 'wild')}, not {method!r}.")
        if method != "wild":
            return None
        stored, ways = self._stored_, self._stored_["ways"]
        if "seed" not in stored:
            raise ValueError(
                "This fit was stored by an earlier release, without what the wild bootstrap needs. "
                "It must be fitted again."
            )
        sums = ways[0]["sums"] if len(ways) == 1 and self.diagnostics_.unit != "row" else None
        if sums is None or sums["scores"] is None:
            cause = stored.get("why_not_wild", "it lacks the clusters' scores")
            has_clusters = "survey" not in cause and self.diagnostics_.unit != "row"
            hint = "; with few clusters, fit with correction='jackknife'" * has_clusters
            raise ValueError(
                f"This fit has no wild bootstrap, because {cause}. Use method='normal'{hint}."
            )
        return Wild(
            sums["hessians"],
            sums["scores"],
            sums["to_params"][0],
            self.diagnostics_.n_rows,
            stored["seed"],
        )

    def summary_frame(
        self,
        alpha: float = 0.05,
        feature_names: Sequence[str] | None = None,
        exponentiate: bool = False,
        method: str = "normal",
    ) -> Any:
        """The coefficient table as data.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the level of the intervals.
        feature_names : list of str, default=None
            Names for the model's columns, if X was an array without names.
        exponentiate : bool, default=False
            Whether to give odds or rate ratios. `coef` and the interval's ends are exponentiated,
            and `std_err` follows by the delta method. `z` and `p_value` don't change.
        method : {"normal", "hall", "percentile", "basic", "bca", "simultaneous", "wild"}
            The kind of interval, as in `conf_int`. The default is "normal". The choice doesn't
            change `z` or `p_value`.

        Returns
        -------
        frame : pandas.DataFrame
            Indexed by name, with the columns `coef`, `std_err`, `z`, `p_value`, `ci_lower`,
            `ci_upper` and `mc_error`. `z` is referred to a t distribution with `params_df_`
            degrees of freedom.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from skboot import BootstrapSE
        >>> patients = load_diabetes(as_frame=True, scaled=False).frame
        >>> model = BootstrapSE(random_state=0).fit(patients, "target ~ bmi + bp")
        >>> model.summary_frame()[["coef", "std_err"]].round(1)
                    coef  std_err
        intercept -203.6     18.2
        bmi          8.5      0.7
        bp           1.4      0.2
        """
        ends = None if method == "normal" else self.conf_int(alpha, method)
        return self._estimates(feature_names).frame(alpha, exponentiate, ends)

    def summary(
        self,
        alpha: float = 0.05,
        feature_names: Sequence[str] | None = None,
        exponentiate: bool = False,
        method: str = "normal",
    ) -> Summary:
        """The coefficient table, with the plan, the time, the Monte Carlo error and warnings.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the level of the intervals.
        feature_names : list of str, default=None
            Names for the model's columns, if X was an array without names.
        exponentiate : bool, default=False
            Whether to show odds or rate ratios in place of the coefficients.
        method : {"normal", "hall", "percentile", "basic", "bca", "simultaneous", "wild"}
            The kind of interval, as in `conf_int`. The default is "normal".

        Returns
        -------
        summary : object
            It prints as text, and shows as HTML in a notebook. Its methods `as_text`, `as_html`
            and `as_latex` return those forms as strings.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from skboot import BootstrapSE
        >>> patients = load_diabetes(as_frame=True, scaled=False).frame
        >>> model = BootstrapSE(random_state=0).fit(patients, "target ~ bmi + bp")
        >>> print(model.summary())  # doctest: +ELLIPSIS
        Estimator: LinearRegression()
        Formula:   target ~ bmi + bp
        ...
        """
        frame = self.summary_frame(alpha, feature_names, exponentiate, method)
        name = _short_repr(self.estimator_[-1] if "formula" in self._stored_ else self.estimator_)
        return summarise(
            frame.assign(df=self.params_df_),
            alpha,
            name,
            self._target(),
            self._stored_.get("formula", {}).get("text"),
            self.plan_,
            self.calibration_,
            self.diagnostics_,
            exponentiate,
            self._stored_.get("marks", []),
            method,
            self._stored_.get("why_no_test"),
            "quantiles" not in self._stored_["distribution"],
            [way.is_jackknife for way in Spread.of(self._stored_["ways"]).ways],
        )

    def _target(self) -> str | None:
        """Describe y for the summary. For two classes, say which one the coefficients favour."""
        name, classes = self._stored_.get("target"), getattr(self, "classes_", [])
        if len(classes) == 2 and np.ndim(classes[0]) == 0 and self._stored_["predicts"]:
            return f"{name or 'y'}; positive coefficients favour '{classes[1]}' over '{classes[0]}'"
        return name

    def conf_int(self, alpha: float = 0.05, method: str = "normal") -> Array:
        """Confidence intervals about the full-data fit.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the level.
        method : {"normal", "hall", "percentile", "basic", "bca", "simultaneous", "wild"}
            The kind of interval. The default is "normal".

            - "normal": the estimate plus or minus the SE times a quantile of Student's t with
              `params_df_` degrees of freedom. These are the intervals of `summary`.
            - "hall": the normal interval, corrected for skewness.
            - "percentile": the quantiles of the replicates.
            - "basic": those quantiles, reflected about the estimate.
            - "bca": those quantiles, corrected for bias and skewness.
            - "simultaneous": intervals that cover all parameters at once (sup-t).
            - "wild": the values that the wild cluster bootstrap's test doesn't reject.

        Returns
        -------
        ends : ndarray of shape (n_params, 2)
            The lower and the upper end for each of `params_`.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from skboot import BootstrapSE
        >>> patients = load_diabetes(as_frame=True, scaled=False).frame
        >>> model = BootstrapSE(random_state=0).fit(patients, "target ~ bmi + bp")
        >>> model.conf_int(method="percentile")[1:].round()
        array([[ 7., 10.],
               [ 1.,  2.]])
        """
        estimates = self._estimates()
        if wild := self._wild(method, METHODS):
            values = np.where(np.isnan(estimates.errors), np.nan, estimates.values)
            return wild.intervals(np.eye(values.size), values, alpha)
        freedom = self.diagnostics_.degrees_of_freedom
        ends = intervals(estimates, self._stored_["distribution"], alpha, method, freedom)
        return estimates.within_range(ends)

    def t_test(self, r_matrix: Any, method: str = "normal") -> Any:
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : str, list of str, array-like or tuple
            Constraints such as `"x0 = x1, x2 = 1"`, a list of names that are each tested against
            zero, a matrix R for `R @ params_ = 0`, or a pair (R, q).
        method : {"normal", "wild"}, default="normal"
            "normal" gives each contrast its own degrees of freedom. "wild" is the wild cluster
            bootstrap with the null imposed; `sd` and `tvalue` then come from the usual
            clustered sandwich formula.

        Returns
        -------
        results : statsmodels.stats.contrast.ContrastResults
            With `effect`, `sd`, `tvalue`, `pvalue` and `conf_int()`.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from skboot import BootstrapSE
        >>> patients = load_diabetes(as_frame=True, scaled=False).frame
        >>> model = BootstrapSE(random_state=0).fit(patients, "target ~ bmi + bp")
        >>> model.t_test("bmi = 5 * bp").pvalue.round(1).item()
        0.4
        """
        return contrasts.t_test(self._estimates(), r_matrix, self._wild(method))

    def wald_test(self, r_matrix: Any, method: str = "normal") -> Any:
        """Test linear hypotheses jointly.

        The test is chi-squared, or F if the contrasts have finite degrees of freedom, as they do
        when a few influential units determine them.

        Parameters
        ----------
        r_matrix : str, list of str, array-like or tuple
            The constraints, written as in `t_test`.
        method : {"normal", "wild"}, default="normal"
            "wild" takes the p-value from the wild cluster bootstrap, with the null imposed.

        Returns
        -------
        results : statsmodels.stats.contrast.ContrastResults
            With `statistic` and `pvalue`.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from skboot import BootstrapSE
        >>> patients = load_diabetes(as_frame=True, scaled=False).frame
        >>> model = BootstrapSE(random_state=0).fit(patients, "target ~ bmi + bp")
        >>> bool(model.wald_test(["bmi", "bp"]).pvalue < 0.001)
        True
        """
        return contrasts.wald_test(self._estimates(), r_matrix, self._wild(method))

    def derive(self, func: Callable[[Any], Any], alpha: float = 0.05, null: Any = 0) -> Any:
        """A table for functions of the parameters, by the delta method on `params_cov_`.

        Parameters
        ----------
        func : callable
            Takes the parameters as a pandas Series, indexed by name. Returns a number, an
            array, a Series or a dict.
        alpha : float, default=0.05
            One minus the level of the intervals.
        null : float or array-like, default=0
            The value that `z` and `p_value` test against, such as 1 for a ratio.

        Returns
        -------
        frame : pandas.DataFrame
            Like that of `summary_frame`.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from skboot import BootstrapSE
        >>> patients = load_diabetes(as_frame=True, scaled=False).frame
        >>> model = BootstrapSE(random_state=0).fit(patients, "target ~ bmi + bp")
        >>> ratio = model.derive(lambda p: {"ratio": p["bmi"] / p["bp"]}, null=1)
        >>> ratio[["coef", "std_err"]].round(1)
               coef  std_err
        ratio   6.2      1.4
        """
        return derived.derive(self._estimates(), func, null).frame(alpha, np.asarray(null))


def _short_repr(estimator: Any) -> str:
    """Return the repr on one line, or only class names if it is long or holds an address."""
    text = " ".join(repr(estimator).split())
    if len(text) <= 130 and " at 0x" not in text:
        return text
    steps = [type(step).__name__ for _, step in getattr(estimator, "steps", [])]
    return type(estimator).__name__ + (f"({', '.join(steps)})" if steps else "")
