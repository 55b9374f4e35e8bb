"""Nelson–Aalen, Kaplan–Meier and Aalen–Johansen estimates."""

import functools
from dataclasses import dataclass

import numpy as np

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.data.outcome import Outcome


@dataclass(frozen=True, eq=False)
class RiskTable:
    """The distinct event times, each cause's hazard d / n at each, and the numbers at risk n.

    Row i is at risk at ``times[enter[i]:leave[i]]``.
    """

    times: Floats
    hazards: Floats  # (causes, times)
    at_risk: Floats
    enter: Ints
    leave: Ints
    event: Ints
    weights: Floats

    @classmethod
    def build(
        cls, outcome: Outcome, weights: Floats | None = None, rows: Bools | slice = slice(None)
    ) -> "RiskTable":
        weights = np.ones(len(outcome.exit)) if weights is None else weights
        exit_, event, weights = outcome.exit[rows], outcome.event[rows], weights[rows]
        times = np.unique(exit_[event > 0])
        leave = np.searchsorted(times, exit_, side="right")
        enter = np.zeros_like(leave)
        if outcome.entry is not None:
            enter = np.searchsorted(times, outcome.entry[rows], side="right")
        size = len(times) + 1
        net = np.bincount(leave, weights, size) - np.bincount(enter, weights, size)
        at_risk = np.cumsum(net[::-1])[::-1][1:]
        causes = range(1, len(outcome.causes) + 1)
        counts = np.array([np.bincount(leave, weights * (event == k), size)[1:] for k in causes])
        return cls(times, counts / at_risk, at_risk, enter, leave, event, weights)

    @property
    def staying(self) -> Floats:
        """1 − the hazard of any event, and exactly 0 where everyone has one."""
        share = 1 - self.hazards.sum(axis=0)
        return np.where(share > 1e-12, share, 0.0)

    @property
    def odds(self) -> Floats:
        """1 / ``staying``, or 0 where no later estimate depends on it."""
        return np.divide(1, self.staying, out=np.zeros(len(self.times)), where=self.staying > 0)

    @functools.cached_property
    def states(self) -> Floats:
        """Event-free survival then each cause's incidence, at time 0 and after each event time."""
        survival = np.append(1.0, np.cumprod(self.staying))
        incidence = np.cumsum(survival[:-1] * self.hazards, axis=1)
        return np.vstack([survival, np.pad(incidence, [(0, 0), (1, 0)])])

    def states_at(self, times: Floats) -> Floats:
        return self.states[:, np.searchsorted(self.times, times, side="right")]

    def parts(self, slopes: Floats) -> tuple[Floats, Floats]:
        """For Σ slopes · hazards: each row's effect through its event, and that of being at risk.

        The latter is a running total over the times, from 0, for a row of weight 1.
        """
        per_patient = np.broadcast_to(slopes, self.hazards.shape) / self.at_risk
        at_events = np.pad(per_patient, [(1, 0), (1, 0)])[self.event, self.leave]
        return at_events, np.append(0.0, np.cumsum((per_patient * self.hazards).sum(axis=0)))

    def influence(self, slopes: Floats) -> Floats:
        """Each row's effect on Σ slopes · hazards."""
        at_events, running = self.parts(slopes)
        return self.weights * (at_events - running[self.leave] + running[self.enter])


def number_at_risk(outcome: Outcome, rows: Bools | slice, times: Floats) -> Ints:
    """How many of the rows have entry < t ≤ exit. Those who enter at 0 count at time 0 too."""
    left = np.searchsorted(np.sort(outcome.exit[rows]), times)
    if outcome.entry is None:
        return len(outcome.exit[rows]) - left
    entry = outcome.entry[rows]
    return np.searchsorted(np.sort(np.where(entry == 0, -1.0, entry)), times) - left
