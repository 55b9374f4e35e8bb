"""Each row's follow-up, as one hazard sees it: on that hazard's clock and in its cells.

The clock gives the joint model the Cox model's risk sets. With exact times a stratum's clock runs
only while someone in it is at risk, so no hazard accrues before its first entry. With grouped times
it jumps at each recorded time of an event, by the length of the interval that the time stands for:
the one since the stratum's previous such time.
"""

import weakref
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.joint.hazards.baseline import Baseline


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


class Timing(NamedTuple):
    """What a hazard's risk sets depend on."""

    number: int  # of its cause, from 1; 0 for censoring
    strata: tuple[str, ...]
    grouped: bool

    def events(self, cohort: Cohort) -> Bools:
        return cohort.outcome.event == self.number if self.number else cohort.outcome.dropout

    def ticks(self, cohort: Cohort) -> Bools:
        """The rows that end in this hazard's event, or in one that competes with it."""
        return cohort.outcome.event > 0 if self.number else cohort.outcome.dropout

    def clock(self, cohort: Cohort) -> Clock:
        known = _CLOCKS.setdefault(cohort, {})
        if self not in known:
            ticks = self.ticks(cohort) if self.grouped else None
            known[self] = Clock.build(cohort.outcome, cohort.stratum(self), ticks)
        return known[self]


_CLOCKS: weakref.WeakKeyDictionary[Cohort, dict[Timing, Clock]] = weakref.WeakKeyDictionary()


class Place(NamedTuple):
    """Where each row stands at some time."""

    cell: Ints  # in the flattened table (strata, cells)
    elapsed: Floats  # the time on the clock since that cell began


class FollowUp(NamedTuple):
    """With grouped times, a row that ends in an event is followed to the start of its interval."""

    event: Floats  # 1 if the row ends in this hazard's event
    exit: Place
    entry: Place | None  # None if every row starts at 0
    interval: Floats | None  # for grouped times: the length of that interval, or 0 with no event


def follow_up(timing: Timing, baseline: Baseline, cohort: Cohort, rows: Ints) -> FollowUp:
    outcome, clock, stratum = cohort.outcome, timing.clock(cohort), cohort.stratum(timing)[rows]
    edges, exit_ = cell_edges(baseline, clock), outcome.exit[rows]
    start, stop = entry_readings(clock, cohort, stratum, rows), clock.read(stratum, exit_)
    interval = None
    if timing.grouped:
        before = clock.read(stratum, exit_, before=True)
        interval = timing.ticks(cohort)[rows] * (stop - before)
        stop = np.where(_cut_short(timing, cohort)[rows], before, stop)

    def place(t: Floats, reading: Floats) -> Place:
        cell = baseline.cell(t)
        return Place(stratum * len(baseline.functions) + cell, reading - edges[stratum, cell])

    return FollowUp(
        event=1.0 * timing.events(cohort)[rows],
        exit=place(exit_, stop),
        entry=None if outcome.entry is None else place(outcome.entry[rows], start),
        interval=interval,
    )


def _cut_short(timing: Timing, cohort: Cohort) -> Bools:
    """The rows that were not at risk for the whole interval of their last time.

    As in the Cox model, censoring comes after the events of its interval. So a censored row was at
    risk of those throughout, and a row with an event never reached the risk of censoring.
    """
    outcome = cohort.outcome
    if timing.number:
        return outcome.event > 0
    return (outcome.event > 0) | outcome.dropout | (outcome.exit == outcome.exit.max())


def cell_edges(baseline: Baseline, clock: Clock) -> Floats:
    """The cells' edges on each stratum's clock: (strata, cells + 1)."""
    return np.pad(clock.table(baseline.edges[1:]), [(0, 0), (1, 0)])


def entry_readings(clock: Clock, cohort: Cohort, stratum: Ints, rows: Ints) -> Floats:
    entry = cohort.outcome.entry
    return np.zeros(len(rows)) if entry is None else clock.read(stratum, entry[rows])


def time_in_cells(edges: Floats, stratum: Ints, start: Floats, stop: Floats) -> Floats:
    """How long each row is at risk in each cell, from readings of the clock: (cells, rows)."""
    own = edges[stratum].T if len(edges) > 1 else edges.T
    return np.maximum(np.minimum(stop, own[1:]) - np.maximum(start, own[:-1]), 0)


def totals(timing: Timing, baseline: Baseline, cohort: Cohort) -> tuple[Floats, Floats]:
    """The events and the time at risk, each as (strata, cells)."""
    found = follow_up(timing, baseline, cohort, np.arange(len(cohort.outcome.exit)))
    widths, shape = np.diff(cell_edges(baseline, timing.clock(cohort))), baseline.index.shape

    def up_to(place: Place) -> Floats:
        """A row has had the whole of every cell before its own."""
        within = np.bincount(place.cell, place.elapsed, widths.size).reshape(shape)
        counts = np.bincount(place.cell, minlength=widths.size).reshape(shape)
        return within + widths * (counts.sum(axis=1, keepdims=True) - counts.cumsum(axis=1))

    exposure = up_to(found.exit)
    if found.entry is not None:
        # What is left of a cell in which nobody was at risk is only rounding.
        at_risk = exposure - up_to(found.entry)
        exposure = np.where(at_risk > 1e-12 * exposure, at_risk, 0.0)
    if found.interval is not None:
        # An event comes about halfway through its interval.
        exposure += np.bincount(found.exit.cell, found.interval / 2, exposure.size).reshape(shape)
    events = np.bincount(found.exit.cell, found.event, exposure.size).reshape(shape)
    return events.astype(float), exposure.astype(float)
