"""Rows that belong to one patient and run side by side, such as two eyes or gap times.

They are named by ``id=``, or only by a cluster or a frailty. A covariate that never varies within
such groups is the patient's, so the imputation then takes the groups for patients. It also gives
each a frailty: taken as independent, a patient's outcomes would say too much of their covariates.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import pandas as pd

from bayesmi.data.cohort import Cohort
from bayesmi.data.groups import LEAST_GROUPS
from bayesmi.data.notes import groups_may_be_patients, shared_covariates
from bayesmi.data.reader import entry_terms
from bayesmi.design.sampling import Sampling


def has_shared_rows(cohort: Cohort, models_each_row: bool) -> bool:
    """Only a method that ``models_each_row`` can also fill gaps that differ between the rows."""
    if cohort.outcome.overlaps:
        return bool(cohort.incomplete)
    if not groups_may_be_patients(cohort) or cohort.readings or cohort.brackets:
        return False
    if not shared_covariates(cohort):
        return False
    return models_each_row or not _joined(cohort).imputed_by_visit


def patient_column(cohort: Cohort) -> str | None:
    return cohort.formulas[0].response.id or cohort.grouping


def _joined(cohort: Cohort) -> Cohort:
    if cohort.outcome.overlaps:
        return cohort
    patient = pd.factorize(cohort.frame[cohort.grouping])[0]
    outcome = replace(cohort.outcome, patient=patient).ranked(cohort.values)
    return replace(cohort, outcome=outcome, entry_terms=entry_terms(outcome))


@dataclass(frozen=True)
class SharedRows(Sampling):
    takes_frailty: bool  # which a Fine–Gray model does not

    def working(self, cohort: Cohort) -> Cohort:
        joined = _joined(cohort)
        needs_frailty = joined.outcome.overlaps and joined.groups is None
        if not (needs_frailty and self.takes_frailty and joined.n_patients >= LEAST_GROUPS):
            return joined
        return joined.rewritten(cluster=None, frailty=patient_column(cohort))

    def describe_working(self) -> Iterator[str]:
        yield "A covariate that never varied between a patient's rows was imputed once for all."
        if self.takes_frailty:
            yield "In the imputation's hazard, rows that overlapped shared a frailty."
