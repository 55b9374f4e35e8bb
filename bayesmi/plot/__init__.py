"""Matplotlib plots. Each takes ``ax=`` and returns the axes, but ``survival`` returns a figure."""

from bayesmi.plot.effects import effect, hazard_ratio_curve, schoenfeld
from bayesmi.plot.estimates import performance, tipping_point
from bayesmi.plot.forest_plot import forest
from bayesmi.plot.gaps import covariate_check, imputed, missingness, traces
from bayesmi.plot.over_time import curves, predictive, survival

__all__ = [
    "covariate_check",
    "curves",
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
