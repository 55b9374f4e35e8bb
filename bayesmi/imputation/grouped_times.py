"""Recorded times that stand for intervals, as whole years do: when they do, and their likelihood.

    p(cause k in (a, b]) = (S(a) − S(b)) · H_k / H = S(a) · h_k · w_k · (1 − e^−H) / H

H_k = h_k · w_k is cause k's hazard over the interval, whose length is w_k, and H is their sum
(Prentice and Gloeckler, 1978). An exact event at a has the likelihood S(a) · h_k, so grouping adds
one factor. It is exact when the hazards keep their ratios within an interval.
"""

import numpy as np

from bayesmi.arrays import Floats, Namespace
from bayesmi.data.cohort import Cohort
from bayesmi.data.risk_table import RiskTable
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
    outcome, totals = cohort.outcome.of_event(cohort.outcome.event > 0), []
    for stratum in (cohort.stratum(cohort.union_design), 0):
        table = RiskTable.build(outcome, stratum=stratum)
        events = table.hazards[0] * table.at_risk
        totals.append(np.sum(events * (events - 1) / np.maximum(table.at_risk - 1, 1)))
    return float(max(totals) / outcome.event.sum())


def log_interval_factor(
    log_hazards: Floats, events: Floats, widths: Floats, compete: Floats, xp: Namespace
) -> Floats:
    """log(w_k · (1 − e^−H) / H) for a row with an event, and 0 for any other.

    The arrays are (hazards, rows). Each row of ``compete`` marks some hazards that compete, and has
    a row in the result.
    """
    no_event = 1 - compete @ events
    total = xp.maximum(no_event + compete @ (widths * xp.exp(log_hazards)), 1e-150)
    own_width = no_event + compete @ (widths * events)
    return (1 - no_event) * xp.log(own_width * -xp.expm1(-total) / total)
