"""Many iterations in one compiled call, since on small data a call costs as much as a move."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesmi.arrays import Bools, Floats
from bayesmi.joint.mcmc.kernels import Metric, Move, Noise, State, Stats
from bayesmi.joint.mcmc.layout import Sites
from bayesmi.joint.mcmc.local import local_move

MAX_ANGLE = 0.85


class Density(NamedTuple):
    potential: Array  # minus the log density
    by_unit: Array  # the log likelihood of each independent unit


class Functions(NamedTuple):
    """The functions of a position and of the discrete unknowns."""

    density: Callable[[Array, Sites], Density]
    sweep: Callable[[Array, Sites, Array], Sites] | None  # also takes uniform numbers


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
    refresh: Bools  # whether the move comes after a Gibbs sweep and a local update
    sweep_uniforms: Floats
    unit_uniforms: Floats


class MoveBlock(NamedTuple):
    """The last state; and then a row for each move."""

    state: State
    discrete: Sites
    angle: Array
    positions: Array
    discretes: Mapping[str, Array]
    stats: Array  # the fields of Stats
    angles: Array


def run_block(
    move: Move,
    posterior: Functions,
    metric: Metric,
    state: State,
    discrete: Sites,
    steering: Floats,
    orders: Orders,
) -> MoveBlock:
    moves, first_angle, acceptance = steering

    def refreshed(state: State, discrete: Sites, own: Orders) -> tuple[State, Sites]:
        position = state.position
        if posterior.sweep is not None:
            discrete = posterior.sweep(position, discrete, jnp.asarray(own.sweep_uniforms))
        if metric.local is not None:
            noise = jnp.asarray(own.momentum), jnp.asarray(own.unit_uniforms)
            position = local_move(
                lambda x: posterior.density(x, discrete).by_unit, metric.local, position, *noise
            )
        return state._replace(position=position, stale=jnp.asarray(True)), discrete

    def iterate(i: Array, block: MoveBlock) -> MoveBlock:
        own = jax.tree.map(lambda x: x[i], orders)
        state, discrete, momentum = block.state, block.discrete, own.momentum
        if posterior.sweep is not None or metric.local is not None:
            state, discrete = jax.lax.cond(
                own.refresh, refreshed, lambda *given: given[:2], state, discrete, own
            )
        if metric.local is not None:
            momentum = jnp.where(metric.local.is_latent, 0.0, momentum)
        noise = Noise(momentum, own.turn, own.uniform)
        state, stats = move(
            lambda x: posterior.density(x, discrete).potential, metric, state, noise, block.angle
        )
        change = own.gain * (stats.acceptance_rate - acceptance)
        angle = jnp.minimum(block.angle * jnp.exp(change), MAX_ANGLE)
        return MoveBlock(
            state,
            discrete,
            angle,
            block.positions.at[i].set(state.position),
            {
                name: x.at[i].set(discrete[name].astype(x.dtype))
                for name, x in block.discretes.items()
            },
            block.stats.at[i].set(jnp.array(stats, float)),
            block.angles.at[i].set(angle),
        )

    room = len(orders.gain)
    first = MoveBlock(
        state,
        discrete,
        jnp.asarray(first_angle),
        positions=jnp.zeros_like(orders.momentum),
        discretes={name: jnp.zeros((room, len(x)), jnp.int8) for name, x in discrete.items()},
        stats=jnp.zeros((room, len(Stats._fields))),
        angles=jnp.zeros(room),
    )
    return jax.lax.fori_loop(0, moves.astype(int), iterate, first)
