"""Gray's (1988) test that a cause's cumulative incidence is the same in every group.

Group g has Y at risk, the event-free survival S and the incidence F. With h = Y / S(t−), its
subdistribution's risk set is h · (1 − F(t−)), and its score is its events less its share of those.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats
from bayesmi.data.outcome import Outcome
from bayesmi.data.risk_table import number_at_risk
from bayesmi.design.combinations import Feature, cohort_features, refuse_conflicts
from bayesmi.errors import BayesmiError
from bayesmi.formula.model_matrix import Design
from bayesmi.pooling.data_sets import DataSets
from bayesmi.survival.by_levels import levels_for_curves
from bayesmi.survival.cox.fit import risk_sets_of_study
from bayesmi.survival.log_rank import pooled_test, robust_score


def _ratio(a: Floats, b: Floats) -> Floats:
    """0 where b is."""
    return np.divide(a, b, out=np.zeros(np.broadcast(a, b).shape), where=np.abs(b) > 1e-12)


def gray_scores(outcome: Outcome, k: int, members: Bools) -> tuple[Floats, Floats]:
    """Each group's score for cause number k, and their covariance. Arrays are (groups, times)."""
    times = np.unique(outcome.exit[outcome.event > 0])
    slot = np.searchsorted(times, outcome.exit)

    def count(event: Bools) -> Floats:
        return (
            np.array([np.bincount(slot[own & event], minlength=len(times)) for own in members])
            * 1.0
        )

    own, other = count(outcome.event == k), count((outcome.event > 0) & (outcome.event != k))
    at_risk = np.array([number_at_risk(outcome, rows, times) for rows in members]) * 1.0
    survival = np.cumprod(1 - _ratio(own + other, at_risk), axis=1)
    before = np.pad(survival[:, :-1], [(0, 0), (1, 0)], constant_values=1.0)
    gains, h, events = before * _ratio(own, at_risk), _ratio(at_risk, before), own.sum(axis=0)
    risk_set = h * (1 - gains.cumsum(axis=1) + gains)
    scores = (own - events * _ratio(risk_set, risk_set.sum(axis=0))).sum(axis=1)

    # Under the hypothesis: the common incidence, and each score's slope in each group's events.
    total = h.sum(axis=0)
    jumps = events / total
    free = 1 - jumps.cumsum()
    direct = h[:, None] * (np.eye(len(h))[..., None] - h / total)
    so_far = np.cumsum(direct * _ratio(jumps, free + jumps), axis=-1)
    later, odds = so_far[..., -1:] - so_far, _ratio(free, survival)
    in_own, in_other = direct + (1 - odds) * later, odds * later
    # The variances of those events, corrected for ties.
    of_own = _ratio(jumps, h) * (1 - _ratio(np.maximum(events - 1, 0), total * before - 1))
    of_other = other * _ratio(before, at_risk) ** 2 * (1 - _ratio(other - 1, at_risk - 1))
    pairs = (in_own, of_own), (in_other, of_other)
    return scores, np.sum([np.einsum("igt,gt,jgt->ij", x, v, x) for x, v in pairs], axis=0)


def _by_row(sets: DataSets) -> DataSets:
    """Rows that run side by side, such as two eyes, are each at risk, and form a cluster."""
    cohort = sets.cohort
    if not cohort.outcome.overlaps:
        return sets
    cohort = cohort.rewritten(
        cluster=cohort.cluster or cohort.formulas[0].response.id, frailty=None
    )
    outcome = replace(cohort.outcome, patient=np.arange(len(cohort.frame)))
    return replace(sets, cohort=replace(cohort, outcome=outcome))


def gray_test(sets: DataSets, by: str) -> pd.DataFrame:
    if by is None:
        raise BayesmiError("Gray's test compares groups. Name a column, as in by='stage'.")
    sets = _by_row(sets)
    features = dict(cohort_features(sets.cohort))
    features.pop(Feature.FRAILTY, None)  # Like every curve, the test ignores it.
    refuse_conflicts({**features, Feature.FINE_GRAY: "Gray's test"})
    outcome, groups, rows = sets.cohort.outcome, levels_for_curves(sets, by), []
    for k, cause in enumerate(outcome.causes, 1):
        found = []
        for each, members in zip(groups.sets, groups.members, strict=True):
            if sets.is_independent:
                found.append(gray_scores(outcome, k, members))
            else:
                study = replace(each.study, subdistribution=cause, censoring="1")
                risk = risk_sets_of_study(
                    replace(each, study=study), Design.unnamed(len(members)), k - 1
                )
                found.append(robust_score(each, risk, members))
        rows.append({"cause": cause, **pooled_test(found, by, cause, np.sum(outcome.event == k))})
    return pd.DataFrame(rows).drop(columns="df_denominator")
