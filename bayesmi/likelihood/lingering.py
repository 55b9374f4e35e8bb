"""Sums over rows that *linger* in the risk sets after they leave, as in a Fine–Gray model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Ints


class Band(NamedTuple):
    """Rows that linger up to slot ``stop``, in order of leaving.

    Row i has the weight Σ_j ``factors[i, j]`` · exp(−``rates[j]`` · ``hazard``(t)) at time t.
    """

    rows: Ints
    stop: int
    factors: Floats
    rates: Floats
    hazard: Callable[[Floats], Floats]


class Block(NamedTuple):
    """A band within one segment of slots, where w[s, i] = ``by_slot[s]`` · ``by_row[i]``."""

    rows: Ints
    slots: slice
    first: Ints  # Each row's first slot, counted from the segment's. These rise.
    by_row: Floats
    by_slot: Floats

    def over_rows(self, values: Floats) -> Floats:
        """For each slot, a forward running sum over the rows that have left."""
        count = np.searchsorted(self.first, np.arange(len(self.by_slot)), side="right")
        own, running = values[self.rows], np.zeros((len(self.rows) + 1, values.shape[1]))
        total = np.zeros((len(count), values.shape[1]))
        for by_row, by_slot in zip(self.by_row.T, self.by_slot.T, strict=True):
            np.cumsum(by_row[:, None] * own, axis=0, out=running[1:])
            total += by_slot[:, None] * running[count]
        return total

    def over_time(self, values: Floats) -> Floats:
        """For each row, a backward running sum over the slots that remain."""
        total = np.zeros((len(self.rows), values.shape[1]))
        for by_row, by_slot in zip(self.by_row.T, self.by_slot.T, strict=True):
            running = np.cumsum((by_slot[:, None] * values[self.slots])[::-1], axis=0)[::-1]
            total += by_row[:, None] * running[self.first]
        return total


def products(a: Floats, b: Floats) -> Floats:
    """Each column of a times each column of b."""
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)
