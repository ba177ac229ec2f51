"""Bootstrap standard errors for scikit-learn estimators, tuned to a time budget."""

from skboot import tuning
from skboot._bootstrap_se import BootstrapSE
from skboot._estimators.curve import CurveEstimator
from skboot._estimators.fixed_effects import FixedEffects
from skboot._estimators.importance import ImportanceEstimator
from skboot._estimators.moment import MomentEstimator
from skboot._estimators.one_step import OneStepLogisticRegression
from skboot._estimators.score import ScoreEstimator
from skboot._estimators.statistic import StatisticEstimator
from skboot._estimators.statsmodels_model import StatsmodelsEstimator
from skboot._estimators.two_stage import TwoStageLeastSquares
from skboot._formula.encoder import _FormulaEncoder
from skboot._records import Calibration, Diagnostics, Plan
from skboot._warnings import BootstrapWarning

__all__ = [
    "BootstrapSE",
    "BootstrapWarning",
    "Calibration",
    "CurveEstimator",
    "Diagnostics",
    "FixedEffects",
    "ImportanceEstimator",
    "MomentEstimator",
    "OneStepLogisticRegression",
    "Plan",
    "ScoreEstimator",
    "StatisticEstimator",
    "StatsmodelsEstimator",
    "TwoStageLeastSquares",
    "tuning",
]

# Pickles name a class by its module, and must outlive any move of the private files.
for _name in {*__all__, _FormulaEncoder.__name__} - {"tuning"}:
    globals()[_name].__module__ = __name__
