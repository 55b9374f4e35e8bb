"""NumPyro's No-U-Turn trajectories, in the same whitened coordinates as the default sampler."""

import jax
import jax.numpy as jnp
from numpyro.infer import hmc_util

from bayesmi.joint.mcmc.kernels import DIVERGENCE, Metric, Noise, Potential, State, Stats


def nuts(
    potential: Potential, metric: Metric, state: State, noise: Noise, step: jax.Array
) -> tuple[State, Stats]:
    """It needs no gradient from the state, and leaves the state stale."""
    momentum, seed = noise.momentum, (noise.uniform * 2**52).astype(int)
    kinetic = hmc_util.euclidean_kinetic_energy
    start, advance = hmc_util.velocity_verlet(
        lambda white: potential(state.position + metric.move(white)), kinetic
    )
    first, unit_mass = start(jnp.zeros_like(momentum), momentum), jnp.ones_like(momentum)
    key = jax.random.PRNGKey(seed)
    tree = hmc_util.build_tree(advance, kinetic, first, unit_mass, step, key, DIVERGENCE)
    stats = Stats(
        acceptance_rate=tree.sum_accept_probs / tree.num_proposals,
        diverging=tree.diverging,
        n_steps=tree.num_proposals,
        step_size=step,
        lp=-tree.z_proposal_pe,
        energy=tree.z_proposal_energy,
    )
    position = state.position + metric.move(tree.z_proposal)
    return state._replace(position=position, stale=jnp.asarray(True)), stats
