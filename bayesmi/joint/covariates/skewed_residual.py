"""A residual with skewed or heavy tails (Johnson's S_U), for predictors that shift a covariate.

    y = η + σ · g(u),    g(u) = [p (e^(κu) − 1) + (1 − p) (1 − e^(−κu))] / κ,    logit p = λ

u is standard normal. g is the identity as κ tends to 0, symmetric at λ = 0, and log-normal as λ
grows. Under a transformation of y itself, predictors would stretch its long tail as they move it.
"""

from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Namespace
from bayesmi.joint.pytrees import pytree
from bayesmi.joint.site_priors import Prior


class Skew(NamedTuple):
    """g at given parameters."""

    log_kappa: Floats
    log_odds: Floats  # λ

    def residual(self, u: Floats, xp: Namespace) -> Floats:
        """g(u)."""
        kappa, half = xp.exp(self.log_kappa), self.log_odds / 2
        return (xp.sinh(kappa * u + half) - xp.sinh(half)) / (kappa * xp.cosh(half))

    def normal(self, residual: Floats, xp: Namespace) -> tuple[Floats, Floats]:
        """g⁻¹, and the log of its slope."""
        kappa, half = xp.exp(self.log_kappa), self.log_odds / 2
        inner = residual * kappa * xp.cosh(half) + xp.sinh(half)
        log_slope = xp.log(xp.cosh(half)) - xp.log1p(inner**2) / 2
        return (xp.arcsinh(inner) - half) / kappa, log_slope


@pytree
class Tails:
    prior: Prior  # of log κ and λ
    start: Floats

    @classmethod
    def build(cls, fitted: Skew) -> "Tails":
        prior = Prior(np.array([np.log(0.4), 0.0]), np.array([0.7, 2.5]))
        # A start with a sharp edge would put many values beyond it.
        return cls(prior, np.array([fitted.log_kappa, np.clip(fitted.log_odds, -2, 2)]))

    def skew(self, shape: Floats) -> Skew:
        return Skew(shape[..., :1], shape[..., 1:])
