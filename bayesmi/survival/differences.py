"""The difference between every two groups' estimates, pooled over imputations."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.arrays import Bools, Floats
from bayesmi.design.matched_cohort import column_of_sets
from bayesmi.errors import BayesmiError, check_number, listed
from bayesmi.formatting import level_text
from bayesmi.formula.labels import find_level
from bayesmi.pooling.data_sets import DataSets
from bayesmi.pooling.rubin import wald_table
from bayesmi.survival.by_levels import levels_for_curves
from bayesmi.survival.kaplan_meier import aalen_johansen, table_of
from bayesmi.survival.probabilities import blank_past_follow_up, read_times, tidy, tied_to_data
from bayesmi.survival.restricted_mean import area_under_curve


class GroupEstimates(NamedTuple):
    """Of one group in one data set. Arrays start with (causes, times)."""

    estimates: Floats
    variances: Floats | None  # if the groups are independent
    effects: Floats | None  # otherwise, that of each patient or cluster
    end: float  # of the time for which the curve is known


def cluster_of(sets: DataSets) -> str | None:
    """For a comparison of groups. Matched sets are clusters, however their gaps were filled."""
    if sets.marginal_cluster is not None or sets.study.subcohort is not None:
        return sets.marginal_cluster
    return column_of_sets(sets.cohort)


def empty_groups(sets: DataSets, by: str | None) -> list[Hashable]:
    """The levels that nobody has in some data set, as may happen to a derived column."""
    if by is None or by not in sets.cells:
        return []
    variable = sets.cohort.variables[by]
    present = np.all([np.isin(variable.points, sets.values(i)[by]) for i in range(sets.m)], axis=0)
    return [level for level, found in zip(variable.levels, present, strict=True) if not found]


def on_empty_groups(by: str | None, empty: Sequence[Hashable]) -> str:
    return (
        f"In some imputations nobody has {by!r} = {listed(empty)}, so there is no pooled estimate "
        "for that group. Merge it with another."
    )


def refuse_empty_groups(sets: DataSets, by: str | None) -> None:
    if empty := empty_groups(sets, by):
        raise BayesmiError(on_empty_groups(by, empty))


def risk_differences(
    sets: DataSets, times: ArrayLike, by: str, reference: Hashable, level: float
) -> pd.DataFrame:
    outcome, times = sets.cohort.outcome, read_times(times)
    tied = tied_to_data(times, outcome)

    def risks(own: DataSets, rows: Bools) -> GroupEstimates:
        table = table_of(own, rows)
        (_, *found), (_, *variances) = aalen_johansen(table, tied)
        end = outcome.exit[rows].max() if table.states[0, -1] > 0 else np.inf
        if own.is_independent:
            return GroupEstimates(np.array(found), np.array(variances), None, end)
        units, effects = own.cohort.units, []
        for k, time in itertools.product(range(len(found)), range(len(tied))):
            slopes = (table.states[1 + k, 1:] - found[k][time]) * table.odds
            slopes = slopes + np.outer(np.eye(len(found))[k], table.states[0, :-1])
            by_row = table.influence(slopes * (table.times <= tied[time]))
            effects.append(np.bincount(units.index[rows], by_row, len(units)))
        return GroupEstimates(
            np.array(found), None, np.reshape(effects, (len(found), len(tied), -1)), end
        )

    labels, limits = _differences(sets, by, reference, risks, tied, level)
    return _table(limits, group=labels, cause=outcome.causes, time=times)


def mean_differences(
    sets: DataSets, tau: float, by: str | None, reference: Hashable, level: float
) -> pd.DataFrame:
    check_number("tau", tau, 0)

    def areas(own: DataSets, rows: Bools) -> GroupEstimates:
        area = area_under_curve(own, rows, tau)
        estimate, end = np.full((1, 1), area.estimate), area.last_time if area.survivors else np.inf
        if area.effects is None:
            return GroupEstimates(estimate, np.full((1, 1), area.variance), None, end)
        return GroupEstimates(estimate, None, area.effects[None, None], end)

    tied = tied_to_data(np.array([tau], float), sets.cohort.outcome)
    labels, limits = _differences(sets, by, reference, areas, tied, level)
    return _table(limits[:, :, 0, 0], group=labels)


def _differences(
    sets: DataSets,
    by: str | None,
    reference: Hashable,
    estimate: Callable[[DataSets, Bools], GroupEstimates],
    times: Floats,
    level: float,
) -> tuple[list[str], Floats]:
    """Their labels; and (estimate, lower, upper, se and p; pairs; causes; times)."""
    if by is None:
        raise BayesmiError("A difference is between groups. Name a column, as in by='treated'.")
    refuse_empty_groups(sets, by)
    groups = levels_for_curves(sets, by)
    pairs = list(itertools.combinations(range(len(groups.labels)), 2))
    if reference is not None:
        base = find_level(by, reference, groups.labels)
        pairs = [(base, j) for j in range(len(groups.labels)) if j != base]
    found = groups.each(estimate)
    differences = np.array(
        [[own[b].estimates - own[a].estimates for a, b in pairs] for own in found]
    )
    variances = np.array([[_variance(own[a], own[b]) for a, b in pairs] for own in found])
    table = wald_table(differences, variances, np.inf, level)
    limits = np.array([table[name] for name in ("coef", "lower", "upper", "se", "p")])
    ends = np.max([[min(own[a].end, own[b].end) for a, b in pairs] for own in found], axis=0)
    labels = [f"{level_text(groups.labels[b])} - {level_text(groups.labels[a])}" for a, b in pairs]
    return labels, blank_past_follow_up(limits, times, ends)


def _variance(a: GroupEstimates, b: GroupEstimates) -> Floats:
    if a.effects is not None and b.effects is not None:
        return np.sum((b.effects - a.effects) ** 2, axis=-1)
    assert a.variances is not None
    assert b.variances is not None
    return a.variances + b.variances


def _table(limits: Floats, **axes: Sequence[object] | Floats) -> pd.DataFrame:
    table = tidy(limits[:3], **axes).assign(se=limits[3].ravel(), p=limits[4].ravel())
    table.attrs["difference"] = True
    return table
