"""The methods of a fitted `BootstrapSE` that draw figures."""

from collections.abc import Sequence
from typing import Any

from sklearn.utils.validation import check_is_fitted

from skboot._inference import plots, run_plots
from skboot._inference.reporting import Reporting
from skboot._typing import Array
from skboot._wrapped.unwrap import unwrap


class PlotMethods(Reporting):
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
        alpha : float, default=0.05
            One minus the level of the intervals.
        method : {"normal", "hall", "percentile", "basic", "bca", "simultaneous", "wild"}
            The kind of interval, as in `conf_int`. The default is "normal".
        feature_names : list of str, default=None
            Names for the model's columns, if X was an array without names.
        intercept : bool, default=False
            Whether to draw the intercepts, whose size often dwarfs the rest.
        exponentiate : bool, default=False
            Whether to draw odds or rate ratios, on a logarithmic axis.

        Returns
        -------
        ax : matplotlib.axes.Axes
            The axes drawn on.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from skboot import BootstrapSE
        >>> patients = load_diabetes(as_frame=True, scaled=False).frame
        >>> model = BootstrapSE(random_state=0).fit(patients, "target ~ bmi + bp")
        >>> model.plot_coefficients(alpha=0.01).get_xlabel()
        'Estimate and 99% interval'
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
        method : {"normal", "hall", "percentile", "basic", "bca", "simultaneous", "wild"}
            The kind of band, as in `conf_int`. The default, "simultaneous", holds all points of
            all curves at once. A "normal" band holds each point alone.

        Returns
        -------
        ax : matplotlib.axes.Axes
            The axes drawn on.

        Examples
        --------
        >>> from sklearn.datasets import make_classification
        >>> from sklearn.linear_model import LogisticRegression
        >>> from skboot import BootstrapSE, CurveEstimator
        >>> X, y = make_classification(2000, flip_y=0.3, random_state=0)
        >>> roc = CurveEstimator(LogisticRegression(), cv=5)
        >>> ax = BootstrapSE(roc, random_state=0).fit(X, y).plot_curves()
        >>> ax.get_legend().get_title().get_text()
        '95% simultaneous bands'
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
        """Draw two panels that show how far the table can be relied on.

        The first asks whether a longer run would change the SEs. It follows the SEs during the run,
        and shades twice their largest Monte Carlo error. The second asks whether the replicates are
        close to normal, as the table's intervals assume. If a line leaves the band, prefer
        `conf_int(method="bca")` for skewness, or `method="percentile"` for heavy tails.

        Parameters
        ----------
        ax : pair of matplotlib.axes.Axes, default=None
            Where to draw; by default in a new figure.

        Returns
        -------
        axes : ndarray of shape (2,)
            The axes drawn on.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from skboot import BootstrapSE
        >>> patients = load_diabetes(as_frame=True, scaled=False).frame
        >>> model = BootstrapSE(random_state=0).fit(patients, "target ~ bmi + bp")
        >>> settling, normality = model.plot_diagnostics()
        >>> normality.get_title()
        'Are the replicates close to normal?'
        """
        names = self._estimates().names
        return run_plots.draw_run(self._stored_, names, self.diagnostics_.control_variate, ax)
