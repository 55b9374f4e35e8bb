"""One Markov chain: Hamiltonian moves of θ and u, between Gibbs sweeps if there are any."""

import math

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.joint.layout import Sites
from bayesmi.joint.mcmc.blocks import LOCAL, MOVE, RENEW, MoveBlock, Orders, Steering
from bayesmi.joint.mcmc.kernels import Metric, Move, Stats
from bayesmi.joint.mcmc.target import Point, Target

# In whitened coordinates a turn of π/2 gives an independent draw. Directions tied to the latent
# variables turn more slowly. Under Gibbs, overshooting also offsets the pull of the last sweep.
TURN = (1.4, 2.4)
GIBBS_TURN = (1.7, 2.5)


class Chain:
    """Keeps θ for every draw, and the other unknowns for every ``stride``-th, up to ``room``.

    ``adapt`` and ``sample`` each make at most ``target.block_size`` moves.
    """

    def __init__(
        self, target: Target, move: Move, start: Point, rng: np.random.Generator, room: int
    ) -> None:
        self.target, self.move, self.rng, self.room = target, move, rng, room
        self.point, self.angle, self._moves = start, 0.4, 0

    def restart(self, metric: Metric) -> None:
        """Forget the draws so far, and go on from the last with this metric."""
        self.metric, self.state = metric, self.target.state(self.point, self.move, metric)
        self.theta: list[Floats] = []
        self.stats: dict[str, list[float]] = {name: [] for name in Stats._fields}
        self.latents: list[Sites] = []
        self.stride = 1
        self._angles: list[float] = []

    def adapt(self, count: int, acceptance: float) -> None:
        """Warm-up moves, which steer the angle per step towards the given acceptance."""
        done = len(self._angles) + np.arange(self.target.block_size)
        block = self._run(count, acceptance, gain=1 / (1 + done / 10))
        self._angles += np.asarray(block.angles)[:count].tolist()
        self.angle = self._angles[-1]

    def sample(self, count: int) -> None:
        if self._angles:
            later_half = self._angles[len(self._angles) // 2 :]
            self.angle, self._angles = math.exp(np.mean(np.log(later_half))), []
        block = self._run(count, 0.0, gain=np.zeros(self.target.block_size))
        for values, new in zip(self.stats.values(), np.asarray(block.stats)[:count].T, strict=True):
            values += new.tolist()
        thetas, us = self.target.split(np.asarray(block.positions)[:count])
        discretes = np.asarray(block.discretes)
        for i, theta in enumerate(thetas):
            self.theta.append(theta)
            if len(self.theta) % self.stride == 0:
                self._keep(us[i], discretes[i])

    def _keep(self, u: Floats, discrete: Floats) -> None:
        """Store the latent variables, and drop every other stored draw when there is no room."""
        latents = self.target.u.unravel(u.astype(np.float32))
        if self.target.gibbs is not None:
            stored = self.target.gibbs.stored
            latents |= {site: discrete[places] for site, places in stored.items()}
        self.latents.append(latents)
        if len(self.latents) > self.room:
            self.latents, self.stride = self.latents[1::2], 2 * self.stride

    def _run(self, count: int, acceptance: float, gain: Floats) -> MoveBlock:
        target, rng, size = self.target, self.rng, self.target.block_size
        units = target.problem.units
        every = 1 if units is None or target.gibbs is not None else units.every
        alternates = target.gibbs is not None or (units is not None and every == 1)
        first = RENEW if units is None else LOCAL
        orders = Orders(
            momentum=target.join(
                rng.standard_normal((size, target.theta.size)),
                rng.standard_normal((size, target.u.size)),
            ),
            turn=rng.uniform(*(GIBBS_TURN if alternates else TURN), size),
            uniform=rng.random(size),
            gain=gain,
            first_stage=np.where((self._moves + np.arange(size)) % every == 0, first, MOVE),
            sweep_uniforms=rng.random((size, target.n_sweep_uniforms)),
            unit_uniforms=rng.random((size, target.n_uniforms)),
        )
        steering = Steering(count, self.angle, acceptance)
        block = target.run(
            self.move, self.metric, self.state, self.point.discrete, steering, orders
        )
        self.state, self._moves = block.state, self._moves + count
        self.point = Point(*target.split(block.state.position), np.asarray(block.discrete))
        return block
