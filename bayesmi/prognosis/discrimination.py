"""Harrell's C, Uno's C and the AUC at a horizon, with competing risks as in Wolbers et al. (2014).

Each is the weighted share of pairs, a case and a comparator, in which the case has the higher risk.
Ties count half. Only patients of one fold are compared, since each fold has its own model.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.prognosis.horizon import Horizon, Influenced
from bayesmi.survival.cox.concordance import compare_ranks


class _Side(NamedTuple):
    """A case and a comparator are a pair if the case's key is the lower."""

    members: Bools
    key: Ints
    power: int  # of the inverse chance in a patient's weight


def discrimination(horizon: Horizon, risks: Floats, fold: Ints) -> dict[str, Influenced]:
    cases, order = horizon.is_case, horizon.order
    back, everyone, same = order.max() - order, np.ones(len(order), bool), np.zeros_like(order)

    def concordance(power: int) -> Iterator[tuple[_Side, _Side]]:
        """Those who outlast the case, and those who had a competing event before."""
        yield _Side(cases, order, 2 * power), _Side(everyone, order, 0)
        yield _Side(cases, back, power), _Side(horizon.is_competing, back + 1, power)

    auc = iter([(_Side(cases, same, 1), _Side(~cases, same + 1, 1))])
    kinds = {"harrell_c": concordance(0), "uno_c": concordance(1), "auc": auc}
    rank = np.unique(risks, return_inverse=True)[1]
    return {name: _share(horizon, rank, fold, pairs) for name, pairs in kinds.items()}


def _share(
    horizon: Horizon, rank: Ints, fold: Ints, pairs: Iterator[tuple[_Side, _Side]]
) -> Influenced:
    # Each patient's concordant less discordant pairs, and all pairs; and the same times its power.
    counts, powered = np.zeros((2, 2, len(rank)))
    for case, other in pairs:
        for own in np.unique(fold):
            i, j = (np.flatnonzero(side.members & (fold == own)) for side in (case, other))
            if not len(i) or not len(j):
                continue
            a = horizon.weights[i] * horizon.inverse_chance[i] ** case.power
            b = horizon.weights[j] * horizon.inverse_chance[j] ** other.power
            top = max(case.key.max(), other.key.max())
            of_cases = a * compare_ranks(top - other.key[j], rank[j], b, top - case.key[i], rank[i])
            of_others = b * compare_ranks(case.key[i], rank[i], a, other.key[j], rank[j])
            of_others[0] *= -1
            for rows, side, found in ((i, case, of_cases), (j, other, of_others)):
                counts[:, rows] += found
                powered[:, rows] += side.power * found
    net, total = counts.sum(axis=1)  # Each pair is counted twice.
    somers = net / total
    direct, slopes = ((own[0] - somers * own[1]) / total for own in (counts, powered))
    return Influenced((1 + somers) / 2, direct + horizon.through_censoring(slopes))
