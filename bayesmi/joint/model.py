"""The parts of the model.

A ``Model`` holds every cut, knot, scale, term and prior, and no patient's data.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bayesmi.arrays import Floats, Namespace
from bayesmi.data.cohort import Cohort
from bayesmi.data.covariate import Covariate
from bayesmi.formula.added_terms import AddedTerm
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.hazards.proportional import HazardModel, Hazards
from bayesmi.joint.priors import Priors
from bayesmi.joint.pytrees import pytree, static
from bayesmi.joint.random_effects import RandomEffect
from bayesmi.joint.site_priors import Parameters, Prior
from bayesmi.joint.terms import Terms

LEAST_DROPOUTS = 10


@dataclass(frozen=True)
class Options:
    """The arguments of ``JointModel`` that shape the model."""

    censoring: str
    intervals: int
    priors: Priors
    delta: Mapping[str, float]
    grouped_times: bool = False
    flexible: bool = False
    covariates: Mapping[str, Covariate] = field(default_factory=dict)
    added_terms: bool = False
    logistic: bool = False  # as in ``Hazards``; the design decides it


@pytree
class Model:
    design: Terms  # the columns of the hazards
    predictors: Terms  # the columns of the covariate models
    covariates: tuple[CovariateModel, ...]  # each depends on those before it
    causes: Hazards
    censoring: Hazards | None
    intervals: int = static()  # the cells that each hazard has room for

    @property
    def continuous(self) -> list[CovariateModel]:
        return [covariate for covariate in self.covariates if not covariate.variable.levels]

    @property
    def discrete(self) -> list[CovariateModel]:
        return [covariate for covariate in self.covariates if covariate.variable.levels]

    @property
    def steady_factors(self) -> list[CovariateModel]:
        """The discrete covariates whose one value a subject's visits share."""
        return [own for own in self.discrete if own.measurement.when == "first visit"]

    @property
    def outcomes(self) -> list[Hazards]:
        return [self.causes] if self.censoring is None else [self.causes, self.censoring]

    @property
    def hazards(self) -> list[HazardModel]:
        return [hazard for part in self.outcomes for hazard in part.hazards]

    @property
    def added_terms(self) -> list[AddedTerm]:
        return [term for part in self.outcomes if part.added for term in part.added.terms]

    @property
    def effects(self) -> list[RandomEffect]:
        frailties = [part.frailty for part in self.outcomes if part.frailty is not None]
        return frailties + [effect for c in self.covariates for effect in c.effects]

    @property
    def priors(self) -> dict[str, Prior]:
        """Those of every site but the gaps and the random effects themselves."""
        parts: list[Hazards | CovariateModel | RandomEffect]
        parts = [*self.outcomes, *self.covariates, *self.effects]
        return {site: prior for part in parts for site, prior in part.priors.items()}

    def start(self, cohort: Cohort) -> dict[str, Floats]:
        """A rough value of each site's θ, from which to look for the posterior."""
        start: dict[str, Floats] = {}
        for hazards in self.outcomes:
            start |= hazards.start(cohort)
        for covariate in self.covariates:
            start |= covariate.start(cohort)
        for effect in self.effects:
            start |= effect.start
        return start

    def site_values(self, theta: Parameters, xp: Namespace = np) -> dict[str, Floats]:
        """The parameters, given the θ that samplers move in their place."""
        mapped = {site: prior.site_value(theta[site], xp) for site, prior in self.priors.items()}
        return {**theta, **mapped}
