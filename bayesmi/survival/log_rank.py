"""The log-rank test, pooled over imputations."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats
from bayesmi.data.outcome import Outcome
from bayesmi.data.risk_table import number_at_risk
from bayesmi.errors import BayesmiError
from bayesmi.formula.model_matrix import Design
from bayesmi.likelihood.partial_likelihood import PartialLikelihood
from bayesmi.likelihood.risk_sets import RiskSets
from bayesmi.pooling.data_sets import DataSets
from bayesmi.pooling.rubin import Rubin
from bayesmi.survival.by_levels import levels_for_curves


def excess_events(outcome: Outcome, event: Bools, members: Bools) -> tuple[Floats, Floats]:
    """Each group's observed less expected events, and their hypergeometric covariance.

    At a time with d events among n at risk, of whom the shares p are in each group, d p are
    expected, with covariance d (n − d) / (n − 1) · (diag(p) − p p′).
    """
    times, d = np.unique(outcome.exit[event], return_counts=True)
    at_risk = np.array([number_at_risk(outcome, rows, times) for rows in members])
    n = at_risk.sum(axis=0)
    shares = at_risk / n
    weight = d * (n - d) / np.maximum(n - 1, 1)
    covariance = np.diag(shares @ weight) - (shares * weight) @ shares.T
    return members[:, event].sum(axis=1) - shares @ d, covariance


def weighted_excess(sets: DataSets, event: Bools, members: Bools) -> tuple[Floats, Floats]:
    """The same under weights or clusters: Cox's score at β = 0, and its sandwich covariance."""
    risk = RiskSets.build(Design.constant(), sets.cohort.outcome, event, np.zeros(len(event), int))
    return robust_score(sets, risk.weighted(sets.weights), members)


def robust_score(sets: DataSets, risk: RiskSets, members: Bools) -> tuple[Floats, Floats]:
    columns = np.arange(len(members))
    at = PartialLikelihood(risk, members.T.astype(float), np.zeros(len(members)), "breslow")
    scores = sets.cohort.units.sums(at.residuals(risk.functions, columns, np.zeros_like(columns)))
    return scores.sum(axis=0), scores.T @ scores


def log_rank(sets: DataSets, by: str) -> pd.DataFrame:
    if by is None:
        raise BayesmiError("The log-rank test compares groups. Name a column, as in by='stage'.")
    outcome = sets.cohort.outcome
    groups = levels_for_curves(sets, by)
    rows = []
    for k, cause in enumerate(outcome.causes, 1):
        if sets.is_independent:
            found = [excess_events(outcome, outcome.event == k, own) for own in groups.members]
        else:
            pairs = zip(groups.sets, groups.members, strict=True)
            found = [weighted_excess(each, outcome.event == k, own) for each, own in pairs]
        rows.append({"cause": cause, **pooled_test(found, by, cause, np.sum(outcome.event == k))})
    return pd.DataFrame(rows).drop(columns="df_denominator")


def pooled_test(
    found: Sequence[tuple[Floats, Floats]], by: str, cause: Hashable, n_events: int
) -> dict[str, float]:
    """From each data set's excess events by group, and their covariance."""
    excess = np.array([own for own, _ in found])
    covariances = np.array([own for _, own in found])
    # The excesses sum to 0, and a group may never be at risk beside another. Only the directions
    # in which they can vary count as degrees of freedom.
    variances, directions = np.linalg.eigh(covariances.mean(axis=0))
    free = directions[:, variances > 1e-12 * n_events]
    if not free.size:
        raise BayesmiError(
            f"No two groups of {by!r} are at risk together at an event of cause {cause}, so "
            "the test cannot compare them."
        )
    return Rubin(excess @ free, free.T @ covariances @ free, np.inf).wald(np.arange(free.shape[1]))
