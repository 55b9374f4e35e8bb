"""The columns of Table 1: which patients each describes, and with which values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools, Floats, Values
from bayesmi.columns.families import Normal
from bayesmi.columns.frame import get_column
from bayesmi.columns.variables import Variable, sorted_levels
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, ImputationWarning, quoted, warn
from bayesmi.formatting import level_text
from bayesmi.pooling.complete_cases import complete_rows
from bayesmi.pooling.data_sets import DataSets
from bayesmi.survival.by_levels import warn_if_not_compared

MOST_GROUPS = 12


class Subset(NamedTuple):
    """Some patients in one data set. Both fields have an entry for every patient."""

    members: Bools
    values: Values


class PatientColumn(NamedTuple):
    """A column of the table: the observed data as one sample, or a sample per imputation."""

    heading: str
    samples: list[Subset]
    pooled: bool = False
    weights: Floats | None = None  # every patient's sampling weight


def by_patient(sets: DataSets) -> list[Values]:
    """Each imputation's values at entry. The list is empty if nothing was imputed."""
    if not sets.cells:
        return []
    first, observed = sets.cohort.outcome.first, sets.cohort.baseline
    found: list[Values] = []
    for i in range(sets.m):
        values = sets.values(i)
        found.append({n: np.where(np.isnan(x), values[n][first], x) for n, x in observed.items()})
    return found


def overall(cohort: Cohort) -> PatientColumn:
    return PatientColumn("Overall", [Subset(np.ones(cohort.n_patients, bool), cohort.baseline)])


def everyone(cohort: Cohort, completed: Sequence[Values]) -> list[PatientColumn]:
    members = np.ones(cohort.n_patients, bool)
    groups = [overall(cohort)._replace(heading="Observed")]
    if completed:
        groups.append(
            PatientColumn("Pooled", [Subset(members, own) for own in completed], pooled=True)
        )
    return groups


def by_completeness(cohort: Cohort, completed: Sequence[Values]) -> list[PatientColumn]:
    """Patients with every variable of the analysis at entry, and the others.

    To ask for every visit would choose those who had few, and so choose by the outcome.
    """
    lacking = ~complete_rows(cohort)[cohort.outcome.first]
    complete = PatientColumn("Complete", [Subset(~lacking, cohort.baseline)])
    if not lacking.any():
        return [complete]
    if not completed:
        return [complete, PatientColumn("Incomplete", [Subset(lacking, cohort.baseline)])]
    return [
        complete,
        PatientColumn("Incomplete: observed", [Subset(lacking, cohort.baseline)]),
        PatientColumn(
            "Incomplete: pooled", [Subset(lacking, own) for own in completed], pooled=True
        ),
    ]


def by_level(
    sets: DataSets, completed: Sequence[Values], by: str, labels: Mapping[str, str]
) -> list[PatientColumn]:
    """The patients at each level of a column, and those whose level was not recorded."""
    cohort = sets.cohort
    variable = _grouping(sets, by)
    observed = cohort.baseline[by] if by in cohort.variables else _at_one_row(cohort, variable)
    if completed:
        _warn_if_not_imputed_by(sets, variable)
    groups = []
    for level, point in zip(variable.levels, variable.points, strict=True):
        heading = f"{labels[by]} = {level_text(level)}"
        seen = [Subset(observed == point, cohort.baseline)]
        if not completed:
            groups.append(PatientColumn(heading, seen))
            continue
        pooled = [Subset(own.get(by, observed) == point, own) for own in completed]
        groups += [
            PatientColumn(f"{heading}: observed", seen),
            PatientColumn(f"{heading}: pooled", pooled, True),
        ]
    if np.isnan(observed).any():
        groups.append(
            PatientColumn(f"{labels[by]} missing", [Subset(np.isnan(observed), cohort.baseline)])
        )
    return groups


def _grouping(sets: DataSets, by: str) -> Variable:
    """The column as a variable with levels, which need not be how the model took it."""
    known = sets.cohort.variables.get(by)
    if known is not None and known.levels:
        return known
    levels = sorted_levels(get_column(sets.cohort.frame, by))
    if len(levels) > MOST_GROUPS:
        raise BayesmiError(
            f"{by!r} has {len(levels)} different values, and a table takes {MOST_GROUPS} groups at "
            "most. Make a column of groups first, as with pandas.cut."
        )
    if known is None:
        return Variable(by, Normal(), levels, labelled=True)
    variable = replace(known, levels=levels)
    if by in sets.cells and not variable.allows(sets.cells[by]):
        raise BayesmiError(
            f"{by!r} was imputed as continuous, so it defines no groups. Impute with "
            f"C({quoted(by)})."
        )
    return variable


def _at_one_row(cohort: Cohort, variable: Variable) -> Floats:
    """A column outside the model: at each patient's last row if it is the outcome, else first."""
    values, outcome = variable.encode(get_column(cohort.frame, variable.name)), cohort.outcome
    if variable.name in cohort.outcome_columns:
        return values[outcome.last]
    return values[outcome.first]


def _warn_if_not_imputed_by(sets: DataSets, variable: Variable) -> None:
    cohort, name = sets.cohort, variable.name
    modelled = {*cohort.variables, *cohort.outcome_columns, cohort.formulas[0].frailty}
    if name in sets.cells and cohort.variables[name].levels:
        # The table counts events by group, so it compares the groups' hazards.
        warn_if_not_compared(sets, variable)
    elif sets.cells and name not in modelled:
        warn(
            f"The imputation did not include {name!r}, so pooled values will differ too little "
            "between its groups. Put it in the imputation's formula, or in auxiliary=.",
            ImputationWarning,
        )
