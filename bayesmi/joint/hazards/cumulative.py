"""The cumulative hazard over the cells of time, when effects change from cell to cell.

    Σ_cells λ · time in the cell · exp(Σ_j β_j(cell) X_j)

``effects`` is (cells, j), ``x`` is (j, rows) and ``time`` is (cells, rows).
"""

from typing import cast

import jax
import jax.numpy as jnp

from bayesmi.arrays import Floats, Namespace
from bayesmi.joint.terms import product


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
