"""The piecewise-constant baseline hazard λ, its time grid, and the cumulative hazard over that.

When effects change between cells, that is Σ_cells λ · time in the cell · exp(Σ_j β_j(cell) X_j).
There ``effects`` is (cells, j), ``x`` is (j, rows) and ``time`` is (cells, rows).
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from bayesmi.arrays import Floats, Ints, Namespace
from bayesmi.formula.model_matrix import Design
from bayesmi.joint.pytrees import pytree
from bayesmi.joint.terms import pick, product

LEAST_EVENTS = 5


class Place(NamedTuple):
    """Where each row stands at some time."""

    cell: Ints  # in the flattened table (strata, cells)
    elapsed: Floats  # the time on the clock since that cell began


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

    def at(
        self, log_rate: Floats, widths: Floats, place: Place, xp: Namespace
    ) -> tuple[Floats, Floats]:
        """log λ at each row's place, and ∫ λ up to it: the cells before, and a part of its own."""
        log_rates = self.log_rates(log_rate)
        whole_cells = xp.exp(log_rates) * widths
        # The triangle of ones adds up the cells before each.
        before = whole_cells @ np.tri(log_rates.shape[-1], k=-1).T
        own = pick(log_rates.ravel(), place.cell)
        return own, pick(before.ravel(), place.cell) + xp.exp(own) * place.elapsed

    def log_rates(self, log_rate: Floats) -> Floats:
        """log λ as (strata, cells). Where λ is 0 it is so low that its exponential is too."""
        return pick(log_rate, self.index.clip(0)) - 1000.0 * (self.index < 0)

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


def exposures(effects: Floats, x: Floats, time: Floats, xp: Namespace) -> Floats:
    """Each term of the sum but for its λ: (cells, rows)."""
    if xp is jnp and len(x) == 1:
        return time * xp.exp(effects * x)  # XLA makes one pass of this, but two of a product.
    return time * xp.exp(effects @ x)


def cell_sum(rates: Floats, effects: Floats, x: Floats, time: Floats, xp: Namespace) -> Floats:
    if xp is jnp:
        return _cell_sum(rates, effects, x, time)
    return rates @ exposures(effects, x, time, xp)


@jax.custom_jvp
def _cell_sum(rates: Floats, effects: Floats, x: Floats, time: Floats) -> Floats:
    return rates @ exposures(effects, x, time, jnp)


@_cell_sum.defjvp
def _with_change(point: tuple[Floats, ...], change: tuple[Floats, ...]) -> tuple[Floats, Floats]:
    """The derivative, from products with one array of (cells, rows). JAX's own would make four.

    ``time`` is data, and does not change.
    """
    (rates, effects, x, time), (of_rates, of_effects, of_x, _) = point, change
    each = exposures(effects, x, time, jnp)

    def sums_with(first: Floats, others: Floats) -> Floats:
        return product(cast(Floats, jnp.vstack([first, rates * others.T])), each, jnp)

    sums, changes = sums_with(rates, effects), sums_with(of_rates, of_effects)
    return sums[0], changes[0] + (changes[1:] * x + sums[1:] * of_x).sum(axis=0)
