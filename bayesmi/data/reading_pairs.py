"""What two measurements of one true value show about each other's scale.

The rarer measurement b is regressed on the commoner one a, and on η, the prediction of a from
*instruments*: things that are related to the true value but not to the errors. The coefficient of
η at a fixed a − η is the ratio of their slopes. The fit is then carried to all who have a, so that
repeating only the high readings, say, does not look like a change of scale.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmi.arrays import Floats

# Patients with two measurements: two readings, or one and the true value.
LEAST_PAIRED = 10
LEVEL = 0.001  # of each test, which true replicates should hardly ever fail
NEGLIGIBLE = 0.05  # a relative difference in spread or slope
LEAST_STRENGTH = 20  # of instruments: their χ², less its degrees of freedom
WIDEST_SLOPE = 0.15  # the relative SE up to which instruments identify a slope
ORIGIN_MARGIN = 5.4  # a gain in log likelihood: half of χ² at LEVEL


class PairFit(NamedTuple):
    """One measurement against another."""

    mean: float
    other_mean: float
    ratio: float  # of their SDs, and negative if one clearly falls as the other rises
    spread_differs: bool
    slope_differs: bool
    has_slope: bool  # whether the instruments identify the ratio of their slopes

    @property
    def is_alike(self) -> bool:
        return self.ratio > 0 and not self.spread_differs and not self.slope_differs


def are_paired(own: Floats, other: Floats) -> bool:
    """Whether enough patients have both, and neither is a mere function of the other."""
    both = ~np.isnan(own + other)
    return bool(both.sum() >= LEAST_PAIRED) and not is_copy(own[both], other[both])


def is_copy(own: Floats, other: Floats) -> bool:
    """Whether complete pairs lie on a straight line."""
    if np.ptp(own) == 0 or np.ptp(other) == 0:
        return True
    return bool(abs(np.corrcoef(own, other)[0, 1]) > 1 - 1e-12)


def critical_t(df: float, level: float = LEVEL) -> float:
    return float(special.stdtrit(df, 1 - level / 2))


def compare(own: Floats, other: Floats, instruments: Floats) -> PairFit:
    """``instruments`` is (columns, patients), and has no gaps."""
    if np.isnan(own).sum() >= np.isnan(other).sum():
        return _regress(own, other, instruments)
    found = _regress(other, own, instruments)
    return found._replace(mean=found.other_mean, other_mean=found.mean, ratio=1 / found.ratio)


def _regress(b: Floats, a: Floats, instruments: Floats) -> PairFit:
    seen = ~np.isnan(a)
    b, mean, sd = b[seen], a[seen].mean(), a[seen].std()
    a, both = (a[seen] - mean) / sd, ~np.isnan(b)
    eta = _predicted(a, instruments[:, seen])
    x = np.column_stack([np.ones(len(a)), a - eta, eta][: 3 if eta.any() else 2])
    solver, df = np.linalg.pinv(x[both]), both.sum() - x.shape[1]
    coef = solver @ b[both]
    fitted = x @ coef
    residual, explained = (b - fitted)[both], fitted - fitted.mean()
    noise = residual @ residual / df
    variance, critical = explained.var() + noise, critical_t(df)

    # Each patient's influence on log(var b / var a), whose SE must hold for heavy tails too.
    influence = ((explained**2 - explained.var()) / variance - (a**2 - 1)) / len(a)
    through_coef = 2 * (explained @ x / len(a)) @ solver * residual
    influence[both] += (through_coef + (residual**2 - residual.var()) / df) / variance
    if_normal = 2 * (1 - (explained.var() / variance) ** 2) / df
    spread_se = np.sqrt(max(influence @ influence, if_normal)) / 2

    def standard_error(weights: Floats) -> float:
        return float(np.sqrt(max(weights**2 @ residual**2, weights @ weights * noise)))

    falls = a @ fitted < -critical * standard_error(a @ x @ solver)
    ratio = np.sqrt(variance) / sd * (-1 if falls else 1)
    spread_differs = abs(np.log(abs(ratio))) > max(critical * spread_se, NEGLIGIBLE)
    slope_differs = has_slope = False
    if eta.any():
        slope, se = coef[2] / sd, standard_error(solver[2]) / sd
        slope_differs = abs(slope - 1) > max(critical * se, NEGLIGIBLE)
        unequally_reliable = min(abs(slope - ratio), abs(slope)) > critical * se
        has_slope = se < WIDEST_SLOPE * abs(ratio) or unequally_reliable
    verdicts = bool(spread_differs), bool(slope_differs), bool(has_slope)
    return PairFit(float(fitted.mean()), float(mean), float(ratio), *verdicts)


def _predicted(a: Floats, instruments: Floats) -> Floats:
    """A centred a's fitted values, shrunk by 1 − 1/F; or zeros if the instruments are weak."""
    z = (instruments - instruments.mean(axis=1, keepdims=True)).T
    coef, _, rank, _ = np.linalg.lstsq(z, a)
    fitted, df = z @ coef, len(a) - rank - 1
    if df < LEAST_PAIRED:
        return np.zeros(len(a))
    chi2 = fitted @ fitted / max(np.sum((a - fitted) ** 2) / df, 1e-12)
    return fitted * (1 - rank / chi2) if chi2 - rank > LEAST_STRENGTH else np.zeros(len(a))


def log_origin(own: Floats, other: Floats, usual: float) -> float:
    """The c for which log(own − c) is linear in ``other``, which is a logarithm already.

    It is ``usual`` unless another is clearly better, as when the two units differ in their zero.
    """
    both, least = ~np.isnan(own + other), np.nanmin(own)
    w, x = own[both], other[both] - other[both].mean()

    def log_likelihood(origin: float) -> float:
        t = np.log(w - origin)
        residual = t - t.mean() - x * (x @ t) / (x @ x)
        return float(-len(t) * np.log(max(residual.var(), 1e-300)) / 2 - t.sum())

    best = max(least - (w.mean() - least) * np.geomspace(1e-3, 1e2, 200), key=log_likelihood)
    return float(best) if log_likelihood(best) > log_likelihood(usual) + ORIGIN_MARGIN else usual
