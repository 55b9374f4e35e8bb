"""When to stop: because the chains have converged, or because they plainly never will."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from bayesmi.arrays import Floats
from bayesmi.joint.mcmc.convergence import MAX_OTHER_R_HAT, MAX_R_HAT, MIN_ESS, r_hats
from bayesmi.joint.mcmc.kernels import MAX_STEPS

MAX_DRAWS = 5000
MOST_FOR_OTHERS = 2000
# Fewer draws per chain than this may still be settling, so their ESS is not extrapolated.
LEAST_JUDGED = 400
FALSE_ALARM = 1e-4
UNMIXED_R_HAT = 1.5
MOST_DIVERGENT = 0.01


def has_converged(r_hat: Floats, ess: Floats) -> bool:
    return bool(r_hat.max() <= MAX_R_HAT and ess.min() >= MIN_ESS)


def others_need_draws(theta: Floats) -> bool:
    """Whether some parameter of (chains, draws, parameters) is unsettled, and may yet settle."""
    return theta.shape[1] < MOST_FOR_OTHERS and r_hats(theta).max() > MAX_OTHER_R_HAT


def is_behind(ess: float, draws: int) -> bool:
    """Whether this ESS, growing in proportion to the draws, falls short at ``MAX_DRAWS``."""
    return bool(draws >= LEAST_JUDGED and ess * max(MAX_DRAWS / draws, 1) < MIN_ESS)


def is_out_of_reach(ess: float, chains: int, draws: int) -> bool:
    """Whether even a generous reading of this ESS falls short.

    A small ESS is estimated mostly from the variance between the half-chains, which varies as a χ²
    does, so it is first raised by that χ²'s upper limit.
    """
    df = 2 * chains - 1
    return is_behind(ess * special.chdtri(df, FALSE_ALARM) / df, draws)


def has_collapsed(stats: Mapping[str, Floats], watched: Floats) -> bool:
    """Whether a chain's steps are so short that its trajectories hit their cap, to no avail."""
    capped = np.median(stats["n_steps"], axis=1) >= MAX_STEPS
    if not capped.any():
        return False
    return bool(r_hats(watched).max() > UNMIXED_R_HAT)


def keeps_diverging(stats: Mapping[str, Floats]) -> bool:
    """More draws cannot undo a divergence, and this many also bias the draws."""
    return bool(stats["diverging"].mean() > MOST_DIVERGENT)
