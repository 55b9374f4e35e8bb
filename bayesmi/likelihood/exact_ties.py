"""Cox's exact partial likelihood for tied events, which is the conditional logistic likelihood.

For d events at one time the denominator is e_d, the sum of Π exp(η) over every d of those at risk.
It is built up a patient at a time (Gail, Lubin and Rubinstein, 1981), with the mean and covariance
of Σ x over those subsets. Breslow's rule has e_1^d in its place, so this is a correction to that.
"""

from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, repeated
from bayesmi.errors import BayesmiError
from bayesmi.likelihood.risk_sets import RiskSets

MOST_WORK = 3e8  # rows at risk × tied events × coefficients², over the tied times


class Correction(NamedTuple):
    """What to add to Breslow's log likelihood, score and information."""

    log_likelihood: float
    score: Floats
    information: Floats


def exact_correction(risk: RiskSets, matrix: Floats, eta: Floats) -> Correction:
    tied, size = np.flatnonzero(risk.ties > 1), matrix.shape[1]
    if not len(tied):
        return Correction(0.0, np.zeros(size), np.zeros((size, size)))
    first, last = np.searchsorted(tied, [risk.enter, risk.leave])
    ties, most = risk.ties[tied], int(risk.ties.max())
    if float(np.sum(last - first)) * most * max(size, 2) ** 2 > MOST_WORK:
        raise BayesmiError(
            f"ties='exact' would take too long with up to {most} events at one time among so many "
            "patients. It is meant for matched sets. Use 'efron'."
        )
    rows, within = repeated(last - first)
    slot = first[rows] + within
    rows, counts = rows[np.argsort(slot, kind="stable")], np.bincount(slot, minlength=len(tied))
    # The largest risk sets come first, so that those with a j-th patient are a slice.
    order = np.argsort(-counts, kind="stable")
    starts, counts, ties = (np.cumsum(counts) - counts)[order], counts[order], ties[order]

    log_sum = np.full((len(tied), most + 1), -np.inf)  # by the size of the subset
    log_sum[:, 0] = 0
    mean, covariance = np.zeros((*log_sum.shape, size)), np.zeros((*log_sum.shape, size, size))
    for j in range(counts[0]):
        n, k = np.count_nonzero(counts > j), min(j + 1, most)
        own, fewer, more = rows[starts[:n] + j], np.s_[:n, :k], np.s_[:n, 1 : k + 1]
        # A subset either has this patient or does not.
        with_patient = log_sum[fewer] + eta[own, None]
        log_sum[more] = np.logaddexp(log_sum[more], with_patient)
        share = np.exp(with_patient - log_sum[more])[..., None]
        apart = mean[fewer] + matrix[own, None] - mean[more]
        between = (1 - share[..., None]) * apart[..., None] * apart[..., None, :]
        covariance[more] += share[..., None] * (covariance[fewer] - covariance[more] + between)
        mean[more] += share * apart

    def beyond_breslow(x: Floats) -> Floats:
        return x[np.arange(len(tied)), ties].sum(axis=0) - np.tensordot(ties, x[:, 1], 1)

    log_likelihood = -float(beyond_breslow(log_sum))
    return Correction(log_likelihood, -beyond_breslow(mean), beyond_breslow(covariance))
