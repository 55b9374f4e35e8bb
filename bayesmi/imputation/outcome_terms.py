"""Summaries of a patient's outcome that stand in for it in an imputation model."""

import numpy as np

from bayesmi.arrays import Bools, Floats
from bayesmi.data.cohort import Cohort
from bayesmi.formula.model_matrix import Design
from bayesmi.likelihood.risk_sets import RiskSets, RiskWeights


def per_patient(cohort: Cohort, rows: Floats | Bools) -> Floats:
    """Sum (rows, columns) over each patient's rows, giving (columns, patients)."""
    sums = [np.bincount(cohort.outcome.patient, column) for column in rows.T]
    return np.reshape(sums, (-1, cohort.n_patients))


class NelsonAalen:
    """The hazard d / n of one kind of event, within strata and allowing for delayed entry."""

    def __init__(self, cohort: Cohort, design: Design, event: Bools) -> None:
        plain = Design((), (), design.strata, {})
        self.cohort, self.event = cohort, event
        self.risk = RiskSets.build(plain, cohort.outcome, event, cohort.stratum(design))
        self._weights = RiskWeights(self.risk, np.zeros((len(event), 0)), np.zeros(0))

    def jumps(self) -> Floats:
        return self.risk.ties / self._weights.over_rows(np.ones((len(self.event), 1)))[:, 0]

    def accrued(self, jumps: Floats) -> Floats:
        """Each patient's total of each column of ``jumps`` while at risk: (columns, patients)."""
        return per_patient(self.cohort, self._weights.over_time(jumps.reshape(len(jumps), -1)))


def follow_up(cohort: Cohort) -> Floats:
    """Each patient's last time."""
    last = np.zeros(cohort.n_patients)
    np.maximum.at(last, cohort.outcome.patient, cohort.outcome.exit)
    return last


def whitened(rows: list[Floats], n: int) -> Floats:
    """Uncorrelated rows of variance 1 with the same span, so that none is redundant or tiny."""
    x = np.vstack([np.zeros((0, n)), *rows])
    x = x[np.ptp(x, axis=1) > 1e-12 * np.abs(x).max(axis=1)]
    x = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(x @ x.T / n)
    kept = values > 1e-10
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ x
