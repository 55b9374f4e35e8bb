"""Who is at risk at each event, and the Nelson–Aalen hazard. Every curve and fit starts here."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.data.outcome import Outcome


class Slots(NamedTuple):
    """The distinct event times within each stratum. Row i is at risk at ``enter[i]:leave[i]``."""

    time: Floats
    stratum: Ints
    enter: Ints
    leave: Ints


def find_slots(outcome: Outcome, event: Bools, stratum: Ints | int) -> Slots:
    times = np.unique(outcome.exit[event])

    def key(t: Floats) -> Ints:
        return stratum * (len(times) + 1) + np.searchsorted(times, t, side="right")

    last = key(outcome.exit)
    slots = np.unique(last[event])
    first = key(np.full(len(last), -1.0) if outcome.entry is None else outcome.entry)
    enter, leave = np.searchsorted(slots, [first, last], side="right")
    slot_stratum, rank = np.divmod(slots, len(times) + 1)
    return Slots(times[rank - 1], slot_stratum, enter, leave)


@dataclass(frozen=True, eq=False)
class RiskTable:
    """Each cause's hazard d / n in each slot, and the numbers at risk n."""

    times: Floats
    hazards: Floats  # (causes, times)
    at_risk: Floats
    enter: Ints
    leave: Ints
    event: Ints
    weights: Floats

    @classmethod
    def build(
        cls, outcome: Outcome, weights: Floats | None = None, stratum: Ints | int = 0
    ) -> "RiskTable":
        """With strata it gives hazards, but no curves."""
        weights, event = np.ones(len(outcome.exit)) if weights is None else weights, outcome.event
        times, _, enter, leave = find_slots(outcome, event > 0, stratum)
        size = len(times) + 1
        net = np.bincount(leave, weights, size) - np.bincount(enter, weights, size)
        at_risk = np.cumsum(net[::-1])[::-1][1:]
        causes = range(1, len(outcome.causes) + 1)
        counts = np.array([np.bincount(leave, weights * (event == k), size)[1:] for k in causes])
        return cls(times, counts / at_risk, at_risk, enter, leave, event, weights)

    def nelson_aalen(self, times: Floats) -> Floats:
        """Each cause's cumulative hazard: (causes, times)."""
        return running_total(self.hazards, self.times, times)

    def accrued(self, jumps: Floats) -> Floats:
        """Each row's total of (columns, slots) over the slots at which it is at risk."""
        totals = np.pad(jumps.cumsum(axis=-1), [(0, 0), (1, 0)])
        return totals[:, self.leave] - totals[:, self.enter]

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


def running_total(jumps: Floats, grid: Floats, times: Floats) -> Floats:
    """The sum, along the last axis, of the jumps at or before each time."""
    totals = np.concatenate([np.zeros((*jumps.shape[:-1], 1)), jumps.cumsum(axis=-1)], axis=-1)
    return totals[..., np.searchsorted(grid, times, side="right")]
