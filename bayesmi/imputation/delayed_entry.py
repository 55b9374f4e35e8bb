"""Predictors that let a covariate model allow for the selection of those who survived to enter.

Among entrants p(x | z) is tilted by S(entry | x, z). The tilt depends on the entry time and on z
only through the patient's own hazard before entry, H₀(entry) · exp(risk score).
"""

from dataclasses import replace

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.data.cohort import Cohort
from bayesmi.formula.model_matrix import Design
from bayesmi.likelihood.partial_likelihood import PartialLikelihood, rough_coefficients
from bayesmi.likelihood.risk_sets import RiskSets
from bayesmi.machine import serial_blas

NAME = "own hazard before entry"


def with_entry_terms(cohort: Cohort) -> Cohort:
    """The cohort with two more entry terms, which give the tilt a curve in that hazard."""
    if not cohort.entry_terms or not cohort.gaps:
        return cohort
    # The tilt grows in proportion to the hazard at first, and then as its logarithm.
    outlived = np.log1p(_hazard_before_entry(cohort))
    if np.ptp(outlived) == 0:
        return cohort
    outlived = (outlived - outlived.mean()) / outlived.std()
    terms = {NAME: outlived}
    curve = outlived**2 - 1 - np.mean(outlived**3) * outlived
    if curve.std() > 1e-6:
        terms[f"{NAME}, squared"] = curve / curve.std()
    return replace(cohort, entry_terms={**cohort.entry_terms, **terms})


@serial_blas()
def _hazard_before_entry(cohort: Cohort) -> Floats:
    """By patient, from a Cox model of any event on the complete covariates."""
    outcome, union = cohort.outcome, cohort.union_design
    columns = tuple(c for c in union.columns if c.variables.isdisjoint(cohort.gaps))
    design, stratum = (
        Design.constant(columns, union.strata, union.knots),
        cohort.stratum(union),
    )
    risk = RiskSets.build(design, outcome, outcome.event > 0, stratum)
    matrix = design.matrix(cohort.values)
    matrix -= matrix.mean(axis=0)
    coef = rough_coefficients(risk, matrix)
    cumulative = np.r_[0, np.cumsum(PartialLikelihood(risk, matrix, coef, "efron").hazard)]
    baseline = cumulative[risk.enter] - cumulative[np.searchsorted(risk.stratum, stratum)]
    return (baseline * np.exp(matrix @ coef))[outcome.first]
