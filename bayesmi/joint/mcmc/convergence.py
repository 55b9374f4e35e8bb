"""R-hat and bulk effective sample size (Vehtari et al., 2021), and the rule for when to stop.

Both equal ArviZ's, which the tests check. ArviZ takes longer to import than a small model takes
to sample, so the stopping rule does not load it.
"""

import functools
from collections.abc import Mapping

import numpy as np
from scipy import special

from bayesmi.arrays import Floats
from bayesmi.joint.mcmc.kernels import MAX_STEPS

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_OTHER_R_HAT = 1.1  # for the parameters that are not watched
MAX_DRAWS = 5000
MOST_FOR_OTHERS = 2000
# Fewer draws per chain than this may still be settling, so their ESS is not extrapolated.
LEAST_JUDGED = 400
FALSE_ALARM = 1e-4
UNMIXED_R_HAT = 1.5
MOST_DIVERGENT = 0.01


def diagnose(draws: Floats) -> tuple[Floats, Floats]:
    """R-hat and bulk ESS of each column of (chains, draws, columns)."""
    with np.errstate(all="ignore"):
        ess = [_ess(_normal_scores(x)) for x in _halves(draws)]
    return r_hats(draws), np.nan_to_num(ess)


def r_hats(draws: Floats) -> Floats:
    """The larger of the R-hats of each column's bulk and of its tails."""
    found = []
    with np.errstate(all="ignore"):
        for x in _halves(draws):
            bulk, tail = (_normal_scores(y) for y in (x, np.abs(x - np.median(x))))
            found.append(max(_r_hat(bulk), _r_hat(tail)))
    return np.nan_to_num(found, nan=np.inf, posinf=np.inf)


def _halves(draws: Floats) -> Floats:
    """(columns, half-chains, draws)."""
    half = draws.shape[1] // 2
    return np.moveaxis(np.concatenate([draws[:, :half], draws[:, -half:]]), -1, 0)


@functools.lru_cache(maxsize=4)
def _scores_by_rank(count: int) -> Floats:
    """Indexed by twice the rank, so that ties get their average."""
    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _normal_scores(x: Floats) -> Floats:
    _, place, counts = np.unique(x, return_inverse=True, return_counts=True)
    return _scores_by_rank(x.size)[2 * counts.cumsum() - counts - 1][place].reshape(x.shape)


def _r_hat(z: Floats) -> float:
    n = z.shape[1]
    return float(np.sqrt((n - 1) / n + z.mean(axis=1).var(ddof=1) / z.var(axis=1, ddof=1).mean()))


def _ess(z: Floats) -> float:
    n = z.shape[1]
    power = np.abs(np.fft.rfft(z - z.mean(axis=1, keepdims=True), 2 * n)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[:n] / n
    pooled = covariance[0] + z.mean(axis=1).var(ddof=1)
    rho = 1 - (covariance[0] * n / (n - 1) - covariance) / pooled
    rho[0] = 1
    # Geyer's rule: add pairs of autocorrelations while they stay positive, forcing them to fall.
    pairs = rho[: 2 * max((n - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    stop = int(np.argmax(np.append(pairs[:-1], 0) <= 0))
    last = rho[2 * stop] if pairs[stop] >= 0 else max(rho[2 * stop], 0)
    time = -1 + 2 * np.minimum.accumulate(pairs[:stop]).sum() + last
    return float(z.size / max(time, 1 / np.log10(z.size)))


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
