"""The data as the program takes them: arrays with no NaN, which would poison gradients."""

from collections.abc import Collection
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from bayesmi.arrays import Floats, Ints, Values
from bayesmi.data.cohort import Cohort
from bayesmi.data.groups import GROUP
from bayesmi.data.predictors import predictor_values, score
from bayesmi.joint.covariates.recorded import Patients, is_steady, readings_of, recorded
from bayesmi.joint.hazards.follow_up import FollowUp
from bayesmi.joint.hazards.stack import stacked_follow_up
from bayesmi.joint.model import Model
from bayesmi.joint.terms import Terms

Arrays = TypeVar("Arrays")


class Rows(NamedTuple):
    """For the hazards. A patient's rows are neighbours, along each array's last axis."""

    fixed: Floats  # the columns that no gap changes
    values: dict[str, Floats]  # the complete variables that other columns and frailties use
    followed: FollowUp


class Data(NamedTuple):
    patients: Patients
    rows: Rows
    patient_of_row: Ints | None  # None if each patient is one row
    first_visit: Ints | None  # of each one's subject, if a steady covariate ties visits together
    # The rest is about the patients who lack any continuous covariate.
    incomplete: Ints
    of_incomplete: Patients
    gaps: dict[str, Ints]  # for each continuous covariate, those among them who lack it
    gap_places: Ints  # the same end to end, as places in a table (covariates, those patients)
    measurer: Ints | None  # in such a table, the visit whose value each one has


class Room(NamedTuple):
    """The lengths to which lists of patients are padded. The last patient must be padding."""

    incomplete: int
    gaps: int


def observe(model: Model, cohort: Cohort) -> Data:
    rows, patient_of_row = cohort.outcome.rows_of(np.arange(cohort.n_patients))
    values = predictor_values(cohort)
    groups = {key for e in model.effects for key in (e.groups, e.times) if key is not None}
    patients = Patients(
        np.ones(cohort.n_patients),
        *_known(model.predictors, values, cohort, groups),
        recorded(model.continuous, cohort, values),
        recorded(model.discrete, cohort, values),
        readings={c.name: readings_of(c, cohort) for c in model.continuous if c.readings},
    )
    frailty = {} if cohort.groups is None else {GROUP: 1.0 * cohort.groups.index}
    by_row = {name: x[rows] for name, x in {**cohort.values, **frailty}.items()}
    followed = stacked_follow_up(model.outcomes, cohort, rows)
    first_visit = None
    if cohort.steady and cohort.outcome.subject is not None:
        first_visit = cohort.outcome.entering[cohort.outcome.subject]
    return assemble(
        model,
        patients,
        Rows(*_known(model.design, by_row, cohort, frailty), followed),
        patient_of_row if cohort.outcome.has_several_rows else None,
        first_visit,
    )


def _known(
    terms: Terms, values: Values, cohort: Cohort, also: Collection[str]
) -> tuple[Floats, dict[str, Floats]]:
    needed = terms.variables([*terms.continuous, *terms.discrete]).union(also)
    needed -= {key for name in cohort.gaps for key in (name, score(name))}
    return terms.evaluate(terms.fixed, values, np), {key: values[key] for key in sorted(needed)}


def assemble(
    model: Model,
    patients: Patients,
    rows: Rows,
    patient_of_row: Ints | None,
    first_visit: Ints | None,
    room: Room | None = None,
) -> Data:
    lacking = patients.continuous.lacking
    incomplete = np.flatnonzero(lacking.any(axis=0))
    gaps = [np.flatnonzero(own[incomplete]) for own in lacking]
    if room is not None:
        incomplete = padded(incomplete, room.incomplete, len(patients.weight) - 1)
        gaps = [padded(own, room.gaps, room.incomplete - 1) for own in gaps]
    size, measurer = len(incomplete), None
    if first_visit is not None and any(map(is_steady, model.continuous)):
        steady = np.array([[is_steady(c)] for c in model.continuous]) & (lacking[:, incomplete] > 0)
        firsts = np.searchsorted(incomplete, first_visit[incomplete])
        measurer = np.where(steady, firsts, np.arange(size))
    return Data(
        patients,
        rows,
        patient_of_row,
        first_visit,
        incomplete,
        among(patients, incomplete),
        {c.name: own for c, own in zip(model.continuous, gaps, strict=True)},
        np.concatenate([incomplete[:0], *(j * size + own for j, own in enumerate(gaps))]),
        measurer,
    )


def among(arrays: Arrays, index: Ints) -> Arrays:
    """Some patients, or rows, of every array."""
    return jax.tree.map(lambda x: x.take(index, axis=-1), arrays)


def padded(index: Ints, size: int, filler: int) -> Ints:
    return np.pad(index, (0, size - len(index)), constant_values=filler)
