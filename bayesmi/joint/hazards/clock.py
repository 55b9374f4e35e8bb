"""The time over which a hazard accrues. It gives the joint model the Cox model's risk sets.

With exact times a stratum's clock runs only while someone in it is at risk, so no hazard accrues
before its first entry. With grouped times it jumps at each recorded time of an event, by the length
of the interval that the time stands for: the one since the stratum's previous such time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.data.outcome import Outcome


class _Dial(NamedTuple):
    """One stratum's readings at increasing times. The first reading is 0."""

    times: Floats
    readings: Floats


@dataclass(frozen=True, eq=False)
class Clock:
    dials: list[_Dial]
    grouped: bool

    @classmethod
    def build(cls, outcome: Outcome, stratum: Ints, ticks: Bools | None) -> "Clock":
        """``ticks`` marks the rows whose grouped times move the clock; None if times are exact."""
        dials = []
        for s in range(stratum.max() + 1):
            rows = stratum == s
            if ticks is None:
                dials.append(_running(outcome.start[rows], outcome.exit[rows], outcome.exit.max()))
            else:
                dials.append(_jumping(outcome.start[rows].min(), outcome.exit[rows & ticks]))
        return cls(dials, grouped=ticks is not None)

    def read(self, stratum: Ints, t: Floats, *, before: bool = False) -> Floats:
        """Each row's reading at its time; or just ``before`` any jump at that time."""
        readings = np.zeros(len(t))
        for s in np.unique(stratum):
            readings[stratum == s] = self._read(self.dials[s], t[stratum == s], before)
        return readings

    def table(self, t: Floats) -> Floats:
        """Every stratum's reading at each time: (strata, times)."""
        return np.array([self._read(dial, t, False) for dial in self.dials])

    def _read(self, dial: _Dial, t: Floats, before: bool) -> Floats:
        if self.grouped:
            return dial.readings[np.searchsorted(dial.times[1:], t, "left" if before else "right")]
        return np.interp(t, dial.times, dial.readings)

    def time_of(self, stratum: Ints, reading: Floats) -> tuple[Floats, Floats]:
        """When each row's clock reaches a reading, and that time as it would be recorded.

        Both are infinite if it never does.
        """
        exact, recorded = np.zeros((2, len(reading)))
        for s in np.unique(stratum):
            (times, readings), own = self.dials[s], stratum == s
            exact[own] = np.interp(reading[own], readings, times, right=np.inf)
            recorded[own] = np.append(times[1:], np.inf)[
                np.searchsorted(readings[1:], reading[own])
            ]
        return exact, recorded if self.grouped else exact


def _running(start: Floats, stop: Floats, end: float) -> _Dial:
    """A clock that stops until the first entry, and whenever nobody is at risk before another."""
    order = np.argsort(start)
    entry, reach = start[order], np.r_[0.0, np.maximum.accumulate(stop[order])[:-1]]
    pauses = entry > reach
    times = np.r_[0.0, np.column_stack([reach[pauses], entry[pauses]]).ravel(), end]
    # The stretches between these times are running and stopped by turns.
    runs = np.arange(len(times) - 1) % 2 == 0
    return _Dial(times, np.r_[0.0, np.cumsum(np.diff(times) * runs)])


def _jumping(first_entry: float, ticks: Floats) -> _Dial:
    """A time of 0 names the first interval, which is taken to be as long as the second."""
    times = np.unique(ticks)
    origin = first_entry
    if len(times) and times[0] == 0:
        origin = -times[1] if len(times) > 1 else -1.0
    return _Dial(np.r_[origin, times], np.r_[0.0, times - origin])
