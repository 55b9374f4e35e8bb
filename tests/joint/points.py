"""Points at which to evaluate a model, and the sampler's potential there."""

import numpy as np
from scipy import stats

from bayesmi.joint.interface import specified
from bayesmi.joint.mcmc.target import Point, Target
from bayesmi.joint.potential import build_problem


def parts(joint):
    return specified(joint).model, specified(joint).cohort


def random_point(model, cohort, seed=0, spread=0.2):
    """θ near its start, and standard normal latent variables, each by site."""
    rng = np.random.default_rng(seed)
    theta = {s: x + spread * rng.normal(size=x.shape) for s, x in model.start(cohort).items()}
    return theta, {c.gaps_site: rng.normal(size=len(cohort.gaps[c.name])) for c in model.continuous}


def log_prior(model, theta, latents):
    terms = [stats.norm.logpdf(theta[s], p.mean, p.sd) for s, p in model.priors.items()]
    return sum(x.sum() for x in terms + [stats.norm.logpdf(u) for u in latents.values()])


def sweeper(model, cohort, theta, latents):
    """A function from each discrete covariate's scores, by patient, to those after a sweep."""
    target, n = Target(build_problem(model, cohort, "gibbs")), len(cohort.outcome.first)

    def sweep(scores, rng):
        start = {name: np.r_[scores[name], x[n:]] for name, x in target.gibbs.start.items()}
        point = target.sweep(Point(target.theta.ravel(theta), target.u.ravel(latents), start), rng)
        return {name: np.asarray(x)[:n] for name, x in point.discrete.items()}

    return sweep


def sampler_density(model, cohort, theta, latents, scores=None):
    """The log density that the default sampler sees, less its padding's, and its gradients."""
    problem = build_problem(model, cohort, "marginalise" if scores is None else "gibbs")
    target, discrete = Target(problem), {}
    if scores is not None:
        discrete = {name: x.copy() for name, x in problem.gibbs.start.items()}
        for name, x in scores.items():
            discrete[name][cohort.gaps[name]] = x
    found = target.evaluate(Point(target.theta.ravel(theta), target.u.ravel(latents), discrete))
    spare = sum(map(np.prod, problem.shapes.values())) - target.theta.size - target.u.size
    gradients = target.theta.unravel(-found.in_theta) | target.u.unravel(-found.in_u)
    return -found.potential - spare * stats.norm.logpdf(0), gradients
