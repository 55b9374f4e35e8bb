"""What the sampler is asked to sample, and the same with its code compiled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import numpy as np

from bayesmi.arrays import Floats, Ints
from bayesmi.joint.layout import Layout, Sites
from bayesmi.joint.mcmc.blocks import MOVE, RENEW, MoveBlock, Orders, Steering
from bayesmi.joint.mcmc.compiling import DataDensity, Form, Sweep, compiled
from bayesmi.joint.mcmc.kernels import Metric, Move, State, hmc
from bayesmi.joint.mcmc.local import Local

MANY_LATENTS = 4000
# A block has room for this many moves, or as many as hold this many numbers.
BLOCK_MOVES = 25
BLOCK_NUMBERS = 500_000
_ONCE = Steering(moves=1, angle=1.0, acceptance=0.0)


class Gibbs(NamedTuple):
    """Updates of discrete unknowns, which alternate with the Hamiltonian moves."""

    sweep: Sweep
    start: Floats  # small whole numbers, as floats
    n_uniforms: int
    stored: Mapping[str, Ints]  # by site of the draws: which of the unknowns


class Units(NamedTuple):
    size: int
    of_latents: Mapping[str, Ints]  # the unit of each element, for the sites of u that move so
    every: int = 1  # the moves of θ for each of their updates


class Places(NamedTuple):
    """Where the sites stand in a position. It may have room to spare, which stays at 0."""

    by_site: Mapping[str, Ints]
    theta_room: int  # θ comes first
    size: int


@dataclass(frozen=True, eq=False)
class Problem:
    """A posterior over parameters θ and many latent variables u, each nearly standard normal.

    The elements of one site of u must be independent given all else.
    """

    density: DataDensity
    """It keys the compiled code."""
    data: object
    """Any pytree. It is an argument of the compiled code, which so serves many data sets."""
    places: Places
    start: Sites
    """A rough value of each site of θ. The other sites are those of u."""
    prior_sd: Sites
    rank: int
    """How many directions of θ should carry u along with them."""
    watched: Callable[[Sites], Floats]
    """From draws of θ to the quantities (chains, draws, k) that must converge."""
    gibbs: Gibbs | None = None
    units: Units | None = None
    """Give these if the potential is rough in u, which then moves unit by unit."""


class Point(NamedTuple):
    """A value of every unknown, with θ and u as flat vectors without padding."""

    theta: Floats
    u: Floats
    discrete: Floats


class Slopes(NamedTuple):
    potential: float
    in_theta: Floats
    in_u: Floats


class Target:
    """A problem with its data on the device."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.gibbs = problem, problem.gibbs
        self.theta = Layout.of({site: x.shape for site, x in problem.start.items()})
        places, self._theta_room, self._size = problem.places
        self.u = Layout.of({s: x.shape for s, x in places.items() if s not in problem.start})
        self._theta_places, self._u_places = (
            np.concatenate([np.zeros(0, int), *(places[site] for site in own.sites)])
            for own in (self.theta, self.u)
        )
        with jax.enable_x64(True):
            self._leaves, self._structure = jax.tree.flatten(jax.device_put(problem.data))
        self._kernels: dict[Move, Callable[..., MoveBlock]] = {}
        self.n_sweep_uniforms = 0 if self.gibbs is None else self.gibbs.n_uniforms
        numbers = self._size + self.n_sweep_uniforms
        self.block_size = max(1, min(BLOCK_MOVES, BLOCK_NUMBERS // numbers))
        size, n_latents = self.theta.size, self.u.size
        rough = {} if problem.units is None else problem.units.of_latents
        self.is_smooth = 1 - self.u.ravel({site: np.ones(len(own)) for site, own in rough.items()})
        self.n_uniforms = 0 if problem.units is None else problem.units.size + 1
        room, zeros = self.block_size, np.zeros(self.block_size)
        stand_still = Orders(
            momentum=np.zeros((room, self._size)),
            turn=zeros,
            uniform=zeros,
            gain=zeros,
            first_stage=np.full(room, MOVE),
            sweep_uniforms=np.zeros((room, self.n_sweep_uniforms)),
            unit_uniforms=np.zeros((room, self.n_uniforms)),
        )
        with jax.enable_x64(True):
            self._stand_still: Orders = jax.device_put(stand_still)
        none = np.zeros((problem.rank, n_latents))
        self._plain = self._padded(
            np.eye(size), np.ones(n_latents), none, self._local(np.ones(n_latents))
        )

    def join(self, theta: Floats, u: Floats) -> Floats:
        """A position, with its padding."""
        position = np.zeros((*theta.shape[:-1], self._size))
        position[..., self._theta_places], position[..., self._u_places] = theta, u
        return position

    def split(self, position: jax.typing.ArrayLike) -> tuple[Floats, Floats]:
        flat = np.asarray(position)
        return flat[..., self._theta_places], flat[..., self._u_places]

    def state(self, point: Point, move: Move, metric: Metric) -> State:
        """The density at a point, from a move of no length."""
        return self._stay(move, metric, point, self._stand_still).state

    def _stay(self, move: Move, metric: Metric, point: Point, orders: Orders) -> MoveBlock:
        position, by_unit = self.join(point.theta, point.u), np.zeros(max(self.n_uniforms - 1, 0))
        fields = position, np.zeros_like(position), np.array(0.0), by_unit
        state = State(*(cast(jax.Array, x) for x in fields))
        return self.run(move, metric, state, point.discrete, _ONCE, orders)

    def metric(self, factor: Floats, scale: Floats, response: Floats) -> Metric:
        smooth = self.is_smooth
        return self._padded(factor, scale * smooth, response * smooth, self._local(scale))

    def _padded(
        self, factor: Floats, scale: Floats, response: Floats, local: Local | None
    ) -> Metric:
        room, places = self._theta_room, self._u_places - self._theta_room
        padded_factor = np.zeros((room, room))
        padded_factor[np.ix_(self._theta_places, self._theta_places)] = factor
        padded_scale = np.zeros(self._size - room)
        padded_scale[places] = scale
        padded_response = np.zeros((len(response), len(padded_scale)))
        padded_response[:, places] = response
        # Each u adds a little to a trajectory's error. When there are very many they turn more
        # slowly, so that θ keeps its long steps and the cost stays linear in the rows.
        pace = np.float64((MANY_LATENTS / max(self.is_smooth.sum(), MANY_LATENTS)) ** (1 / 3))
        with jax.enable_x64(True):
            return Metric(
                *jax.device_put([padded_factor, padded_scale, padded_response, pace, local])
            )

    def _local(self, scale: Floats) -> Local | None:
        if self.problem.units is None:
            return None
        none = np.zeros(self.theta.size)
        units = {site: 1.0 * own for site, own in self.problem.units.of_latents.items()}
        unit = self.join(none, self.u.ravel(units)).astype(np.int32)
        is_latent = self.join(none, 1 - self.is_smooth) > 0
        with jax.enable_x64(True):
            return Local(
                *jax.device_put([unit, is_latent, self.join(none, np.minimum(2 * scale, 1))])
            )

    def run(
        self,
        move: Move,
        metric: Metric,
        state: State,
        discrete: Floats,
        steering: Steering,
        orders: Orders,
    ) -> MoveBlock:
        """A block of moves. The code is compiled on first use for each form of problem."""
        arguments = (self._leaves, metric, state, discrete, np.array(steering, float), orders)
        with jax.enable_x64(True):
            if move not in self._kernels:
                sweep = None if self.gibbs is None else self.gibbs.sweep
                form = Form(move, self.problem.density, sweep, self._structure)
                self._kernels[move] = compiled(form, arguments)
            return self._kernels[move](*arguments)

    def evaluate(self, point: Point) -> Slopes:
        """The potential and its gradient."""
        state = self.state(point, hmc, self._plain)
        return Slopes(float(np.asarray(state.potential)), *self.split(state.force))

    def sweep(self, point: Point, rng: np.random.Generator) -> Point:
        """The point after a Gibbs sweep, if there are discrete unknowns."""
        if self.gibbs is None:
            return point
        orders = self._stand_still._replace(
            first_stage=np.full(self.block_size, RENEW),
            sweep_uniforms=rng.random((self.block_size, self.n_sweep_uniforms)),
        )
        block = self._stay(hmc, self._plain, point, orders)
        return point._replace(discrete=np.asarray(block.discrete))
