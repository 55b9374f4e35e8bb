"""A matched cohort: small strata, such as an exposed patient and comparators, all followed up.

A baseline hazard for each set would be fitted to its few members, and would bias the imputations.
So the sets share one, and each has a frailty. A Cox model is still stratified.
"""

from collections.abc import Iterator

import numpy as np

from bayesmi.data.cohort import Cohort
from bayesmi.design.matched_sets import (
    LEAST_PER_STRATUM,
    LEAST_SETS,
    MAX_STRATA,
    MOST_PER_SET,
    is_matched,
    set_times,
    without_strata,
)
from bayesmi.design.sampling import Sampling

# By chance, at most half of a cohort's sets would have exactly one event.
MOST_WITH_ONE_CASE = 0.7
LEAST_PER_SET = 1.5  # on average


def is_matched_cohort(cohort: Cohort) -> bool:
    """Whether the strata are small, and were not drawn by their outcomes."""
    design, outcome = cohort.union_design, cohort.outcome
    if len(design.strata) != 1 or cohort.groups is not None or cohort.imputed_by_visit:
        return False
    (name,) = design.strata
    is_in_terms = any(name in column.variables for column in design.columns)
    if is_in_terms or any(not own.strata for own in cohort.designs):
        return False
    # A patient belongs to one set, but passes through strata such as the number of an episode.
    if np.isnan(cohort.values[name]).any() or name in cohort.changing:
        return False
    count, stratum = cohort.n_strata, cohort.stratum(design)
    most = MOST_PER_SET if count > MAX_STRATA else LEAST_PER_STRATUM
    if count < LEAST_SETS or not LEAST_PER_SET <= cohort.n_patients / count < most:
        return False
    events = np.bincount(stratum, outcome.event > 0)
    controls = (outcome.event == 0) & (events[stratum] > 0)
    # Controls who leave at their case's time were sampled then.
    leave_together = np.sum(controls & (outcome.exit == set_times(cohort))) > controls.sum() / 2
    return bool(np.mean(events == 1) <= MOST_WITH_ONE_CASE and not leave_together)


def column_of_sets(cohort: Cohort) -> str | None:
    """If the data are a matched cohort, whether or not they were imputed as one."""
    are_sets = is_matched_cohort(cohort) and not is_matched(cohort)
    return cohort.union_design.strata[0] if are_sets else None


class MatchedCohort(Sampling):
    def working(self, cohort: Cohort) -> Cohort:
        return without_strata(cohort, frailty=cohort.union_design.strata[0])

    def describe_working(self) -> Iterator[str]:
        yield "To impute, we gave the matched sets one baseline hazard, and each a frailty."
