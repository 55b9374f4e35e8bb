"""One Hamiltonian move, as compiled code.

A position is the parameters θ, then the latent variables u.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from bayesmi.joint.mcmc.local import Local

MAX_STEPS = 256
DIVERGENCE = 1000.0


class Density(NamedTuple):
    potential: Array  # minus the log density
    gradient: Array  # of that
    by_unit: Array  # the log likelihood of each independent unit


Evaluate: TypeAlias = Callable[[Array], Density]


class Metric(NamedTuple):
    """A square root of the posterior covariance: dense for θ, diagonal for u given θ.

    Row j of ``response`` is how u moves with the j-th column of ``factor``. A few rows, for the
    directions that lose most information, let θ and u move together.
    """

    factor: Array
    scale: Array
    response: Array
    pace: Array  # the angle by which u turns, as a share of θ's
    local: Local | None  # any u that moves by these updates instead, with a ``scale`` of 0

    def move(self, white: Array) -> Array:
        """The move in θ and u that a whitened move stands for."""
        of_theta, of_u = jnp.split(white, [len(self.factor)])
        carried = of_theta[: len(self.response)] @ self.response
        return jnp.concatenate([self.factor @ of_theta, self.scale * of_u + carried])

    def whiten(self, gradient: Array) -> Array:
        """A gradient in the whitened coordinates: the transpose of ``move``."""
        in_theta, in_u = jnp.split(gradient, [len(self.factor)])
        carried = jnp.pad(self.response @ in_u, (0, len(in_theta) - len(self.response)))
        return jnp.concatenate([in_theta @ self.factor + carried, in_u * self.scale])


class State(NamedTuple):
    position: Array
    force: Array  # the whitened gradient
    potential: Array
    by_unit: Array

    @classmethod
    def at(cls, position: Array, density: Evaluate, metric: Metric) -> "State":
        potential, gradient, by_unit = density(position)
        return cls(position, metric.whiten(gradient), potential, by_unit)


class Noise(NamedTuple):
    """The random numbers of one move."""

    momentum: Array  # whitened
    turn: Array  # the whole trajectory's angle
    uniform: Array


class Stats(NamedTuple):
    """One move's statistics, under ArviZ's names."""

    acceptance_rate: Array
    diverging: Array
    n_steps: Array
    step_size: Array
    lp: Array
    energy: Array


Move: TypeAlias = Callable[[Evaluate, Metric, State, Noise, Array], tuple[State, Stats]]
"""With a turn of 0 it only evaluates the density at the state's position."""


def hmc(
    density: Evaluate, metric: Metric, state: State, noise: Noise, angle: Array
) -> tuple[State, Stats]:
    """A trajectory in steps of at most ``angle``, accepted or not by Metropolis's rule."""
    steps = jnp.clip(jnp.ceil(noise.turn / angle), 1, MAX_STEPS).astype(int)
    angle = jnp.minimum(noise.turn / steps, angle)
    end, momentum = _trajectory(density, metric, state, noise.momentum, angle, steps)

    first, last = (jnp.stack([noise.momentum, momentum]) ** 2).sum(axis=1) / 2
    error = end.potential - state.potential + (last - first)
    error = jnp.where(jnp.isfinite(error), error, jnp.inf)
    chance = jnp.exp(-jnp.maximum(error, 0.0))
    accepted = (noise.uniform < chance) | (noise.turn == 0)

    energy = state.potential + first + jnp.where(accepted, error, 0.0)
    state = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), end, state)
    return state, Stats(chance, error > DIVERGENCE, steps, angle, -state.potential, energy)


def _trajectory(
    density: Evaluate, metric: Metric, state: State, momentum: Array, angle: Array, steps: Array
) -> tuple[State, Array]:
    """Integrate Hamilton's equations.

    Kicks of tan(ε/2) and drifts of sin(ε) replace the leapfrog's ε/2 and ε. The scheme is still
    reversible and volume-preserving, and it is exact for a standard normal, which most whitened
    directions nearly are.
    """
    is_theta = jnp.arange(len(state.position)) < len(metric.factor)
    of_u = angle * metric.pace
    kick = jnp.where(is_theta, jnp.tan(angle / 2), jnp.tan(of_u / 2))
    drift = jnp.where(is_theta, jnp.sin(angle), jnp.sin(of_u))

    def step(_: Array, flight: tuple[State, Array]) -> tuple[State, Array]:
        state, momentum = flight
        momentum = momentum - kick * state.force
        state = State.at(state.position + metric.move(drift * momentum), density, metric)
        return state, momentum - kick * state.force

    return jax.lax.fori_loop(0, steps, step, (state, momentum))
