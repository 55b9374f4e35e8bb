"""The piecewise-constant baseline hazard λ, and its time grid."""

import numpy as np

from bayesmi.arrays import Floats, Ints
from bayesmi.formula.model_matrix import Design
from bayesmi.joint.pytrees import pytree

LEAST_EVENTS = 5


@pytree
class Baseline:
    """Cell j is (edges[j], edges[j + 1]], and the whole hazard is constant within it.

    ``index[stratum, cell]`` is a place in the site ``log_rate``. Neighbouring cells share a rate
    until it has ``LEAST_EVENTS`` events. A stratum with no events has index −1 and hazard 0, as
    in the Cox model.
    """

    edges: Floats
    index: Ints
    functions: Floats  # (cells, functions of time): their means over each cell's events

    @property
    def own_rates(self) -> Ints:
        return np.unique(self.index[self.index >= 0])

    def cell(self, t: Floats) -> Ints:
        return _cell(self.edges, t)

    def rates(self, log_rate: Floats) -> Floats:
        """λ as (..., strata, cells)."""
        return np.exp(log_rate[..., self.index]) * (self.index >= 0)

    def padded(self, n_cells: int) -> "Baseline":
        """The same hazard, with empty cells at its end."""
        spare = (0, n_cells - len(self.functions))
        return Baseline(
            np.pad(self.edges, spare, mode="edge"),
            np.pad(self.index, [(0, 0), spare], constant_values=-1),
            np.pad(self.functions, [spare, (0, 0)]),
        )


def step_times(design: Design) -> list[float]:
    return sorted({t for b in design.distinct_bases if b.form == "step" for t in b.knots})


def build_grid(
    design: Design,
    times: Floats,
    end: float,
    n_strata: int,
    intervals: int,
    grouped: bool,
    further: Floats,
) -> Baseline:
    """Cut time at quantiles of the events' ``times``, and at ``further`` ones."""
    cuts = np.quantile(times, np.arange(1, intervals) / intervals, method="inverted_cdf")
    cuts = _grouped_cuts(times, cuts, intervals) if grouped else np.r_[cuts[cuts > 0], further]
    # Cuts are event times below the last, so that they are distinct and every cell has an event.
    steps = [step for step in step_times(design) if step > 0 or grouped]
    edges = np.r_[0.0, np.union1d(cuts[cuts < times.max()], steps), end]
    functions = cell_means(design, edges, times)
    return Baseline(edges, np.full((n_strata, len(functions)), -1), functions)


def cell_means(design: Design, edges: Floats, times: Floats) -> Floats:
    """Each function of time's mean over each cell's events; or at its middle, if it has none."""
    functions = design.functions((edges[:-1] + edges[1:]) / 2)
    cell, at_events = _cell(edges, times), design.functions(times)
    for j in np.unique(cell):
        functions[j] = at_events[cell == j].mean(axis=0)
    return functions


def _cell(edges: Floats, t: Floats) -> Ints:
    return np.searchsorted(edges[1:-1], t, side="left")


def _grouped_cuts(times: Floats, quantiles: Floats, intervals: int) -> Floats:
    """Recorded intervals may differ in length and in hazard, so large ones get a cell each."""
    distinct, counts = np.unique(times, return_counts=True)
    if len(distinct) <= intervals:
        return distinct
    # A time that holds two quantiles frees a cut for its own start.
    large = counts[1:] >= 2 * len(times) / intervals
    return np.r_[quantiles, distinct[:-1][large], distinct[distinct == 0]]


def share_rates(events: Floats, exposure: Floats, first_rate: int, least: Ints) -> Ints:
    """Start a new rate at cell j if the last has ``least[j]`` events, and enough remain for it."""
    index, rate = np.full(events.shape, -1), first_rate
    for s in np.flatnonzero(events.any(axis=1) & exposure.any(axis=1)):
        held = 0
        for j in range(events.shape[1]):
            remain = events[s, j:].sum() >= LEAST_EVENTS and exposure[s, j:].any()
            if held >= least[j] and remain:
                rate, held = rate + 1, 0
            index[s, j] = rate
            held += events[s, j]
        rate += 1
    return index
