"""How the rows came to be in the data. Each sampling design is a subclass of ``Sampling``.

A design says in one file how it is weighted, fitted, imputed and described. The table of them is
in ``StudyDesign``.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats
from bayesmi.data.cohort import Cohort
from bayesmi.design.combinations import Features
from bayesmi.design.stand_ins import filled_out
from bayesmi.errors import listed
from bayesmi.likelihood.partial_likelihood import PartialLikelihood
from bayesmi.likelihood.risk_sets import RiskSets

Cite: TypeAlias = Callable[[str], str]
"""From the key of a source to a space and its number in a report, or else to nothing."""


class Phases(NamedTuple):
    """The covariance in a sample of a known cohort is ``cohort + draws @ draws.T``."""

    cohort: Floats
    draws: Floats  # (coefficients, patients who were drawn)


class Sampling:
    """A whole cohort. A design overrides whatever it changes."""

    is_sample: ClassVar[bool] = False
    keeps_times: ClassVar[bool] = True  # whether its working cohort's times and risks are real
    weights_censoring: ClassVar[bool] = False  # in a Fine–Gray model, by default

    @property
    def columns(self) -> list[str]:
        """Those that describe a weighted sample. ``~ .`` leaves them out."""
        return []

    @property
    def features(self) -> Features:
        return {}

    def weights(self, cohort: Cohort) -> Floats:
        """How many people each row stands for."""
        return np.ones(len(cohort.frame))

    def check(self, cohort: Cohort) -> None:
        """Refuse data that the design cannot have given."""
        self.weights(cohort)

    def options_for(self, frame: pd.DataFrame, kept: Bools, patient: str | None) -> dict[str, Any]:
        """The options that change if only some rows are kept. ``patient`` is that of ``id=``."""
        return {}

    # The analysis

    def risk_sets(self, cohort: Cohort, risk: RiskSets) -> RiskSets:
        """Those of its estimator, from those of the rows."""
        return risk.weighted(self.weights(cohort)) if self.columns else risk

    def cohort_risk_sets(self, cohort: Cohort, fitted: RiskSets) -> RiskSets:
        """Those that stand for the whole cohort, from those of its estimator."""
        return fitted

    @property
    def needs_sandwich(self) -> bool:
        return bool(self.columns)

    def has_two_phases(self, cohort: Cohort) -> bool:
        """Whether ``phases`` gives its variance."""
        return False

    def phases(self, cohort: Cohort, at: PartialLikelihood, covariance: Floats) -> Phases:
        raise NotImplementedError

    def warn_of_risks(self) -> None:
        """For whatever estimates an absolute risk."""

    # The imputation

    def warn_before_imputing(self, cohort: Cohort) -> None:
        """Of whatever may bias the imputations."""

    def working(self, cohort: Cohort) -> Cohort:
        """The plain cohort to impute in."""
        return filled_out(cohort, self.patient_weights(cohort)) if self.columns else cohort

    def patient_weights(self, cohort: Cohort) -> Floats:
        what, advice = (
            f"The weight {listed(self.columns)}",
            "Imputation needs one for each patient.",
        )
        return cohort.outcome.one_per_patient(self.weights(cohort), what, cohort.frame, advice)

    def warn_if_unforeseen(
        self, cohort: Cohort, theirs: "Sampling", filled: Collection[str]
    ) -> None:
        """For an analysis of a cohort that was imputed under another design."""

    # In words

    def weighting(self, labels: Mapping[str, str]) -> str:
        """What a caption adds to a description of the patients."""
        return ""

    def describe_sample(self, cohort: Cohort) -> Iterator[str]:
        """Who the patients are."""
        yield from ()

    def describe_fit(self, cohort: Cohort, labels: Mapping[str, str], cite: Cite) -> Iterator[str]:
        """For a result, a table's notes, a comparison and a report alike."""
        yield from ()

    def describe_working(self) -> Iterator[str]:
        if self.columns:
            yield (
                "To impute, we filled the sample out towards the cohort with copies of sampled "
                "patients, in proportion to the numbers that they stood for. The copies had every "
                "incomplete covariate blank, and were not analysed."
            )
