"""Find the posterior's bulk and its shape before any chain runs.

The joint mode of θ and u is far from typical, so θ is placed by stochastic EM: it is optimised
with the latent variables held at a random draw, those are drawn again, and so on until θ only
jitters.
"""

import timeit
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from bayesmi.arrays import Floats
from bayesmi.joint.mcmc.target import Point, Target
from bayesmi.machine import count_cores

MAX_ROUNDS = 60
LEAST_ROUNDS = 6
# Redrawing the latent variables alone moves the mode of θ by up to about this many SDs.
JITTER = 4
# In SDs. A difference over the shorter step all but never crosses a kink.
STEP, KINKLESS_STEP = 1e-3, 1e-5
MOST_MISSING_INFORMATION = 0.9
LATENT_SAMPLE = 4_000_000


@dataclass(frozen=True, eq=False)
class Guess:
    """A typical point, and the parts of a ``Metric`` without their padding."""

    point: Point
    factor: Floats
    scale: Floats
    response: Floats


def _first_point(target: Target, u: Floats) -> Point:
    discrete = np.zeros(0) if target.gibbs is None else target.gibbs.start
    return Point(target.theta.ravel(target.problem.start), u, discrete)


def seconds_per_gradient(target: Target) -> float:
    """The first call compiles, if need be."""
    point = _first_point(target, np.zeros(target.u.size))
    return min(timeit.repeat(lambda: target.evaluate(point), number=1, repeat=3))


def usual_gradients(target: Target) -> int:
    """About how many ``explore`` takes."""
    return 100 + 2 * target.theta.size


def explore(target: Target, rng: np.random.Generator) -> Guess:
    u = rng.standard_normal(target.u.size)
    point = target.sweep(_first_point(target, u), rng)
    guess = Guess(point, np.eye(target.theta.size) * 1e-3, np.ones(len(u)), np.zeros((0, len(u))))
    guess = _curvature(target, guess, marginal=False)
    rough = target.problem.units is not None
    moved = np.inf
    for turn in range(MAX_ROUNDS):
        # Steps are far cheaper than a new curvature, and the scales of u change slowly.
        guess, moved = _optimise(target, guess, 25 if moved > 2 * JITTER else 5)
        if rough and moved > 2 * JITTER and turn % 4 == 1:
            # A learnt shape changes the curvature so much that the old one would stall the search.
            # The first round is always long, so it says nothing of that.
            guess = _curvature(target, guess, marginal=False, step=KINKLESS_STEP)
        if turn % 8 == 0:
            guess = _latent_scales(target, guess)
        guess = replace(guess, point=_redraw(target, guess.point, guess.scale, rng))
        if turn + 1 >= LEAST_ROUNDS and moved < JITTER:
            break
    guess = _latent_scales(target, guess)
    guess = _curvature(target, guess, marginal=True, step=KINKLESS_STEP if rough else STEP)
    return _response(target, guess) if target.problem.rank else guess


def dispersed_start(target: Target, guess: Guess, rng: np.random.Generator) -> Point:
    """A start twice as spread out as the posterior, drawn back only if it is wildly unlikely."""
    offset = 2 * guess.factor @ rng.standard_normal(target.theta.size)
    # Twice the spread raises a normal's potential by about 2 for each parameter.
    highest = target.evaluate(guess.point).potential + 10 * len(offset) + 50
    for _ in range(20):
        if target.evaluate(_moved(guess.point, offset)).potential < highest:
            break
        offset /= 2
    return _redraw(target, _moved(guess.point, offset), guess.scale, rng)


def refit(guess: Guess, draws: Floats) -> Guess:
    """Correct the factor by draws (n, parameters), trusting them as far as their number allows."""
    size, rank = len(guess.factor), len(guess.response)
    white = np.linalg.solve(guess.factor, (draws - draws.mean(axis=0)).T)
    weight = len(draws) / (len(draws) + 5 * size)
    root = np.linalg.cholesky(weight * white @ white.T / len(draws) + (1 - weight) * np.eye(size))
    response = root[:rank, :rank].T @ guess.response
    return replace(guess, factor=guess.factor @ root, response=response)


def _moved(point: Point, in_theta: Floats | float = 0.0, in_u: Floats | float = 0.0) -> Point:
    return Point(point.theta + in_theta, point.u + in_u, point.discrete)


def _response(target: Target, guess: Guess) -> Guess:
    """How the mode of u given θ moves along the factor's first columns."""
    mode, variance = guess.point, guess.scale**2 * target.is_smooth
    for _ in range(3):
        mode = _moved(mode, in_u=-np.clip(variance * target.evaluate(mode).in_u, -1, 1))
    rows = []
    for move in guess.factor.T[: target.problem.rank] / 2:
        up, down = target.evaluate(_moved(mode, move)), target.evaluate(_moved(mode, -move))
        rows.append(np.clip(np.nan_to_num(variance * (down.in_u - up.in_u)), -1, 1))
    return replace(guess, response=np.array(rows))


def _optimise(target: Target, guess: Guess, iterations: int) -> tuple[Guess, float]:
    """Move θ towards its mode given the rest. Also returns the longest move, in SDs."""

    def objective(white: Floats) -> tuple[float, Floats]:
        found = target.evaluate(_moved(guess.point, guess.factor @ white))
        if not np.isfinite(found.potential + found.in_theta.sum()):
            return 1e30, white
        return found.potential, found.in_theta @ guess.factor

    options = {"maxiter": iterations, "gtol": 0.3, "ftol": 0.0}
    origin = np.zeros(target.theta.size)
    white = optimize.minimize(objective, origin, jac=True, method="L-BFGS-B", options=options).x
    point = _moved(guess.point, guess.factor @ white)
    return replace(guess, point=point), float(np.abs(white).max())


def _redraw(target: Target, point: Point, scale: Floats, rng: np.random.Generator) -> Point:
    """New latent variables given θ. The Langevin steps are approximate, as a start can afford."""
    for _ in range(3 if target.u.size else 0):
        # For a normal u this halves its distance from the mode, and restores its variance.
        drift = np.clip(0.5 * scale * np.nan_to_num(target.evaluate(point).in_u), -2, 2)
        point = _moved(point, in_u=scale * (0.75**0.5 * rng.standard_normal(len(scale)) - drift))
    return target.sweep(point, rng)


def _latent_scales(target: Target, guess: Guess) -> Guess:
    """A site's elements are independent, so moving them all gives the curvature of each."""
    curvature = np.ones(target.u.size)
    for site, scale in target.u.unravel(guess.scale).items():
        move = target.u.ravel({site: scale})
        up = target.evaluate(_moved(guess.point, in_u=move))
        down = target.evaluate(_moved(guess.point, in_u=-move))
        curvature = np.where(move > 0, (up.in_u - down.in_u) / (2 * guess.scale), curvature)
    return replace(guess, scale=np.clip(np.nan_to_num(curvature, nan=1.0), 0.8, 1e4) ** -0.5)


def _curvature(target: Target, guess: Guess, marginal: bool, step: float = STEP) -> Guess:
    """A new factor from differences of gradients, which needs no further compilation.

    The Hessian in θ is the information with u known. If ``marginal``, the part that is lost
    with the u that move along with θ is taken off, so that the factor is as wide as the posterior,
    and the directions that lose most come first.
    """
    stride = 1 + target.u.size * target.theta.size // LATENT_SAMPLE
    here = target.evaluate(guess.point)
    moving = guess.scale * target.is_smooth

    is_large = target.theta.size > 100 or target.u.size > 2000  # or else threads only cost time

    def differences(direction: Floats) -> tuple[Floats, Floats]:
        there = target.evaluate(_moved(guess.point, step * direction))
        with np.errstate(all="ignore"):
            in_u = (there.in_u - here.in_u)[::stride] * moving[::stride]
            return (there.in_theta - here.in_theta) / step, in_u / step

    with ThreadPoolExecutor(count_cores() if is_large else 1) as pool:
        hessian, cross = zip(*pool.map(differences, guess.factor.T), strict=True)
    white = np.nan_to_num(np.array(hessian) @ guess.factor)
    values, vectors = np.linalg.eigh((white + white.T) / 2)
    # The likelihood's curvature may be negative here, but the prior's is a floor.
    prior = guess.factor.T / target.theta.ravel(target.problem.prior_sd)
    floor = ((vectors.T @ prior) ** 2).sum(axis=1)
    root = vectors / np.sqrt(np.maximum(np.abs(values), floor))
    if marginal and moving.any():
        lost = root.T @ np.nan_to_num(cross)
        shares, vectors = np.linalg.eigh(stride * lost @ lost.T)
        widened = root @ vectors / np.sqrt(1 - np.minimum(shares, MOST_MISSING_INFORMATION))
        root = widened[:, ::-1]
    return replace(guess, factor=guess.factor @ root)
