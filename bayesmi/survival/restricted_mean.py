"""Median and restricted mean survival, follow-up and numbers at risk, pooled over imputations."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.arrays import Bools, Floats
from bayesmi.data.outcome import Outcome, merge_near_ties
from bayesmi.data.risk_table import RiskTable, number_at_risk
from bayesmi.design.sampling import Sampling
from bayesmi.errors import check_number
from bayesmi.pooling.rubin import pool_scalars
from bayesmi.survival.by_levels import check_first_events, read_groups
from bayesmi.survival.cox.fit import DataSets
from bayesmi.survival.probabilities import (
    blank_past_follow_up,
    pool_linear,
    pool_states,
    read_times,
    tidy,
    tied_to_data,
)
from bayesmi.survival.weighted_curves import curves_of

# A product of fractions that is one half on paper may miss it by rounding.
ROUNDING = 1e-8


def halfway_time(times: Floats, curve: Floats) -> float:
    """When a step curve first reaches 1/2, or the middle of its stay there. NaN if never."""
    reached = np.flatnonzero(curve < 0.5 + ROUNDING)
    passed = np.flatnonzero(curve < 0.5 - ROUNDING)
    if not len(reached):
        return math.nan
    if not len(passed):
        return float(times[reached[0]])
    return float(times[reached[0]] + times[passed[0]]) / 2


def median_survival(sets: DataSets, by: str | None, level: float) -> pd.DataFrame:
    """Where the pooled curve and its limits reach 1/2 (Brookmeyer and Crowley, 1982).

    Pooling the curves, and not the medians, allows for data sets whose median is not reached.
    """
    outcome = sets.cohort.outcome
    check_first_events(sets)
    groups = read_groups(sets, by)
    times = np.unique(outcome.exit[outcome.event > 0])
    found = [
        [curves_of(outcome, sets.sampling, rows, times) for rows in own] for own in groups.members
    ]
    states, variances = np.moveaxis(np.array(found), 2, 0)
    curves = pool_states(states, variances, np.inf, level)[:, :, 0]
    # A curve that has fallen to 0 has no interval.
    curves[1:, curves[0] == 0] = np.nan
    limits = np.array([[halfway_time(times, curve) for curve in limit] for limit in curves])
    return tidy(limits, group=groups.labels)


class Area(NamedTuple):
    estimate: float
    variance: float
    last_time: float
    survivors: bool  # whether the curve ends above 0


def area_under_curve(outcome: Outcome, sampling: Sampling, rows: Bools, tau: float) -> Area:
    """∫ S(t) dt from 0 to τ, with variance Σ A_j² d_j / (n_j (n_j − d_j)).

    S is the Kaplan–Meier curve, and A_j its area from the j-th event time to τ. Under weights or
    clusters the variance is the infinitesimal jackknife's.
    """
    table = RiskTable.build(outcome, sampling.weights, rows)
    survival = np.cumprod(np.append(1.0, table.staying))
    edges = np.minimum(np.r_[0, table.times, tau], tau)
    remaining = np.cumsum((survival * np.diff(edges))[::-1])[::-1]
    if sampling.is_plain:
        variance = remaining[1:] ** 2 @ (table.hazards.sum(axis=0) * table.odds / table.at_risk)
    else:
        effects = np.bincount(sampling.unit[rows], table.influence(remaining[1:] * table.odds))
        variance = effects @ effects
    return Area(remaining[0], variance, outcome.exit[rows].max(), survival[-1] > 0)


def restricted_mean(sets: DataSets, tau: float, by: str | None, level: float) -> pd.DataFrame:
    check_number("tau", tau, 0)
    outcome = sets.cohort.outcome
    check_first_events(sets)
    groups = read_groups(sets, by)
    found = [
        [area_under_curve(outcome, sets.sampling, rows, tau) for rows in own]
        for own in groups.members
    ]
    areas, variances, last_times, survivors = np.moveaxis(np.array(found), 2, 0)
    limits = np.clip(pool_linear(areas, variances, np.inf, level), 0, tau)
    # A curve that has fallen to 0 is known for ever.
    ends = np.where(survivors.any(axis=0), last_times.max(axis=0), np.inf)
    tied = tied_to_data(np.array([tau], float), outcome)
    limits = blank_past_follow_up(limits[:, :, None, None], tied, ends)[:, :, 0, 0]
    se = pool_scalars(areas, variances, np.inf).se
    return tidy(limits, group=groups.labels).assign(se=np.where(np.isnan(limits[0]), np.nan, se))


def median_follow_up(outcome: Outcome, weights: Floats | None = None) -> float:
    """The median of the reverse Kaplan–Meier curve of each patient's time under observation."""
    totals = np.bincount(outcome.patient, outcome.exit - outcome.start)
    observed = merge_near_ties(totals.astype(float))
    last = outcome.last
    censored = (outcome.event[last] == 0).astype(int)
    reverse = Outcome(None, observed, censored, ("censored",), np.arange(len(observed)))
    by_patient = np.ones(len(last)) if weights is None else weights[outcome.first]
    table = RiskTable.build(reverse, by_patient)
    return halfway_time(table.times, np.cumprod(table.staying))


def at_risk(sets: DataSets, times: ArrayLike, by: str | None) -> pd.DataFrame:
    outcome, times = sets.cohort.outcome, read_times(times)
    groups = read_groups(sets, by)
    tied = tied_to_data(times, outcome)
    counts = [[number_at_risk(outcome, rows, tied) for rows in own] for own in groups.members]
    labels = pd.Index(groups.labels, tupleize_cols=False)
    return pd.DataFrame(
        {
            "group": labels.repeat(len(times)),
            "time": np.tile(times, len(labels)),
            "at_risk": np.mean(counts, axis=0).ravel(),
        }
    )
