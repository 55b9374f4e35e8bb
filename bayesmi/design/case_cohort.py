"""A case-cohort sample: a random subcohort, and every case. The estimators are as in R's ``cch``.

Each variance is that which the whole cohort would have had, plus that from drawing the subcohort
without replacement (Therneau and Li, 1999).
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.columns.frame import get_column, name_rows
from bayesmi.data.cohort import Cohort
from bayesmi.design.combinations import Feature, Features
from bayesmi.design.sampling import Cite, Phases, Sampling
from bayesmi.errors import BayesmiError, DataWarning, ImputationWarning, listed, warn
from bayesmi.likelihood.partial_likelihood import PartialLikelihood, maximise
from bayesmi.likelihood.risk_sets import RiskSets, risk_sets

# Of a risk set. In the Wilms tumour study, this share shrinks a log hazard ratio by about 4%.
MOST_TIED_OUTSIDERS = 0.05
# The subcohort's fit and Prentice's both estimate the SE that the whole cohort would have had.
MOST_SE_RATIO = 2.0


@dataclass(frozen=True)
class CaseCohort(Sampling):
    """Lin and Ying's (1993) estimator: those who are not cases are weighted up to the cohort."""

    column: str
    cohort_size: int | None

    is_sample = True
    weights_censoring = True

    @property
    def columns(self) -> list[str]:
        return [self.column]

    @property
    def features(self) -> Features:
        return {Feature.SUBCOHORT: f"subcohort={self.column!r}"}

    @property
    def needs_sandwich(self) -> bool:
        return self.cohort_size is None

    def check(self, cohort: Cohort) -> None:
        self.members(cohort)

    def members(self, cohort: Cohort) -> Bools:
        """The rows of the subcohort."""
        name, frame, outcome = self.column, cohort.frame, cohort.outcome
        series = get_column(frame, name)
        if not series.isin([0, 1]).all():
            raise BayesmiError(
                f"The subcohort {name!r} must be 1 or True for its members, and 0 or False for the "
                f"other cases; found {listed(series[~series.isin([0, 1])].unique(), 5)}."
            )
        rows = series.to_numpy(dtype=bool)
        members = outcome.one_per_patient(rows, repr(name), frame, "Correct it.")
        if (neither := ~members & ~outcome.has_event).any():
            raise BayesmiError(
                f"A case-cohort sample holds the subcohort and the cases, but {name!r} is 0 with "
                f"no event in {name_rows(frame, neither[outcome.patient])}. Remove those rows; or "
                "for the whole cohort, leave out subcohort= and impute what was not measured."
            )
        if not members.any():
            raise BayesmiError(f"Nobody is in the subcohort: {name!r} is always 0.")
        if self.cohort_size is not None and self.cohort_size < len(members):
            raise BayesmiError(
                f"cohort_size={self.cohort_size} is less than the {len(members)} patients sampled."
            )
        return rows

    def _cases(self, cohort: Cohort) -> Bools:
        """By patient. A cause that occurs in the subcohort alone was not sought outside it."""
        event = cohort.outcome.event
        sought = np.unique(event[~self.members(cohort) & (event > 0)])
        return np.bincount(cohort.outcome.patient, np.isin(event, sought)) > 0

    def weights(self, cohort: Cohort) -> Floats:
        cases = self._cases(cohort)
        if self.cohort_size is None:
            raise BayesmiError(
                "A case-cohort sample has weights only with cohort_size=, the number of patients "
                "that the subcohort was drawn from. To impute or for risks, give cohort_size= too."
            )
        others = (self.cohort_size - cases.sum()) / max(np.sum(~cases), 1)
        return np.where(cases, 1.0, others)[cohort.outcome.patient]

    def options_for(self, frame: pd.DataFrame, kept: Bools, patient: str | None) -> dict[str, Any]:
        """The subcohort stays as large a share of the cohort."""
        if self.cohort_size is None:
            return {}
        members = get_column(frame, self.column).isin([1]).to_numpy(dtype=bool)

        def count(rows: Bools) -> int:
            return int(
                rows.sum() if patient is None else get_column(frame, patient)[rows].nunique()
            )

        share = count(members & kept) / max(count(members), 1)
        least = min(count(kept), self.cohort_size)
        return {"cohort_size": max(round(self.cohort_size * share), least)}

    def has_two_phases(self, cohort: Cohort) -> bool:
        """Without cases from outside the subcohort, it is just a random sample."""
        return self.cohort_size is not None and bool(self._cases(cohort).any())

    def phases(self, cohort: Cohort, at: PartialLikelihood, covariance: Floats) -> Phases:
        """Only those who are not cases were drawn."""
        others = ~self._cases(cohort)[cohort.outcome.patient]
        if not others.any():
            return Phases(covariance, np.zeros((len(covariance), 0)))
        scores = cohort.units.sums(at.score_residuals())[np.unique(cohort.units.index[others])]
        unsampled = 1 - 1 / self.weights(cohort)[others][0]
        return Phases(
            covariance, np.sqrt(unsampled) * covariance @ (scores - scores.mean(axis=0)).T
        )

    def warn_if_unforeseen(self, cohort: Cohort, theirs: Sampling, filled: Collection[str]) -> None:
        warn(
            "The imputation took this case-cohort sample for a whole cohort, which can bias this "
            f"analysis. Impute with subcohort={self.column!r}, "
            f"cohort_size={self.cohort_size or '...'}.",
            ImputationWarning,
        )

    def weighting(self, labels: Mapping[str, str]) -> str:
        return ", weighted up to the cohort"

    def describe_sample(self, cohort: Cohort) -> Iterator[str]:
        members = self.members(cohort)[cohort.outcome.first]
        yield (
            f"They were a case-cohort sample of a cohort of {self.cohort_size}: a subcohort of "
            f"{members.sum()}, and {np.sum(~members)} cases outside it."
        )

    def describe_fit(self, cohort: Cohort, labels: Mapping[str, str], cite: Cite) -> Iterator[str]:
        yield (
            "In this case-cohort sample each case had a weight of 1, and the others were weighted "
            f"up to the cohort of {self.cohort_size}, as by Lin and Ying{cite('lin-ying')}."
        )


class Prentice(CaseCohort):
    """A case outside the subcohort is at risk at its own event alone (Prentice, 1986)."""

    def risk_sets(self, cohort: Cohort, risk: RiskSets) -> RiskSets:
        members, enter = self.members(cohort), risk.leave.copy()
        _warn_of_tied_cases(risk, members)
        enter[risk.events] -= 1
        return replace(risk, enter=np.where(members, risk.enter, enter))

    def cohort_risk_sets(self, cohort: Cohort, fitted: RiskSets) -> RiskSets:
        whole = risk_sets(cohort, fitted.design, fitted.has_event)
        return replace(whole, bounds=fitted.bounds).weighted(self.weights(cohort))

    def phases(self, cohort: Cohort, at: PartialLikelihood, covariance: Floats) -> Phases:
        """Self and Prentice's (1988) variance, from the fit with the subcohort alone at risk."""
        assert self.cohort_size is not None
        members, risk = self.members(cohort), at.risk
        compared = np.zeros(len(members), bool)
        compared[risk.events] = _members_at_events(risk, members) > 0
        advice = "Leaving out cohort_size= gives the sandwich variance instead."
        if not compared.any():
            raise BayesmiError(f"Nobody in the subcohort is at risk at any event. {advice}")
        alone = replace(risk_sets(cohort, risk.design, compared), offset=risk.offset)
        alone = replace(alone, weight=members.astype(float), event_weight=np.ones(compared.sum()))
        try:
            found = maximise(alone, at.matrix, "breslow")
        except BayesmiError as error:
            raise BayesmiError(
                f"The subcohort cannot give the variance. {error} {advice}"
            ) from error
        _warn_of_a_poor_subcohort(found.covariance, covariance)
        drawn = np.unique(cohort.units.index[members])
        scores = cohort.units.sums(found.likelihood.exposure_residuals())[drawn]
        unsampled = 1 - len(drawn) / self.cohort_size
        return Phases(found.covariance, np.sqrt(unsampled) * found.covariance @ scores.T)

    def describe_fit(self, cohort: Cohort, labels: Mapping[str, str], cite: Cite) -> Iterator[str]:
        yield (
            f"We used Prentice's estimator for a case-cohort sample{cite('prentice')}, in which a "
            "case outside the subcohort is at risk only at its own event."
        )


def _warn_of_tied_cases(risk: RiskSets, members: Bools) -> None:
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


def _warn_of_a_poor_subcohort(from_subcohort: Floats, from_sample: Floats) -> None:
    if (np.diag(from_subcohort) > MOST_SE_RATIO**2 * np.diag(from_sample)).any():
        warn(
            "The SEs of this case-cohort fit may be many times too large: they come from the "
            "subcohort, which stands poorly for those at risk. Look for a skewed covariate whose "
            "cases lie far beyond the subcohort's values. robust=True gives SEs that are then "
            "too small.",
            DataWarning,
        )


def _members_at_events(risk: RiskSets, members: Bools) -> Ints:
    """How many of the subcohort are at risk at each event."""
    size = len(risk.time) + 1
    entered = np.bincount(risk.enter[members], minlength=size)
    return np.cumsum(entered - np.bincount(risk.leave[members], minlength=size))[risk.event_slot]
