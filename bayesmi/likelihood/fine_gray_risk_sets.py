"""The risk sets of a Fine–Gray model, without expanding the rows.

A patient with a competing event at s stays at risk, with the weight exp(−r (A(t−) − A(s−))) at t,
where A is the cumulative hazard of censoring and r the patient's relative risk of it. Among
patients who share A and r, that is a factor of the row times a factor of the time, so running sums
serve. Where r varies, the weight is interpolated in log r between a few such products.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.likelihood.censoring import Censoring, Steps
from bayesmi.likelihood.lingering import Band
from bayesmi.likelihood.risk_sets import RiskSets

# Within a band log r spans at most 1, and this many nodes then give each weight to about 1e-9.
NODES = 10


def with_competing(
    risk: RiskSets, stratum: Ints, competing: Bools, censoring: Censoring
) -> RiskSets:
    """The risk sets, with the ``competing`` rows kept to the end of their stratum."""
    return replace(risk, lingering=tuple(_bands(risk, stratum, competing, censoring)))


def _bands(risk: RiskSets, stratum: Ints, competing: Bools, censoring: Censoring) -> Iterator[Band]:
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
        yield Band(own, int(stop[own[0]]), factors, rates, steps.before)


def _interpolation(x: Floats) -> tuple[Floats, Floats]:
    """Nodes, and each x's Lagrange weights on them. Few distinct values are their own nodes."""
    nodes = np.unique(x)
    if len(nodes) <= NODES:
        return nodes, np.equal.outer(x, nodes).astype(float)
    middle, half = (nodes[-1] + nodes[0]) / 2, (nodes[-1] - nodes[0]) / 2
    points = chebyshev.chebpts1(NODES)
    to_series = np.linalg.inv(chebyshev.chebvander(points, NODES - 1))
    return middle + half * points, chebyshev.chebvander((x - middle) / half, NODES - 1) @ to_series
