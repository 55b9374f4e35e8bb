"""Maximum-likelihood fits of a covariate's shape: a learnt transformation, or a skewed residual."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayesmi.arrays import Floats
from bayesmi.columns.variables import Variable
from bayesmi.joint.covariates.skewed_residual import Skew
from bayesmi.joint.covariates.support import PILE_WIDTH, Support
from bayesmi.joint.covariates.transformation import Transformation, ramps
from bayesmi.joint.selection.screen import Fitted, Screen, flatten
from bayesmi.joint.site_priors import Prior

MOST_KNOTS = 11
LEAST_IN_PIECE = 8
SHAPE_SD = 1.0
_STEP = 1e-6
_LIMITS = [(-6.0, 3.0), (-3.0, 1.0), (-8.0, 8.0)]  # of log σ, log κ and λ


def normal_scores(y: Floats, below: int = 0, above: int = 0) -> tuple[Floats, Floats, Floats]:
    """Each value's normal score, and the range of scores that its ties share.

    ``below`` and ``above`` count further values that are known to lie beyond all of these.
    """
    ordered, n = np.sort(y), len(y) + below + above
    first, last = (below + np.searchsorted(ordered, y, side) for side in ("left", "right"))
    return special.ndtri((first + last) / 2 / n), special.ndtri(first / n), special.ndtri(last / n)


def build_transformation(
    variable: Variable, seen: Floats, support: Support, below: int, above: int
) -> Transformation | None:
    """Pieces at evenly spaced normal scores, with slopes that make the margin normal.

    It is None if the values are too few for two pieces.
    """
    y = np.sort(variable.to_model(seen))
    low, high = support.score_limits
    inside = (y > low + PILE_WIDTH) & (y < high - PILE_WIDTH)
    knots = _knots(y[inside], variable, support, below > 0, above > 0)
    if len(knots) == 0:
        return None
    at_knots = special.ndtri((below + np.searchsorted(y, knots)) / (len(y) + below + above))
    z, _, _ = normal_scores(y, below, above)

    def outer_slope(k: int, tail: np.ndarray) -> float:
        tail = tail & inside if (tail & inside).any() else tail
        return float((z[tail].mean() - at_knots[k]) / (y[tail].mean() - knots[k]))

    inner = np.diff(at_knots) / np.diff(knots)
    slopes = np.r_[outer_slope(0, y < knots[0]), inner, outer_slope(-1, y > knots[-1])]
    counts = np.bincount(np.searchsorted(knots, y[inside]), minlength=len(slopes))
    prior = Prior(np.zeros(len(slopes)), np.full(len(slopes), SHAPE_SD))
    return Transformation(knots, np.log(slopes), counts / counts.sum(), prior)


def _knots(
    y: Floats, variable: Variable, support: Support, open_low: bool, open_high: bool
) -> Floats:
    """Knots lie midway between distinct values, and on both sides of each pile."""
    values, counts = np.unique(y, return_counts=True)
    if len(y) < 2 * LEAST_IN_PIECE or len(values) < 2:
        return np.zeros(0)
    # A piece that must reach beyond a detection limit needs many values to set its slope.
    outer = max(0.01, LEAST_IN_PIECE / len(y))
    shares = [max(outer, 0.3) if is_open else outer for is_open in (open_low, open_high)]
    count = min(MOST_KNOTS, 1 + round(len(y) ** 0.5 / 4))
    scores = np.linspace(special.ndtri(shares[0]), special.ndtri(1 - shares[1]), count)
    cumulative = np.cumsum(counts)[:-1] / len(y)
    after = set(np.abs(cumulative[:, None] - special.ndtr(scores)).argmin(axis=0).tolist())

    sides = []
    for pile in support.piles:
        middle = variable.to_model(pile)
        place = int(np.abs(values - middle).argmin())
        after -= {place - 1, place}
        if support.coarse:
            sides += [*variable.to_model(pile + support.step * np.array([-0.5, 0.5]))]
        else:
            sides += [middle - PILE_WIDTH, middle + PILE_WIDTH]
    # Values that all but coincide would make a piece too steep to sample.
    between = [(values[k] + values[k + 1]) / 2 for k in sorted(after)]
    spaced = np.array(between)[np.diff(between, prepend=-np.inf) > 1e-4]
    return np.sort(np.r_[spaced, sides])


def fit_shape(knots: Floats, y: Floats, x: Floats, weights: Floats) -> tuple[Floats, float]:
    """The maximum-likelihood slopes of T in a weighted regression, and their gain over a line.

    With the coefficients profiled out, the log likelihood of the slopes s is concave:
    Σ_k n_k log s_k − s′Gs / 2, where G is the residual cross-product of the ramps.
    """
    basis, root = ramps(knots, y), np.sqrt(weights)
    residuals = (basis * root).T - (x * root).T @ np.linalg.lstsq((x * root).T, (basis * root).T)[0]
    # Without this trace of noise there is no maximum if y is an exact function of x.
    gram = residuals.T @ residuals + 1e-9 * np.diag(weights.sum() * basis.var(axis=1))
    counts = np.bincount(np.searchsorted(knots, y), minlength=len(basis)) + 1e-3

    def log_likelihood(slopes: Floats) -> float:
        return float(counts @ np.log(slopes) - slopes @ gram @ slopes / 2)

    slopes = identity = np.full(len(basis), np.sqrt(len(y) / max(gram.sum(), 1e-12)))
    for _ in range(100):
        relative = np.linalg.solve(
            gram * np.outer(slopes, slopes) + np.diag(counts), counts - slopes * (gram @ slopes)
        )
        slopes = slopes * (1 + relative / max(1, -2 * relative.min()))
        if np.abs(relative).max() < 1e-3:
            break
    return slopes, log_likelihood(slopes) - log_likelihood(identity)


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
