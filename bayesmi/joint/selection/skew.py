"""The maximum-likelihood regression with a skewed residual."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesmi.arrays import Floats
from bayesmi.joint.covariates.skewed_residual import Skew
from bayesmi.joint.selection.screen import Fitted, Screen, flatten

_STEP = 1e-6
_LIMITS = [(-6.0, 3.0), (-3.0, 1.0), (-8.0, 8.0)]  # of log σ, log κ and λ


class SkewFit(NamedTuple):
    skew: Skew
    fitted: Fitted  # its terms; it has none of the spread
    merit: float  # the log likelihood, less the number of its parameters and those terms'


def fit_skewed(y: Floats, screen: Screen) -> SkewFit:
    """Terms are screened with the residuals made normal, so that a long tail cannot choose them."""
    _, evened, _ = _maximise(y, screen.design([]))
    fitted = screen.continuous(evened, spread=False)
    skew, _, log_likelihood = _maximise(y, fitted.x)
    return SkewFit(skew, fitted, log_likelihood - len(_LIMITS) - len(flatten(fitted.terms)))


def _maximise(y: Floats, x: Floats) -> tuple[Skew, Floats, float]:
    """The shape, each η + σu, and the log likelihood."""
    basis, sizes, _ = np.linalg.svd(x.T, full_matrices=False)
    basis = basis[:, sizes > 1e-8 * sizes[0]] * np.sqrt(len(y))

    def losses(eta: Floats, shape: Floats) -> Floats:
        log_sd, log_kappa, log_odds = shape
        u, log_slope = Skew(log_kappa, log_odds).normal((y - eta) * np.exp(-log_sd), np)
        return u**2 / 2 + log_sd - log_slope

    def objective(point: Floats) -> tuple[float, Floats]:
        shape, eta = point[:3], basis @ point[3:]
        here = losses(eta, shape)
        in_shape = [np.mean(losses(eta, shape + step) - here) for step in _STEP * np.eye(3)]
        in_coef = (losses(eta + _STEP, shape) - here) @ basis / len(y)
        return float(here.mean()), np.r_[in_shape, in_coef] / _STEP

    coef = y @ basis / len(y)
    start = np.r_[np.log(0.8 * np.std(y - basis @ coef)), np.log(0.4), 0.0, coef]
    bounds = _LIMITS + [(-np.inf, np.inf)] * len(coef)
    options = {"ftol": 0.01 / len(y), "maxiter": 100}
    found = optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    log_sd, log_kappa, log_odds = found.x[:3]
    skew, eta, sd = Skew(log_kappa, log_odds), basis @ found.x[3:], np.exp(log_sd)
    u, _ = skew.normal((y - eta) / sd, np)
    return skew, eta + sd * u, -len(y) * float(found.fun)
