"""Many iterations in one compiled call, since on small data a call costs as much as a move."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesmi.arrays import Floats, Ints
from bayesmi.joint.mcmc.kernels import Density, Metric, Move, Noise, State, Stats
from bayesmi.joint.mcmc.local import judge, propose

MAX_ANGLE = 1.3
# A step longer than this is stable only if the posterior is all but normal, so it is steered
# towards a higher rate of acceptance.
LONG_ANGLE, LONG_ACCEPTANCE = 0.85, 0.92
# The stages of an iteration. They share one loop, so that the density is compiled once. The second
# makes any Gibbs sweep, and evaluates the density after that and the local update.
LOCAL, RENEW, MOVE = range(3)


class Functions(NamedTuple):
    """The functions of a position and of the discrete unknowns."""

    density: Callable[[Array, Array], Density]
    sweep: Callable[[Array, Array, Array], Array] | None  # also takes uniform numbers


class Steering(NamedTuple):
    """Compiled code takes these as one array, since each argument costs time in every call."""

    moves: float
    angle: float  # per step, at first
    acceptance: float  # the rate towards which the angle is steered


class Orders(NamedTuple):
    """What to do in a block. Each array has an entry for every move that a block has room for."""

    momentum: Floats
    turn: Floats
    uniform: Floats
    gain: Floats  # how hard the angle is steered; 0 after warm-up
    first_stage: Ints
    sweep_uniforms: Floats
    unit_uniforms: Floats


class MoveBlock(NamedTuple):
    """The last state; and then a row for each move."""

    state: State
    discrete: Array
    angle: Array
    positions: Array
    discretes: Array
    stats: Array  # the fields of Stats
    angles: Array


def run_block(
    move: Move,
    posterior: Functions,
    metric: Metric,
    state: State,
    discrete: Array,
    steering: Floats,
    orders: Orders,
) -> MoveBlock:
    moves, first_angle, acceptance = steering

    local, sweep, n_units = metric.local, posterior.sweep, len(state.by_unit)

    def iterate(i: Array, block: MoveBlock) -> MoveBlock:
        own = jax.tree.map(lambda x: x[i], orders)
        momentum = own.momentum if local is None else jnp.where(local.is_latent, 0.0, own.momentum)

        def stage(k: Array | int, before: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, discrete, _ = before
            start, noise = state, Noise(momentum, jnp.where(k == MOVE, own.turn, 0.0), own.uniform)
            if local is not None:
                proposal = propose(local, state.position, own.momentum, own.unit_uniforms)
                start = state._replace(position=jnp.where(k == LOCAL, proposal, state.position))
            if sweep is not None:
                given = state.position, discrete, own.sweep_uniforms
                discrete = jax.lax.cond(k == RENEW, sweep, lambda *given: given[1], *given)

            def density(position: Array) -> Density:
                found = posterior.density(position, discrete)
                return found._replace(by_unit=found.by_unit[:n_units])

            end, stats = move(density, metric, start, noise, block.angle)
            if local is not None:
                gain = end.by_unit - state.by_unit
                judged = judge(local, state.position, start.position, gain, own.unit_uniforms)
                position = jnp.where(k == LOCAL, judged, end.position)
                end = end._replace(position=position, force=jnp.where(k == LOCAL, 0.0, end.force))
            return end, discrete, jnp.array(stats, float)

        before = block.state, block.discrete, jnp.zeros(len(Stats._fields))
        if local is None and sweep is None:
            state, discrete, stats = stage(MOVE, before)
        else:
            state, discrete, stats = jax.lax.fori_loop(own.first_stage, MOVE + 1, stage, before)
        wanted = jnp.maximum(acceptance, LONG_ACCEPTANCE * (block.angle > LONG_ANGLE))
        change = own.gain * (Stats(*stats).acceptance_rate - wanted)
        angle = jnp.minimum(block.angle * jnp.exp(change), MAX_ANGLE)
        return MoveBlock(
            state,
            discrete,
            angle,
            block.positions.at[i].set(state.position),
            block.discretes.at[i].set(discrete.astype(block.discretes.dtype)),
            block.stats.at[i].set(stats),
            block.angles.at[i].set(angle),
        )

    room = len(orders.gain)
    first = MoveBlock(
        state,
        discrete,
        jnp.asarray(first_angle),
        positions=jnp.zeros_like(orders.momentum),
        discretes=jnp.zeros((room, len(discrete)), jnp.int8),
        stats=jnp.zeros((room, len(Stats._fields))),
        angles=jnp.zeros(room),
    )
    return jax.lax.fori_loop(0, moves.astype(int), iterate, first)
