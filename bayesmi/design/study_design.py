"""What an analysis or an imputation is told beyond its formula: its hazard and its sampling."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import pandas as pd

from bayesmi.arrays import Bools
from bayesmi.data.cohort import Cohort
from bayesmi.design.case_cohort import CaseCohort, Prentice
from bayesmi.design.combinations import Feature, Features, refuse_conflicts
from bayesmi.design.matched_cohort import MatchedCohort
from bayesmi.design.matched_sets import MatchedSets, is_matched
from bayesmi.design.sampling import Sampling
from bayesmi.design.shared_rows import SharedRows
from bayesmi.design.treatment_weights import TreatmentWeights
from bayesmi.design.weights import Weighted
from bayesmi.errors import BayesmiError, check_choice, check_count

ESTIMATORS = {"prentice": Prentice, "lin-ying": CaseCohort}
# The fields that every imputation method takes as options.
DESIGN_OPTIONS = ("subdistribution", "weights", "subcohort", "cohort_size")


@dataclass(frozen=True)
class StudyDesign:
    """The defaults mean cause-specific hazards in a whole cohort."""

    subdistribution: Hashable | None = None  # the cause of a Fine–Gray model
    censoring: str | None = None  # for that model: the right side of the model of censoring
    weights: str | None = None  # the column of sampling weights
    subcohort: str | None = None  # the column that marks a case-cohort sample's subcohort
    cohort_size: int | None = None  # the patients that the subcohort was drawn from
    matched: bool = False  # whether an imputation took the strata as matched sets
    estimator: str = "prentice"  # of a Cox model in a case-cohort sample
    matched_cohort: bool = False  # whether an imputation gave small strata a frailty instead
    shared_rows: bool = False  # whether it joined the overlapping rows of each patient
    estimand: str | None = None  # if the weights are those of a propensity score

    def __post_init__(self) -> None:
        for argument in ("weights", "subcohort"):
            name = getattr(self, argument)
            if not isinstance(name, str | None):
                raise BayesmiError(
                    f"{argument} must be the name of a column; found {type(name).__name__}."
                )
        check_choice("estimator", self.estimator, ESTIMATORS)
        refuse_conflicts(self.features)
        if sum(own.is_sample for own in self._samplings) > 1:
            raise BayesmiError("The options name two sampling designs. Give those of one.")
        if self.cohort_size is not None:
            check_count("cohort_size", self.cohort_size)
            if self.subcohort is None:
                raise BayesmiError(
                    "cohort_size needs subcohort, the column that marks its members."
                )
        if self.estimator == "lin-ying" and self.cohort_size is None:
            raise BayesmiError("estimator='lin-ying' needs subcohort and cohort_size.")

    @property
    def sampling(self) -> Sampling:
        return self._samplings[0]

    @property
    def _samplings(self) -> list[Sampling]:
        """The table of sampling designs: those that the fields ask for, and last a whole cohort."""
        found: list[Sampling] = []
        if self.weights is not None:
            estimand = self.estimand
            found.append(
                Weighted(self.weights)
                if estimand is None
                else TreatmentWeights(self.weights, estimand)
            )
        if self.subcohort is not None:
            kind = ESTIMATORS[self.estimator if self.subdistribution is None else "lin-ying"]
            found.append(kind(self.subcohort, self.cohort_size))
        if self.matched and not found:
            found.append(MatchedSets())
        if self.matched_cohort:
            found.append(MatchedCohort())
        if self.shared_rows:
            found.append(SharedRows(takes_frailty=self.subdistribution is None))
        return [*found, Sampling()]

    @property
    def pools_strata(self) -> bool:
        return self.matched or self.matched_cohort

    @property
    def as_asked(self) -> "StudyDesign":
        """Without what an imputation found in the data."""
        return replace(self, matched=False, matched_cohort=False, shared_rows=False)

    def sampling_in(self, cohort: Cohort) -> Sampling:
        """For an analysis: matched sets are such even if they were not imputed so."""
        return self.sampling if self.sampling.is_sample or not is_matched(cohort) else MatchedSets()

    def of_rows(self, frame: pd.DataFrame, kept: Bools, patient: str | None) -> "StudyDesign":
        """The study of some rows, such as the complete cases. ``patient`` is that of ``id=``."""
        return (
            self if kept.all() else replace(self, **self.sampling.options_for(frame, kept, patient))
        )

    @property
    def features(self) -> Features:
        found = {} if self.subdistribution is None else {Feature.FINE_GRAY: "a Fine–Gray model"}
        return found | {key: x for own in self._samplings for key, x in own.features.items()}

    @property
    def weights_censoring(self) -> bool:
        """Whether a Fine–Gray model's censoring has the weights. R's ``finegray`` omits them."""
        return self.censoring is not None or self.sampling.weights_censoring
