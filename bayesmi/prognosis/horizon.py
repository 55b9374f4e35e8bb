"""Outcomes by a horizon τ, weighted by the inverse chance of being known (Graf et al., 1999).

G is the reverse Kaplan–Meier curve, in which events leave before tied censorings. A patient has the
weight 1 / G(T−) for any event by τ, 1 / G(τ) if followed beyond it, and otherwise 0. Each estimate
comes with every patient's first-order effect on it, which includes that through G.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.data.outcome import Outcome
from bayesmi.data.risk_table import RiskTable


class Influenced(NamedTuple):
    estimate: float
    influence: Floats  # of each patient


@dataclass(frozen=True, eq=False)
class Horizon:
    """Arrays have one element for each patient."""

    time: float
    exit: Floats  # as recorded
    event: Ints  # by the horizon: 0, or the number of the cause
    cause: int  # the number of the one that is predicted
    weights: Floats  # of the sampling
    units: Ints  # those who are independent have different numbers

    def take(self, rows: Ints | Bools) -> "Horizon":
        own = {name: getattr(self, name)[rows] for name in ("exit", "event", "weights", "units")}
        return replace(self, **own)

    @functools.cached_property
    def is_case(self) -> Bools:
        return self.event == self.cause

    @functools.cached_property
    def is_competing(self) -> Bools:
        return (self.event > 0) & ~self.is_case

    @functools.cached_property
    def is_followed(self) -> Bools:
        """Those known to be free of events at τ. Follow-up may have been cut there."""
        beyond, at = self.exit > self.time, (self.exit == self.time) & (self.event == 0)
        return beyond | at if at.sum() > beyond.sum() else beyond

    @functools.cached_property
    def outcome(self) -> Outcome:
        """Cut at τ, with the cause as 1 and any other as 2."""
        event, patients = self.is_case + 2 * self.is_competing, np.arange(len(self.exit))
        return Outcome(None, np.minimum(self.exit, self.time), event, (1, 2), patients)

    @functools.cached_property
    def order(self) -> Ints:
        """The rank of leaving: at one time events go first, and the followed go last of all."""
        rank = np.unique(self.outcome.exit, return_inverse=True)[1]
        return 2 * rank + (self.event == 0) + self.is_followed

    @functools.cached_property
    def censoring(self) -> RiskTable:
        """On the scale of ``order``."""
        lost = (self.event == 0) & ~self.is_followed
        reverse = Outcome(None, 1.0 * self.order, 1 * lost, (1,), self.outcome.patient)
        return RiskTable.build(reverse, self.weights)

    @functools.cached_property
    def inverse_chance(self) -> Floats:
        table = self.censoring
        chance, is_known = table.states[0, table.leave], table.event == 0
        return np.divide(1, chance, out=np.zeros(len(chance)), where=is_known)

    def through_censoring(self, slopes: Floats) -> Floats:
        """Each patient's effect through G, given the slopes in each log inverse chance."""
        table = self.censoring
        later = np.cumsum(np.bincount(table.leave, slopes, len(table.times) + 1)[::-1])[::-1]
        return table.influence(later[1:] * table.odds)

    def mean(self, x: Floats) -> Influenced:
        shares = self.weights / self.weights.sum()
        return Influenced(float(shares @ x), shares * (x - shares @ x))

    def mean_of_known(self, x: Floats) -> Influenced:
        """Of something that only an outcome by τ shows."""
        weighted = self.inverse_chance * x
        estimate, direct = self.mean(weighted)
        slopes = self.weights * weighted / self.weights.sum()
        return Influenced(estimate, direct + self.through_censoring(slopes))

    @functools.cached_property
    def observed(self) -> Influenced:
        """The risk by τ. It equals the Aalen–Johansen estimate."""
        return self.mean_of_known(1.0 * self.is_case)

    def variance(self, influence: Floats) -> float:
        return float(np.sum(np.bincount(self.units, influence) ** 2))

    def covariance(self, influences: Floats) -> Floats:
        """From (estimates, patients)."""
        by_unit = np.array([np.bincount(self.units, own) for own in influences])
        return by_unit @ by_unit.T
