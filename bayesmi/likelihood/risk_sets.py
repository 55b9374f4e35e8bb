"""Sums over risk sets, in time and memory linear in the rows.

A *slot* is a distinct event time within a stratum. Every quantity of the Cox model is one of
two sums of the relative risks w[slot, row]: over the rows at risk in each slot, or over the
slots in which each row is at risk. With constant effects both are cumulative sums.

With time-varying effects w is smooth in time between knots. Slots are therefore cut into
*segments*, and within each w is interpolated from its values at a few Chebyshev nodes, which
brings the cumulative sums back. ``refined`` splits segments until the error is below
``tolerance``; a segment with no more slots than nodes is exact.
"""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy import sparse

from bayesmi.arrays import Bools, Floats, Ints, Values
from bayesmi.data.cohort import Cohort, refuse_incomplete_strata
from bayesmi.data.outcome import Outcome
from bayesmi.data.risk_table import find_slots
from bayesmi.formula.model_matrix import Design

# Up to this many, counting beats the cost of setting up a sparse product.
FEW_COLUMNS = 6


Positions: TypeAlias = NDArray[np.int32]
"""Flat positions in a table of (slot, node), with one column per node."""


class Chebyshev(NamedTuple):
    points: Floats  # The nodes, in (−1, 1).
    to_series: Floats  # From values at the nodes to the coefficients of the series.


class Interpolation(NamedTuple):
    functions: Floats  # The time functions at all nodes.
    weights: Floats  # Each slot's weights on its segment's nodes.


class Pairs(NamedTuple):
    """Every overlap of a row with a segment, in order of segment."""

    rows: Ints
    by_segment: list[slice]  # Each segment's range among the pairs.
    leaving: Positions  # Where each pair leaves.
    late: Ints  # The pairs that enter after their segment starts.
    entering: Positions  # Just before each late pair enters.


class _Part(NamedTuple):
    """Signed weights of ``rows``, which count in every slot of a segment up to ``cells``."""

    weights: Floats
    cells: Positions
    rows: Ints


@functools.cache
def chebyshev_nodes(nodes: int) -> Chebyshev:
    points = chebyshev.chebpts1(nodes)
    to_values = chebyshev.chebvander(points, nodes - 1)
    return Chebyshev(points, np.linalg.inv(to_values).astype(float))


def _pieces(design: Design, time: Floats, stratum: Ints) -> Ints:
    """The bounds of the runs of slots over which every function of time is smooth."""
    piece = [stratum]
    for basis in design.distinct_bases:
        piece.append(np.searchsorted(basis.knots, time))
        if basis.form == "log":
            piece.append(np.floor(np.log2(time)))
    return np.append(np.flatnonzero(np.diff(piece, prepend=-np.inf).any(axis=0)), len(time))


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Row i is at risk in slots ``enter[i] <= s < leave[i]``. ``events`` lists rows by slot."""

    design: Design
    time: Floats
    stratum: Ints
    enter: Ints
    leave: Ints
    events: Ints
    bounds: Ints
    nodes: int = 10
    tolerance: float = 1e-5
    weight: Floats | None = None  # of each row in the risk sets
    event_weight: Floats | None = None  # of each of ``events``; Efron's rule needs both or neither
    offset: Floats | None = None  # in each row's log hazard

    @classmethod
    def build(cls, design: Design, outcome: Outcome, event: Bools, stratum: Ints) -> "RiskSets":
        time, slot_stratum, enter, leave = find_slots(outcome, event, stratum)
        events = np.flatnonzero(event)
        events = events[np.argsort(leave[events], kind="stable")]
        bounds = _pieces(design, time, slot_stratum)
        return cls(design, time, slot_stratum, enter, leave, events, bounds)

    def with_design(self, design: Design) -> "RiskSets":
        """The same rows at risk, for another model."""
        return replace(self, design=design, bounds=_pieces(design, self.time, self.stratum))

    def with_offsets(self, values: Values) -> "RiskSets":
        """With the design's offsets, if it has any, in one data set."""
        return replace(self, offset=self.design.offset(values)) if self.design.offsets else self

    def weighted(self, weights: Floats) -> "RiskSets":
        """With sampling weights, scaled so that an event counts as one on average."""
        weights = weights / weights[self.events].mean()
        return replace(self, weight=weights, event_weight=weights[self.events])

    def take(self, rows: Ints) -> "RiskSets":
        """The same slots for other rows, for sums over time only."""
        return replace(self, enter=self.enter[rows], leave=self.leave[rows], events=rows[:0])

    @property
    def has_event(self) -> Bools:
        """By row."""
        return np.isin(np.arange(len(self.leave)), self.events)

    @functools.cached_property
    def event_slot(self) -> Ints:
        return self.leave[self.events] - 1

    @functools.cached_property
    def first_event(self) -> Ints:
        """Where each slot starts in ``events``."""
        return np.searchsorted(self.event_slot, np.arange(len(self.time)))

    @functools.cached_property
    def ties(self) -> Ints:
        return np.diff(self.first_event, append=len(self.events))

    @functools.cached_property
    def functions(self) -> Floats:
        return self.design.functions(self.time)

    @functools.cached_property
    def segments(self) -> list[slice]:
        return [slice(a, b) for a, b in itertools.pairwise(self.bounds)]

    @functools.cached_property
    def long_segments(self) -> list[slice]:
        """Those that need a running sum. Thousands of matched sets have one slot each."""
        return [segment for segment in self.segments if segment.stop - segment.start > 1]

    @functools.cached_property
    def n_nodes(self) -> int:
        smooth = any(basis.form != "step" for basis in self.design.distinct_bases)
        return self.nodes if smooth else 1

    @functools.cached_property
    def interpolation(self) -> Interpolation:
        if self.n_nodes == 1:
            return Interpolation(self.functions[self.bounds[:-1]], np.ones((len(self.time), 1)))
        points, to_series = chebyshev_nodes(self.nodes)
        nodes, weights = [], []
        for segment in self.segments:
            t = self.time[segment]
            if len(t) <= self.nodes:
                nodes.append(np.resize(t, self.nodes))
                weights.append(np.eye(len(t), self.nodes))
            else:
                middle, half = (t[-1] + t[0]) / 2, (t[-1] - t[0]) / 2
                nodes.append(middle + half * points)
                series = chebyshev.chebvander((t - middle) / half, self.nodes - 1)
                weights.append(series @ to_series)
        return Interpolation(self.design.functions(np.concatenate(nodes)), np.vstack(weights))

    @functools.cached_property
    def pairs(self) -> Pairs:
        live = np.flatnonzero(self.leave > self.enter)
        low = np.searchsorted(self.bounds, self.enter[live], side="right") - 1
        count = np.searchsorted(self.bounds, self.leave[live], side="left") - low
        segment = np.repeat(low + count - np.cumsum(count), count) + np.arange(count.sum())
        rows = np.repeat(live, count)
        # In order of leaving too, the sums run through their cells in turn.
        order = (
            np.lexsort([self.leave[rows], segment])
            if self.n_nodes > 1
            else np.argsort(segment, kind="stable")
        )
        rows, segment = rows[order], segment[order]
        edges = np.searchsorted(segment, np.arange(len(self.bounds)))
        late = np.flatnonzero(self.enter[rows] > self.bounds[segment])

        def cells(slots: Ints) -> Positions:
            return (slots[:, None] * self.n_nodes + np.arange(self.n_nodes)).astype(np.int32)

        return Pairs(
            rows=rows,
            by_segment=[slice(a, b) for a, b in itertools.pairwise(edges)],
            leaving=cells(np.minimum(self.leave[rows], self.bounds[segment + 1]) - 1),
            late=late,
            entering=cells(self.enter[rows[late]] - 1),
        )

    def add_over_rows(self, sums: Floats, matrix: Floats, coef: Floats, values: Floats) -> Floats:
        """The sums with any rows that count after they leave, as in a Fine–Gray model."""
        return sums

    def add_over_time(self, sums: Floats, matrix: Floats, coef: Floats, values: Floats) -> Floats:
        return sums

    def refined(self, weights: "RiskWeights") -> "RiskSets | None":
        """Finer segments, or None if these interpolate the given weights well enough."""
        if self.n_nodes == 1:
            return None
        to_last_term = chebyshev_nodes(self.nodes).to_series[-1]
        splits = []
        for segment, pairs in zip(self.segments, self.pairs.by_segment, strict=True):
            w = weights.at_nodes[pairs]
            # The series falls fast, so the error is far smaller than its last term.
            error = np.abs(w @ to_last_term).sum() / w.sum(axis=0).min()
            if segment.stop - segment.start > self.nodes and not error < self.tolerance:
                splits.append((segment.start + segment.stop) // 2)
        return replace(self, bounds=np.union1d(self.bounds, splits)) if splits else None


class RiskWeights:
    """The relative risks exp(x · β(t)) of a design matrix, and the two sums over them."""

    def __init__(
        self, risk: RiskSets, matrix: Floats, coef: Floats, offset: Floats | None = None
    ) -> None:
        self.risk, self.n_rows = risk, len(matrix)
        self._matrix, self._coef = matrix, coef
        pairs = risk.pairs
        rows, late = pairs.rows, pairs.late
        if risk.design.distinct_bases:
            effects = risk.design.effects(coef, risk.interpolation.functions)
            effects = effects.reshape(len(pairs.by_segment), risk.n_nodes, -1)
            eta = np.empty((len(rows), risk.n_nodes))
            for own, effect in zip(pairs.by_segment, effects, strict=True):
                np.matmul(matrix.take(rows[own], axis=0), effect.T, out=eta[own])
        else:
            eta = (matrix @ coef)[rows, None]
        for added in (offset, risk.offset):
            if added is not None:
                eta += added[rows, None]
        self.at_nodes = np.exp(eta, out=eta)
        if risk.weight is not None:
            self.at_nodes *= risk.weight[rows, None]
        # A row counts up to the cell where it leaves, less up to the cell before it enters.
        self._parts = [_Part(self.at_nodes, pairs.leaving, rows)]
        if len(late):
            self._parts.append(_Part(-self.at_nodes[late], pairs.entering, rows[late]))

    def _spread(self, w: Floats, cells: Positions) -> sparse.csc_array:
        """The weights as a matrix from pairs to (slot, node) cells."""
        pointers = np.arange(0, w.size + 1, self.risk.n_nodes, dtype=np.int32)
        shape = (len(self.risk.time) * self.risk.n_nodes, len(w))
        return sparse.csc_array((w.ravel(), cells.ravel(), pointers), shape=shape)

    def over_rows(self, values: Floats) -> Floats:
        """Σ_i w[s, i] values[i] over the rows at risk in each slot s."""
        risk, size = self.risk, len(self.risk.time)
        total = np.zeros((size * risk.n_nodes, values.shape[1]))
        for w, cells, rows in self._parts:
            if risk.n_nodes > 1 or values.shape[1] > FEW_COLUMNS:
                total += self._spread(w, cells) @ values.take(rows, axis=0)
            else:
                for out, column in zip(total.T, values.T, strict=True):
                    out += np.bincount(cells[:, 0], w[:, 0] * column[rows], size)
        by_slot = total.reshape(size, risk.n_nodes, -1)
        for segment in risk.long_segments:
            by_slot[segment] = np.cumsum(by_slot[segment][::-1], axis=0)[::-1]
        sums = np.einsum("sn,snc->sc", risk.interpolation.weights, by_slot)
        return risk.add_over_rows(sums, self._matrix, self._coef, values)

    def over_time(self, values: Floats) -> Floats:
        """Σ_s w[s, i] values[s] over the slots in which each row i is at risk."""
        risk = self.risk
        if not values.shape[1]:  # A selection may leave a model with no terms.
            return np.zeros((self.n_rows, 0))
        total = risk.interpolation.weights[:, :, None] * values[:, None, :]
        for segment in risk.long_segments:
            total[segment] = np.cumsum(total[segment], axis=0)
        total = total.reshape(-1, values.shape[1])
        result = np.zeros((values.shape[1], self.n_rows))
        for w, cells, rows in self._parts:
            if values.shape[1] > 1:
                sums = (self._spread(w, cells).T @ total).T
            else:
                sums = np.einsum("pn,pn->p", w, total.take(cells))[None]
            for out, column in zip(result, sums, strict=True):
                out += np.bincount(rows, column, self.n_rows)
        return risk.add_over_time(result.T, self._matrix, self._coef, values)


def risk_sets(cohort: Cohort, design: Design, event: Bools) -> RiskSets:
    refuse_incomplete_strata(cohort, design)
    return RiskSets.build(design, cohort.outcome, event, cohort.stratum(design))
