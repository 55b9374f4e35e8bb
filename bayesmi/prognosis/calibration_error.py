"""ICI, E50 and E90: the mean, median and 90th centile of |observed − predicted risk|.

Noise in the curve only adds to a distance, so an estimate ± its SE would never reach 0. The
interval inverts a test instead. It holds each size of error that, with the curve's shape and noise,
would give an estimate as low and as high as this one often enough. An estimate that is lower than
noise alone would typically give is luck, so it does not bring the upper limit down.

The test takes the curve's shape as known, and so can blame too much of a large error on noise. The
upper limit is therefore at least the usual one, from the estimate and its SE.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import special

from bayesmi.arrays import Floats
from bayesmi.prognosis.calibration import CalibrationCurve, as_risk

N_QUANTILES = 100
N_NOISES = 1000
N_SIZES = 25

_SUMMARIES: Mapping[str, Callable[[Floats], Floats]] = {
    "ici": lambda distances: distances.mean(axis=-1),
    "e50": lambda distances: np.quantile(distances, 0.5, axis=-1),
    "e90": lambda distances: np.quantile(distances, 0.9, axis=-1),
}
DISTANCES = tuple(_SUMMARIES)


def quantiles(x: Floats, weights: Floats, shares: Floats) -> Floats:
    if np.ptp(weights) == 0:
        return np.quantile(x, shares)
    return np.quantile(x, shares, weights=weights, method="inverted_cdf")


def calibration_errors(curve: CalibrationCurve, risks: Floats, weights: Floats) -> dict[str, float]:
    distances = np.abs(curve.observed(risks) - risks)
    e50, e90 = quantiles(distances, weights, np.array([0.5, 0.9]))
    return {"ici": float(np.average(distances, weights=weights)), "e50": e50, "e90": e90}


def error_limits(
    curves: Sequence[CalibrationCurve], risks: Sequence[Floats], weights: Floats, level: float
) -> dict[str, Floats]:
    """From the curve and the risks of each completed data set."""
    shares = (np.arange(N_QUANTILES) + 0.5) / N_QUANTILES
    rng = np.random.default_rng(0)
    errors, noises = [], []
    for curve, own in zip(curves, risks, strict=True):
        points = quantiles(own, weights, shares)
        count, basis = -(-N_NOISES // len(curves)), curve.basis(points)
        draws = rng.multivariate_normal(curve.coef, curve.covariance, count, check_valid="ignore")
        errors.append(curve.observed(points) - points)
        noises.append(as_risk(draws @ basis.T) - curve.observed(points))
    error = np.mean(errors, axis=0)
    # Each data set's own departure adds the variance between them.
    noise = np.vstack([own + e - error for own, e in zip(noises, errors, strict=True)])
    found: dict[str, Floats] = {}
    for name, summary in _SUMMARIES.items():
        size = max(float(summary(np.abs(error))), 1e-12)
        typical = float(np.median(summary(np.abs(noise)))) + 1e-12
        sizes = np.linspace(max(size - 4 * typical, 0), size + 5 * typical, N_SIZES)
        simulated = [summary(np.abs(own / size * error + noise)) for own in sizes]
        high, low = np.quantile(simulated, [(1 + level) / 2, (1 - level) / 2], axis=1)
        lower = np.interp(size, np.maximum.accumulate(high), sizes)
        upper = np.interp(max(size, typical), np.maximum.accumulate(low), sizes)
        usual = size + special.ndtri((1 + level) / 2) * summary(np.abs(error + noise)).std()
        found[name] = np.array([lower, max(upper, usual)])
    return found
