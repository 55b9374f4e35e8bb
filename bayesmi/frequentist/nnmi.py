"""Nearest-neighbour multiple imputation (Hsu and Yu, 2019, section 3)."""

from collections.abc import Sequence

import numpy as np
from scipy import spatial

from bayesmi.arrays import Floats, Ints, Values
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, check_count
from bayesmi.frequentist.chained import Imputed, Streams
from bayesmi.frequentist.working_models import COVARIATE_MODEL, MISSING_MODEL, WorkingModels


def nnmi(
    cohort: Cohort,
    streams: Streams,
    *,
    neighbours: int = 5,
    weights: tuple[float, float] = (0.8, 0.2),
    covariate_model: Sequence[str] = COVARIATE_MODEL,
    missing_model: Sequence[str] = MISSING_MODEL,
) -> Imputed:
    """In each bootstrap sample, donors are nearest in the working models' standardised scores."""
    check_count("neighbours", neighbours)
    if np.shape(weights) != (2,) or min(weights) < 0 or not np.isclose(sum(weights), 1):
        raise BayesmiError(f"weights must be two shares that sum to 1, not {weights!r}.")
    if not cohort.gaps:
        return Imputed([{} for _ in streams], None)
    models = WorkingModels(cohort, "NNMI", covariate_model, missing_model)
    covariate_weight, missing_weight = weights
    fills: list[Values] = []
    for stream in streams:
        sample = models.resample(stream)
        eta, _, logit = models.scores(sample)
        scores = np.vstack([eta, logit])
        share = np.append(np.full(len(eta), covariate_weight / len(eta)), missing_weight)
        spread = np.maximum(scores[:, sample].std(axis=1), 1e-12)
        scores *= (np.sqrt(share) / spread)[:, None]
        pool = sample[models.seen[sample]]
        chosen = draw_donors(scores[:, pool], scores[:, ~models.seen], neighbours, stream)
        fills.append({models.variable.name: models.values[pool[chosen]]})
    return Imputed(fills, None)


def draw_donors(donors: Floats, takers: Floats, count: int, rng: np.random.Generator) -> Ints:
    """For each column of ``takers``, one of the ``count`` nearest columns of ``donors``.

    Donors with equal scores are equally likely, however many there are.
    """
    order = np.lexsort(donors)
    ordered = donors[:, order]
    ranks = list(range(1, min(count, len(order)) + 1))
    _, nearest = spatial.cKDTree(ordered.T).query(takers.T, ranks)
    chosen = nearest[np.arange(len(nearest)), rng.integers(len(ranks), size=len(nearest))]
    starts = np.flatnonzero(np.r_[True, np.diff(ordered).any(axis=0), True])
    tie = np.searchsorted(starts, chosen, side="right")
    return order[rng.integers(starts[tie - 1], starts[tie])]
