"""NumPyro's No-U-Turn trajectories, in the same whitened coordinates as the default sampler."""

import jax
import jax.numpy as jnp
from numpyro.infer import hmc_util

from bayesmi.joint.mcmc.kernels import DIVERGENCE, Evaluate, Metric, Noise, State, Stats


def nuts(
    density: Evaluate, metric: Metric, state: State, noise: Noise, step: jax.Array
) -> tuple[State, Stats]:
    def potential(white: jax.Array) -> jax.Array:
        """NumPyro differentiates it. The last term is 0, and has the gradient that is known."""
        held = jax.lax.stop_gradient(white)
        there = State.at(state.position + metric.move(held), density, metric)
        return there.potential + there.force @ (white - held)

    def trajectory() -> tuple[jax.Array, Stats]:
        kinetic, origin = hmc_util.euclidean_kinetic_energy, jnp.zeros_like(noise.momentum)
        start, advance = hmc_util.velocity_verlet(potential, kinetic)
        first = start(origin, noise.momentum, state.potential, state.force)
        key = jax.random.PRNGKey((noise.uniform * 2**52).astype(int))
        tree = hmc_util.build_tree(advance, kinetic, first, origin + 1, step, key, DIVERGENCE)
        stats = Stats(
            acceptance_rate=tree.sum_accept_probs / tree.num_proposals,
            diverging=tree.diverging,
            n_steps=tree.num_proposals,
            step_size=step,
            lp=-tree.z_proposal_pe,
            energy=tree.z_proposal_energy,
        )
        return state.position + metric.move(tree.z_proposal), Stats(*jnp.array(stats, float))

    still = state.position, Stats(*jnp.zeros(len(Stats._fields)))
    position, stats = jax.lax.cond(noise.turn > 0, trajectory, lambda: still)
    return State.at(position, density, metric), stats
