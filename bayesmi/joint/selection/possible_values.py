"""What a column's observed values say about its possible ones: limits, a step, piles, levels."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.columns.families import LogNormal
from bayesmi.columns.variables import Variable
from bayesmi.joint.covariates.support import Support, as_score
from bayesmi.joint.covariates.transformation import FAR

MOST_SCORE_LEVELS = 12
# A fill may pass the extreme value by this share of that value's distance from the outer decile.
REACH = 0.25
# The likelihood allows for rounding once a step is this many SDs.
COARSE_STEP = 0.15


def is_score(seen: Floats) -> bool:
    """Whether there are few values, and a new patient would seldom bring another."""
    counts = np.unique_counts(seen).counts
    return len(counts) <= MOST_SCORE_LEVELS and (counts == 1).sum() <= len(seen) / 10


def find_step(seen: Floats) -> float:
    """The largest multiple of 0.1 that divides every value, or 0."""
    tenths = 10 * seen
    # What looks like rounding noise is the whole variation of a column such as 1.00002, 0.99997.
    noise = 1e-3 * min(1.0, tenths.std())
    if np.abs(tenths).max() > 1e15 or np.abs(tenths - np.round(tenths)).max() > noise:
        return 0.0
    return float(np.gcd.reduce(np.round(tenths).astype(np.int64))) / 10


def end_piles(seen: Floats) -> tuple[bool, bool]:
    """Whether the lowest value, and the highest, is too common to be merely the most extreme."""
    least = max(3, len(seen) / 100)
    return bool((seen == seen.min()).sum() >= least), bool((seen == seen.max()).sum() >= least)


def inner_piles(seen: Floats) -> Floats:
    """Up to three values that are common, and far more so than their neighbours."""
    values, counts = np.unique(seen, return_counts=True)
    own, neighbour = counts[1:-1], np.maximum(counts[:-2], counts[2:])
    piles = np.flatnonzero((own >= max(8, 0.03 * len(seen))) & (own >= 4 * neighbour))
    return values[1:-1][np.sort(piles[np.argsort(-own[piles], kind="stable")[:3]])]


def find_support(
    variable: Variable, seen: Floats, bounds: tuple[float, float], bracket: Floats | None
) -> Support:
    """Limits a little beyond the observed range, unless a ``bracket`` puts some gap further out."""
    step = find_step(seen)
    if bracket is not None and not _grid_fits(variable, step, bracket):
        step = 0.0
    low, high = _limits(variable, seen)
    if bracket is not None:
        lower, upper = bracket
        if (upper <= np.quantile(seen, 0.1)).any():
            low = 0.0 if seen.min() >= 0 and upper.min() > 0 else -np.inf
        if (lower >= np.quantile(seen, 0.9)).any():
            high = max(high, lower.max() + 3 * (max(seen.max(), lower.max()) - np.median(seen)))
    low, high = max(low, bounds[0]), min(high, bounds[1])
    if step:
        if isinstance(variable.family, LogNormal):
            low = max(low, step / 1000 - variable.family.shift)
        low, high = step * np.ceil(low / step - 1e-6), step * np.floor(high / step + 1e-6)
        # The observed extremes are possible, even if they are held in single precision.
        low, high = min(round(low, 1), seen.min()), max(round(high, 1), seen.max())
    limits = np.array([low, high]) + 0.0
    coarse = bool(step > COARSE_STEP * seen.std())
    return Support(limits, as_score(limits, variable), step, inner_piles(seen), coarse, False)


def clear_of_poles(
    support: Support, variable: Variable, seen: Floats, is_defined: Callable[[float], bool]
) -> Support:
    """Keep fills off a limit at which a term is infinite, as x / (1 − x) is at 1, and off 0."""
    limits, step = support.limits.copy(), support.step
    for k, extreme in enumerate([seen.min(), seen.max()]):
        if abs(support.score_limits[k]) < FAR and not is_defined(limits[k]):
            inwards = extreme - limits[k]
            limits[k] = limits[k] + np.sign(inwards) * (step or abs(inwards) / 100)
    support = replace(support, limits=limits, score_limits=as_score(limits, variable))
    if step and limits[0] < 0 < limits[1] and not is_defined(0.0):
        # Rounding would put some fills on the pole of 1 / x.
        return replace(support, step=0.0, coarse=False, piles=np.zeros(0))
    return support


def truncation(variable: Variable, bounds: tuple[float, float]) -> Support:
    limits = np.array(bounds)
    return Support(limits, as_score(limits, variable), 0.0, np.zeros(0), False, True)


def _limits(variable: Variable, seen: Floats) -> tuple[float, float]:
    lowest, tenth, ninetieth, highest = np.quantile(seen, [0, 0.1, 0.9, 1])
    at_floor, at_ceiling = end_piles(seen)
    low = lowest if at_floor else lowest - REACH * (tenth - lowest)
    high = highest if at_ceiling else highest + REACH * (highest - ninetieth)
    # A sign is kept, and so is a distance from 0, or from where a logarithm ends.
    origins = [0.0, -variable.family.shift] if isinstance(variable.family, LogNormal) else [0.0]
    for origin in origins:
        if lowest >= origin:
            low = max(low, (lowest + origin) / 2)
    if highest <= 0:
        high = min(high, highest / 2)
    # A percentage or a proportion stays one.
    for whole in (1.0, 100.0):
        if lowest >= 0 and highest <= whole:
            high = min(high, whole)
    return float(low), float(high)


def _grid_fits(variable: Variable, step: float, bracket: Floats) -> bool:
    """Whether the values are whole numbers, with one strictly inside every gap's bracket."""
    if step < 1:
        return False
    lower, upper = on_grid(bracket, step)
    if isinstance(variable.family, LogNormal):
        lower = np.maximum(lower, step / 2)
    return bool((lower < upper).all())


def on_grid(bracket: Floats, step: float) -> Floats:
    """The unrounded values whose rounding lies strictly inside. A lower end of 0 is included."""
    lower, upper = bracket
    first = np.where(lower == 0, 0, np.floor(lower / step) + 1)
    return step * np.array([first - 0.5, np.ceil(upper / step) - 0.5])
