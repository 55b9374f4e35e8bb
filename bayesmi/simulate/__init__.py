"""Simulate survival data with gaps, and run studies of the methods on them."""

from bayesmi.simulate.hazards import Hazard, Piecewise, Weibull, event_times, true_incidence
from bayesmi.simulate.missingness import make_missing
from bayesmi.simulate.papers import scenario, scenario_names
from bayesmi.simulate.performance import Study
from bayesmi.simulate.scenarios import (
    Coefficient,
    Incidence,
    LogHazardRatio,
    Method,
    PhTest,
    Sample,
    Scenario,
)
from bayesmi.simulate.studies import run_study
from bayesmi.simulate.time_dependent import hendry

__all__ = [
    "Coefficient",
    "Hazard",
    "Incidence",
    "LogHazardRatio",
    "Method",
    "PhTest",
    "Piecewise",
    "Sample",
    "Scenario",
    "Study",
    "Weibull",
    "event_times",
    "hendry",
    "make_missing",
    "run_study",
    "scenario",
    "scenario_names",
    "true_incidence",
]
