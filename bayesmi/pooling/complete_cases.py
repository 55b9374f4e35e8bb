"""The complete cases. A value that never changes counts on every row of its patient."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools
from bayesmi.columns.frame import DataLike, as_frame, get_column, name_rows
from bayesmi.columns.measurement import rows_with_value
from bayesmi.data.cohort import Cohort
from bayesmi.data.reader import read_cohort
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, check_choice, listed
from bayesmi.formula.parse import Formulas, expand_dot, parse_formulas
from bayesmi.pooling.data_sets import DataSets


def complete_sets(
    formula: Formulas, data: DataLike, missing: str, study: StudyDesign
) -> tuple[DataSets, int]:
    """One data set with no gaps, and the number of rows that were dropped to get it."""
    check_choice("value of missing", missing, ["raise", "drop"])
    parse_formulas(formula)  # A fault here is reported before one in the data.
    frame = as_frame(data)
    formula = expand_dot(formula, frame.columns, leave_out=study.sampling.columns)
    formulas = parse_formulas(formula)
    grouped = [name for f in formulas for name in (f.cluster, f.frailty) if name]
    names = dict.fromkeys([*(name for f in formulas for name in f.covariates), *grouped])
    if (patient := formulas[0].response.id) is not None:
        frame = _with_baseline_values(frame, names, patient)
    gaps = {name: get_column(frame, name).isna().to_numpy() for name in names}
    incomplete = np.any(list(gaps.values()), axis=0)
    if not incomplete.any():
        return DataSets(read_cohort(formula, frame), study=study), 0
    if missing == "raise" or incomplete.all():
        # Faults in the data come first, since imputing would not cure them.
        read_cohort(formula, frame)
        advice = ", or pass missing='drop' for a complete-case analysis"
        if incomplete.all():
            advice = ""
        raise BayesmiError(
            f"{listed(name for name in names if gaps[name].any())} is missing in "
            f"{name_rows(frame, incomplete)}. Impute with bayesmi.impute{advice}."
        )
    cohort = read_cohort(formula, frame[~incomplete])
    study = study.of_rows(frame, ~incomplete, patient)
    return DataSets(cohort, study=study), int(incomplete.sum())


def _with_baseline_values(frame: pd.DataFrame, names: Iterable[str], patient: str) -> pd.DataFrame:
    patients, filled = pd.factorize(get_column(frame, patient))[0], {}
    for name in (name for name in names if get_column(frame, name).isna().any()):
        codes = pd.factorize(frame[name])[0]
        rows = rows_with_value(*(np.where(x < 0, np.nan, x) for x in (codes, patients)))
        filled[name] = frame[name].array[rows]
    return frame.assign(**filled)


def complete_rows(cohort: Cohort) -> Bools:
    """The rows that have every variable of the analysis. Auxiliary variables do not count."""
    names = {name for design in cohort.designs for name in design.variables}
    return ~np.any([np.isnan(cohort.known[name]) for name in names], axis=0)


def complete_cases(sets: DataSets) -> DataSets:
    """Those of imputed data sets, with their coding and knots."""
    cohort, rows = sets.cohort, complete_rows(sets.cohort)
    study = sets.study.of_rows(cohort.frame, rows, cohort.formulas[0].response.id)
    return DataSets(cohort_rows(replace(cohort, values=cohort.known), rows), study=study)


def cohort_rows(cohort: Cohort, rows: Bools) -> Cohort:
    """As much of a cohort as a Cox fit reads, for some of its rows."""
    values = {name: x[rows] for name, x in cohort.values.items()}
    outcome = cohort.outcome.take(rows)
    blends = {name: x[rows] for name, x in cohort.blends.items()}
    return replace(cohort, frame=cohort.frame[rows], outcome=outcome, values=values, blends=blends)
