"""Event times under time-dependent covariates (Hendry, 2014)."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.arrays import Floats, Ints, repeated
from bayesmi.errors import BayesmiError, check_choice, check_count, check_number, listed
from bayesmi.simulate.hazards import Effect, Seed

Transform: TypeAlias = Callable[[Floats], Floats]
Sampler: TypeAlias = Callable[[np.random.Generator, tuple[int, int]], ArrayLike]
_COLUMNS = ("id", "episode", "start", "stop", "status")


def hendry(
    n: int,
    effects: Mapping[str, Effect],
    *,
    covariates: Mapping[str, Sampler] | None = None,
    g: Transform = np.square,
    bounds: tuple[int, int] = (10, 150),
    corrected: bool = True,
    censored: float = 0.0,
    censoring: str = "indicator",
    episodes: int | Ints = 1,
    frailty: float = 0.0,
    dependence: Callable[[Ints], ArrayLike] | None = None,
    clock: str = "gap",
    seed: Seed = None,
) -> pd.DataFrame:
    """Counting-process rows for ``Surv(start, stop, status, id=id)``, one per unit of time.

    X is piecewise exponential, with rate exp(Z_j · β_j) between g⁻¹(j − 1) and g⁻¹(j), truncated
    to the bounds. Then T = g(X) follows a Cox model with baseline hazard dg⁻¹/dt. X is drawn by
    inverting its distribution function, so nothing is rejected.

    Parameters
    ----------
    effects
        ``{column: β}``, where β is a number or a function of the step ends 1, 2, ….
    covariates
        ``{column: sampler(rng, (spells, steps))}``; uniform on (−0.5, 0.5) by default. Return one
        column, (spells, 1), for a covariate that does not change within a spell.
    g
        Any increasing function of an array, with g(0) = 0.
    bounds
        Whole numbers between which every T lies.
    corrected
        Round each T up to the end of its step.
    censored, censoring
        The expected share censored. ``"indicator"`` relabels spells at random, as in the paper's
        tables; ``"time"`` draws independent censoring times on the same scale.
    episodes
        The number of spells per subject, or an array with each subject's.
    frailty
        The SD of a normal effect on the log rate, shared by a subject's spells.
    dependence
        f(k), which multiplies the rate of the k-th spell.
    clock
        The hazard restarts with each spell. Under ``"gap"``, spell k starts at (k − 1) times the
        upper bound, so that ``strata(episode)`` fits the gap-time model. Under ``"calendar"`` it
        starts when the one before ends.

    Examples
    --------
    >>> list(hendry(100, {"z": 2.0}, censored=0.25, seed=1))
    ['id', 'episode', 'start', 'stop', 'status', 'z']
    """
    check_count("n", n)
    check_choice("value of censoring", censoring, ["indicator", "time"])
    check_choice("clock", clock, ["gap", "calendar"])
    check_number("censored", censored, -1e-300, 1)
    check_number("frailty", frailty, -1e-300)
    low, high = bounds
    check_count("The lower bound", low, 0)
    check_count("The upper bound", high, low + 1)
    taken = [name for name in effects if name in _COLUMNS]
    if taken:
        raise BayesmiError(f"A covariate cannot be called {listed(taken)}.")
    for name in covariates or {}:
        check_choice("covariate", name, effects)
    if np.shape(episodes) not in ((), (n,)) or np.min(episodes) < 1 or np.any(episodes % 1):
        raise BayesmiError("episodes must be a whole number of at least 1, or one per subject.")

    rng = np.random.default_rng(seed)
    counts = np.broadcast_to(episodes, n).astype(int)
    subject, earlier_spells = repeated(counts)
    episode = earlier_spells + 1
    shape = (len(subject), high)
    ends = np.arange(1.0, high + 1)
    log_rate = np.zeros(shape) + rng.normal(0, frailty, n)[subject, None]
    paths = {}
    for name, effect in effects.items():
        draw = (covariates or {}).get(name, _uniform)
        paths[name] = np.broadcast_to(draw(rng, shape), shape)
        log_rate += paths[name] * (effect(ends) if callable(effect) else effect)
    rate = np.exp(log_rate[:, low:])
    if dependence is not None:
        rate *= np.reshape(dependence(episode), (-1, 1))

    knots = _invert(g, np.arange(low, high + 1.0))
    x = _truncated_piecewise(rate, knots, rng)
    status = rng.random(len(x)) >= censored
    if censoring == "time" and censored:
        censoring_rate = _rate_for(x - knots[0], censored)
        limit = knots[0] + rng.standard_exponential(len(x)) / censoring_rate
        status = x <= limit
        x = np.minimum(x, limit)
    steps = low + np.maximum(np.searchsorted(knots, x), 1)
    # The margin keeps a last row from being so short that the tie rule would close it.
    time = steps.astype(float) if corrected else np.clip(g(x), steps - 1 + 1e-4, steps)

    origin = (episode - 1.0) * high
    if clock == "calendar":
        before = np.cumsum(time) - time
        origin = before - before[episode == 1][subject]
    spell, step = repeated(steps)
    stop = np.minimum(step + 1, time[spell])
    event = status[spell] & (step + 1 == steps[spell])
    outcome = {
        "id": subject[spell] + 1,
        "episode": episode[spell],
        "start": origin[spell] + step,
        "stop": origin[spell] + stop,
        "status": event.astype(int),
    }
    return pd.DataFrame(outcome | {name: path[spell, step] for name, path in paths.items()})


def _uniform(rng: np.random.Generator, size: tuple[int, int]) -> Floats:
    return rng.uniform(-0.5, 0.5, size)


def _invert(g: Transform, t: Floats) -> Floats:
    """g⁻¹ by bisection on a logarithmic scale."""
    low, high = np.full(len(t), -200.0), np.full(len(t), 200.0)
    with np.errstate(all="ignore"):
        for _ in range(60):
            middle = (low + high) / 2
            below = g(np.exp(middle)) < t
            low = np.where(below, middle, low)
            high = np.where(below, high, middle)
        if not np.allclose(g(np.exp(np.r_[-200, high])), np.r_[0, t], atol=1e-6):
            raise BayesmiError("g must be continuous and increasing, from g(0) = 0 to the bounds.")
    return np.exp(high)


def _truncated_piecewise(rate: Floats, knots: Floats, rng: np.random.Generator) -> Floats:
    """One draw per row of ``rate``, given that it falls between the first and last knots."""
    total = np.cumsum(rate * np.diff(knots), axis=1)
    needed = -np.log1p(rng.random(len(rate)) * np.expm1(-total[:, -1]))
    spell = np.arange(len(rate))
    piece = (total[:, :-1] < needed[:, None]).sum(axis=1)
    overshoot = total[spell, piece] - needed
    return knots[piece + 1] - overshoot / rate[spell, piece]


def _rate_for(x: Floats, share: float) -> float:
    """The exponential rate that falls before x with the given mean chance."""
    from scipy import optimize

    def excess(log_rate: float) -> float:
        return np.mean(-np.expm1(-np.exp(log_rate) * x)) - share

    return np.exp(optimize.brentq(excess, -80, 80))
