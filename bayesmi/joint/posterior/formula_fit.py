"""The formula's own hazards, when the sampled ones have added terms or too few stand-ins.

At each draw the formula is fitted to the completed data by the weighted likelihood bootstrap
(Newton and Raftery, 1994):

    θ* = argmax Σ_i w_i log p(outcome_i | x_i, θ) − |(θ − θ₀) / sd|² / 2

with θ₀ drawn from the prior, and w_i a standard exponential times the people that patient i stands
for. Where the formula is right this is close to its posterior. Where it is wrong the draws have the
wider, sandwich variance. Nothing goes back into the imputations. Any frailties keep their draws.
"""

import functools
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from bayesmi.arrays import Floats, Ints, Namespace, Values
from bayesmi.data.richer_formula import richer_formula
from bayesmi.errors import listed
from bayesmi.formula.added_terms import AddedTerm
from bayesmi.joint.hazards.follow_up import FollowUp
from bayesmi.joint.hazards.proportional import Hazards
from bayesmi.joint.hazards.stack import HazardStack, stacked_follow_up
from bayesmi.joint.mcmc.forks import jax_would_hang
from bayesmi.joint.posterior.draws import Posterior
from bayesmi.joint.posterior.predict import with_groups
from bayesmi.joint.site_priors import Parameters
from bayesmi.joint.terms import Matrix
from bayesmi.machine import count_cores, serial_blas
from bayesmi.pooling.data_sets import DataSets
from bayesmi.survival.cox.fit import needs_sandwich

PRECISION = 0.05  # of each mode, in SDs
STEP = 1e-2  # of a difference of gradients, in SDs

Arrays = TypeVar("Arrays")
# Twice the log Bayes factor: "very strong" for Kass and Raftery (1995).
CLEAR_EVIDENCE = 10.0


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
    with ThreadPoolExecutor(min(chains, count_cores())) as pool:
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


_compiled = jax.jit(jax.value_and_grad(functools.partial(_minus_log_likelihood, xp=jnp)))


def _with_gradient(theta: Floats, rows: _Rows, own: _Completed, weights: Floats) -> list[Floats]:
    """A forked worker may read a fit but cannot run JAX, so there it takes slow differences."""
    if jax_would_hang():
        arguments = rows, own, weights, np
        with np.errstate(all="ignore"):
            gradient = optimize.approx_fprime(theta, _minus_log_likelihood, 1e-6, *arguments)
            return [_minus_log_likelihood(theta, *arguments), gradient]
    with jax.enable_x64(True):
        return [np.asarray(x) for x in _compiled(theta, rows, own, weights)]


def _on_device(arrays: Arrays) -> Arrays:
    """So that they are not copied for each gradient."""
    if jax_would_hang():
        return arrays
    with jax.enable_x64(True):
        return jax.device_put(arrays)


@dataclass(frozen=True, eq=False)
class _Bootstrap:
    sampled: Posterior
    rows: _Rows
    places: list[int]  # of the formula's columns, among the model's
    mean: Floats  # of the prior
    sd: Floats
    # A typical mode, and a square root of the covariance about it. They only speed up the search.
    centre: Floats
    root: Floats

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
        found = cls(sampled, _on_device(rows), places, mean, sd, start, 0.1 * np.eye(len(start)))
        first, even = found._completed(0, 0), found._by_row(1.0)
        for _ in range(2):
            found = replace(found, root=found._curvature(first, even))
            found = replace(found, centre=found._mode(first, even, mean))
        return found

    def chain(self, chain: int) -> Floats:
        """θ* at each of a chain's draws. One whose gaps were not kept has the next that were."""
        draws, rng = self.sampled.draws, np.random.default_rng([self.sampled.seed, 8, chain])
        nearest = np.searchsorted(draws.kept[:-1], np.arange(draws.shape[1]))
        found = []
        for k, count in enumerate(np.bincount(nearest)):
            completed = self._completed(chain, k)
            for _ in range(count):
                weights = self._by_row(rng.standard_exponential(self._patient.max() + 1))
                found.append(self._mode(completed, weights, rng.normal(self.mean, self.sd)))
        return np.array(found)

    def _by_row(self, weights: Floats | float) -> Floats:
        represented = self.sampled.represented
        if represented is None:
            represented = np.ones(self._patient.max() + 1)
        return (weights * represented)[self._patient]

    @functools.cached_property
    def _patient(self) -> Ints:
        outcome = self.sampled.cohort.outcome
        return outcome.patient if outcome.subject is None else outcome.subject[outcome.patient]

    def _completed(self, chain: int, k: int) -> _Completed:
        sampled, frailty = self.sampled, self.rows.part.frailty
        values = sampled.cohort.completed(sampled.fills(chain, k))
        sites = [] if frailty is None else [frailty.site, frailty.sd_site]
        frailties = {site: sampled.parameters_at(chain, k)[site] for site in sites}
        x = sampled.model.design.evaluate(self.places, values, np)
        return _on_device(_Completed(x, frailties))

    def _potential(
        self, white: Floats, completed: _Completed, weights: Floats, prior_mean: Floats
    ) -> tuple[float, Floats]:
        """Minus the log posterior and its gradient, at centre + root @ white."""
        theta = self.centre + self.root @ white
        value, gradient = _with_gradient(theta, self.rows, completed, weights)
        if not np.isfinite(value + gradient.sum()):
            return 1e30, white
        off = (theta - prior_mean) / self.sd
        return float(value + off @ off / 2), (gradient + off / self.sd) @ self.root

    def _mode(self, completed: _Completed, weights: Floats, prior_mean: Floats) -> Floats:
        found = optimize.minimize(
            self._potential,
            np.zeros(len(self.centre)),
            args=(completed, weights, prior_mean),
            jac=True,
            method="L-BFGS-B",
            options={"gtol": PRECISION, "ftol": 0.0},
        )
        return self.centre + self.root @ found.x

    def _curvature(self, completed: _Completed, weights: Floats) -> Floats:
        """A new root, from the Hessian at the centre."""
        size = len(self.centre)
        moves = np.vstack([np.zeros(size), STEP * np.eye(size)])
        slopes = np.array([self._potential(x, completed, weights, self.mean)[1] for x in moves])
        hessian = (slopes[1:] - slopes[0]) / STEP
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        return self.root @ vectors / np.sqrt(np.maximum(values, 1e-8))


def formula_misfit(posterior: Posterior) -> str | None:
    """The clear terms in words, and a formula to try for each cause that has any."""
    cohort, study = posterior.recast.cohort, posterior.recast.study
    sentences = []
    for cause, terms in _clear_terms(posterior).items():
        which = f" for cause {listed([cause])}" if len(cohort.outcome.causes) > 1 else ""
        lacked = ", and ".join(map(str, terms))
        sentences.append(f"The formula{which} fits clearly worse than a hazard with {lacked}.")
        if richer := richer_formula(cohort, cause, terms):
            # With a tve(), matched sets would be imputed as the strata of a cohort.
            analyse_only = study.matched and any(term.varies for term in terms)
            sentences.append(f"Try {richer}{' in imputations.cox()' if analyse_only else ''}.")
    if not sentences:
        return None
    kept = "The imputations allow for this, but the formula's own hazard ratios are only averages"
    sets = DataSets(cohort, study=study)
    if sets.is_plain and cohort.groups is None and not needs_sandwich(sets):
        kept += ", for which cox(robust=True) has safer intervals"
    return " ".join([*sentences, f"{kept}."])


def _clear_terms(posterior: Posterior) -> dict[Hashable, list[AddedTerm]]:
    """By cause. Those of auxiliary variables are no fault of the formula."""
    causes, auxiliary = posterior.model.causes, set(posterior.cohort.auxiliary)
    found: dict[Hashable, list[AddedTerm]] = {}
    if causes.added is not None:
        for term, theta in causes.added.by_term(posterior.parameters[causes.added_site]).items():
            if _evidence(theta) > CLEAR_EVIDENCE and auxiliary.isdisjoint(term.variables):
                found.setdefault(term.cause, []).append(term)
    return found


def _evidence(theta: Floats) -> float:
    """2 log(Bayes factor): the prior's density at 0 over the posterior's, taken as normal."""
    mean, covariance = theta.mean(axis=0), np.atleast_2d(np.cov(theta.T))
    return float(mean @ np.linalg.solve(covariance, mean) + np.linalg.slogdet(covariance)[1])
