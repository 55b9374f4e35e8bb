"""From hazards to probabilities, and from probabilities to intervals and tidy tables.

Arrays of curves have a *state* axis: event-free survival first, then each cause's incidence.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.arrays import Floats
from bayesmi.data.outcome import TIE_TOLERANCE, Outcome
from bayesmi.errors import BayesmiError, ExtrapolationWarning, warn
from bayesmi.pooling.rubin import margin, pool_scalars


def exit_rate(total: Floats) -> Floats:
    """(1 − e^−H) / H, which is 1 at H = 0."""
    safe = np.maximum(total, 1e-300)
    return -np.expm1(-safe) / safe


def state_probabilities(hazards: Floats) -> Floats:
    """States (..., 1 + K, 1 + steps), from the start, given hazard increments (..., K, steps).

    Each step is the matrix exponential of its increments: survival falls by e^−H, and the causes
    share the fall in proportion to their hazards. The states therefore always sum to 1.
    """
    start = [(0, 0)] * (hazards.ndim - 1) + [(1, 0)]
    total = hazards.sum(axis=-2, keepdims=True)
    survival = np.exp(-np.pad(total, start).cumsum(axis=-1))
    gains = survival[..., :-1] * exit_rate(total) * hazards
    return np.concatenate([survival, np.pad(gains, start).cumsum(axis=-1)], axis=-2)


def pool_linear(estimates: Floats, variances: Floats, df: float, level: float) -> Floats:
    """Estimate, lower and upper limit by Rubin's rules, stacked on the first axis."""
    pooled = pool_scalars(estimates, variances, df)
    half = margin(pooled.se, pooled.df, level)
    return np.array([pooled.estimate, pooled.estimate - half, pooled.estimate + half])


def pool_states(states: Floats, variances: Floats, df: float, level: float) -> Floats:
    """Pool curves (m, ..., states, times) on the scale log(−log(1 − risk)).

    A probability of exactly 0 or 1 in any data set has no such value, and there the curve is
    pooled on its own scale instead, with its limits cut to [0, 1].
    """
    is_survival = (np.arange(states.shape[-2]) == 0)[:, None]
    with np.errstate(all="ignore"):
        hazard = -np.where(is_survival, np.log(states), np.log1p(-states))
        z, z_variance = np.log(hazard), variances / (hazard * np.exp(-hazard)) ** 2
        usable = (np.isfinite(z) & np.isfinite(z_variance) & (states < 1 - 1e-15)).all(axis=0)
        z, z_variance = np.where(usable, z, 0), np.where(usable, z_variance, 0)
        estimate, lower, upper = np.exp(pool_linear(z, z_variance, df, level))
    # Survival falls as the hazard rises, so its limits change places.
    survival = np.exp(-np.array([estimate, upper, lower]))
    incidence = -np.expm1(-np.array([estimate, lower, upper]))
    curves = np.where(is_survival, survival, incidence)
    return np.where(usable, curves, np.clip(pool_linear(states, variances, df, level), 0, 1))


def read_times(times: ArrayLike) -> Floats:
    try:
        found = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        found = np.zeros(0)
    if found.ndim != 1 or not len(found) or not (np.isfinite(found) & (found >= 0)).all():
        raise BayesmiError(f"times must be one or more numbers, 0 or above; found {times!r:.80}.")
    return found


def tied_to_data(times: Floats, outcome: Outcome) -> Floats:
    """Requested times, each moved to the time in the data from which only rounding noise parts it.

    This is the rule that ties the data's own times, so S(0.3) counts the events at 3 × 0.1.
    """
    known = np.unique(outcome.exit if outcome.entry is None else [outcome.entry, outcome.exit])
    nearest = known[np.searchsorted((known[:-1] + known[1:]) / 2, times)]
    tied = np.abs(nearest - times) <= TIE_TOLERANCE * max(1.0, known.mean())
    return np.where(tied, nearest, times)


def blank_past_follow_up(limits: Floats, times: Floats, end: Floats | float) -> Floats:
    """Set limits (3, groups, states, times) to NaN after each group's ``end``, with a warning."""
    late = times > np.reshape(end, (-1, 1, 1))
    if late.any():
        warn(
            f"Follow-up ends at {np.min(end):g}, and the data say nothing about later times. "
            "Estimates there are NaN.",
            ExtrapolationWarning,
        )
    return np.where(late, np.nan, limits)


def tidy(limits: Floats, **axes: Sequence[object] | Floats) -> pd.DataFrame:
    """A table of limits (3, ...), with one named column for each further axis."""
    positions = np.indices(limits.shape[1:]).reshape(len(axes), -1)
    labels = {
        name: pd.Index(values, tupleize_cols=False).take(position)
        for (name, values), position in zip(axes.items(), positions, strict=True)
    }
    estimate, lower, upper = limits.reshape(3, -1)
    return pd.DataFrame(labels | {"estimate": estimate, "lower": lower, "upper": upper})
