"""Rows that belong to one patient, such as two eyes, but are named only by a cluster or a frailty.

A covariate that never varies within those groups is the patient's. So the imputation takes the
groups for patients, as ``id=`` would, and gives each one value.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import pandas as pd

from bayesmi.data.cohort import Cohort
from bayesmi.data.notes import groups_may_be_patients, shared_covariates
from bayesmi.data.reader import entry_terms
from bayesmi.design.sampling import Sampling
from bayesmi.design.visits import one_per_visit


def has_shared_rows(cohort: Cohort, models_each_row: bool) -> bool:
    """Only a method that ``models_each_row`` can also fill gaps that differ between the rows."""
    if not groups_may_be_patients(cohort) or cohort.readings or cohort.brackets:
        return False
    return bool(shared_covariates(cohort)) and (
        models_each_row or not _joined(cohort).imputed_by_visit
    )


def _joined(cohort: Cohort) -> Cohort:
    outcome = replace(cohort.outcome, patient=pd.factorize(cohort.frame[cohort.grouping])[0])
    return replace(cohort, outcome=outcome, entry_terms=entry_terms(outcome))


@dataclass(frozen=True)
class SharedRows(Sampling):
    def working(self, cohort: Cohort) -> Cohort:
        joined = _joined(cohort)
        return one_per_visit(joined) if joined.imputed_by_visit else joined

    def describe_working(self) -> Iterator[str]:
        yield "A covariate that never varied between a patient's rows was imputed once for all."
