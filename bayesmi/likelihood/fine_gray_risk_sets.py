"""The risk sets of a Fine–Gray model, without expanding the rows.

A patient with a competing event at s stays at risk, with the weight exp(−r (A(t−) − A(s−))) at t,
where A is the cumulative hazard of censoring and r the patient's relative risk of it. Among
patients who share A and r, that is a factor of the row times a factor of the time, so running sums
serve. Where r varies, the weight is interpolated in log r between a few such _products.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.likelihood.censoring import Censoring, Steps
from bayesmi.likelihood.risk_sets import RiskSets, chebyshev_nodes

# Within a band log r spans at most 1, and this many nodes then give each weight to about 1e-9.
NODES = 10


class _Band(NamedTuple):
    """Rows that stay at risk up to slot ``stop``, in order of leaving.

    Row i has the weight Σ_j ``factors[i, j]`` · exp(−``rates[j]`` · ``hazard``(t)) at time t.
    """

    rows: Ints
    stop: int
    factors: Floats
    rates: Floats
    hazard: Callable[[Floats], Floats]


class _Block(NamedTuple):
    """A band within one segment of slots, where w[s, i] = ``by_slot[s]`` · ``by_row[i]``."""

    rows: Ints
    slots: slice
    first: Ints  # Each row's first slot, counted from the segment's. These rise.
    by_row: Floats
    by_slot: Floats


def _products(a: Floats, b: Floats) -> Floats:
    """Each column of a times each column of b."""
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)


@dataclass(frozen=True, eq=False)
class FineGrayRiskSets(RiskSets):
    bands: tuple[_Band, ...] = ()

    @classmethod
    def keeping(cls, risk: RiskSets, stratum: Ints, competing: Bools, censoring: Censoring) -> Self:
        """The risk sets, with the ``competing`` rows kept to the end of their stratum."""
        plain = {own.name: getattr(risk, own.name) for own in fields(risk)}
        return cls(**plain, bands=tuple(_bands(risk, stratum, competing, censoring)))

    def add_over_rows(self, sums: Floats, matrix: Floats, coef: Floats, values: Floats) -> Floats:
        """For each slot, a forward running sum over the rows that have left."""
        for block in self._blocks(matrix, coef):
            count = np.searchsorted(block.first, np.arange(len(block.by_slot)), side="right")
            own, running = values[block.rows], np.zeros((len(block.rows) + 1, values.shape[1]))
            for by_row, by_slot in zip(block.by_row.T, block.by_slot.T, strict=True):
                np.cumsum(by_row[:, None] * own, axis=0, out=running[1:])
                sums[block.slots] += by_slot[:, None] * running[count]
        return sums

    def add_over_time(self, sums: Floats, matrix: Floats, coef: Floats, values: Floats) -> Floats:
        """For each row, a backward running sum over the slots that remain."""
        for block in self._blocks(matrix, coef):
            total = np.zeros((len(block.rows), values.shape[1]))
            for by_row, by_slot in zip(block.by_row.T, block.by_slot.T, strict=True):
                running = np.cumsum((by_slot[:, None] * values[block.slots])[::-1], axis=0)[::-1]
                total += by_row[:, None] * running[block.first]
            sums[block.rows] += total
        return sums

    def _blocks(self, matrix: Floats, coef: Floats) -> Iterator[_Block]:
        """The competing rows' weights, built afresh each time to keep memory linear."""
        effects = self.design.effects(coef, self.interpolation.functions)
        effects = effects.reshape(len(self.segments), self.n_nodes, -1)
        for band in self.bands:
            left = self.leave[band.rows]
            low, high = np.searchsorted(self.bounds, [left[0], band.stop], side="right") - 1
            for slots, effect in zip(self.segments[low:high], effects[low:high], strict=True):
                count = np.searchsorted(left, slots.stop)
                rows = band.rows[:count]
                relative = np.exp(matrix[rows] @ effect.T)
                if self.offset is not None:
                    relative *= np.exp(self.offset[rows, None])
                if self.weight is not None:
                    relative *= self.weight[rows, None]
                uncensored = np.exp(-np.outer(band.hazard(self.time[slots]), band.rates))
                yield _Block(
                    rows,
                    slots,
                    first=np.maximum(left[:count] - slots.start, 0),
                    by_row=_products(band.factors[:count], relative),
                    by_slot=_products(uncensored, self.interpolation.weights[slots]),
                )


def _bands(
    risk: RiskSets, stratum: Ints, competing: Bools, censoring: Censoring
) -> Iterator[_Band]:
    stop = np.searchsorted(risk.stratum, stratum, side="right")
    rows = np.flatnonzero(competing & (risk.leave < stop))
    rows = rows[np.argsort(risk.leave[rows], kind="stable")]
    log_risk = np.log(censoring.relative)
    keys = [stratum[rows], censoring.stratum[rows], np.floor(log_risk[rows])]
    for places in pd.Series(rows).groupby(keys).indices.values():
        own = rows[places]
        steps: Steps = censoring.steps[censoring.stratum[own[0]]]
        nodes, shares = _interpolation(log_risk[own])
        rates = np.exp(nodes)
        factors = shares * np.exp(np.outer(steps.before(censoring.exit[own]), rates))
        yield _Band(own, int(stop[own[0]]), factors, rates, steps.before)


def _interpolation(x: Floats) -> tuple[Floats, Floats]:
    """Nodes, and each x's Lagrange weights on them. Few distinct values are their own nodes."""
    nodes = np.unique(x)
    if len(nodes) <= NODES:
        return nodes, np.equal.outer(x, nodes).astype(float)
    middle, half = (nodes[-1] + nodes[0]) / 2, (nodes[-1] - nodes[0]) / 2
    points, to_series = chebyshev_nodes(NODES)
    return middle + half * points, chebyshev.chebvander((x - middle) / half, NODES - 1) @ to_series
