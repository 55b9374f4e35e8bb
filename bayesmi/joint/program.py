"""The joint model as one NumPyro program.

    p(θ) · Π_j p(x_j | x_1 … x_(j−1), z) · p(outcome | x, z) · p(censoring | x, z)

The continuous x_j come first. Their gaps are latent variables, and the discrete gaps are summed
out. Like parts are the rows of one array (stacked.py). The functions with an ``xp`` argument also
run on NumPy, where gaps.py uses them to draw the imputations and so needs no further compiling.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions

from bayesmi.arrays import Floats, Namespace
from bayesmi.joint.completions import Completions, case_densities, log_total_by, total_by
from bayesmi.joint.covariates.stacks import ContinuousStack
from bayesmi.joint.data import Data
from bayesmi.joint.filling import Filled, fill
from bayesmi.joint.measurement import KINDS, Exact
from bayesmi.joint.model import Model
from bayesmi.joint.stacked import Stacked
from bayesmi.joint.terms import pick

OUTCOME_SITES = ("outcome", "censoring")
SUMMED_OUT = "summed_out"


def joint_model(stacked: Stacked, data: Data, completions: Completions) -> Floats:
    """Returns each patient's log likelihood given θ and u, which ``likelihood_sites`` add up to."""
    # p(θ)
    model = stacked.model
    parameters: dict[str, Floats] = {}
    for site, prior in model.priors.items():
        parameters[site] = numpyro.sample(site, prior.distribution())
    parameters = jax.tree.map(jnp.asarray, parameters)  # a handler may have put in NumPy arrays

    # p(b | σ) for each random effect
    for effect in model.effects:
        scaled = numpyro.sample(effect.site, effect.distribution(parameters, jnp))
        parameters[effect.site] = jnp.asarray(scaled)

    # The gaps of each continuous x_j in turn: T⁻¹(η + σu), with u standard normal
    for covariate in model.continuous:
        normal = distributions.Normal(validate_args=False).expand(data.gaps[covariate.name].shape)
        parameters[covariate.gaps_site] = numpyro.sample(covariate.gaps_site, normal.to_event(1))
    filled = fill(stacked, parameters, data, jnp)

    # p(x_j | earlier ones, z) for the observed values of each continuous x_j
    by_patient = 0 * data.patients.weight
    for stack in stacked.measured:
        observed = measured(stack, filled, jnp).log_density()
        _factors(stack.sites, observed)
        by_patient += observed.sum(axis=0)

    # p(x_j | earlier ones, z) for each discrete x_j, p(outcome | x, z) and p(censoring | x, z)
    sites = () if stacked.discrete is None else stacked.discrete.sites
    sites += OUTCOME_SITES[: len(model.outcomes)]
    terms = completion_terms(filled, completions, jnp)
    return by_patient + _sum_out(sites, terms, data, completions)


def likelihood_sites(model: Model) -> set[str]:
    return {*(c.observed_site for c in model.covariates), *OUTCOME_SITES, SUMMED_OUT}


def measured(stack: ContinuousStack, filled: Filled, xp: Namespace) -> Exact:
    """Some continuous covariates, each given the earlier ones with their gaps filled."""
    tables, patients = stack.tables.of(filled.theta, xp), filled.data.patients
    given = stack.given(tables, filled.predictors, filled.parameters, patients, xp)
    return KINDS[stack.how](stack, given, stack.recorded(patients), filled.parameters, patients, xp)


def completion_terms(filled: Filled, completions: Completions, xp: Namespace) -> Floats:
    """Each log density that a discrete gap can change: (sites, completions)."""
    stacked, data, parameters = filled.stacked, filled.data, filled.parameters
    x = filled.design_at(completions, xp)
    by_row = stacked.hazards.log_likelihood(parameters, x, data.rows.values, data.rows.followed, xp)
    outcomes = completions.total(by_row, xp)
    if stacked.discrete is None:
        return outcomes

    stack, patients, unit = stacked.discrete, data.patients, completions.patient
    tables, effects = (
        stack.tables.of(filled.theta, xp),
        stack.effects.at(parameters, patients.values, xp),
    )
    eta = filled.predictors_at(completions, xp).times(tables["coef"], xp, effects)
    shift, counted = jax.tree.map(
        lambda own: pick(own, unit), (patients.discrete.shift, patients.discrete.measuring)
    )
    covariates = stack.log_probs(tables, eta, completions.levels, shift, counted, xp)
    return xp.concatenate([covariates, outcomes])


def _factors(sites: Sequence[str], terms: Floats) -> None:
    for site, term in zip(sites, jnp.unstack(terms), strict=True):
        numpyro.factor(site, term)


def _sum_out(
    sites: Sequence[str], terms: Floats, data: Data, completions: Completions, xp: Namespace = jnp
) -> Floats:
    """Add each patient's log Σ_completions exp(Σ terms) to the density, and return it.

    For a patient with one completion that is a plain sum, and each term stays at its own site.
    The sum for the others does not split, and is the site ``summed_out``.
    """
    patient, weight, joint = completions.patient, data.patients.weight, terms.sum(axis=0)
    if patient is None:
        _factors(sites, weight * terms)
        return weight * joint

    incomplete, n = data.patients.discrete.lacking.any(axis=0), len(weight)
    no_gap = pick(weight * ~incomplete, patient)
    _factors(sites, total_by(no_gap * terms, patient, n, xp))
    if completions.ties is None:
        by_patient = log_total_by(joint, patient, n, xp)
        numpyro.factor(SUMMED_OUT, weight * incomplete * by_patient)
        return weight * by_patient

    # A subject's sum stands at the first visit, and leaves out the visits with no discrete gap.
    ties, unshared = completions.ties, total_by(no_gap * joint, patient, n, xp)
    by_case = case_densities(joint * pick(weight * incomplete, patient), ties, xp)
    by_subject = log_total_by(by_case, ties.subject, len(ties.first_visit), xp)
    summed = total_by(by_subject, ties.first_visit, n, xp) * weight
    numpyro.factor(SUMMED_OUT, summed)
    return summed + unshared
