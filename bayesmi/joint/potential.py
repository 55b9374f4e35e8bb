"""The program's density and Gibbs sweep, as functions of the sampler's position."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from numpyro import handlers
from numpyro.infer.util import log_density

from bayesmi.arrays import Floats
from bayesmi.joint.anchors import Shear
from bayesmi.joint.completions import (
    Completions,
    one_each,
    total_by,
)
from bayesmi.joint.data import Data
from bayesmi.joint.filling import fill
from bayesmi.joint.gibbs import Round, sweep
from bayesmi.joint.layout import Layout
from bayesmi.joint.mcmc.kernels import Density
from bayesmi.joint.model import Model
from bayesmi.joint.program import joint_model, likelihood_sites
from bayesmi.joint.pytrees import static, unsaved_pytree
from bayesmi.joint.stacked import Stacked


class Normals(NamedTuple):
    """The priors of a position's elements. Padding has none, nor has a random effect or its SD."""

    mean: Floats
    inverse_sd: Floats
    log_constant: float


@unsaved_pytree
class Arguments:
    """A position is the sites that every batch sees, and then each batch's u in turn."""

    layout: Layout = static()  # of what one batch sees
    n_shared: int = static()
    stacked: Stacked
    class_models: list[Stacked]  # for each class of Gibbs rounds
    normals: Normals
    shear: Shear | None
    # These have a first axis for the batches. Under Gibbs sampling the chain gives the completions.
    data: Data
    completions: Completions | None
    rounds: list[Round]

    @property
    def n_batches(self) -> int:
        return len(self.data.incomplete)

    def unsheared(self, position: jax.Array) -> jax.Array:
        if self.shear is None:
            return position
        return jnp.asarray(self.shear.to_sites(cast(Floats, position), jnp))

    def split(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        shared, u = jnp.split(position, [self.n_shared])
        return shared, u.reshape(self.n_batches, self.layout.size - self.n_shared)

    def sites(self, seen: jax.Array) -> dict[str, Floats]:
        # Behind the barrier, the compiler sees that sites which are joined again were never apart.
        return self.layout.unravel(jax.lax.optimization_barrier(seen), jnp)

    def levels(self, discrete: jax.Array) -> jax.Array:
        """A chain's discrete unknowns are every patient's level of each discrete covariate."""
        return discrete.reshape(self.data.patients.discrete.scores.shape)


def density(arguments: Arguments, discrete: jax.Array, position: jax.Array) -> Density:
    """The program's, with its normal priors added up as one vector, and the rest batch by batch."""
    position, pull_back = jax.vjp(arguments.unsheared, position)
    shared, u = arguments.split(position)
    of_batch = jax.value_and_grad(functools.partial(_log_density, arguments), has_aux=True)
    completions = arguments.completions or arguments.levels(discrete)

    def add(
        in_shared: jax.Array, batch: tuple[jax.Array, Data, Completions | jax.Array]
    ) -> tuple[jax.Array, Density]:
        own, data, completions = batch
        (value, by_unit), gradient = of_batch(jnp.concatenate([shared, own]), data, completions)
        of_shared, in_own = jnp.split(gradient, [len(shared)])
        return in_shared - of_shared, Density(-value, -in_own, by_unit)

    batches = u, arguments.data, completions
    in_shared, each = jax.lax.scan(add, jnp.zeros_like(shared), batches)
    mean, inverse_sd, log_constant = arguments.normals
    standardised = (position - mean) * inverse_sd
    of_batches = jnp.concatenate([in_shared, each.gradient.ravel()])
    (gradient,) = pull_back(standardised * inverse_sd + of_batches)
    potential = (standardised**2).sum() / 2 - log_constant + each.potential.sum()
    return Density(potential, gradient, each.by_unit.ravel())


def _log_density(
    arguments: Arguments, seen: jax.Array, data: Data, completions: Completions | jax.Array
) -> tuple[jax.Array, Floats]:
    """One batch's likelihood with its share of the other priors; and the former by unit."""
    model, sites = arguments.stacked.model, arguments.sites(seen)
    if not isinstance(completions, Completions):
        completions = one_each(data, cast(Floats, completions))
    by_patient = []

    def program() -> None:
        by_patient.append(joint_model(arguments.stacked, data, completions))

    given = handlers.substitute(program, model.site_values(sites, jnp))
    counted = [*likelihood_sites(model), *(set(sites) - effect_sites(model))]
    log_prior, _ = log_density(handlers.block(given, hide=counted), (), {}, {})
    for effect in model.effects:
        log_prior += effect.sd_prior.log_slope(sites[effect.sd_site], jnp).sum()
    (by_unit,) = by_patient
    if data.first_visit is not None:
        by_unit = total_by(by_unit, data.first_visit, len(by_unit), jnp)
    return log_prior / arguments.n_batches + by_patient[0].sum(), by_unit


def effect_sites(model: Model) -> set[str]:
    return {site for effect in model.effects for site in (effect.site, effect.sd_site)}


def swept(
    arguments: Arguments, discrete: jax.Array, position: jax.Array, uniforms: jax.Array
) -> jax.Array:
    stacked, (shared, u) = arguments.stacked, arguments.split(arguments.unsheared(position))

    def of_batch(batch: tuple[jax.Array, Data, list[Round], jax.Array, jax.Array]) -> jax.Array:
        own, data, rounds, levels, uniforms = batch
        sites = arguments.sites(jnp.concatenate([shared, own]))
        filled = fill(stacked, stacked.model.site_values(sites, jnp), data, jnp)
        return sweep(filled, arguments.class_models, rounds, levels, uniforms)

    levels, uniforms = arguments.levels(discrete), uniforms.reshape(len(u), -1)
    return jax.lax.map(of_batch, (u, arguments.data, arguments.rounds, levels, uniforms)).ravel()
