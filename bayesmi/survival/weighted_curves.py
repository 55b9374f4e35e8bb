"""Kaplan–Meier and Aalen–Johansen estimates under sampling weights and clusters.

The variance is the infinitesimal jackknife's, as in R's ``survfit(robust = TRUE)``: the sum over
units of the squared effect of that unit's weight on the estimate.
"""

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.data.outcome import Outcome
from bayesmi.data.risk_table import RiskTable, aalen_johansen
from bayesmi.design.sampling import Sampling


def curves_of(
    outcome: Outcome, sampling: Sampling, rows: Bools, times: Floats
) -> tuple[Floats, Floats]:
    """As :func:`aalen_johansen`, for any sampling."""
    if sampling.is_plain:
        return aalen_johansen(outcome, rows, times)
    table = RiskTable.build(outcome, sampling.weights, rows)
    states, unit = table.states, sampling.unit[rows]
    survival, incidence = states[0], states[1:]
    slopes = [np.zeros_like(table.hazards)]
    for direct, own in zip(np.eye(len(incidence)), incidence, strict=True):
        slopes.append(np.outer(direct, survival[:-1]) + own[1:] * table.odds)
    variances = [_variance(table, unit, p, a) for p, a in zip(states, slopes, strict=True)]
    place = np.searchsorted(table.times, times, side="right")
    return states[:, place], np.array(variances)[:, place]


def _variance(table: RiskTable, unit: Ints, state: Floats, a: Floats) -> Floats:
    """Of a state P at every time, given ∂P(t) / ∂hazard(s) = a(s) − P(t) · odds(s).

    A unit's effect at t is θ · φ(t), where φ is common to all, and θ changes only when one of its
    rows enters or leaves. A running sum of θθ′ thus gives every variance, in linear time.
    """
    (event_a, running_a), (event_b, running_b) = table.parts(a), table.parts(table.odds)
    phi = np.column_stack([np.ones(len(state)), -state, state * running_b - running_a])
    running = np.column_stack([running_a, running_b, np.ones(len(state))])
    at_events = np.column_stack([event_a, event_b, np.zeros(len(unit))])
    changes = np.vstack([running[table.enter], at_events - running[table.leave]])
    changes *= np.tile(table.weights, 2)[:, None]
    when = np.append(table.enter, table.leave)
    order = np.argsort(when, kind="stable")
    changes, when, owner = changes[order], when[order], np.tile(unit, 2)[order]
    after = pd.DataFrame(changes).groupby(owner).cumsum().to_numpy()
    before = after - changes
    squares = after[:, :, None] * after[:, None] - before[:, :, None] * before[:, None]
    totals = np.zeros((len(state), 3, 3))
    np.add.at(totals, when, squares)
    variance = np.einsum("ta,tab,tb->t", phi, np.cumsum(totals, axis=0), phi)
    return np.where((state > 0) & (state < 1), np.maximum(variance, 0), 0.0)
