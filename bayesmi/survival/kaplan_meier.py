"""Kaplan–Meier and Aalen–Johansen curves by group, pooled over imputations."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.arrays import Floats
from bayesmi.data.outcome import Outcome
from bayesmi.survival.by_levels import check_first_events, read_groups
from bayesmi.survival.cox.fit import DataSets
from bayesmi.survival.probabilities import (
    blank_past_follow_up,
    pool_states,
    read_times,
    tidy,
    tied_to_data,
)
from bayesmi.survival.weighted_curves import curves_of

MOST_TIMES = 200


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
    check_first_events(sets)
    groups, members = read_groups(sets, by)
    grid = event_grid(outcome) if times is None else read_times(times)
    tied = tied_to_data(grid, outcome)
    found, ends = [], np.zeros(len(groups))
    for member in members:
        found.append([curves_of(outcome, sets.sampling, rows, tied) for rows in member])
        ends = np.maximum(ends, (member * outcome.exit).max(axis=1))
    states, variances = np.moveaxis(np.array(found), 2, 0)
    limits = pool_states(states, variances, np.inf, level)
    if times is not None:
        limits = blank_past_follow_up(limits, tied, ends)
    survival = tidy(limits[:, :, 0], group=groups, time=grid)
    incidence = tidy(limits[:, :, 1:], group=groups, cause=outcome.causes, time=grid)
    if times is None:
        last = dict(zip(groups, ends, strict=True))
        return _within_follow_up(survival, last), _within_follow_up(incidence, last)
    return survival, incidence


def _within_follow_up(table: pd.DataFrame, last: Mapping[Hashable, float]) -> pd.DataFrame:
    """The rows up to each group's last time."""
    return table[table["time"] <= table["group"].map(last)].reset_index(drop=True)
