"""The data of a Fine–Gray model as those of a Cox model (Bonneville et al., 2025).

A patient with a competing event stays in the subdistribution's risk set until the time at which
they would have been censored. That time is drawn from the distribution of censoring, given that it
came later. It is drawn before any imputing, since the outcome says nothing more about it.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from bayesmi.arrays import Floats, Ints
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.data.risk_table import RiskTable
from bayesmi.errors import BayesmiError, unknown
from bayesmi.formula.parse import column
from bayesmi.likelihood.censoring import Censoring

# Censoring gets a regression only with this many censored patients for each of its columns.
LEAST_PER_COLUMN = 10
GOLDEN = (np.sqrt(5) - 1) / 2


def read_cause(argument: str, cause: object, outcome: Outcome) -> int:
    """The place of a Fine–Gray model's cause in ``outcome.causes``."""
    if len(outcome.causes) == 1:
        raise BayesmiError(
            f"{argument} needs a status with competing causes, but this one has a single kind of "
            "event. Give the whole status, as in Surv(time, status), and not status == 1. If "
            "nobody was censored, write Surv(time, status, censored=0)."
        )
    if not isinstance(cause, Hashable) or cause not in outcome.causes:
        raise unknown(f"cause for {argument}", cause, outcome.causes)
    return outcome.causes.index(cause)


def complete_terms(cohort: Cohort) -> str | None:
    """The right side with every term and stratum that has no gap; None if it cannot be fitted."""
    terms = {
        ":".join(factor.source for factor in term.factors)
        for formula in cohort.formulas
        for term in formula.terms
        if term.columns.isdisjoint(cohort.gaps)
    }
    terms |= {column(name).source for name in cohort.auxiliary if name not in cohort.gaps}
    design = cohort.union_design
    width = sum(own.variables.isdisjoint(cohort.gaps) for own in design.columns)
    if not terms or cohort.outcome.dropout.sum() < LEAST_PER_COLUMN * width:
        return None
    return " + ".join([*sorted(terms), *(f"strata({column(s).source})" for s in design.strata)])


def competing_rows(outcome: Outcome, k: int) -> Ints:
    """Those with an event other than ``causes[k]``, in order of time."""
    rows = np.flatnonzero((outcome.event > 0) & (outcome.event != k + 1))
    return rows[np.argsort(outcome.exit[rows], kind="stable")]


def even_quantiles(count: int) -> Floats:
    """Numbers that cover (0, 1) evenly in every stretch, so that one draw adds little noise."""
    return (0.5 + GOLDEN * np.arange(count)) % 1


def of_one_cause(outcome: Outcome, k: int) -> Outcome:
    event = 1 * (outcome.event == k + 1)
    return Outcome(None, outcome.exit, event, (outcome.causes[k],), outcome.patient)


def censored_later(cohort: Cohort, k: int, censoring: Censoring, quantiles: Floats) -> Cohort:
    """The cohort with ``causes[k]`` as its one event. ``quantiles`` follow ``competing_rows``."""
    old, rows = cohort.outcome, competing_rows(cohort.outcome, k)
    exit_ = old.exit.copy()
    exit_[rows] = censoring.time_after(rows, quantiles)
    return replace(
        cohort,
        formula=str(cohort.formulas[k]),
        outcome=replace(of_one_cause(old, k), exit=exit_),
        designs=(cohort.designs[k],),
        imputation_designs=(cohort.imputation_designs[k],),
    )


def with_competing(
    replicate: Outcome, observed: Outcome, weights: Floats | None, k: int, rng: np.random.Generator
) -> Outcome:
    """A replicate of cause k alone, with the other causes put back.

    Of those free of cause k at c, a share F_j(t) / (1 − F_k(c)) had cause j by t ≤ c. The model
    lacks those causes, so each F is the Aalen–Johansen estimate from the ``observed`` outcome.
    """
    table = RiskTable.build(observed, weights)
    incidence = table.states[1:]
    jumps = np.diff(incidence)
    jumps[k] = 0
    free = 1 - incidence[k, np.searchsorted(table.times, replicate.exit, side="right")]
    drawn = np.searchsorted(np.cumsum(jumps.T), free * rng.random(len(free)))
    slot, cause = np.divmod(drawn, len(jumps))
    time = np.append(table.times, np.inf)[slot]
    competes = (replicate.event == 0) & (time <= replicate.exit)
    return replace(
        replicate,
        exit=np.where(competes, time, replicate.exit),
        event=np.where(competes, cause + 1, replicate.event * (k + 1)),
        causes=observed.causes,
    )
