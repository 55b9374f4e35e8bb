"""Counting-process rows with gaps in a covariate that changes, as a cohort of visits.

Each row is a visit, and stands as a patient of the working cohort. It has a value of its own, and
the hazard of its own interval. ``Outcome.subject`` still says whose it is, so that the covariate
models can give each subject a level and a slope in time.
"""

from dataclasses import replace

import numpy as np

from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import VISIT_TIME


def one_per_visit(cohort: Cohort) -> Cohort:
    """The same rows in the same order. Covariates that do not change are listed in ``steady``."""
    outcome, patient = cohort.outcome, cohort.outcome.patient
    steady = tuple(name for name in cohort.gaps if name not in cohort.imputed_by_visit)
    terms = {name: x[patient] for name, x in cohort.entry_terms.items()}
    if not outcome.overlaps:
        terms[VISIT_TIME] = (outcome.start - outcome.start.mean()) / outcome.start.std()
    return replace(
        cohort,
        outcome=replace(outcome, patient=np.arange(len(patient)), subject=patient),
        values={**cohort.values, **{name: cohort.baseline[name][patient] for name in steady}},
        entry_terms=terms,
        steady=steady,
    )
