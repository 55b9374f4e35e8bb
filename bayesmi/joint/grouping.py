"""Which random effects a cohort calls for, and their priors."""

from dataclasses import replace

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.data.cohort import Cohort
from bayesmi.data.frailty_groups import GROUP
from bayesmi.data.predictors import SUBJECT, TIME, predictor_values
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.hazards.proportional import Hazards
from bayesmi.joint.priors import Priors
from bayesmi.joint.random_effects import RandomEffect
from bayesmi.joint.site_priors import HalfNormalPrior

# With more groups than this, the sampler moves the effects as it does the gaps.
MOST_DENSE_GROUPS = 60
# The prior scale of σ in a covariate's model, as a multiple of a frailty's.
IN_LOG_ODDS = 2.0
FOR_A_SLOPE = 0.5
# What one observed value says about its linear predictor.
CONTINUOUS_INFORMATION = 2.0
DISCRETE_INFORMATION = 0.15


def with_frailty(part: Hazards, cohort: Cohort, priors: Priors) -> Hazards:
    if cohort.groups is None:
        return part
    index, size = cohort.groups.index, len(cohort.groups.labels)
    events = np.array([np.bincount(index, h.timing.events(cohort), size) for h in part.hazards])
    # A group's expected events say more about it than the few that it happened to have.
    rows = np.bincount(index, minlength=size)
    information = (events + events.sum(axis=1, keepdims=True) * rows / rows.sum()) / 2
    effect = _effect(f"frailty{part.suffix}", GROUP, None, information, priors.group)
    return replace(part, frailty=effect)


def with_effects(covariate: CovariateModel, cohort: Cohort, priors: Priors) -> CovariateModel:
    """An intercept for each centre; and if it changes, a level and a slope for each subject."""
    if cohort.groups is None and cohort.outcome.subject is None:
        return covariate
    name, variable, values = covariate.name, covariate.variable, predictor_values(cohort)
    seen = ~np.isnan(cohort.approximate[name]) & cohort.measures(name)
    each = seen * (DISCRETE_INFORMATION if variable.levels else CONTINUOUS_INFORMATION)
    scale = priors.group * (IN_LOG_ODDS if variable.levels else 1.0)

    def effect(suffix: str, groups: str, times: str | None = None) -> RandomEffect:
        index, multiplier = values[groups].astype(int), 1.0 if times is None else values[times]
        size = index.max() + 1
        if groups == GROUP and cohort.groups is not None:
            size = len(cohort.groups.labels)
        information = np.bincount(index, each * multiplier**2, size).astype(float)
        table = np.tile(information, (variable.family.width, 1))
        own = scale if times is None else FOR_A_SLOPE * scale
        return _effect(f"{name}_{suffix}", groups, times, table, own)

    effects = []
    if _groups_hold_several(cohort) and not covariate.exact:
        effects.append(effect("centre", GROUP))
    if covariate.measurement.when == "by visit" and not covariate.exact:
        effects += [effect("level", SUBJECT), effect("slope", SUBJECT, TIME)]
    return replace(covariate, effects=tuple(effects))


def _groups_hold_several(cohort: Cohort) -> bool:
    """Under frailty(patient) they do not, and an intercept would only repeat the residual."""
    if cohort.groups is None:
        return False
    groups = cohort.groups.index[cohort.outcome.entering]
    return len(np.unique(groups)) < len(groups)


def _effect(
    name: str, groups: str, times: str | None, information: Floats, scale: float
) -> RandomEffect:
    rows, size = information.shape
    # A few groups leave log σ with the rounder posterior. Many tie their effects to σ itself, down
    # to the least σ that they can tell from 0.
    knee = np.maximum(3 / size, 2 / np.sqrt(1 + information.sum(axis=1)))
    prior = HalfNormalPrior(np.zeros(rows), np.full(rows, float(scale)), knee)
    return RandomEffect(name, groups, times, size > MOST_DENSE_GROUPS, information, prior)
