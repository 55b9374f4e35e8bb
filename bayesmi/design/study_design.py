"""What an analysis or an imputation is told beyond its formula: its hazard and its sampling."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats
from bayesmi.columns.frame import get_column, holds_numbers, name_rows, not_numbers, to_numbers
from bayesmi.data.outcome import Outcome
from bayesmi.design.combinations import Feature, Features, refuse_conflicts
from bayesmi.errors import BayesmiError, check_choice, check_count, listed, unknown

ESTIMATORS = ("prentice", "lin-ying")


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

    def __post_init__(self) -> None:
        for argument in ("weights", "subcohort"):
            name = getattr(self, argument)
            if not isinstance(name, str | None):
                raise BayesmiError(
                    f"{argument} must be the name of a column; found {type(name).__name__}."
                )
        refuse_conflicts(self.features)
        if self.cohort_size is not None:
            check_count("cohort_size", self.cohort_size)
            if self.subcohort is None:
                raise BayesmiError(
                    "cohort_size needs subcohort, the column that marks its members."
                )
        check_choice("estimator", self.estimator, ESTIMATORS)
        if self.estimator == "lin-ying" and self.cohort_size is None:
            raise BayesmiError("estimator='lin-ying' needs subcohort and cohort_size.")

    @property
    def features(self) -> Features:
        found = {}
        if self.subdistribution is not None:
            found[Feature.FINE_GRAY] = "a Fine–Gray model"
        if self.weights is not None:
            found[Feature.WEIGHTS] = f"weights={self.weights!r}"
        if self.subcohort is not None:
            found[Feature.SUBCOHORT] = f"subcohort={self.subcohort!r}"
        if self.matched and not self.columns:
            found[Feature.MATCHED] = "matched sets"
        return found

    @property
    def in_words(self) -> list[str]:
        """What a table of several results must say of all of them."""
        lines = []
        if self.subdistribution is not None:
            cause = self.subdistribution
            lines.append(f"Subdistribution hazard ratios (Fine–Gray) of cause {cause}")
        if self.weights is not None:
            lines.append(f"Weighted by {self.weights}")
        if self.subcohort is not None:
            lines.append(f"Case-cohort sample, with the subcohort in {self.subcohort}")
        return lines

    @property
    def uses_prentice(self) -> bool:
        """Otherwise a case-cohort sample is weighted up to its cohort."""
        is_cox = self.subdistribution is None
        return self.subcohort is not None and is_cox and self.estimator == "prentice"

    @property
    def is_sampled(self) -> bool:
        return self.weights is not None or self.subcohort is not None or self.matched

    @property
    def columns(self) -> list[str]:
        """Those that describe the sampling, and that ``~ .`` therefore leaves out."""
        return [name for name in (self.weights, self.subcohort) if name is not None]


def read_cause(argument: str, cause: object, outcome: Outcome) -> int:
    """The place of a Fine–Gray model's cause in ``outcome.causes``."""
    if len(outcome.causes) == 1:
        raise BayesmiError(
            f"{argument} needs a status with competing causes, but this one has a single kind of "
            "event. Give the whole status, as in Surv(time, status), and not status == 1."
        )
    if not isinstance(cause, Hashable) or cause not in outcome.causes:
        raise unknown(f"cause for {argument}", cause, outcome.causes)
    return outcome.causes.index(cause)


def read_weights(frame: pd.DataFrame, name: str) -> Floats:
    """Each row's sampling weight."""
    series = get_column(frame, name)
    if not holds_numbers(series):
        raise not_numbers(series)
    weights = to_numbers(series)
    faults = {
        "missing": np.isnan(weights),
        "infinite": np.isinf(weights),
        "0 or less": weights <= 0,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise BayesmiError(
                f"The weight {name!r} is {fault} in {name_rows(frame, rows)}. Each row needs one "
                "over its chance of being sampled; remove any row that is not in the sample."
            )
    return weights


def read_subcohort(frame: pd.DataFrame, study: StudyDesign, outcome: Outcome) -> Bools:
    """Whether each patient of a case-cohort sample is in the subcohort."""
    assert study.subcohort is not None
    name, series = study.subcohort, get_column(frame, study.subcohort)
    if not series.isin([0, 1]).all():
        raise BayesmiError(
            f"The subcohort {name!r} must be 1 or True for its members, and 0 or False for the "
            f"other cases; found {listed(series[~series.isin([0, 1])].unique(), 5)}."
        )
    by_row = series.to_numpy(dtype=bool)
    members = by_row[outcome.first]
    if (changes := members[outcome.patient] != by_row).any():
        raise BayesmiError(f"{name!r} changes within a patient, in {name_rows(frame, changes)}.")
    neither = ~members & ~outcome.has_event
    if neither.any():
        raise BayesmiError(
            f"A case-cohort sample holds the subcohort and the cases, but {name!r} is 0 with no "
            f"event in {name_rows(frame, neither[outcome.patient])}. Remove those rows; or for "
            "the whole cohort, leave out subcohort= and impute what was not measured."
        )
    if not members.any():
        raise BayesmiError(f"Nobody is in the subcohort: {name!r} is always 0.")
    if study.cohort_size is not None and study.cohort_size < len(members):
        raise BayesmiError(
            f"cohort_size={study.cohort_size} is less than the {len(members)} patients sampled."
        )
    return members
