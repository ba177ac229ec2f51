"""The reporting methods of a fitted `BootstrapSE`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skboot._inference import contrasts, derived, plots
from skboot._inference.effects.absorbed import as_glm
from skboot._inference.estimates import Estimates, check_alpha
from skboot._inference.intervals import METHODS, intervals
from skboot._inference.layout import Summary
from skboot._inference.maketables import MaketablesPlugin
from skboot._inference.new_rows import for_each_row
from skboot._inference.prediction import prediction_errors
from skboot._inference.spread import Spread
from skboot._inference.summary import summarise
from skboot._inference.wild import Wild
from skboot._records import Calibration, Diagnostics, Plan
from skboot._typing import Array
from skboot._wrapped.names import spell_labels
from skboot._wrapped.unwrap import unwrap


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
            hint = "; with few clusters, fit with correction='jackknife'" * ("survey" not in cause)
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
            Names for the model's columns, for when it was handed a bare array.
        exponentiate : bool, default=False
            Whether to give odds or rate ratios. `coef` and the interval's ends are exponentiated,
            and `std_err` follows by the delta method. `z` and `p_value` don't change.
        method : str, default="normal"
            The kind of interval, as for `conf_int`. It doesn't change `z` and `p_value`.

        Returns
        -------
        frame : pandas.DataFrame
            Indexed by name, with the columns `coef`, `std_err`, `z`, `p_value`, `ci_lower`,
            `ci_upper` and `mc_error`. `z` is referred to a t distribution with `params_df_`
            degrees of freedom.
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
            Names for the model's columns, for when it was handed a bare array.
        exponentiate : bool, default=False
            As for `summary_frame`.
        method : str, default="normal"
            As for `summary_frame`.

        Returns
        -------
        summary : object
            Prints as text and shows as HTML in a notebook. It has the methods `as_text`,
            `as_html` and `as_latex`; the LaTeX needs the packages booktabs and, beyond 40
            lines, longtable.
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
        method : str, default="normal"
            One of "normal", "hall", "percentile", "basic", "bca", "simultaneous" and "wild".
            "normal" gives the intervals of `summary`: the estimate plus or minus the SE times a
            quantile of t with `params_df_` degrees of freedom. "hall" corrects those for skewness,
            as in a mean of very skewed values. "simultaneous" (sup-t) covers all parameters at
            once. "wild" inverts the wild cluster bootstrap's test.

        Returns
        -------
        ends : ndarray of shape (n_params, 2)
            The lower and the upper end for each of `params_`.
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
            cluster-robust covariance, CV1.

        Returns
        -------
        results : statsmodels.stats.contrast.ContrastResults
            With `effect`, `sd`, `tvalue`, `pvalue` and `conf_int()`.
        """
        return contrasts.t_test(self._estimates(), r_matrix, self._wild(method))

    def wald_test(self, r_matrix: Any, method: str = "normal") -> Any:
        """Test linear hypotheses jointly.

        The test is chi-squared, or F if the contrasts have finite degrees of freedom, as they do
        when a few influential units determine them.

        Parameters
        ----------
        r_matrix : str, list of str, array-like or tuple
            As for `t_test`.
        method : {"normal", "wild"}, default="normal"
            As for `t_test`.

        Returns
        -------
        results : statsmodels.stats.contrast.ContrastResults
            With `statistic` and `pvalue`.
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
        """
        return derived.derive(self._estimates(), func, null).frame(alpha, np.asarray(null))

    def marginal_effects(
        self,
        X: Any,
        sample_weight: Any = None,
        alpha: float = 0.05,
        *,
        at: Mapping[Any, Any] | None = None,
        by: Any = None,
        discrete: Any = None,
        elasticity: bool = False,
    ) -> Any:
        """Each column's average effect on the predicted mean or probability.

        This serves linear models and GLMs, through any transformers of a wrapped pipeline. The SEs
        take the rows of X and the fitted transformers as given.

        Parameters
        ----------
        X : data frame or array-like of shape (n_rows, n_features)
            The raw columns, as for `predict`. It may be a table on disk.
        sample_weight : array-like of shape (n_rows,), or str, default=None
            The rows' weights in the average, or the name of their column.
        alpha : float, default=0.05
            One minus the level of the intervals.
        at : dict, default=None
            Values that columns are set to in all rows, such as `{"age": [30, 60], "sex": "f"}`.
            The effects are given for every combination of these values.
        by : str or list of str, default=None
            A column of X. The effects are averaged within each of its groups.
        discrete : str or list of str, default=None
            Numeric columns whose values are contrasted as levels, in place of a slope.
        elasticity : bool, default=False
            Whether to give the relative change in the prediction for a relative change in the
            column. A level's contrast is then the change in the log of the prediction, and a
            date's slope is that change per day.

        Returns
        -------
        frame : pandas.DataFrame
            It has the columns of `summary_frame`. A numeric column has one row, for its average
            slope, and a date has one for its slope per day. Any other column has a row
            `column[level]` for each contrast with its base level, which
            `frame.attrs["base_levels"]` names. With several outputs, or more than two classes,
            each has its own rows. Each column of `at` and `by` adds a level to the index.
        """
        from skboot._inference.effects.averages import Averager  # which imports pandas

        check_alpha(alpha)
        check_is_fitted(self)
        if "absorbed" in self._stored_:
            model = as_glm(self._estimates(), self.estimator_, self._stored_)
        else:
            model = self._of_predictions(), self.estimator_, self._stored_
        averager = Averager(*model, X, sample_weight, at, by, discrete, elasticity, varies_all=True)
        return averager.marginal_effects(alpha)

    def mean_predictions(
        self,
        X: Any,
        sample_weight: Any = None,
        alpha: float = 0.05,
        *,
        at: Mapping[Any, Any] | None = None,
        by: Any = None,
    ) -> Any:
        """The predicted mean or probability, averaged over the rows of X.

        With `at`, these averages are known as predictive margins, or as partial dependence. This
        serves the same models as `marginal_effects`.

        Parameters
        ----------
        X : data frame or array-like of shape (n_rows, n_features)
            The raw columns, as for `predict`. It may be a table on disk.
        sample_weight : array-like of shape (n_rows,), or str, default=None
            The rows' weights in the average, or the name of their column.
        alpha : float, default=0.05
            One minus the level of the intervals.
        at : dict, default=None
            Values that columns are set to in all rows, such as `{"age": [30, 60], "sex": "f"}`.
            An average is given for every combination of these values.
        by : str or list of str, default=None
            A column of X. The predictions are averaged within each of its groups.

        Returns
        -------
        frame : pandas.DataFrame
            It has the columns of `summary_frame`, with the average in `coef`. It is indexed by the
            values of `at` and the groups of `by`. With several outputs, or more than two classes,
            a last level of the index names them.
        """
        from skboot._inference.effects.averages import Averager  # which imports pandas

        check_alpha(alpha)
        model = self._of_predictions(), self.estimator_, self._stored_
        return Averager(*model, X, sample_weight, at, by).mean_predictions(alpha)

    def predict_se(self, X: Any) -> Array:
        """The SE of the predicted mean or probability, for linear models and GLMs.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            As for `predict`.

        Returns
        -------
        errors : ndarray of shape (n_rows,) or (n_rows, n_outputs)
            One column for each output, or for each of more than two classes.
        """
        errors = partial(prediction_errors, self._of_predictions(), self.estimator_)
        return for_each_row(errors, X, self._stored_, self.estimator_)

    def _of_predictions(self) -> Estimates:
        """Return the estimates of all parameters that predictions use, nuisance ones included."""
        estimates = self._estimates()
        if "absorbed" in self._stored_:
            raise ValueError(
                "A prediction depends on its fixed effects, whose errors aren't estimated. Use "
                "marginal_effects, or fit the factors as dummies."
            )
        if not self._stored_["predicts"]:
            raise ValueError(
                "This needs the covariance of fixed columns' coefficients, which a fit with "
                "statistic= or preprocessing='refit' doesn't give. Track the predictions "
                "themselves: statistic=lambda model: model.predict(X)."
            )
        return replace(estimates, **self._stored_.get("with_nuisance", {}))

    def plot_coefficients(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        method: str = "normal",
        feature_names: Sequence[str] | None = None,
        intercept: bool = False,
        exponentiate: bool = False,
    ) -> Any:
        """Draw a forest plot. A parameter that a warning concerns gets a hollow, orange marker.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, default=None
            Where to draw; by default in a new figure.
        alpha, method : float, str
            As for `conf_int`.
        feature_names : list of str, default=None
            As for `summary`.
        intercept : bool, default=False
            Whether to draw the intercepts, whose size often dwarfs the rest.
        exponentiate : bool, default=False
            Whether to draw odds or rate ratios, on a logarithmic axis.

        Returns
        -------
        ax : matplotlib.axes.Axes
            The axes drawn on.
        """
        estimates, ends = self._estimates(feature_names), self.conf_int(alpha, method)
        shown = slice(0 if intercept else self.params_.size - self.coef_se_.size, None)
        flags = [self.diagnostics_.flagged.get(name, ()) for name in self.param_names_[shown]]
        names, values = estimates.names[shown], estimates.values[shown]
        return plots.forest(names, values, ends[shown], flags, alpha, ax, exponentiate)

    def plot_curves(self, ax: Any = None, alpha: float = 0.05, method: str = "simultaneous") -> Any:
        """Draw the curves of a `CurveEstimator` with their bands.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, default=None
            Where to draw; by default in a new figure.
        alpha : float, default=0.05
            One minus the level of the bands.
        method : str, default="simultaneous"
            As for `conf_int`. "simultaneous" bands hold all points of all curves at once, and
            "normal" bands hold each point alone.

        Returns
        -------
        ax : matplotlib.axes.Axes
            The axes drawn on.
        """
        check_is_fitted(self)
        curves = unwrap(self.estimator_, False).model
        if "trials" not in self._stored_ or not hasattr(curves, "grid_"):
            raise ValueError("plot_curves needs a fit of BootstrapSE(CurveEstimator(models)).")
        label = (
            f"{100 * (1 - alpha):g}% {'simultaneous' if method == 'simultaneous' else 'pointwise'}"
        )
        return plots.curves(curves, self.conf_int(alpha, method), label, ax)

    def plot_diagnostics(self, ax: Any = None) -> Array:
        """Draw the SEs settling as time is spent, and predicted against measured cost.

        Parameters
        ----------
        ax : pair of matplotlib.axes.Axes, default=None
            Where to draw; by default in a new figure.

        Returns
        -------
        axes : ndarray of shape (2,)
            The axes drawn on.
        """
        check_is_fitted(self)
        return plots.run_pictures(self._stored_["trace"], self.calibration_, ax)


def _short_repr(estimator: Any) -> str:
    """Return the repr on one line, or only class names if it is long or holds an address."""
    text = " ".join(repr(estimator).split())
    if len(text) <= 130 and " at 0x" not in text:
        return text
    steps = [type(step).__name__ for _, step in getattr(estimator, "steps", [])]
    return type(estimator).__name__ + (f"({', '.join(steps)})" if steps else "")
