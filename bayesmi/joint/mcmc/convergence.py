"""R-hat and bulk effective sample size (Vehtari et al., 2021).

They equal ArviZ's, which the tests check. ArviZ takes longer to import than a small model takes
to sample, so the stopping rule does not load it.
"""

import functools

import numpy as np
from scipy import special

from bayesmi.arrays import Floats

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_OTHER_R_HAT = 1.1  # for the parameters that are not watched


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
