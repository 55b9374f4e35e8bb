"""Recognise the matched sets of a nested case-control sample among a formula's strata."""

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.data.cohort import Cohort
from bayesmi.design.study_design import StudyDesign

LEAST_SETS = 10
MOST_PER_SET = 50  # on average
# Shares of the sets. Exclusions take some cases, and dates are sometimes a little out. By chance,
# at most half of a cohort's strata would have exactly one event.
MOST_WITHOUT_CASE = 0.25
MOST_IRREGULAR = 0.05


def is_matched(cohort: Cohort) -> bool:
    """Whether the strata are risk sets: their events share a time, at which all were at risk."""
    outcome, design = cohort.outcome, cohort.censoring_design
    if not design.strata or cohort.groups is not None or outcome.has_several_rows:
        return False
    if any(own.varying_terms or own.strata != design.strata for own in cohort.designs):
        return False
    stratum = cohort.stratum(design)
    n_sets = stratum.max() + 1
    if n_sets < LEAST_SETS or len(stratum) > MOST_PER_SET * n_sets:
        return False
    has_case = np.bincount(stratum, outcome.event > 0) > 0
    if np.mean(~has_case) > MOST_WITHOUT_CASE:
        return False
    time = set_times(cohort)
    at_risk = outcome.exit >= time
    if outcome.entry is not None:
        at_risk &= outcome.entry < time
    fits = np.where(outcome.event > 0, outcome.exit == time, at_risk)
    irregular = np.bincount(stratum, ~fits)[has_case] > 0
    return bool(irregular.mean() <= MOST_IRREGULAR and (outcome.event == 0).any())


def has_matched_sets(cohort: Cohort, study: StudyDesign) -> bool:
    """For an analysis: whether the rows are matched sets, even if not imputed as such."""
    if study.columns:
        return False
    complete = not any(np.isnan(cohort.values[n]).any() for n in cohort.censoring_design.strata)
    return study.matched or (complete and is_matched(cohort))


def set_times(cohort: Cohort) -> Floats:
    """For each row, the time of its set's first event; or its own exit if the set has none."""
    outcome, stratum = cohort.outcome, cohort.stratum(cohort.censoring_design)
    first = np.full(stratum.max() + 1, np.inf)
    np.minimum.at(first, stratum[outcome.event > 0], outcome.exit[outcome.event > 0])
    return np.where(np.isfinite(first[stratum]), first[stratum], outcome.exit)
