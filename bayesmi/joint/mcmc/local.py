"""Metropolis updates of the latent variables, accepted or refused unit by unit.

A Hamiltonian move of all u at once is refused for the sum of thousands of small errors if the
potential has kinks, and cannot cross between modes. Given θ the units are independent, so each can
be judged alone. The Hamiltonian moves are then of θ only.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Local(NamedTuple):
    """An entry for each element of a position."""

    unit: Array  # to which a latent variable belongs
    is_latent: Array
    short_step: Array  # in (0, 1], about twice its posterior SD


def propose(local: Local, position: Array, normal: Array, uniform: Array) -> Array:
    """u′ = √(1 − s²) u + s ξ, which keeps a standard normal prior as it is.

    So the likelihood alone decides. s = 1 is a fresh draw from the prior, which suits most units.
    Half of the moves take the short step, for units that the data pin down. ``uniform`` has a
    number for each unit, and one more for that choice.
    """
    step = jnp.where(uniform[-1] < 0.5, 1.0, local.short_step)
    return jnp.where(local.is_latent, jnp.sqrt(1 - step**2) * position + step * normal, position)


def judge(local: Local, position: Array, proposal: Array, gain: Array, uniform: Array) -> Array:
    """``gain`` is the rise in each unit's log likelihood."""
    accepted = uniform[:-1] < jnp.exp(gain)
    return jnp.where(accepted[local.unit], proposal, position)
