"""The risk sets and variances of case-cohort estimators, as in R's ``cch``.

Each variance is that which the whole cohort would have had, plus that from drawing the subcohort
without replacement (Therneau and Li, 1999).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.data.outcome import Outcome
from bayesmi.design.sampling import Sampling
from bayesmi.errors import BayesmiError, DataWarning, warn
from bayesmi.likelihood.partial_likelihood import PartialLikelihood, maximise
from bayesmi.likelihood.risk_sets import RiskSets

# Of a risk set. In the Wilms tumour study, this share shrinks a log hazard ratio by about 4%.
MOST_TIED_OUTSIDERS = 0.05


class Phases(NamedTuple):
    """The covariance is ``cohort + draws @ draws.T``."""

    cohort: Floats
    draws: Floats  # (coefficients, patients who were drawn)


def prentice_risk(risk: RiskSets, members: Bools) -> RiskSets:
    """A case outside the subcohort is at risk at its own event alone (Prentice, 1986)."""
    enter = risk.leave.copy()
    enter[risk.events] -= 1
    return replace(risk, enter=np.where(members, risk.enter, enter))


def warn_of_tied_cases(risk: RiskSets, members: Bools) -> None:
    """Tied cases from outside the subcohort join each other's risk sets, far past their share."""
    outside = 1.0 * ~members[risk.events]
    others = np.bincount(risk.event_slot, outside)[risk.event_slot] - outside
    shares = others / np.maximum(others + _members_at_events(risk, members), 1)
    if len(shares) and shares.mean() > MOST_TIED_OUTSIDERS:
        warn(
            f"Times are so tied that cases from outside the subcohort are {shares.mean():.0%} of "
            "a risk set, which pulls Prentice's hazard ratios towards 1. Use finer times, "
            "estimator='lin-ying' with cohort_size=, or weights=.",
            DataWarning,
        )


def _members_at_events(risk: RiskSets, members: Bools) -> Ints:
    """How many of the subcohort are at risk at each event."""
    size = len(risk.time) + 1
    entered = np.bincount(risk.enter[members], minlength=size)
    return np.cumsum(entered - np.bincount(risk.leave[members], minlength=size))[risk.event_slot]


def prentice_phases(
    at: PartialLikelihood, outcome: Outcome, stratum: Ints, sampling: Sampling, cohort_size: int
) -> Phases:
    """Self and Prentice's (1988) variance, from the fit with the subcohort alone at risk."""
    members, risk = sampling.members, at.risk
    assert members is not None
    compared = np.zeros(len(members), bool)
    compared[risk.events] = _members_at_events(risk, members) > 0
    advice = "Leaving out cohort_size= gives the sandwich variance instead."
    if not compared.any():
        raise BayesmiError(f"Nobody in the subcohort is at risk at any event. {advice}")
    alone = RiskSets.build(risk.design, outcome, compared, stratum)
    alone = replace(alone, weight=members.astype(float), event_weight=np.ones(compared.sum()))
    try:
        found = maximise(alone, at.matrix, "breslow")
    except BayesmiError as error:
        raise BayesmiError(f"The subcohort cannot give the variance. {error} {advice}") from error
    drawn = np.unique(sampling.unit[members])
    scores = sampling.by_unit(found.likelihood.exposure_residuals())[drawn]
    unsampled = 1 - len(drawn) / cohort_size
    return Phases(found.covariance, np.sqrt(unsampled) * found.covariance @ scores.T)


def lin_ying_phases(at: PartialLikelihood, covariance: Floats, sampling: Sampling) -> Phases:
    """Lin and Ying's (1993) variance, in which only those who are not cases were drawn."""
    assert sampling.cases is not None
    others = ~sampling.cases
    if not others.any():
        return Phases(covariance, np.zeros((len(covariance), 0)))
    scores = sampling.by_unit(at.score_residuals())[np.unique(sampling.unit[others])]
    unsampled = 1 - 1 / sampling.weights[others][0]
    return Phases(covariance, np.sqrt(unsampled) * covariance @ (scores - scores.mean(axis=0)).T)
