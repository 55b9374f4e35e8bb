"""What to do about a fit that has not converged: more draws, or a change to the data or model.

The sites that mix worst point to some covariates. Each is then examined for the usual troubles.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesmi.columns.frame import name_rows
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.errors import listed
from bayesmi.joint.mcmc import convergence
from bayesmi.joint.mcmc.convergence import MIN_ESS, diagnose
from bayesmi.joint.posterior.draws import Posterior

# The ESS at which the other parameters' looser limit on R-hat is safely met.
OTHER_ESS = 100
EXTREME_SDS = 20
MOSTLY_MISSING = 0.85
DETERMINED = 0.98  # a share of the variance
MOST_CAUSES = 2
ADDED_TERMS = (
    "the terms that were added to the hazard make it too steep for a few patients. "
    "Impute under the formula alone, with added_terms=False or --no-added-terms."
)


class _Suspect(NamedTuple):
    """A part of the model, how well it mixes, and what to say if the data show nothing amiss."""

    ess: float
    variables: frozenset[str]
    trouble: str


def advice(posterior: Posterior) -> str:
    draws, suspects = posterior.draws, sorted(_suspects(posterior), key=lambda s: s.ess)
    chains, length = draws.shape
    ess = max(float(posterior.diagnostics[1].min()), 1.0)
    hopeless = (
        draws.stopped
        or draws.stats["diverging"].any()
        or convergence.has_collapsed(draws.stats, posterior.coefficients)
        or convergence.is_out_of_reach(ess, chains, length)
    )
    cohort, recast = posterior.cohort, posterior.recast
    if recast.study.sampling.is_sample:
        cohort = recast.as_modelled(cohort)  # Its stand-ins are no fault of the data.
    if hopeless:
        has_steep_terms = draws.stats["diverging"].any() and posterior.model.added_terms
        otherwise = ADDED_TERMS if has_steep_terms else suspects[0].trouble
        remedy = _likely_causes(cohort, suspects) or otherwise
        return f"More draws are unlikely to help. Likely cause: {remedy}"
    factor = max(2, 1.5 * MIN_ESS / ess, OTHER_ESS / max(suspects[0].ess, 1.0))
    # Even independent draws often miss the limit on R-hat in shorter chains.
    wanted = max(100 * math.ceil(length * factor / 100), convergence.LEAST_JUDGED)
    more = f"More draws should help: try draws={wanted}."
    causes = _likely_causes(cohort, suspects) if length >= convergence.LEAST_JUDGED else ""
    return f"{more} Likely cause of the slow mixing: {causes}" if causes else more


def _suspects(posterior: Posterior) -> Iterator[_Suspect]:
    model, cohort, draws = posterior.model, posterior.cohort, posterior.draws

    def least_ess(*sites: str) -> float:
        flat = np.dstack([draws.parameters[site].reshape(*draws.shape, -1) for site in sites])
        return float(diagnose(flat)[1].min())

    columns = [d.columns[j] for d in cohort.imputation_designs for j in d.column_of]
    for column, ess in zip(columns, posterior.diagnostics[1], strict=True):
        trouble = (
            f"the data say little about the effect of {column.term}. Simplify or drop that term, "
            "narrow its prior with priors=, or try sampler='nuts'."
        )
        yield _Suspect(ess, column.variables, trouble)
    for covariate in model.covariates:
        trouble = (
            f"the model that imputes {covariate.name!r} is poorly determined. Merge its rare "
            "levels, choose another family with families=, or use fewer covariates."
        )
        yield _Suspect(least_ess(*covariate.priors), frozenset([covariate.name]), trouble)
    for effect in model.effects:
        trouble = (
            f"the spread of the random effect {effect.name!r} is poorly determined. Narrow its "
            "prior with priors={'group': 0.5}, or with few groups use strata()."
        )
        yield _Suspect(least_ess(effect.sd_site), frozenset(), trouble)
    strata = frozenset(cohort.union_design.strata)
    trouble = "the baseline hazard is poorly determined. Use fewer intervals= or strata."
    yield _Suspect(least_ess(model.causes.rate_site), strata, trouble)
    if model.censoring is not None:
        trouble = (
            "the model of censoring is poorly determined. Use fewer intervals=, or "
            "censoring='independent' if censoring does not depend on the incomplete covariates."
        )
        yield _Suspect(least_ess(*model.censoring.priors), strata, trouble)


def _likely_causes(cohort: Cohort, suspects: list[_Suspect]) -> str:
    """The troubles of the covariates that mix worst. One bad covariate can slow all the rest."""
    names = dict.fromkeys(name for suspect in suspects for name in sorted(suspect.variables))
    found = []
    for name in names:
        variable = cohort.variables[name]
        checks = [_extreme_value, _mostly_missing, _determined, _follows_time]
        if variable.levels:
            checks = [_mostly_missing, _level_without_events, _determined]
        troubles = (check(cohort, variable) for check in checks)
        trouble = next(filter(None, troubles), None)
        if trouble and trouble not in found:
            found.append(trouble)
        if len(found) == MOST_CAUSES:
            break
    return " Also, ".join(found)


def _extreme_value(cohort: Cohort, variable: Variable) -> str | None:
    values = cohort.rough_values[variable.name]
    scores = variable.to_model(values)
    low, middle, high = np.nanquantile(scores, [0.05, 0.5, 0.95])
    sd = (high - low) / (2 * special.ndtri(0.95))
    distance = np.nan_to_num(np.abs(scores - middle))
    row = int(distance.argmax())
    if not 0 < EXTREME_SDS * sd < distance[row]:
        return None
    where = name_rows(cohort.frame, np.arange(len(values)) == row)
    return (
        f"{variable.name!r} has the extreme value {values[row]:g} in {where}, "
        f"{distance[row] / sd:,.0f} SDs from the rest. Correct it, make it a gap, or transform "
        "the column."
    )


def _mostly_missing(cohort: Cohort, variable: Variable) -> str | None:
    patients, lacking = cohort.n_patients, np.isnan(cohort.approximate[variable.name]).sum()
    if lacking < MOSTLY_MISSING * patients:
        return None
    return (
        f"{variable.name!r} is known for only {patients - lacking:,} of {patients:,} patients. "
        "Leave it out, or give its effect a prior with priors={'terms': ...}."
    )


def _level_without_events(cohort: Cohort, variable: Variable) -> str | None:
    position, outcome = variable.to_model(cohort.values[variable.name]), cohort.outcome
    for k, cause in enumerate(outcome.causes):
        design = cohort.imputation_designs[k]
        used = {name for column in design.columns for name in column.variables}
        with_events = set(position[outcome.event == k + 1].tolist())
        empty = [level for j, level in enumerate(variable.levels) if j not in with_events]
        if empty and variable.name in used.union(design.strata):
            of_cause = f" of cause {listed([cause])}" if len(outcome.causes) > 1 else ""
            return (
                f"{variable.name!r} has no events{of_cause} at level {listed(empty)}. Merge "
                "levels, or narrow the prior with priors={'beta': 1}."
            )
    return None


def _determined(cohort: Cohort, variable: Variable) -> str | None:
    """Regress it on the complete covariates, and on those with each incomplete one in turn."""
    complete = [name for name in cohort.variables if name not in {variable.name, *cohort.gaps}]
    incomplete = [name for name in cohort.gaps if name != variable.name]
    for others in [complete, *([*complete, name] for name in incomplete)]:
        if _explained(cohort, variable, others) > DETERMINED:
            for name in list(others):
                rest = [other for other in others if other != name]
                if _explained(cohort, variable, rest) > DETERMINED:
                    others = rest
            together = listed(sorted([variable.name, *others]))
            return f"the covariates {together} nearly determine one another. Leave one of them out."
    return None


def _explained(cohort: Cohort, variable: Variable, others: list[str]) -> float:
    """The adjusted R² where all are known, or 0 if too few patients tell."""
    y = variable.to_model(cohort.approximate[variable.name])
    x = np.vstack(
        [np.ones(len(y)), *(cohort.variables[n].predictors(cohort.approximate[n]) for n in others)]
    ).T
    known = np.isfinite(y + sum(cohort.approximate[name] for name in others))
    x, y = x[known], y[known]
    df = len(y) - x.shape[1]
    if df < 5 or y.var() == 0:
        return 0.0
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    return float(1 - residuals @ residuals / df / y.var(ddof=1))


def _follows_time(cohort: Cohort, variable: Variable) -> str | None:
    values, outcome = cohort.values[variable.name], cohort.outcome
    rows = (outcome.event > 0) & ~np.isnan(values)
    x, time = values[rows], outcome.exit[rows]
    if len(x) < 10 or np.ptp(x) == 0 or np.ptp(time) == 0:
        return None
    if pd.Series(x).rank().corr(pd.Series(time).rank()) ** 2 <= DETERMINED:
        return None
    return (
        f"{variable.name!r} nearly determines the order of the events. If it was derived from "
        "the outcome, leave it out."
    )
