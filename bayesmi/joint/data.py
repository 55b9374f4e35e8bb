"""The patients' data as the program takes them: arrays with no NaN, which would poison gradients.

For the default sampler, sizes are padded up to a rung of a ladder, so that data sets of about the
same size share compiled code. Padding repeats the first patient, with weight 0.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Ints, Values
from bayesmi.data.cohort import Cohort
from bayesmi.data.groups import GROUP
from bayesmi.data.predictors import predictor_values, score
from bayesmi.data.reading_scales import converted
from bayesmi.joint.covariates.continuous import Interval
from bayesmi.joint.covariates.readings import Measured
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.hazards.follow_up import FollowUp
from bayesmi.joint.hazards.proportional import Hazards, follow_up_by_hazard
from bayesmi.joint.model import Model
from bayesmi.joint.terms import Terms, pick

_RUNGS = (1.1, 1.35, 1.75, 2.2, 2.75, 3.4, 4.4, 5.5, 6.7, 8.6, 11)
# Up to this many patients there is room for a gap in each, or in one in eight, so the number of
# gaps seldom changes a shape.
_ROOM_FOR_ALL = 5000
_FEW = 8
_CELL_STEP = 6


class Observed(NamedTuple):
    """What is observed of each patient, or of each row."""

    fixed: Floats  # the columns that no gap changes
    values: dict[str, Floats]  # what the other columns and the covariate models use; 0 in a gap


class Visits(NamedTuple):
    """For each patient of a working cohort of visits."""

    first: Ints  # the subject's first visit
    is_first: Floats


class Data(NamedTuple):
    weight: Floats  # 1 for a patient, and 0 for padding
    patients: Observed  # for the covariate models
    rows: Observed  # for the hazards; a patient's rows are neighbours
    patient_of_row: Ints | None  # None if each patient is one row
    lacking: dict[str, Floats]  # for each incomplete covariate, 1 in the patients who lack it
    shifted: dict[str, Floats]  # for each with a delta, 1 in the patients whom it shifts
    gaps: dict[str, Ints]  # for each continuous one, a list of those patients
    intervals: dict[str, Interval]  # for those with any value that is not exact
    follow_ups: dict[str, FollowUp]  # by hazard
    readings: dict[str, Measured]  # for each covariate that has any
    visits: Visits | None  # if a steady covariate ties a subject's visits together

    def measuring(self, covariate: CovariateModel, unit: Ints | None = None) -> Floats | float:
        """1 in the patients, or the ``unit`` of them, whose value of a covariate is their own."""
        if self.visits is None or covariate.measurement.when != "first visit":
            return 1.0
        return pick(self.visits.is_first, unit)

    def shared(self, covariate: CovariateModel, values: Floats) -> Floats:
        """The values, with every other patient given that of the one who is ``measuring``."""
        if self.visits is None or covariate.measurement.when != "first visit":
            return values
        return pick(values, self.visits.first)


def observe(model: Model, cohort: Cohort, patients: Ints | None = None) -> Data:
    """The data of the listed patients; by default of all."""
    if patients is None:
        patients = np.arange(cohort.n_patients)
    rows, patient_of_row = cohort.outcome.rows_of(patients)
    return _data(model, cohort, patients, np.ones(len(patients)), rows, patient_of_row)


def observe_padded(model: Model, cohort: Cohort) -> Data:
    """The data of all patients, and of at least one more as padding, who gets every spare row."""
    n = cohort.n_patients
    rows, patient_of_row = cohort.outcome.rows_of(np.arange(n))
    size, n_rows = rung(n + 1), rung(len(rows) + 1)
    patients, weight = padded(np.arange(n), size, 0), np.pad(np.ones(n), (0, size - n))
    rows, patient_of_row = padded(rows, n_rows, rows[0]), padded(patient_of_row, n_rows, size - 1)
    data = _data(model, cohort, patients, weight, rows, patient_of_row)
    gaps = {}
    for name, lacking in data.gaps.items():
        room = min(size, max(rung(len(lacking)), _ROOM_FOR_ALL))
        if len(lacking) <= size // _FEW:
            room = min(room, size // _FEW)
        gaps[name] = padded(lacking, room, size - 1)
    return data._replace(gaps=gaps)


def _data(
    model: Model, cohort: Cohort, patients: Ints, weight: Floats, rows: Ints, patient_of_row: Ints
) -> Data:
    by_patient = {name: x[patients] for name, x in predictor_values(cohort).items()}
    by_row = {name: x[rows] for name, x in cohort.values.items()}
    lacking = {c.name: np.isnan(by_patient[c.name]) * weight for c in model.covariates}
    responses = {key for name in lacking for key in (name, score(name))}
    responses |= {key for e in model.effects for key in (e.groups, e.times) if key is not None}
    groups = {} if cohort.groups is None else {GROUP: 1.0 * cohort.groups.index[rows]}
    return Data(
        weight=weight,
        patients=_table(model.predictors, by_patient, responses),
        rows=_table(model.design, by_row | groups, set(groups)),
        patient_of_row=patient_of_row if cohort.outcome.has_several_rows else None,
        lacking=lacking,
        shifted={
            c.name: cohort.lacks(c.name)[patients] * weight
            for c in model.covariates
            if c.delta is not None
        },
        gaps={c.name: np.flatnonzero(lacking[c.name]) for c in model.continuous},
        intervals={
            c.name: _intervals(c, cohort, patients)
            for c in model.continuous
            if c.measurement.has_intervals
        },
        follow_ups=follow_up_by_hazard(model.hazards, cohort, rows),
        readings={c.name: _measured(c, cohort, patients) for c in model.continuous if c.readings},
        visits=_visits(cohort, patients, weight) if cohort.steady else None,
    )


def _measured(covariate: CovariateModel, cohort: Cohort, patients: Ints) -> Measured:
    recorded = cohort.measured(covariate.name)[:, patients]
    scores = covariate.variable.to_model(converted(recorded, cohort.scales(covariate.name)))
    return Measured(np.nan_to_num(scores), 1.0 * ~np.isnan(scores))


def _visits(cohort: Cohort, patients: Ints, weight: Floats) -> Visits:
    """Padding stands alone. ``first`` means something only if ``patients`` lists them all."""
    assert cohort.outcome.subject is not None
    first = cohort.outcome.entering[cohort.outcome.subject[patients]]
    own = np.where(weight > 0, first, np.arange(len(patients)))
    return Visits(own, 1.0 * (first == patients))


def _intervals(covariate: CovariateModel, cohort: Cohort, patients: Ints) -> Interval:
    y = covariate.variable.to_model(cohort.baseline[covariate.name][patients])
    known = covariate.intervals(y, rounded=~np.isnan(y))
    gaps = covariate.gap_intervals(cohort.bracket(covariate.name)[:, patients])
    return Interval(*np.where(np.isnan(y), gaps, known))


def _table(terms: Terms, values: Values, also: set[str]) -> Observed:
    needed = terms.variables([*terms.continuous, *terms.discrete]) | also
    kept = {name: np.nan_to_num(values[name]) for name in sorted(needed)}
    return Observed(terms.evaluate(terms.fixed, values, np), kept)


def pad_model(model: Model) -> Model:
    """The same model, in shapes that do not depend on the ties and counts in these data."""

    def pad(part: Hazards) -> Hazards:
        baselines = [hazard.baseline for hazard in part.hazards]
        further = max(len(baseline.functions) for baseline in baselines) - model.intervals
        n_cells = model.intervals + _CELL_STEP * math.ceil(max(further, 0) / _CELL_STEP)
        most_rates = sum(len(baseline.index) * n_cells for baseline in baselines)
        return part.padded(n_cells, min(most_rates, rung(len(part.rate_prior.mean))))

    censoring = None if model.censoring is None else pad(model.censoring)
    return replace(model, causes=pad(model.causes), censoring=censoring)


def rung(size: int) -> int:
    """The next size up a ladder whose rungs avoid round numbers, where real sizes gather."""
    decade = 10 ** max(2, len(str(size)) - 1)
    return next(8 * math.ceil(step * decade / 8) for step in _RUNGS if step * decade >= size)


def padded(index: Ints, size: int, filler: int) -> Ints:
    return np.pad(index, (0, size - len(index)), constant_values=filler)
