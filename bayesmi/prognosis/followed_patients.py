"""The patients in whom a risk model is judged: one row each, and their outcomes by a horizon."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Ints
from bayesmi.columns.frame import complete_column, get_column, refuse_rows
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome, read_outcome
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, DataWarning, check_number, listed, unknown, warn
from bayesmi.formula.parse import Formulas, parse_formulas
from bayesmi.prognosis.horizon import Horizon
from bayesmi.survival.probabilities import tied_to_data

LEAST_EVENTS = 5
FAR_RATIO = 5.0  # of the observed to the predicted risk


@dataclass(frozen=True)
class PredictedRisk:
    """The risk that is predicted."""

    formulas: Formulas
    causes: tuple[Hashable, ...]  # all that the outcome may have
    modelled: tuple[Hashable, ...]  # those with an equation
    cause: Hashable
    time: float

    @classmethod
    def read(
        cls,
        formulas: Formulas,
        causes: tuple[Hashable, ...],
        study: StudyDesign,
        cause: Hashable,
        time: float,
    ) -> "PredictedRisk":
        check_number("time", time, 0)
        modelled = causes if study.subdistribution is None else (study.subdistribution,)
        if cause is None and len(modelled) > 1:
            raise BayesmiError(
                f"The model has the causes {listed(modelled)}. Name the one to judge, as in "
                f"cause={listed(modelled[:1])}."
            )
        if cause is not None and cause not in list(modelled):
            raise unknown("cause", cause, modelled)
        return cls(formulas, causes, modelled, modelled[0] if cause is None else cause, float(time))

    @property
    def k(self) -> int:
        """The place of the cause's equation."""
        return self.modelled.index(self.cause)


@dataclass(frozen=True, eq=False)
class FollowedPatients:
    frame: pd.DataFrame  # one row for each
    horizon: Horizon
    outcome: Outcome  # of the rows that were given

    @property
    def first(self) -> Ints:
        return self.outcome.first


def study_of_data(
    developed: StudyDesign,
    frame: pd.DataFrame,
    weights: str | None,
    subcohort: str | None,
    cohort_size: int | None,
) -> StudyDesign:
    """The sampling that a call names; or else the model's own, if the data have its column."""
    if weights is None and subcohort is None:
        weights, subcohort = (
            name if name in frame.columns else None
            for name in (developed.weights, developed.subcohort)
        )
        if subcohort is not None and weights is None and cohort_size is None:
            raise BayesmiError(
                "The model came from a case-cohort sample, and these data have its column "
                f"{subcohort!r}. If they are such a sample too, give cohort_size=, the number of "
                "patients that it was drawn from. If they are a whole cohort, drop that column."
            )
    return StudyDesign(weights=weights, subcohort=subcohort, cohort_size=cohort_size)


def read_followed(
    target: PredictedRisk, frame: pd.DataFrame, study: StudyDesign, covariates: Sequence[str]
) -> FollowedPatients:
    formulas = parse_formulas(target.formulas)
    outcome = read_outcome([formula.response for formula in formulas], frame)
    _check_from_origin(outcome, frame)
    (time,) = tied_to_data(np.array([target.time]), outcome)
    if time > outcome.exit.max():
        raise BayesmiError(
            f"The time {time:.10g} is past the follow-up in these data, which ends at "
            f"{outcome.exit.max():.10g}. Choose an earlier one, in the same unit."
        )
    exit_, first = outcome.exit[outcome.last], outcome.first
    event = _numbered(target, outcome)[outcome.last] * (exit_ <= time)
    bare = Cohort(target.formulas, frame, outcome, {}, {}, {}, (), (), (), {})
    units = np.arange(len(first))
    if (cluster := bare.cluster) is not None and cluster in frame.columns:
        units = pd.factorize(complete_column(frame, cluster, "The cluster", "Complete it."))[0][
            first
        ]
    weights = study.sampling.patient_weights(bare)
    horizon = Horizon(float(time), exit_, event, target.k + 1, weights, units)
    check_events(horizon, LEAST_EVENTS)
    return FollowedPatients(_one_row_each(frame, outcome, covariates), horizon, outcome)


def check_events(horizon: Horizon, least: int, advice: str = "") -> None:
    if (count := int(horizon.is_case.sum())) < least:
        raise BayesmiError(
            f"There are too few events to judge a model: {count} by time {horizon.time:g}, and at "
            f"least {least} are needed. Use a later time or more patients{advice}."
        )
    if not horizon.is_followed.any():
        raise BayesmiError(
            f"Nobody is still under follow-up at time {horizon.time:g}. Choose an earlier one."
        )


def check_risks(horizon: Horizon, risks: Floats) -> None:
    observed, expected = horizon.observed.estimate, horizon.mean(risks).estimate
    text = (
        f"The mean predicted risk by time {horizon.time:g} is {expected:.2g}, but the observed "
        f"risk is {observed:.2g}. Check that times and covariates are in the model's own units."
    )
    if expected == 0:
        raise BayesmiError(text)
    if not 1 / FAR_RATIO < observed / expected < FAR_RATIO:
        warn(text, DataWarning)


def _numbered(target: PredictedRisk, outcome: Outcome) -> Ints:
    """Each row's event as 0, the number of its cause's equation, or one more for any other."""
    is_single = len(outcome.causes) == 1  # It is then called 1, whatever its code.
    if is_single != (len(target.causes) == 1) or not set(outcome.causes) <= set(target.causes):
        ours, theirs = (
            f"the causes {listed(own)}" if len(own) > 1 else "one kind of event"
            for own in (outcome.causes, target.causes)
        )
        raise BayesmiError(
            f"The status has {ours} in these data, but had {theirs} where the model was "
            "developed. Code it in the same way."
        )
    numbers = {cause: k for k, cause in enumerate(target.modelled, 1)}
    table = [0, *(numbers.get(cause, len(numbers) + 1) for cause in outcome.causes)]
    return np.array(table)[outcome.event]


def _check_from_origin(outcome: Outcome, frame: pd.DataFrame) -> None:
    if outcome.overlaps:
        raise BayesmiError(
            "A patient's rows overlap, so each has a risk of its own. To judge those, name the "
            "patient in cluster(), and not in id=."
        )
    before, after = outcome.order[:-1], outcome.order[1:]
    same = outcome.patient[before] == outcome.patient[after]
    expected, is_over = np.zeros(len(frame)), np.zeros(len(frame), bool)
    expected[after[same]], is_over[after[same]] = (
        outcome.exit[before[same]],
        outcome.event[before[same]] > 0,
    )
    advice = "A risk is judged in patients who are followed from time 0. Count time from entry."
    refuse_rows(frame, outcome.start != expected, "Follow-up starts late, or has a break,", advice)
    advice = "A risk is of a first event. Keep each patient's rows up to that."
    refuse_rows(frame, is_over, "Follow-up goes on after an event", advice)


def _one_row_each(frame: pd.DataFrame, outcome: Outcome, covariates: Sequence[str]) -> pd.DataFrame:
    if not outcome.has_several_rows:
        return frame.iloc[outcome.first]
    present = [name for name in covariates if name in frame.columns]
    for name in present:
        if get_column(frame, name).groupby(outcome.patient).nunique().max() > 1:
            raise BayesmiError(
                f"{name!r} changes over time, so its value at time 0 gives no risk. Develop and "
                "judge the model with one row for each patient, from the time of prediction."
            )
    known = frame.iloc[outcome.order].groupby(outcome.patient[outcome.order]).first()
    return known.set_axis(frame.index[outcome.first])
