"""Further cuts in a baseline hazard, where a few patients carry much of the risk.

A constant hazard stands in for the Cox model's baseline only while the risk set's make-up holds
still. With a skewed exposure the first few events can each remove most of the total risk, and one
rate for them all would shrink its effect. A rough Cox fit finds those events.
"""

from dataclasses import replace

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.data.cohort import Cohort
from bayesmi.likelihood.partial_likelihood import PartialLikelihood, rough_coefficients
from bayesmi.likelihood.risk_sets import RiskSets
from bayesmi.machine import serial_blas

# An interval ends once its events have taken this share of the risk, beyond their share of heads.
MOST_RISK_LOST = 0.2
USUAL_INTERVALS = 20  # Whoever asks for fewer accepts a coarser fit, so the share grows to match.
MOST_CUTS = 12
LEAST_AT_RISK = 30


@serial_blas()
def further_cuts(cohort: Cohort, intervals: int) -> list[Floats]:
    """For each cause, times of its events after which a new rate must start."""
    middle = {
        name: np.sort(x)[len(x) // 2] + 0 * x for name, x in cohort.typical_fills.items() if len(x)
    }
    values, found = cohort.completed(cohort.typical_fills | middle), []
    for k, design in enumerate(cohort.imputation_designs, 1):
        constant = replace(design, bases=(None,) * len(design.columns))
        risk = RiskSets.build(
            constant, cohort.outcome, cohort.outcome.event == k, cohort.stratum(design)
        )
        matrix = constant.matrix(values)
        lost = _risk_lost(risk, matrix - matrix.mean(axis=0))
        times, place = np.unique(cohort.outcome.exit[risk.events], return_inverse=True)
        # Strata lose their risk side by side, so a loss counts by its stratum's share of events.
        stratum = risk.stratum[risk.event_slot]
        by_time = np.bincount(place, lost * np.bincount(stratum)[stratum] / len(stratum))
        found.append(_cuts(times, by_time.astype(float), intervals))
    return found


def _risk_lost(risk: RiskSets, matrix: Floats) -> Floats:
    """Each event's share of its risk set's total risk, less one over the number at risk."""

    def shares(coef: Floats) -> Floats:
        hazard = PartialLikelihood(risk, matrix, coef, "breslow").hazard
        return np.exp(matrix[risk.events] @ coef) * (hazard / risk.ties)[risk.event_slot]

    with np.errstate(all="ignore"):
        of_risk = np.nan_to_num(shares(rough_coefficients(risk, matrix)), posinf=0.0)
    of_heads = shares(np.zeros(matrix.shape[1]))
    return np.where(of_heads <= 1 / LEAST_AT_RISK, of_risk - of_heads, 0.0)


def _cuts(times: Floats, lost: Floats, intervals: int) -> Floats:
    """The limit is raised until the cuts are few enough."""
    cell = np.arange(len(times)) * intervals // len(times)
    limit = MOST_RISK_LOST * max(USUAL_INTERVALS / intervals, 1)
    steep = np.flatnonzero(np.bincount(cell, lost)[cell][:-1] > limit)
    while True:
        cuts, total = [], 0.0
        for j in steep:
            total += lost[j]
            if total > limit:
                cuts.append(times[j])
            if total > limit or cell[j + 1] > cell[j]:
                total = 0.0
        if len(cuts) <= MOST_CUTS:
            return np.array(cuts)
        limit *= 1.25
