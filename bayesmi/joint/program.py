"""The joint model as one NumPyro program.

    p(θ) · Π_j p(x_j | x_1 … x_(j−1), z) · p(outcome | x, z) · p(censoring | x, z)

The continuous x_j come first. Their gaps are latent variables, and the discrete gaps are summed
out. The functions with an ``xp`` argument also run on NumPy, where gaps.py uses them to draw the
imputations and so needs no further compiling.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions

from bayesmi.arrays import Floats, Ints, Namespace, Values
from bayesmi.joint.completions import Completions, case_densities, log_total_by, total_by
from bayesmi.joint.covariates.regression import (
    CovariateModel,
    continuous_conditional,
    discrete_log_probs,
)
from bayesmi.joint.data import Data
from bayesmi.joint.measurement import KINDS, Exact
from bayesmi.joint.model import Model
from bayesmi.joint.site_priors import Parameters
from bayesmi.joint.terms import Matrix, Terms, pick


def joint_model(model: Model, data: Data, completions: Completions) -> Floats:
    """Returns each patient's log likelihood given θ and u, which the factors add up to."""
    # p(θ)
    parameters: dict[str, Floats] = {}
    for site, prior in model.priors.items():
        parameters[site] = numpyro.sample(site, prior.distribution())
    parameters = jax.tree.map(jnp.asarray, parameters)  # a handler may have put in NumPy arrays

    # p(b | σ) for each random effect
    for effect in model.effects:
        scaled = numpyro.sample(effect.site, effect.distribution(parameters, jnp))
        parameters[effect.site] = jnp.asarray(scaled)

    # p(x_j | earlier ones, z) for each continuous x_j: its observed values, then its gaps
    values = dict(data.patients.values)
    observed: list[Floats] = []
    for covariate in model.continuous:
        x = measured(model, covariate, parameters, data, values, jnp)
        observed.append(x.log_density())
        numpyro.factor(covariate.observed_site, observed[-1])

        normal = distributions.Normal(validate_args=False).expand(data.gaps[covariate.name].shape)
        u = numpyro.sample(covariate.gaps_site, normal.to_event(1))
        values |= x.filled(u)

    # p(x_j | earlier ones, z) for each discrete x_j, p(outcome | x, z) and p(censoring | x, z)
    terms = completion_terms(model, model.discrete, parameters, data, values, completions, jnp)
    rest = _sum_out(terms, data, completions)
    return sum(observed, rest)


def measured(
    model: Model,
    covariate: CovariateModel,
    parameters: Parameters,
    data: Data,
    values: Values,
    xp: Namespace,
) -> Exact:
    """A continuous covariate, given ``values`` in which the earlier ones are filled."""
    fixed, terms = data.patients.fixed, model.predictors
    given = continuous_conditional(covariate, parameters, terms, fixed, values, data.shifted, xp)
    return KINDS[covariate.measurement.how](covariate, given, parameters, data, xp)


def continuous_values(
    model: Model, parameters: Parameters, data: Data, xp: Namespace
) -> dict[str, Floats]:
    """Every patient's values with the continuous gaps filled. ``parameters`` includes each u."""
    values = dict(data.patients.values)
    for covariate in model.continuous:
        x = measured(model, covariate, parameters, data, values, xp)
        values |= x.filled(parameters[covariate.gaps_site])
    return values


def completion_terms(
    model: Model,
    discrete: Sequence[CovariateModel],
    parameters: Parameters,
    data: Data,
    values: Values,
    completions: Completions,
    xp: Namespace,
) -> dict[str, Floats]:
    """Each log density that a discrete gap can change, by site and for each completion.

    ``values`` has the continuous gaps filled. Only the listed ``discrete`` models are included.
    """
    patient, levels = completions.patient, completions.levels
    terms: dict[str, Floats] = {}
    if discrete:
        x = _matrix(model.predictors, data.patients.fixed, values, levels, patient, xp)
        terms |= discrete_log_probs(
            discrete, parameters, model.predictors, x, values, levels, data.shifted, xp
        )
    for covariate in discrete:
        terms[covariate.observed_site] *= data.measuring(covariate, patient)

    row_values = dict(data.rows.values)
    row_values |= {c.name: pick(values[c.name], data.patient_of_row) for c in model.continuous}
    row_levels = {c.name: pick(levels[c.name], completions.owner) for c in model.discrete}
    x = _matrix(model.design, data.rows.fixed, row_values, row_levels, completions.row, xp)
    size = len(data.weight if patient is None else patient)
    for site, hazards in {"outcome": model.causes, "censoring": model.censoring}.items():
        if hazards is not None:
            by_row = hazards.log_likelihood(parameters, x, row_values, data.follow_ups, xp)
            terms[site] = completions.total(by_row, size, xp)
    return terms


def _matrix(
    terms: Terms, fixed: Floats, values: Values, levels: Values, unit: Ints | None, xp: Namespace
) -> Matrix:
    """``fixed`` and ``values`` are by patient or row, and ``levels`` by completion."""
    continuous = discrete = fixed[:0]
    if terms.continuous:
        continuous = terms.evaluate(terms.continuous, values, xp)
    if terms.discrete:
        others = terms.variables(terms.discrete) - set(levels)
        at_completions = {**levels, **{name: pick(values[name], unit) for name in others}}
        discrete = terms.evaluate(terms.discrete, at_completions, xp)
    return Matrix(fixed, continuous, discrete, unit)


def _sum_out(terms: Values, data: Data, completions: Completions, xp: Namespace = jnp) -> Floats:
    """Add each patient's log Σ_completions exp(Σ terms) to the density, and return it.

    For a patient with one completion that is a plain sum, and each term stays at its own site.
    The sum for the others does not split, and is the site ``summed_out``.
    """
    patient, n = completions.patient, len(data.weight)
    if patient is None:
        for site, term in terms.items():
            numpyro.factor(site, data.weight * term)
        return sum(terms.values(), 0 * data.weight)

    incomplete = sum(data.lacking[name] for name in data.lacking if name in completions.levels) > 0
    no_gap = pick(data.weight * ~incomplete, patient)
    for site, term in terms.items():
        numpyro.factor(site, no_gap * term)

    joint = sum(terms.values(), 0 * no_gap)
    if completions.ties is None:
        by_patient = log_total_by(joint, patient, n, xp)
        numpyro.factor("summed_out", incomplete * by_patient)
        return by_patient

    # A subject's sum stands at the first visit, and leaves out the visits with no discrete gap.
    ties, unshared = completions.ties, total_by(no_gap * joint, patient, n, xp)
    by_case = case_densities(joint * pick(data.weight * incomplete, patient), ties, xp)
    by_subject = log_total_by(by_case, ties.subject, len(ties.first_visit), xp)
    summed = total_by(by_subject, ties.first_visit, n, xp) * data.weight
    numpyro.factor("summed_out", summed)
    return summed + unshared
