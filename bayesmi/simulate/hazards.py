"""Event times from cause-specific hazards, by inverting the cumulative hazard."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats
from bayesmi.columns.frame import as_frame, get_column, holds_numbers, to_numbers
from bayesmi.errors import BayesmiError, check_number
from bayesmi.survival.probabilities import state_probabilities

Seed: TypeAlias = int | np.random.Generator | None
Effect: TypeAlias = float | Callable[[Floats], Floats]
STEPS = 400


@dataclass(frozen=True)
class Weibull:
    """The baseline with cumulative hazard ``rate * t**shape``. Shape 1 is the exponential."""

    rate: float
    shape: float = 1.0

    def __post_init__(self) -> None:
        check_number("rate", self.rate, 0)
        check_number("shape", self.shape, 0)

    def cumulative(self, t: Floats) -> Floats:
        return self.rate * t**self.shape

    def inverse(self, total: Floats) -> Floats:
        return (total / self.rate) ** (1 / self.shape)


@dataclass(frozen=True)
class Piecewise:
    """The baseline that is ``rates[0]`` up to ``cuts[0]``, and so on; the last rate has no end."""

    rates: Sequence[float]
    cuts: Sequence[float] = ()

    def __post_init__(self) -> None:
        ordered = (np.diff([0, *self.cuts]) > 0).all()
        if len(self.rates) != len(self.cuts) + 1 or not ordered or not min(self.rates) >= 0:
            raise BayesmiError(
                "Piecewise needs increasing cuts, and one more rate, each 0 or above."
            )

    def cumulative(self, t: Floats) -> Floats:
        starts = np.r_[0, self.cuts]
        widths = np.diff([*starts, np.inf])
        time_in_piece = np.clip(np.asarray(t)[..., None] - starts, 0, widths)
        return time_in_piece @ np.asarray(self.rates)

    def inverse(self, total: Floats) -> Floats:
        starts = np.r_[0.0, self.cuts]
        before = self.cumulative(starts)
        piece = np.searchsorted(before, total, side="right") - 1
        with np.errstate(divide="ignore"):
            return starts[piece] + (total - before[piece]) / np.asarray(self.rates)[piece]


@dataclass(frozen=True)
class Hazard:
    """h(t | x) = baseline(t) · exp(Σ_j effect_j(t) · x_j).

    ``effects`` maps columns to log hazard ratios: numbers, or functions of an array of times.
    """

    baseline: Weibull | Piecewise
    effects: Mapping[str, Effect] = field(default_factory=dict)

    def _steps(self, frame: pd.DataFrame, grid: Floats) -> Iterator[Floats]:
        """Each row's relative risk in each step of the grid, with effects taken at its middle."""
        x = np.zeros((len(frame), len(self.effects)))
        for j, name in enumerate(self.effects):
            column = get_column(frame, name)
            if not holds_numbers(column) or column.isna().any():
                raise BayesmiError(f"Column {name!r} must hold numbers, with no gaps.")
            x[:, j] = to_numbers(column)
        middle = (grid[:-1] + grid[1:]) / 2
        effects = np.zeros((len(middle), len(self.effects)))
        for j, effect in enumerate(self.effects.values()):
            effects[:, j] = effect(middle) if callable(effect) else effect
        return (np.exp(x @ row) for row in effects)

    def _draw(
        self, frame: pd.DataFrame, entry: Floats, end: float, rng: np.random.Generator
    ) -> Floats:
        varying = any(map(callable, self.effects.values()))
        if varying and end == math.inf:
            raise BayesmiError("A time-varying effect needs a finite end of follow-up: set end=.")
        # The event comes when the cumulative hazard since entry reaches an Exp(1) draw.
        needed = rng.standard_exponential(len(frame))
        time = np.full(len(frame), np.inf)
        grid = np.linspace(0, end, STEPS + 1) if varying else np.array([0, min(end, 1e100)])
        at_entry = self.baseline.cumulative(entry)
        steps = itertools.pairwise(self.baseline.cumulative(grid))
        for (low, high), risk in zip(steps, self._steps(frame, grid), strict=True):
            start = np.maximum(low, at_entry)
            gained = risk * np.maximum(high - start, 0)
            hit = np.flatnonzero((needed > 0) & (gained >= needed))
            time[hit] = self.baseline.inverse(start[hit] + needed[hit] / risk[hit])
            needed -= gained
        return time


def event_times(
    covariates: object,
    causes: Hazard | Sequence[Hazard],
    *,
    censoring: Hazard | None = None,
    end: float = math.inf,
    entry: str | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """The covariates with ``time`` and ``status`` added: 0 for censored, k for the k-th cause.

    Constant effects are exact. A time-varying effect is held constant in each of 400 equal steps
    up to ``end``.

    Parameters
    ----------
    censoring
        A hazard of dropping out, which may depend on covariates.
    end
        Everyone still at risk then is censored.
    entry
        A column of times before ``end``. Each row is drawn given that it reaches its entry.

    Examples
    --------
    >>> hazard = Hazard(Weibull(0.1, 1.5), {"x": lambda t: 1 - 0.2 * t})
    >>> list(event_times({"x": [0, 1, 1]}, hazard, end=10, seed=1))
    ['time', 'status', 'x']
    """
    frame = as_frame(covariates, "covariates")
    rng = np.random.default_rng(seed)
    start = np.zeros(len(frame)) if entry is None else to_numbers(get_column(frame, entry))
    if not ((start >= 0) & (start < end)).all():
        raise BayesmiError("end must be above 0, and every entry time from 0 to below end.")
    times = [hazard._draw(frame, start, end, rng) for hazard in _as_list(causes)]
    stop = np.full(len(frame), float(end))
    if censoring is not None:
        stop = np.minimum(stop, censoring._draw(frame, start, end, rng))
    outcome = {"time": np.min([stop, *times], axis=0), "status": np.argmin([stop, *times], axis=0)}
    rest = frame.drop(columns=list(outcome), errors="ignore")
    return pd.concat([pd.DataFrame(outcome, frame.index), rest], axis=1)


def true_incidence(covariates: object, causes: Hazard | Sequence[Hazard], time: float) -> Floats:
    """Each row's true cumulative incidence of each cause by ``time``: (rows, causes).

    Examples
    --------
    >>> true_incidence({"x": 0}, [Hazard(Weibull(1)), Hazard(Weibull(3))], 100).round(3)
    array([[0.25, 0.75]])
    """
    check_number("time", time, 0)
    frame = as_frame(covariates, "covariates")
    grid = time * np.linspace(0, 1, STEPS + 1) ** 2
    increments = []
    for hazard in _as_list(causes):
        risks = np.column_stack(list(hazard._steps(frame, grid)))
        increments.append(risks * np.diff(hazard.baseline.cumulative(grid)))
    states_at_time = state_probabilities(np.stack(increments, axis=1))[..., -1]
    return states_at_time[:, 1:]  # State 0 is being free of any event.


def _as_list(causes: Hazard | Sequence[Hazard]) -> Sequence[Hazard]:
    return [causes] if isinstance(causes, Hazard) else causes


def correlated_normals(rng: np.random.Generator, n: int, rho: float) -> tuple[Floats, Floats]:
    first, noise = rng.standard_normal((2, n))
    return first, rho * first + np.sqrt(1 - rho**2) * noise
