"""Matplotlib plots. Each takes ``ax=`` and returns the axes, but ``survival`` returns a figure."""

from bayesmi.plot.covariate_balance import balance
from bayesmi.plot.effects import effect, hazard_ratio_curve, schoenfeld
from bayesmi.plot.estimates import performance, tipping_point
from bayesmi.plot.forest_plot import forest
from bayesmi.plot.gaps import covariate_check, imputed, missingness, traces
from bayesmi.plot.over_time import curves, predictive, survival
from bayesmi.plot.prognosis import calibration, decision_curve

__all__ = [
    "balance",
    "calibration",
    "covariate_check",
    "curves",
    "decision_curve",
    "effect",
    "forest",
    "hazard_ratio_curve",
    "imputed",
    "missingness",
    "performance",
    "predictive",
    "schoenfeld",
    "survival",
    "tipping_point",
    "traces",
]
