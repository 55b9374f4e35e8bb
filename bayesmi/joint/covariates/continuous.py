"""The distribution of a continuous covariate's score y, given its predictors.

    T(y) ~ N(η, σ²),    log σ = log_sd + spread · predictors

T is the identity unless it is learnt (transformation.py). An exact value has the density
φ((T(y) − η) / σ) · T′(y) / σ. A value that is known only to lie in an interval has the chance
Φ(b) − Φ(a), where a and b are that interval's ends, transformed and standardised. That serves
rounded values, piles, and gaps under a detection limit. In place of T, the residual may have a
shape of its own (skewed_residual.py).
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from bayesmi.arrays import Floats, Namespace
from bayesmi.joint.covariates.skewed_residual import Skew
from bayesmi.joint.covariates.transformation import Lines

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
    limits: Interval | None  # a draw beyond one is that limit
    skew: Skew | None = None
    truncation: Interval | None = None  # the limits, if the distribution is cut off at them

    def moved(self, linear: Floats) -> "Conditional":
        """With linear predictors (..., 1 or 2, patients) added to η, and to log σ."""
        log_sd = self.log_sd + linear[..., 1, :] if linear.shape[-2] > 1 else self.log_sd
        return self._replace(eta=self.eta + linear[..., 0, :], log_sd=log_sd)

    def standardised(self, y: Floats, xp: Namespace) -> tuple[Floats, Floats]:
        """The standard normal value that y stands for, and the log of its slope in y."""
        t, log_slope = (y, 0.0) if self.lines is None else self.lines.forward(y, xp)
        residual = (t - self.eta) * xp.exp(-self.log_sd)
        u, of_skew = (residual, 0.0) if self.skew is None else self.skew.normal(residual, xp)
        return u, log_slope + of_skew - self.log_sd

    def log_prob(self, y: Floats, interval: Interval | None, xp: Namespace) -> Floats:
        """With an ``interval``, that stands in place of y."""
        if interval is None:
            result = _log_density(*self.standardised(y, xp))
        else:
            ends, log_slopes = self._standardised_ends(interval, xp)
            density = _log_density(ends[0], log_slopes[0])
            result = xp.where(interval.lower == interval.upper, density, _log_chance(ends, xp))
        if self.truncation is not None:
            result = result - _log_chance(self._standardised_ends(self.truncation, xp)[0], xp)
        return result

    def log_prob_to_limits(self, y: Floats, interval: Interval, xp: Namespace) -> Floats:
        """``log_prob`` where every interval runs from y to no end. It takes a third of the work."""
        u, log_slope = self.standardised(y, xp)
        side = 1.0 * (interval.lower < y) - (interval.upper > y)
        at_limit = xp.log(_normal_chance(side * u, xp) + _LEAST)
        return xp.where(side == 0, _log_density(u, log_slope), at_limit)

    def draw(self, u: Floats, within: Interval | None, xp: Namespace) -> Floats:
        """The score that a standard normal u stands for: T⁻¹(η + σu), kept within the limits.

        For a draw ``within`` an interval, u first moves to the same quantile of that interval.
        """
        if within is not None:
            side, below, chance = _mass(self._standardised_ends(within, xp)[0], xp)
            quantile = below + chance * _normal_chance(side * u, xp)
            u = side * _special(xp).ndtri(xp.clip(quantile, _LEAST, 1 - 1e-15))
        y = self.eta + xp.exp(self.log_sd) * (u if self.skew is None else self.skew.residual(u, xp))
        if self.lines is not None:
            y = self.lines.inverse(y, xp)
        return y if self.limits is None else xp.clip(y, *self.limits)

    def _standardised_ends(self, interval: Interval, xp: Namespace) -> Sequence[Floats]:
        """``standardised`` of both ends at once, along a new first axis."""
        ends = xp.stack(interval)
        further = max(np.ndim(self.eta) - interval.lower.ndim, 0)
        ends = ends.reshape(2, *[1] * further, *interval.lower.shape)
        return list(xp.broadcast_arrays(*self.standardised(ends, xp)))


def _log_density(u: Floats, log_slope: Floats) -> Floats:
    return log_slope - u**2 / 2 - np.log(2 * np.pi) / 2


def _log_chance(ends: Floats, xp: Namespace) -> Floats:
    _, _, chance = _mass(ends, xp)
    return xp.log(chance + _LEAST)


def _mass(ends: Floats, xp: Namespace) -> tuple[Floats, Floats, Floats]:
    """A side, the chance below the interval between two standardised ends, and the chance within.

    Φ is precise only in its lower tail, so an interval in the upper is mirrored: side = −1.
    """
    side = xp.where(ends[0] > 0, -1.0, 1.0)
    first, second = xp.unstack(_normal_chance(side * ends, xp))
    return side, xp.minimum(first, second), xp.maximum(side * (second - first), 0.0)


def _normal_chance(u: Floats, xp: Namespace) -> Floats:
    """Φ. JAX's ``ndtr`` would evaluate two functions, and keep one."""
    return _special(xp).erfc(-u / np.sqrt(2)) / 2


def _special(xp: Namespace) -> ModuleType:
    return scipy.special if xp is np else jax.scipy.special
