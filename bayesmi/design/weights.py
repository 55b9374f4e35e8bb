"""A sample in which each row has a known weight: one over its chance of being sampled."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from bayesmi.arrays import Floats
from bayesmi.columns.frame import numeric_column, refuse_rows
from bayesmi.data.cohort import Cohort
from bayesmi.design.combinations import Feature, Features
from bayesmi.design.sampling import Cite, Sampling
from bayesmi.errors import ImputationWarning, warn

# Weights count as known to an imputation if its covariates leave this share of their variance.
UNEXPLAINED = 0.05


@dataclass(frozen=True)
class Weighted(Sampling):
    column: str

    is_sample = True

    @property
    def columns(self) -> list[str]:
        return [self.column]

    @property
    def features(self) -> Features:
        return {Feature.WEIGHTS: f"weights={self.column!r}"}

    def weights(self, cohort: Cohort) -> Floats:
        weights, what = numeric_column(cohort.frame, self.column), f"The weight {self.column!r}"
        advice = "Each row needs one over its chance of being sampled. Remove any that was not."
        refuse_rows(cohort.frame, np.isnan(weights), f"{what} is missing", advice)
        refuse_rows(cohort.frame, np.isinf(weights), f"{what} is infinite", advice)
        refuse_rows(cohort.frame, weights <= 0, f"{what} is 0 or less", advice)
        return weights

    def warn_if_unforeseen(self, cohort: Cohort, theirs: Sampling, filled: Collection[str]) -> None:
        """Imputations that took a sample for a cohort are right only given what chose it."""
        if not theirs.columns and not self._are_fixed_by_covariates(cohort, filled):
            warn(
                f"The imputation did not know of the weights {self.column!r}, which can bias this "
                "analysis. Name the columns that the sampling depended on in auxiliary=; and if it "
                f"depended on the outcome, impute with weights={self.column!r} as well.",
                ImputationWarning,
            )

    def _are_fixed_by_covariates(self, cohort: Cohort, filled: Collection[str]) -> bool:
        """As they are by a stratum of the sampling."""
        complete = {name: x for name, x in cohort.values.items() if name not in filled}
        weights = np.log(self.weights(cohort))
        if self.column in complete or np.ptp(weights) == 0:
            return True
        factors = [x for name, x in complete.items() if cohort.variables[name].levels]
        cells = pd.Series(weights).groupby([np.zeros(len(weights)), *factors])
        if cells.ngroups <= len(weights) / 5 and cells.nunique().max() == 1:
            return True
        span = linalg.orth(np.column_stack([np.ones(len(weights)), *complete.values()]))
        return bool(np.var(weights - span @ (weights @ span)) < UNEXPLAINED * weights.var())

    def weighting(self, labels: Mapping[str, str]) -> str:
        return f", weighted by {labels[self.column]}"

    def describe_sample(self, cohort: Cohort) -> Iterator[str]:
        weights = self.weights(cohort)
        yield f"They were a sample, with weights from {weights.min():.3g} to {weights.max():.3g}."

    def describe_fit(self, cohort: Cohort, labels: Mapping[str, str], cite: Cite) -> Iterator[str]:
        label = labels[self.column]
        yield f"The fit was weighted by the sampling weights, {label}{cite('binder')}."
