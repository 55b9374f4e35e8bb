"""Whether a recorded time stands for an interval, as a whole year of follow-up does."""

import numpy as np

from bayesmi.arrays import Bools
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.errors import BayesmiError

# Treating tied times as exact shrinks a log hazard ratio by roughly this share of itself.
MOST_TIED_SHARE = 0.005


def read_grouped_times(grouped_times: object, cohort: Cohort) -> bool:
    """The user's choice; or for ``"auto"``, whether taking the times as exact would matter."""
    if isinstance(grouped_times, bool | np.bool_):
        return bool(grouped_times)
    if not (isinstance(grouped_times, str) and grouped_times == "auto"):
        raise BayesmiError(f"grouped_times must be 'auto', True or False, not {grouped_times!r}.")
    outcome = cohort.outcome
    # No hazard can give an event at exactly 0, so that time always names an interval.
    return bool(
        (outcome.exit[outcome.event > 0] == 0).any() or tied_share(cohort) > MOST_TIED_SHARE
    )


def tied_share(cohort: Cohort) -> float:
    """The share of the others at risk that have an event at the same time, averaged over events.

    With strata it is the larger of that within them and that overall.
    """
    outcome, stratum = cohort.outcome, cohort.stratum(cohort.censoring_design)
    within = sum(_tied_total(outcome, stratum == s) for s in range(stratum.max() + 1))
    overall = _tied_total(outcome, np.ones(len(stratum), bool))
    return max(within, overall) / np.count_nonzero(outcome.event)


def _tied_total(outcome: Outcome, rows: Bools) -> float:
    exit_ = outcome.exit[rows]
    times, events = np.unique(exit_[outcome.event[rows] > 0], return_counts=True)
    at_risk = len(exit_) - np.searchsorted(np.sort(exit_), times)
    if outcome.entry is not None:
        at_risk -= len(exit_) - np.searchsorted(np.sort(outcome.entry[rows]), times)
    return float(np.sum(events * (events - 1) / np.maximum(at_risk - 1, 1)))
