"""Run the chains on threads, until they have converged or plainly never will."""

import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bayesmi.arrays import Floats, Ints
from bayesmi.forks import refuse_forked_child
from bayesmi.joint.mcmc import convergence, tuning
from bayesmi.joint.mcmc.chain import Chain
from bayesmi.joint.mcmc.convergence import MIN_ESS, diagnose
from bayesmi.joint.mcmc.kernels import Stats, hmc
from bayesmi.joint.mcmc.nuts import nuts
from bayesmi.joint.mcmc.target import Problem, Target
from bayesmi.machine import count_cores, serial_blas
from bayesmi.progress import Progress

FIRST_DRAWS = 200
PROBE_DRAWS = 50
WARMUP = 40
USUAL_GRADIENTS = 5  # in an iteration
ACCEPTANCE = (0.8, 0.95, 0.99)
TOO_SLOW = f"the chains mix too slowly to converge in {convergence.MAX_DRAWS:,}"
COLLAPSED = "the steps became too short for the chains to move"

Advance: TypeAlias = Callable[[Chain, int], None]


@dataclass(frozen=True)
class Settings:
    """What a run was asked for. ``keep`` is the least number of draws whose latents are stored."""

    chains: int
    draws: int | None
    warmup: int | None
    seed: int
    sampler: str
    keep: int


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays by site, as (chains, draws, …). ``latents`` has only the draws listed in ``kept``."""

    parameters: dict[str, Floats]
    stats: dict[str, Floats]
    kept: Ints
    latents: dict[str, Floats]
    stopped: str = ""  # why the run was given up, if it was

    @property
    def shape(self) -> tuple[int, int]:
        chains, draws = self.stats["lp"].shape
        return chains, draws


@serial_blas()
def sample(problem: Problem, settings: Settings, progress: bool) -> Draws:
    """Warm up and sample. Each chain has its own random stream, so threads change nothing."""
    refuse_forked_child()
    rng, *streams = np.random.default_rng(settings.seed).spawn(settings.chains + 1)
    per_chain = math.ceil(settings.keep / settings.chains)
    first = settings.draws or max(
        FIRST_DRAWS, math.ceil(1.25 * MIN_ESS / settings.chains), per_chain
    )
    warmup = WARMUP if settings.warmup is None else settings.warmup
    move, room = nuts if settings.sampler == "nuts" else hmc, 2 * per_chain
    with Progress("Sampling", "draws", progress) as bar:
        bar.stage("compiling")
        target, threads = Target(problem), min(settings.chains, count_cores())
        iterations = settings.chains * (warmup + first)
        gradients = tuning.usual_gradients(target) + USUAL_GRADIENTS * iterations / threads
        bar.stage("tuning", gradients * tuning.seconds_per_gradient(target))
        with np.errstate(all="ignore"):
            guess = tuning.explore(target, rng)
            chains = [
                Chain(target, move, tuning.dispersed_start(target, guess, stream), stream, room)
                for stream in streams
            ]
        stopped, was_slow, acceptance = "", False, ACCEPTANCE[0]
        for attempt in range(len(ACCEPTANCE)):
            last = attempt == len(ACCEPTANCE) - 1
            metric = target.metric(guess.factor, guess.scale, guess.response)
            for chain in chains:
                chain.restart(metric)
            bar.stage("running the chains" if attempt == 0 else "starting again")
            bar.expect(iterations)
            adapt = functools.partial(Chain.adapt, acceptance=acceptance)
            _advance(chains, adapt, warmup, bar)
            if settings.draws is None:
                probe = min(first, max(PROBE_DRAWS, per_chain))
                stopped = _start(target, chains, probe, first, bar)
                hasty = attempt == 0 and warmup > 0
                stopped = stopped or _extend(target, chains, bar, hasty=hasty, last=last)
            else:
                _advance(chains, Chain.sample, first, bar)
            # Another try refits the metric, and after a divergence shortens the step. That cannot
            # cure a step that has collapsed, nor slowness that survived one refit.
            slow = stopped == TOO_SLOW or _is_too_slow(target, chains)
            cannot_help = not warmup or (slow and was_slow) or _has_collapsed(target, chains)
            if last or cannot_help or not (slow or _diverged(chains)):
                break
            was_slow = slow
            # The posterior is not as round as its curvature said. These draws become warm-up.
            guess = tuning.refit(guess, np.concatenate([chain.theta for chain in chains]))
            if _diverged(chains):
                acceptance = ACCEPTANCE[attempt + 1]
                for chain in chains:
                    chain.angle /= 2
    return _collect(target, chains, stopped)


def _advance(chains: list[Chain], step: Advance, count: int, bar: Progress) -> None:
    """Move every chain ``count`` times. An interrupt stops them within one block."""
    stop = threading.Event()

    def run(chain: Chain) -> None:
        with np.errstate(all="ignore"):
            for done in range(0, count, chain.target.block_size):
                if stop.is_set():
                    return
                moves = min(chain.target.block_size, count - done)
                step(chain, moves)
                bar.advance(moves)

    with ThreadPoolExecutor(min(len(chains), count_cores())) as pool:
        try:
            list(pool.map(run, chains))
        finally:
            stop.set()


def _start(target: Target, chains: list[Chain], probe: int, count: int, bar: Progress) -> str:
    """Make ``count`` draws, unless the first ``probe`` give a reason not to, which is returned."""
    # Whole blocks use the random numbers just as one unbroken run would.
    probe = min(count, target.block_size * math.ceil(probe / target.block_size))
    _advance(chains, Chain.sample, probe, bar)
    if _has_collapsed(target, chains):
        return COLLAPSED
    _advance(chains, Chain.sample, count - probe, bar)
    return ""


def _extend(target: Target, chains: list[Chain], bar: Progress, *, hasty: bool, last: bool) -> str:
    """Add draws until the chains converge, or return the reason to give up.

    A divergence ends any try but the ``last``. A ``hasty`` one also ends as soon as it seems to be
    behind: a refit will follow, so little is lost if that was wrong.
    """
    while last or not _diverged(chains):
        done, (r_hat, ess) = len(chains[0].theta), diagnose(_watched(target, chains))
        if done >= convergence.MAX_DRAWS:
            break
        theta = np.array([chain.theta for chain in chains])
        if convergence.has_converged(r_hat, ess) and not convergence.others_need_draws(theta):
            break
        if _has_collapsed(target, chains):
            return COLLAPSED
        if convergence.keeps_diverging(_stats(chains)):
            return "trajectories kept diverging, even with short steps"
        behind = hasty and convergence.is_behind(ess.min(), done)
        if behind or convergence.is_out_of_reach(ess.min(), len(chains), done):
            return TOO_SLOW
        more = min(max(50, done // 8), convergence.MAX_DRAWS - done)
        for_ess = min(done * MIN_ESS / max(ess.min(), 1), convergence.MAX_DRAWS) - done
        bar.expect(len(chains) * max(more, int(for_ess)))
        _advance(chains, Chain.sample, more, bar)
    return ""


def _is_too_slow(target: Target, chains: list[Chain]) -> bool:
    done = len(chains[0].theta)
    if done < convergence.LEAST_JUDGED:
        return False
    _, ess = diagnose(_watched(target, chains))
    return convergence.is_out_of_reach(ess.min(), len(chains), done)


def _has_collapsed(target: Target, chains: list[Chain]) -> bool:
    return convergence.has_collapsed(_stats(chains), _watched(target, chains))


def _diverged(chains: list[Chain]) -> bool:
    return any(any(chain.stats["diverging"]) for chain in chains)


def _theta(target: Target, chains: list[Chain]) -> dict[str, Floats]:
    return target.theta.unravel(np.array([chain.theta for chain in chains]))


def _watched(target: Target, chains: list[Chain]) -> Floats:
    return target.problem.watched(_theta(target, chains))


def _stats(chains: list[Chain]) -> dict[str, Floats]:
    kinds = dict.fromkeys(Stats._fields, float) | {"diverging": bool, "n_steps": int}
    return {
        name: np.array([chain.stats[name] for chain in chains], kind)
        for name, kind in kinds.items()
    }


def _collect(target: Target, chains: list[Chain], stopped: str) -> Draws:
    latents = {
        site: np.array([[draw[site] for draw in chain.latents] for chain in chains])
        for site in chains[0].latents[0]
    }
    kept = chains[0].stride * np.arange(1, len(chains[0].latents) + 1) - 1
    return Draws(_theta(target, chains), _stats(chains), kept, latents, stopped)
