"""Weights from a propensity score e, the chance of being treated given the confounders."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bayesmi.arrays import Bools, Floats
from bayesmi.data.cohort import Cohort
from bayesmi.design.sampling import Cite
from bayesmi.design.weights import Weighted

ESTIMANDS = {
    "ate": "all patients",
    "att": "the treated",
    "overlap": "those who could well have had either treatment",
}


def treatment_weights(estimand: str, treated: Bools, score: Floats, sampled: Floats) -> Floats:
    """Each patient's is h(e) over the chance of their own treatment, times that of any sampling."""
    chance = np.where(treated, score, 1 - score)
    if estimand == "ate":
        share = np.average(treated, weights=sampled)
        return sampled * np.where(treated, share, 1 - share) / chance
    return sampled * (score if estimand == "att" else score * (1 - score)) / chance


@dataclass(frozen=True)
class TreatmentWeights(Weighted):
    estimand: str

    def weighting(self, labels: Mapping[str, str]) -> str:
        return ", weighted by the propensity score"

    def describe_fit(self, cohort: Cohort, labels: Mapping[str, str], cite: Cite) -> Iterator[str]:
        yield (
            "The fit was weighted by the propensity score, for the marginal effect in "
            f"{ESTIMANDS[self.estimand]}. Standard errors take those weights as known."
        )
