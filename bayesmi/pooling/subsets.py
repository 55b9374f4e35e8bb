"""Some of a cohort's rows, with the coding and knots of the whole, for a second Cox fit."""

from dataclasses import replace

import numpy as np

from bayesmi.arrays import Bools
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome


def cohort_rows(cohort: Cohort, rows: Bools) -> Cohort:
    """As much of a cohort as a Cox fit reads, for some of its rows."""
    values = {name: x[rows] for name, x in cohort.values.items()}
    outcome = outcome_rows(cohort.outcome, rows)
    return replace(cohort, frame=cohort.frame[rows], outcome=outcome, values=values)


def outcome_rows(outcome: Outcome, rows: Bools) -> Outcome:
    """Some rows of an outcome, with their patients numbered afresh."""
    return replace(
        outcome,
        entry=None if outcome.entry is None else outcome.entry[rows],
        exit=outcome.exit[rows],
        event=outcome.event[rows],
        patient=np.unique(outcome.patient[rows], return_inverse=True)[1],
    )
