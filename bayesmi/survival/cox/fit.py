"""Cox fits of every cause on every completed data set."""

import functools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesmi.arrays import Floats
from bayesmi.design.combinations import Feature, cohort_features, refuse_conflicts
from bayesmi.design.fine_gray import read_cause
from bayesmi.design.sampling import Phases
from bayesmi.errors import BayesmiError, check_choice, listed
from bayesmi.formula.model_matrix import Design
from bayesmi.likelihood.censoring import fit_censoring
from bayesmi.likelihood.fine_gray_risk_sets import FineGrayRiskSets
from bayesmi.likelihood.partial_likelihood import (
    Maximum,
    PartialLikelihood,
    maximise,
    maximise_near,
)
from bayesmi.likelihood.risk_sets import RiskSets, risk_sets
from bayesmi.machine import on_threads, serial_blas
from bayesmi.pooling.data_sets import DataSets
from bayesmi.pooling.rubin import Rubin
from bayesmi.survival.cox.frailty import Frailties, add_frailties, check_identified
from bayesmi.survival.cox.frailty_information import GroupInformation, PenalisedInformation

LARGE = 100_000  # rows times coefficients
TIES = ("efron", "breslow", "exact")


def risk_sets_of_study(sets: DataSets, design: Design, k: int) -> RiskSets:
    cohort, study, event = sets.cohort, sets.study, sets.cohort.outcome.event
    risk = study.sampling.risk_sets(cohort, risk_sets(cohort, design, event == k + 1))
    if study.subdistribution is None:
        return risk
    weights = sets.weights if study.weights_censoring else None
    censoring = fit_censoring(cohort, study.censoring, weights)
    competing = (event > 0) & (event != k + 1)
    return FineGrayRiskSets.keeping(risk, cohort.stratum(design), competing, censoring)


@dataclass(frozen=True, eq=False)
class CauseFit:
    """One cause's estimates in each data set."""

    sets: DataSets
    risk: RiskSets
    ties: str
    rubin: Rubin
    unbounded: tuple[str, ...]
    k: int  # the cause's place among the cohort's
    frailties: tuple[Frailties, ...] = ()  # of each data set
    own_risks: tuple[RiskSets, ...] = ()  # of each data set, if they differ in their weights

    @property
    def design(self) -> Design:
        return self.risk.design

    @functools.cached_property
    def cohort_risk(self) -> RiskSets:
        """Risk sets that stand for the whole cohort, which Prentice's do not."""
        return self.sets.study.sampling.cohort_risk_sets(self.sets.cohort, self.risk)

    def risk_in(self, i: int, risk: RiskSets | None = None) -> RiskSets:
        """``risk``, or by default the fit's; but data set i's own, if its weights are."""
        return self.own_risks[i] if self.own_risks else risk or self.risk

    def likelihood(self, i: int, risk: RiskSets | None = None) -> tuple[PartialLikelihood, Floats]:
        """The partial likelihood at data set i's maximum, and the centre of its columns."""
        values, risk = self.sets.values(i), self.risk_in(i, risk)
        matrix, risk = self.design.matrix(values), risk.with_offsets(values)
        centre = matrix.mean(axis=0)
        coef = self.rubin.estimates[i]
        groups = self.sets.cohort.groups
        offset = None if groups is None else self.frailties[i].values[groups.index]
        at = PartialLikelihood(risk, matrix - centre, coef, self.ties, offset)
        return at, centre

    def penalised(self, i: int, at: PartialLikelihood) -> PenalisedInformation | None:
        """The information of data set i with its frailties, if the model has them."""
        groups = self.sets.cohort.groups
        if groups is None:
            return None
        blocks = GroupInformation(at, groups)
        return PenalisedInformation(blocks, self.frailties[i].variance)

    def influence(self, i: int) -> Floats:
        """Each patient's or cluster's first-order effect: (coefficients, units)."""
        likelihood, _ = self.likelihood(i)
        scores = self.sets.cohort.units.sums(likelihood.score_residuals())
        return self.rubin.covariances[i] @ scores.T

    def phases(self, i: int) -> Phases:
        at, _ = self.likelihood(i)
        return self.sets.study.sampling.phases(self.sets.cohort, at, self.rubin.covariances[i])


def _centred_matrix(sets: DataSets, design: Design, i: int) -> Floats:
    whole = design.with_free_offsets()
    matrix = whole.matrix(sets.values(i))
    finite = np.atleast_1d(np.isfinite(matrix).all(axis=0))
    if not finite.all():
        names = [c.name for c, ok in zip(whole.columns, finite, strict=True) if not ok]
        raise BayesmiError(
            f"{listed(names)} is undefined at some imputed values. Impute with this formula, "
            "or with a family that keeps the values in range, such as 'lognormal'."
        )
    return (matrix - matrix.mean(axis=0))[:, : len(design.columns)]


def _maxima(sets: DataSets, design: Design, k: int, ties: str) -> Iterator[Maximum]:
    """Each data set's fit without any frailty. Each starts from the mean of those before it.

    Large ones all start from the first instead, so that they can share the cores.
    """
    risk = risk_sets_of_study(sets.as_weighted(0), design, k)
    found = maximise(risk.with_offsets(sets.values(0)), _centred_matrix(sets, design, 0), ties)
    yield found
    coefs, finite = [found.coef], not found.unbounded
    share_risk_sets = not design.offsets and sets.own_weights is None
    if finite and share_risk_sets and len(risk.enter) * len(design.names) > LARGE:
        first = found

        def near(i: int) -> Maximum:
            return maximise_near(first, _centred_matrix(sets, design, i), ties)

        yield from on_threads(near, range(1, sets.m))
        return
    for i in range(1, sets.m):
        guess = np.mean(coefs, axis=0) if finite else None
        risk = found.likelihood.risk
        if sets.own_weights is not None:
            risk = risk_sets_of_study(sets.as_weighted(i), design, k)
        risk = risk.with_offsets(sets.values(i))
        found = maximise(risk, _centred_matrix(sets, design, i), ties, guess)
        coefs.append(found.coef)
        finite = finite and not found.unbounded
        yield found


@serial_blas()
def fit_cause(sets: DataSets, design: Design, k: int, ties: str) -> CauseFit:
    """Model-based estimates for cause k."""
    risks = []
    coefs: list[Floats] = []
    frailties: list[Frailties] = []
    covariances, groups = [], sets.cohort.groups
    unbounded: dict[str, None] = {}
    for i, found in enumerate(_maxima(sets, design, k, ties)):
        if groups is not None:
            if i == 0:
                check_identified(groups, found.likelihood.matrix, sets.cohort.stratum(design))
            earlier = frailties[-1] if frailties and not unbounded else None
            found, own = add_frailties(found, groups, earlier)
            frailties.append(own)
        risk = found.likelihood.risk
        if sets.own_weights is not None:
            risks.append(risk)
        coefs.append(found.coef)
        covariances.append(found.covariance)
        unbounded |= dict.fromkeys(found.unbounded)
    df_complete = max(len(risk.events) - len(design.names), 1)
    if sets.cohort.cluster is not None:
        df_complete = min(df_complete, len(sets.cohort.units) - 1)
    rubin = Rubin(np.array(coefs), np.array(covariances), df_complete)
    return CauseFit(sets, risk, ties, rubin, tuple(unbounded), k, tuple(frailties), tuple(risks))


@dataclass(frozen=True, eq=False)
class Fits:
    """The fits of all causes, or of a Fine–Gray model's one.

    The covariance is the sandwich if ``robust``, and otherwise the model's or the case-cohort one.
    """

    causes: tuple[CauseFit, ...]
    robust: bool

    @property
    def sets(self) -> DataSets:
        return self.causes[0].sets

    @property
    def ties(self) -> str:
        return self.causes[0].ties

    @functools.cached_property
    def stacked(self) -> Rubin:
        """All causes' coefficients end to end, with their joint covariance."""
        covariances, two_phases = [], self.sets.study.sampling.has_two_phases(self.sets.cohort)
        with serial_blas():
            for i in range(self.sets.m):
                if self.robust:
                    influence = np.vstack([fit.influence(i) for fit in self.causes])
                    covariances.append(influence @ influence.T)
                elif two_phases:
                    phases = [fit.phases(i) for fit in self.causes]
                    draws = np.vstack([own.draws for own in phases])
                    whole = linalg.block_diag(*(own.cohort for own in phases))
                    covariances.append(whole + draws @ draws.T)
                else:
                    blocks = [fit.rubin.covariances[i] for fit in self.causes]
                    covariances.append(linalg.block_diag(*blocks))
        estimates = np.hstack([fit.rubin.estimates for fit in self.causes])
        return Rubin(estimates, np.array(covariances), self.df_complete)

    @property
    def df_complete(self) -> float:
        return min(fit.rubin.df_complete for fit in self.causes)

    def __iter__(self) -> Iterator[tuple[Hashable, CauseFit, Rubin]]:
        """Each cause's label, its fit, and its block of ``stacked``."""
        start = 0
        for fit in self.causes:
            own = slice(start, start + len(fit.design.names))
            start = own.stop
            q, u = self.stacked.estimates[:, own], self.stacked.covariances[:, own, own]
            yield self.sets.cohort.outcome.causes[fit.k], fit, Rubin(q, u, fit.rubin.df_complete)

    def of_cause(self, k: int) -> tuple[CauseFit, Rubin]:
        """The fit of the cohort's k-th cause, and its block of ``stacked``."""
        return next((fit, rubin) for _, fit, rubin in self if fit.k == k)

    @property
    def designs(self) -> list[Design]:
        """One for each of the cohort's causes. It is empty for a cause that was not fitted."""
        designs = [Design.constant()] * len(self.sets.cohort.designs)
        for fit in self.causes:
            designs[fit.k] = fit.design
        return designs


def needs_sandwich(sets: DataSets) -> bool:
    cohort, study = sets.cohort, sets.study
    if cohort.groups is not None:
        return False
    is_clustered = cohort.outcome.has_repeats or cohort.outcome.overlaps or cohort.cluster
    if is_clustered or study.subdistribution is not None:
        return True
    return study.sampling.needs_sandwich


def check_features(sets: DataSets, robust: bool, ties: str) -> None:
    check_choice("ties", ties, TIES)
    asked = {Feature.ROBUST: "robust=True"} if robust else {}
    if ties == "exact":
        asked[Feature.EXACT] = "ties='exact'"
        if sets.cohort.outcome.has_repeats or sets.cohort.outcome.overlaps:
            asked[Feature.ROBUST] = "the robust variance of a patient's several events"
    refuse_conflicts({**sets.study.features, **cohort_features(sets.cohort), **asked})


def fitted_causes(sets: DataSets) -> list[int]:
    """The places of all causes, or of a Fine–Gray model's one."""
    outcome, cause = sets.cohort.outcome, sets.study.subdistribution
    if cause is None:
        return list(range(len(outcome.causes)))
    return [read_cause("fine_gray", cause, outcome)]


def fit_all(sets: DataSets, ties: str, robust: bool) -> Fits:
    check_choice("value of robust", robust, [False, True])
    check_features(sets, robust, ties)
    causes = tuple(fit_cause(sets, sets.cohort.designs[k], k, ties) for k in fitted_causes(sets))
    return Fits(causes, robust or needs_sandwich(sets))
