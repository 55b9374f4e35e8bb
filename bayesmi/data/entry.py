"""What a patient's time of entry says about that patient's covariates."""

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.data.outcome import Outcome


def entry_terms(outcome: Outcome) -> dict[str, Floats]:
    """Standardised predictors, by patient, for the covariate models.

    Late entrants have survived a selection that grows with the hazard they have outlived.
    """
    entry = outcome.start[outcome.first]
    if np.ptp(entry) == 0:
        return {}
    times = np.sort(outcome.exit[outcome.event > 0])
    entered = np.searchsorted(np.sort(outcome.start), times)
    at_risk = entered - np.searchsorted(np.sort(outcome.exit), times)
    outlived = np.r_[0, np.cumsum(1 / at_risk)][np.searchsorted(times, entry, side="right")]
    terms = {"entry time": entry, "hazard before entry": outlived}
    return {name: (x - x.mean()) / x.std() for name, x in terms.items() if np.ptp(x) > 0}
