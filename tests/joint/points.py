"""Points at which to evaluate a model, and the sampler's potential there."""

import numpy as np
from scipy import stats

from bayesmi.joint.anchors import find_anchors, shifted
from bayesmi.joint.interface import specified
from bayesmi.joint.mcmc.target import Point, Target
from bayesmi.joint.problem import build_problem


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
    target = Target(build_problem(model, cohort, "gibbs"))
    anchored = shifted(theta, find_anchors(model, cohort), -1)
    places = {c.name: target.gibbs.stored[c.gaps_site] for c in model.discrete}

    def sweep(scores, rng):
        start, found = target.gibbs.start.copy(), {name: x.copy() for name, x in scores.items()}
        for name, own in places.items():
            start[own] = scores[name][cohort.gaps[name]]
        point = target.sweep(
            Point(target.theta.ravel(anchored), target.u.ravel(latents), start), rng
        )
        changed = np.flatnonzero(point.discrete != start)
        assert np.isin(changed, np.concatenate(list(places.values()))).all()
        for name, own in places.items():
            found[name][cohort.gaps[name]] = point.discrete[own]
        return found

    return sweep


def sampler_density(model, cohort, theta, latents, scores=None):
    """The log density that the default sampler sees, and its gradients."""
    problem = build_problem(model, cohort, "marginalise" if scores is None else "gibbs")
    target, discrete = Target(problem), np.zeros(0)
    if scores is not None:
        discrete = problem.gibbs.start.copy()
        for c in model.discrete:
            discrete[problem.gibbs.stored[c.gaps_site]] = scores[c.name]
    anchored = shifted(theta, find_anchors(model, cohort), -1)
    found = target.evaluate(Point(target.theta.ravel(anchored), target.u.ravel(latents), discrete))
    slopes = target.theta.unravel(-found.in_theta) | target.u.unravel(-found.in_u)
    for coef_site, steps_site, passed in find_anchors(model, cohort):
        slopes[steps_site] -= slopes[coef_site][0, 0] * passed * np.exp(theta[steps_site])
    return -found.potential, slopes
