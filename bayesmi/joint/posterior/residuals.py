"""Where each value lies in its covariate model: the randomised probability integral transform.

Observed values alone need not follow p(x | predictors), since who has them may depend on the
outcome. But if the model is right and the gaps are missing at random, the data as completed at a
posterior draw do follow it. Their transforms under that draw are then independent and uniform.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmi.arrays import Bools, Floats, Values
from bayesmi.columns.families import Discrete
from bayesmi.data.predictors import complete_variables, predictor_columns, predictor_values, score
from bayesmi.formula.model_matrix import evaluate_columns
from bayesmi.joint.covariates.continuous import Conditional
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.posterior.draws import Completed, Posterior
from bayesmi.joint.site_priors import Parameters
from bayesmi.joint.terms import Terms

# A large cohort is sampled, until it has this many observed values or this many patients.
ENOUGH_OBSERVED = 2_000
MOST_PATIENTS = 10_000
# A wide one is sampled further, towards this many patients times covariates times predictors.
MOST_CELLS = 5_000_000
LEAST_PATIENTS = 1_000


class Residuals(NamedTuple):
    """One covariate in a sample of patients, at a few draws."""

    observed: Bools  # (patients,)
    uniform: Floats  # (draws, patients)
    fitted: Floats  # the columns of its mean: (columns, draws, patients)
    predictors: dict[str, Floats]  # every variable that it may depend on: (draws, patients)


def residuals(posterior: Posterior, draws: list[Completed]) -> Iterator[Residuals]:
    """Those of each incomplete covariate, in the model's order."""
    model, cohort = posterior.model, posterior.cohort
    rng, known = np.random.default_rng([posterior.seed, 5]), predictor_values(cohort)
    width = len(model.covariates) * len(model.predictors.columns)
    most = np.clip(MOST_CELLS // width, LEAST_PATIENTS, MOST_PATIENTS)
    sample = rng.permutation(cohort.n_patients)[:most]
    completed = [{key: x[sample] for key, x in known.items()} for _ in draws]
    columns = [c for variable in complete_variables(cohort) for c in predictor_columns(variable)]
    for covariate in model.covariates:
        name, variable = covariate.name, covariate.variable
        lacking = np.isnan(known[name][sample])
        places = np.searchsorted(cohort.gaps[name], sample[lacking])
        # A true value with readings is all but observed, and a steady one counts once.
        seen, counted = ~np.isnan(cohort.approximate[name][sample]), cohort.measures(name)[sample]
        size = np.searchsorted(np.cumsum(seen & counted), ENOUGH_OBSERVED) + 1
        used = np.flatnonzero(counted[:size])
        uniform, fitted, predictors = [], [], []
        for draw, values in zip(draws, completed, strict=True):
            values[name][lacking] = draw.fills[name][places]
            values[score(name)] = variable.to_model(values[name])
            own = {key: x[used] for key, x in values.items()}
            fitted.append(model.predictors.evaluate(covariate.predictors, own, np))
            eta: Floats = draw.parameters[covariate.coef_site] @ fitted[-1]
            eta = eta + (covariate.delta or 0) * cohort.lacks(name)[sample[used]]
            eta = covariate.with_effects(eta, draw.parameters, own, None, np)
            below, up_to = _chances(covariate, model.predictors, draw.parameters, eta, own)
            uniform.append(below + rng.random(len(below)) * (up_to - below))
            predictors.append(evaluate_columns(columns, own, {}, np))
        by_name = {c.name: np.array([x[j] for x in predictors]) for j, c in enumerate(columns)}
        yield Residuals(seen[used], np.array(uniform), np.stack(fitted, axis=1), by_name)
        columns = columns + predictor_columns(variable)


def _chances(
    covariate: CovariateModel, terms: Terms, parameters: Parameters, eta: Floats, values: Values
) -> tuple[Floats, Floats]:
    """P(X < x) and P(X ≤ x). They differ for a level, a pile or a rounded value."""
    family, y = covariate.variable.family, values[score(covariate.name)]
    if isinstance(family, Discrete):
        chances = np.exp(family.log_probs(eta, covariate.extra(parameters)))
        level = np.arange(len(chances))[:, None]
        return (chances * (level < y)).sum(axis=0), (chances * (level <= y)).sum(axis=0)
    spread = None
    if covariate.spread is not None:
        of_spread = terms.evaluate(covariate.spread.predictors, values, np)
        spread = parameters[covariate.spread_site] @ of_spread
    conditional = covariate.conditional(parameters, eta, spread, np)
    interval = covariate.intervals(y, rounded=np.ones(len(y), bool))
    below, up_to = _cdf(conditional, interval.lower), _cdf(conditional, interval.upper)
    if covariate.support is None or not covariate.support.truncates:
        return below, up_to
    low, high = (_cdf(conditional, np.full(len(y), end)) for end in covariate.support.score_limits)
    within = np.maximum(high - low, 1e-300)
    return (below - low) / within, (up_to - low) / within


def _cdf(conditional: Conditional, y: Floats) -> Floats:
    u, _ = conditional.standardised(y, np)
    return special.ndtr(u)
