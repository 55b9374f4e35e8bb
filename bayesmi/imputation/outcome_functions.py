"""Recognise a column that was computed from the outcome, such as log time or Nelson–Aalen.

Chained equations need such columns. A model with a hazard must not have them: in the hazard they
explain the outcome by itself, and in a covariate's model they count the outcome twice.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaln

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.columns.frame import get_column, holds_numbers, to_numbers
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.data.risk_table import RiskTable

# How seldom chance may put a column in the order of the times.
CHANCE = 1e-6
# The share of a column's variance that the outcome may leave unexplained. A true predictor would
# need a hazard ratio of about e^13 per SD to leave so little.
UNEXPLAINED = 0.01
LEAST_DEGREES_OF_FREEDOM = 10
# Products with the covariates are tried only up to this many, since their cost is quadratic.
MOST_PRODUCTS = 20
# No hazard is estimated within more groups than this, such as matched sets.
MOST_GROUPS = 100


@dataclass(frozen=True)
class _Patients:
    """Each patient's last row, and what is known of that patient without the column."""

    rows: Ints
    time: Floats
    event: Ints
    groupings: list[Floats]  # within each of which a hazard may have been estimated
    at_entry: Floats  # (patients, terms): a constant, the complete covariates, and entry
    at_exit: Floats  # (patients, terms): functions of the time, alone and times each covariate


def outcome_functions(cohort: Cohort, names: Sequence[str]) -> tuple[str, ...]:
    """Those of the named columns that the outcome determines, given the cohort's covariates."""
    patients = _patients(cohort)
    found = []
    for name in names:
        series = get_column(cohort.frame, name).iloc[patients.rows]
        seen, numeric = series.notna().to_numpy(), holds_numbers(series)
        if numeric:
            x = to_numbers(series)
        else:
            # Labels are put in the order of their mean times.
            labels, _ = pd.factorize(series.astype(str))
            x = pd.Series(patients.time).groupby(labels).transform("mean").to_numpy()
        if len(np.unique(x[seen])) < 2:
            continue
        if _follows_times(x, seen, patients) or _is_explained(x, seen & np.isfinite(x), patients):
            found.append(name)
    return tuple(found)


def _patients(cohort: Cohort) -> _Patients:
    outcome = cohort.outcome
    rows = outcome.last
    time, entry = outcome.exit[rows], outcome.start[outcome.first]
    groupings = [np.zeros(len(rows)), cohort.stratum(cohort.union_design)[rows] * 1.0]
    covariates = [np.ones(len(rows))]
    for name, variable in cohort.variables.items():
        x = cohort.values[name][rows]
        if np.isnan(x).any():
            continue
        if variable.levels:
            groupings.append(x)
        if len(variable.levels) <= MOST_PRODUCTS:
            covariates += list(variable.predictors(x))
    before, after = _time_terms(outcome, entry), _time_terms(outcome, time)
    if np.ptp(entry) > 0:
        after += [np.log(time - entry)]
    at_exit = [term * x for term in after for x in covariates[: 1 + MOST_PRODUCTS]]
    at_entry = np.column_stack(covariates + before)
    groupings = [own for own in groupings if len(np.unique(own)) <= MOST_GROUPS]
    return _Patients(rows, time, outcome.event[rows], groupings, at_entry, np.column_stack(at_exit))


def _time_terms(outcome: Outcome, t: Floats) -> list[Floats]:
    """The time, its logarithm, and each cause's Nelson–Aalen hazard."""
    shortest = outcome.exit[outcome.exit > 0].min()
    return [t, np.log(np.maximum(t, shortest / 2)), *RiskTable.build(outcome).nelson_aalen(t)]


def _follows_times(x: Floats, seen: Bools, patients: _Patients) -> bool:
    """Whether x is fixed by the status, or is monotone in time for each status.

    This holds however x was transformed or rounded.
    """
    table = pd.DataFrame({"x": x, "time": patients.time, "event": patients.event})[seen]
    if (table.groupby("event")["x"].nunique() == 1).all():
        return _log_chance(table, "event") < np.log(CHANCE)
    for grouping in patients.groupings:
        log_chance = 0.0
        for _, group in table.groupby([grouping[seen], table["event"]]):
            rising = group.sort_values(["time", "x"])["x"].is_monotonic_increasing
            falling = group.sort_values(["time", "x"], ascending=[False, True])["x"]
            if not (rising or falling.is_monotonic_increasing):
                log_chance = np.inf
                break
            log_chance += min(0.0, np.log(2) + _log_chance(group, "time"))
        if log_chance < np.log(CHANCE):
            return True
    return False


def _log_chance(table: pd.DataFrame, other: str) -> float:
    """Fisher's log probability of the cross-table of x and another column, if unrelated."""

    def log_orders(*columns: str) -> float:
        return float(gammaln(table.groupby(list(columns)).size() + 1).sum())

    margins = log_orders("x") + log_orders(other)
    return float(margins - log_orders("x", other) - gammaln(len(table) + 1))


def _is_explained(x: Floats, seen: Bools, patients: _Patients) -> bool:
    """Whether the outcome explains nearly all that the covariates and the time of entry do not.

    This finds products and sums, such as H(t) · z or the age at exit. It must hold among the
    events as well as the censored, because a date of recruitment can fix a time of censoring.
    """
    squares, degrees = _residuals(patients.at_entry[seen], x[seen])
    if degrees < LEAST_DEGREES_OF_FREEDOM or squares < 1e-12 * degrees * x[seen].var():
        return False
    allowed = UNEXPLAINED * squares / degrees
    terms = np.hstack([patients.at_entry, patients.at_exit])
    judged_events = False
    for k in np.unique(patients.event[seen]):
        own = seen & (patients.event == k)
        squares, degrees = _residuals(terms[own], x[own])
        if degrees >= LEAST_DEGREES_OF_FREEDOM:
            if squares > allowed * degrees:
                return False
            judged_events |= bool(k > 0)
    return judged_events


def _residuals(terms: Floats, x: Floats) -> tuple[float, int]:
    """The residual sum of squares of x on the terms, and its degrees of freedom."""
    terms = terms / np.maximum(np.linalg.norm(terms, axis=0), 1e-300)
    coef, _, rank, _ = np.linalg.lstsq(terms, x, rcond=1e-10)
    return float(np.sum((x - terms @ coef) ** 2)), len(x) - int(rank)
