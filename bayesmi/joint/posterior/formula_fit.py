"""The formula's own hazards, when the sampled ones have added terms or too few stand-ins.

At each draw the formula is fitted to the completed data by the weighted likelihood bootstrap
(Newton and Raftery, 1994):

    θ* = argmax Σ_i w_i log p(outcome_i | x_i, θ) − |(θ − θ₀) / sd|² / 2

with θ₀ drawn from the prior, and w_i a standard exponential times the people that patient i stands
for. Where the formula is right this is close to its posterior. Where it is wrong the draws have the
wider, sandwich variance. Nothing goes back into the imputations. Any frailties keep their draws.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from bayesmi.arrays import Floats, Ints, Namespace, Values
from bayesmi.forks import jax_would_hang
from bayesmi.joint.hazards.follow_up import FollowUp
from bayesmi.joint.hazards.proportional import Hazards
from bayesmi.joint.hazards.stack import HazardStack, stacked_follow_up
from bayesmi.joint.mcmc.compiling import quickly_compiled, shapes_of
from bayesmi.joint.posterior.bfgs import BfgsState, minimise
from bayesmi.joint.posterior.draws import Posterior
from bayesmi.joint.posterior.predict import with_groups
from bayesmi.joint.site_priors import Parameters, Prior
from bayesmi.joint.terms import Matrix
from bayesmi.machine import count_cores, serial_blas

PRECISION = 0.05  # of each mode, in SDs
MOST_EVALUATIONS = 2000.0
STEP = 1e-2  # of a difference of gradients, in SDs
FEW_ROWS = 2000  # with these the time goes in Python, where threads only wait for each other

Arrays = TypeVar("Arrays")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Refitted(Posterior):
    """The formula's draws, with the gaps that were sampled."""

    sampled: Posterior

    def fills(self, chain: int, k: int) -> Values:
        return self.sampled.fills(chain, k)


@serial_blas()
def refit_formula(sampled: Posterior) -> dict[str, Floats]:
    """New draws of the causes' ``beta`` and ``log_rate``; or none, if the sampled ones serve."""
    if sampled.model.causes.added is None and sampled.represented is None:
        return {}
    bootstrap, (chains, _) = _Bootstrap.build(sampled), sampled.draws.shape
    with ThreadPoolExecutor(count_cores() if len(sampled.cohort.frame) > FEW_ROWS else 1) as pool:
        theta = np.array(list(pool.map(bootstrap.chain, range(chains))))
    return _sites(sampled.model.causes, theta, np)


def formula_posterior(sampled: Posterior, refitted: Parameters) -> Posterior:
    """The posterior with the causes' hazards as the formula states them."""
    if not refitted:
        return sampled
    model = replace(sampled.model, causes=sampled.model.causes.without_added())
    parameters = {**sampled.draws.parameters, **refitted}
    parameters.pop(model.causes.added_site, None)
    draws = replace(sampled.draws, parameters=parameters)
    return _Refitted(model, sampled.cohort, draws, sampled.seed, sampled.recast, sampled=sampled)


def _sites(part: Hazards, theta: Floats, xp: Namespace) -> dict[str, Floats]:
    n = len(part.beta_prior.mean)
    beta = part.beta_prior.site_value(theta[..., :n], xp)
    return {part.beta_site: beta, part.rate_site: theta[..., n:]}


class _Rows(NamedTuple):
    """What no draw changes."""

    part: Hazards
    hazards: HazardStack
    followed: FollowUp
    groups: Values


class _Completed(NamedTuple):
    x: Floats  # the formula's columns
    frailties: Parameters


def _minus_log_likelihood(
    theta: Floats, rows: _Rows, own: _Completed, weights: Floats, xp: Namespace
) -> Floats:
    parameters = {**own.frailties, **_sites(rows.part, theta, xp)}
    x = Matrix.whole(own.x)
    (by_row,) = rows.hazards.log_likelihood(parameters, x, rows.groups, rows.followed, xp)
    return -weights @ by_row


class _Problem(NamedTuple):
    """θ = centre + root @ white, so that the posterior is about round in ``white``."""

    rows: _Rows
    completed: _Completed
    weights: Floats  # by row
    prior: Prior
    centre: Floats
    root: Floats

    def potential(self, white: Floats, xp: Namespace) -> Floats:
        theta = self.centre + (self.root * white).sum(axis=1)
        off = (theta - self.prior.mean) / self.prior.sd
        rest = _minus_log_likelihood(theta, self.rows, self.completed, self.weights, xp)
        return rest + (off**2).sum() / 2


def _searched(problem: _Problem, start: Floats, evaluations: Floats) -> BfgsState:
    objective = jax.value_and_grad(functools.partial(problem.potential, xp=jnp))
    return minimise(objective, start, PRECISION, evaluations, jnp)


@functools.lru_cache(maxsize=8)
def _compiled(
    tree: jax.tree_util.PyTreeDef, shapes: tuple[object, ...]
) -> Callable[..., BfgsState]:
    return quickly_compiled(jax.jit(_searched).lower(*jax.tree.unflatten(tree, shapes)))


def _searcher(example: _Problem) -> Callable[[_Problem, Floats, Floats], BfgsState]:
    """A forked worker may read a fit but cannot run JAX, so there it takes slow differences."""

    def by_differences(problem: _Problem, start: Floats, evaluations: Floats) -> BfgsState:
        def objective(white: Floats) -> tuple[Floats, Floats]:
            gradient = optimize.approx_fprime(white, problem.potential, 1e-6, np)
            return problem.potential(white, np), gradient

        with np.errstate(all="ignore"):
            return minimise(objective, start, PRECISION, evaluations, np)

    if jax_would_hang():
        return by_differences
    with jax.enable_x64(True):
        code = _compiled(*shapes_of((example, example.centre, np.zeros(()))))

    def by_code(problem: _Problem, start: Floats, evaluations: Floats) -> BfgsState:
        with jax.enable_x64(True):
            return code(problem, start, evaluations)

    return by_code


def _on_device(arrays: Arrays) -> Arrays:
    """So that they are not copied for each gradient."""
    if jax_would_hang():
        return arrays
    with jax.enable_x64(True):
        return jax.device_put(arrays)


@dataclass(frozen=True, eq=False)
class _Bootstrap:
    sampled: Posterior
    places: list[int]  # of the formula's columns, among the model's
    # Its centre is a typical mode, and its root is of the covariance about that. They only speed
    # up the search.
    typical: _Problem
    search: Callable[[_Problem, Floats, Floats], BfgsState]

    @classmethod
    def build(cls, sampled: Posterior) -> "_Bootstrap":
        part, cohort = sampled.model.causes.without_added(), sampled.cohort
        places = sorted({j for hazard in part.hazards for j in hazard.columns})
        hazards = [replace(h, columns=tuple(map(places.index, h.columns))) for h in part.hazards]
        own = replace(part, hazards=tuple(hazards))
        followed = stacked_follow_up([own], cohort, np.arange(len(cohort.frame)))
        stack = HazardStack.build([own], len(places), cohort)
        rows = _Rows(own, stack, followed, with_groups(cohort, {}))
        mean = np.concatenate([part.beta_prior.mean, part.rate_prior.mean])
        sd = np.concatenate([part.beta_prior.sd, part.rate_prior.sd])
        start = np.concatenate(list(part.start(cohort).values()))
        first, even = _completed(sampled, places, 0, 0), _by_row(sampled, 1.0)
        typical = _Problem(
            _on_device(rows), first, even, Prior(mean, sd), start, 0.1 * np.eye(len(start))
        )
        found = cls(sampled, places, typical, _searcher(typical))
        for _ in range(2):
            typical = typical._replace(root=found._curvature(typical))
            typical = typical._replace(centre=found._mode(typical))
        return replace(found, typical=typical)

    def chain(self, chain: int) -> Floats:
        """θ* at each of a chain's draws. One whose gaps were not kept has the next that were."""
        sampled, prior = self.sampled, self.typical.prior
        draws, rng = sampled.draws, np.random.default_rng([sampled.seed, 8, chain])
        nearest = np.searchsorted(draws.kept[:-1], np.arange(draws.shape[1]))
        found, n_patients = [], _patient_of_row(sampled).max() + 1
        for k, count in enumerate(np.bincount(nearest)):
            problem = self.typical._replace(completed=_completed(sampled, self.places, chain, k))
            for _ in range(count):
                weights = _by_row(sampled, rng.standard_exponential(n_patients))
                drawn = Prior(prior.draw(rng), prior.sd)
                found.append(self._mode(problem._replace(weights=weights, prior=drawn)))
        return np.array(found)

    def _mode(self, problem: _Problem) -> Floats:
        found = self.search(problem, np.zeros(len(problem.centre)), np.array(MOST_EVALUATIONS))
        return problem.centre + problem.root @ np.asarray(found.point)

    def _curvature(self, problem: _Problem) -> Floats:
        """A new root, from the Hessian at the centre."""
        size = len(problem.centre)
        moves = np.vstack([np.zeros(size), STEP * np.eye(size)])
        slopes = np.array([self.search(problem, x, np.ones(())).gradient for x in moves])
        hessian = (slopes[1:] - slopes[0]) / STEP
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        return problem.root @ vectors / np.sqrt(np.maximum(values, 1e-8))


def _by_row(sampled: Posterior, weights: Floats | float) -> Floats:
    patient, represented = _patient_of_row(sampled), sampled.represented
    return (weights * (np.ones(patient.max() + 1) if represented is None else represented))[patient]


def _patient_of_row(sampled: Posterior) -> Ints:
    outcome = sampled.cohort.outcome
    return outcome.patient if outcome.subject is None else outcome.subject[outcome.patient]


def _completed(sampled: Posterior, places: list[int], chain: int, k: int) -> _Completed:
    frailty = sampled.model.causes.frailty
    values = sampled.cohort.completed(sampled.fills(chain, k))
    sites = [] if frailty is None else [frailty.site, frailty.sd_site]
    frailties = {site: sampled.parameters_at(chain, k)[site].astype(float) for site in sites}
    return _on_device(_Completed(sampled.model.design.evaluate(places, values, np), frailties))
