"""The distribution of a continuous covariate's score y, given its predictors.

    T(y) ~ N(η, σ²),    log σ = log_sd + spread · predictors

T is the identity unless it is learnt (transformation.py). An exact value has the density
φ((T(y) − η) / σ) · T′(y) / σ. A value that is known only to lie in an interval has the chance
Φ(b) − Φ(a), where a and b are that interval's ends, transformed and standardised. That serves
rounded values, piles, and gaps under a detection limit. In place of T, the residual may have a
shape of its own (skewed_residual.py).
"""

from types import ModuleType
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from bayesmi.arrays import Floats, Ints, Namespace
from bayesmi.joint.covariates.skewed_residual import Skew
from bayesmi.joint.covariates.support import Support
from bayesmi.joint.covariates.transformation import Lines
from bayesmi.joint.terms import pick

# Chances are kept above this, so that their logarithms and gradients stay finite.
_LEAST = 1e-150


class Interval(NamedTuple):
    """Scores. The ends are equal for an exact value."""

    lower: Floats
    upper: Floats


class Conditional(NamedTuple):
    """Arrays run over patients along their last axis."""

    eta: Floats
    log_sd: Floats
    lines: Lines | None
    support: Support | None
    skew: Skew | None = None

    def standardised(self, y: Floats, xp: Namespace) -> tuple[Floats, Floats]:
        """The standard normal value that y stands for, and the log of its slope in y."""
        t, log_slope = (y, 0.0) if self.lines is None else self.lines.forward(y, xp)
        residual = (t - self.eta) * xp.exp(-self.log_sd)
        u, of_skew = (residual, 0.0) if self.skew is None else self.skew.normal(residual, xp)
        return u, log_slope + of_skew - self.log_sd

    def log_prob(self, y: Floats, interval: Interval | None, xp: Namespace) -> Floats:
        u, log_slope = self.standardised(y, xp)
        result = log_slope - u**2 / 2 - np.log(2 * np.pi) / 2
        if interval is not None:
            exact = interval.lower == interval.upper
            result = xp.where(exact, result, self._log_chance(interval, xp))
        if self.support is not None and self.support.truncates:
            limits = Interval(*self.support.score_limits[:, None])
            result = result - self._log_chance(limits, xp)
        return result

    def log_prob_to_limits(self, y: Floats, interval: Interval, xp: Namespace) -> Floats:
        """``log_prob`` where every interval runs from y to no end. It takes a third of the work."""
        u, log_slope = self.standardised(y, xp)
        side = 1.0 * (interval.lower < y) - (interval.upper > y)
        at_limit = xp.log(_normal_chance(side * u, xp) + _LEAST)
        return xp.where(side == 0, log_slope - u**2 / 2 - np.log(2 * np.pi) / 2, at_limit)

    def among(self, patients: Ints) -> "Conditional":
        varies = self.log_sd.shape[-1] > 1
        log_sd = pick(self.log_sd, patients) if varies else self.log_sd
        return self._replace(eta=pick(self.eta, patients), log_sd=log_sd)

    def draw(self, u: Floats, within: Interval | None, xp: Namespace) -> Floats:
        """The score that a standard normal u stands for: T⁻¹(η + σu), kept within the limits.

        For a draw ``within`` an interval, u first moves to the same quantile of that interval.
        """
        if within is not None:
            side, below, chance = self._mass(within, xp)
            quantile = below + chance * _normal_chance(side * u, xp)
            u = side * _special(xp).ndtri(xp.clip(quantile, _LEAST, 1 - 1e-15))
        y = self.eta + xp.exp(self.log_sd) * (u if self.skew is None else self.skew.residual(u, xp))
        if self.lines is not None:
            y = self.lines.inverse(y, xp)
        return y if self.support is None else xp.clip(y, *self.support.score_limits)

    def _log_chance(self, interval: Interval, xp: Namespace) -> Floats:
        _, _, chance = self._mass(interval, xp)
        return xp.log(chance + _LEAST)

    def _mass(self, interval: Interval, xp: Namespace) -> tuple[Floats, Floats, Floats]:
        """A side, the chance below the interval, and the chance within it.

        Φ is precise only in its lower tail, so an interval in the upper is mirrored: side = −1.
        """
        (a, _), (b, _) = (self.standardised(y, xp) for y in interval)
        mirrored = a > 0
        below = _normal_chance(xp.where(mirrored, -b, a), xp)
        chance = _normal_chance(xp.where(mirrored, -a, b), xp) - below
        return xp.where(mirrored, -1.0, 1.0), below, xp.maximum(chance, 0.0)


def _normal_chance(u: Floats, xp: Namespace) -> Floats:
    """Φ. JAX's ``ndtr`` would evaluate two functions, and keep one."""
    return _special(xp).erfc(-u / np.sqrt(2)) / 2


def _special(xp: Namespace) -> ModuleType:
    return scipy.special if xp is np else jax.scipy.special
