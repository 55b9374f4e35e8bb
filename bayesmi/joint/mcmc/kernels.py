"""One Hamiltonian move, as compiled code.

A position is the parameters θ, then the latent variables u.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from bayesmi.joint.mcmc.local import Local

Potential: TypeAlias = Callable[[Array], Array]

MAX_STEPS = 256
DIVERGENCE = 1000.0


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
    gradient: Array
    potential: Array
    stale: Array  # whether the gradient and the potential are still to be computed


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


Move: TypeAlias = Callable[[Potential, Metric, State, Noise, Array], tuple[State, Stats]]


def hmc(
    potential: Potential, metric: Metric, state: State, noise: Noise, angle: Array
) -> tuple[State, Stats]:
    """A trajectory in steps of at most ``angle``, accepted or not by Metropolis's rule."""
    steps = jnp.minimum(jnp.ceil(noise.turn / angle), MAX_STEPS).astype(int)
    angle = jnp.minimum(noise.turn / jnp.maximum(steps, 1), angle)
    end = _trajectory(potential, metric, state, noise.momentum, angle, steps)

    kinetic = noise.momentum @ noise.momentum / 2
    start_energy = end.start_potential + kinetic
    error = end.state.potential - end.start_potential + (end.momentum @ end.momentum / 2 - kinetic)
    error = jnp.where(jnp.isfinite(error), error, jnp.inf)
    chance = jnp.exp(-jnp.maximum(error, 0.0))
    accepted = (noise.uniform < chance) | (steps == 0)

    state = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), end.state, state)
    lp = -jnp.where(accepted, end.state.potential, end.start_potential)
    energy = start_energy + jnp.where(accepted, error, 0.0)
    return state, Stats(chance, error > DIVERGENCE, steps, angle, lp, energy)


class _Flight(NamedTuple):
    state: State
    momentum: Array
    force: Array  # the whitened gradient
    start_potential: Array


def _trajectory(
    potential: Potential, metric: Metric, state: State, momentum: Array, angle: Array, steps: Array
) -> _Flight:
    """Integrate Hamilton's equations.

    Kicks of tan(ε/2) and drifts of sin(ε) replace the leapfrog's ε/2 and ε. The scheme is still
    reversible and volume-preserving, and it is exact for a standard normal, which most whitened
    directions nearly are.
    """
    is_theta = jnp.arange(len(state.position)) < len(metric.factor)
    of_u = angle * metric.pace
    kicks = jnp.where(is_theta, jnp.tan(angle / 2), jnp.tan(of_u / 2))
    drifts = jnp.where(is_theta, jnp.sin(angle), jnp.sin(of_u))

    def step(i: Array, flight: _Flight) -> _Flight:
        # Step 0 stands still and renews a stale gradient, so the gradient is compiled just once.
        kick, drift = jnp.where(i > 0, kicks, 0.0), jnp.where(i > 0, drifts, 0.0)
        momentum = flight.momentum - kick * flight.force
        position = flight.state.position + metric.move(drift * momentum)
        value, gradient = jax.value_and_grad(potential)(position)
        force, start = metric.whiten(gradient), jnp.where(i > 0, flight.start_potential, value)
        state = State(position, gradient, value, jnp.asarray(False))
        return _Flight(state, momentum - kick * force, force, start)

    first = _Flight(state, momentum, metric.whiten(state.gradient), state.potential)
    return jax.lax.fori_loop(jnp.where(state.stale, 0, 1), steps + 1, step, first)
