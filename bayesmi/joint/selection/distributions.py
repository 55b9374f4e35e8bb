"""The distribution of a continuous covariate: normal, log-normal, or with a learnt shape."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmi.arrays import Floats, Ints
from bayesmi.columns.families import LogNormal
from bayesmi.columns.variables import Variable, standardised
from bayesmi.joint.covariates.skewed_residual import Tails
from bayesmi.joint.covariates.support import Support, as_score
from bayesmi.joint.covariates.transformation import Transformation, ramps
from bayesmi.joint.selection.possible_values import find_support
from bayesmi.joint.selection.screen import Fitted, Screen, flatten
from bayesmi.joint.selection.shapes import (
    build_transformation,
    fit_shape,
    fit_skewed,
    normal_scores,
)

# The gain in log likelihood at which a logarithm is preferred.
LOG_MARGIN = 3.0
# A shape is learnt if it is significant at this level and gains this much for each patient,
SHAPE_LEVEL, SHAPE_GAIN = 0.002, 0.005
# or if this share of the patients sits in piles, or would be put at the limits without one.
PILED_SHARE, CLIPPED_SHARE = 0.05, 0.02


class Screened(NamedTuple):
    """The screened patients' values, in the data's units. A gap is NaN, and has a bracket."""

    x: Floats
    bracket: Floats  # (lower and upper, patients)
    fair: Ints  # some of them, who have events about as often as the whole cohort


class Distribution(NamedTuple):
    variable: Variable
    support: Support
    transformation: Transformation | None
    fitted: Fitted
    tails: Tails | None = None


class _Trial(NamedTuple):
    variable: Variable
    y: Floats  # the scores, with a draw for each gap
    fitted: Fitted
    log_likelihood: float


def choose_distribution(
    variable: Variable,
    seen: Floats,
    sample: Screened,
    screen: Screen,
    bounds: tuple[float, float],
    bracket: Floats | None,
    forced: bool,
) -> Distribution:
    """The simplest that fits; or if ``forced``, one with a learnt shape."""
    trial = try_family(variable, sample, screen)
    positive = seen.min() > 0 and sample.bracket[1].min() > 0
    if positive and not isinstance(variable.family, LogNormal):
        logged = try_family(standardised(variable.name, LogNormal(), seen), sample, screen)
        if logged.log_likelihood > trial.log_likelihood + LOG_MARGIN:
            trial = logged
    variable = trial.variable
    support = find_support(variable, seen, bounds, bracket)
    plain = Distribution(variable, replace(support, piles=np.zeros(0)), None, trial.fitted)

    # No misfit of a shape is much above 1 for each patient.
    to_matter = screen.least_misfit(screen.base)
    if len(trial.y) < to_matter and bracket is None and not forced:
        return plain._replace(support=replace(plain.support, coarse=False))

    lower, upper = np.zeros((2, 0)) if bracket is None else bracket
    below, above = (
        int((upper <= np.quantile(seen, 0.1)).sum()),
        int((lower >= np.quantile(seen, 0.9)).sum()),
    )
    transformation = build_transformation(variable, seen, support, below, above)
    if transformation is None or (trial.fitted.is_exact and not forced):
        return plain
    piled = np.isin(seen, [*support.limits, *support.piles]).mean() >= PILED_SHARE
    if piled or len(support.piles):
        # Ties are spread over their share of the normal scores.
        z, first, last = normal_scores(trial.y)
        spread_out = _draw_within(np.where(last - first > 0.1, np.nan, z), first, last, screen)
        return Distribution(variable, support, transformation, screen.continuous(spread_out))

    fitted = trial.fitted
    _, gain = fit_shape(transformation.knots, trial.y, fitted.x, fitted.sd**-2)
    significant = 2 * gain > special.chdtri(len(transformation.knots), SHAPE_LEVEL)
    needed = significant and gain > max(SHAPE_GAIN * len(trial.y), to_matter / 2)
    if not (forced or needed or _share_beyond(support, fitted) > CLIPPED_SHARE + 2 / len(seen)):
        return plain
    knots, y = transformation.knots, trial.y
    if needed and not forced and bracket is None:
        fair, unrounded = sample.fair, _unrounded(variable, support, y, screen)
        skewed = fit_skewed(unrounded[fair], screen.among(fair))
        _, rival = _fit_transformed(knots, unrounded[fair], screen.among(fair), skewed.fitted)
        if skewed.merit > rival:
            return Distribution(variable, support, None, skewed.fitted, Tails.build(skewed.skew))
    fitted, _ = _fit_transformed(knots, y, screen, fitted)
    return Distribution(variable, support, transformation, fitted)


def _unrounded(variable: Variable, support: Support, y: Floats, screen: Screen) -> Floats:
    """Each score drawn from within its step, since a density can gain without limit on ties."""
    if not support.step:
        return y
    x = variable.from_model(y)
    lower, upper = (as_score(x + side * support.step / 2, variable) for side in (-1, 1))
    return _draw_within(np.full(len(y), np.nan), lower, upper, screen)


def _fit_transformed(
    knots: Floats, y: Floats, screen: Screen, fitted: Fitted
) -> tuple[Fitted, float]:
    """The regression under a learnt T, and its log likelihood less its number of parameters."""
    for _ in range(2):
        # On the new scale other terms may be needed, and those in turn change the best scale.
        slopes, _ = fit_shape(knots, y, fitted.x, np.ones(len(y)))
        t = slopes @ ramps(knots, y)
        fitted = screen.continuous(t)
    densities = np.log(slopes[np.searchsorted(knots, y)] / fitted.sd)
    densities -= ((t - fitted.mean) / fitted.sd) ** 2 / 2
    return fitted, densities.sum() - len(slopes) - len(flatten(fitted.terms + fitted.spread))


def try_family(
    variable: Variable, sample: Screened, screen: Screen, *, spread: bool = True
) -> _Trial:
    exact, (lower, upper) = ~np.isnan(sample.x), as_score(sample.bracket, variable)
    y = _draw_within(variable.to_model(sample.x), lower, upper, screen)
    fitted = screen.continuous(y, spread=spread)

    log_density = -(((y - fitted.mean) / fitted.sd) ** 2) / 2 - np.log(fitted.sd * variable.scale)
    if isinstance(variable.family, LogNormal):
        log_density -= np.log(variable.from_model(y) + variable.family.shift)
    a, b = (lower - fitted.mean) / fitted.sd, (upper - fitted.mean) / fitted.sd
    log_chance = np.log(special.ndtr(b) - special.ndtr(a) + 1e-300)
    penalty = sum(map(len, [*fitted.terms, *fitted.spread])) * np.log(len(y)) / 2
    return _Trial(
        variable, y, fitted, float(np.where(exact, log_density, log_chance).sum() - penalty)
    )


def _draw_within(y: Floats, lower: Floats, upper: Floats, screen: Screen) -> Floats:
    """Fill each NaN from between its ends, by stochastic EM for a linear regression."""
    unknown = np.isnan(y)
    if not unknown.any():
        return y
    rng, x = np.random.default_rng(0), screen.design([])
    lower, upper, projection = lower[unknown], upper[unknown], np.linalg.pinv(x)
    y = y.copy()
    y[unknown] = np.clip(0.0, lower, upper)
    for _ in range(20):
        mean = y @ projection @ x
        mean, sd = mean[unknown], max(float(np.std(y - mean)), 1e-3)
        a, b = special.ndtr((lower - mean) / sd), special.ndtr((upper - mean) / sd)
        quantile = np.clip(a + (b - a) * rng.random(len(a)), 1e-12, 1 - 1e-12)
        y[unknown] = np.clip(mean + sd * special.ndtri(quantile), lower, upper)
    return y


def _share_beyond(support: Support, fitted: Fitted) -> float:
    low, high = support.score_limits
    chance = special.ndtr((low - fitted.mean) / fitted.sd) + special.ndtr(
        (fitted.mean - high) / fitted.sd
    )
    return float(chance.mean())
