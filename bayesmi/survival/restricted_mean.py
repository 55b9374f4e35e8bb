"""Restricted mean survival time, pooled over imputations."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats
from bayesmi.errors import check_number
from bayesmi.pooling.data_sets import DataSets
from bayesmi.pooling.rubin import pool_scalars
from bayesmi.survival.by_levels import levels_for_curves
from bayesmi.survival.kaplan_meier import table_of
from bayesmi.survival.probabilities import blank_past_follow_up, pool_linear, tidy, tied_to_data


class Area(NamedTuple):
    estimate: float
    variance: float
    last_time: float
    survivors: bool  # whether the curve ends above 0
    effects: Floats | None  # under weights or clusters, that of each unit


def area_under_curve(sets: DataSets, rows: Bools, tau: float) -> Area:
    """∫ S(t) dt from 0 to τ, with variance Σ A_j² d_j / (n_j (n_j − d_j)).

    S is the Kaplan–Meier curve, and A_j its area from the j-th event time to τ. Under weights or
    clusters the variance is the infinitesimal jackknife's.
    """
    table = table_of(sets, rows)
    survival = table.states[0]
    edges = np.minimum(np.r_[0, table.times, tau], tau)
    remaining = np.cumsum((survival * np.diff(edges))[::-1])[::-1]
    effects, units = None, sets.cohort.units
    if sets.is_independent:
        variance = remaining[1:] ** 2 @ (table.hazards.sum(axis=0) * table.odds / table.at_risk)
    else:
        by_row = -table.influence(remaining[1:] * table.odds)
        effects = np.bincount(units.index[rows], by_row, len(units)).astype(float)
        variance = effects @ effects
    return Area(
        remaining[0], variance, sets.cohort.outcome.exit[rows].max(), survival[-1] > 0, effects
    )


def restricted_mean(sets: DataSets, tau: float, by: str | None, level: float) -> pd.DataFrame:
    check_number("tau", tau, 0)
    outcome = sets.cohort.outcome
    groups = levels_for_curves(sets, by)
    found = groups.each(lambda own, rows: area_under_curve(own, rows, tau)[:4])
    areas, variances, last_times, survivors = np.moveaxis(np.array(found), 2, 0)
    limits = np.clip(pool_linear(areas, variances, np.inf, level), 0, tau)
    # A curve that has fallen to 0 is known for ever.
    ends = np.where(survivors.any(axis=0), last_times.max(axis=0), np.inf)
    tied = tied_to_data(np.array([tau], float), outcome)
    limits = blank_past_follow_up(limits[:, :, None, None], tied, ends)[:, :, 0, 0]
    se = pool_scalars(areas, variances, np.inf).se
    return tidy(limits, group=groups.labels).assign(se=np.where(np.isnan(limits[0]), np.nan, se))
