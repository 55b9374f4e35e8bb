"""Harrell's C-index."""

import numpy as np
from scipy import special

from bayesmi.arrays import Floats, Ints
from bayesmi.likelihood.risk_sets import RiskSets
from bayesmi.pooling.rubin import margin, pool_scalars
from bayesmi.survival.cox.fit import CauseFit


def pooled_concordance(fit: CauseFit, level: float) -> dict[str, float]:
    """C pooled on the logit scale, with its infinitesimal-jackknife variance in each data set."""
    c, variance = np.array([_concordance(fit, i) for i in range(fit.sets.m)]).T
    c = np.clip(c, 1e-12, 1 - 1e-12)
    logit = pool_scalars(special.logit(c), variance / (c * (1 - c)) ** 2, fit.rubin.df_complete)
    half = margin(logit.se, logit.df, level)
    estimate = special.expit(logit.estimate)
    return {
        "estimate": estimate,
        "se": logit.se * (estimate * (1 - estimate)),
        "lower": special.expit(logit.estimate - half),
        "upper": special.expit(logit.estimate + half),
    }


def _concordance(fit: CauseFit, i: int) -> tuple[float, float]:
    risk, design = fit.risk_in(i, fit.cohort_risk), fit.design
    weights = np.ones(len(risk.leave)) if risk.weight is None else risk.weight
    matrix = design.with_free_offsets().matrix(fit.sets.values(i))
    # A row is compared with the events of the slots it outlives; tied events are not compared.
    leave = risk.leave.copy()
    leave[risk.events] -= 1
    effects = design.effects(fit.rubin.estimates[i], risk.functions)
    effects = np.pad(effects, [(0, 0), (0, len(design.offsets))], constant_values=1.0)
    if design.distinct_bases:
        net, pairs = _count_directly(risk, leave, matrix, effects, weights)
    else:
        net, pairs = _count_by_rank(risk, leave, (matrix * effects[0]).sum(axis=1), weights)
    net, pairs = weights * net, weights * pairs
    total = pairs.sum() / 2 or 1.0
    somers = net.sum() / 2 / total
    influence = np.bincount(fit.sets.cohort.units.index, (net - somers * pairs) / (2 * total))
    return (1 + somers) / 2, float(influence @ influence)


def _count_directly(
    risk: RiskSets, leave: Ints, matrix: Floats, effects: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Per row: concordant minus discordant pairs, and all pairs, by the other row's weight."""
    net, pairs = np.zeros((2, len(leave)))
    for row, slot in zip(risk.events, risk.event_slot, strict=True):
        others = (risk.enter <= slot) & (slot < leave)
        sign = np.sign((matrix[row] - matrix[others]) @ effects[slot])
        net[others] += weights[row] * sign
        pairs[others] += weights[row]
        net[row] += weights[others] @ sign
        pairs[row] += weights[others].sum()
    return net, pairs


def _count_by_rank(
    risk: RiskSets, leave: Ints, score: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The same counts in O(n log² n), for a score that is constant in time."""
    _, rank = np.unique(score, return_inverse=True)
    slot, own = risk.event_slot, rank[risk.events]
    # Each row against the events that it outlives, where a lower score is concordant.
    events = slot, own, weights[risk.events]
    signs, pairs = compare_ranks(*events, leave, rank) - compare_ranks(*events, risk.enter, rank)
    net = -signs
    # Each event against the rows that have entered and not left, where a higher one is.
    entered = compare_ranks(risk.enter, rank, weights, slot + 1, own)
    left = compare_ranks(leave, rank, weights, slot + 1, own)
    event_signs, event_pairs = entered - left
    net[risk.events] += event_signs
    pairs[risk.events] += event_pairs
    return net, pairs


def compare_ranks(keys: Ints, ranks: Ints, weights: Floats, limits: Ints, probes: Ints) -> Floats:
    """Per (limit, probe), over points with key < limit: Σ w sign(probe − rank), and Σ w."""
    size = max(ranks.max(), probes.max()) + 1
    counts = np.zeros((2, len(limits)))
    for bit in range(int(limits.max()).bit_length()):
        # The keys below a limit are one aligned block for each bit that is set in it.
        codes = (keys >> bit) * size + ranks
        order = np.argsort(codes)
        below = np.append(0.0, np.cumsum(weights[order]))
        used = (limits >> bit) & 1 == 1
        block = ((limits[used] >> bit) - 1) * size
        probe = block + probes[used]
        edges = np.searchsorted(codes[order], [block, probe, probe + 1, block + size])
        start, low, high, stop = below[edges]
        counts[:, used] += [(low - start) - (stop - high), stop - start]
    return counts
