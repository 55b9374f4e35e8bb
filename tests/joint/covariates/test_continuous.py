"""The flexible covariate model's density, against the oracle and against quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bayesmi.data.predictors import predictor_values
from bayesmi.joint.completions import all_completions
from bayesmi.joint.data import observe
from bayesmi.joint.description import term_names
from bayesmi.joint.filling import fill
from bayesmi.joint.gaps import Gaps
from bayesmi.joint.posterior.links import model_links
from bayesmi.joint.posterior.log_likelihood import pointwise_log_likelihood
from bayesmi.joint.posterior.particles import particle_chunks
from bayesmi.joint.program import completion_terms, measured
from bayesmi.joint.stacked import Stacked
from tests.joint import oracle
from tests.joint.points import log_prior, parts, random_point, sampler_density
from tests.joint.shapes import every_shape, one_shape


@pytest.fixture(scope="module")
def everything():
    return parts(every_shape())


def named(model):
    return {covariate.name: covariate for covariate in model.covariates}


def test_the_model_under_test_has_every_part(everything):
    model, cohort = everything
    own = named(model)
    assert own["x"].transformation is not None
    assert own["x"].support.limits[0] == 0
    assert "z" in term_names(model, own["piled"].spread.predictors)
    assert {"spline(a)", "w:a"} <= set(term_names(model, own["curved"].predictors))
    assert {"a^2", "spline(a)"} & set(term_names(model, own["b"].predictors))
    assert (own["piled"].support.piles.tolist(), own["piled"].support.coarse) == ([0], False)
    assert (own["count"].support.piles.tolist(), own["count"].support.coarse) == ([8], True)
    assert own["share"].support.truncates
    assert set(cohort.brackets) == {"x", "share"}


def brute_force(model, cohort, theta, latents):
    patients = oracle.completions(model, cohort, model.site_values(theta), latents)
    return np.array([special.logsumexp(list(found.values())) for found in patients])


def test_each_patients_log_density_equals_brute_force(everything):
    """The program's own functions on NumPy, since this model is slow to compile."""
    model, cohort = everything
    theta, latents = random_point(model, cohort, spread=0.05)
    parameters, data = model.site_values(theta), observe(model, cohort)
    filled = fill(Stacked.build(model, cohort), parameters | latents, data, np)
    found = sum(measured(own, filled, np).log_density().sum(0) for own in filled.stacked.measured)
    completions = all_completions(model, data)
    terms = completion_terms(filled, completions, np)
    found += np.log(np.bincount(completions.patient, np.exp(terms.sum(axis=0))))
    assert_allclose(found, brute_force(model, cohort, theta, latents), rtol=1e-7)


@pytest.mark.parametrize("build", [one_shape, pytest.param(every_shape, marks=pytest.mark.slow)])
def test_the_samplers_log_density_equals_brute_force(build):
    model, cohort = parts(build())
    theta, latents = random_point(model, cohort, spread=0.05)
    expected = brute_force(model, cohort, theta, latents).sum()
    found, gradients = sampler_density(model, cohort, theta, latents)
    assert found - log_prior(model, theta, latents) == pytest.approx(expected, rel=1e-9)
    assert all(np.isfinite(slope).all() for slope in gradients.values())


@pytest.mark.parametrize("name", ["x", "piled", "count", "share"])
def test_density_and_point_masses_add_up_to_one(everything, name):
    model, cohort = everything
    covariate, parameters = named(model)[name], model.site_values(random_point(model, cohort)[0])
    support, variable = covariate.support, covariate.variable
    conditional = covariate.conditional(parameters, np.array([[0.3]]), np.array([[0.4]]), np)

    def exp_log_prob(y):
        return np.exp(conditional.log_prob(y, covariate.intervals(y, np.ones(len(y), bool)), np))

    if support.coarse:
        points = np.arange(support.limits[0], support.limits[1] + 0.5, support.step)
        assert exp_log_prob(variable.to_model(points)).sum() == pytest.approx(1, abs=1e-12)
        return
    atoms = [] if support.truncates else [*support.limits, *support.piles]
    total = exp_log_prob(variable.to_model(np.array(atoms))).sum()
    knots = [] if covariate.transformation is None else covariate.transformation.knots
    edges = np.sort(np.r_[support.score_limits, knots])
    nodes, weights = special.roots_legendre(40)
    for start, width in zip(edges, np.diff(edges), strict=False):
        # A pile's own piece is its point mass.
        if width > 1e-5:
            total += exp_log_prob(start + width * (nodes + 1) / 2) @ weights * width / 2
    assert total == pytest.approx(1, abs=1e-8)


def test_fills_are_the_values_that_the_density_saw_but_for_rounding(everything):
    model, cohort = everything
    theta, latents = random_point(model, cohort, spread=0.05)
    parameters = model.site_values(theta)
    fills = Gaps(model, cohort).draw(parameters, latents, np.random.default_rng(0))
    patients = oracle.completions(model, cohort, parameters, latents, outcome=False)
    seen = np.array([next(iter(found)) for found in patients])
    for covariate, x in zip(model.continuous, seen.T, strict=False):
        name, tolerance = covariate.name, covariate.support.step / 2 + 1e-5
        assert_allclose(fills[name], x[cohort.gaps[name]], rtol=0, atol=tolerance)


@pytest.fixture(scope="module")
def two_draws():
    """The particles are placed at their mean, so each draw has to reweight them."""
    model, cohort = parts(one_shape())
    draws = [model.site_values(random_point(model, cohort, seed, 0.1)[0]) for seed in (0, 1)]
    for draw in draws:
        draw["beta"] = draw["beta"] + 0.5
    return model, cohort, draws, {site: np.array([d[site] for d in draws]) for site in draws[0]}


def quantiles(model, cohort, parameters, i, count=4000):
    """Patient i's gap at evenly spaced chances."""
    known = {"Intercept": 1.0} | oracle.linear_columns(cohort.variables["z"], cohort.values["z"][i])
    own = oracle.Continuous(model, model.covariates[0], parameters, known)
    return own.gap(stats.norm.ppf((np.arange(count) + 0.5) / count), *cohort.bracket("x")[:, i])[0]


def test_pointwise_log_likelihood_equals_fine_quadrature(two_draws):
    model, cohort, draws, stacked = two_draws
    found, gaps = pointwise_log_likelihood(model, cohort, stacked), cohort.gaps["x"]
    for parameters, own in zip(draws, found, strict=True):
        (hazard,) = oracle.hazards_of(model, cohort, parameters)
        slope, expected = hazard[2][0], []
        for i in gaps:
            # The log likelihood is c + event · βx − H exp(βx), so two values of x fix it.
            at_0, at_1 = (oracle.outcome_term(cohort, *hazard, [i], {"x": x}) for x in (0.0, 1.0))
            event, x = cohort.outcome.event[i], quantiles(model, cohort, parameters, i)
            cumulative = (event * slope - at_1 + at_0) / np.expm1(slope)
            terms = at_0 + event * slope * x - cumulative * np.expm1(slope * x)
            expected.append(special.logsumexp(terms) - np.log(len(x)))
        assert_allclose(own[gaps], expected, atol=0.01)


def test_particles_give_the_mean_of_a_survival_curve(two_draws):
    model, cohort, draws, stacked = two_draws
    (particles,) = particle_chunks(model_links(model, stacked), predictor_values(cohort))
    weighted = particles.weights(slice(None)) * np.exp(-0.3 * np.exp(particles.values["x"]))
    found, gaps = np.add.reduceat(weighted, particles.starts, axis=1), cohort.gaps["x"]
    for parameters, own in zip(draws, found, strict=True):
        x = np.array([quantiles(model, cohort, parameters, i) for i in gaps])
        assert_allclose(own[gaps], np.exp(-0.3 * np.exp(x)).mean(axis=1), atol=0.005)
