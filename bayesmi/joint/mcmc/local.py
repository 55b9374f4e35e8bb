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
    """u′ = ρ u + √(1 − ρ²) ξ, which keeps a standard normal prior as it is.

    So the likelihood alone decides. Four values of ρ take turns at random. A fresh draw suits most
    units, and a negative ρ also undoes the pull of θ's last move. The short step is for a unit that
    the data pin down, and ρ = 0.9 for one that is held far out in a tail, where a fresh draw would
    seldom land. ``uniform`` has a number for each unit, and one more for that choice.
    """
    choice = uniform[-1]
    short = jnp.sqrt(1 - local.short_step**2)
    rho = jnp.where(
        choice < 0.5, jnp.where(choice < 0.25, 0.0, -0.6), jnp.where(choice < 0.75, 0.9, short)
    )
    return jnp.where(local.is_latent, rho * position + jnp.sqrt(1 - rho**2) * normal, position)


def judge(local: Local, position: Array, proposal: Array, gain: Array, uniform: Array) -> Array:
    """``gain`` is the rise in each unit's log likelihood."""
    accepted = uniform[:-1] < jnp.exp(gain)
    return jnp.where(accepted[local.unit], proposal, position)
