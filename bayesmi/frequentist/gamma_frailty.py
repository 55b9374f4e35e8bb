"""A draw of gamma frailties, which stand in for the strata of a matched cohort."""

import numpy as np
from scipy import special

from bayesmi.arrays import Floats

# Of the frailties. Their SD has a flat prior.
VARIANCES = np.linspace(0.02, 3, 150) ** 2


def draw_log_frailties(events: Floats, expected: Floats, rng: np.random.Generator) -> Floats:
    """Given each group's events, and its cumulative hazard at a frailty of 1.

    The variance θ is drawn with the frailties integrated out. Then each is Gamma(1 / θ + events),
    with the rate 1 / θ + expected.
    """
    shape = 1 / VARIANCES[:, None]
    counts, sizes = np.unique(events, return_counts=True)
    logs = (
        special.gammaln(shape + counts) - special.gammaln(shape) - counts * np.log(shape)
    ) @ sizes
    logs -= np.sum((shape + events) * np.log1p(expected / shape), axis=1)
    drawn = 1 / rng.choice(VARIANCES, p=special.softmax(logs))
    return np.log(np.maximum(rng.gamma(drawn + events, 1 / (drawn + expected)), 1e-12))
