"""The methods of a fitted `BootstrapSE` that give the SEs of predictions and marginal effects."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from sklearn.utils.validation import check_is_fitted

from skboot._inference.effects.absorbed import as_glm
from skboot._inference.estimates import Estimates, check_alpha
from skboot._inference.new_rows import for_each_row
from skboot._inference.prediction import prediction_errors
from skboot._inference.reporting import Reporting
from skboot._typing import Array


class PredictionMethods(Reporting):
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

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from skboot import BootstrapSE
        >>> patients = load_diabetes(as_frame=True, scaled=False).frame
        >>> model = BootstrapSE(random_state=0).fit(patients, "target ~ bmi + bp")
        >>> model.marginal_effects(patients, elasticity=True)[["coef", "std_err"]].round(1)
             coef  std_err
        bmi   1.6      0.1
        bp    0.9      0.2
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
        serves the same models as `marginal_effects`. The SEs take the rows of X as given, and allow
        only for the error in the coefficients.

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

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from skboot import BootstrapSE
        >>> patients = load_diabetes(as_frame=True, scaled=False).frame
        >>> model = BootstrapSE(random_state=0).fit(patients, "target ~ bmi + bp")
        >>> model.mean_predictions(patients, at={"bmi": [20, 30]})[["coef", "std_err"]].round()
              coef  std_err
        bmi
        20    98.0      5.0
        30   183.0      4.0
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

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from skboot import BootstrapSE
        >>> patients = load_diabetes(as_frame=True, scaled=False).frame
        >>> model = BootstrapSE(random_state=0).fit(patients, "target ~ bmi + bp")
        >>> model.predict_se(patients.head(2)).round()
        array([5., 4.])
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
