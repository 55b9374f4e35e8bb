"""One cause's hazard in a risk model: h₀(t) · exp(level + slope · β(t) · (x − centre))."""

import functools
from dataclasses import dataclass

import numpy as np

from bayesmi.arrays import Floats, Ints, Values
from bayesmi.errors import BayesmiError, listed
from bayesmi.formula.model_matrix import Design

SLOPES = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5)
"""h₀ is estimated at each, so that a model can be shrunk without its patients."""


@dataclass(frozen=True, eq=False)
class Equation:
    design: Design
    fitted: Floats  # β
    centre: Floats  # of each column
    strata: Floats  # (strata, their variables): the values that make each
    ends: Floats  # of each stratum's follow-up
    times: Floats  # rising from 0
    jumps: Floats  # (SLOPES, strata, times): what h₀ accrues since the time before
    slope: float = 1.0
    level: float = 0.0
    offset_slope: float = 1.0

    @property
    def coef(self) -> Floats:
        return self.slope * self.fitted

    @functools.cached_property
    def _own_jumps(self) -> Floats:
        """Those at this slope: a cubic in the logarithms at the four nearest."""
        slope = np.clip(self.slope, SLOPES[0], SLOPES[-1])
        first = np.clip(np.searchsorted(SLOPES, slope) - 2, 0, len(SLOPES) - 4)
        nodes = np.array(SLOPES[first : first + 4]) - slope
        weights = np.linalg.inv(np.vander(nodes))[-1]
        logs = np.log(np.maximum(self.jumps[first : first + 4], 1e-300))
        return np.exp(self.level + np.tensordot(weights, logs, 1)) * (self.jumps[0] > 0)

    def cumulative(self, times: Floats) -> Floats:
        """H₀ as (strata, times), by straight lines between its own times."""
        totals = self._own_jumps.cumsum(axis=-1)
        return np.array([np.interp(times, self.times, own) for own in totals])

    def functions(self, steps: Floats) -> Floats:
        """Each function of time's mean over the hazard that accrues in each step."""
        # Nothing accrues at 0 if there is a logarithm.
        at_times = self.design.functions(np.maximum(self.times, 1e-9 * self.times[1]))
        step = np.searchsorted(steps, self.times).clip(max=len(steps) - 1)
        weights = self.jumps[0].sum(axis=0) + 1e-100
        sums = [np.bincount(step, weights * own, len(steps)) for own in at_times.T]
        return np.column_stack(sums) / np.bincount(step, weights, len(steps))[:, None]

    def stratum(self, values: Values) -> Ints:
        names, n = self.design.strata, len(next(iter(values.values())))
        if not names:
            return np.zeros(n, int)
        both = np.vstack([self.strata, np.column_stack([values[name] for name in names])])
        _, first, place = np.unique(both, axis=0, return_index=True, return_inverse=True)
        found = first[place.ravel()][-n:]
        if (found >= len(self.strata)).any():
            raise BayesmiError(f"The data have a missing or unseen stratum of {listed(names)}.")
        return found

    def ratios(self, values: Values, steps: Floats) -> Floats:
        """exp(LP), as (rows, steps); or as (rows, 1) if no effect changes."""
        design, x = self.design, self.design.matrix(values) - self.centre
        effects = self.coef[None]
        if design.distinct_bases:
            effects = design.effects(self.coef, self.functions(steps))
        # Summed column by column, a row's result is the same in any batch, to the last digit.
        varies = np.ptp(effects, axis=0) > 0
        offset = design.offset(values)
        lp = np.zeros((len(x), 1)) if offset is None else self.offset_slope * offset[:, None]
        for j in np.argsort(varies, kind="stable"):
            lp = lp + x[:, j, None] * (effects[:, j] if varies[j] else effects[0, j])
        return np.exp(np.minimum(lp, 300))
