"""A sample that was drawn by outcome, filled out to the cohort that it came from.

A patient who represents w people gets w − 1 *stand-ins*: copies with the same outcome and complete
covariates, and with every incomplete covariate blank. The filled-out cohort has the source's
distribution, so its baseline hazard and covariate models are the source's. Yet no measurement is
counted twice, as it would be in a weighted likelihood, so the imputations keep their uncertainty.
"""

from dataclasses import replace

import numpy as np

from bayesmi.arrays import Floats, Ints
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.data.reader import entry_terms
from bayesmi.errors import BayesmiError

# Once events are this rare, further patients without one hardly change p(x | z, outcome).
MOST_PER_EVENT = 50
MOST_PER_PATIENT = 100
MOST_OVERCOUNT = 0.01  # of the total weight of those with an event, and of those without


def thinning(outcome: Outcome, weights: Floats) -> float:
    """By what factor there are fewer stand-ins without an event than the weights call for."""
    has_event = outcome.has_event
    surplus = weights[~has_event].sum() / (MOST_PER_EVENT * weights[has_event].sum())
    if surplus <= 1 or _least(weights[~has_event]) / surplus < _least(weights[has_event]):
        return 1.0
    return float(surplus)


def _least(weights: Floats) -> float:
    """The least weight, unless a few patients are far lighter than the rest.

    Those few then count for more than they should, and save making stand-ins for all the rest.
    """
    ordered, allowed = np.sort(weights), MOST_OVERCOUNT * weights.sum()
    overcount = ordered * np.arange(1, len(ordered) + 1) - np.cumsum(ordered)
    n_light = np.count_nonzero(overcount <= allowed)
    raised = (allowed + ordered[:n_light].sum()) / n_light
    return float(raised if raised > 2 * ordered[0] else ordered[0])


def filled_out(cohort: Cohort, weights: Floats) -> Cohort:
    """The cohort followed by the stand-ins that its patients' ``weights`` call for."""
    outcome = cohort.outcome
    weights = np.where(outcome.has_event, weights, weights / thinning(outcome, weights))
    groups = (weights[rows] for rows in (outcome.has_event, ~outcome.has_event) if rows.any())
    weights = np.maximum(weights / min(map(_least, groups)), 1)
    if weights.mean() > MOST_PER_PATIENT:
        raise BayesmiError(
            f"The mean weight is {weights.mean():,.0f} times the smallest, past the limit of "
            f"{MOST_PER_PATIENT} for imputation. Raise the smallest weights; or impute without "
            "weights, naming what the sampling depended on in auxiliary=."
        )
    # Fractions are carried along in order of status and time, so that totals come out right.
    last = outcome.last
    order = np.lexsort((outcome.exit[last], outcome.event[last]))
    copies = np.diff(np.round(np.cumsum(weights[order] - 1)), prepend=0).astype(int)
    return with_stand_ins(cohort, np.repeat(order, copies))


def with_stand_ins(cohort: Cohort, patients: Ints) -> Cohort:
    """The cohort followed by a stand-in for each of the listed patients."""
    old, n_rows, n_patients = cohort.outcome, len(cohort.frame), cohort.n_patients
    copied, owner = old.rows_of(patients)
    rows = np.r_[np.arange(n_rows), copied]
    outcome = old.take(rows, np.r_[old.patient, n_patients + owner])
    values = {name: x[rows] for name, x in cohort.values.items()}
    for name in cohort.gaps:
        values[name][n_rows:] = np.nan
    frame, is_real = cohort.frame.iloc[rows], np.arange(len(rows)) < n_rows
    blanked = {c for name, columns in cohort.readings.items() for c in (name, *columns)}
    anywhere = np.outer([-np.inf, np.inf], np.ones(len(patients)))
    return replace(
        cohort,
        frame=frame.assign(**{name: frame[name].where(is_real) for name in blanked}),
        outcome=outcome,
        values=values,
        entry_terms=entry_terms(outcome),
        source=np.r_[np.arange(n_patients), patients],
        brackets={name: np.hstack([own, anywhere]) for name, own in cohort.brackets.items()},
    )
