"""Kaplan–Meier and Aalen–Johansen curves and their medians, by level and pooled over imputations.

Under weights or clusters the variance is the infinitesimal jackknife's, as in R's
``survfit(robust = TRUE)``: the sum over units of the squared effect of that unit's weight.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.data.outcome import Outcome, merge_near_ties
from bayesmi.data.risk_table import RiskTable, number_at_risk, running_total
from bayesmi.pooling.data_sets import DataSets
from bayesmi.survival.by_levels import Levels, levels_for_curves, read_levels
from bayesmi.survival.probabilities import (
    blank_past_follow_up,
    pool_states,
    read_times,
    tidy,
    tied_to_data,
)

MOST_TIMES = 200
# A product of fractions that is one half on paper may miss it by rounding.
ROUNDING = 1e-8


def aalen_johansen(table: RiskTable, times: Floats) -> tuple[Floats, Floats]:
    """Event-free survival then each cause's incidence, (1 + causes, times), and their variances.

    The variance is Greenwood's: the delta method on multinomial counts at each event time.
    """
    grid, hazards, n = table.times, table.hazards, table.at_risk
    before, so_far = table.states[0, :-1], table.states[1:, 1:]
    greenwood = hazards.sum(axis=0) * table.odds / n

    def total(jumps: Floats) -> Floats:
        return running_total(jumps, grid, times)

    states = table.states_at(times)
    survival, incidence = states[0], states[1:]
    cross = before * hazards / n
    variance = (
        total(before * cross * (1 - hazards) + 2 * cross * so_far + greenwood * so_far**2)
        - 2 * incidence * total(cross + greenwood * so_far)
        + incidence**2 * total(greenwood)
    )
    variances = np.vstack([survival**2 * total(greenwood), np.maximum(variance, 0)])
    return states, variances


def table_of(sets: DataSets, rows: Bools) -> RiskTable:
    outcome = sets.cohort.outcome
    return RiskTable.build(outcome.take(rows, outcome.patient[rows]), sets.weights[rows])


def curves_of(sets: DataSets, rows: Bools, times: Floats) -> tuple[Floats, Floats]:
    """As :func:`aalen_johansen`, for any sampling."""
    table = table_of(sets, rows)
    if sets.is_independent:
        return aalen_johansen(table, times)
    states, unit = table.states, sets.cohort.units.index[rows]
    survival, incidence = states[0], states[1:]
    slopes = [np.zeros_like(table.hazards)]
    for direct, own in zip(np.eye(len(incidence)), incidence, strict=True):
        slopes.append(np.outer(direct, survival[:-1]) + own[1:] * table.odds)
    variances = [_variance(table, unit, p, a) for p, a in zip(states, slopes, strict=True)]
    place = np.searchsorted(table.times, times, side="right")
    return states[:, place], np.array(variances)[:, place]


def _variance(table: RiskTable, unit: Ints, state: Floats, a: Floats) -> Floats:
    """Of a state P at every time, given ∂P(t) / ∂hazard(s) = a(s) − P(t) · odds(s).

    A unit's effect at t is θ · φ(t), where φ is common to all, and θ changes only when one of its
    rows enters or leaves. A running sum of θθ′ thus gives every variance, in linear time.
    """
    (event_a, running_a), (event_b, running_b) = table.parts(a), table.parts(table.odds)
    phi = np.column_stack([np.ones(len(state)), -state, state * running_b - running_a])
    running = np.column_stack([running_a, running_b, np.ones(len(state))])
    at_events = np.column_stack([event_a, event_b, np.zeros(len(unit))])
    changes = np.vstack([running[table.enter], at_events - running[table.leave]])
    changes *= np.tile(table.weights, 2)[:, None]
    when = np.append(table.enter, table.leave)
    order = np.argsort(when, kind="stable")
    changes, when, owner = changes[order], when[order], np.tile(unit, 2)[order]
    after = pd.DataFrame(changes).groupby(owner).cumsum().to_numpy()
    before = after - changes
    squares = after[:, :, None] * after[:, None] - before[:, :, None] * before[:, None]
    totals = np.zeros((len(state), 3, 3))
    np.add.at(totals, when, squares)
    variance = np.einsum("ta,tab,tb->t", phi, np.cumsum(totals, axis=0), phi)
    return np.where((state > 0) & (state < 1), np.maximum(variance, 0), 0.0)


def event_grid(outcome: Outcome) -> Floats:
    """0 and the event times, thinned to their quantiles if they are many."""
    times = np.unique(outcome.exit[outcome.event > 0])
    if len(times) > MOST_TIMES:
        times = np.quantile(times, np.linspace(0, 1, MOST_TIMES), method="inverted_cdf")
    return np.union1d(0.0, times)


def pooled_curves(
    sets: DataSets, by: str | None, times: ArrayLike | None, level: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables of survival and of incidence."""
    outcome = sets.cohort.outcome
    levels = levels_for_curves(sets, by)
    groups, members, _ = levels
    grid = event_grid(outcome) if times is None else read_times(times)
    tied = tied_to_data(grid, outcome)
    limits = _pooled(levels, tied, level)
    ends = np.max([(member * outcome.exit).max(axis=1) for member in members], axis=0)
    if times is not None:
        limits = blank_past_follow_up(limits, tied, ends)
    survival = tidy(limits[:, :, 0], group=groups, time=grid)
    incidence = tidy(limits[:, :, 1:], group=groups, cause=outcome.causes, time=grid)
    if times is None:
        last = dict(zip(groups, ends, strict=True))
        survival, incidence = _within_follow_up(survival, last), _within_follow_up(incidence, last)
    # At the event times, a plot should step.
    survival.attrs["steps"] = incidence.attrs["steps"] = times is None
    return survival, incidence


def _pooled(levels: Levels, times: Floats, level: float) -> Floats:
    """(estimate and limits, levels, states, times)."""
    found = levels.each(lambda sets, rows: curves_of(sets, rows, times))
    states, variances = np.moveaxis(np.array(found), 2, 0)
    return pool_states(states, variances, np.inf, level)


def _within_follow_up(table: pd.DataFrame, last: Mapping[Hashable, float]) -> pd.DataFrame:
    """The rows up to each group's last time."""
    return table[table["time"] <= table["group"].map(last)].reset_index(drop=True)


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
    groups = levels_for_curves(sets, by)
    times = np.unique(outcome.exit[outcome.event > 0])
    curves = _pooled(groups, times, level)[:, :, 0]
    # A curve that has fallen to 0 has no interval.
    curves[1:, curves[0] == 0] = np.nan
    limits = np.array([[halfway_time(times, curve) for curve in limit] for limit in curves])
    return tidy(limits, group=groups.labels)


def median_follow_up(outcome: Outcome, weights: Floats | None = None) -> float:
    """The median of the reverse Kaplan–Meier curve of each patient's time under observation."""
    if outcome.overlaps:
        outcome = replace(outcome, patient=np.arange(len(outcome.exit)))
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
    groups = read_levels(sets, by)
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
